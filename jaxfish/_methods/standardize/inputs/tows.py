"""From tables of tows, hauls and strata to checked ones, with every tow in a stratum."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxfish._io.dates import date_as_year, read_months, read_years
from jaxfish._io.reader import read_table
from jaxfish._io.source import TableSource, as_source, companion
from jaxfish._io.table import Table, column_key
from jaxfish._methods.standardize.inputs import columns, nwfsc, suspects, units
from jaxfish._methods.standardize.inputs.confounding import check_confounding
from jaxfish._methods.standardize.inputs.records import Records, one_row_each
from jaxfish._methods.standardize.inputs.settings import Settings, among
from jaxfish._methods.standardize.inputs.strata import assign, equal_strata, read_strata
from jaxfish._methods.standardize.inputs.terms import FEWEST_KNOTS, MOST_FIXED_LEVELS
from jaxfish._runtime.errors import Findings, InputError, suggestion

_EXPECTED = (
    *("year", "date", "stratum", "vessel", "species", "catch", *columns.MEASURES),
    *(*columns.IDS, *columns.EFFORTS, *columns.WEIGHTS, *nwfsc.NAMES),
)
_MOST_CELLS = 20_000


@dataclass(frozen=True)
class Inputs:
    """``tows`` has ``row, year, stratum, area_swept``, what the settings name, and the species.

    ``area_swept`` holds any measure of effort.
    """

    tows: pd.DataFrame
    strata: pd.DataFrame
    species: list[str]
    left_out: int = 0
    per_effort: str | None = None  # without strata, the column whose unit the index is per


def read_inputs(
    tows: TableSource,
    strata: TableSource,
    settings: Settings,
    findings: Findings,
    hauls: TableSource | None = None,
) -> Inputs:
    areas = None
    if strata is not None:
        with findings.carrying_on():
            areas = read_strata(strata, findings)
    with findings.carrying_on():
        records = _read_records(tows, hauls, settings, findings)
        table, species = records.table, records.species
        total, stratum = len(table), np.full(len(table), "all", object)
        areas = equal_strata(table) if strata is None else areas
        if areas is not None and (strata is not None or table.has("stratum")):
            stratum = assign(table, areas)
            table, stratum = table.subset(stratum != ""), stratum[stratum != ""]
        frame = _read_tows(table, species, settings).assign(stratum=stratum)
    findings.stop_if_any()
    assert areas is not None
    if len(frame) < total:
        findings.warn(
            f"{total - len(frame):,} of {total:,} tows lie in no stratum, and are left out."
        )
    sampled = areas["stratum"].isin(frame["stratum"])
    if not sampled.all():
        names = ", ".join(areas["stratum"][~sampled])
        findings.warn(f"No tow was ever made in strata {names}, so the index leaves them out.")
    if sampled.sum() * frame["year"].nunique() > _MOST_CELLS:
        raise InputError(
            f"{table.name}: more than {_MOST_CELLS:,} stratum-years. Merge some strata."
        )
    _query(records._replace(table=table), frame, None if strata is None else areas, settings)
    findings.stop_if_any()
    areas, effort = areas[sampled].reset_index(drop=True), table.header("area_swept")
    return Inputs(frame, areas, species, total - len(frame), effort if strata is None else None)


def suited(settings: Settings, inputs: Inputs, findings: Findings) -> Settings:
    """Without strata, a year's interaction is its main effect."""
    if not inputs.per_effort or len(inputs.strata) > 1:
        return settings
    if settings.compare or settings.interaction not in ("correlated", "absent"):
        findings.warn("With no strata there is no interaction to fit or to compare.")
    return settings.model_copy(update={"interaction": "absent", "compare": False})


def _read_records(
    tows: TableSource, hauls: TableSource | None, settings: Settings, findings: Findings
) -> Records:
    def read(source: TableSource, role: str) -> Table:
        table = read_table(source, role, (*_EXPECTED, *settings.species), findings)
        return date_as_year(nwfsc.with_our_names(table))

    if hauls is None:
        return one_row_each(_described(read(tows, "tows"), settings), None, settings)
    catches = read(tows, "tows")
    table = _described(read(companion(as_source(tows), hauls), "hauls"), settings)
    return one_row_each(catches, table, settings)


def _described(table: Table, settings: Settings) -> Table:
    """With effort under the name ``area_swept``, and the months if they are wanted from dates."""
    if not table.has("area_swept"):
        efforts = columns.present(table, columns.EFFORTS, settings.covariates + settings.species)
        if len(efforts) > 1 and efforts[0] != "effort":
            raise InputError(
                f"{table.name}: the effort could be {' or '.join(map(table.header, efforts))}. Say "
                "which with the setting columns (effort=YOUR_NAME)."
            )
        if efforts:
            keys = ["area_swept" if key == efforts[0] else key for key in table.keys]
            table = replace(table, keys=keys)
    table.require("year", "area_swept", *(["vessel"] * (settings.vessel or settings.vessel_year)))
    if among("month", settings.covariates) and not table.has("month"):
        dates = "date" if table.has("date") else "year"
        if column_key(table.header(dates)) != "year":
            read_years(table)  # which names the rows of any cell that is no date at all
            table = table.adding("month", read_months(table, dates), "month")
            table.findings.warn(f"{table.where(dates)}: the month is taken from each date.")
    for name in settings.covariates:
        if not table.has(name):
            table.findings.problem(
                f"{table.name}: no column '{name}'. {suggestion(name, table.others('year'))}"
            )
    table.findings.stop_if_any()
    return table


def _read_tows(table: Table, species: list[str], settings: Settings) -> pd.DataFrame:
    _refuse_second_roles(table, species, settings)
    frame = {"row": table.rows, "year": read_years(table), "area_swept": nwfsc.area_swept(table)}
    table.refuse(
        frame["area_swept"] <= 0, "area_swept", "is not above zero. Correct it, or drop the tow."
    )
    if settings.vessel or settings.vessel_year:
        frame["vessel"] = table.labels("vessel")
    frame |= {name: _covariate(table, name, settings) for name in settings.covariates}
    for name in species:
        frame[name] = table.numbers(name, "Write 0 if the species was not caught.")
        table.refuse(frame[name] < 0, name, "is a negative catch. Correct it.")
        table.refuse(
            (frame[name] % 1 > 0) & (settings.family == "negative_binomial"),
            name,
            "is not a whole number, and the negative binomial needs counts. Use another family.",
        )
    return pd.DataFrame(frame)


def _refuse_second_roles(table: Table, species: list[str], settings: Settings) -> None:
    reserved = {"year", "area_swept", "stratum", "vessel", "row"}
    caught, covariates = ({*map(column_key, x)} for x in (species, settings.covariates))
    if among("vessel", settings.factors) and not settings.vessel:
        covariates.remove("vessel")
    if taken := sorted((caught | covariates) & reserved | caught & covariates):
        raise InputError(
            *(
                f"{table.name}: column '{x}' already has another role. Choose another."
                for x in taken
            )
        )


def _covariate(table: Table, name: str, settings: Settings) -> np.ndarray:
    """Numbers for a slope or a spline, and names for a factor."""
    factor, smooth = among(name, settings.factors), among(name, settings.smooth)
    numeric = smooth or (not factor and table.is_numeric(name))
    values = table.numbers(name) if numeric else table.labels(name)
    levels, problem = len(set(values)), ""
    if levels == 1:
        problem = "A covariate must vary."
    elif smooth and levels < FEWEST_KNOTS:
        problem = f"A spline needs {FEWEST_KNOTS}. Name it in factors instead."
    elif not numeric and levels > MOST_FIXED_LEVELS:
        if not factor:
            problem = f"Name it in factors to give more than {MOST_FIXED_LEVELS} a random effect."
        elif levels > len(values) / 2:
            problem = "That is too many for a factor. Group them, or name it in smooth instead."
        else:
            table.findings.warn(f"{table.where(name)}: its {levels} levels get a random effect.")
    if problem:
        table.findings.problem(f"{table.where(name)}: {levels} distinct values. {problem}")
    if not numeric:
        suspects.warn_of_missing_levels(table, name, values)
    return values


def _query(
    records: Records, tows: pd.DataFrame, strata: pd.DataFrame | None, settings: Settings
) -> None:
    """Look for what is valid and yet probably wrong."""
    table, species = records.table, records.species
    for name in species:
        if not records.every_tow:
            suspects.warn_of_lost_zeros(table, tows, name)
        units.warn_of_catch_units(table, tows, name)
    for name in tows[settings.covariates].select_dtypes("number"):
        units.warn_of_covariate_units(table, tows, name)
    if not records.every_tow:
        suspects.warn_of_lost_empty_tows(table, tows, species)
    suspects.warn_of_repeats(table, tows, species)
    units.warn_of_effort_units(table, tows, species)
    if strata is not None:
        swept = not among(table.header("area_swept"), columns.EFFORTS)
        units.warn_of_area_units(strata.attrs["name"], tows, strata, swept, table.findings)
    check_confounding(table, tows, settings)
    if settings.family == "negative_binomial" and settings.encounter_covariates:
        table.findings.warn(
            "The negative binomial has no encounter part, so every covariate acts on the count."
        )
