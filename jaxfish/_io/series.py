"""The yearly tables that several methods share: indices, and estimates with a standard error."""

from typing import Any

import numpy as np
import pandas as pd

from jaxfish import _limits
from jaxfish._errors import Findings, InputError
from jaxfish._io.table import Table, read_table

_LARGEST_CV = 5.0

Span = tuple[int, int]


def read_indices(source: Any, findings: Findings, span: Span | None = None) -> pd.DataFrame:
    """``year, index, value, se_log``, sorted. A row without a value is a gap."""
    table = read_table(source, "indices", ("year", "index", "value", "cv", "se_log"), findings)
    table.require("year", "index", "value")
    if not (table.has("se_log") or table.has("cv")):
        raise InputError(
            f"{table.name}: no column 'cv' or 'se_log'. Add one, or map it with columns."
        )
    table, value = _rows_with(table, "value")
    year, name = table.years(), table.labels("index")
    table.refuse(
        value <= 0,
        "value",
        lambda i: (
            f"is not above zero (index '{name[i]}', year {year[i]}), and indices are fitted "
            "on the log scale. Correct it, or leave that year out."
        ),
    )
    table.refuse_repeats("year", name, year)
    _refuse_outside(table, year, span)
    if len(set(name)) > _limits.INDICES:
        raise InputError(f"{table.name}: more than the limit of {_limits.INDICES} indices.")
    frame = pd.DataFrame({"year": year, "index": name, "value": value, "se_log": _se_log(table)})
    return frame.sort_values(["index", "year"], ignore_index=True)


def read_estimates(
    source: Any, role: str, column: str, findings: Findings, span: Span | None
) -> pd.DataFrame:
    """``year``, a positive estimate and its ``se``, sorted. A row without the estimate is a gap."""
    table = read_table(source, role, ("year", column, "se"), findings)
    table.require("year", column, "se")
    table, value = _rows_with(table, column)
    year, se = table.years(), table.numbers("se")
    table.refuse(value <= 0, column, "is not above zero. Correct it, or leave that year out.")
    table.refuse(se <= 0, "se", "is not above zero. Give the estimate's standard error.")
    table.refuse_repeats("year", year)
    _refuse_outside(table, year, span)
    frame = pd.DataFrame({"year": year, column: value, "se": se})
    return frame.sort_values("year", ignore_index=True)


def _rows_with(table: Table, column: str) -> tuple[Table, np.ndarray]:
    values = table.numbers(column, missing=None)
    present = ~np.isnan(values)
    if not present.any():
        raise InputError(f"{table.name}: column '{table.header(column)}' has no values. Add some.")
    return table.subset(present), values[present]


def _refuse_outside(table: Table, year: np.ndarray, span: Span | None) -> None:
    if span is not None:
        table.refuse(
            (year < span[0]) | (year > span[1]),
            "year",
            f"is outside {span[0]}-{span[1]}, the years that the catch series lets the model "
            "predict. Remove the row, or extend the catch series.",
        )


def _se_log(table: Table) -> np.ndarray:
    """The SE of the log: from ``se_log`` where it is given, and otherwise from ``cv``."""
    se_log = np.full(len(table), np.nan)
    columns = [column for column in ("se_log", "cv") if table.has(column)]
    for column in columns:
        open_rows = np.isnan(se_log)
        rest = table.subset(open_rows)
        remedy = "Every index value needs a CV or the SE of its log."
        spread = rest.numbers(column, remedy if column == columns[-1] else None)
        rest.refuse(spread <= 0, column, "is not above zero. No index is exact: give its error.")
        rest.refuse(
            spread >= _LARGEST_CV,
            column,
            "looks like a percentage. Divide it by 100: a CV of 20% is written 0.2.",
        )
        spread = np.minimum(spread, _LARGEST_CV)
        se_log[open_rows] = spread if column == "se_log" else np.sqrt(np.log1p(spread**2))
    return se_log
