"""The one compiled loop that holds a model's gradient. It steps HMC, visits points, or climbs.

Most steps turn exactly as they would under a standard normal, and are then kicked by what the
density adds to that (Casas, Sanz-Serna and Shaw 2022). In a frame that whitens the posterior, they
can be half as long again as a leapfrog's. Far out in a long tail the leapfrog is the better.

All that is random comes in a plan, so the host need not wait to learn what a chain has done.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfish.inference._ascent import Point, Search
from jaxfish.inference._flow import chosen, cond

Vectors = Float[Array, "*row chain coordinate"]
Numbers = Float[Array, "*row chain"]


class Visits(NamedTuple):
    position: Vectors
    log_density: Numbers
    gradient: Vectors
    violation: Numbers  # how far it is beyond any hard limits

    @property
    def point(self) -> Point:
        return Point(*self[:3])


class Plan(NamedTuple):
    """A row for each step."""

    given: Vectors  # the momentum of a trajectory that starts, or else a point to visit
    angle: Float[Array, " row"]  # zero for a visit
    turns: Bool[Array, " row"]  # or else the step is a leapfrog
    starts: Bool[Array, " row"]
    least_gain: Numbers  # with which the chain moves there. Infinite until a trajectory ends


class Motion(NamedTuple):
    """What one step hands the next."""

    here: Visits  # where the chain is
    position: Vectors
    momentum: Vectors  # after a whole kick, of which half belongs to the next step
    level: Numbers  # minus the energy at the trajectory's start


class Steps(NamedTuple):
    visits: Visits
    gain: Numbers  # the energy that has been lost since the trajectory's start
    moved: Bool[Array, "row chain"]


Evaluate = Callable[[Vectors], Visits]


def step(evaluate: Evaluate, motion: Motion, row: Plan) -> tuple[Motion, Steps]:
    here, angle = motion.here, row.angle

    def half_kick(visits: Visits) -> Vectors:
        return angle / 2 * (visits.gradient + row.turns * visits.position)

    fresh = here.position, row.given + half_kick(here), _level(here, row.given)
    x, p, level = chosen(row.starts, fresh, tuple(motion[1:]))
    cos, sin = jnp.cos(row.turns * angle), jnp.where(row.turns, jnp.sin(angle), angle)
    new = evaluate(jnp.where(angle > 0, cos * x + sin * p, row.given))
    p = cos * p - row.turns * sin * x + half_kick(new)
    gain = _level(new, p) - level
    moved = (gain > row.least_gain) & ((new.violation == 0) | (here.violation > 0))
    there = Motion(chosen(moved, new, here), new.position, p + half_kick(new), level)
    return there, Steps(new, gain, moved)


def integrate(
    evaluate: Evaluate, motion: Motion, plan: Plan, count: Int[Array, ""], level: Float[Array, ""]
) -> tuple[Motion, Steps, Point]:
    """The plan's first ``count`` rows, unless there is a ``level`` above zero.

    It then climbs as ``_ascent.ascend`` does, for so many passes from the points of the first row.
    """
    climbs, last = level > 0, len(plan.angle) - 1
    Carry = tuple[Array, Motion, Steps, Search]

    def one(carry: Carry) -> Carry:
        number, motion, kept, search = carry
        row = jax.tree.map(lambda x: x[jnp.minimum(number, last)], plan)
        row = row._replace(given=jnp.where(climbs, search.trial(), row.given))
        motion, new = step(evaluate, motion, row)
        kept = jax.tree.map(
            partial(lax.dynamic_update_index_in_dim, index=number, axis=0), kept, new
        )
        return (
            number + 1,
            motion,
            kept,
            cond(climbs, partial(search.after, new.visits.point), search),
        )

    def going(carry: Carry) -> Array:
        return (carry[0] < count) & (~climbs | (carry[0] == 0) | carry[3].goes_on(level))

    each, vectors = plan.least_gain, plan.given
    blank = Steps(Visits(vectors, each, vectors, each), each, each > 0)
    end = lax.while_loop(going, one, (jnp.int32(0), motion, blank, Search.starting(vectors[0])))
    return end[1], end[2], end[3].here


def _level(visits: Visits, momentum: Vectors) -> Numbers:
    return visits.log_density - jnp.sum(momentum**2, -1) / 2
