"""The catch-at-age posterior as the optimizer and the chains see it, and their programs."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxfish import dynamics
from jaxfish._runtime.engine import compile_quickly
from jaxfish.dynamics._population import Scalar
from jaxfish.inference import _ascent, _dense_hmc
from jaxfish.inference._ascent import Point
from jaxfish.models._ssra import at_age, smooth
from jaxfish.models._ssra.design import Data, Design
from jaxfish.models._ssra.replay import History, Past, reference_shares
from jaxfish.models._ssra.smooth import Anchor, Position

_SOFTNESS = 0.01  # of a limit on depletion, or on the share of an equilibrium catch


class Target(NamedTuple):
    """A position is ``center + frame @ x``, for an ``x`` that should be nearly standard normal."""

    data: Data
    anchor: Anchor
    center: Position
    frame: Float[Array, "coordinate coordinate"]
    held: Position  # 1 for a coordinate that stays at zero
    jacobian: Scalar  # 1 for the posterior, and 0 for the mode of the model's standard normals

    def position(self, x: Position) -> Position:
        return self.center + x @ self.frame.T

    def log_density(self, design: Design, x: Position) -> Scalar:
        """Beyond a hard limit it falls away smoothly, so that a gradient can lead back."""
        position = self.position(x)
        draw = smooth.draw_at(design, self.data, self.anchor, position * (1 - self.held))
        value, violation = smooth.log_joint(design, self.data, draw)
        value += self.jacobian * draw.log_jacobian - 0.5 * (violation / _SOFTNESS) ** 2
        return jnp.where(jnp.isnan(value), -jnp.inf, value) - 0.5 * self.held @ position**2

    def allowed(self, design: Design, x: Position) -> Bool[Array, ""]:
        if design.begins == "unfished" and not design.depletion_families:
            return jnp.array(True)
        draw = smooth.draw_at(design, self.data, self.anchor, self.position(x))
        return smooth.log_joint(design, self.data, draw)[1] == 0


def ascend(
    target: Target,
    starts: Float[Array, "start coordinate"],
    passes: Int[Array, ""],
    tolerance: Scalar,
    *,
    design: Design,
) -> Point:
    return _ascent.ascend(partial(target.log_density, design), starts, passes, tolerance)


def window(
    key: PRNGKeyArray,
    target: Target,
    points: Point,
    tuning: _dense_hmc.Tuning,
    length: Int[Array, ""],
    *,
    design: Design,
) -> _dense_hmc.Window:
    return _dense_hmc.window(
        key,
        partial(target.log_density, design),
        partial(target.allowed, design),
        points,
        tuning,
        length,
    )


class Details(NamedTuple):
    """What is needed of a few draws only."""

    curves: Float[Array, "draw curve age sex"]
    compositions: tuple[Float[Array, "draw year bin"], ...]
    f: Float[Array, "draw year age sex"]
    ssb: Float[Array, "draw year"]  # ramp included
    levels: Float[Array, "draw coordinate"]
    units: Float[Array, "draw coordinate"]


class Replayed(NamedTuple):
    values: Float[Array, "draw row"]  # as ``trajectory.of_values`` takes them
    history: History  # with draws first
    catch: Float[Array, "draw year"]  # in weight
    details: Details


def replay(
    data: Data, anchor: Anchor, positions: Float[Array, "draw coordinate"], *, design: Design
) -> Replayed:
    def one(position: Position) -> Replayed:
        assert design.at_age and data.at_age
        draw = smooth.draw_at(design, data, anchor, position)
        run, first, years = draw.run, design.lead_in - 1, draw.run.years
        best = dynamics.maximum_sustainable_yield(
            run.future, reference_shares(data, years.f[first:]), data.max_f
        )
        past = Past(
            years.ssb,
            years.recruits,
            run.deviations,
            years.f,
            run.apical_f,
            run.abundances.T,
            run.mortality,
            years.solved & (smooth.log_joint(design, data, draw)[1] == 0),
        )
        found = at_age.conditions(design.at_age, data.at_age, draw.parameters)
        f_at_age = years.z - found.biology.natural_mortality
        return Replayed(
            jnp.concatenate(
                [draw.scores, draw.innovations[first + 1 :], draw.initial, years.f.ravel()]
            ),
            History(
                draw.parameters,
                run.stock.ssb0,
                best.catch,
                best.f.sum(),
                best.ssb,
                jax.tree.map(lambda x: x[first:], past),
            ),
            at_age.catch_in_weight(data.at_age, years)[first:].sum(1),
            Details(found.curves, run.compositions, f_at_age, years.ssb, draw.levels, draw.units),
        )

    return jax.vmap(one)(positions)


compile_quickly(window)
compile_quickly(ascend, replay, _dense_hmc.retune, seldom_run=True)
