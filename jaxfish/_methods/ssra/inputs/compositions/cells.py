"""A table that is long, wide or has a row for each fish, as one frame of cells.

A cell has its ``row`` and ``column`` in the table, the ``SAMPLE`` that it belongs to, its ``sex``,
its ``bin``, whether that is written as a ``plus`` group, its ``value`` and the stated ``size``.
What is missing is NaN.
"""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfish._io.samples import Kind
from jaxfish._io.table import Table, cell_text
from jaxfish._runtime.errors import InputError, suggestion

SAMPLE = ["source", "year", "partition", "ageing_error"]

_BIN = re.compile(
    r"(?i)(x|a|age|l|len|length|f|m)?[ _.]?(\d+(?:[.,]\d+)?(?:e\+?\d+)?) ?(\+|\.|_?plus)?"
)
_TRIP = re.compile(r"(trip|tow|haul|set|station)(_?(id|no|num|number|code|name))?|sample_?id")
_AMOUNT = re.compile(
    r"(fish_?)?(n|no|num|numbers?|counts?|freq\w*|prop\w*|percent\w*|shares?|values|total|obs)"
    r"(_?(of_)?(fish|aged|measured|at_age|at_length))?"
)
_AS_IN_R4SS = {"partition": "part", "sex": "gender", "ageing_error": "ageerr"}
_CODES = -9, -99, -999, -9999, -99999
_REPEATED = "Add up the samples of a year, or keep one of them."
_MOST_MEASURED = 60  # distinct lengths that are taken as bins as they are


class BinColumn(NamedTuple):
    edge: float
    plus: bool
    sex: str  # f or m, or empty


def bin_columns(table: Table, *apart_from: str) -> dict[str, BinColumn]:
    """The columns that are named for an age or a length, such as 3, a3, X3, f3 or 12+."""
    bins = {}
    for header in table.others(*apart_from):
        if match := _BIN.fullmatch(header.strip()):
            prefix, edge = (match[1] or "").lower(), float(match[2].replace(",", "."))
            bins[header] = BinColumn(edge, bool(match[3]), prefix * (prefix in ("f", "m")))
    if len(set(bins.values())) < len(bins):
        raise InputError(
            f"{table.name}: two columns are named for one bin. Add them up, or name them by sex, "
            "as in f3 and m3."
        )
    return bins


def with_our_names(table: Table) -> Table:
    for key, other in _AS_IN_R4SS.items():
        if table.has(other) and not table.has(key):
            table = table.copying(other, key)
    return table


def read_cells(table: Table, kind: Kind, names_errors: bool) -> pd.DataFrame:
    """``names_errors`` says whether a column ``ageing_error`` has anything to refer to."""
    table.require("year", "source")
    rows = pd.DataFrame({"source": table.labels("source"), "year": table.years()})
    for key in ("partition", "ageing_error", "sex"):
        wanted = table.has(key) and (names_errors or key != "ageing_error")
        rows[key] = table.texts(key) if wanted else ""
        table.use(*[key] * wanted)
    sized = table.has("sample_size")
    sizes = table.numbers("sample_size", None, codes=False) if sized else np.nan
    keys = [rows[key].to_numpy() for key in rows if rows[key].ne("").any()]
    rows = rows.assign(size=sizes, row=np.arange(len(table)))
    if not (table.has(kind) or table.has("value")):
        table.refuse_repeats("year", *keys, remedy=_REPEATED)
        return _wide(table, kind, rows)
    cells = rows.assign(column="value", **_bins(table, kind))
    if not table.has("value"):
        return _counted(table, kind, cells)
    table.refuse(
        table.blanks(kind) & ~table.blanks("value"), kind, "is a missing value. Fill it in."
    )
    table.refuse_repeats(kind, *keys, cells["bin"].to_numpy(), remedy=_REPEATED)
    return cells.assign(value=table.numbers("value", None, codes=False))


def refuse_strangers(table: Table, known: Collection[str]) -> None:
    """Stop at a ``source`` that is not ``known``. Whether it may be blank is for the caller."""
    names, before = table.texts("source"), len(table.findings.problems)
    table.refuse(
        ~np.isin(names, [*known, ""]) & ~pd.Series(names).duplicated().to_numpy(),
        "source",
        lambda i: f"is neither a fleet nor an index. {suggestion(names[i], known)}",
    )
    if problems := table.findings.problems[before:]:
        raise InputError(*problems)


def without_codes(values: pd.Series) -> pd.Series:
    """With NaN for the usual codes of a missing value."""
    return values.mask(values.isin(_CODES))


def in_rows(table: Table, cells: pd.DataFrame) -> np.ndarray:
    """Which rows of the table hold these cells."""
    return np.isin(np.arange(len(table)), cells["row"])


def _bins(table: Table, kind: Kind) -> dict[str, np.ndarray]:
    table.require(kind)
    bare, k = table.cells.copy(), table.keys.index(kind)
    plus = np.array([cell_text(x).endswith("+") for x in bare[:, k]], bool)
    bare[plus, k] = [cell_text(x).removesuffix("+").strip() for x in bare[plus, k]]
    return {"bin": replace(table, cells=bare).numbers(kind, None, codes=False), "plus": plus}


def _wide(table: Table, kind: Kind, rows: pd.DataFrame) -> pd.DataFrame:
    if not (columns := bin_columns(table, "year", "source", "sample_size")):
        raise InputError(
            f"{table.name}: no column '{kind}'. Give the columns {kind} and value, or a column "
            f"for each {kind}, named by its number."
        )
    frames = []
    for name, (edge, plus, sex) in columns.items():
        value = table.numbers(name, None, codes=False)
        frames.append(rows.assign(column=name, bin=edge, plus=plus, value=value))
        if sex:  # Stock Synthesis keeps a sample that was not sexed in the females' columns
            frames[-1]["sex"] = np.where(rows["sex"] == "0", "0", sex)
    return pd.concat(frames, ignore_index=True)


def _counted(table: Table, kind: Kind, fish: pd.DataFrame) -> pd.DataFrame:
    """Rows are fish only if some are alike, and no column could be their number."""
    trips = [key for key in table.single_columns() if _TRIP.fullmatch(key)]
    others = table.single_columns(*SAMPLE, "sex", "sample_size", kind, *trips)
    amounts = [key for key in others if _AMOUNT.fullmatch(key) and table.is_numeric(key)]
    alike = fish.duplicated([*SAMPLE, "sex", "bin"]).any()
    if not (alike or trips):
        table.require("value")
    if repeating := [key for key in amounts if len(set(table.texts(key))) < len(table)]:
        raise InputError(
            f"{table.name}: no column 'value'. If '{table.header(repeating[0])}' is the amount of "
            "fish, rename it to that. If each row is one fish, remove it."
        )
    unread = without_codes(fish["bin"]).isna()
    text = f"{table.name}: there is no column 'value', so each row is counted as one fish."
    text += f" Left out, with no {kind}: {unread.sum():,}." * bool(unread.any())
    fish = fish[~unread].assign(column=kind, value=1.0)
    if trips and not table.has("sample_size"):
        # Tows may be numbered afresh on each trip, and the trip is the coarser unit.
        trip = min(trips, key=lambda key: not key.startswith("trip"))
        fish["trip"] = table.labels(trip)[fish["row"]]
        fish["size"] = fish.groupby(SAMPLE)["trip"].transform("nunique").astype(float)
        text += f" A sample's size is its number of distinct '{table.header(trip)}'."
    if kind == "length" and (width := _width(fish["bin"].to_numpy())):
        fish["bin"] = (np.floor(fish["bin"] / width + 1e-9) * width).round(9)
        text += f" Lengths are put in bins of {width:g}."
    table.findings.note(text)
    return fish


def _width(lengths: np.ndarray) -> float | None:
    """A round width that gives measured lengths at most 40 bins, unless they are in bins."""
    distinct = np.unique(lengths)
    if len(distinct) < 2 or np.ptp(distinct) / np.diff(distinct).min() < _MOST_MEASURED:
        return None
    least = np.ptp(distinct) / 40
    scale = 10.0 ** np.floor(np.log10(least))
    return float(next(x * scale for x in (1, 2, 5, 10) if x * scale >= least))
