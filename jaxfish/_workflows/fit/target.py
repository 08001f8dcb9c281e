"""A model's posterior as the mode finder and the chains see it, and their programs."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jaxfish._cpu.logarithm import positive_log
from jaxfish._cpu.loops import scan_first
from jaxfish._runtime.engine import compile_quickly
from jaxfish._runtime.forms import by_device
from jaxfish._workflows.contract import Form, Position
from jaxfish._workflows.fit.sample import Status, status_of
from jaxfish._workflows.sites import log_joint, traced
from jaxfish.inference import _hmc
from jaxfish.inference._ascent import Point
from jaxfish.inference._bends import Bends
from jaxfish.inference._integrator import Motion, Plan, Rows, Steps, Visits, integrate, step
from jaxfish.inference._metric import Frame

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
    scale: Float[Array, " rest"] | None = None  # of any coordinates beyond the frame's

    def position(self, x: Position) -> Position:
        if self.scale is None:
            return self.center + x @ self.frame.T
        return Frame(self.center, self.frame, self.scale).outward(x)

    def log_density(self, form: Form, x: Position) -> Scalar:
        return self.log_density_at(form, self.position(x))

    def log_density_at(self, form: Form, position: Position) -> Scalar:
        return self.with_violation(form, position)[0]

    def with_violation(self, form: Form, position: Position) -> tuple[Scalar, Scalar]:
        value, violation = _scored(form, self.data, position * (1 - self.held), self.jacobian)
        return value - 0.5 * self.held @ position**2, violation


def log_posterior(form: Form, data: PyTree, position: Position, jacobian: ArrayLike = 1) -> Scalar:
    """Beyond a hard limit it falls away smoothly, so that a gradient can lead back."""
    return _scored(form, data, position, jacobian)[0]


def _scored(
    form: Form, data: PyTree, position: Position, jacobian: ArrayLike
) -> tuple[Scalar, Scalar]:
    draw, sites = traced(form.at_position, data, position)
    value = log_joint(sites) + jacobian * draw.log_jacobian
    value -= 0.5 * (draw.violation / _SOFTNESS) ** 2
    return jnp.where(jnp.isnan(value), -jnp.inf, value), jnp.asarray(draw.violation, value.dtype)


def limits_of(form: Form, data: PyTree) -> _hmc.Correction | None:
    """What keeps a chain within the model's hard limits, if it has any."""

    def correction(position: Position, _: Scalar) -> Scalar:
        return jnp.where(traced(form.at_position, data, position)[0].violation == 0, 0, -jnp.inf)

    return correction if form.has_limits else None


Bent = tuple[Target, Bends]


class Replayed(NamedTuple):
    """With draws first."""

    values: Float[Array, "draw row"]
    status: Status
    details: Mapping[str, Array]


def steps(
    bent: Bent,
    motion: Motion,
    plan: Plan,
    rows: Rows,
    passes: Int[Array, ""],
    level: Scalar,
    *,
    form: Form,
) -> tuple[Motion, Steps, Point, Int[Array, ""]]:
    return integrate(partial(_visited, bent, form), motion, plan, rows, passes, level)


def one_step(
    bent: Bent, motion: Motion, plan: Plan, rows: Rows, *, form: Form
) -> tuple[Motion, Steps]:
    """One of ``steps``. It has no loop, at each pass of which a GPU would wait."""
    return step(partial(_visited, bent, form), motion, plan, rows)


def _visited(bent: Bent, form: Form, x: Float[Array, "chain coordinate"]) -> Visits:
    """There may be a first axis of targets, among which the chains are then shared evenly."""
    target, bends = bent
    if target.center.ndim > 1:
        seated = x.reshape(len(target.center), -1, x.shape[1])
        every: Visits = jax.vmap(lambda own, x: _visited(own, form, x))(bent, seated)
        return Visits._make(y.reshape(len(x), *y.shape[2:]) for y in every)

    def scored(x: Position) -> tuple[Scalar, Scalar]:
        position, slopes = bends.outward(target.position(x))
        value, violation = target.with_violation(form, position)
        return value + positive_log(slopes).sum(), violation

    (value, violation), gradient = jax.vmap(jax.value_and_grad(scored, has_aux=True))(x)
    return Visits(x, value, gradient, violation)


def replay(
    data: PyTree, positions: Float[Array, "draw coordinate"], count: Int[Array, ""], *, form: Form
) -> Replayed:
    """A CPU takes a few at a time, and stops once it has the first ``count``."""

    def one(position: Position) -> Replayed:
        draw = traced(form.at_position, data, position)[0]
        return Replayed(draw.values, status_of(draw), draw.details)

    def in_batches(positions: Array) -> Replayed:
        size = 1 if form.is_large else DETAILED
        batches = positions.reshape(-1, size, positions.shape[1])
        wanted = -(-count // size)
        _, every = scan_first(wanted, lambda _, x: (None, jax.vmap(one)(x)), None, batches)
        return jax.tree.map(lambda x: x.reshape(len(positions), *x.shape[2:]), every)

    every = by_device(positions, cpu=in_batches, default=jax.vmap(one))
    return every._replace(details=jax.tree.map(lambda x: x[:DETAILED], every.details))


compile_quickly(steps)
compile_quickly(replay, seldom_run=True)
