"""The maximum of a marginal likelihood, and its Hessian by differences of the exact gradient."""

import math
from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxfish.inference._ascent import Point, climb, whitening
from jaxfish.inference._flow import chosen, namespace, while_loop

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
        return cls._make([Point(x, 0 * x.sum(), 0 * x), frame, effects, x.sum() > math.inf])


def maximized(evaluate: Evaluate, start: Summit, effort: Effort) -> Summit:
    """One loop does the climbs and the differences, so that ``evaluate`` is compiled once."""
    xp, dtype, size = namespace(start.frame), start.frame.dtype, len(start.frame)

    def job(carry: tuple[Array, Summit, Array]) -> tuple[Array, Summit, Array]:
        """The first climbs. Each of the others takes the gradient a step along one axis."""
        (number, now, slopes), climbs = carry, carry[0] == 0

        def in_frame(x: Array, effects: PyTree) -> tuple[Point, PyTree]:
            point, left = evaluate(now.point.position + now.frame @ x, effects)
            return Point(x, point.log_density, point.gradient @ now.frame), (point, left)

        first = (effort.step * (xp.arange(1, size + 1) == number)).astype(dtype)
        end, (point, effects) = climb(
            lambda x, carried: in_frame(x, carried[1]),
            first,
            (now.point._replace(log_density=xp.array(-xp.inf, dtype)), now.effects),
            xp.where(climbs, effort.passes, 1),
            effort.level / _CLOSER,
            _LONGEST_STEP,
            min(2 * size, _MOST_MEMORY),
        )
        slope = xp.where(xp.isfinite(end.log_density), end.gradient, xp.nan)
        now = chosen(climbs, now._replace(point=point, effects=effects), now)
        return number + 1, now, xp.where(xp.arange(size + 1)[:, None] == number, slope, slopes)

    def one_round(carry: tuple[Array, Summit]) -> tuple[Array, Summit]:
        jobs, blank = xp.where(effort.rounds > 0, size + 1, 1), xp.zeros((size + 1, size), dtype)
        _, now, slopes = while_loop(lambda x: x[0] < jobs, job, (xp.int32(0), carry[1], blank))
        hessian = ((slopes[0] - slopes[1:]) / effort.step).astype(dtype)
        known = xp.isfinite(hessian).all() & (effort.rounds > 0)
        root, least = whitening(
            xp.where(known, hessian, xp.eye(size, dtype=dtype)), _LEAST_CURVATURE
        )
        level = xp.linalg.norm(slopes[0] @ root) <= effort.level
        converged = level & (least > _LEAST_CURVATURE) & (known | (effort.rounds == 0))
        over = converged | ~xp.isfinite(now.point.log_density)
        count = xp.where(over, effort.rounds + 1, carry[0] + 1).astype(xp.int32)
        return count, now._replace(frame=now.frame @ root, converged=converged)

    return while_loop(
        lambda x: x[0] < xp.maximum(effort.rounds, 1), one_round, (xp.int32(0), start)
    )[1]
