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
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from jaxfish.inference._ascent import Point, ascend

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


def expanded(
    log_density: Callable[[Position], Array],
    outer: Int[Array, " outer"],
    at_once: int,
    fixed: Float[Array, " outer"],
    start: Expansion,
) -> tuple[Point, Expansion]:
    """As ``_marginal.integrated``, but for its constant. It takes so many gradients ``at_once``."""
    size, (level, *steps) = len(start.center), _SIZES[fixed.dtype.name]
    origin = start.center + start.response @ (fixed - start.center[outer])
    end = ascend(lambda x: log_density(origin + start.frame @ x), 0 * origin, _PASSES, level)
    center, unit = origin + start.frame @ end.position, jnp.eye(size, dtype=origin.dtype)

    def sweep(carry: tuple[Matrix, Array], step: Array) -> tuple[tuple[Matrix, Array], Array]:
        """Each gradient at a step along an axis, and last that at the center."""
        axes = jnp.pad(carry[0].T, ((0, 1 + -(size + 1) % at_once), (0, 0)))
        slopes = lax.map(jax.grad(log_density), center + step * axes, batch_size=at_once)[
            : size + 1
        ]

        def whitened() -> tuple[Matrix, Array]:
            hessian = (slopes[-1] - slopes[:-1]) @ carry[0] / step + unit[:, outer] @ unit[outer]
            lower = jnp.linalg.cholesky(hessian)
            frame = solve_triangular(lower, carry[0].T, lower=True).T
            return frame, carry[1] - jnp.log(jnp.diagonal(lower)).sum()

        return lax.cond(step == sizes[0], whitened, lambda: carry), slopes

    sizes = jnp.array([steps[0] / 2, steps[1], -steps[1]], origin.dtype)
    (frame, volume), (_, up, down) = lax.scan(sweep, (start.frame, start.log_volume), sizes)
    gradient, rest = up[-1], up[-1] @ frame  # the second is the Newton step that is left
    skew = jnp.sum(up + down - 2 * gradient, 0) / (2 * steps[1] ** 2)
    response = unit[:, outer] + frame @ ((up - down)[:-1, outer] / (2 * steps[1]))
    value = end.log_density + volume + rest @ (rest / 2 + skew @ frame)
    found = (jnp.linalg.norm(rest) < _UNSETTLED * level) & jnp.isfinite(value)
    point = Point(fixed, jnp.where(found, value, -jnp.inf), (gradient + skew) @ response)
    return point, Expansion(center + frame @ rest, frame, response, frame @ (skew @ frame), volume)
