"""From an SSRA config and its files to checked tables."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import ValidationError

from jaxfish._io.config import ConfigSource, read_toml, validate
from jaxfish._io.indices import read_indices
from jaxfish._io.series import read_estimates
from jaxfish._io.source import Source
from jaxfish._methods.ssra.inputs import at_age, file_settings, life_history
from jaxfish._methods.ssra.inputs.catch import read_catch
from jaxfish._methods.ssra.inputs.config import Config, Fleet
from jaxfish._methods.ssra.inputs.parameters import depletion_priors, parameter_priors
from jaxfish._runtime import limits as _limits
from jaxfish._runtime.errors import Findings, InputError, suggestion
from jaxfish._workflows import fleet_mix
from jaxfish._workflows.contract import SPECIAL_SELECTIVITIES

_STAGES = ("standardize", "combine", "sampling", "advice", "diagnostics", "sensitivities")


@dataclass(frozen=True)
class Inputs:
    """A valid config, and its tables under the names they have in ``[data]``."""

    config: Config
    name: str
    tables: dict[str, pd.DataFrame]

    @property
    def catch(self) -> pd.DataFrame:
        """By year and fleet, in weight. That is only rough for a catch in numbers."""
        return at_age.in_weight(self.config, self.tables["catch"], self.tables.get("life_history"))

    @property
    def reference_years(self) -> fleet_mix.Span:
        return self.config.model.reference_years or fleet_mix.last_fished_year(self.catch)

    @property
    def index_names(self) -> list[str]:
        return sorted(set(self.tables["indices"]["index"])) if "indices" in self.tables else []


def fleets_of(config: Config) -> dict[str, Fleet]:
    return config.fleets or {"catch": Fleet()}


def read_inputs(config: ConfigSource, findings: Findings) -> Inputs:
    """Read and check everything that a TOML file or a mapping names."""
    content, name, folder = read_toml(config, findings)
    if stages := [key for key in _STAGES if key in content]:
        raise InputError(
            f"{name}, key '{stages[0]}': this is a key of an assessment. Run it with jaxfish "
            "assess, or remove the key."
        )
    return read_content(content, name, folder, findings)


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
    span, catches = None, None
    with findings.carrying_on():
        catches = read_catch(sources["catch"], fleets_of(config), findings)
        tables["catch"] = catches.table
        first, last = tables["catch"]["year"].iloc[[0, -1]]
        span = int(first), int(last)
    with findings.carrying_on():
        wanted, sizes = _selectivity_columns(config), at_age.size_columns(config)
        tables["life_history"] = (
            life_history.build_life_history(config.life_history, wanted, name, findings, sizes)
            if config.life_history
            else life_history.read_life_history(sources["life_history"], wanted, findings, sizes)
        )
    tables |= _read_series(sources, span, findings)
    if not later:
        _note_idle_settings(config, name, "indices" in sources, findings)
    life = tables.get("life_history")
    if life is not None:
        _check_mortality_ages(config, name, life, findings)
    if catches:
        with findings.carrying_on():
            config = file_settings.with_stock_settings(config, catches, life, findings)
        in_weight = at_age.in_weight(config, catches.table, life)
        config = _with_reference_years(config, name, in_weight, findings)
    if "indices" in tables:
        config = file_settings.with_index_settings(config, catches, tables["indices"], findings)
        with findings.carrying_on():
            if span and life is not None:
                tables["indices"] = file_settings.at_first_age(
                    config, tables["indices"], int(life["age"].min()), span[1], findings
                )
    if catches and life is not None and ("indices" in tables or "indices" not in sources):
        tables |= at_age.read_tables(config, name, sources, tables, later, findings)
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


def _read_series(
    sources: Mapping[str, Source], span: tuple[int, int] | None, findings: Findings
) -> dict[str, pd.DataFrame]:
    tables = {}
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
    return tables


def _check_mortality_ages(
    config: Config, name: str, life: pd.DataFrame, findings: Findings
) -> None:
    ages = config.model.mortality_ages
    if ages and not life["age"].min() <= ages[0] <= ages[1] <= life["age"].max():
        findings.problem(
            f"{name}, key 'model.mortality_ages': give the first and the last age, from "
            f"{life['age'].min()} to {life['age'].max()}."
        )


def _selectivity_columns(config: Config) -> list[str]:
    of_indices = [
        index.selectivity
        for index in config.indices.values()
        if index.selectivity not in (*SPECIAL_SELECTIVITIES, *config.fleets)
    ]
    named = [fleet.selectivity for fleet in fleets_of(config).values()] + of_indices
    return list(dict.fromkeys(name for name in named if isinstance(name, str)))


def _with_reference_years(
    config: Config, name: str, catch: pd.DataFrame, findings: Findings
) -> Config:
    """With several fleets the default is written out, so that a stored fit keeps its own."""
    span = config.model.reference_years
    if span and not (
        catch.index[0] <= span[0] <= span[1] <= catch.index[-1]
        and catch.loc[span[0] : span[1]].to_numpy().any()
    ):
        findings.problem(
            f"{name}, key 'model.reference_years': {list(span)} holds no catch, or goes beyond "
            f"{catch.index[0]}-{catch.index[-1]}. Give the first and the last year."
        )
    if catch.shape[1] == 1:
        return config
    fished = config.priors.initial_depletion or config.model.equilibrium_catch
    if fished and (warning := fleet_mix.first_mix_warning(catch)):
        findings.warn(warning)
    model = config.model.model_copy(
        update={"reference_years": span or fleet_mix.recent_years(catch)}
    )
    return config.model_copy(update={"model": model})


def _note_idle_settings(config: Config, name: str, has_indices: bool, findings: Findings) -> None:
    idle = {
        "gradient_se_floor": not config.data.gradients,
        "reference_m": not config.data.mortality or bool(config.model.mortality_ages),
        "mortality_ages": not config.data.mortality,
        "index_extra_sd": not has_indices,
        "reference_years": len(config.fleets) < 2 and not config.at_age_keys(),
        "composition_likelihood": not config.has_compositions,
        "absent_ages": not config.data.age_compositions,
        "absent_lengths": not config.data.length_compositions,
        "younger_fish": not config.data.age_compositions,
        "ageing_means": not config.data.ageing_error,
    }
    keys = [f"model.{key}" for key in sorted(config.model.model_fields_set) if idle.get(key)]
    multinomial = config.model.composition_likelihood == "multinomial"
    if config.priors.composition_theta and (multinomial or not config.has_compositions):
        keys.append("priors.composition_theta")
    if config.life_history:
        spare = config.life_history.selectivities.keys() - set(_selectivity_columns(config))
        keys += [f"life_history.selectivities.{key}" for key in sorted(spare)]
    if keys:
        findings.note(f"{name}: these keys have nothing to act on: {', '.join(keys)}.")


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
            findings.warn(f"Index '{name}' has one year, which only sets its catchability.")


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
    catch = inputs.catch.sum(axis=1, skipna=False)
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
