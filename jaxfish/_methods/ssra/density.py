"""The SSRA's posterior density as a differentiable function, for other samplers."""

import math
import os
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfish._methods.ssra.design import Data, Years
from jaxfish._methods.ssra.inputs.stock import read_inputs
from jaxfish._methods.ssra.problem import build_problem
from jaxfish._methods.ssra.sequential import Model, State
from jaxfish._results.result import Result
from jaxfish._runtime.errors import Findings, InputError
from jaxfish.dynamics._population import expected_recruits
from jaxfish.inference._priors import from_score


class SSRADensity:
    """The log of prior times likelihood for an SSRA config. Call it with a position.

    A position is a vector: the standard normal score of each parameter that is not fixed, and then
    log recruits from the second catch year on. The density is minus infinity where the catch cannot
    be taken within the bounds. It works under ``jit``, ``grad`` and ``vmap``, in the precision of
    the position: enable JAX's 64-bit mode before you sample.

    Attributes:
        names: What each element of a position stands for.
    """

    __module__ = "jaxfish"

    def __init__(self, config: str | os.PathLike[str] | Mapping[str, Any]) -> None:
        self._problem = problem = build_problem(read_inputs(config, Findings()))
        if keys := problem.inputs.config.at_age_keys():
            raise InputError(
                f"{problem.inputs.name}, key '{keys[0]}': SSRADensity does not cover a "
                "catch-at-age model. Use jaxfish.models.ssra."
            )
        if problem.priors["sigma_r"] == 0:
            raise InputError(
                f"{problem.inputs.name}, key 'priors.sigma_r': log recruits have no density when "
                "it is 0. Give it a prior, or a value above zero."
            )
        years = problem.recorded_years[1:]
        self.names = [*problem.model.free, *(f"log_recruits[{year}]" for year in years)]

    def __call__(self, position: Array) -> Array:
        position = jnp.asarray(position)
        if position.shape != (len(self.names),):
            raise InputError(f"position has shape {position.shape}. Give ({len(self.names)},).")
        data = jax.tree.map(lambda x: jnp.asarray(x, position.dtype), self._problem.data)
        return _log_density(data, position, self._problem.model)

    def parameters(self, positions: Array) -> dict[str, Array]:
        """The parameters on their own scales, for one position or an array of them."""
        tables, scores = jnp.asarray(self._problem.data.tables), jnp.asarray(positions)
        free = self._problem.model.free
        return {name: from_score(tables[k], scores[..., k]) for k, name in enumerate(free)}

    def positions(self, result: Result) -> np.ndarray:
        """The draws of a fit to the same config, one a row: starting points, or a mass matrix."""
        parts = [result.posterior["score"]] if self._problem.model.free else []
        joined = np.concatenate(
            [*parts, np.log(result.posterior["recruits"].to_numpy()[..., 1:])], -1
        )
        return joined.reshape(-1, joined.shape[-1])


@partial(jax.jit, static_argnames="model")
def _log_density(data: Data, position: Array, model: Model) -> Array:
    scores, log_recruits = jnp.split(position[:, None], [model.parameters])
    state, violation = model.start(data, scores)

    def step(state: State, inputs: tuple[Array, Years]) -> tuple[State, Any]:
        wanted, observed = inputs
        curve = expected_recruits(model.stock(data, state), state.population)
        mean, sd = model.deviation_moments(data, data.fixed | state.free, state.deviation, observed)
        sd = jnp.where(observed.deviates > 0, sd, 1)
        innovation = observed.deviates * (wanted - jnp.log(curve) - mean) / sd
        state, likelihood = model.step(data, state, innovation, observed)
        return state, (
            likelihood.log_likelihood - 0.5 * innovation**2 - jnp.log(sd),
            likelihood.violation,
        )

    padded = jnp.pad(log_recruits, ((model.lead_in, 0), (0, 0)))
    _, (terms, violations) = lax.scan(
        jax.checkpoint(step, prevent_cse=False), state, (padded, data.years)
    )
    value = jnp.sum(terms) - 0.5 * (jnp.sum(scores**2) + len(position) * math.log(2 * math.pi))
    return jnp.where(jnp.sum(violations) + violation[0] == 0, value, -jnp.inf)
