"""Yearly estimates with a standard error, and what other yearly tables share with them."""

import numpy as np
import pandas as pd

from jaxfish._io.reader import read_table
from jaxfish._io.source import TableSource
from jaxfish._io.table import Table
from jaxfish._runtime.errors import Findings, InputError

_WIDEST_ERROR = 3.0  # times the estimate

Span = tuple[int, int]


def read_estimates(
    source: TableSource, role: str, column: str, findings: Findings, span: Span | None
) -> pd.DataFrame:
    """``year``, a positive estimate and its ``se``, sorted. A row without the estimate is a gap."""
    table = read_table(source, role, ("year", column, "se"), findings)
    table.require("year", column, "se")
    table, value = rows_with(table, column)
    year, se = table.years(), table.numbers("se")
    table.refuse(value <= 0, column, "is not above zero. Correct it, or leave that year out.")
    table.refuse(se <= 0, "se", "is not above zero. Give the estimate's standard error.")
    table.refuse_repeats("year", year)
    refuse_outside(table, year, span)
    if (wide := se > _WIDEST_ERROR * np.maximum(value, np.median(value))).any():
        findings.warn(
            f"{table.where('se', wide)}: over {_WIDEST_ERROR:g} times the estimate, which then "
            f"counts for nothing. If it is a percentage, give it in the unit of {column}."
        )
    frame = pd.DataFrame({"year": year, column: value, "se": se})
    return frame.sort_values("year", ignore_index=True)


def rows_with(table: Table, column: str, codes: bool = True) -> tuple[Table, np.ndarray]:
    values = table.numbers(column, missing=None, codes=codes)
    present = ~np.isnan(values)
    if not present.any():
        raise InputError(f"{table.name}: column '{table.header(column)}' has no values. Add some.")
    if not present.all():
        table.findings.note(f"{table.where(column, ~present)}: no value, so taken as a gap.")
    return table.subset(present), values[present]


def refuse_outside(table: Table, year: np.ndarray, span: Span | None) -> None:
    if span is not None:
        table.refuse(
            (year < span[0]) | (year > span[1]),
            "year",
            f"is outside {span[0]}-{span[1]}, the years that the catch series lets the model "
            "predict. Remove the row, or extend the catch series.",
        )
