"""From an SSRA config and its files to checked tables."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import ValidationError

from jaxfish import _limits
from jaxfish._errors import Findings, InputError, suggestion
from jaxfish._io.config import read_toml, validate
from jaxfish._io.indices import read_indices
from jaxfish._io.series import read_estimates
from jaxfish._ssra import life_history
from jaxfish._ssra.catch import read_catch
from jaxfish._ssra.config import Config, Fleet, IndexSettings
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
    return read_content(*read_toml(config, findings), findings)


def read_content(
    content: Mapping[str, Any],
    name: str,
    folder: Path,
    findings: Findings,
    later: Collection[str] = (),
) -> Inputs:
    """``later`` names the indices that earlier stages will supply."""
    with findings.carrying_on():
        return _read_tables(validate(content, Config, name), name, folder, findings, later)
    # With stand-ins for the faulty settings, the tables' problems can be listed in the same run.
    essential = {key: content[key] for key in ("data", "life_history", "fleets") if key in content}
    stand_ins = {
        "priors": dict.fromkeys(("r0", "steepness", "sigma_r"), 1),
        "model": {"reference_m": 0},
    }
    with findings.carrying_on(), suppress(ValidationError):
        _read_tables(Config.model_validate(essential | stand_ins), name, folder, findings, later)
    raise InputError(*findings.problems)


def _read_tables(
    config: Config, name: str, folder: Path, findings: Findings, later: Collection[str]
) -> Inputs:
    sources = {role: setting.source(folder) for role, setting in config.data if setting}
    tables: dict[str, pd.DataFrame] = {}
    span, equilibrium = None, 0.0
    with findings.carrying_on():
        tables["catch"], equilibrium = read_catch(sources["catch"], fleets_of(config), findings)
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
    config = _with_file_settings(config, equilibrium, tables.get("indices"), findings)
    inputs = Inputs(config, name, tables)
    with findings.carrying_on():
        parameter_priors(config, name, sorted({*inputs.index_names, *later}))
    with findings.carrying_on():
        depletion_priors(config, name)
    if "indices" in tables or "indices" not in sources:
        _check_index_names(inputs, [*inputs.index_names, *later], findings)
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


def _with_file_settings(
    config: Config, equilibrium: float, indices: pd.DataFrame | None, findings: Findings
) -> Config:
    """What a Stock Synthesis file says of its data applies wherever the config is silent."""
    model, starts = config.model, (config.priors.initial_depletion, config.model.ramp_from)
    if equilibrium and model.equilibrium_catch is None:
        used = starts == (None, None)
        findings.note(
            f"The catch file's equilibrium catch of {equilibrium:g} is "
            f"{'used' if used else 'overridden by the config'}."
        )
        model = (
            model.model_copy(update={"equilibrium_catch": float(equilibrium)}) if used else model
        )
    settings = dict(config.indices)
    for name, from_file in ({} if indices is None else indices.attrs.get("settings", {})).items():
        own = settings.get(name, IndexSettings())
        if own.selectivity not in SPECIAL_SELECTIVITIES[:2]:
            settings[name] = own.model_copy(
                update={k: v for k, v in from_file.items() if getattr(own, k) is None}
            )
    return config.model_copy(update={"model": model, "indices": settings})


def _check_index_names(inputs: Inputs, known: Collection[str], findings: Findings) -> None:
    for name, index in inputs.config.indices.items():
        where = f"{inputs.name}, key 'indices.{name}'"
        if name not in known:
            findings.problem(f"{where}: no such index. {suggestion(name, known)}")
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
        years = set(range(max(period.years[0], start), min(period.years[1], last) + 1))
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
