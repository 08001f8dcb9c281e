"""Indices of abundance, in a long table or with a column for each."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxfish._io import suspects
from jaxfish._io.dates import date_as_year, read_years
from jaxfish._io.error_table import read_errors
from jaxfish._io.reader import read_table
from jaxfish._io.series import Span, refuse_outside, rows_with
from jaxfish._io.source import Source, TableSource, as_source
from jaxfish._io.table import Table, column_key
from jaxfish._runtime import limits as _limits
from jaxfish._runtime.errors import Findings, InputError, suggestion

_LARGEST_CV = 5.0
_UNIT_JUMP = 50  # between successive values; ordinary swings of the same index raise it
_ERROR_WORDS = (
    r"cvs?|se|sem|sd|std|stdev|stderr|err|error|var|variance|sigma|lower|upper|low|high|ci|"
    r"[lu]c[il]|lwr|upr|logsd|logse|selog|sdlog"
)
_ERRORS = re.compile(rf"(^|[\W_])({_ERROR_WORDS})($|[\W_\d])")
_NOT_INDICES = re.compile(
    r"(^|[\W_])(n|nobs|samples?|effort|catch(es)?|landings|month|season|quarter|fleet|id|x)$"
)


def read_indices(
    source: TableSource, findings: Findings, span: Span | None = None, *, need_errors: bool = True
) -> pd.DataFrame:
    """``year, index, value, se_log``, sorted. A row without a value is a gap.

    Unless ``need_errors``, an index that comes with no errors at all gets an ``se_log`` of zero.
    What a Stock Synthesis file says of each index is in ``attrs["about"]``.
    """
    source = as_source(source)
    if source.cv is not None and not (
        isinstance(source.cv, int | float) and 0 <= source.cv < _LARGEST_CV
    ):
        raise InputError(f"cv is {source.cv!r}. Give a fraction: a CV of 20% is written 0.2.")
    expected = ("year", "date", "index", "value", "cv", "se_log")
    table = date_as_year(read_table(source, "indices", expected, findings))
    table.require("year")
    long = source.se is None and (table.has("index") or table.has("value"))
    series = _read_long(table, source) if long else _read_wide(table, source)
    if not series:
        raise InputError(f"{table.name}: no index has a value. Add some.")
    if len(series) > _limits.INDICES:
        raise InputError(f"{table.name}: more than the limit of {_limits.INDICES} indices.")
    for one in series:
        one.check(span)
    frame = pd.concat([one.frame(source.cv, need_errors) for one in series])
    if bare := [one.name for one in series if np.isnan(one.se_log).any()]:
        _state_assumption(table, bare, source.cv, need_errors)
    frame = frame.sort_values(["index", "year"], ignore_index=True)
    if table.about:
        frame.attrs["about"] = {name: table.about[name] for name in sorted(set(frame["index"]))}
    return frame


class _Series:
    """One index: its rows of the table, and its rows of the table of errors, if there is one."""

    def __init__(
        self, name: str, rows: Table, column: str, year: np.ndarray, value: np.ndarray
    ) -> None:
        self.name, self.rows, self.column, self.year, self.value = name, rows, column, year, value
        self.se_log = np.full(len(year), np.nan)
        self.errors: tuple[Table, str] | None = None

    def take_errors(self, rows: Table, column: str, are_cvs: bool) -> None:
        """Fill in the errors that are still missing. ``rows`` match the index's own."""
        self.errors, blank = (rows, column), np.isnan(self.se_log)
        rows = rows.subset(blank)
        spread = rows.numbers(column, None)
        rows.refuse(spread <= 0, column, "is not above zero. No index is exact: give its error.")
        remedy = "Divide it by 100: a CV of 20% is written 0.2."
        rows.refuse(spread >= _LARGEST_CV, column, f"looks like a percentage. {remedy}")
        stated = spread[~np.isnan(spread)]
        if len(stated) and 1 < np.median(stated) < _LARGEST_CV:
            rows.findings.warn(
                f"{rows.where(column, spread > 1)}: most errors of index '{self.name}' are above "
                "1. If they are percentages, divide by 100."
            )
        spread = np.clip(spread, -_LARGEST_CV, _LARGEST_CV)
        self.se_log[blank] = _of_log(spread) if are_cvs else spread

    def check(self, span: Span | None) -> None:
        rows, year, value = self.rows, self.year, self.value
        rows.refuse(
            value <= 0,
            self.column,
            lambda i: (
                f"is not above zero (index '{self.name}', year {year[i]}), and indices are fitted "
                "on the log scale. Correct it, or leave that year out."
            ),
        )
        rows.refuse_repeats("year", [self.name] * len(year), year)
        refuse_outside(rows, year, span)
        if (value > 0).all() and len(value) > 3 and not rows.warn_of_codes(self.column, value):
            self._warn_of_units()

    def frame(self, cv: float | None, need_errors: bool) -> pd.DataFrame:
        blank = np.isnan(self.se_log)
        if self.errors and not cv and (need_errors or (cv is None and not blank.all())):
            rows, column = self.errors
            rows.refuse(
                blank & rows.blanks(column),
                column,
                "is a missing value. Give every value a CV or the SE of its log, or state a CV "
                "for the rest with the setting cv.",
            )
        se_log = np.where(blank, _of_log(cv or 0.0), self.se_log)
        columns = {"year": self.year, "index": self.name, "value": self.value, "se_log": se_log}
        return pd.DataFrame(columns)

    def _warn_of_units(self) -> None:
        order = np.argsort(self.year)
        logs = np.log(self.value[order])
        steps = np.abs(np.diff(logs))
        limit = max(np.log(_UNIT_JUMP), 6 * np.median(steps))
        shift = suspects.shifts(logs, steps > limit)[np.argsort(order)]
        if (odd := shift != 0).any():
            self.rows.findings.warn(
                f"{self.rows.where(self.column, odd)}: in {suspects.listed(self.year[odd])} index "
                f"'{self.name}' is {suspects.times(shift[odd][0])} its level in the years beside. "
                "Check that its unit is the same throughout."
            )


def _read_long(table: Table, source: Source) -> list[_Series]:
    table.require("index", "value")
    columns = [column for column in ("se_log", "cv") if table.has(column)]
    if not columns and source.cv is None:
        _refuse_unread_errors(table, table.others("year", "date", "index", "value"))
    if source.only or table.about:
        names = table.labels("index")
        table = table.subset(np.isin(names, _kept(table, source, sorted(set(names)))))
    table, value = rows_with(table, "value", codes=False)
    year, names, series = read_years(table), table.labels("index"), []
    for name in list(dict.fromkeys(names))[: _limits.INDICES + 1]:
        own = names == name
        series.append(_Series(name, table.subset(own), "value", year[own], value[own]))
        for column in columns:
            series[-1].take_errors(table.subset(own), column, column == "cv")
    return series


def _read_wide(table: Table, source: Source) -> list[_Series]:
    """A column for each index. Errors are in a second table as in JABBA, beside it, or absent."""
    names, errors, beside = table.others("year", "date"), None, {}
    if source.se is None:
        beside = _error_columns(table, names)
        names = [name for name in names if name not in {c for c, _ in beside.values()}]
        if texts := [name for name in names if not table.is_numeric(name)]:
            table.findings.warn(f"{table.name}: columns of text are ignored: {', '.join(texts)}.")
        table.account.declined.update(texts)
        names = [name for name in names if name not in texts]
        _refuse_other_columns(table, source, names, texts)
    else:
        errors, beside = read_errors(table, source, names)
    kept, years, series = _kept(table, source, names), read_years(table), []
    for name in set(names) - set(kept):
        table.account.declined.add(table.header(name))
        if name in beside:
            (errors or table).account.declined.add((errors or table).header(beside[name][0]))
    names = kept
    if errors is not None:
        error_years = read_years(errors)
        errors.refuse_repeats("year", error_years)
        row_of = {year: i for i, year in enumerate(error_years)}
    for name in names:
        value = table.numbers(name, None, codes=False)
        if not (present := ~np.isnan(value)).any():
            table.findings.note(f"{table.where(name)}: no value, so it gives no index.")
            continue
        one = _Series(name, table.subset(present), name, years[present], value[present])
        if errors is not None:
            unmatched = ~np.isin(one.year, error_years)
            one.rows.refuse(unmatched, name, f"has no row in {errors.name}. Add its year there.")
            one.take_errors(
                errors.subset(np.array([row_of.get(y, 0) for y in one.year], int)), *beside[name]
            )
        elif name in beside:
            one.take_errors(one.rows, *beside[name])
        series.append(one)
    if errors is None:
        taken = ", ".join(one.name for one in series)
        table.findings.warn(f"{table.name}: columns taken as indices: {taken}.")
    return series


def _error_columns(table: Table, names: list[str]) -> dict[str, tuple[str, bool]]:
    """By index, a column such as ``trawl_cv`` or ``se_log_trawl``, and whether it holds CVs."""
    return {
        name: (table.header(column), kind == "cv")
        for kind in ("cv", "se_log")
        for name in names
        for column in (f"{name}_{kind}", f"{kind}_{name}")
        if table.has(column)
    }


def _refuse_other_columns(table: Table, source: Source, names: list[str], texts: list[str]) -> None:
    """Columns are taken for indices unasked only if none looks like anything else."""
    if source.only:
        return
    odd = [x for x in names if _ERRORS.search(key := column_key(x)) or _NOT_INDICES.search(key)]
    if len(set(table.texts("year"))) < len(table):  # text beside repeated years would name indices
        odd += texts
    if odd or not names:
        reason = f", and '{odd[0]}' does not look like an index" if odd else ""
        raise InputError(
            f"{table.name}: no columns 'index' and 'value'{reason}. Map yours onto them with the "
            "setting columns. Or, if each index has a column, name those with only, and give their "
            "errors as columns NAME_cv or NAME_se_log, or as JABBA's table of SEs with se."
        )


def _refuse_unread_errors(table: Table, others: list[str]) -> None:
    if loose := [name for name in others if _ERRORS.search(column_key(name))]:
        raise InputError(
            f"{table.name}: no column 'cv' or 'se_log', and '{loose[0]}' could be either or "
            f"neither. Map it with the setting columns (cv={loose[0]} or se_log={loose[0]}). An SE "
            "in the index's own unit must first be divided by the value, to give a CV."
        )


def _state_assumption(table: Table, names: list[str], cv: float | None, need_errors: bool) -> None:
    start = f"{table.name}: values of {', '.join(names)} have no standard error"
    if cv:
        table.findings.warn(f"{start}, and are given the stated CV of {cv:g}.")
    elif need_errors:
        table.findings.problem(
            f"{start}. Add a column 'cv' or 'se_log', name JABBA's table of SEs with se, or state "
            "a CV above zero with the setting cv."
        )
    else:
        table.findings.warn(
            f"{start}, so all their error is estimated as process error, the same in every year. "
            "If there is a table of SEs, name it with se. Or state a CV with cv."
        )


def _kept(table: Table, source: Source, names: list[str]) -> list[str]:
    if unknown := [name for name in source.only or () if name not in names]:
        raise InputError(
            f"{table.name}: only names '{unknown[0]}', which is not an index. "
            f"{suggestion(unknown[0], names)}"
        )
    kept = [name for name in names if not source.only or name in source.only]
    usable = [name for name in kept if name not in table.about or not table.about[name].unusable]
    table.heed_file(
        kept,
        f"Leave it out with the setting only ({','.join(usable)})."
        if usable
        else "Give other indices, or none.",
    )
    if left_out := [name for name in names if name not in kept]:
        table.findings.note(f"{table.name}: only leaves out {', '.join(left_out)}.")
    return kept


def _of_log(cv: Any) -> Any:
    return np.sqrt(np.log1p(np.square(cv)))
