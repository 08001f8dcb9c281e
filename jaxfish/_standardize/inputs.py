"""From tow and strata tables to checked ones, with every tow in a stratum."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from jaxfish._errors import Findings, InputError, suggestion
from jaxfish._io.config import Names, Section
from jaxfish._io.source import as_source, companion
from jaxfish._io.table import Table, column_key, read_table
from jaxfish._kernels.delta import Family
from jaxfish._standardize import nwfsc
from jaxfish._standardize.model import Interaction

LIMITS = ("min_latitude", "max_latitude", "min_depth", "max_depth")
_TOW_COLUMNS = ("year", "area_swept", "stratum", "latitude", "depth", "vessel")
_NOT_SPECIES = (
    *_TOW_COLUMNS,
    "longitude",
    "tow_id",
    "tow",
    "pass",
    "date",
    "month",
    "day",
    "x",
    *nwfsc.NOT_SPECIES,
)
_MOST_LEVELS = 50
_MOST_CELLS = 20_000


class Settings(Section):
    species: Annotated[Names, Field(min_length=1)]
    interaction: Interaction = "correlated"
    priors: Literal["default", "paper"] = "default"
    family: Family = "gamma"
    mixture: bool = False
    vessel: bool = False
    vessel_year: bool = False
    encounter_covariates: Names = []
    positive_covariates: Names = []
    compare: bool = False
    ess: Annotated[int, Field(ge=100, le=20_000)] = 1000

    @property
    def covariates(self) -> list[str]:
        return list(dict.fromkeys(self.encounter_covariates + self.positive_covariates))


@dataclass(frozen=True)
class Inputs:
    """``tows`` has ``row, year, stratum, area_swept``, what the settings name, and the species."""

    tows: pd.DataFrame
    strata: pd.DataFrame
    species: list[str]
    left_out: int = 0


def read_inputs(tows: Any, strata: Any, settings: Settings, findings: Findings) -> Inputs:
    areas = None
    with findings.carrying_on():
        areas = _read_strata(strata, findings)
    with findings.carrying_on():
        table = nwfsc.with_our_names(
            read_table(tows, "tows", (*_TOW_COLUMNS, *settings.species, *nwfsc.NAMES), findings)
        )
        species = _species(table, settings)
        total, stratum = len(table), np.full(len(table), "", object)
        if areas is not None:
            stratum = _assign(table, areas)
            table, stratum = table.subset(stratum != ""), stratum[stratum != ""]
        frame = _read_tows(table, species, settings).assign(stratum=stratum)
    findings.stop_if_any()
    assert areas is not None
    if len(frame) < total:
        findings.note(
            f"{total - len(frame):,} of {total:,} tows lie in no stratum, and are left out."
        )
    sampled = areas["stratum"].isin(frame["stratum"])
    if not sampled.all():
        names = ", ".join(areas["stratum"][~sampled])
        findings.note(f"No tow was ever made in strata {names}, so the index leaves them out.")
    if sampled.sum() * frame["year"].nunique() > _MOST_CELLS:
        raise InputError(
            f"{table.name}: more than {_MOST_CELLS:,} stratum-years. Merge some strata."
        )
    swept = frame.groupby(["stratum", "year"])["area_swept"].sum().groupby("stratum").max()
    if (swept > areas.set_index("stratum")["area"][swept.index]).any():
        findings.note(
            "A year's tows swept more than their stratum's area, so area and area_swept are "
            "probably "
            "in different units. The index's trend is unaffected, but its scale is wrong."
        )
    return Inputs(frame, areas[sampled].reset_index(drop=True), species, total - len(frame))


def _read_strata(source: Any, findings: Findings) -> pd.DataFrame:
    source = as_source(source)
    table = nwfsc.with_our_names(
        read_table(source, "strata", ("stratum", "area", *LIMITS, *nwfsc.NAMES), findings)
    )
    if source.areas is None and table.has(*LIMITS) and not table.has("area"):
        raise InputError(
            f"{table.name}: no column 'area'. Add one, or name a table of subareas (SA3.txt) with "
            "areas."
        )
    table.require("stratum", *(["area"] if source.areas is None else LIMITS))
    frame = pd.DataFrame({"stratum": table.labels("stratum")})
    table.refuse_repeats("stratum", frame["stratum"].to_numpy())
    for low, high in (LIMITS[:2], LIMITS[2:]):
        if table.has(low) or table.has(high):
            frame[low], frame[high] = table.numbers(low, None), table.numbers(high, None)
            reversed_limits = (frame[low] >= frame[high]).to_numpy()
            table.refuse(reversed_limits, low, f"is not below {high}. Put the lower limit first.")
    if source.areas is None:
        frame["area"] = table.numbers("area")
        table.refuse(
            frame["area"].to_numpy() <= 0, "area", "is not above zero. Give the stratum's area."
        )
    else:
        frame["area"] = nwfsc.stratum_areas(companion(source, source.areas), frame, findings)
        table.refuse(
            frame["area"].to_numpy() == 0, "stratum", "holds no subarea. Check its limits."
        )
    return frame


def _species(table: Table, settings: Settings) -> list[str]:
    if settings.species == ["all"] and not table.has("all"):
        found = [
            n for n in table.others(*_NOT_SPECIES, *settings.covariates) if table.is_numeric(n)
        ]
        if not found:
            raise InputError(f"{table.name}: no column of catches. Add one for each species.")
        table.findings.note(f"Columns taken as species: {', '.join(found)}.")
        return found
    for name in settings.species + settings.covariates:
        if not table.has(name):
            table.findings.problem(
                f"{table.name}: no column '{name}'. {suggestion(name, table.others('year'))}"
            )
    reserved = {"year", "area_swept", "stratum", "vessel", "row"}
    species, covariates = ({*map(column_key, x)} for x in (settings.species, settings.covariates))
    for name in sorted((species | covariates) & reserved | species & covariates):
        table.findings.problem(
            f"{table.name}: column '{name}' already has another role. Choose another."
        )
    table.findings.stop_if_any()
    return list({column_key(name): name for name in settings.species}.values())


def _assign(table: Table, strata: pd.DataFrame) -> np.ndarray:
    """Each tow's stratum, or an empty name if it lies in none."""
    names = strata["stratum"].to_numpy(object)
    if table.has("stratum"):
        given = table.labels("stratum")
        table.refuse(
            ~pd.Series(given).isin([*names, ""]).to_numpy(),
            "stratum",
            lambda i: (
                f"is an unknown stratum. {suggestion(given[i], names)} Or add it to the strata "
                "table."
            ),
        )
        return given
    axes = [axis for axis in ("latitude", "depth") if f"min_{axis}" in strata]
    if not axes:
        raise InputError(
            f"{table.name}: no column 'stratum'. Add one, or give the tows latitude and depth, "
            f"and the strata {', '.join(LIMITS)}."
        )
    inside = np.ones((len(table), len(names)), bool)
    for axis in axes:
        x = table.numbers(axis, "It is needed to find the tow's stratum.")[:, None]
        inside &= (strata[f"min_{axis}"].to_numpy() < x) & (x <= strata[f"max_{axis}"].to_numpy())
    table.refuse(
        inside.sum(1) > 1,
        axes[0],
        lambda i: (
            f"is in strata {' and '.join(names[inside[i]])}. Give them limits that do not overlap."
        ),
    )
    if not inside.any():
        raise InputError(
            f"{table.name}: no tow lies in any stratum. Check the sign and unit of "
            f"{' and '.join(axes)}."
        )
    return np.where(inside.any(1), names[inside.argmax(1)], "")


def _read_tows(table: Table, species: Sequence[str], settings: Settings) -> pd.DataFrame:
    table.require("year", "area_swept", *(["vessel"] * (settings.vessel or settings.vessel_year)))
    columns = {"row": table.rows, "year": table.years(), "area_swept": nwfsc.area_swept(table)}
    table.refuse(
        columns["area_swept"] <= 0, "area_swept", "is not above zero. Correct it, or drop the tow."
    )
    if table.has("tow_id"):
        names = table.labels("tow_id")
        vessels = table.cells[:, table.keys.index("vessel")] if table.has("vessel") else names
        if (
            pd.DataFrame(table.cells).duplicated().any()
        ):  # numbers may restart; whole rows may not recur
            table.refuse_repeats("tow_id", names, columns["year"], vessels)
    if settings.vessel or settings.vessel_year:
        columns["vessel"] = table.labels("vessel")
    for name in settings.covariates:
        columns[name] = table.numbers(name) if table.is_numeric(name) else table.labels(name)
        levels = len(set(columns[name]))
        if levels == 1 or (columns[name].dtype == object and levels > _MOST_LEVELS):
            table.findings.problem(
                f"{table.name}, column '{name}': {levels} distinct values. A covariate must vary, "
                f"and have at most {_MOST_LEVELS} levels if it is text."
            )
    for name in species:
        columns[name] = table.numbers(name, "Write 0 if the species was not caught.")
        table.refuse(columns[name] < 0, name, "is a negative catch. Correct it.")
    return pd.DataFrame(columns)
