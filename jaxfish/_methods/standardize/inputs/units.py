"""Effort, catches, covariates and areas that look as if they change unit."""

import numpy as np
import pandas as pd

from jaxfish._io.suspects import in_another_unit, listed, shifts, times
from jaxfish._io.table import Table
from jaxfish._methods.standardize.inputs.columns import present
from jaxfish._runtime.errors import Findings

_SURELY_A_UNIT = 8.0  # a change in effort between years
_MAYBE_A_UNIT = 2.2  # square nautical miles are 3.4 square km, and hectares 2.5 acres
_GROUP_GAP, _ROW_GAP = 16.0, 24.0  # in effort, from all other strata or vessels, or rows
_CATCH_UNIT = 50.0
_COVERAGE_GAP = 15.0, 50.0  # between strata: in a survey, and where fishers choose the place


def warn_of_covariate_units(table: Table, tows: pd.DataFrame, name: str) -> None:
    """Years whose values lie far outside those of the years beside, as Fahrenheit would."""
    by_year = tows.groupby("year")[name]
    low, high = (by_year.quantile(q)[by_year.size() >= 10] for q in (0.05, 0.95))
    width = (high - low).to_numpy()
    gaps = np.maximum(
        low.to_numpy()[1:] - high.to_numpy()[:-1], low.to_numpy()[:-1] - high.to_numpy()[1:]
    )
    steps = gaps > np.maximum(width[1:], width[:-1])
    if steps.any() and steps.mean() < 0.5:
        after = low.index[1:][steps]
        table.findings.warn(
            f"{table.where(name, tows['year'].isin(after).to_numpy())}: in {listed(after)} its "
            "values lie far outside those of the year before. Check that its unit is the same "
            "throughout."
        )


def warn_of_effort_units(table: Table, tows: pd.DataFrame, species: list[str]) -> None:
    """Effort that is out of line in some years, strata or rows."""
    logs = np.log(tows["area_swept"])
    by_year = logs.groupby(tows["year"]).quantile([0.1, 0.5, 0.9]).unstack()
    low, middle, high = by_year.to_numpy().T
    steps, apart = np.diff(middle), (low[1:] > high[:-1]) | (high[1:] < low[:-1])
    # Longer tows catch more. So a small step is one of unit only if the catches do not follow it.
    catch = tows[species].sum(axis=1).groupby(tows["year"])
    mean = catch.mean().clip(lower=1e-100).to_numpy()
    change, error = np.diff(np.log(mean)), catch.sem().to_numpy() / mean
    unfollowed = np.abs(change - steps) > np.maximum(
        2 * np.abs(steps) / 3, 3 * np.hypot(error[1:], error[:-1])
    )
    jumps = np.abs(steps) > np.where(apart & unfollowed, *np.log([_MAYBE_A_UNIT, _SURELY_A_UNIT]))
    shift = tows["year"].map(dict(zip(by_year.index, shifts(middle, jumps), strict=True)))
    if (odd := shift.to_numpy() != 0).any():
        where, size = f"in {listed(tows['year'][odd])}", shift[odd].iloc[0]
        return _say_unit(table, "area_swept", odd, where, size, "other years")
    groups = {"stratum": tows["stratum"].to_numpy()}
    groups |= {name: table.texts(name) for name in present(table, ["vessel"])}
    for name, group in groups.items():
        usual = logs.groupby(group).transform("median").to_numpy()
        if (odd := in_another_unit(usual, _GROUP_GAP)).any():
            where, size = f"in {name} {listed(group[odd])}", usual[odd][0] - np.median(usual[~odd])
            return _say_unit(table, "area_swept", odd, where, size, "the other tows")
    if (odd := in_another_unit(logs.to_numpy(), _ROW_GAP)).any():
        size = logs[odd].iloc[0] - logs[~odd].median()
        _say_unit(table, "area_swept", odd, "here", size, "the other tows")


def warn_of_catch_units(table: Table, tows: pd.DataFrame, name: str) -> None:
    """Years whose positive catches are wholly out of line with those of the years beside."""
    caught = tows[tows[name] > 0]
    caught = caught[caught.groupby("year")["year"].transform("size") >= 8]
    if caught["year"].nunique() < 2:
        return
    by_year = np.log(caught[name]).groupby(caught["year"]).quantile([0.25, 0.5, 0.75]).unstack()
    low, middle, high = by_year.to_numpy().T
    apart = np.maximum(low[1:] - high[:-1], low[:-1] - high[1:]) > np.log(5)
    jumps = apart & (np.abs(np.diff(middle)) > np.log(_CATCH_UNIT))
    shift = tows["year"].map(dict(zip(by_year.index, shifts(middle, jumps), strict=True))).fillna(0)
    if (odd := shift.to_numpy() != 0).any():
        where = f"in {listed(tows['year'][odd])}"
        _say_unit(table, name, odd, where, shift[odd].iloc[0], "other years")


def warn_of_area_units(
    name: str, tows: pd.DataFrame, strata: pd.DataFrame, swept: bool, findings: Findings
) -> None:
    """Strata that are sampled far more densely than others, or more than wholly."""
    yearly = tows.groupby(["stratum", "year"])["area_swept"].sum().groupby("stratum")
    areas = strata.set_index("stratum")["area"]
    share = (yearly.mean() / areas).dropna()
    if (odd := in_another_unit(np.log(share.to_numpy()), _COVERAGE_GAP[not swept])).any():
        dense = share > np.sqrt(share[odd].iloc[0] * share[~odd].median())
        factor = np.log(share[dense].median() / share[~dense].median())
        findings.warn(
            f"{name}, column 'area': for their area, strata {listed(share.index[dense])} get "
            f"{times(factor)} the sampling of {listed(share.index[~dense])}. If their areas are in "
            "different units, the index weights the strata wrongly, and so has the wrong trend."
        )
    elif swept and (yearly.max() / areas > 1).any():
        findings.warn(
            "A year's tows swept more than their stratum's area, so area and area_swept are "
            "probably in different units. The index's trend is unaffected, but its scale is wrong."
        )


def _say_unit(
    table: Table, column: str, odd: np.ndarray, where: str, size: float, others: str
) -> None:
    table.findings.warn(
        f"{table.where(column, odd)}: {where} it is {times(size)} that of {others}. If the unit "
        "differs, the index is wrong by as much: give the whole column in one unit."
    )
