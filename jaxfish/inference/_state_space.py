"""The particle filter and the SMC sampler, for a model that is written for one particle."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxfish.inference import _smc_driver
from jaxfish.inference._bootstrap import bootstrap_filter
from jaxfish.inference._diagnostics import spread_ess
from jaxfish.inference._resampling import scheme_named
from jaxfish.inference._sequential import Likelihood


@dataclass(frozen=True)
class StateSpaceModel:
    """A state that moves in steps. All its randomness comes in as standard normal numbers.

    Attributes:
        parameters: How many standard normals ``start`` takes.
        start: From a vector of those, the first state: floats, in any tuple or dict. It turns them
            into the parameters, and keeps those in the state.
        step: From a state, one standard normal innovation and that step's row of the observations,
            the next state and the log likelihood of the row. Minus infinity rules a state out.
    """

    parameters: int
    start: Callable[[Float[Array, " parameter"]], PyTree]
    step: Callable[[PyTree, Float[Array, ""], PyTree], tuple[PyTree, Float[Array, ""]]]


class Paths(NamedTuple):
    """Equally weighted draws of a state-space model's states, given all the observations.

    Attributes:
        states: Each part of the state after each step, with first axes of draws and steps.
        effective_size: How many independent draws they are worth for the parameters. Below about
            100, do not use them. It is zero if no particle fits the observations.
        log_evidence: The log of the marginal likelihood. ``smc`` does not give it.
    """

    states: PyTree
    effective_size: Float[Array, ""]
    log_evidence: Float[Array, ""] | None


def particle_filter(
    key: PRNGKeyArray,
    model: StateSpaceModel,
    observations: PyTree,
    particles: int = 100_000,
    *,
    draws: int = 1000,
    scheme: str = "systematic",
) -> Paths:
    """Run the bootstrap filter. Every array in ``observations`` has a row for each step.

    The filter never moves a particle's parameters, so their ``effective_size`` falls with every
    informative step. Then use ``smc``.
    """
    scheme_named(scheme)
    observations, draws = _as_floats(observations), min(draws, particles)
    batched = _Batched.of(model, observations)
    run = bootstrap_filter(
        key,
        observations,
        model=batched,
        blocks=1,
        block_size=particles,
        draws=draws,
        resampling=scheme,
    )
    families = jnp.zeros(particles, run.log_evidence.dtype).at[run.founders].add(1 / draws)
    size = jnp.where(jnp.isfinite(run.log_evidence[-1]), 1 / jnp.sum(families**2), 0)
    values = jnp.vstack([run.parameters, run.innovations])
    return Paths(batched.states(observations, values), size, run.log_evidence[-1])


def smc(
    key: PRNGKeyArray,
    model: StateSpaceModel,
    observations: PyTree,
    particles: int = 512,
    *,
    stages: int = 10,
) -> Paths:
    """Run the sampler of ``jaxfish ssra``, which gives ``particles * stages`` draws.

    It needs JAX's 64-bit mode.
    """
    if jnp.result_type(float) != jnp.float64:
        raise ValueError('smc needs float64: call jax.config.update("jax_enable_x64", True) first.')
    observations = _as_floats(observations)
    batched = _Batched.of(model, observations)
    run = _smc_driver.sample(key, observations, model=batched, particles=particles, stages=stages)
    by_particle = run.values.transpose(2, 0, 1)
    size = jnp.where(run.reached_posterior, spread_ess(by_particle).min(), 0)
    values = by_particle.reshape(-1, by_particle.shape[-1]).T
    return Paths(batched.states(observations, values), size, None)


@dataclass(frozen=True)
class _Batched:
    """The model as a ``SequentialModel``, whose state is one table by element and particle."""

    model: StateSpaceModel
    unravel: Callable[[Array], PyTree]
    feature_count: int
    lead_in = 0

    @classmethod
    def of(cls, model: StateSpaceModel, observations: PyTree) -> "_Batched":
        dtype = jax.tree.leaves(observations)[0].dtype
        example = jax.tree.map(
            lambda x: jnp.asarray(x, dtype), model.start(jnp.zeros(model.parameters, dtype))
        )
        flat, unravel = ravel_pytree(example)
        return cls(model, unravel, flat.size)

    @property
    def parameters(self) -> int:
        return self.model.parameters

    def steps_at_once(self, data: PyTree) -> int:
        return 1

    def observations(self, data: PyTree) -> PyTree:
        return data

    def start(self, data: PyTree, parameters: Array) -> tuple[Array, Array]:
        state = jax.vmap(lambda z: ravel_pytree(self.model.start(z))[0], 1, 1)(parameters)
        return state.astype(parameters.dtype), jnp.zeros(state.shape[1], parameters.dtype)

    def step(
        self, data: PyTree, state: Array, innovation: Array, observed: PyTree
    ) -> tuple[Array, Likelihood]:
        def one(state: Array, innovation: Array) -> tuple[Array, Array]:
            new, log_likelihood = self.model.step(self.unravel(state), innovation, observed)
            return ravel_pytree(new)[0].astype(state.dtype), jnp.sum(
                log_likelihood, dtype=state.dtype
            )

        state, log_likelihood = jax.vmap(one, (1, 0), (1, 0))(state, innovation)
        alive = log_likelihood > -math.inf
        return state, Likelihood(jnp.where(alive, log_likelihood, 0), 1 - alive.astype(state.dtype))

    def features(self, data: PyTree, state: Array) -> tuple[Array, ...]:
        """Like a logarithm for large values, but defined for all."""
        return tuple(jnp.arcsinh(state).astype(jnp.float32))

    def states(self, data: PyTree, values: Float[Array, "row draw"]) -> PyTree:
        def step(state: Array, inputs: tuple[Array, PyTree]) -> tuple[Array, Array]:
            return (self.step(data, state, *inputs)[0],) * 2

        first, _ = self.start(data, values[: self.parameters])
        _, states = lax.scan(step, first, (values[self.parameters :], data))
        return jax.vmap(jax.vmap(self.unravel), 2)(states)


def _as_floats(observations: PyTree) -> PyTree:
    arrays = jax.tree.map(jnp.asarray, observations)
    shapes = {x.shape[:1] for x in jax.tree.leaves(arrays)}
    if len(shapes) != 1 or shapes == {()}:
        raise ValueError("Give observations as arrays that all have a row for each step.")
    return jax.tree.map(lambda x: x.astype(jnp.result_type(float)), arrays)
