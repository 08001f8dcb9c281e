"""BlackJAX's HMC for a few chains in lockstep, in windows that share one warm-up.

All chains take the same random number of leapfrog steps, so none waits for another under ``vmap``.
``sample`` runs every window in one pure function, so it can be mapped over species or replicates.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, DTypeLike, Float, Int, PRNGKeyArray, PyTree

from jaxfish._cpu.noise import normal
from jaxfish._runtime.forms import by_device
from jaxfish.inference._ascent import Point
from jaxfish.inference._flow import chosen
from jaxfish.inference._metric import Frame, largest_correlation, refitted

# The transitions of each window. All but the last end with a new metric.
WARM_UP = (25, 40, 60, 100, 25)
LONGEST = max(WARM_UP)
_SETTLING = 8  # transitions of a window that do not count
_SLUGGISH = 0.55  # a correlation between one draw and the next that calls for longer trajectories
_LONGEST_TRAJECTORY = 8.0
MOST_STEPS = 128
_STEPS_TO_A_WAIT = 4  # a GPU asks the host whether to go on only after so many
_STANDING = -40.0  # the log of a step that goes nowhere

OfPosition = Callable[[Float[Array, " coordinate"]], Array]
# From a position and its log density: by how much that of the posterior itself is higher there.
Correction = Callable[[Float[Array, " coordinate"], Float[Array, ""]], Array]


class Tuning(NamedTuple):
    log_step: Float[Array, ""]
    gain: Float[Array, ""]  # of the step's adaptation. Zero while sampling
    acceptance: Float[Array, ""]  # that it aims for
    trajectory: Float[Array, ""]  # on average, in posterior SDs


class Chains(NamedTuple):
    frame: Frame
    x: Float[Array, "chain coordinate"]  # where they are in it
    tuning: Tuning


class Window(NamedTuple):
    """Rows beyond its length are zero."""

    x: Float[Array, "row chain coordinate"]
    gradient: Float[Array, "row chain coordinate"]
    divergent: Bool[Array, "row chain"]
    steps: Int[Array, "row chain"]  # of the leapfrog, each of which takes a gradient
    log_step: Float[Array, "row chain"]


class Effort(NamedTuple):
    """Dynamic, so that trying harder does not compile again."""

    thin: ArrayLike
    acceptance: ArrayLike


class Run(NamedTuple):
    positions: Float[Array, "draw chain coordinate"]
    divergent_share: Float[Array, ""]


def first_tuning(dtype: DTypeLike) -> Tuning:
    return Tuning._make(np.array([-2.0, 0.5, 0.85, 2.0], dtype))


def scattered(key: PRNGKeyArray, frame: Frame, chains: int, acceptance: ArrayLike = 0.85) -> Chains:
    """About the center of a first guess at the posterior."""
    dtype, size = frame.center.dtype, len(frame.center)
    tuning = first_tuning(dtype)._replace(acceptance=jnp.asarray(acceptance, dtype))
    return Chains(frame, 0.5 * normal(key, (chains, size), dtype), tuning)


def sample(
    key: PRNGKeyArray,
    log_density: OfPosition,
    chains: Chains,
    draws: int,
    thin: ArrayLike = 1,
    correction: Correction | None = None,
) -> Run:
    """Warm-up, and then so many draws of each chain."""

    def one(chains: Chains, inputs: tuple[Array, Array]) -> tuple[Chains, tuple[Array, Array]]:
        (number, length), own = inputs, jax.random.fold_in(key, inputs[0])
        every = jnp.where(number < len(WARM_UP), 1, thin)
        last = window(own, log_density, chains, length, every, correction)
        return retune(chains, last, number, length), (last.x, last.divergent)

    lengths = jnp.array([*WARM_UP, *np.diff([*range(0, draws, LONGEST), draws])])
    chains, windows = lax.scan(one, chains, (jnp.arange(len(lengths)), lengths))
    x, divergent = (jnp.concatenate(rows[len(WARM_UP) :])[:draws] for rows in windows)
    return Run(chains.frame.outward(x), divergent.mean())


def window(
    key: PRNGKeyArray,
    log_density: OfPosition,
    chains: Chains,
    length: Int[Array, ""],
    thin: ArrayLike = 1,
    correction: Correction | None = None,
) -> Window:
    """So many rows, each after ``thin`` transitions.

    With a ``correction``, the density only steers the trajectories, and a second test of their ends
    keeps the draws exact. So a wall that it lacks causes no divergence.
    """
    frame, x, tuning = chains
    Carry = tuple[Point, Array, Array, Window]

    def transition(count: Array, carry: Carry) -> Carry:
        # The pass before the first stands still. It works out the density, which compiles once.
        (points, weight, log_step, kept), moving = carry, count >= 0
        moved, info = lockstep(
            own := jax.random.fold_in(key, count + 1),
            lambda x: log_density(frame.outward(x)),
            points,
            jnp.where(moving, log_step, _STANDING),
            moving * tuning.trajectory,
        )
        accepted = jnp.mean(info.acceptance_rate, dtype=log_step.dtype)
        log_step += moving * tuning.gain * (accepted - tuning.acceptance)
        if correction:
            new = jax.vmap(correction)(frame.outward(moved.position), moved.log_density)
            noise = jax.random.exponential(jax.random.fold_in(own, len(x) + 1), new.shape, x.dtype)
            stays = jnp.isfinite(weight) & ~(new + noise >= weight)
            moved, weight = jax.vmap(chosen)(stays, (points, weight), (moved, new.astype(x.dtype)))
        steps, log_steps = info.num_integration_steps.astype(jnp.int32), jnp.full(len(x), log_step)
        row = Window(moved.position, moved.gradient, info.is_divergent, steps, log_steps)
        place = jnp.maximum(count, 0) // thin
        kept = jax.tree.map(
            lambda old, new: lax.dynamic_update_index_in_dim(old, new, place, 0), kept, row
        )
        return moved, weight, log_step, kept

    each = jnp.zeros_like(x[:, 0])
    like = Window(x, x, each > 0, each.astype(jnp.int32), each)
    blank = jax.tree.map(lambda x: jnp.zeros((LONGEST, *x.shape), x.dtype), like)
    first = Point(x, each - jnp.inf, jnp.zeros_like(x)), each - jnp.inf, tuning.log_step, blank
    return lax.fori_loop(-1, length * thin, transition, first)[3]


def retune(chains: Chains, last: Window, number: Int[Array, ""], length: Int[Array, ""]) -> Chains:
    """After the window of this number, counting those of warm-up. Later ones change no tuning."""
    rows, dtype, x = jnp.arange(LONGEST), chains.x.dtype, last.x[length - 1]
    late, counted = (
        ((rows >= first) & (rows < length)).astype(dtype) for first in (length // 2, _SETTLING)
    )
    tuning = chains.tuning._replace(
        log_step=late @ last.log_step.mean(1) / late.sum(),
        gain=jnp.where(number < len(WARM_UP) - 1, 0.2, 0).astype(dtype),
    )

    def with_a_new_metric() -> Chains:
        slow = (number > 1) & (
            largest_correlation(chains.frame.outward(last.x), counted) > _SLUGGISH
        )
        trajectory = jnp.minimum(tuning.trajectory * jnp.where(slow, 1.5, 1), _LONGEST_TRAJECTORY)
        frame, restated = refitted(chains.frame, x, last.x, last.gradient, counted)
        return Chains(frame, restated, tuning._replace(trajectory=trajectory))

    return lax.cond(
        number < len(WARM_UP) - 1, with_a_new_metric, lambda: Chains(chains.frame, x, tuning)
    )


def lockstep(
    key: Array,
    log_density: OfPosition,
    points: Point,
    log_step: Array,
    trajectory: Array | float,
) -> tuple[Point, PyTree]:
    """One transition, with a unit metric. Also returns BlackJAX's information."""
    from blackjax.mcmc import hmc, integrators  # takes a second, which a stored program saves

    states = hmc.HMCState(*points)
    (chains, size), dtype = states.position.shape, states.position.dtype
    keys, unit = jax.random.split(key, chains + 1), jnp.ones(size, dtype)
    jitter = jax.random.uniform(keys[-1], (2,), dtype)
    # A chain in a tight corner gets out when the step happens to be small.
    step = jnp.exp(log_step) * (0.5 + 0.7 * jitter[0])
    wanted = jnp.minimum(trajectory * (0.5 + jitter[1]) / step, MOST_STEPS)

    def in_runs_of(run: int) -> tuple[Point, PyTree]:
        def integrator(*model: Any) -> Callable[[PyTree, Array], PyTree]:
            one = integrators.velocity_verlet(*model)
            return lambda state, size: lax.fori_loop(0, run, lambda _, x: one(x, size), state)

        kernel = hmc.build_kernel(integrator if run > 1 else integrators.velocity_verlet)
        runs = jnp.maximum(jnp.round((wanted + 0.5) / run), 1).astype(int)
        moved, info = jax.vmap(lambda k, s: kernel(k, s, log_density, step, unit, runs))(
            keys[:-1], states
        )
        return Point(*moved), info._replace(num_integration_steps=run * info.num_integration_steps)

    return by_device(cpu=partial(in_runs_of, 1), default=partial(in_runs_of, _STEPS_TO_A_WAIT))
