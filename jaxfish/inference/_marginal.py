"""Laplace's approximation to the integral of a density over random effects, and its gradient.

The mode of the effects is a root of their gradient, so it is differentiated implicitly. The slope
of the log determinant needs only the inverse Hessian's own band.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfish.inference._ascent import Point
from jaxfish.inference._blocks import Factor, States, curvature, factored, unit_factor
from jaxfish.inference._flow import chosen

Fixed = Float[Array, " fixed"]
Scalar = Float[Array, ""]
# The log density, and a term that is only added at its mode, as for effects already integrated out.
Joint = Callable[[Fixed, States], tuple[Scalar, Scalar]]

_MOST_HESSIANS, _MOST_STEPS, _MOST_DAMPINGS = 200, 40, 16
_QUICK = 0.2  # a step that cuts the decrement by less than this calls for a new Hessian
_ENOUGH_RISE = 1e-4


class Effects(NamedTuple):
    """Their mode and their negative Hessian there, which start the search for the next."""

    states: States
    factor: Factor

    @classmethod
    def at(cls, states: States) -> "Effects":
        return cls(states, unit_factor(states))


class _Newton(NamedTuple):
    here: Point
    step: States
    length: Scalar
    useful: Bool[Array, ""]  # whether the Hessian in hand still is

    def decrement(self) -> Scalar:
        return jnp.vdot(self.here.gradient, self.step)


def integrated(joint: Joint, fixed: Fixed, start: Effects) -> tuple[Point, Effects]:
    """The log of the integral, which is minus infinity if the effects have no mode."""
    effects, found = _settled(lambda states: joint(fixed, states)[0], start)
    states, inverse = effects.states, effects.factor.inverse()

    def whole(fixed: Fixed, states: States) -> Scalar:
        """It has the marginal's slopes. That of the density makes up for any error in its mode."""
        band = curvature(lambda x: joint(fixed, x)[0], states)
        trace = jnp.vdot(band.diagonal, inverse.diagonal) / 2 + jnp.vdot(band.above, inverse.above)
        return jnp.add(*joint(fixed, states)) - trace

    direct, through = jax.grad(whole, (0, 1))(fixed, states)
    pull = effects.factor.solve(through)

    def implicit(fixed: Fixed) -> tuple[Scalar, Scalar]:
        values, slopes = jax.jvp(partial(joint, fixed), (states,), (pull,))
        return slopes[0], values[0] + values[1]

    gradient, value = jax.grad(implicit, has_aux=True)(fixed)
    value += effects.factor.log_volume() + 0.5 * states.size * math.log(2 * math.pi)
    return Point(fixed, jnp.where(found, value, -jnp.inf), gradient + direct), effects


def response(joint: Joint, fixed: Fixed, effects: Effects) -> Float[Array, "block state fixed"]:
    """The slopes of the effects' mode."""
    crossed = jax.jacfwd(jax.grad(lambda x, states: joint(x, states)[0], 1))(fixed, effects.states)
    return jax.vmap(effects.factor.solve, -1, -1)(crossed)


def variances(
    function: Callable[[Fixed, States], Float[Array, " n"]],
    joint: Joint,
    fixed: Fixed,
    frame: Float[Array, "fixed fixed"],
    effects: Effects,
) -> Float[Array, " n"]:
    """By the delta method. ``frame`` is a root of the fixed effects' covariance."""
    direct, through = jax.jacrev(function, (0, 1))(fixed, effects.states)
    whole = direct + jnp.tensordot(through, response(joint, fixed, effects), 2)
    given = jnp.sum(through * jax.vmap(effects.factor.solve)(through), (1, 2))
    return given + jnp.sum((whole @ frame) ** 2, 1)


def _settled(log_density: Callable[[States], Scalar], start: Effects) -> tuple[Effects, Array]:
    """Newton's method, which keeps a Hessian while that serves. Also says if it found a maximum."""
    precision = float(jnp.finfo(start.states.dtype).eps)
    tolerance, noise = precision**0.8 * max(start.states.size / 100, 1), precision**0.4

    def one_step(factor: Factor, now: _Newton) -> _Newton:
        position, decrement = now.here.position + now.length * now.step, now.decrement()
        trial = Point(position, *jax.value_and_grad(log_density)(position))
        risen = trial.log_density - now.here.log_density >= _ENOUGH_RISE * now.length * decrement
        better = (risen | (decrement < noise)) & jnp.isfinite(trial.gradient).all()
        moved = _Newton(trial, factor.solve(trial.gradient), jnp.ones_like(now.length), risen)
        quick = (moved.decrement() < _QUICK * decrement) | ~now.step.any()
        useful = quick & (moved.decrement() > tolerance / 4)
        stayed = now._replace(length=now.length / 4, useful=now.step.any())
        return chosen(better, moved._replace(useful=useful), stayed)

    def one_hessian(carry: tuple) -> tuple:
        count, now, factor, _ = carry
        now = lax.while_loop(
            lambda x: (x[0] < _MOST_STEPS) & x[1].useful,
            lambda x: (x[0] + 1, one_step(factor, x[1])),
            (0, now),
        )[1]
        stuck = (now.length < 1e-9) & (count > 0)
        factor, proper = _positive(log_density, now.here.position)
        now = _Newton(now.here, factor.solve(now.here.gradient), unit, jnp.array(True))
        level = ~(now.decrement() > tolerance)
        return jnp.where(level | stuck, _MOST_HESSIANS, count + 1), now, factor, level & proper

    zero, unit = jnp.zeros_like(start.states), jnp.ones((), start.states.dtype)
    first = _Newton(Point(start.states, -jnp.inf * unit, zero), zero, unit, jnp.array(True))
    _, end, factor, found = lax.while_loop(
        lambda x: x[0] < _MOST_HESSIANS, one_hessian, (0, first, start.factor, jnp.array(False))
    )
    return Effects(end.here.position, factor), found & jnp.isfinite(end.here.log_density)


def _positive(log_density: Callable[[States], Scalar], states: States) -> tuple[Factor, Array]:
    """The Hessian's factor, damped if that is needed, and whether it was not."""
    band = curvature(log_density, states)
    least = 1e-5 * jnp.abs(jnp.diagonal(band.diagonal, 0, 1, 2)).mean() + 1e-8

    def again(carry: tuple[Array, Factor]) -> tuple[Array, Factor]:
        tries = carry[0].astype(states.dtype)
        return carry[0] + 1, factored(band, jnp.where(tries > 0, least * 6**tries, 0))

    tries, factor = lax.while_loop(
        lambda x: (x[0] == 0) | ((x[0] < _MOST_DAMPINGS) & ~jnp.isfinite(x[1].log_volume())),
        again,
        (jnp.int32(0), unit_factor(states)),
    )
    return factor, (tries == 1) & jnp.isfinite(factor.log_volume())
