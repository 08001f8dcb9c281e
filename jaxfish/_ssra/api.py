"""``jaxfish.ssra``."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxfish import _limits
from jaxfish._checks import Check, convergence_checks, warn_if
from jaxfish._engine import Engine
from jaxfish._errors import Findings, choose, whole_number
from jaxfish._kernels.resampling import SCHEMES
from jaxfish._result import Result, make_result
from jaxfish._ssra import filter_run, outputs, smc_run
from jaxfish._ssra.inputs import read_inputs
from jaxfish._ssra.problem import Problem, build_problem
from jaxfish._ssra.sample import Sample, refuse_hopeless, status_draws

_LEAST_FILTER_ESS = 100  # below this, a mean is not known to a tenth of the posterior SD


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
    return fit(problem, sampling, Engine(seed, precision, device, quiet), findings)[0]


def fit(
    problem: Problem, sampling: Sampling, engine: Engine, findings: Findings
) -> tuple[Result, Sample]:
    refuse_hopeless(problem)
    if sampling.method == "smc":
        particles = sampling.particles or smc_run.default_particles(engine)
        sample = smc_run.run_smc(engine, problem, particles, sampling.ess, sampling.max_moves)
    else:
        particles = sampling.particles or filter_run.default_particles(engine)
        sample = filter_run.run_filter(engine, problem, particles, sampling.resampling)
    posterior = outputs.named_draws(problem, sample)
    tables = {"summary": outputs.summary_of(posterior, sample)}
    if not (fitted := outputs.fitted_table(problem, sample)).empty:
        tables["fitted"] = fitted
    tables |= {f"inputs/{role}": table for role, table in problem.inputs.tables.items()}
    settings = vars(sampling) | {"particles": particles}
    result = make_result(
        "ssra",
        tables,
        posterior,
        _checks(problem, sampling, sample, tables["summary"]),
        findings,
        settings=settings | problem.inputs.config.model_dump(exclude_none=True),
        priors=outputs.prior_record(problem),
        log_evidence=sample.log_evidence,
        log_evidence_error=sample.log_evidence_error,
        sampler=sample.details,
        **engine.record(),
    )
    return result, sample


def _checks(
    problem: Problem, sampling: Sampling, sample: Sample, summary: pd.DataFrame
) -> list[Check]:
    watched = summary["quantity"].isin(
        [*status_draws(sample.history), *problem.priors, "index_extra_sd"]
    )
    rows = summary[watched & (summary["year"].fillna(problem.years[-1]) == problem.years[-1])]
    if sampling.method == "bootstrap":
        sets = sample.details["distinct_parameter_sets"]
        remedy = (
            f"The filter has collapsed: its draws descend from {sets:,} initial particles. "
            "Use --method smc, or many more --particles."
        )
        checks = convergence_checks(rows, _LEAST_FILTER_ESS, np.inf, remedy)
        # With one ancestor nothing varies, so there is no effective size to check.
        return checks or [Check("ess", "fail", remedy, True)]
    remedy = (
        f"The budget of {sampling.max_moves:,} moves is spent. Raise --max-moves or --particles."
    )
    checks = convergence_checks(rows, sampling.ess, smc_run.R_HAT_LIMIT, remedy)
    if not sample.details["reached_posterior"]:
        message = "Warm-up did not reach the posterior. Loosen very small SEs, or widen the priors."
        checks.append(Check("warm_up", "fail", message, True))
    share = sample.details["prior_share_feasible"]
    text = f"About {share:.2g} of prior draws can supply the catch within the bounds."
    advice = " The result rests on the prior's far tail: check the units, priors and F bounds."
    return [*checks, warn_if("prior_feasibility", share < 1e-7, text + advice, text)]
