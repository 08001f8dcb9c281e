"""Numbers that parse, but that a colleague would query: codes for missing, and changes of unit."""

from collections.abc import Iterable
from typing import Any

import numpy as np

_NINES = [9.0, 99.0, 999.0, 9999.0, 99999.0, 999999.0, 9.99, 99.9, 99.99, 999.9, 999.99, 9999.9]
_CODES = np.array([*_NINES, *(-x for x in _NINES), -9.9, -1, -8, -88, -888, -8888, 888, 8888])
_SHOWN = 8


def missing_codes(values: np.ndarray) -> list[float]:
    """The usual codes for a missing value that stand apart from the rest of a column."""
    values = values[~np.isnan(values)]
    coded = np.isin(values, _CODES)
    rest = values[~coded]
    return [code for code in np.unique(values[coded]) if _apart(code, np.sum(values == code), rest)]


def _apart(code: float, count: int, rest: np.ndarray) -> bool:
    distinct, counts = np.unique(rest, return_counts=True)
    # A lone 9 or 99 is too often a real value. So is any 9 among a few categories.
    if len(distinct) < (1 if code < -1 or code > 100 else 6) or (0 < code < 100 and count < 2):
        return False
    gap = max(distinct[0] - code, code - distinct[-1])
    if gap > 0:
        if code < -1 and distinct[0] >= 0:
            return True
        spacing = np.median(np.diff(distinct)) if len(distinct) > 1 else abs(distinct[0]) / 2
        return bool(gap > max(np.ptp(distinct) / 2, 3 * spacing, abs(code) / 4))
    # Among real values, a code shows as a spike. Rounding makes spikes too, but at 0, 5 and 10.
    nearest = counts[np.argsort(np.abs(distinct - code))[:20]]
    return bool(abs(code) > 1 and count >= 10 and count > 5 * nearest.max())


def in_another_unit(logs: np.ndarray, least: float) -> np.ndarray:
    """Which of some values lie beyond a gap of at least a factor ``least``, away from most."""
    ordered = np.sort(logs)
    tier = np.searchsorted(ordered[:-1][np.diff(ordered) >= np.log(least)], logs)
    return tier != np.bincount(tier).argmax()


def shifts(logs: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """For a series that changes unit at some steps: each value's log factor over the usual unit.

    Jumps that cancel to within a factor of 3 are a return to the same unit.
    """
    level = np.r_[0, np.cumsum(np.where(jumps, np.diff(logs), 0))]
    level -= np.sort(level)[len(level) // 2]
    return np.where(np.abs(level) > min(np.log(3), np.abs(level).max() / 2), level, 0)


def times(log_factor: float) -> str:
    """Such as "about 100 times" or "about 1/100 of"."""
    factor = float(f"{np.exp(abs(log_factor)):.2g}")
    number = f"{factor:,.0f}" if factor >= 10 else f"{factor:g}"
    return f"about {number} times" if log_factor > 0 else f"about 1/{number} of"


def rows_of(numbers: Iterable[Any]) -> str:
    """Such as "row 3" or "rows 3-5, 9"."""
    distinct = set(numbers)
    return f"row{'s' * (len(distinct) > 1)} {listed(distinct)}"


def listed(items: Iterable[Any]) -> str:
    """The first few, with runs of whole numbers as ranges."""
    runs: list[list[Any]] = []
    for item in sorted(set(items)):
        if runs and isinstance(item, int | np.integer) and item == runs[-1][-1] + 1:
            runs[-1].append(item)
        else:
            runs.append([item])
    texts = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs[:_SHOWN]]
    more = sum(map(len, runs[_SHOWN:]))
    return ", ".join(texts) + (f" and {more:,} more" if more else "")


def discard_fleets(fleets: Iterable[str], stated: list[str] | None) -> list[str]:
    """Unless they are ``stated``, those that their names give away."""
    return [name for name in fleets if "discard" in name.lower()] if stated is None else stated
