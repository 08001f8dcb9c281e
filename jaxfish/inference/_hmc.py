"""A few BlackJAX HMC chains in lockstep, with a shared warm-up, as one pure function.

All chains take the same random number of leapfrog steps, so none waits for another under ``vmap``.
The metric is dense for the leading coordinates and diagonal for the rest. BlackJAX's window
adaptation has no such metric, and tunes each chain apart, so that their steps would differ.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, PyTree

from jaxfish._cpu.noise import normal
from jaxfish._runtime.forms import by_device

# Each window ends with a new metric, but for the last, which only settles the step size.
_WINDOWS = np.array([25, 35, 60, 90, 30])
_TRAJECTORY = 2.0  # on average, in posterior SDs
_MOST_STEPS = 128
_STEPS_TO_A_WAIT = 4  # a GPU asks the host whether to go on only after so many


class Frame(NamedTuple):
    """The change of coordinates that stands in for a mass matrix."""

    center: Array
    dense: Array  # for the leading coordinates
    scale: Array  # for the rest

    def outward(self, x: Array) -> Array:
        head, tail = jnp.split(x, [len(self.dense)])
        return self.center + jnp.concatenate([self.dense @ head, self.scale * tail])


class Effort(NamedTuple):
    """Dynamic, so that trying harder does not compile again."""

    thin: ArrayLike
    acceptance: ArrayLike


class Chains(NamedTuple):
    positions: Array  # draw, chain, coordinate
    divergent_share: Array


def sample(
    key: Array,
    log_density: Callable[[Array], Array],
    frame: Frame,
    effort: Effort,
    *,
    chains: int,
    draws: int,
) -> Chains:
    """``frame`` is a first guess at the posterior. Chains start scattered about its center."""
    from blackjax.mcmc import hmc  # takes a second, which a stored program never needs

    dtype, size = frame.center.dtype, len(frame.center)
    lengths = jnp.append(_WINDOWS, draws * effort.thin)
    room = max(draws, int(_WINDOWS.max()))

    def window(carry: Any, number: Array) -> tuple[PyTree, Array]:
        frame, x, log_step, kept = carry
        tuning, thin = number < len(_WINDOWS), jnp.where(number < len(_WINDOWS), 1, effort.thin)

        def target(x: Array) -> Array:
            return log_density(frame.outward(x))

        def transition(count: Array, carry: Any) -> Any:
            states, log_step, average, divergent, kept = carry
            own = jax.random.fold_in(key, count * len(lengths) + number + 1)
            states, info = lockstep(own, target, states, log_step, _TRAJECTORY)
            gain = jnp.where(tuning, 2 / jnp.sqrt(count + 1), 0).astype(dtype)
            log_step += gain * (jnp.mean(info.acceptance_rate, dtype=dtype) - effort.acceptance)
            average += (log_step - average) * (3 / (count + 3)).astype(dtype)
            kept = lax.dynamic_update_index_in_dim(kept, states.position, count // thin, 0)
            return states, log_step, average, divergent + jnp.mean(info.is_divergent), kept

        first = jax.vmap(lambda x: hmc.init(x, target))(x), log_step, log_step, jnp.float32(0), kept
        states, _, log_step, divergent, kept = lax.fori_loop(0, lengths[number], transition, first)
        # The first third of a window is left to the chains to settle.
        counted = (jnp.arange(room) >= lengths[number] // 3) & (jnp.arange(room) < lengths[number])
        frame, x = lax.cond(
            number < len(_WINDOWS) - 1,
            lambda: _reframe(frame, states.position, kept, counted),
            lambda: (frame, states.position),
        )
        return (frame, x, log_step, kept), divergent / lengths[number]

    start = 0.5 * normal(jax.random.fold_in(key, 0), (chains, size), dtype)
    first = frame, start, jnp.asarray(-2.0, dtype), jnp.zeros((room, chains, size), dtype)
    (frame, _, _, kept), divergent = lax.scan(window, first, jnp.arange(len(lengths)))
    return Chains(jax.vmap(jax.vmap(frame.outward))(kept[:draws]), divergent[-1])


def lockstep(
    key: Array,
    log_density: Callable[[Array], Array],
    states: PyTree,
    log_step: Array,
    trajectory: Array | float,
) -> tuple[PyTree, PyTree]:
    """One transition of BlackJAX's states, with a unit metric. Also returns its information."""
    from blackjax.mcmc import hmc, integrators

    (chains, size), dtype = states.position.shape, states.position.dtype
    keys, unit = jax.random.split(key, chains + 1), jnp.ones(size, dtype)
    jitter = jax.random.uniform(keys[-1], (2,), dtype)
    # A chain in a tight corner gets out when the step happens to be small.
    step = jnp.exp(log_step) * (0.5 + 0.7 * jitter[0])
    wanted = jnp.minimum(trajectory * (0.5 + jitter[1]) / step, _MOST_STEPS)

    def in_runs_of(run: int) -> tuple[PyTree, PyTree]:
        def integrator(*model: Any) -> Callable[[PyTree, Array], PyTree]:
            one = integrators.velocity_verlet(*model)
            return lambda state, size: lax.fori_loop(0, run, lambda _, x: one(x, size), state)

        kernel = hmc.build_kernel(integrator if run > 1 else integrators.velocity_verlet)
        runs = jnp.maximum(jnp.round((wanted + 0.5) / run), 1).astype(int)
        moved, info = jax.vmap(lambda k, s: kernel(k, s, log_density, step, unit, runs))(
            keys[:-1], states
        )
        return moved, info._replace(num_integration_steps=run * info.num_integration_steps)

    return by_device(cpu=partial(in_runs_of, 1), default=partial(in_runs_of, _STEPS_TO_A_WAIT))


def _reframe(frame: Frame, x: Array, kept: Array, counted: Array) -> tuple[Frame, Array]:
    """Whiten a window's draws, and restate the positions ``x`` in the new frame."""
    head, draws = len(frame.dense), kept.reshape(-1, kept.shape[-1])
    weights = jnp.repeat(counted, kept.shape[1]).astype(kept.dtype)
    count = weights.sum()
    mean = weights @ draws / count
    draws = (draws - mean) * weights[:, None]
    sd = jnp.sqrt((weights @ draws**2 + 1) / (count + 1))
    standard = draws[:, :head] / sd[:head]
    off_diagonal = standard.T @ standard / (count + 1) * (1 - jnp.eye(head, dtype=x.dtype))
    # Keep correlations that stand out from the noise, as far as they stay positive definite.
    strong = jnp.sign(off_diagonal) * jnp.maximum(jnp.abs(off_diagonal) - 3.5 / jnp.sqrt(count), 0)
    values, vectors = jnp.linalg.eigh(strong)
    # The symmetric root keeps each coordinate's meaning, so the next window can correct its SD.
    root = jnp.sqrt(jnp.maximum(1 + values, 0.1))
    dense = frame.dense @ (sd[:head, None] * (vectors * root @ vectors.T))
    x = (x - mean) / sd
    x = x.at[:, :head].set(x[:, :head] @ vectors / root @ vectors.T)
    return Frame(frame.outward(mean), dense, frame.scale * sd[head:]), x
