"""The chance that a fish of each age is read as each age, and which samples it holds for."""

from collections.abc import Collection
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxfish._io.reader import read_table
from jaxfish._io.source import TableSource
from jaxfish._io.suspects import listed
from jaxfish._io.table import Table
from jaxfish._methods.ssra.inputs.compositions.cells import bin_columns, refuse_strangers
from jaxfish._runtime.errors import Findings, InputError
from jaxfish.dynamics import age_length_key

Means = Literal["whole_years", "half_years"] | None

_ROUNDING = 0.02
_UNBIASED = -1  # Stock Synthesis's code for a mean that is the true age's
_KEYS = ["ageing_error", "source", "first_year", "last_year"]
_EVER = -1, 10_000


class AgeingErrors(NamedTuple):
    name: str  # of the file
    uses: pd.DataFrame  # by label, the ``_KEYS`` that say which samples have each error
    table: pd.DataFrame  # age, read_age, probability, and that label as ageing_error if it has one

    @property
    def named(self) -> bool:
        """Whether samples choose theirs by a column ``ageing_error``."""
        return bool(self.uses["ageing_error"].ne("").any())


def read_ageing_error(
    source: TableSource, ages: np.ndarray, known: Collection[str], means: Means, findings: Findings
) -> AgeingErrors:
    """The table has a row for each true age, with either the ``sd`` of readings or a column for
    each age that is read. ``known`` names the fleets and indices."""
    table = read_table(source, "ageing error", ("age", "sd", "mean", "year", *_KEYS), findings)
    age, before = table.whole_numbers("age", 0, 1000), len(findings.problems)
    uses = _uses(table, known)
    labels = uses.index.to_numpy()
    remedy = "Keep one, or tell them apart by a column source, first_year or ageing_error."
    table.refuse_repeats("age", *[labels] * any(labels), age, remedy=remedy)
    for label in dict.fromkeys(labels):
        if gaps := sorted(set(ages) - set(age[labels == label])):
            findings.problem(
                f"{table.name}: no row for age {gaps[0]}{f' of {label}' * bool(label)}. Give each "
                "of the model's ages."
            )
    if not (inside := np.isin(age, ages)).all():
        findings.note(
            f"{table.name}: true ages {listed(age[~inside])} are not used, as the model's are "
            f"{ages[0]} to {ages[-1]}."
        )
    matrix = _normal(table, age, ages, means) if table.has("sd") else _given(table, ages, labels)
    if len(findings.problems) > before:
        raise InputError(*findings.problems[before:])
    rows = pd.DataFrame({"ageing_error": labels, "age": age})[inside]
    rows = rows.sort_values(["ageing_error", "age"])
    found = rows.merge(pd.DataFrame({"read_age": ages}), how="cross")
    found["probability"] = (matrix / matrix.sum(1, keepdims=True))[rows.index].ravel()
    found = found if any(labels) else found.drop(columns="ageing_error")
    return AgeingErrors(table.name, uses[~uses.index.duplicated()], found)


def assigned(table: Table, cells: pd.DataFrame, errors: AgeingErrors) -> pd.Series:
    """The label of each cell's error. One for its own source outranks one for any source."""
    keys, uses, labels, lacking = ["source", "year", "ageing_error"], errors.uses, {}, []
    if errors.named:
        table.require("ageing_error")
    for source, year, name in cells[keys].drop_duplicates().itertuples(index=False):
        holds = uses["ageing_error"].eq(name) & uses["source"].isin([source, ""])
        matching = uses[holds & (uses["first_year"] <= year) & (year <= uses["last_year"])]
        matching = matching[matching["source"] == matching["source"].max()]
        labels[source, year, name] = matching.index[0] if len(matching) else ""
        if len(matching) != 1:
            lacking.append((source, name, "no error holds" if matching.empty else "two hold", year))
    faults = pd.DataFrame(lacking, columns=["source", "name", "fault", "year"])
    for (source, name, fault), own in faults.groupby(["source", "name", "fault"]):
        which = f", whose ageing_error is '{name}'" * errors.named
        table.findings.problem(
            f"{errors.name}: {fault} for the ages of {source} in {listed(own['year'])}{which}. "
            "Give exactly one, with an sd of 0 if they were read without error."
        )
    return pd.Series([labels[key] for key in cells[keys].itertuples(index=False)], cells.index)


def _uses(table: Table, known: Collection[str]) -> pd.DataFrame:
    """By row, under a label. A period without a last year runs up to the next."""
    uses = pd.DataFrame(index=range(len(table)))
    for key in ("ageing_error", "source"):
        uses[key] = table.texts(key) if table.has(key) else ""
        table.use(key)
    if table.has("source"):
        refuse_strangers(table, known)
    first = "first_year" if table.has("first_year") else "year"
    for key, column in (("first_year", first), ("last_year", "last_year")):
        uses[key] = table.numbers(column, None) if table.has(column) else np.nan
    years = uses[["first_year", "last_year"]].map("{:g}".format).replace("nan", "")
    period = (years["first_year"] + "-" + years["last_year"]).replace("-", "")
    labels = (uses["ageing_error"] + " " + uses["source"] + " " + period).str.split().str.join(" ")
    uses["first_year"] = uses["first_year"].fillna(_EVER[0])
    for _, own in uses.groupby(["ageing_error", "source"]):
        starts = np.r_[np.unique(own["first_year"]), _EVER[1] + 1]
        ends = starts[np.searchsorted(starts, own["first_year"], "right")] - 1
        uses.loc[own.index, "last_year"] = own["last_year"].fillna(pd.Series(ends, own.index))
    return uses.set_index(labels.replace("", "others") if labels.any() else labels)


def _normal(table: Table, age: np.ndarray, ages: np.ndarray, means: Means) -> np.ndarray:
    sd, mean = table.numbers("sd"), age.astype(float)
    table.refuse(sd < 0, "sd", "is negative. Correct it.")
    if table.has("mean"):
        given = table.numbers("mean", codes=False)
        stated = given != _UNBIASED
        table.refuse(stated & (given < 0), "mean", "is negative. Correct it.")
        # Readers seldom err on the youngest fish, so half a year there is the convention.
        offsets = (given - age)[stated & (age <= age.min() + 1)]
        if not means and (np.abs(offsets - 0.5) < 0.25).any():
            table.findings.problem(
                f"{table.where('mean')}: these are half a year above the true ages, which is how "
                "Stock Synthesis writes readings that have no bias. If they follow that "
                'convention, set model.ageing_means = "half_years". If the fish are really read '
                'too old, set model.ageing_means = "whole_years".'
            )
        mean = np.where(stated, given - 0.5 * (means == "half_years"), age)
    return np.asarray(age_length_key(ages - 0.5, mean, np.maximum(sd, 1e-9)))


def _given(table: Table, ages: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Readings beyond the model's ages count as its first or last."""
    columns = bin_columns(table, "age")
    read = np.array([column.edge for column in columns.values()])
    if set(ages) - set(read) or (read % 1 > 0).any():
        raise InputError(
            f"{table.name}: give a column 'sd', or a column for each age that is read, from "
            f"{ages[0]} to {ages[-1]}."
        )
    matrix = np.column_stack([table.numbers(name, codes=False) for name in columns])
    for name, values in zip(columns, matrix.T, strict=True):
        table.refuse(values < 0, name, "is negative. Give a probability.")
    whole = 100 if np.median(matrix.sum(1)) > 10 else 1
    off = np.abs(matrix.sum(1) / whole - 1) > _ROUNDING
    by_column = pd.DataFrame(matrix).groupby(labels).sum() / whole
    if off.any() and np.allclose(by_column, 1, atol=_ROUNDING):
        raise InputError(
            f"{table.name}: the columns add up to {whole}, and the rows do not. A row is a true "
            "age: transpose the table."
        )
    reason = f"is a true age whose probabilities do not add up to {whole}. Correct them."
    table.refuse(off, "age", reason)
    if whole == 100:
        table.findings.note(f"{table.name}: the rows add up to 100, so they are read as percent.")
    return matrix @ (read.clip(ages[0], ages[-1])[:, None] == ages)
