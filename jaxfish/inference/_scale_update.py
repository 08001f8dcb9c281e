"""A Gibbs-like update for a positive scale, by choosing among candidates (iterated resampling).

The current value and a few independent proposals are weighted by target over proposal, and one is
picked. That leaves the target invariant, takes a fixed time, and evaluates all candidates at once.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfish._cpu.logarithm import log32

CANDIDATES = 4
UNIFORMS = CANDIDATES  # that one update consumes


class Proposal(NamedTuple):
    """Student's t with two degrees of freedom on the log scale: its tails cover any target."""

    center: Array
    spread: Array


def fit_proposal(log_scales: Array) -> Proposal:
    """Fit to draws on the first axis."""
    center = log_scales.mean(0)
    return Proposal(center, jnp.abs(log_scales - center).mean(0) + 0.05)


def candidates(current: Array, proposal: Proposal, uniforms: Array) -> tuple[Array, Array]:
    """Log scales with ``current`` first, and minus the log of their proposal density."""
    u = uniforms[1:]
    drawn = proposal.center + proposal.spread * (2 * u - 1) / jnp.sqrt(2 * u * (1 - u))
    values = jnp.concatenate([current[None], drawn])
    return values, 1.5 * log32(2 + ((values - proposal.center) / proposal.spread) ** 2)


def pick(log_weights: Array, uniforms: Array) -> Array:
    """A mask over candidates with one entry set."""
    log_weights = jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)
    weights = list(jnp.exp(log_weights - jnp.max(log_weights, 0)))
    below = [sum(weights[: k + 1]) < uniforms[0] * sum(weights) for k in range(len(weights) - 1)]
    return jnp.stack([sum(below) == k for k in range(len(weights))])


def chosen(mask: Array, values: Array) -> Array:
    return jnp.sum(jnp.where(mask, values, 0), 0, dtype=values.dtype)
