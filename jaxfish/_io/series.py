"""The yearly tables that several methods share: indices, and estimates with a standard error."""

from typing import Any

import numpy as np
import pandas as pd

from jaxfish import _limits
from jaxfish._errors import Findings, InputError, suggestion
from jaxfish._io.source import Source, as_source, companion
from jaxfish._io.table import Table, read_table

_LARGEST_CV = 5.0
_NEEDS_ERROR = "Every index value needs a CV or the SE of its log."

Span = tuple[int, int]


def read_indices(source: Any, findings: Findings, span: Span | None = None) -> pd.DataFrame:
    """``year, index, value, se_log``, sorted. A row without a value is a gap.

    Where the file says what an index counts, ``attrs["settings"]`` holds that by index.
    """
    source = as_source(source)
    table = read_table(source, "indices", ("year", "index", "value", "cv", "se_log"), findings)
    table.require("year")
    if source.se is not None:
        frame = _read_wide(table, source, span)
    elif table.has("index") or table.has("value"):
        frame = _read_long(table, source, span)
    else:
        raise InputError(
            f"{table.name}: no columns 'index' and 'value'. Map yours onto them with the setting "
            "columns. Or, if each index has a column as in JABBA, name the table of SEs with se."
        )
    if frame["index"].nunique() > _limits.INDICES:
        raise InputError(f"{table.name}: more than the limit of {_limits.INDICES} indices.")
    frame = frame.sort_values(["index", "year"], ignore_index=True)
    frame.attrs["settings"] = {
        name: table.about[name] for name in set(frame["index"]) & set(table.about)
    }
    return frame


def _kept(table: Table, source: Source, names: list[str]) -> list[str]:
    if unknown := [name for name in source.only or () if name not in names]:
        raise InputError(
            f"{table.name}: only names '{unknown[0]}', which is not an index. "
            f"{suggestion(unknown[0], names)}"
        )
    kept = [name for name in names if not source.only or name in source.only]
    table.refuse_unusable(kept)
    return kept


def _read_wide(table: Table, source: Source, span: Span | None) -> pd.DataFrame:
    """JABBA's layout: a column for each index, and the SEs of the logs in a second table."""
    errors = read_table(companion(source, source.se), "SE", ("year",), table.findings)
    names, years, error_years = (
        _kept(table, source, table.others("year")),
        table.years(),
        errors.years(),
    )
    errors.require(*names)
    table.refuse_repeats("year", years)
    errors.refuse_repeats("year", error_years)
    frames = []
    for name in names:
        value = table.numbers(name, missing=None)
        present = ~np.isnan(value)
        own, year = table.subset(present), years[present]
        _refuse_not_positive(own, name, value[present], [name] * len(year), year)
        _refuse_outside(own, year, span)
        own.refuse(
            ~np.isin(year, error_years), name, f"has no row in {errors.name}. Add its year there."
        )
        matched = np.isin(error_years, year)
        se_log = dict(
            zip(
                error_years[matched],
                _spread(errors.subset(matched), name, _NEEDS_ERROR),
                strict=True,
            )
        )
        columns = {"value": value[present], "se_log": [se_log.get(y, np.nan) for y in year]}
        frames += [pd.DataFrame({"year": year, "index": name, **columns})] if len(year) else []
    if not frames:
        raise InputError(f"{table.name}: no index has a value. Add some.")
    return pd.concat(frames)


def _read_long(table: Table, source: Source, span: Span | None) -> pd.DataFrame:
    table.require("index", "value")
    if not (table.has("se_log") or table.has("cv")):
        raise InputError(
            f"{table.name}: no column 'cv' or 'se_log'. Add one, or map it with columns."
        )
    if source.only or table.about:
        names = table.labels("index")
        table = table.subset(np.isin(names, _kept(table, source, sorted(set(names)))))
    table, value = _rows_with(table, "value")
    year, name = table.years(), table.labels("index")
    _refuse_not_positive(table, "value", value, name, year)
    table.refuse_repeats("year", name, year)
    _refuse_outside(table, year, span)
    return pd.DataFrame({"year": year, "index": name, "value": value, "se_log": _se_log(table)})


def _refuse_not_positive(
    table: Table, column: str, value: np.ndarray, name: Any, year: np.ndarray
) -> None:
    table.refuse(
        value <= 0,
        column,
        lambda i: (
            f"is not above zero (index '{name[i]}', year {year[i]}), and indices are fitted "
            "on the log scale. Correct it, or leave that year out."
        ),
    )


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
        spread = _spread(
            table.subset(open_rows), column, _NEEDS_ERROR if column == columns[-1] else None
        )
        se_log[open_rows] = spread if column == "se_log" else np.sqrt(np.log1p(spread**2))
    return se_log


def _spread(table: Table, column: str, missing: str | None) -> np.ndarray:
    spread = table.numbers(column, missing)
    table.refuse(spread <= 0, column, "is not above zero. No index is exact: give its error.")
    table.refuse(
        spread >= _LARGEST_CV,
        column,
        "looks like a percentage. Divide it by 100: a CV of 20% is written 0.2.",
    )
    if len(spread) and 1 < np.median(spread) < _LARGEST_CV:
        table.findings.note(
            f"{table.name}, column '{table.header(column)}': most are above 1. If they are "
            "percentages, divide by 100."
        )
    return np.clip(spread, -_LARGEST_CV, _LARGEST_CV)
