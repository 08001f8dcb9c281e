"""Curves of selectivity, retention or maturity, by age or by length."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.special import expit

_STEEPNESS = 20  # of the joins of a double normal, which is the value of Stock Synthesis


def logistic(x: Float[ArrayLike, "*n"], at_50: ArrayLike, at_95: ArrayLike) -> Float[Array, "*n"]:
    """The curve that is 0.5 at ``at_50`` and 0.95 at ``at_95``. It falls if those are reversed."""
    logit = math.log(19) * (x - at_50) / (at_95 - at_50)  # type: ignore[operator]
    return expit(logit) if isinstance(logit, np.ndarray) else jax.nn.sigmoid(logit)


def dome(
    x: Float[ArrayLike, "*n"],
    at_50: ArrayLike,
    at_95: ArrayLike,
    falls_at_50: ArrayLike,
    falls_at_95: ArrayLike,
) -> Float[Array, "*n"]:
    """A rising logistic times one that has fallen by half and by 95% at the last two points.

    Its peak is below 1: divide by the maximum to scale it.
    """
    return logistic(x, at_50, at_95) * logistic(x, falls_at_50, 2 * falls_at_50 - falls_at_95)  # type: ignore[operator]


def double_normal(
    x: Float[ArrayLike, "*n"],
    peak: ArrayLike,
    plateau_end: ArrayLike,
    rise: ArrayLike,
    fall: ArrayLike,
    first: tuple[ArrayLike, ArrayLike] | None = None,
    last: tuple[ArrayLike, ArrayLike] | None = None,
) -> Float[Array, "*n"]:
    """Half a normal curve that rises to 1 at ``peak``, a plateau, and half of one that falls.

    The limbs are ``exp(-(x - peak)**2 / rise)`` and ``exp(-(x - plateau_end)**2 / fall)``. A point
    ``(x, selectivity)`` as ``first`` or ``last`` stretches its limb to pass through that point. The
    parts are joined by steep curves, so the gradient is smooth.
    """

    def limb(top: ArrayLike, width: ArrayLike, end: tuple[ArrayLike, ArrayLike] | None) -> Array:
        bell = jnp.exp(-(jnp.subtract(x, top) ** 2) / width)
        if end is None:
            return bell
        there = jnp.exp(-(jnp.subtract(end[0], top) ** 2) / width)
        return jnp.subtract(1, end[1]) * (bell - there) / (1 - there) + end[1]

    def beyond(point: ArrayLike) -> Array:
        gap = jnp.subtract(x, point)
        return jax.nn.sigmoid(_STEEPNESS * gap / (1 + jnp.abs(gap)))

    risen, falling = beyond(peak), beyond(plateau_end)
    right = 1 - falling + falling * limb(plateau_end, fall, last)
    return (1 - risen) * limb(peak, rise, first) + risen * right


def spline(
    x: Float[np.ndarray, " n"],
    knots: Float[np.ndarray, " knot"],
    values: Float[ArrayLike, "*batch knot"],
    slopes: Float[ArrayLike, "*batch 2"] | None = None,
) -> Float[Array, "*batch n"]:
    """The cubic spline through some ``values``, such as those of log selectivity.

    It has these ``slopes`` at the first and last knots, or else no curvature there. Beyond them the
    end pieces carry on. ``x`` and the ``knots`` must be NumPy's arrays.
    """
    from scipy.interpolate import CubicSpline  # slow to import, and seldom needed

    unit, order = np.eye(len(knots) + 2), 2 if slopes is None else 1
    basis = CubicSpline(knots, unit[:-2], bc_type=((order, unit[-2]), (order, unit[-1])))(x)
    through = jnp.asarray(values)
    ends = jnp.zeros_like(through[..., :2]) if slopes is None else jnp.asarray(slopes)
    return jnp.concatenate([through, ends], -1) @ basis.T.astype(through.dtype)


def retention(
    x: Float[ArrayLike, "*n"], at_50: ArrayLike, width: ArrayLike, asymptote: ArrayLike = 1.0
) -> Float[Array, "*n"]:
    """The share of the catch that is kept: ``asymptote / (1 + exp((at_50 - x) / width))``."""
    return jax.nn.sigmoid(jnp.subtract(x, at_50) / width) * asymptote


def killed(retained: ArrayLike, discard_mortality: ArrayLike = 1.0) -> Array:
    """The share of the fish caught that die: those ``retained``, and some of those discarded.

    Selectivity times this is what ``Biology.selectivity`` stands for in a fleet that discards.
    """
    return jnp.add(retained, jnp.subtract(1, retained) * discard_mortality)
