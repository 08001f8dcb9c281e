"""A model's marginal likelihood by Laplace's method, as compiled programs see it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxfish._runtime.engine import compile_quickly
from jaxfish._runtime.forms import by_device
from jaxfish._workflows.contract import Draw, Form, MarkovForm, Position
from jaxfish._workflows.fit.target import Target
from jaxfish._workflows.sites import over_draws, traced
from jaxfish.inference import _expansion, _marginal
from jaxfish.inference._ascent import Point
from jaxfish.inference._expansion import Density, Expansion, Spread
from jaxfish.inference._summit import Effort, Evaluate, Summit, maximized

_AT_ONCE = 16  # gradients, on a CPU
_AXES = 200  # of the states' spread
_MARKOV_STEP, _DENSE_STEP = 0.01, 0.2  # in SDs, to the points of a spread
_EFFORTS = {
    (True, 64): Effort(10, 100, 0.01, 1e-3),
    (False, 64): Effort(4, 12, 0.3, 0.2),
    (False, 32): Effort(4, 12, 1.0, 0.5),
}


class Integral(NamedTuple):
    data: PyTree
    held: Position  # as in a ``Target``
    outer: Int[Array, " outer"]  # the coordinates that are not integrated over

    def target(self) -> Target:
        """In which a coordinate stands for itself, and has no frame to be multiplied by."""
        return Target._make([self.data, self.held, None, self.held, 1.0, None])


def effort_for(form: Form, precision: int) -> Effort:
    return _EFFORTS[isinstance(form, MarkovForm), precision]


def summit(integral: Integral, start: Summit, effort: Effort, *, form: Form) -> Summit:
    """The effects are an ``Effects`` if the form is Markov, and otherwise an ``Expansion``."""
    if isinstance(form, MarkovForm):
        joint = partial(form.joint, integral.data)
        return maximized(partial(_marginal.integrated, joint), start, effort)

    return of_expansions(partial(dense, integral, form), start, effort)


def of_expansions(evaluate: Evaluate, start: Summit, effort: Effort) -> Summit:
    if len(start.frame):
        return maximized(evaluate, start, effort)
    point, effects = evaluate(start.point.position, start.effects)
    return Summit(point, start.frame, effects, point.log_density > -jnp.inf)


def dense(
    integral: Integral, form: Form, fixed: Array, start: Expansion
) -> tuple[Point, Expansion]:
    def own(at_once: int, fixed: Array, start: Expansion) -> tuple[Point, Expansion]:
        density = Density.traced(partial(integral.target().log_density_at, form), at_once)
        return _expansion.expanded(density, integral.outer, fixed, start)

    few, every = 1 if form.is_large else _AT_ONCE, len(integral.held) + 1
    return by_device(fixed, start, cpu=partial(own, few), default=partial(own, every))


def spread(integral: Integral, top: Summit, *, form: Form) -> Spread:
    """Of the positions. A Markov model's estimate is its mode, as in SAM, and not its mean.

    So that its cost is linear in years, its states have a sketch in place of a whole root.
    """
    if not isinstance(form, MarkovForm):
        return _expansion.spread_of(top.effects, integral.outer, top.frame, _DENSE_STEP)
    fixed, (states, factor) = top.point.position, top.effects
    directions, sds, _ = jnp.linalg.svd(top.frame)
    short = directions * jnp.minimum(sds, 1)  # so that a step is small where the data say nothing
    moved = _marginal.response(partial(form.joint, integral.data), fixed, top.effects) @ short
    axes = max(_AXES, 3 * states.shape[1])
    rows = jnp.concatenate([moved, factor.sketch(jax.random.key(0), axes)], -1)
    frame = jnp.vstack([jnp.pad(short, ((0, 0), (0, axes))), rows.reshape(states.size, -1)])
    center, stretch = jnp.append(fixed, states), jnp.maximum(jnp.pad(sds, (0, axes)), 1)
    return Spread(center, frame, 0 * center, 0 * frame[0], _MARKOV_STEP, stretch)


def position_of(top: Summit) -> Position:
    """At the mode of the effects."""
    if isinstance(top.effects, Expansion):
        return top.effects.center
    return top.point.position.__array_namespace__().append(top.point.position, top.effects.states)


def estimated(
    output: Callable[[Draw], Float[Array, " n"]], integral: Integral, top: Summit, form: Form
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """A few numbers of a draw, and their standard errors."""

    def at(position: Position) -> Array:
        return output(traced(form.at_position, integral.data, position * (1 - integral.held))[0])

    if isinstance(form, MarkovForm):
        joint, fixed = partial(form.joint, integral.data), top.point.position
        variances = _marginal.variances(
            lambda *x: at(jnp.append(*x)), joint, fixed, top.frame, top.effects
        )
        return at(position_of(top)), jnp.sqrt(variances)
    own = spread(integral, top, form=form)
    middle, slopes = own.summarized(over_draws(at, own.points(), form.is_large))
    return middle, jnp.sqrt(jnp.sum(slopes**2, 0))


compile_quickly(summit)
compile_quickly(spread, seldom_run=True)
