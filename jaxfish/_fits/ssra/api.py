"""``jaxfish.ssra``."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from jaxfish._fits.ssra import checks, filter_run, outputs, sensitivity, smc_run
from jaxfish._fits.ssra.sample import refuse_hopeless
from jaxfish._inputs.ssra import fleet_mix
from jaxfish._inputs.ssra.stock import read_inputs
from jaxfish._results.result import Result, make_result
from jaxfish._runtime import limits as _limits
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings, choose, whole_number
from jaxfish.inference._resampling import SCHEMES
from jaxfish.models._ssra.problem import Problem, build_problem


@dataclass(frozen=True)
class Sampling:
    method: str = "smc"
    particles: int | None = None
    ess: int = 1000
    max_moves: int = 3000
    resampling: str = "systematic"

    def __post_init__(self) -> None:
        choose("method", self.method, ("smc", "bootstrap"))
        choose("resampling", self.resampling, SCHEMES)
        whole_number("ess", self.ess, 10, 10_000)
        whole_number("max_moves", self.max_moves, 1, 10**7)
        if self.particles is not None:
            least = smc_run.LEAST_PARTICLES if self.method == "smc" else 10
            whole_number("particles", self.particles, least, _limits.PARTICLES)


def ssra(
    config: str | os.PathLike[str] | Mapping[str, Any],
    *,
    method: str = Sampling.method,
    particles: int | None = None,
    ess: int = Sampling.ess,
    max_moves: int = Sampling.max_moves,
    resampling: str = Sampling.resampling,
    seed: int = 0,
    precision: int = 64,
    device: str = "auto",
    quiet: bool = True,
) -> Result:
    """Estimate stock status from catch and indices by stochastic stock reduction analysis.

    Args:
        config: A TOML file, or a dict of the same form whose ``data`` may hold pandas tables.
        method: "smc", or "bootstrap" for the particle filter of Conn (2008).
        particles: How many to use. The default depends on the method and the device.
        ess: The effective sample size at which "smc" may stop.
        max_moves: The budget of "smc": moves of each particle after warm-up.
        resampling: The scheme of "bootstrap": systematic, stratified, multinomial or residual.

    Raises:
        InputError: If the input is wrong, or no stock in the prior can supply the catch.
    """
    sampling, findings = Sampling(method, particles, ess, max_moves, resampling), Findings()
    problem = build_problem(read_inputs(config, findings))
    return fit(problem, sampling, Engine(seed, precision, device, quiet), findings)


def fit(problem: Problem, sampling: Sampling, engine: Engine, findings: Findings) -> Result:
    refuse_hopeless(problem)
    idle = ("resampling",) if sampling.method == "smc" else ("ess", "max_moves")
    if given := [name for name in idle if getattr(sampling, name) != getattr(Sampling, name)]:
        findings.warn(f"The method {sampling.method} ignores {' and '.join(given)}.")
    if sampling.method == "smc":
        particles = sampling.particles or smc_run.default_particles(engine)
        sample = smc_run.run_smc(engine, problem, particles, sampling.ess, sampling.max_moves)
    else:
        particles = sampling.particles or filter_run.default_particles(engine)
        sample = filter_run.run_filter(engine, problem, particles, sampling.resampling)
    posterior = outputs.named_draws(problem, sample)
    tables = {"summary": outputs.summary_of(engine, posterior, sample)}
    if sampling.method == "smc":
        verdicts = checks.smc_checks(
            problem, sample, tables["summary"], sampling.ess, sampling.max_moves
        )
    else:
        verdicts = checks.filter_checks(problem, sample, tables["summary"])
    tables[sensitivity.NAME] = sensitivity.status_table(problem, posterior)
    if all(verdict.status != "fail" for verdict in verdicts):
        verdicts += sensitivity.sensitivity_checks(problem, tables[sensitivity.NAME])
    verdicts += fleet_mix.mix_checks(problem.inputs.catch, problem.inputs.reference_years)
    verdicts += [*checks.bound_checks(problem, sample), checks.scale_check(tables["summary"])]
    if not (fitted := outputs.fitted_table(problem, sample)).empty:
        tables |= {"fitted": fitted, "runs_test": checks.runs_table(fitted)}
        verdicts += checks.residual_checks(tables["runs_test"])
    tables |= {f"inputs/{role}": table for role, table in problem.inputs.tables.items()}
    return make_result(
        "ssra",
        tables,
        outputs.in_chains(posterior, sample.chains),
        verdicts,
        findings,
        settings=vars(sampling)
        | {"particles": particles}
        | problem.inputs.config.model_dump(exclude_none=True),
        priors=outputs.prior_record(problem),
        log_evidence=sample.log_evidence,
        log_evidence_error=sample.log_evidence_error,
        sampler=sample.details,
        **engine.record(),
    )
