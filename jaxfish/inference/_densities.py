"""The mode of a smooth log density, and draws from it. A position is any tree of floats."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxfish.inference import _hmc, _laplace

LogDensity = Callable[[PyTree], Float[Array, ""]]

_MOST_DENSE = 1000  # coordinates


class Mode(NamedTuple):
    """A local maximum.

    Attributes:
        position: In the form of the start.
        log_density: Its value there.
        converged: Whether the gradient has vanished.
    """

    position: PyTree
    log_density: Float[Array, ""]
    converged: Bool[Array, ""]


class Chains(NamedTuple):
    """Markov chains, to be judged by BlackJAX's or ArviZ's R-hat and effective size.

    Attributes:
        positions: In the form of the start, with first axes of chains and draws.
        divergent_share: Of the transitions. Above about 1%, the draws are not to be trusted.
    """

    positions: PyTree
    divergent_share: Float[Array, ""]


def find_mode(log_density: LogDensity, start: PyTree, *, max_steps: int = 1000) -> Mode:
    """Climb from ``start`` by Optax's L-BFGS. Use ``jax.vmap`` to try many starts at once."""
    import optax  # here, so that no command waits for it

    first, unravel = _flattened(start)
    solver, tolerance = optax.lbfgs(), float(jnp.finfo(first.dtype).eps) ** 0.4
    Search = tuple[Array, optax.OptState, Array, Array, Array]

    def loss(x: Array) -> Array:
        value = -log_density(unravel(x)).astype(x.dtype)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def level(x: Array, value: Array, gradient: Array) -> Array:
        return jnp.max(jnp.abs(gradient) * (1 + jnp.abs(x))) <= tolerance * (1 + jnp.abs(value))

    def step(search: Search) -> Search:
        x, state, value, gradient, count = search
        change, state = solver.update(gradient, state, x, value=value, grad=gradient, value_fn=loss)
        found = (optax.tree_utils.tree_get(state, name) for name in ("value", "grad"))
        return x + change, state, next(found), next(found), count + 1

    def unfinished(search: Search) -> Array:
        x, _, value, gradient, count = search
        return (count < max_steps) & jnp.isfinite(value) & ~level(x, value, gradient)

    search = first, solver.init(first), *jax.value_and_grad(loss)(first), jnp.int32(0)
    x, _, value, gradient, _ = lax.while_loop(unfinished, step, search)
    return Mode(unravel(x), -value, jnp.isfinite(value) & level(x, value, gradient))


def hmc(
    key: PRNGKeyArray, log_density: LogDensity, start: PyTree, *, chains: int = 4, draws: int = 1000
) -> Chains:
    """BlackJAX's HMC, with all chains in step so that they run as one batch.

    ``start`` should be near the bulk of the density, such as a mode. The metric begins as the
    Hessian there, and is then adapted.
    """
    center, unravel = _flattened(start)
    dense = min(len(center), _MOST_DENSE)

    def density(x: Array) -> Array:
        return log_density(unravel(x))

    frame = _hmc.Frame(center, jnp.eye(dense, dtype=center.dtype), jnp.ones_like(center[dense:]))
    frame = lax.fori_loop(
        0, 3, lambda _, x: _laplace.improve(density, x)[0]._replace(center=center), frame
    )
    effort = _hmc.Effort(1, jnp.asarray(0.85, center.dtype))
    run = _hmc.sample(key, density, frame, effort, chains=chains, draws=draws)
    return Chains(jax.vmap(jax.vmap(unravel), 1)(run.positions), run.divergent_share)


def _flattened(position: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    return ravel_pytree(jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(float, x)), position))
