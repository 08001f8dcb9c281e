"""HMC whose steps alone are compiled. The host plans them, and learns from where they went.

Every point of a trajectory that has kept its energy is nearly a draw. With its gradient, it tells
of the metric, so warm-up takes a few dozen transitions and not hundreds.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxfish.inference._flow import chosen
from jaxfish.inference._hmc import MOST_STEPS
from jaxfish.inference._integrator import Outcome, Pace, Plan, Steps, Visits

# It takes a standard normal to an independent draw. Every other trajectory is so short, because
# a longer one only mirrors most coordinates, and so mixes their squares slowly.
QUARTER_TURN = np.pi / 2
_ROUGH, _DIVERGENT = 3.0, 1000.0  # swings in the energy
_FINER = 2, 2, 2, 3, 3, 3, 6  # how many steps take the place of one, in a second try
_STEPS, _TRAJECTORIES = (0.7, 1.2), (0.75, 1.25)  # ranges, as shares of the usual
_LONGEST_LOG_STEP = 0.0  # of radians
_MOST_NUMBERS = 2**24  # in a plan

Rows = Float[np.ndarray, "row chain coordinate"]
ByChain = Float[np.ndarray, "chain coordinate"]


class Tuning(NamedTuple):
    step: float
    trajectory: float  # of the longer half, in posterior SDs
    acceptance: float  # that the step aims for
    sluggish: bool = False  # whether the posterior is so far from normal that they are leapfrogs


class Window(NamedTuple):
    """By transition and chain."""

    position: Rows
    gradient: Rows
    divergent: Bool[np.ndarray, "row chain"]
    acceptance: Float[np.ndarray, "row chain"]  # of the first try
    log_step: Float[np.ndarray, "row chain"]
    steps: Float[
        np.ndarray, "row chain"
    ]  # each of which takes a gradient, also while a chain waits


class Passed(NamedTuple):
    """Points along the trajectories."""

    position: Float[np.ndarray, "point coordinate"]
    gradient: Float[np.ndarray, "point coordinate"]


class Dynamics(NamedTuple):
    """In a frame that is meant to make the posterior standard normal."""

    follow: Callable[[Visits, Plan], Steps]  # from where the chains are
    steering: Callable[[ByChain], Visits]  # the density that it follows
    exact: Callable[[ByChain], Visits] | None = None  # the posterior, if that is not the same


def window(
    rng: np.random.Generator,
    dynamics: Dynamics,
    x: ByChain,
    tuning: Tuning,
    length: int,
    gain: float,
    most_passed: int = 0,
) -> tuple[Window, Passed]:
    """So many transitions of some chains in lockstep. The step adapts with that ``gain``.

    With an ``exact`` density, a second test of each trajectory's end keeps the draws exact. So a
    wall that the steering lacks causes no divergence.
    """
    here, log_step = dynamics.steering(x), np.log(tuning.step)
    at_once = 1 if gain or dynamics.exact else max(_MOST_NUMBERS // (x.size * MOST_STEPS), 8)
    weight, parts, passed = _weight(dynamics, here), [], [Passed(x[:0], x[:0])]
    for first in range(0, length, at_once):
        count = min(at_once, length - first)
        plan = _plan(rng, x.shape, tuning._replace(step=np.exp(log_step)), first + np.arange(count))
        steps = dynamics.follow(here, plan)
        ends = np.nonzero(steps.outcome.T >= Outcome.SMOOTH)[1].reshape(len(x), count).T
        reached, gains, outcomes = jax.tree.map(itemgetter((ends, np.arange(len(x)))), steps[1:])
        if dynamics.exact:
            new = _weight(dynamics, _last(reached))
            stays = np.isfinite(weight) & ~(new + rng.exponential(size=len(x)) >= weight)
            reached = jax.tree.map(lambda y: y[None], chosen(stays, here, _last(reached)))
            weight = np.where(stays, weight, new)
        here, divergent = _last(reached), outcomes == Outcome.DIVERGENT
        accepted = np.exp(np.fmin(gains, 0)) * (outcomes == Outcome.SMOOTH)
        log_step = min(log_step + gain * (accepted.mean() - tuning.acceptance), _LONGEST_LOG_STEP)
        effort = np.broadcast_arrays(log_step, len(steps.gain) / count, gains)[:2]
        parts.append((reached.position, reached.gradient, divergent, accepted, *effort))
        if most_passed and (first >= length // 5 or not gain):
            sound = np.flatnonzero((steps.gain > -_ROUGH) & (steps.outcome != Outcome.ASIDE))
            some = np.divmod(rng.permutation(sound)[: most_passed * count // length], len(x))
            passed.append(Passed._make(y[some] for y in steps.passed[::2]))
    by_row = Window(*map(np.concatenate, zip(*parts, strict=True)))
    return by_row, Passed(*map(np.concatenate, zip(*passed, strict=True)))


def _plan(
    rng: np.random.Generator, shape: tuple[int, ...], tuning: Tuning, numbers: np.ndarray
) -> Plan:
    """The finer steps are leapfrogs, since what is narrow is mostly far out in a tail."""
    count, is_long = len(numbers), numbers % 2 == 0
    angles = tuning.step * rng.uniform(*_STEPS, count)
    wanted = np.where(is_long, tuning.trajectory, QUARTER_TURN) * rng.uniform(*_TRAJECTORIES, count)
    steps, parts = np.clip(np.round(wanted / angles), 1, MOST_STEPS), rng.choice(_FINER, count)
    usual = Pace(angles, steps, turns=~(is_long & tuning.sluggish), limit=_ROUGH)
    finer = Pace(angles / parts, steps * parts, turns=False, limit=_DIVERGENT)
    paces = np.transpose(np.broadcast_arrays(*usual, *finer)).reshape(count, 1, 2, -1)
    least_gain = -rng.exponential(size=(count, shape[0]))
    return Plan._make([rng.standard_normal((count, *shape)), least_gain, paces.repeat(shape[0], 1)])


def _last(rows: Visits) -> Visits:
    return Visits._make(x[-1] for x in rows)


def _weight(dynamics: Dynamics, visits: Visits) -> Float[np.ndarray, " chain"]:
    """By how much the log density of the posterior itself is higher than the steering."""
    own = dynamics.exact(np.asarray(visits.position)) if dynamics.exact else visits
    return np.where(own.violation == 0, own.log_density - visits.log_density, -np.inf)
