"""A model's posterior as the mode finder and the chains see it, and their programs."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxfish._runtime.engine import compile_quickly
from jaxfish._workflows.contract import Draw, Form, Position
from jaxfish._workflows.fit.sample import Status, status_of
from jaxfish._workflows.sites import Sites, log_joint, traced
from jaxfish.inference import _ascent, _dense_hmc
from jaxfish.inference._ascent import Point

_SOFTNESS = 0.01  # of a hard limit, in the unit of its violation

Scalar = Float[Array, ""]


class Target(NamedTuple):
    """A position is ``center + frame @ x``, for an ``x`` that should be nearly standard normal."""

    data: PyTree
    center: Position
    frame: Float[Array, "coordinate coordinate"]
    held: Position  # 1 for a coordinate that stays at zero
    jacobian: Scalar  # 1 for the posterior, and 0 for the mode of the model's own sites

    def position(self, x: Position) -> Position:
        return self.center + x @ self.frame.T

    def draw(self, form: Form, x: Position) -> tuple[Draw, Sites]:
        return traced(form.at_position, self.data, self.position(x) * (1 - self.held))

    def log_density(self, form: Form, x: Position) -> Scalar:
        """Beyond a hard limit it falls away smoothly, so that a gradient can lead back."""
        position = self.position(x)
        draw, sites = traced(form.at_position, self.data, position * (1 - self.held))
        value = log_joint(sites) + self.jacobian * draw.log_jacobian
        value -= 0.5 * (draw.violation / _SOFTNESS) ** 2
        return jnp.where(jnp.isnan(value), -jnp.inf, value) - 0.5 * self.held @ position**2

    def allowed(self, form: Form, x: Position) -> Bool[Array, ""]:
        return jnp.asarray(not form.has_limits or self.draw(form, x)[0].violation == 0)


class Replayed(NamedTuple):
    """With draws first."""

    values: Float[Array, "draw row"]
    status: Status
    details: Mapping[str, Array]


def ascend(
    target: Target,
    starts: Float[Array, "start coordinate"],
    passes: Int[Array, ""],
    tolerance: Scalar,
    *,
    form: Form,
) -> Point:
    return _ascent.ascend(partial(target.log_density, form), starts, passes, tolerance)


def window(
    key: PRNGKeyArray,
    target: Target,
    points: Point,
    tuning: _dense_hmc.Tuning,
    length: Int[Array, ""],
    *,
    form: Form,
) -> _dense_hmc.Window:
    log_density, allowed = partial(target.log_density, form), partial(target.allowed, form)
    return _dense_hmc.window(key, log_density, allowed, points, tuning, length)


def replay(data: PyTree, positions: Float[Array, "draw coordinate"], *, form: Form) -> Replayed:
    def one(position: Position) -> Replayed:
        draw = traced(form.at_position, data, position)[0]
        return Replayed(draw.values, status_of(draw), draw.details)

    return jax.vmap(one)(positions)


compile_quickly(window)
compile_quickly(ascend, replay, _dense_hmc.retune, seldom_run=True)
