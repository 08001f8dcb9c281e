"""The mode finder: Optax's L-BFGS, with a line search that suits a batch of starts.

Each pass takes one gradient, and then accepts its step or shortens it. So under ``vmap`` no start
waits for another's line search. The density is compiled once, where Optax's own line search would
compile it three times.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

_MEMORY = 12
_ENOUGH_RISE = 1e-4  # Armijo's share of what the slope promises
_LONGEST_STEP = 5.0  # in any one coordinate, if they are about standard normal
_LEAST_CURVATURE = 0.05  # so a frame grows at most 4.5 times wider with each Hessian


class Point(NamedTuple):
    position: Float[Array, "*start coordinate"]
    log_density: Float[Array, "*start"]
    gradient: Float[Array, "*start coordinate"]


class _Search(NamedTuple):
    here: Point
    direction: Float[Array, " coordinate"]
    length: Float[Array, ""]  # of the next step to try
    memory: PyTree
    carried: PyTree


def ascend(
    log_density: Callable[[Array], Array],
    starts: Float[Array, "*start coordinate"],
    passes: ArrayLike,
    level: ArrayLike | Callable[[Point], Bool[Array, ""]],
    longest: float = _LONGEST_STEP,
) -> Point:
    """From one start or a batch, until all are ``level``: a test, or else a gradient's length.

    One pass only evaluates the starts.
    """

    def evaluate(position: Array, _: None) -> tuple[Point, None]:
        return Point(position, *jax.value_and_grad(log_density)(position)), None

    return climb(evaluate, starts, None, passes, level, longest)[0]


def climb(
    evaluate: Callable[[Array, PyTree], tuple[Point, PyTree]],
    starts: Float[Array, "*start coordinate"],
    carried: PyTree,
    passes: ArrayLike,
    level: ArrayLike | Callable[[Point], Bool[Array, ""]],
    longest: float = _LONGEST_STEP,
    memory: int = _MEMORY,
) -> tuple[Point, PyTree]:
    """``ascend``, where each evaluation starts from what that of the best point so far left."""
    import optax  # here, so that a stored program does not wait for it

    lbfgs = optax.scale_by_lbfgs(memory)
    each = jax.vmap if starts.ndim > 1 else lambda function: function

    def first(x: Array) -> _Search:
        nowhere = Point(x, jnp.asarray(-jnp.inf, x.dtype), jnp.zeros_like(x))
        return _Search(nowhere, jnp.zeros_like(x), jnp.ones((), x.dtype), lbfgs.init(x), carried)

    def one_pass(search: _Search) -> _Search:
        here, direction, length, memory, _ = search
        position = here.position + length * direction
        trial, left = evaluate(position, search.carried)
        promised = _ENOUGH_RISE * length * (direction @ here.gradient)
        better = (trial.log_density - here.log_density >= promised) & jnp.isfinite(
            trial.gradient
        ).all()
        onward, memory = lbfgs.update(-trial.gradient, memory, position)
        # Unless the density curves down, the memory would mislead. It then starts afresh, uphill
        # and twice as far.
        curves = (direction @ (here.gradient - trial.gradient) > 0) | ~direction.any()
        sound, slope = curves & (onward @ trial.gradient < 0), jnp.linalg.norm(trial.gradient)
        reach = jnp.maximum(jnp.minimum(slope, 1), 2 * length * jnp.linalg.norm(direction))
        uphill = trial.gradient * jnp.where(slope > 0, reach / slope, 0)
        onward, memory = chosen(sound, (-onward, memory), (uphill, lbfgs.init(position)))
        reach = jnp.minimum(longest / jnp.abs(onward).max(), 1)
        moved = _Search(trial, onward, reach, memory, left)
        return chosen(better, moved, search._replace(length=length / 4))

    def climbing(search: _Search) -> Array:
        done = (
            level(search.here)
            if callable(level)
            else jnp.linalg.norm(search.here.gradient) <= level
        )
        return ~done & (search.length > 1e-9)

    end = lax.while_loop(
        lambda x: (x[0] == 0) | ((x[0] < passes) & each(climbing)(x[1]).any()),
        lambda x: (x[0] + 1, each(one_pass)(x[1])),
        (jnp.int32(0), each(first)(starts)),
    )[1]
    return end.here, end.carried


def whitening(hessian: Any, least: float = _LEAST_CURVATURE) -> tuple[Any, Any]:
    """A root of the inverse of a negative Hessian, and the least curvature. NumPy's or JAX's."""
    xp = hessian.__array_namespace__()
    values, vectors = xp.linalg.eigh((hessian + hessian.T) / 2)
    return vectors / xp.sqrt(xp.maximum(abs(values), least)) @ vectors.T, values[0]


def chosen(condition: Array, then: PyTree, otherwise: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), then, otherwise)
