"""A folder's tables, checked against each other and laid out on the model's years and ages."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxfish._methods.ices.design import OTHER_SITES, Biology
from jaxfish._methods.ices.inputs import folder as folders
from jaxfish._methods.ices.inputs.config import Config
from jaxfish._methods.ices.inputs.lowestoft import (
    MOST_AGES,
    MOST_YEARS,
    Survey,
    Table,
    read_surveys,
    read_table,
)
from jaxfish._runtime.errors import Findings, InputError

CATCH = "catch"
_LEAST_YEARS = 5
_LIMITS = {"nm": 10.0, "sw": np.inf, "mo": 1.0, "pf": 1.0, "pm": 1.0}
_ROUNDING = 1.001


@dataclass(frozen=True)
class Stock:
    folder: Path
    config: Config
    years: np.ndarray
    ages: np.ndarray
    fleets: list[Survey]  # the first is the catch. Each label is its own
    biology: Biology
    stated_weights: Table  # of the catch


def read_stock(folder: Path, findings: Findings) -> Stock:
    files = folders.files_in(folder, findings)
    tables, surveys = dict[str, Table](), list[Survey]()
    for role, path in files.items():
        with findings.carrying_on():
            if role == "survey":
                surveys = read_surveys(path, findings)
            elif role == "dw":
                findings.note(f"{path}: not used, as the model's catch includes the discards.")
            elif role != folders.CONFIG:
                tables[role] = read_table(path, findings)
    with findings.carrying_on():
        config = Config(files.get(folders.CONFIG), findings)
    findings.stop_if_any()
    catch = tables["cn"]._replace(
        values=np.where(tables["cn"].values > 0, tables["cn"].values, np.nan)
    )
    fleets = _named([Survey(CATCH, 0.0, catch, catch.at()), *surveys])
    years, ages = _years(fleets), _ages(fleets, config)
    for fleet in fleets:
        if not np.isfinite(fleet.table.values).any():
            findings.problem(f"{fleet.where}: {fleet.label} has no value above zero. Remove it.")
    biology = _biology(tables, years, ages, findings)
    findings.stop_if_any()
    return Stock(folder, config, years, ages, fleets, biology, tables["cw"])


def _named(fleets: list[Survey]) -> list[Survey]:
    taken: list[str] = []
    for number, fleet in enumerate(fleets, 1):
        taken.append(fleet.label + f" (fleet {number})" * (fleet.label in (*taken, *OTHER_SITES)))
    return [x._replace(label=label) for x, label in zip(fleets, taken, strict=True)]


def _years(fleets: list[Survey]) -> np.ndarray:
    first, last = (f(x.table.years[k] for x in fleets) for f, k in ((min, 0), (max, -1)))
    if not _LEAST_YEARS <= last - first + 1 <= MOST_YEARS:
        raise InputError(
            f"{fleets[0].where}: with the surveys, the years run from {first} to {last}. A model "
            f"needs from {_LEAST_YEARS} to {MOST_YEARS:,} of them."
        )
    return np.arange(first, last + 1)


def _ages(fleets: list[Survey], config: Config) -> np.ndarray:
    aged = [x for x in fleets if x.table.ages[0] >= 0]
    first = config.whole("minAge", min(x.table.ages[0] for x in aged))
    last = config.whole("maxAge", max(x.table.ages[-1] for x in aged))
    if not 0 <= first < last < first + MOST_AGES:
        raise config.wrong(
            "maxAge", f"ages {first} to {last} are not from 2 to {MOST_AGES} ages.", 0
        )
    for x in (x for x in aged if x.table.ages[0] < first or x.table.ages[-1] > last):
        raise InputError(
            f"{x.where}: {x.label} has ages {x.table.ages[0]} to {x.table.ages[-1]}, and "
            f"{config.name} has {first} to {last}. Cut or merge its ages."
        )
    return np.arange(first, last + 1)


def _biology(
    tables: dict[str, Table], years: np.ndarray, ages: np.ndarray, findings: Findings
) -> Biology:
    own = {x: np.zeros((len(ages), len(years))) for x in _LIMITS}
    for role, most in _LIMITS.items():
        with findings.carrying_on():
            if role in tables:
                own[role] = _complete(tables[role], years, ages, most, findings)
            else:
                findings.note(
                    f"There is no file like {role}.dat, so as in SAM its shares are zero."
                )
    findings.stop_if_any()
    if not (spawning := (own["mo"] * own["sw"]).any(0)).all():
        year = years[np.argmin(spawning)]
        raise InputError(f"{tables['mo'].at(year)}: no fish of {year} is mature and has a weight.")
    if not (mortal := (own["nm"] > 0).all(0)).all():
        raise InputError(f"{tables['nm'].at(years[np.argmin(mortal)])}: give M above zero.")
    weights = _catch_weights(tables["cw"], tables["cn"], years, ages, own["sw"], findings)
    landed = _spread(tables["lw"], years, ages) if "lw" in tables else weights
    landed = landed * _spread(tables["lf"], years, ages) if "lf" in tables else landed
    arrays = (own[x] for x in ("nm", "sw", "mo", "pf", "pm"))
    return Biology._make([*arrays, weights, np.nan_to_num(landed)])


def _spread(table: Table, years: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """By age and year. A year that it lacks is like its nearest, and a gap is NaN."""
    rows = table.values[np.clip(years - table.years[0], 0, len(table.years) - 1)].T
    own = rows[np.clip(ages - table.ages[0], 0, len(table.ages) - 1)]
    return np.where(np.isin(ages, table.ages)[:, None] & (own >= 0), own, np.nan)


def _complete(
    table: Table, years: np.ndarray, ages: np.ndarray, most: float, findings: Findings
) -> np.ndarray:
    if table.years[0] > years[0] or table.years[-1] < years[-1]:
        raise InputError(
            f"{table.at()}: it has {table.years[0]} to {table.years[-1]}, but the catch and the "
            f"surveys run from {years[0]} to {years[-1]}. Add the years that it lacks."
        )
    if table.ages[0] != ages[0] or table.ages[-1] < ages[-1]:
        raise InputError(
            f"{table.name}, line 4: it has ages {table.ages[0]} to {table.ages[-1]}. Give the "
            f"model's, {ages[0]} to {ages[-1]}."
        )
    if table.values.size > len(ages) * len(years):
        findings.note(f"{table.name}: only the model's years and ages are used.")
    values = _spread(table, years, ages)
    for year, age in np.argwhere(~(values <= most * _ROUNDING).T)[:1]:
        wanted = f"from 0 to {most:g}" if np.isfinite(most) else "of at least 0"
        raise InputError(
            f"{table.at(years[year])}: age {ages[age]} in {years[year]} needs a value {wanted}. "
            "This table can have no gap."
        )
    return values


def _catch_weights(
    table: Table,
    catch: Table,
    years: np.ndarray,
    ages: np.ndarray,
    stock_weights: np.ndarray,
    findings: Findings,
) -> np.ndarray:
    """A cell without one has the mean of its age, or else the stock's weight."""
    if not (np.isin(catch.years, table.years).all() and np.isin(catch.ages, table.ages).all()):
        raise InputError(f"{table.at()}: it lacks some years or ages of {catch.name}. Add them.")
    own = _spread(table, years, ages)
    known = own > 0
    lacking = ~known & np.isin(years, catch.years) & (_spread(catch, years, ages) > 0)
    for year, age in np.argwhere(lacking.T)[:1]:
        findings.warn(
            f"{table.at(years[year])}: age {ages[age]} was caught in {years[year]}, but has no "
            f"weight. The {lacking.sum()} such cells are given the mean weight of their age."
        )
    usual = np.where(known, own, 0).sum(1, keepdims=True) / known.sum(1, keepdims=True).clip(1)
    return np.where(known, own, np.where(usual > 0, usual, stock_weights))
