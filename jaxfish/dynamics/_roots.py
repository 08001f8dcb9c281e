"""Roots and peaks of a function of F, with implicit derivatives."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfish._cpu.loops import every_pass, until_still
from jaxfish._runtime.forms import by_device

_GRID = 16
_BISECTIONS = 18
_NEWTON_STEPS = 32
_SECTIONS, _SECTIONINGS, _LAST_STEPS = 32, 3, 2

Scalar = Float[Array, ""]
Curve = Callable[[Scalar], Scalar]
_Search = tuple[Scalar, Scalar, Scalar]


def highest_peak(curve: Curve, max_f: Scalar) -> Scalar:
    """The F in [0, max_f] at which a yield curve is highest.

    A grid comes first, since dome selectivity can give the curve more than one peak.
    """

    def bisect(_: int, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        low, high = bracket
        middle = 0.5 * (low + high)
        level, slope = _with_slope(curve, middle)
        rising = (slope > 0) & (level > 0)
        return jnp.where(rising, middle, low), jnp.where(rising, high, middle)

    grid = max_f * jnp.linspace(0, 1, _GRID + 1, dtype=max_f.dtype) ** 2
    best = jnp.argmax(jnp.nan_to_num(lax.map(curve, grid), nan=-jnp.inf))
    bracket = grid[jnp.maximum(best - 1, 0)], grid[jnp.minimum(best + 1, _GRID)]
    low, high = lax.stop_gradient(lax.fori_loop(0, _BISECTIONS, bisect, bracket))
    at_limit = high == max_f
    # Bisection has no derivative. That comes from what holds at its answer.
    return lax.custom_root(
        lambda f: jnp.where(at_limit, f - max_f, _with_slope(curve, f)[1]),
        jnp.where(at_limit, high, 0.5 * (low + high)),
        lambda _, peak: peak,
        _divide,
    )


def lowest_root(gap: Curve, max_f: Scalar) -> tuple[Scalar, Scalar]:
    """The smallest F in [0, max_f] at which ``gap``, positive and convex from F = 0, reaches zero.

    Returns F and the gap left there, which is zero at a root. Without a root, F is where the gap
    is least, and is taken not to vary. ``gap`` must be relative (of order one).
    """
    tolerance = float(jnp.finfo(max_f.dtype).eps) ** 0.7

    def solve(function: Curve, start: Scalar) -> Scalar:
        def step(carry: _Search) -> tuple[_Search, Array]:
            low, high, f = carry
            value, slope = _with_slope(function, f)
            short = (value > 0) & (slope < 0)
            low, high = jnp.where(short, f, low), jnp.where(short, high, f)
            newton = f - value / slope
            safe = (slope < 0) & (newton >= low) & (newton <= high)
            new = jnp.where(safe, newton, 0.5 * (low + high))
            # An element that has come to rest stays there, however many passes follow.
            moving = jnp.abs(new - f) > tolerance
            return (jnp.where(moving, low, new), jnp.where(moving, high, new), new), moving

        def narrowed(_: int, search: _Search) -> _Search:
            points = search[0] + (search[1] - search[0]) * parts
            value, slope = jax.vmap(partial(_with_slope, function))(points[1:-1])
            short = jnp.argmin(jnp.append((value > 0) & (slope < 0), False))
            return points[short], points[short + 1], points[short]

        def side_by_side(search: _Search) -> _Search:
            """A GPU takes many points for the launches of one, and so needs few passes."""
            return every_pass(
                step, lax.fori_loop(0, _SECTIONINGS, narrowed, search), _LAST_STEPS, False
            )

        parts = jnp.linspace(0, 1, _SECTIONS + 1, dtype=max_f.dtype)
        in_turn = partial(until_still, step, passes=_NEWTON_STEPS)
        return by_device((start, max_f, start), cpu=in_turn, default=side_by_side)[2]

    f = lax.custom_root(gap, jnp.zeros_like(max_f), solve, _divide)
    left = jnp.abs(gap(f))
    is_root = left < 100 * tolerance
    return jnp.where(is_root, f, lax.stop_gradient(f)), jnp.where(is_root, 0, left)


def _with_slope(curve: Curve, f: Scalar) -> tuple[Scalar, Scalar]:
    return jax.jvp(curve, (f,), (jnp.ones_like(f),))


def _divide(linear: Curve, y: Scalar) -> Scalar:
    slope = linear(jnp.ones_like(y))
    return y / jnp.where(slope == 0, 1, slope)
