"""``jaxfish.assess``."""

import os
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from jaxfish._advice.api import calls_for, with_advice
from jaxfish._assessment import comparison, handover, sensitivities
from jaxfish._assessment.chain import Chain
from jaxfish._assessment.compact import shortened, thinned
from jaxfish._assessment.config import Plan, flat_index, read_plan, stand_ins
from jaxfish._assessment.diagnostics import diagnose
from jaxfish._assessment.remedies import in_keys
from jaxfish._fits.combine import api as combine
from jaxfish._fits.ssra import api as ssra
from jaxfish._fits.standardize import api as standardize
from jaxfish._inputs.ssra.parameters import shared_error_names
from jaxfish._inputs.ssra.stock import Inputs
from jaxfish._inputs.standardize.settings import Settings as StandardizeSettings
from jaxfish._io.folder import check_kind, check_writable
from jaxfish._results.result import Result, make_result
from jaxfish._runtime.engine import Engine, wait_for
from jaxfish._runtime.errors import Findings, InputError
from jaxfish._runtime.progress import say
from jaxfish._runtime.rehearsal import rehearsal
from jaxfish.models._ssra.problem import Problem, build_problem

_INDEX_COLUMNS = ["year", "index", "value", "se_log"]
_FROM_SSRA = ("settings", "priors", "sampler", "log_evidence", "log_evidence_error", "advice")


def assess(
    config: str | os.PathLike[str] | Mapping[str, Any],
    *,
    out: str | os.PathLike[str] | None = None,
    report: bool = False,
    overwrite: bool = False,
    seed: int = 0,
    precision: int = 64,
    device: str = "auto",
    quiet: bool = True,
) -> Result:
    """Standardize tows, combine indices, fit the SSRA, diagnose it and give advice.

    Args:
        config: A TOML file or a dict: an SSRA config with sections for the other stages.
        out: Where to write the result and each stage's, all together at the end. A stage whose
            inputs are unchanged is reused, also from a run that was interrupted.
        report: Whether to write the report there too.
        overwrite: Whether a result of another kind that is in ``out`` may be replaced.

    Raises:
        InputError: If any stage's input is wrong. All are checked before the first one runs.
    """
    findings = Findings()
    plan = read_plan(config, findings)
    if out is not None:
        _check_folder(Path(out), plan, findings)
        if not overwrite:
            check_kind(Path(out), "assess", findings.checksums)
    engine = Engine(seed, precision, device, quiet)
    with rehearsal(engine, _later_stages(plan)) as look_ahead:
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
        tables, posterior = (
            tables | {k: last.tables[k] for k in ("summary", "index")},
            last.posterior,
        )
    if plan.stock:
        stock = _run_stock_stages(plan, plan.stock, chain, indices, gradients)
        tables, posterior, checks = tables | stock.tables, stock.posterior, checks + stock.checks
        run = {key: stock.run[key] for key in _FROM_SSRA if key in stock.run}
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

    def compute(engine: Engine) -> Result:
        runs = {sensitivities.BASE: base}
        for label, own in plan.sensitivities.items():
            say(f"sensitivity run '{label}'", engine.quiet)
            try:
                whole = _run_stages(own, chain.branch(), Findings())
            except InputError as error:
                raise InputError(f"In the sensitivity run '{label}': {error}") from None
            runs[label] = replace(whole, posterior=xr.Dataset())
        found = comparison.tables_of(runs)
        verdicts = comparison.checks(found["comparison"], False)
        return make_result(
            "sensitivities", found, xr.Dataset(), verdicts, Findings(), **engine.record()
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
    """The SSRA and its advice, on data of the shapes that the earlier stages should give."""
    if not (stock := plan.stock):
        return []

    def problem() -> Problem:
        parts, gradients = stand_ins(plan), stock.tables.get("gradients")
        indices = pd.concat(parts) if parts else None
        if plan.stages.combine and indices is not None:
            years = indices["year"]
            indices = flat_index(years, "combined")
            indices[shared_error_names(handover.MOST_SHARED)] = 0.0
            if plan.stages.combine.model == "gradient":
                indices, gradients = (
                    None,
                    pd.DataFrame({"year": [min(years)], "lambda": 1, "se": 1}),
                )
        return problem_with(stock, indices, gradients)

    stages: list[Callable[[Engine], object]] = [
        lambda engine: ssra.fit(problem(), plan.sampling, engine, Findings())
    ]
    if settings := plan.stages.advice:
        stages.append(lambda engine: engine.prepare(*calls_for(problem(), settings, engine)))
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
        found = chain.run(
            "standardize",
            survey.model_dump(),
            [tows.tows, tows.strata],
            lambda e: standardize.fit(tows, survey, e, Findings()),
        )
        rows = handover.index_rows(found)
        if plan.stages.combine:
            if shared := handover.sharing(rows):
                findings.warn(
                    f"The years of {', '.join(shared)} share errors, which [combine] takes as "
                    "independent, so its intervals may be too narrow. Without [combine] the SSRA "
                    "allows for them."
                )
            rows = found.tables["index"][_INDEX_COLUMNS]
        indices = pd.concat([indices, rows]).sort_values(["index", "year"], ignore_index=True)
    if (settings := plan.stages.combine) and (parts := indices) is not None:
        found = chain.run(
            "combine",
            settings.model_dump(),
            [parts],
            lambda e: shortened(combine.fit(parts, settings, e, Findings())),
        )
        if settings.model == "gradient":
            return None, found.tables["gradients"]
        indices = handover.index_rows(found, idle=True)
    return indices, gradients


def _run_stock_stages(
    plan: Plan,
    stock: Inputs,
    chain: Chain,
    indices: pd.DataFrame | None,
    gradients: pd.DataFrame | None,
) -> Result:
    """The SSRA, with its diagnostics and advice."""
    problem = problem_with(stock, indices, gradients)
    identity = [stock.config.model_dump(exclude={"data", *plan.labels}), vars(plan.sampling)]
    fit = chain.run(
        "ssra",
        identity,
        problem.inputs.tables.values(),
        lambda e: shortened(
            thinned(ssra.fit(problem, plan.sampling, e, Findings()), plan.sampling.ess)
        ),
    )
    refits, advice, settings = Result({}), None, plan.stages.diagnostics
    pool = ThreadPoolExecutor(1)
    if plan.stages.advice:
        say("advice: running", chain.engine.quiet)
        advice = pool.submit(with_advice, fit, plan.stages.advice, chain.engine)
    pool.shutdown(wait=False)
    if settings:

        def refit(engine: Engine) -> Result:
            found, verdicts = diagnose(problem, fit, settings, engine)
            return make_result(
                "diagnostics", found, xr.Dataset(), verdicts, Findings(), **engine.record()
            )

        refits = chain.run("diagnostics", [fit.run["fingerprint"], dict(settings)], [], refit)
    advised = wait_for(advice) if advice else fit
    checks = advised.checks + refits.checks
    return replace(advised, tables=fit.tables | refits.tables | advised.tables, checks=checks)
