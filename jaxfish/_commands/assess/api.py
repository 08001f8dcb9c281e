"""``jaxfish.assess``."""

import os
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from jaxfish._commands.assess import handover, sensitivities
from jaxfish._commands.assess.chain import Chain
from jaxfish._commands.assess.compact import shortened, thinned
from jaxfish._commands.assess.config import Plan, flat_index, read_own_plan, read_plan, stand_ins
from jaxfish._commands.assess.remedies import in_keys
from jaxfish._commands.sources import fitted_stock
from jaxfish._io.folder import check_kind, check_writable
from jaxfish._io.source import is_path
from jaxfish._methods.combine import api as combine
from jaxfish._methods.own.loading import names_a_model
from jaxfish._methods.ssra.inputs.parameters import shared_error_names
from jaxfish._methods.ssra.inputs.stock import Inputs
from jaxfish._methods.ssra.problem import Problem, build_problem
from jaxfish._methods.ssra.stock_model import SSRA
from jaxfish._methods.standardize import api as standardize
from jaxfish._methods.standardize.inputs.settings import Settings as StandardizeSettings
from jaxfish._results.result import Result, make_result
from jaxfish._runtime.engine import Engine, wait_for
from jaxfish._runtime.errors import Findings, InputError
from jaxfish._runtime.precompile import precompiling
from jaxfish._runtime.progress import say
from jaxfish._workflows import comparison
from jaxfish._workflows.advice.api import calls_for, with_advice
from jaxfish._workflows.contract import StockModel
from jaxfish._workflows.diagnostics import api as diagnostics
from jaxfish._workflows.diagnostics.api import diagnose
from jaxfish._workflows.fit.api import fit as fit_model
from jaxfish._workflows.fit.settings import BY_GRADIENTS

_INDEX_COLUMNS = ["year", "index", "value", "se_log"]
_FROM_THE_FIT = (
    "settings",
    "priors",
    "sampler",
    "log_evidence",
    "log_evidence_error",
    "advice",
    "record",
    "advice_defaults",
    "stock_synthesis",
    "ices",
)


def assess(
    config: str | os.PathLike[str] | Mapping[str, Any] | Callable[[], Any],
    *,
    settings: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    report: bool = False,
    overwrite: bool = False,
    seed: int = 0,
    precision: int = 64,
    device: str = "auto",
    quiet: bool = True,
) -> Result:
    """Standardize tows, combine indices, fit the stock, diagnose it and give advice.

    Args:
        config: A TOML file or a dict: an SSRA config with sections for the other stages. Or a
            Stock Synthesis folder or a model of your own, as ``fit`` takes them.
        settings: For a folder or your own model, a TOML file or a dict with any of ``title``,
            ``catch_unit``, ``[sampling]``, ``[advice]`` and ``[diagnostics]``.
        out: Where to write the result and each stage's, all together at the end. A stage whose
            inputs are unchanged is reused, also from a run that was interrupted.
        report: Whether to write the report there too.
        overwrite: Whether a result of another kind that is in ``out`` may be replaced.

    Raises:
        InputError: If any stage's input is wrong. All are checked before the first one runs.
    """
    findings = Findings()
    if names_a_model(config) or (is_path(config) and Path(config).is_dir()):  # type: ignore[arg-type]
        plan = read_own_plan(config, settings or {}, precision, findings)
    elif settings is not None:
        raise InputError(
            "settings are for a folder or a model of your own. A config holds its own: move them."
        )
    else:
        plan = read_plan(config, findings)  # type: ignore[arg-type]
    if out is not None:
        _check_folder(Path(out), plan, findings)
        if not overwrite:
            check_kind(Path(out), "assess", findings.checksums)
    engine = Engine(seed, precision, device, quiet)
    with precompiling(engine, _later_stages(plan)) as look_ahead:
        chain = Chain(None if out is None else Path(out), engine, look_ahead)
        result = _run_stages(plan, chain, findings)
    chain.finish(result, report)
    return result


def _run_stages(plan: Plan, chain: Chain, findings: Findings) -> Result:
    indices, gradients = _run_index_stages(plan, chain, findings)
    tables = {
        f"{stage}_{k}": t
        for stage, r in chain.results.items()
        for k, t in r.tables.items()
        if "/" not in k
    }
    checks = [
        replace(c, name=f"{stage}: {c.name}")
        for stage, r in chain.results.items()
        for c in r.checks
    ]
    run: dict[str, Any] = {"settings": plan.labels}
    if chain.results:
        last = list(chain.results.values())[-1]
        tables = tables | {k: last.tables[k] for k in ("summary", "index")}
        posterior = last.posterior
    if plan.stock or plan.own:
        stock = _advised_and_diagnosed(plan, chain, *_run_fit(plan, chain, indices, gradients))
        tables, posterior, checks = tables | stock.tables, stock.posterior, checks + stock.checks
        run = {key: stock.run[key] for key in _FROM_THE_FIT if key in stock.run}
        run["settings"] = run["settings"] | plan.labels
        if plan.sensitivities:
            compared = _run_sensitivities(plan, chain, stock)
            tables, checks = tables | compared.tables, checks + compared.checks
    run["per_effort"] = plan.tows and plan.tows.per_effort
    run["stages"] = chain.record()
    checks = [replace(c, message=in_keys(c.message)) for c in checks]
    run |= chain.engine.record()
    return make_result("assess", tables, posterior, checks, findings, **run)


def _run_sensitivities(plan: Plan, chain: Chain, base: Result) -> Result:
    """One stage, which keeps each run's place in the comparison and not its draws."""

    def one(label: str) -> Result:
        say(f"sensitivity run '{label}'", chain.engine.quiet)
        try:
            whole = _run_stages(plan.sensitivities[label], chain.branch(), Findings())
        except InputError as error:
            raise InputError(f"In the sensitivity run '{label}': {error}") from None
        return replace(whole, posterior=xr.Dataset())

    def compute(engine: Engine) -> Result:
        labels = list(plan.sensitivities)
        runs = engine.together(one, labels, "Sensitivity runs")
        compared = comparison.tables_of(
            {sensitivities.BASE: base} | dict(zip(labels, runs, strict=True))
        )
        verdicts = comparison.checks(compared["comparison"], False)
        return make_result(
            "sensitivities", compared, xr.Dataset(), verdicts, Findings(), **engine.record()
        )

    settings, tables = [base.run["fingerprint"], list(plan.sensitivities)], []
    for own in (plan, *plan.sensitivities.values()):
        assert own.stock
        stages = own.stages.model_dump(mode="json", exclude={"sensitivities", "diagnostics"})
        settings += [stages, own.stock.config.model_dump(exclude={"data"})]
        tables += [
            *own.stock.tables.values(),
            *([own.tows.tows, own.tows.strata] if own.tows else []),
        ]
    return chain.run("sensitivities", settings, tables, compute)


def _later_stages(plan: Plan) -> list[Callable[[Engine], object]]:
    """The SSRA and what follows it, on data of the shapes that the earlier stages should give."""
    if not (stock := plan.stock):
        return []

    def model() -> SSRA:
        parts, gradients = stand_ins(plan), stock.tables.get("gradients")
        indices = pd.concat(parts) if parts else None
        if plan.stages.combine and indices is not None:
            years = indices["year"]
            indices = flat_index(years, "combined")
            indices[shared_error_names(handover.MOST_SHARED)] = 0.0
            if plan.stages.combine.model == "gradient":
                indices = None
                gradients = pd.DataFrame({"year": [min(years)], "lambda": 1, "se": 1})
        return SSRA(problem_with(stock, indices, gradients))

    stages: list[Callable[[Engine], object]] = [
        lambda engine: fit_model(model(), plan.sampling, engine, Findings(), "ssra")
    ]
    if settings := plan.stages.advice:

        def advice(engine: Engine) -> None:
            own = model()
            engine.prepare(*calls_for(own, len(own.value_names), settings, engine))

        stages.append(advice)
    if plan.stages.diagnostics and plan.sampling.method in BY_GRADIENTS:
        stages.append(lambda engine: engine.prepare(*diagnostics.calls_for(model(), engine)))
    return stages


def problem_with(
    stock: Inputs, indices: pd.DataFrame | None, gradients: pd.DataFrame | None
) -> Problem:
    supplied = stock.tables | {"indices": indices, "gradients": gradients}
    own = {role: table for role, table in supplied.items() if table is not None}
    return build_problem(replace(stock, tables=own))


def _check_folder(out: Path, plan: Plan, findings: Findings) -> None:
    """Refuse now what would stop the result from being written."""
    names = ["summary.csv", "posterior.nc", *["index.csv"] * bool(plan.tows or plan.stages.combine)]
    check_writable(out, names, findings.checksums)


def _run_index_stages(
    plan: Plan, chain: Chain, findings: Findings
) -> tuple[pd.DataFrame | None, pd.DataFrame | None]:
    """The indices and gradients for the SSRA. Each carries its posterior error."""
    indices, gradients = plan.indices, plan.stock.tables.get("gradients") if plan.stock else None
    if (tows := plan.tows) and plan.stages.standardize:
        survey = StandardizeSettings(
            **plan.stages.standardize.model_dump(exclude={"tows", "strata", "hauls"})
        )
        stage = chain.run(
            "standardize",
            survey.model_dump(),
            [tows.tows, tows.strata],
            lambda e: standardize.fit(tows, survey, e, Findings()),
        )
        rows = handover.index_rows(stage)
        if plan.stages.combine:
            if shared := handover.sharing(rows):
                findings.warn(
                    f"The years of {', '.join(shared)} share errors, which [combine] takes as "
                    "independent, so its intervals may be too narrow. Without [combine] the SSRA "
                    "allows for them."
                )
            rows = stage.tables["index"][_INDEX_COLUMNS]
        indices = pd.concat([indices, rows]).sort_values(["index", "year"], ignore_index=True)
    if (settings := plan.stages.combine) and (parts := indices) is not None:
        stage = chain.run(
            "combine",
            settings.model_dump(),
            [parts],
            lambda e: shortened(combine.fit(parts, settings, e, Findings())),
        )
        if settings.model == "gradient":
            return None, stage.tables["gradients"]
        indices = handover.index_rows(stage, idle=True)
    return indices, gradients


def _run_fit(
    plan: Plan, chain: Chain, indices: pd.DataFrame | None, gradients: pd.DataFrame | None
) -> tuple[StockModel, Result]:
    model: StockModel
    if plan.stock:
        problem = problem_with(plan.stock, indices, gradients)
        stage, model, tables = "ssra", SSRA(problem), list(problem.inputs.tables.values())
        identity: Any = plan.stock.config.model_dump(exclude={"data", *plan.labels})
    else:
        assert plan.own
        stage, model, tables, identity = "fit", plan.own, [], plan.own.digest

    def compute(engine: Engine) -> Result:
        whole = fit_model(model, plan.sampling, engine, Findings(), stage)
        return shortened(thinned(whole, plan.sampling.ess))

    return model, chain.run(stage, [identity, vars(plan.sampling)], tables, compute)


def _advised_and_diagnosed(plan: Plan, chain: Chain, model: StockModel, fit: Result) -> Result:
    refits, advice, settings = Result({}), None, plan.stages.diagnostics
    pool = ThreadPoolExecutor(1)
    if plan.stages.advice:
        say("advice: running", chain.engine.quiet)
        advice = pool.submit(with_advice, fitted_stock(fit), fit, plan.stages.advice, chain.engine)
    pool.shutdown(wait=False)
    if settings:

        def refit(engine: Engine) -> Result:
            tables, verdicts = diagnose(model, fit, settings, engine)
            return make_result(
                "diagnostics", tables, xr.Dataset(), verdicts, Findings(), **engine.record()
            )

        refits = chain.run("diagnostics", [fit.run["fingerprint"], dict(settings)], [], refit)
    advised = wait_for(advice) if advice else fit
    checks = advised.checks + refits.checks
    return replace(advised, tables=fit.tables | refits.tables | advised.tables, checks=checks)
