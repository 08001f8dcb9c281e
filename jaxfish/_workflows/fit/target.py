"""A model's posterior as the mode finder and the chains see it, and their programs."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from jaxfish._runtime.engine import compile_quickly
from jaxfish._workflows.contract import Draw, Form, Position
from jaxfish._workflows.fit.sample import Status, status_of
from jaxfish._workflows.sites import Sites, log_joint, over_draws, traced
from jaxfish.inference import _ascent, _hmc
from jaxfish.inference._ascent import Point

DETAILED = 8  # of the first positions of a batch, whose details a replay keeps
_SOFTNESS = 0.01  # of a hard limit, in the unit of its violation

Scalar = Float[Array, ""]


class Target(NamedTuple):
    """A position is ``center + frame @ x``, for an ``x`` that should be nearly standard normal."""

    data: PyTree
    center: Position
    frame: Float[Array, "coordinate coordinate"]
    held: Position  # 1 for a coordinate that stays at zero
    jacobian: Scalar  # 1 to count that of the position, and 0 for the mode of the sites' values

    def position(self, x: Position) -> Position:
        return self.center + x @ self.frame.T

    def draw(self, form: Form, x: Position) -> tuple[Draw, Sites]:
        return traced(form.at_position, self.data, self.position(x) * (1 - self.held))

    def log_density(self, form: Form, x: Position) -> Scalar:
        return self.log_density_at(form, self.position(x))

    def log_density_at(self, form: Form, position: Position) -> Scalar:
        value = log_posterior(form, self.data, position * (1 - self.held), self.jacobian)
        return value - 0.5 * self.held @ position**2


def log_posterior(form: Form, data: PyTree, position: Position, jacobian: ArrayLike = 1) -> Scalar:
    """Beyond a hard limit it falls away smoothly, so that a gradient can lead back."""
    draw, sites = traced(form.at_position, data, position)
    value = log_joint(sites) + jacobian * draw.log_jacobian
    value -= 0.5 * (draw.violation / _SOFTNESS) ** 2
    return jnp.where(jnp.isnan(value), -jnp.inf, value)


def limits_of(form: Form, data: PyTree) -> _hmc.Correction | None:
    """What keeps a chain within the model's hard limits, if it has any."""

    def correction(position: Position, _: Scalar) -> Scalar:
        return jnp.where(traced(form.at_position, data, position)[0].violation == 0, 0, -jnp.inf)

    return correction if form.has_limits else None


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
    data: PyTree,
    chains: _hmc.Chains,
    length: Int[Array, ""],
    smoothed: PyTree = None,
    *,
    form: Form,
) -> _hmc.Window:
    """Any ``smoothed`` data steer the trajectories."""

    def exact(position: Position, steering: Scalar) -> Scalar:
        return log_posterior(form, data, position) - steering

    steering, correction = (data, limits_of(form, data)) if smoothed is None else (smoothed, exact)
    log_density = partial(log_posterior, form, steering)
    return _hmc.window(key, log_density, chains, length, correction=correction)


def replay(data: PyTree, positions: Float[Array, "draw coordinate"], *, form: Form) -> Replayed:
    def one(position: Position) -> Replayed:
        draw = traced(form.at_position, data, position)[0]
        return Replayed(draw.values, status_of(draw), draw.details)

    every = over_draws(one, positions, form.is_large)
    return every._replace(details=jax.tree.map(lambda x: x[:DETAILED], every.details))


compile_quickly(window)
compile_quickly(ascend, replay, _hmc.retune, seldom_run=True)
