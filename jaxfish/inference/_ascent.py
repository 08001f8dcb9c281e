"""The mode finder: L-BFGS, with a line search that suits a batch of starts.

Each pass takes one gradient, and then accepts its step or shortens it. So no start waits for
another's line search, and the density is compiled once. The memory is in the compact form of Byrd,
Nocedal and Schnabel (1994), which needs no loop, and is tested equal to Optax's.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxfish.inference._flow import chosen, namespace, while_loop

_MEMORY = 12
_ENOUGH_RISE = 1e-4  # Armijo's share of what the slope promises
_LONGEST_STEP = 5.0  # in any one coordinate, if they are about standard normal
_LEAST_CURVATURE = 0.05  # so a frame grows at most 4.5 times wider with each Hessian

Vectors = Float[Array, "*start coordinate"]


class Point(NamedTuple):
    position: Vectors
    log_density: Float[Array, "*start"]
    gradient: Vectors


Level = ArrayLike | Callable[[Point], Bool[Array, "*start"]]


class Memory(NamedTuple):
    """The last steps, and the falls in the gradient over them, scaled so that each product is 1."""

    steps: Float[Array, "*start kept coordinate"]
    falls: Float[Array, "*start kept coordinate"]
    inverse: Float[Array, "*start kept kept"]  # of the upper triangle of their products

    @classmethod
    def blank(cls, like: Vectors, kept: int) -> "Memory":
        xp, batch = namespace(like), like.shape[:-1]
        widths = like.shape[-1], like.shape[-1], kept
        return cls._make(xp.zeros((*batch, kept, width), like.dtype) for width in widths)

    def after(self, step: Vectors, fall: Vectors) -> "Memory":
        """The oldest pair is forgotten. It is not finite unless the density curves down."""
        xp = namespace(step)
        size = xp.sqrt(_dot(step, fall))[..., None]
        steps, falls = (
            xp.concatenate([rows[..., 1:, :], (new / size)[..., None, :]], -2)
            for rows, new in ((self.steps, step), (self.falls, fall))
        )
        older = self.inverse[..., 1:, 1:]
        column = -older @ (steps[..., :-1, :] @ falls[..., -1, :, None])
        row = xp.concatenate([xp.zeros_like(column[..., 0]), xp.ones_like(size)], -1)[..., None, :]
        return Memory(steps, falls, xp.concatenate([xp.concatenate([older, column], -1), row], -2))

    def direction(self, gradient: Vectors) -> Vectors:
        """The gradient, times the inverse Hessian that the memory implies."""
        (steps, falls, inverse), slope, last = self, gradient[..., None], self.falls[..., -1, :]
        weights = inverse @ (steps @ slope)
        rest = (slope - falls.mT @ weights) / _dot(last, last)[..., None, None]
        return (rest + steps.mT @ (inverse.mT @ (weights - falls @ rest)))[..., 0]


class Search(NamedTuple):
    here: Point  # the best so far
    direction: Vectors
    length: Float[Array, "*start"]  # of the next step to try
    memory: Memory
    carried: PyTree = None

    @classmethod
    def starting(cls, starts: Vectors, carried: PyTree = None, memory: int = _MEMORY) -> "Search":
        xp = namespace(starts)
        ones, zeros = xp.ones(starts.shape[:-1], starts.dtype), xp.zeros_like(starts)
        nowhere = Point(starts, -xp.inf * ones, zeros)
        return cls(nowhere, zeros, ones, Memory.blank(starts, memory), carried)

    def trial(self) -> Vectors:
        return self.here.position + self.length[..., None] * self.direction

    def after(self, trial: Point, left: PyTree = None, longest: float = _LONGEST_STEP) -> "Search":
        xp, here, step = namespace(trial), self.here, self.length[..., None] * self.direction
        promised, slope = _ENOUGH_RISE * _dot(step, here.gradient), _length(trial.gradient)
        better = trial.log_density - here.log_density >= promised
        memory = self.memory.after(step, here.gradient - trial.gradient)
        onward, blank = (
            memory.direction(trial.gradient),
            Memory.blank(step, memory.inverse.shape[-1]),
        )
        # Unless the density curves down, the memory would mislead. It then starts afresh, uphill
        # and twice as far.
        reach = xp.maximum(xp.minimum(slope, 1), 2 * _length(step))
        uphill = trial.gradient * xp.where(slope > 0, reach / slope, 0)[..., None]
        onward, memory = chosen(_dot(onward, trial.gradient) > 0, (onward, memory), (uphill, blank))
        moved = Search(trial, onward, xp.minimum(longest / abs(onward).max(-1), 1), memory, left)
        finite = xp.isfinite(trial.gradient).all(-1)
        return chosen(better & finite, moved, self._replace(length=self.length / 4))

    def goes_on(self, level: Level) -> Bool[Array, ""]:
        done = level(self.here) if callable(level) else _length(self.here.gradient) <= level
        return (~done & (self.length > 1e-9)).any()


def ascend(
    log_density: Callable[[Array], Array],
    starts: Vectors,
    passes: ArrayLike,
    level: Level,
    longest: float = _LONGEST_STEP,
) -> Point:
    """From one start or a batch, until all are ``level``: a test, or else a gradient's length.

    One pass only evaluates the starts.
    """
    one = jax.value_and_grad(log_density)

    def evaluate(position: Array, _: None) -> tuple[Point, None]:
        return Point(position, *(jax.vmap(one) if starts.ndim > 1 else one)(position)), None

    return climb(evaluate, jnp.asarray(starts), None, passes, level, longest)[0]


def climb(
    evaluate: Callable[[Array, PyTree], tuple[Point, PyTree]],
    starts: Vectors,
    carried: PyTree,
    passes: ArrayLike,
    level: Level,
    longest: float = _LONGEST_STEP,
    memory: int = _MEMORY,
) -> tuple[Point, PyTree]:
    """``ascend``, where each evaluation starts from what that of the best point so far left.

    It runs on the host if the ``starts`` are there.
    """

    def one_pass(count: Array, search: Search) -> tuple[Array, Search]:
        return count + 1, search.after(*evaluate(search.trial(), search.carried), longest)

    end = while_loop(
        lambda x: (x[0] == 0) | ((x[0] < passes) & x[1].goes_on(level)),
        lambda x: one_pass(*x),
        (namespace(starts).int32(0), Search.starting(starts, carried, memory)),
    )[1]
    return end.here, end.carried


def whitening(hessian: Any, least: float = _LEAST_CURVATURE) -> tuple[Any, Any]:
    """A root of the inverse of a negative Hessian, and the least curvature. NumPy's or JAX's."""
    xp = namespace(hessian)
    values, vectors = xp.linalg.eigh((hessian + hessian.T) / 2)
    return vectors / xp.sqrt(xp.maximum(abs(values), least)) @ vectors.T, values[0]


def _dot(a: Vectors, b: Vectors) -> Float[Array, "*start"]:
    return (a[..., None, :] @ b[..., None])[..., 0, 0]


def _length(x: Vectors) -> Float[Array, "*start"]:
    return _dot(x, x) ** 0.5
