"""The one compiled program that holds a model's gradient: some steps of HMC, or some points.

A step turns exactly as it would under a standard normal, and is then kicked by what the density
adds to that (Casas, Sanz-Serna and Shaw 2022). In a frame that whitens the posterior, it can be
half as long again as a leapfrog's, and it costs the same.

All that is random comes in a plan, so the host need not wait to learn what a chain has done.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfish.inference._ascent import Point
from jaxfish.inference._flow import chosen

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


def integrate(
    evaluate: Callable[[Vectors], Visits], motion: Motion, plan: Plan, count: Int[Array, ""]
) -> tuple[Motion, Steps]:
    """The first ``count`` rows. A plan of one row needs no loop, which a GPU would wait on."""

    def step(motion: Motion, row: Plan) -> tuple[Motion, Steps]:
        here, angle = motion.here, row.angle

        def half_kick(visits: Visits) -> Vectors:
            return angle / 2 * (visits.gradient + visits.position)

        fresh = here.position, row.given + half_kick(here), _level(here, row.given)
        x, p, level = chosen(row.starts, fresh, tuple(motion[1:]))
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        new = evaluate(jnp.where(angle > 0, cos * x + sin * p, row.given))
        p = cos * p - sin * x + half_kick(new)
        gain = _level(new, p) - level
        moved = (gain > row.least_gain) & ((new.violation == 0) | (here.violation > 0))
        there = Motion(chosen(moved, new, here), new.position, p + half_kick(new), level)
        return there, Steps(new, gain, moved)

    if len(plan.angle) == 1:
        motion, steps = step(motion, jax.tree.map(lambda x: x[0], plan))
        return motion, jax.tree.map(lambda x: x[None], steps)

    def one(row: Array, carry: tuple[Motion, Steps]) -> tuple[Motion, Steps]:
        motion, new = step(carry[0], jax.tree.map(lambda x: x[row], plan))
        return motion, jax.tree.map(
            lambda every, own: lax.dynamic_update_index_in_dim(every, own, row, 0), carry[1], new
        )

    each, vectors = plan.least_gain, plan.given
    blank = Steps(Visits(vectors, each, vectors, each), each, each > 0)
    return lax.fori_loop(0, count, one, (motion, blank))


def _level(visits: Visits, momentum: Vectors) -> Numbers:
    return visits.log_density - jnp.sum(momentum**2, -1) / 2
