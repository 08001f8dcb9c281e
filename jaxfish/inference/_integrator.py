"""The one compiled loop that holds a model's gradient. It steps HMC, visits points, or climbs.

Most steps turn exactly as they would under a standard normal, and are then kicked by what the
density adds to that (Casas, Sanz-Serna and Shaw 2022). In a frame that whitens the posterior, they
can be half as long again as a leapfrog's. Far out in a long tail the leapfrog is the better.

A trajectory whose energy swings widely is rough: it has met a part of the posterior that is too
narrow for its steps. It is run again with finer ones. The chain may move to that end only if the
way back is rough too at the usual steps, which keeps the draws exact. This is delayed rejection
(Modi, Barnett and Carpenter 2024), with a rule that is the same in both directions.

All that is random comes in a plan, through which each chain goes at its own pace.
"""

from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfish.inference._ascent import Point, Search
from jaxfish.inference._flow import chosen, cond

_FIRST, _FINER, _BACK = range(3)  # the tries of a transition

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


class Pace(NamedTuple):
    angle: Any  # of a step. Zero for a visit
    steps: Any
    turns: Any  # or else the steps are leapfrogs
    limit: Any  # of the swing in the energy


class Plan(NamedTuple):
    """A row for each transition."""

    given: Vectors  # the momentum, or else a point to visit
    least_gain: Numbers  # with which the chain moves
    paces: Float[Array, "row chain 2 4"]  # the usual ``Pace``, and the finer


class Motion(NamedTuple):
    """What one step hands the next."""

    here: Visits  # where the chain is
    offered: Visits  # where the finer steps ended
    moving: Visits
    momentum: Vectors
    levels: Float[Array, "chain 3"]  # minus the energy: at the start, at its least and its most
    clock: Int[Array, "chain 3"]  # the transitions done, the try, and its steps

    @classmethod
    def starting(cls, here: Visits) -> "Motion":
        levels = np.zeros((len(here.position), 3), here.position.dtype)
        return cls._make([here, here, here, here.position, levels, levels.astype(np.int32)])


class Outcome(IntEnum):
    """Of a step. The last three end a transition."""

    ON_THE_WAY, ASIDE, SMOOTH, ROUGH, DIVERGENT = range(5)


class Steps(NamedTuple):
    passed: Visits
    here: Visits
    gain: Numbers  # the energy that has been lost since the trajectory's start
    outcome: Numbers  # an ``Outcome``


Evaluate = Callable[[Vectors], Visits]
Rows = Int[Array, "chain 2"]  # those that a plan holds: from, and up to


def step(evaluate: Evaluate, motion: Motion, plan: Plan, rows: Rows) -> tuple[Motion, Steps]:
    """A chain that is past its ``rows`` waits."""
    done, attempt, taken = motion.clock.T
    row, chains = jnp.minimum(done - rows[:, 0], len(plan.paces) - 1), jnp.arange(len(done))
    first, finer, back = (attempt == x for x in (_FIRST, _FINER, _BACK))
    given, pace = plan.given[row, chains], Pace(*plan.paces[row, chains, attempt % 2].T)
    starts = taken == 0
    old = chosen(starts & ~back, motion.here, motion.moving)
    p = chosen(starts, chosen(back, -motion.momentum, given), motion.momentum)
    start, low, high = jnp.where(starts, _level(old, p), motion.levels.T)
    new, p = _moved(evaluate, old, p, given, pace.angle, pace.turns)

    level = _level(new, p)
    low, high, taken = jnp.minimum(low, level), jnp.maximum(high, level), taken + 1
    broken = ~(high - low <= pace.limit) & (pace.angle > 0)
    ends = broken | (taken >= pace.steps)
    allowed = (new.violation == 0) | (motion.here.violation > 0)
    good = ends & ~broken & allowed & (level - start > plan.least_gain[row, chains])
    again, on = (first & broken) | (finer & good), done < rows[:, 1]
    over = ends & ~again & on
    here = chosen(back & broken, motion.offered, chosen(first & good & on, new, motion.here))
    attempt = jnp.where(again & on, attempt + 1, attempt * ~over)
    clock = jnp.stack([done + over, attempt, taken * (~ends & on)], 1)
    offered, levels = chosen(finer, new, motion.offered), jnp.stack([start, low, high], 1)
    ending = jnp.where(finer & broken, Outcome.DIVERGENT, Outcome.ROUGH)
    outcome = jnp.where(
        over, jnp.where(first, Outcome.SMOOTH, ending), Outcome.ASIDE * (back | ~on)
    )
    kept = Steps(new, here, level - start, outcome.astype(level.dtype))
    return Motion(here, offered, new, p, levels, clock), kept


def integrate(
    evaluate: Evaluate,
    motion: Motion,
    plan: Plan,
    rows: Rows,
    passes: Int[Array, ""],
    level: Float[Array, ""],
) -> tuple[Motion, Steps, Point, Int[Array, ""]]:
    """A step for each row of the plan at most, and how many it took.

    With a ``level`` above zero it climbs instead, as ``_ascent.ascend`` does, for so many
    ``passes`` from the points of the first row.
    """
    climbs = level > 0
    Carry = tuple[Array, Motion, Steps, Search]

    def one(carry: Carry) -> Carry:
        number, motion, kept, search = carry
        trial = search.trial()
        motion, new = step(lambda x: evaluate(jnp.where(climbs, trial, x)), motion, plan, rows)
        kept = jax.tree.map(
            partial(lax.dynamic_update_index_in_dim, index=number, axis=0), kept, new
        )
        search = cond(climbs, partial(search.after, new.passed.point), search)
        return number + 1, motion, kept, search

    def going(carry: Carry) -> Array:
        number, motion, _, search = carry
        climbing = (number < passes) & ((number == 0) | search.goes_on(level))
        stepping = (number < len(each)) & jnp.any(motion.clock[:, 0] < rows[:, 1])
        return jnp.where(climbs, climbing, stepping)

    each, vectors = plan.least_gain, plan.given
    visits = Visits(vectors, each, vectors, each)
    blank = Steps(visits, visits, each, each)
    end = lax.while_loop(going, one, (jnp.int32(0), motion, blank, Search.starting(vectors[0])))
    return end[1], end[2], end[3].here, end[0]


def _moved(
    evaluate: Evaluate, old: Visits, p: Vectors, visited: Vectors, angle: Numbers, turns: Numbers
) -> tuple[Visits, Vectors]:
    angle, turns = angle[:, None], turns[:, None]
    cos, sin = jnp.cos(turns * angle), jnp.where(turns, jnp.sin(angle), angle)
    p += angle / 2 * (old.gradient + turns * old.position)
    new = evaluate(jnp.where(angle > 0, cos * old.position + sin * p, visited))
    p = cos * p - turns * sin * old.position
    return new, p + angle / 2 * (new.gradient + turns * new.position)


def _level(visits: Visits, momentum: Vectors) -> Numbers:
    return visits.log_density - jnp.sum(momentum**2, -1) / 2
