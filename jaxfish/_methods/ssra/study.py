"""Studies of the SSRA: a stock fished at constant F (Conn 2008, section 3), and the self-test."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree
from pydantic import Field

from jaxfish._cpu.rows import total
from jaxfish._io.config import NonNegative, Positive, Section, Whole
from jaxfish._io.examples import shipped
from jaxfish._methods.ssra import trajectory
from jaxfish._methods.ssra.design import Data, Parameters
from jaxfish._methods.ssra.inputs.parameters import is_shared_error
from jaxfish._methods.ssra.inputs.stock import read_inputs
from jaxfish._methods.ssra.problem import build_problem
from jaxfish._methods.ssra.replay import run_years
from jaxfish._methods.ssra.sequential import Model
from jaxfish._methods.ssra.stock_model import SSRA
from jaxfish._methods.ssra.stored import stored_problem
from jaxfish._methods.ssra.trajectory import Trajectory
from jaxfish._results.result import Result
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings, InputError
from jaxfish._workflows import self_test as by_hmc
from jaxfish._workflows.replicates.experiment import Experiment, Scores, recovery
from jaxfish.inference import _smc_driver as smc_driver
from jaxfish.inference._bootstrap import bootstrap_filter
from jaxfish.inference._diagnostics import spread_ess
from jaxfish.inference._priors import Prior

_DRAWS = 2048
_BLOCK = 2000


class Truth(Section):
    """``stock`` is an SSRA config: it gives the life history, priors, years and standard errors."""

    stock: str | None = None  # the shipped simulated stock, if left out
    r0: Positive = 30e6
    steepness: Annotated[Positive, Field(gt=0.2, le=1)] = 0.4
    sigma_r: NonNegative = 0.5
    f: Positive = -math.log(0.8)
    observation_error: bool = False


class Estimator(Section):
    method: Literal["smc", "bootstrap"] = "smc"
    particles: Annotated[Whole, Field(ge=64, le=2**22)] | None = None
    stages: Annotated[Whole, Field(ge=2, le=1000)] = 16
    least_ess: Positive = 200
    use_mortality: bool = True


@dataclass(frozen=True)
class Simulation:
    model: Model
    method: str
    particles: int
    stages: int
    from_posterior: bool
    cpu_lanes = 1
    cpu_batch = 4

    def __call__(self, key: Array, arrays: PyTree) -> Scores:
        data, source, noisy, least_ess = arrays
        keys = jax.random.split(key, 3)
        parameters, run = (self._draw if self.from_posterior else self._fish)(keys[0], data, source)
        if not self.from_posterior:
            data = data._replace(years=data.years._replace(catch=run.years.catch))
        data = trajectory.observe(keys[1], self.model, data, parameters, run, noisy)
        truth = parameters | {
            "depletion": run.depletion[-1],
            "f": run.years.f[-1].sum(),
        }
        values, ess_of, finished = self._fit(keys[2], data)
        state, past, _ = run_years(self.model, data, values)
        fitted = state.free | {"depletion": past.ssb[-1] / state.ssb0, "f": total(past.fleet_f[-1])}
        # An error that years share is no estimate, and has no relative error.
        scores = recovery({k: x for k, x in fitted.items() if not is_shared_error(k)}, truth)
        ess = jnp.nanmin(jnp.stack([ess_of(draws - draws.mean()) for draws in fitted.values()]))
        scores = {
            name: jnp.where(finished, x, jnp.nan) for name, x in (scores | {"ess": ess}).items()
        }
        return {self.method: scores | {"converged": finished & (ess >= least_ess)}}

    def filed_under(self, arrays: PyTree) -> Any:
        """The arrays in the form under which released checkpoints are filed."""
        data, *rest = arrays
        first = np.tensordot(data.first_shares, data.biology.selectivity, 1)
        return data._replace(first_shares=first, reference_years=None), *rest

    def _draw(self, key: Array, data: Data, sample: Array) -> tuple[Parameters, Trajectory]:
        drawn = jax.random.randint(key, (1,), 0, sample.shape[1])[0]
        return trajectory.of_values(self.model, data, sample[:, drawn])

    def _fish(self, key: Array, data: Data, truth: Parameters) -> tuple[Parameters, Trajectory]:
        noise = jax.random.normal(key, data.years.z.shape, data.max_f.dtype)
        f = jnp.full_like(data.years.catch, truth["f"])
        return data.fixed | truth, trajectory.run(self.model, data, data.fixed | truth, noise, f)

    def _fit(self, key: Array, data: Data) -> tuple[Array, Callable[[Array], Array], Array]:
        if self.method == "smc":
            return by_smc(key, data, self.model, self.particles, self.stages)
        blocks = math.ceil(self.particles / _BLOCK)
        run = bootstrap_filter(
            key,
            data,
            model=self.model,
            blocks=blocks,
            block_size=self.particles // blocks,
            draws=_DRAWS,
        )
        return (
            jnp.vstack([run.parameters, run.innovations]),
            partial(_family_ess, run.founders, self.particles),
            jnp.isfinite(run.log_evidence[-1]),
        )


def by_smc(
    key: Array, data: Data, model: Model, particles: int, stages: int
) -> tuple[Array, Callable[[Array], Array], Array]:
    """Draws, the effective size of a centered quantity, and whether the sampler finished."""
    values, finished = smc_driver.sample(key, data, model=model, particles=particles, stages=stages)
    return jnp.concatenate(values, 1), lambda x: spread_ess(x.reshape(stages, -1).T), finished


def _family_ess(founders: Array, particles: int, centered: Array) -> Array:
    """``diagnostics.family_ess`` with fixed shapes, so that it can be traced."""
    sums = jax.ops.segment_sum(
        jnp.stack([centered, jnp.ones_like(centered)], 1), founders, particles
    )
    return len(centered) * jnp.nanmin(
        jnp.stack([centered @ centered, len(centered)]) / (sums**2).sum(0)
    )


def build(truth: Truth, estimator: Estimator, folder: Path) -> tuple[Simulation, PyTree]:
    path = (
        folder / truth.stock
        if truth.stock
        else shipped("examples") / "simulated_stock" / "ssra.toml"
    )
    problem = build_problem(read_inputs(path, Findings()))
    model, data = problem.model, problem.data
    if (
        model.at_age
        or model.lead_in > 1
        or len(data.biology.selectivity) > 1
        or model.depletion_families
    ):
        raise InputError(
            f"{path}: a stock fished at constant F needs one fleet, no ramp, no depletion "
            "prior and no catch-at-age model. Use a self-test instead."
        )
    if not estimator.use_mortality:
        data = data._replace(years=data.years._replace(z_precision=0 * data.years.z_precision))
    medians = {k: float(p.at_score(0.0)) for k, p in problem.priors.items() if isinstance(p, Prior)}
    known = medians | {name: getattr(truth, name) for name in ("r0", "steepness", "sigma_r", "f")}
    particles = estimator.particles or {"smc": 192, "bootstrap": 200_000}[estimator.method]
    experiment = Simulation(
        model, estimator.method, particles, estimator.stages, from_posterior=False
    )
    return experiment, (data, known, float(truth.observation_error), estimator.least_ess)


def self_test(result: Result) -> tuple[Experiment, PyTree]:
    model = SSRA(stored_problem(result))
    if model.problem.model.at_age:
        return by_hmc.self_test(model, result)
    experiment = Simulation(model.problem.model, "smc", 256, 32, from_posterior=True)
    sample = by_hmc.even_sample(model.stored_values(result))
    return experiment, (model.data, sample, 1.0, by_hmc.LEAST_ESS)


def laplace_test(result: Result) -> tuple[Experiment, PyTree]:
    stored = SSRA(stored_problem(result))
    values = by_hmc.even_sample(stored.stored_values(result))
    if not stored.problem.model.at_age:  # whose values lack the F that takes each catch
        engine = Engine()
        f = engine.call(_fishing, *engine.cast((stored.data, values)), design=stored.problem.model)
        values = np.vstack([values, f])
    return by_hmc.by_laplace(stored.for_gradients(), values)


def _fishing(data: Data, values: Array, *, design: Model) -> Array:
    return jax.vmap(lambda x: trajectory.of_values(design, data, x)[1].years.f.ravel(), 1, 1)(
        values
    )
