"""An assessment's config: an SSRA config with sections for the other stages, all read up front."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from jaxfish._commands.assess import sensitivities
from jaxfish._commands.assess.remedies import in_keys
from jaxfish._commands.sources import stock_model
from jaxfish._io.config import ConfigSource, Section, SourceSetting, read_toml, validate
from jaxfish._io.indices import read_indices
from jaxfish._io.samples import samples_of
from jaxfish._methods.combine import inputs as combine
from jaxfish._methods.combine.inputs import Settings as CombineSettings
from jaxfish._methods.ssra.api import METHODS, model_of
from jaxfish._methods.ssra.inputs import stock as ssra
from jaxfish._methods.ssra.inputs.config import Config as SSRAConfig
from jaxfish._methods.standardize.inputs import tows as standardize
from jaxfish._methods.standardize.inputs.settings import Settings as StandardizeSettings
from jaxfish._runtime.errors import Findings, InputError, choose
from jaxfish._workflows.advice.api import with_defaults
from jaxfish._workflows.advice.settings import Settings as AdviceSettings
from jaxfish._workflows.advice.settings import check as check_advice
from jaxfish._workflows.contract import StockModel
from jaxfish._workflows.diagnostics.api import Settings as DiagnosticsSettings
from jaxfish._workflows.fit.settings import Sampling


class Standardize(StandardizeSettings):
    tows: SourceSetting
    strata: SourceSetting | None = None
    hauls: SourceSetting | None = None


class SamplingSection(Section):
    method: str = Sampling.method
    particles: int | None = None
    ess: int = Sampling.ess
    max_moves: int = Sampling.max_moves
    resampling: str = Sampling.resampling
    chains: int | None = None

    def chosen(self) -> Sampling:
        choose("method", self.method, METHODS)
        return Sampling(**dict(self))


class Stages(Section):
    standardize: Standardize | None = None
    combine: CombineSettings | None = None
    sampling: SamplingSection = SamplingSection()
    advice: AdviceSettings | None = AdviceSettings()
    diagnostics: DiagnosticsSettings | None = DiagnosticsSettings()
    sensitivities: dict[str, dict[str, Any]] = {}


class _OfOwnModel(Section):
    title: str | None = None
    catch_unit: str | None = None
    sampling: SamplingSection = SamplingSection()
    advice: AdviceSettings | None = AdviceSettings()
    diagnostics: DiagnosticsSettings | None = DiagnosticsSettings()


class _IndicesOnly(Section):
    indices: SourceSetting | None = None


class _WithoutStock(Section):
    title: str | None = None
    catch_unit: str | None = None
    data: _IndicesOnly = _IndicesOnly()


@dataclass(frozen=True)
class Plan:
    name: str
    stages: Stages
    sampling: Sampling
    labels: dict[str, Any]
    tows: standardize.Inputs | None
    indices: pd.DataFrame | None
    stock: ssra.Inputs | None
    sensitivities: dict[str, "Plan"] = field(default_factory=dict)
    own: StockModel | None = None  # a user's model or a folder's, in the place of the ``stock``


def is_assessment(content: Mapping[str, Any]) -> bool:
    return bool(Stages.model_fields.keys() & content.keys())


def read_plan(config: ConfigSource, findings: Findings) -> Plan:
    try:
        content, name, folder = read_toml(config, findings)
        plan = _read_plan(content, name, folder, findings)
        for label in plan.stages.sensitivities:
            with findings.carrying_on():
                plan.sensitivities[label] = _read_sensitivity(
                    plan, label, content, folder, findings
                )
        findings.stop_if_any()
        return plan
    except InputError as error:
        findings.problems[:] = map(in_keys, findings.problems)
        raise InputError(*map(in_keys, error.problems)) from None


def read_own_plan(source: Any, settings: ConfigSource, precision: int, findings: Findings) -> Plan:
    """Of a user's model or a folder's, whose ``settings`` hold the other sections."""
    content, name, _ = read_toml(settings, findings)
    name = "settings" if isinstance(settings, Mapping) else name
    content = {key: None if x is False else x for key, x in content.items()}
    own = validate(content | {"advice": None}, _OfOwnModel, name)
    model, sampling = stock_model(source, own.sampling.chosen(), precision, findings)
    if isinstance(advice := content.get("advice", {}), Mapping):
        content["advice"] = with_defaults(model.advice_defaults, advice)
    own = validate(content, _OfOwnModel, name)
    stages = Stages(sampling=own.sampling, advice=own.advice, diagnostics=own.diagnostics)
    _check_stages(model, stages, name, findings)
    findings.stop_if_any()
    labels = own.model_dump(include={"title", "catch_unit"}, exclude_none=True)
    return Plan(name, stages, sampling, labels, None, None, None, own=model)


def _check_stages(model: StockModel, stages: Stages, name: str, findings: Findings) -> None:
    if stages.diagnostics:
        stages.diagnostics.check(model, name, findings)
    if stages.advice:
        check_advice(model, stages.advice, f"{name}, key 'advice.", findings)


def _read_sensitivity(
    base: Plan, label: str, content: Mapping[str, Any], folder: Path, findings: Findings
) -> Plan:
    """Only what the base case has not said already is passed on to the ``findings``."""
    name, own = f"{base.name} [sensitivities.{label}]", Findings()
    if label == sensitivities.BASE:
        raise InputError(f"{name}: that is the name of the base case. Choose another.")
    changed = sensitivities.changed(content, changes := base.stages.sensitivities[label])
    if not changes.keys() - {"diagnostics", "sensitivities", "title"}:
        raise InputError(f"{name}: it changes nothing. Add a key, as in priors.steepness = 0.9.")
    plan = _read_plan(changed, name, folder, own)
    if not (base.stock and plan.stock):
        raise InputError(f"{name}: a sensitivity run and its base case both need an SSRA.")
    findings.checksums.update(own.checksums)
    own.settle()
    findings.settle()
    for warning in own.warnings:
        if warning.replace(name, base.name) not in findings.warnings:
            findings.warn(f"In the sensitivity run '{label}': {warning}")
    return plan


def _read_plan(content: Mapping[str, Any], name: str, folder: Path, findings: Findings) -> Plan:
    rest = {key: value for key, value in content.items() if key in SSRAConfig.model_fields}
    own = {
        key: None if value is False else value for key, value in content.items() if key not in rest
    }
    stages, sampling, tows, indices, stock = Stages(), Sampling(), None, None, None
    with findings.carrying_on():
        stages = validate(own, Stages, name)
        sampling = stages.sampling.chosen()
    if survey := stages.standardize:
        with findings.carrying_on():
            strata, hauls = (x and x.source(folder) for x in (survey.strata, survey.hauls))
            tows = standardize.read_inputs(
                survey.tows.source(folder), strata, survey, findings, hauls
            )
    data = rest.get("data")
    with findings.carrying_on():
        if "priors" in rest or (isinstance(data, Mapping) and "catch" in data):
            stock = ssra.read_content(rest, name, folder, findings, _later_indices(stages, tows))
            model, sampling = model_of(stock, sampling, findings)
            stock, indices = model.problem.inputs, stock.tables.get("indices")
            _check_stages(model, stages, name, findings)
        elif source := validate(rest, _WithoutStock, name).data.indices:
            indices = read_indices(source.source(folder), findings, need_errors=False)
    findings.stop_if_any()
    plan = Plan(
        name,
        stages,
        sampling,
        {k: rest[k] for k in ("title", "catch_unit") if k in rest},
        tows,
        indices,
        stock,
    )
    _check_chain(plan, findings)
    return plan


def _later_indices(stages: Stages, tows: standardize.Inputs | None) -> list[str]:
    return (tows.species if tows else []) + ["combined"] * (stages.combine is not None)


def stand_ins(plan: Plan) -> list[pd.DataFrame]:
    """The indices that were given, and flat ones in the place of those of the tows."""
    parts = [] if plan.indices is None else [plan.indices]
    if plan.tows:
        parts += [flat_index(plan.tows.tows["year"], name) for name in plan.tows.species]
    return parts


def flat_index(years: Iterable[int], name: str) -> pd.DataFrame:
    return pd.DataFrame({"year": sorted(set(years)), "index": name, "value": 1.0, "se_log": 1.0})


def _check_chain(plan: Plan, findings: Findings) -> None:
    """Check each stage against the years and names that the stages before it will hand on."""
    parts = stand_ins(plan)
    if plan.tows:
        if taken := set(plan.tows.species) & set(
            () if plan.indices is None else plan.indices["index"]
        ):
            findings.problem(
                f"{plan.name}: '{min(taken)}' is both a species and an index in data.indices. "
                "Rename one."
            )
        years = set(plan.tows.tows["year"])
        if plan.stock and (outside := years - set(plan.stock.tables["catch"]["year"])):
            findings.problem(
                f"{plan.name}: the tows of {min(outside)} are outside the catch years. Remove "
                "them, or extend the catch series."
            )
        if plan.stock and len(plan.tows.species) > 1:
            findings.warn(
                "Several species are standardized, and all are fitted as indices of the one stock."
            )
    findings.stop_if_any()
    if settings := plan.stages.combine:
        if not parts:
            raise InputError(
                f"{plan.name}: [combine] has nothing to combine. Add [standardize] or data.indices."
            )
        combine.warn_of_recruits(parts[0], findings)
        combine.lay_out(pd.concat(parts), combine.read_settings(settings.model_dump()), findings)
        if plan.stock and (set(plan.stock.config.indices) - {"combined"}):
            findings.warn(
                "Indices are combined, so only [indices.combined] applies: each one's own "
                "selectivity, units and time do not."
            )
        for kind, source, _ in samples_of(plan.stock.tables) if plan.stock else ():
            if plan.stock and source not in plan.stock.catch:
                findings.problem(
                    f"{plan.name}: [combine] leaves no index '{source}' for its {kind} "
                    "compositions. Remove [combine], or those compositions."
                )
        if plan.stock and settings.model == "gradient" and "gradients" in plan.stock.tables:
            findings.problem(
                f"{plan.name}: the gradient model supplies the gradients. Remove data.gradients."
            )
    if not (plan.tows or plan.stages.combine or plan.stock):
        findings.problem(
            f"{plan.name}: no stage to run. Add [standardize], [combine], or [data] and [priors]."
        )
    findings.stop_if_any()
