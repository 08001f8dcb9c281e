"""Which years set the mix of fleets for reference points and projections, and whether they can.

``catch`` is a table by year and fleet.
"""

import numpy as np
import pandas as pd

from jaxfish._io.checklist import Check, warn_if
from jaxfish._io.suspects import listed

_YEARS = 3
_DECADE = 10  # years with a catch
_NEARLY_CLOSED = 0.05  # of the largest catch of that decade
_REMNANT = 0.05  # of the largest catch ever
_ANOTHER_MIX = 1 / 3  # of the catch, moved between fleets

Span = tuple[int, int]


def open_years(catch: pd.DataFrame) -> pd.Index:
    """The years in which the fishery was not closed, or nearly so. If there are none, all."""
    total = catch.sum(axis=1)
    if (fished := total[total > 0]).empty:
        return catch.index
    return fished.index[fished >= _NEARLY_CLOSED * fished.iloc[-_DECADE:].max()]


def recent_years(catch: pd.DataFrame) -> Span:
    years = open_years(catch)[-_YEARS:]
    return int(years[0]), int(years[-1])


def last_fished_year(catch: pd.DataFrame) -> Span:
    """The rule of results that are stored without ``model.reference_years``."""
    fished = catch.index[catch.sum(axis=1) > 0]
    year = int((fished if len(fished) else catch.index)[-1])
    return year, year


def mix_checks(catch: pd.DataFrame, span: Span) -> list[Check]:
    """None for a single fleet, or without any catch."""
    chosen, total = catch.loc[span[0] : span[1]], catch.sum(axis=1)
    if catch.shape[1] == 1 or not chosen.to_numpy().any():
        return []
    text = (
        f"Reference points and projections take their mix of fleets from {listed(chosen.index)}, "
        f"whose catch was {_described(chosen)}."
    )
    last, warning = catch.loc[[last_fished_year(catch)[0]]], ""
    if total[chosen.index].max() < _REMNANT * total.max() and _differ(chosen, catch):
        warning = (
            f"That catch is under {_REMNANT:.0%} of the peak, and over all years it was "
            f"{_described(catch)}."
        )
    elif _differ(chosen, last):
        year = last.index[0]
        warning = f"In {year} the catch of {total[year]:,.6g} was {_described(last)}."
    remedy = (
        "If other years are more like the future, refit with model.reference_years = [FIRST, LAST]."
    )
    return [warn_if("fleet_mix", warning, f"{text} {warning} {remedy}", text)]


def first_mix_warning(catch: pd.DataFrame) -> str | None:
    """For a stock that starts fished, by the fleets of its first catch."""
    fished = catch[catch.sum(axis=1) > 0]
    if fished.empty or not _differ(fished[:1], fished[:_YEARS]):
        return None
    return (
        f"The fishing before the first year has the mix of fleets of {fished.index[0]}, "
        f"{_described(fished[:1])}, though in {listed(fished.index[:_YEARS])} it was "
        f"{_described(fished[:_YEARS])}. To say who fished, start the stock with an "
        "equilibrium_catch in each [fleets.NAME] instead."
    )


def _shares(catch: pd.DataFrame) -> pd.Series:
    return catch.sum() / catch.to_numpy().sum()


def _differ(one: pd.DataFrame, other: pd.DataFrame) -> bool:
    return bool(np.abs(_shares(one) - _shares(other)).sum() / 2 > _ANOTHER_MIX)


def _described(catch: pd.DataFrame) -> str:
    shares = _shares(catch).sort_values(ascending=False)
    return ", ".join(f"{x:.0%} {fleet}" for fleet, x in shares.items() if x >= 0.005)
