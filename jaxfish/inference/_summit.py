"""The maximum of a marginal likelihood, and its Hessian by differences of the exact gradient."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxfish.inference._ascent import Point, chosen, climb, whitening

Evaluate = Callable[[Float[Array, " fixed"], PyTree], tuple[Point, PyTree]]

_LEAST_CURVATURE = 1e-3  # in the frame so far, below which the next Hessian has to confirm it
_LONGEST_STEP = 10.0
_MOST_MEMORY = 60  # of L-BFGS, which costs nothing beside an evaluation
_CLOSER = 6  # how much more level a climb tries to end than it has to


class Effort(NamedTuple):
    """Dynamic, so that one program serves for all."""

    rounds: int | Array  # the most, each of which ends with a Hessian. With none it only climbs
    passes: int | Array  # of each climb
    level: float | Array  # the longest gradient at the top, in SDs
    step: float | Array  # of a difference, in SDs


class Summit(NamedTuple):
    """Where a search ended, or is to start."""

    point: Point  # of the fixed effects
    frame: Float[Array, "fixed fixed"]  # a root of their covariance
    effects: PyTree  # what the evaluation there left
    converged: Bool[Array, ""]

    @classmethod
    def starting(cls, fixed: ArrayLike, frame: ArrayLike, effects: PyTree) -> "Summit":
        x: PyTree = fixed
        return cls._make([Point(x, 0 * x.sum(), 0 * x), frame, effects, x.sum() > jnp.inf])


def maximized(evaluate: Evaluate, start: Summit, effort: Effort) -> Summit:
    """One loop does the climbs and the differences, so that ``evaluate`` is compiled once."""
    dtype, size = start.frame.dtype, len(start.frame)

    def job(number: Array, carry: tuple[Summit, Array]) -> tuple[Summit, Array]:
        """The first climbs. Each of the others takes the gradient a step along one axis."""
        (now, slopes), climbs = carry, number == 0

        def in_frame(x: Array, effects: PyTree) -> tuple[Point, PyTree]:
            point, left = evaluate(now.point.position + now.frame @ x, effects)
            return Point(x, point.log_density, point.gradient @ now.frame), (point, left)

        first = (effort.step * (jnp.arange(1, size + 1) == number)).astype(dtype)
        end, (point, effects) = climb(
            lambda x, carried: in_frame(x, carried[1]),
            first,
            (now.point._replace(log_density=jnp.array(-jnp.inf, dtype)), now.effects),
            jnp.where(climbs, effort.passes, 1),
            effort.level / _CLOSER,
            _LONGEST_STEP,
            min(2 * size, _MOST_MEMORY),
        )
        slope = jnp.where(jnp.isfinite(end.log_density), end.gradient, jnp.nan)
        now = chosen(climbs, now._replace(point=point, effects=effects), now)
        return now, slopes.at[number].set(slope)

    def one_round(carry: tuple[Array, Summit]) -> tuple[Array, Summit]:
        jobs, blank = jnp.where(effort.rounds > 0, size + 1, 1), jnp.zeros((size + 1, size), dtype)
        now, slopes = lax.fori_loop(0, jobs, job, (carry[1], blank))
        hessian = ((slopes[0] - slopes[1:]) / effort.step).astype(dtype)
        known = jnp.isfinite(hessian).all() & (effort.rounds > 0)
        root, least = whitening(
            jnp.where(known, hessian, jnp.eye(size, dtype=dtype)), _LEAST_CURVATURE
        )
        level = jnp.linalg.norm(slopes[0] @ root) <= effort.level
        converged = level & (least > _LEAST_CURVATURE) & (known | (effort.rounds == 0))
        over = converged | ~jnp.isfinite(now.point.log_density)
        count = jnp.where(over, effort.rounds + 1, carry[0] + 1).astype(jnp.int32)
        return count, now._replace(frame=now.frame @ root, converged=converged)

    return lax.while_loop(
        lambda x: x[0] < jnp.maximum(effort.rounds, 1), one_round, (jnp.int32(0), start)
    )[1]
