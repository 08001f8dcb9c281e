"""HMC in windows, with a dense metric that is learned from draws and gradients alike.

With hundreds of coordinates, a warm-up has too few draws for their covariance, which is what
BlackJAX and Stan adapt to. The geometric mean of that and the inverse covariance of the gradients
is exact for a normal density, from as many draws as it has coordinates.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, DTypeLike, Float, Int, PRNGKeyArray

from jaxfish.inference._ascent import Point, chosen
from jaxfish.inference._hmc import lockstep

# The transitions of each window. All but the last end with a new metric.
WARM_UP = (25, 40, 60, 100, 25)
LONGEST = max(WARM_UP)
_SETTLING = 8  # transitions of a window that do not count
_TRUST = 0.1  # the draws that the metric so far is worth, for each coordinate
_SLUGGISH = 0.55  # a correlation between one draw and the next that calls for longer trajectories
_LONGEST_TRAJECTORY = 8.0

Matrix = Float[Array, "coordinate coordinate"]


class Tuning(NamedTuple):
    log_step: Float[Array, ""]
    gain: Float[Array, ""]  # of the step's adaptation. Zero while sampling
    acceptance: Float[Array, ""]  # that it aims for
    trajectory: Float[Array, ""]  # on average, in posterior SDs


class Chains(NamedTuple):
    """A position is a center plus ``frame`` times a point's own."""

    frame: Matrix
    points: Point
    tuning: Tuning


class Window(NamedTuple):
    """Rows beyond its length are zero."""

    points: Point  # by transition and chain
    divergent: Bool[Array, "transition chain"]
    gradients: Int[Array, "transition chain"]  # how many were taken
    log_steps: Float[Array, "transition chain"]


def first_tuning(dtype: DTypeLike) -> Tuning:
    return Tuning._make(np.array([-2.0, 0.5, 0.85, 2.0], dtype))


def window(
    key: PRNGKeyArray,
    log_density: Callable[[Array], Array],
    allowed: Callable[[Array], Array],
    points: Point,
    tuning: Tuning,
    length: Int[Array, ""],
) -> Window:
    """A chain whose log density is given as minus infinity accepts any first proposal.

    A chain never leaves where ``allowed`` holds. Its trajectories may, and that is no divergence.
    """
    from blackjax.mcmc.hmc import HMCState

    Carry = tuple[Point, Array, Array, Window]
    chains = points.log_density.shape

    def transition(count: Array, carry: Carry) -> Carry:
        points, inside, log_step, kept = carry
        states, info = lockstep(
            jax.random.fold_in(key, count + 1),
            log_density,
            HMCState(*points),
            log_step,
            tuning.trajectory,
        )
        states = chosen(count < 0, HMCState(*points), states)
        accepted = jnp.mean(info.acceptance_rate, dtype=log_step.dtype)
        log_step += tuning.gain * (accepted - tuning.acceptance)
        steps = info.num_integration_steps.astype(jnp.int32)
        arrives = jax.vmap(allowed)(states.position)
        points = jax.vmap(chosen)(inside & ~arrives, points, Point(*states))
        row = Window(points, info.is_divergent, steps, jnp.full(chains, log_step))
        return (
            points,
            inside | arrives,
            log_step,
            jax.tree.map(lambda x, new: x.at[jnp.maximum(count, 0)].set(new), kept, row),
        )

    like = Window(points, jnp.zeros(chains, bool), jnp.zeros(chains, jnp.int32), points.log_density)
    blank = jax.tree.map(lambda x: jnp.zeros((LONGEST, *x.shape), x.dtype), like)
    # The pass before the first moves nothing. It finds who is inside, without compiling that again.
    first = points, jnp.zeros(chains, bool), tuning.log_step, blank
    return lax.fori_loop(-1, length, transition, first)[3]


def retune(chains: Chains, last: Window, number: Int[Array, ""], length: Int[Array, ""]) -> Chains:
    """After the window of this number, counting those of warm-up. Later ones change no tuning."""
    rows, dtype, tuning = jnp.arange(LONGEST), chains.frame.dtype, chains.tuning
    late, counted = (
        ((rows >= first) & (rows < length)).astype(dtype) for first in (length // 2, _SETTLING)
    )
    points = jax.tree.map(lambda x: x[length - 1], last.points)
    tuning = tuning._replace(
        log_step=late @ last.log_steps.mean(1) / late.sum(),
        gain=jnp.where(number < len(WARM_UP) - 1, 0.2, 0).astype(dtype),
    )

    def reframed() -> Chains:
        forward, backward = _rescaling(last.points, counted)
        slow = (number > 1) & (
            _largest_correlation(last.points.position @ chains.frame.T, counted) > _SLUGGISH
        )
        trajectory = jnp.minimum(tuning.trajectory * jnp.where(slow, 1.5, 1), _LONGEST_TRAJECTORY)
        restated = Point(points.position @ backward, points.log_density, points.gradient @ forward)
        return Chains(chains.frame @ forward, restated, tuning._replace(trajectory=trajectory))

    return lax.cond(
        number < len(WARM_UP) - 1, reframed, lambda: Chains(chains.frame, points, tuning)
    )


def sample(
    key: PRNGKeyArray,
    log_density: Callable[[Matrix, Array], Array],
    allowed: Callable[[Matrix, Array], Array],
    chains: Chains,
    windows: int,
) -> tuple[Float[Array, "draw chain coordinate"], Float[Array, ""]]:
    """Warm-up and then some windows, as one pure function. Those given take a frame too.

    Returns the positions less their center, and the share of their transitions that diverged.
    """

    def one(chains: Chains, inputs: tuple[Array, Array]) -> tuple[Chains, tuple[Array, Array]]:
        density, own = partial(log_density, chains.frame), jax.random.fold_in(key, inputs[0])
        last = window(
            own, density, partial(allowed, chains.frame), chains.points, chains.tuning, inputs[1]
        )
        return retune(chains, last, *inputs), (last.points.position, last.divergent)

    lengths = jnp.array(WARM_UP + (LONGEST,) * windows)
    chains, found = lax.scan(one, chains, (jnp.arange(len(lengths)), lengths))
    positions, divergent = (jnp.concatenate(x[len(WARM_UP) :]) for x in found)
    return positions @ chains.frame.T, divergent.mean()


def _centered(x: Float[Array, "transition chain n"], counted: Array) -> Array:
    weights = counted[:, None, None]
    return (x - jnp.sum(weights * x.mean(1, keepdims=True), 0) / counted.sum()) * weights


def _largest_correlation(x: Float[Array, "transition chain n"], counted: Array) -> Array:
    x = _centered(x, counted)
    return jnp.max(jnp.sum(x[1:] * x[:-1], (0, 1)) / jnp.sum(x * x, (0, 1)))


def _rescaling(points: Point, counted: Float[Array, " transition"]) -> tuple[Matrix, Matrix]:
    """The symmetric matrix by which to multiply the frame, and its inverse."""
    _, chains, size = points.position.shape

    def covariance(x: Array) -> Matrix:
        rows = _centered(x, counted).reshape(-1, size).astype(float)
        return (rows.T @ rows + _TRUST * size * jnp.eye(size)) / (
            chains * counted.sum() + _TRUST * size
        )

    root, inverse_root = _powers(covariance(points.gradient), 0.5, -0.5)
    (middle,) = _powers(root @ covariance(points.position) @ root, 0.5)
    forward, backward = _powers(inverse_root @ middle @ inverse_root, 0.5, -0.5)
    return forward.astype(counted.dtype), backward.astype(counted.dtype)


def _powers(matrix: Matrix, *exponents: float) -> list[Matrix]:
    values, vectors = jnp.linalg.eigh(matrix)
    return [vectors * jnp.maximum(values, 1e-6) ** x @ vectors.T for x in exponents]
