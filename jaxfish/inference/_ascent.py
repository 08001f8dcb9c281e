"""L-BFGS from many points in one batch, in the coordinates of a frame.

Each pass takes one gradient and then accepts its step or shortens it. So no start waits for
another's line search, and the density is compiled once, where Optax's own line search would compile
it
thrice.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

_MEMORY = 12
_ENOUGH_RISE = 1e-4  # Armijo's share of what the slope promises
_LONGEST_STEP = 5.0  # in any one coordinate
_LEAST_CURVATURE = 0.05


class Point(NamedTuple):
    """In the frame's coordinates."""

    position: Float[Array, "*start coordinate"]
    log_density: Float[Array, "*start"]
    gradient: Float[Array, "*start coordinate"]


def ascend(
    log_density: Callable[[Array], Array],
    starts: Float[Array, "start coordinate"],
    passes: Int[Array, ""],
    tolerance: Float[Array, ""],
) -> Point:
    """Until no gradient is longer than ``tolerance``. One pass only evaluates the starts."""
    import optax  # here, so that a stored program does not wait for it

    memory = optax.scale_by_lbfgs(_MEMORY)
    Search = tuple[Point, Array, Array, PyTree]

    def one(search: Search) -> Search:
        here, direction, length, state = search
        position = here.position + length * direction
        trial = Point(position, *jax.value_and_grad(log_density)(position))
        rise = trial.log_density - here.log_density
        better = (rise >= _ENOUGH_RISE * length * (direction @ here.gradient)) & jnp.isfinite(
            trial.gradient
        ).all()
        onward, updated = memory.update(-trial.gradient, state, position)
        # Where the density curves upward, the memory would lead downhill. It then starts afresh.
        sound = (direction @ (here.gradient - trial.gradient) >= 0) & (onward @ trial.gradient < 0)
        fresh = (
            trial.gradient / jnp.maximum(jnp.linalg.norm(trial.gradient), 1),
            memory.init(position),
        )
        onward, updated = chosen(sound, (-onward, updated), fresh)
        longest = jnp.minimum(_LONGEST_STEP / jnp.abs(onward).max(), 1)
        return chosen(
            better, (trial, onward, longest, updated), (here, direction, length / 4, state)
        )

    def first(x: Array) -> Search:
        nowhere = Point(x, jnp.asarray(-jnp.inf, x.dtype), jnp.zeros_like(x))
        return nowhere, jnp.zeros_like(x), jnp.ones((), x.dtype), memory.init(x)

    def unfinished(carry: tuple[Array, Search]) -> Array:
        count, (here, _, length, _) = carry
        climbing = (jnp.linalg.norm(here.gradient, axis=1) > tolerance) & (length > 1e-9)
        return (count == 0) | ((count < passes) & climbing.any())

    start = jnp.int32(0), jax.vmap(first)(starts)
    return lax.while_loop(unfinished, lambda x: (x[0] + 1, jax.vmap(one)(x[1])), start)[1][0]


def whitening(hessian: Float[np.ndarray, "n n"]) -> tuple[np.ndarray, float]:
    """A root of the inverse of a negative Hessian, and the least curvature."""
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    root = np.sqrt(np.maximum(np.abs(values), _LEAST_CURVATURE))
    return vectors / root @ vectors.T, float(values[0])


def chosen(condition: Array, then: PyTree, otherwise: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), then, otherwise)
