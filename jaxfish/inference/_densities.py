"""The mode of a smooth log density, and draws from it. A position is any tree of floats."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxfish.inference import _hmc
from jaxfish.inference._ascent import Point, ascend
from jaxfish.inference._metric import Frame, from_hessian

LogDensity = Callable[[PyTree], Float[Array, ""]]

_MOST_DENSE = 1000  # coordinates
_PASSES_A_STEP = 3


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
    first, unravel = _flattened(start)
    tolerance = float(jnp.finfo(first.dtype).eps) ** 0.4

    def density(x: Array) -> Array:
        value = log_density(unravel(x)).astype(x.dtype)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def level(point: Point) -> Array:
        steepest = jnp.max(jnp.abs(point.gradient) * (1 + jnp.abs(point.position)))
        return steepest <= tolerance * (1 + jnp.abs(point.log_density))

    end = ascend(density, first, 1 + _PASSES_A_STEP * max_steps, level, longest=math.inf)
    return Mode(unravel(end.position), end.log_density, jnp.isfinite(end.log_density) & level(end))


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

    frame = Frame(center, jnp.eye(dense, dtype=center.dtype), jnp.ones_like(center[dense:]))
    frame = lax.fori_loop(
        0, 3, lambda _, x: from_hessian(density, x)[0]._replace(center=center), frame
    )
    keys = jax.random.split(key)
    run = _hmc.sample(keys[0], density, _hmc.scattered(keys[1], frame, chains), draws)
    return Chains(jax.vmap(jax.vmap(unravel), 1)(run.positions), run.divergent_share)


def _flattened(position: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    return ravel_pytree(jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(float, x)), position))
