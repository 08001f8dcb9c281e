"""``jaxfish.ssra``."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from jaxfish._fits.ssra import (
    at_age_outputs,
    checks,
    filter_run,
    hmc_run,
    mode_run,
    outputs,
    sensitivity,
    smc_run,
    standard_tables,
)
from jaxfish._fits.ssra.sample import Sample, refuse_hopeless
from jaxfish._fits.ssra.stored import AT_AGE_METHODS
from jaxfish._inputs.ssra import fleet_mix
from jaxfish._inputs.ssra.stock import Inputs, fleets_of, read_inputs
from jaxfish._results.result import Result, make_result
from jaxfish._runtime import limits as _limits
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings, InputError, choose, whole_number
from jaxfish.inference._resampling import SCHEMES
from jaxfish.models._ssra.at_age_problem import CATCH_CV
from jaxfish.models._ssra.problem import Problem, build_problem

_SETTINGS = {
    "smc": ("particles", "ess", "max_moves"),
    "bootstrap": ("particles", "resampling"),
    "hmc": ("chains", "ess", "max_moves"),
    "mode": (),
}


@dataclass(frozen=True)
class Sampling:
    method: str = "auto"
    particles: int | None = None
    ess: int = 1000
    max_moves: int = 3000
    resampling: str = "systematic"
    chains: int | None = None

    def __post_init__(self) -> None:
        choose("method", self.method, (*_SETTINGS, "auto"))
        choose("resampling", self.resampling, SCHEMES)
        whole_number("ess", self.ess, 10, 10_000)
        whole_number("max_moves", self.max_moves, 1, 10**7)
        if self.particles is not None:
            least = 10 if self.method == "bootstrap" else smc_run.LEAST_PARTICLES
            whole_number("particles", self.particles, least, _limits.PARTICLES)
        if self.chains is not None:
            whole_number("chains", self.chains, 4, _limits.CHAINS)


def choose_method(
    inputs: Inputs, sampling: Sampling, findings: Findings
) -> tuple[Inputs, Sampling]:
    """The method for this model. A catch's default CV is written out, so that a fit keeps it."""
    config, keys = inputs.config, inputs.config.at_age_keys()
    if sampling.method == "auto":
        sampling = replace(sampling, method="hmc" if keys else "smc")
    if sampling.method not in AT_AGE_METHODS:
        if keys:
            raise InputError(
                f"{inputs.name}, key '{keys[0]}': the method {sampling.method} cannot fit this. "
                "Choose the method hmc or mode, or leave it to the default."
            )
        return inputs, sampling
    if config.model.catch_cv is None:
        if any(fleet.catch_cv is None for fleet in fleets_of(config).values()):
            findings.note(
                f"Catch is given a CV of {CATCH_CV:g}. To change that, set model.catch_cv."
            )
        model = config.model.model_copy(update={"catch_cv": CATCH_CV})
        inputs = replace(inputs, config=config.model_copy(update={"model": model}))
    return inputs, sampling


def ssra(
    config: str | os.PathLike[str] | Mapping[str, Any],
    *,
    method: str = Sampling.method,
    particles: int | None = None,
    ess: int = Sampling.ess,
    max_moves: int = Sampling.max_moves,
    resampling: str = Sampling.resampling,
    chains: int | None = None,
    seed: int = 0,
    precision: int = 64,
    device: str = "auto",
    quiet: bool = True,
) -> Result:
    """Estimate stock status from catch, indices and any age or length compositions.

    Args:
        config: A TOML file, or a dict of the same form whose ``data`` may hold pandas tables.
        method: "smc"; "bootstrap", the particle filter of Conn (2008); "hmc"; or "mode", which is
            approximate. By default it is "smc", unless the model has compositions or another
            feature that needs "hmc".
        particles: How many to use. The default depends on the method and the device.
        ess: The effective sample size at which "smc" or "hmc" may stop.
        max_moves: The budget of those two: moves of each particle or chain after warm-up.
        chains: How many "hmc" runs. The default depends on the device.
        resampling: The scheme of "bootstrap": systematic, stratified, multinomial or residual.

    Raises:
        InputError: If the input is wrong, or no stock in the prior can supply the catch.
    """
    sampling, findings = Sampling(method, particles, ess, max_moves, resampling, chains), Findings()
    inputs, sampling = choose_method(read_inputs(config, findings), sampling, findings)
    return fit(build_problem(inputs), sampling, Engine(seed, precision, device, quiet), findings)


def fit(problem: Problem, sampling: Sampling, engine: Engine, findings: Findings) -> Result:
    """Of a problem and a method from ``choose_method``."""
    refuse_hopeless(problem)
    idle = [name for name in vars(sampling) if name not in ("method", *_SETTINGS[sampling.method])]
    if given := [name for name in idle if getattr(sampling, name) != getattr(Sampling, name)]:
        findings.warn(f"The method {sampling.method} ignores {' and '.join(given)}.")
    sample, sampling = _sample(problem, sampling, engine)
    posterior = outputs.named_draws(problem, sample)
    tables = {"summary": outputs.summary_of(engine, posterior, sample)}
    match sampling.method:
        case "smc":
            verdicts = checks.smc_checks(
                problem, sample, tables["summary"], sampling.ess, sampling.max_moves
            )
        case "bootstrap":
            verdicts = checks.filter_checks(problem, sample, tables["summary"])
        case "hmc":
            verdicts = hmc_run.checks(sample, tables["summary"], sampling.ess, sampling.max_moves)
        case "mode":
            tables["summary"] = mode_run.with_mode(tables["summary"], posterior)
            verdicts = mode_run.checks(problem, sample)
    series, tables["at_age"] = standard_tables.tables(engine, problem, sample)
    series[outputs.BOTH] = posterior["p_overfished"] * posterior["p_overfishing"]
    rows = outputs.rows_of(engine, series, sample)
    rows = mode_run.with_mode(rows, series) if sampling.method == "mode" else rows
    tables["summary"] = pd.concat([tables["summary"], rows], ignore_index=True)
    tables[sensitivity.NAME] = sensitivity.status_table(problem, posterior)
    if all(verdict.status != "fail" for verdict in verdicts):
        verdicts += sensitivity.sensitivity_checks(problem, tables[sensitivity.NAME])
    verdicts += fleet_mix.mix_checks(problem.inputs.catch, problem.inputs.reference_years)
    verdicts += [*checks.bound_checks(problem, sample), checks.scale_check(tables["summary"])]
    if not (fitted := outputs.fitted_table(problem, sample)).empty:
        tables |= {"fitted": fitted, "runs_test": checks.runs_table(fitted)}
        verdicts += checks.residual_checks(tables["runs_test"])
    if sample.few:
        tables |= at_age_outputs.tables(problem, sample, engine.seed)
        verdicts += at_age_outputs.checks(tables)
    tables |= {f"inputs/{role}": table for role, table in problem.inputs.tables.items()}
    return make_result(
        "ssra",
        tables,
        outputs.in_chains(posterior, sample.chains),
        verdicts,
        findings,
        settings={k: x for k, x in vars(sampling).items() if x is not None}
        | problem.inputs.config.model_dump(exclude_none=True),
        priors=outputs.prior_record(problem),
        log_evidence=sample.log_evidence,
        log_evidence_error=sample.log_evidence_error,
        sampler=sample.details,
        **engine.record(),
    )


def _sample(problem: Problem, sampling: Sampling, engine: Engine) -> tuple[Sample, Sampling]:
    """Also returns the settings with the device's defaults."""
    if sampling.method == "mode":
        return mode_run.run_mode(engine, problem), sampling
    if sampling.method == "hmc":
        chains = sampling.chains or hmc_run.default_chains(engine)
        sample = hmc_run.run_hmc(engine, problem, chains, sampling.ess, sampling.max_moves)
        return sample, replace(sampling, chains=sample.chains)
    if sampling.method == "smc":
        particles = sampling.particles or smc_run.default_particles(engine, problem)
        sample = smc_run.run_smc(engine, problem, particles, sampling.ess, sampling.max_moves)
    else:
        particles = sampling.particles or filter_run.default_particles(engine)
        sample = filter_run.run_filter(engine, problem, particles, sampling.resampling)
    return sample, replace(sampling, particles=particles)
