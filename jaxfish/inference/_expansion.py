"""Laplace's method for random effects with a dense Hessian, from nothing but gradients.

Differences along the axes of a frame that whitens the Hessian give the third derivatives that the
marginal's gradient needs, at a fraction of the time that they take to compile. The same ones say
how far the effects' mean lies from their mode. This is tested equal to ``_marginal``.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfish.inference._ascent import Point, ascend
from jaxfish.inference._flow import cond, inverse_root, namespace, scan

Position = Float[Array, " coordinate"]
Matrix = Float[Array, "coordinate coordinate"]

_PASSES = 400
# In SDs: the longest gradient at a mode, and the steps for second and for third derivatives.
_SIZES = {"float64": (2e-3, 1e-4, 0.05), "float32": (0.1, 0.05, 0.3)}
_UNSETTLED = 50  # times that gradient, beyond which there is no mode
_MOST_CORRECTION = 2.0  # in SDs


class Expansion(NamedTuple):
    """About the mode of all coordinates but the ``outer`` ones, which are given."""

    center: Position
    frame: Matrix  # a root of their covariance, with zeros in the outer rows and columns
    response: Float[Array, "coordinate outer"]  # the slopes of the center
    shift: Position  # of the mean from the mode
    log_volume: Float[Array, ""]  # of the frame


class Spread(NamedTuple):
    """A normal about a mode, and the points from which an output's mean and spread are found."""

    center: Position
    frame: Float[Array, "coordinate axis"]
    shift: Position
    bends: Float[Array, " axis"]  # 1 where the curvature of an output adds to its mean
    step: Any
    stretch: Any = 1.0  # by axis: how many times longer it is than in the frame

    def points(self) -> Float[Array, "2+2*axis coordinate"]:
        xp, axes = self.frame.__array_namespace__(), self.frame.T
        pairs = xp.stack([axes, -axes], 1).reshape(-1, len(self.center))
        return self.center + self.step * xp.concatenate(
            [xp.stack([0 * self.shift, self.shift]), pairs]
        )

    def summarized(self, x: Any) -> tuple[Any, Any]:
        """From an output at those: its mean to second order, and its slope along each axis."""
        xp, up, down = x.__array_namespace__(), x[2::2], x[3::2]
        slopes = ((up - down).T * self.stretch).T / (2 * self.step)
        bend = xp.tensordot(self.bends, up + down - 2 * x[0], 1) / (2 * self.step**2)
        most = _MOST_CORRECTION * xp.sqrt((slopes**2).sum(0))
        return x[0] + xp.nan_to_num(xp.clip((x[1] - x[0]) / self.step + bend, -most, most)), slopes


def first_expansion(center: np.ndarray, frame: np.ndarray, outer: np.ndarray) -> Expansion:
    """From a joint mode, and a root of the inverse Hessian there."""
    inner, own = np.setdiff1d(np.arange(len(center)), outer), np.zeros_like(frame)
    upper = np.linalg.qr(np.linalg.inv(frame)[:, inner], mode="r")
    own[np.ix_(inner, inner)] = np.linalg.inv(upper)
    volume = -np.log(abs(np.diag(upper))).sum()
    return Expansion._make([center, own, np.eye(len(center))[:, outer], 0 * center, volume])


def spread_of(own: Expansion, outer: Any, outer_frame: Any, step: float) -> Spread:
    """With the uncertainty of the outer coordinates, whose covariance has the root given."""
    places = (np.arange(len(own.center)) == outer[:, None]).astype(own.center.dtype)
    frame = own.frame + own.response @ outer_frame @ places
    return Spread(own.center, frame, own.shift, 1 - places.sum(0), step)


class Density(NamedTuple):
    """What an expansion asks of a log density."""

    climbed: Callable[[Position, Matrix, int, float], Point]  # from an origin, in a frame
    gradients: Callable[[Float[Array, "point coordinate"]], Float[Array, "point coordinate"]]

    @classmethod
    def traced(cls, log_density: Callable[[Position], Array], at_once: int) -> "Density":
        """For use within a compiled program, which takes so many gradients ``at_once``."""

        def climbed(origin: Position, frame: Matrix, passes: int, level: float) -> Point:
            return ascend(lambda x: log_density(origin + frame @ x), 0 * origin, passes, level)

        def gradients(points: Array) -> Array:
            whole = jnp.pad(points, ((0, -len(points) % at_once), (0, 0)), "edge")
            return lax.map(jax.grad(log_density), whole, batch_size=at_once)[: len(points)]

        return cls(climbed, gradients)


def expanded(
    density: Density, outer: Int[Array, " outer"], fixed: Float[Array, " outer"], start: Expansion
) -> tuple[Point, Expansion]:
    """As ``_marginal.integrated``, but for its constant."""
    size, (level, *steps) = len(start.center), _SIZES[fixed.dtype.name]
    origin = start.center + start.response @ (fixed - start.center[outer])
    end, xp = density.climbed(origin, start.frame, _PASSES, level), namespace(origin)
    center, unit = origin + start.frame @ end.position, xp.eye(size, dtype=origin.dtype)

    def sweep(carry: tuple[Matrix, Array], step: Array) -> tuple[tuple[Matrix, Array], Array]:
        """Each gradient at a step along an axis, and last that at the center."""
        slopes = density.gradients(center + step * xp.pad(carry[0].T, ((0, 1), (0, 0))))

        def whitened() -> tuple[Matrix, Array]:
            hessian = (slopes[-1] - slopes[:-1]) @ carry[0] / step + unit[:, outer] @ unit[outer]
            root = inverse_root(hessian)
            return carry[0] @ root.T, carry[1] + xp.log(xp.diagonal(root)).sum()

        return cond(step == sizes[0], whitened, carry), slopes

    sizes = xp.array([steps[0] / 2, steps[1], -steps[1]], origin.dtype)
    (frame, volume), (_, up, down) = scan(sweep, (xp.asarray(start.frame), start.log_volume), sizes)
    gradient, rest = up[-1], up[-1] @ frame  # the second is the Newton step that is left
    skew = xp.sum(up + down - 2 * gradient, 0) / (2 * steps[1] ** 2)
    response = unit[:, outer] + frame @ ((up - down)[:-1, outer] / (2 * steps[1]))
    value = end.log_density + volume + rest @ (rest / 2 + skew @ frame)
    found = (xp.linalg.norm(rest) < _UNSETTLED * level) & xp.isfinite(value)
    point = Point(fixed, xp.where(found, value, -xp.inf), (gradient + skew) @ response)
    return point, Expansion(center + frame @ rest, frame, response, frame @ (skew @ frame), volume)
