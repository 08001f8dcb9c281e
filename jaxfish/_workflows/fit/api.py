"""Fitting any stock model: from its draws to the summary, the tables and the checklist."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from jaxfish._io.checklist import Check
from jaxfish._results.result import Result, make_result
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings
from jaxfish._workflows import fleet_mix
from jaxfish._workflows.contract import MarkovForm, StockModel
from jaxfish._workflows.fit import (
    checks,
    compositions,
    derived,
    estimate,
    hmc_run,
    laplace_run,
    mode_run,
    outputs,
    sensitivity,
)
from jaxfish._workflows.fit.sample import Sample
from jaxfish._workflows.fit.settings import AT_A_POINT, Sampling

_EVALUATED = Check(
    "evaluated",
    "warn",
    "Nothing was fitted. These are the model's values at the parameters that were given, so they "
    "have no uncertainty, and neither has any advice from them.",
)


def fit(
    model: StockModel,
    sampling: Sampling,
    engine: Engine,
    findings: Findings,
    command: str = "fit",
    values: np.ndarray | None = None,
) -> Result:
    """The method "evaluate" takes the ``values`` of one draw."""
    if ignored := sampling.ignored():
        findings.warn(f"The method {sampling.method} ignores {' and '.join(ignored)}.")
    forms = {"hmc": model.for_sampling, "laplace": model.for_laplace}
    model = forms[sampling.method]() if sampling.method in forms else model
    sample = _sample(engine, model, sampling, values)
    posterior = outputs.named_draws(model, sample, stored=True)
    tables, verdicts = _judged(engine, model, sample, sampling, posterior)
    if command == "fit":
        tables |= estimate.tables(engine, model, sample)
    settings = vars(replace(sampling, **sample.defaults))  # type: ignore[arg-type]
    result = Result(
        tables,
        outputs.in_chains(posterior, sample.chains),
        verdicts,
        {
            "settings": {name: x for name, x in settings.items() if x is not None},
            "priors": {name: outputs.prior_record(x) for name, x in model.priors.items()},
            "log_evidence": sample.log_evidence,
            "log_evidence_error": sample.log_evidence_error,
            "sampler": sample.details,
        },
    )
    result = model.finished(engine, sample, result)
    run = result.run | engine.record()
    if model.advice_defaults:
        run["advice_defaults"] = model.advice_defaults
    return make_result(command, result.tables, result.posterior, result.checks, findings, **run)


def _sample(
    engine: Engine, model: StockModel, sampling: Sampling, values: np.ndarray | None
) -> Sample:
    if values is not None:
        return estimate.evaluated(engine, model, values)
    if sampling.method == "mode":
        return mode_run.run_mode(engine, model)
    if sampling.method == "laplace":
        return laplace_run.run_laplace(engine, model)
    if sampling.method == "hmc":
        return hmc_run.run_hmc(engine, model, sampling)
    return model.own_sample(engine, sampling)


def _convergence(
    model: StockModel, sample: Sample, summary: pd.DataFrame, sampling: Sampling
) -> list[Check]:
    if sampling.method == "evaluate":
        return [_EVALUATED]
    if sampling.method == "mode":
        return mode_run.checks(model, sample)
    if sampling.method == "laplace":
        return laplace_run.checks(model, sample)
    if sampling.method == "hmc":
        return hmc_run.checks(model, sample, summary, sampling)
    return model.own_checks(sample, summary, sampling)


def _judged(
    engine: Engine, model: StockModel, sample: Sample, sampling: Sampling, posterior: xr.Dataset
) -> tuple[dict[str, pd.DataFrame], list[Check]]:
    """The tables and the checklist."""
    shown, more = outputs.named_draws(model, sample), derived.of_sample(engine, model, sample)
    series = derived.yearly_draws(model, more, sample.values.shape[:2])
    series[outputs.BOTH] = shown["p_overfished"] * shown["p_overfishing"]
    own = outputs.summary_of(engine, shown, sample) if sample.summary is None else sample.summary
    parts = [own, outputs.rows_of(engine, series, sample)]
    if sampling.method in AT_A_POINT:
        parts = list(map(mode_run.with_mode, parts, (shown, series)))
    verdicts = _convergence(model, sample, parts[0], sampling)
    tables = {"summary": pd.concat(parts, ignore_index=True)}
    tables["at_age"] = derived.at_age_table(engine, model, more)
    if sampling.method != "evaluate" and not isinstance(model.form, MarkovForm):
        tables[sensitivity.NAME] = sensitivity.status_table(model, posterior)
        if all(verdict.status != "fail" for verdict in verdicts):
            verdicts += sensitivity.sensitivity_checks(model, tables[sensitivity.NAME])
    verdicts += fleet_mix.mix_checks(model.catch, model.reference_years)
    verdicts += checks.bound_checks(model, sample) * (sampling.method != "evaluate")
    verdicts.append(checks.scale_check(tables["summary"]))
    if not (fitted := outputs.fitted_table(model, more.predicted)).empty:
        tables |= {"fitted": fitted, "runs_test": checks.runs_table(fitted)}
        verdicts += checks.residual_checks(tables["runs_test"])
    tables |= model.own_tables(more.details)  # type: ignore[arg-type]
    tables |= compositions.tables(model, more.predicted, engine.seed)
    return tables, verdicts + compositions.checks(tables)
