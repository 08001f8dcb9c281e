"""From an SSRA config and its files to checked tables."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxfish import _limits
from jaxfish._errors import Findings, InputError, suggestion
from jaxfish._io.config import read_config
from jaxfish._io.series import read_estimates, read_indices
from jaxfish._io.table import read_table
from jaxfish._ssra import life_history
from jaxfish._ssra.config import Config, Fleet
from jaxfish._ssra.parameters import depletion_priors, parameter_priors

SPECIAL_SELECTIVITIES = ("recruits", "spawners", "all")


@dataclass(frozen=True)
class Inputs:
    """A valid config, and its tables under the names they have in ``[data]``."""

    config: Config
    name: str
    tables: dict[str, pd.DataFrame]

    @property
    def index_names(self) -> list[str]:
        return sorted(set(self.tables["indices"]["index"])) if "indices" in self.tables else []


def fleets_of(config: Config) -> dict[str, Fleet]:
    return config.fleets or {"catch": Fleet()}


def read_inputs(config: Any, findings: Findings) -> Inputs:
    """Read and check everything that a TOML file or a mapping names."""
    settings, name, folder = read_config(config, Config, findings)
    return read_tables(settings, name, folder, findings)


def read_tables(config: Config, name: str, folder: Path, findings: Findings) -> Inputs:
    sources = {role: setting.source(folder) for role, setting in config.data if setting}
    tables: dict[str, pd.DataFrame] = {}
    span = None
    with findings.carrying_on():
        tables["catch"] = _read_catch(sources["catch"], fleets_of(config), findings)
        first, last = tables["catch"]["year"].iloc[[0, -1]]
        span = int(first), int(last)
    with findings.carrying_on():
        wanted = _selectivity_columns(config)
        tables["life_history"] = (
            life_history.build_life_history(config.life_history, wanted, name, findings)
            if config.life_history
            else life_history.read_life_history(sources["life_history"], wanted, findings)
        )
    readers = {
        "indices": lambda source: read_indices(source, findings, span),
        # The gradient of year t needs the biomass of year t + 1.
        "gradients": lambda source: read_estimates(
            source, "gradients", "lambda", findings, span and (span[0], span[1] - 1)
        ),
        "mortality": lambda source: read_estimates(source, "mortality", "z", findings, span),
    }
    for role, read in readers.items():
        with findings.carrying_on():
            if role in sources:
                tables[role] = read(sources[role])
    inputs = Inputs(config, name, tables)
    with findings.carrying_on():
        parameter_priors(config, name, inputs.index_names)
    with findings.carrying_on():
        depletion_priors(config, name)
    if "indices" in tables or "indices" not in sources:
        _check_index_names(inputs, findings)
    if span:
        _check_years(inputs, span, findings)
    findings.stop_if_any()
    return inputs


def _selectivity_columns(config: Config) -> list[str]:
    of_indices = [
        index.selectivity
        for index in config.indices.values()
        if index.selectivity and index.selectivity not in (*SPECIAL_SELECTIVITIES, *config.fleets)
    ]
    return list(dict.fromkeys([f.selectivity for f in fleets_of(config).values()] + of_indices))


def _read_catch(source: Any, fleets: dict[str, Fleet], findings: Findings) -> pd.DataFrame:
    """``year``, and a column under each fleet's name."""
    columns = {name: fleet.catch or name for name, fleet in fleets.items()}
    table = read_table(source, "catch", ("year", *columns.values()), findings)
    table.require("year", *columns.values())
    if len(fleets) > _limits.FLEETS or "year" in fleets:
        raise InputError(f"fleets: give at most {_limits.FLEETS}, and name none of them 'year'.")
    year = table.years()
    table.refuse_repeats("year", year)
    if gaps := sorted(set(range(year.min(), year.max())) - set(year)):
        findings.problem(
            f"{table.name}, column '{table.header('year')}': the series has no row for "
            f"{', '.join(map(str, gaps[:10]))}{' and more' if len(gaps) > 10 else ''}. "
            "Add every missing year, with 0 if nothing was caught."
        )
    if not 2 <= len(year) <= _limits.YEARS:
        findings.problem(f"{table.name}: {len(year)} years. Give from 2 to {_limits.YEARS}.")
    frame = pd.DataFrame({"year": year})
    for name, column in columns.items():
        catch = table.numbers(column, "Give the catch, or 0 if nothing was caught.")
        table.refuse(catch < 0, column, lambda i: f"is a negative catch, in {year[i]}. Correct it.")
        frame[name] = catch
    return frame.sort_values("year", ignore_index=True)


def _check_index_names(inputs: Inputs, findings: Findings) -> None:
    for name, index in inputs.config.indices.items():
        where = f"{inputs.name}, key 'indices.{name}'"
        if name not in inputs.index_names:
            findings.problem(f"{where}: no such index. {suggestion(name, inputs.index_names)}")
        if index.selectivity == "spawners" and index.units:
            findings.problem(f"{where}: spawners are counted in spawning output. Leave units out.")
    if "indices" in inputs.tables:
        counts = inputs.tables["indices"]["index"].value_counts()
        for name in sorted(counts.index[counts == 1]):
            findings.note(f"Index '{name}' has one year, which only sets its catchability.")


def _check_years(inputs: Inputs, span: tuple[int, int], findings: Findings) -> None:
    config, (first, last) = inputs.config, span
    ramp = config.model.ramp_from
    if ramp is not None and not last - _limits.YEARS < ramp < first:
        findings.problem(
            f"{inputs.name}, key 'model.ramp_from': {ramp} must be before {first}, the first catch "
            f"year, and leave at most {_limits.YEARS} years in all."
        )
    for k, prior in enumerate(config.priors.depletion, 1):
        if not first <= prior.year <= last:
            findings.problem(
                f"{inputs.name}, key 'priors.depletion[{k}]': {prior.year} is not a catch year. "
                f"Choose one from {first} to {last}."
            )
    catch = inputs.tables["catch"].set_index("year").sum(axis=1, skipna=False)
    idle = [*([] if ramp is None else [ramp]), *catch.index[catch == 0]]
    taken: set[int] = set()
    for k, period in enumerate(config.model.f_bounds, 1):
        where = f"{inputs.name}, key 'model.f_bounds[{k}]'"
        start = first if ramp is None else ramp
        years = set(np.arange(max(period.years[0], start), min(period.years[1], last) + 1))
        if not years:
            findings.problem(f"{where}: none of these years is modelled. Use {start} to {last}.")
        if years & taken:
            findings.problem(
                f"{where}: {min(years & taken)} is in an earlier period too. Split them."
            )
        if period.bounds[0] > 0 and (empty := years.intersection(idle)):
            findings.problem(
                f"{where}: the catch of {min(empty)} is zero, so F cannot be at least "
                f"{period.bounds[0]:g}. Lower the bound to 0 for that year."
            )
        taken |= years
