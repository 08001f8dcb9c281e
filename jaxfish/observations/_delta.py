"""The delta model's likelihood for groups of tows that share their predictors.

It depends on a group's tows only through a few sums, so its cost does not grow with their number.
A group may be a single tow. All arguments broadcast. Each family has a constant CV.
"""

import math
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxfish._cpu.softplus import softplus

Family = Literal["gamma", "lognormal", "inverse_gaussian"]

_LOG_TWO_PI = math.log(2 * math.pi)


class Sums(NamedTuple):
    """Counts, then sums over the positive tows of functions of density (catch per area)."""

    tows: Any
    positives: Any
    density: Any
    log: Any
    log_squared: Any
    inverse: Any
    squared: Any


def tow_sums(density: Any) -> Sums:
    """Each tow as a group of one, from a NumPy or JAX array."""
    xp = density.__array_namespace__()
    positive, safe = (density > 0).astype(density.dtype), xp.where(density > 0, density, 1)
    log = xp.log(safe)
    return Sums(xp.ones_like(density), positive, density, log, log**2, positive / safe, density**2)


@jax.jit
def encounter_log_likelihood(sums: Sums, logit: Array) -> Array:
    return sums.positives * logit - sums.tows * softplus(logit)


@jax.jit(static_argnames="family")
def positive_log_likelihood(sums: Sums, log_mean: Array, cv: Array, family: Family) -> Array:
    """The log density of the positive tows' densities, given their expected value."""
    n = sums.positives
    if family == "gamma":
        shape = cv**-2
        scaled = sums.log - n * log_mean - sums.density * jnp.exp(-log_mean)
        return n * (shape * jnp.log(shape) - gammaln(shape)) + shape * scaled - sums.log
    if family == "lognormal":
        variance = jnp.log1p(cv**2)
        center = log_mean - variance / 2
        squares = sums.log_squared - center * (2 * sums.log - n * center)
        return -0.5 * (n * (_LOG_TWO_PI + jnp.log(variance)) + squares / variance) - sums.log
    distance = sums.density * jnp.exp(-log_mean) + sums.inverse * jnp.exp(log_mean) - 2 * n
    return (
        0.5 * (n * (log_mean - _LOG_TWO_PI - 2 * jnp.log(cv)) - distance / cv**2) - 1.5 * sums.log
    )


def information(cv: Array, family: Family) -> Array:
    """The Fisher information about the log mean in one positive tow."""
    return 1 / jnp.log1p(cv**2) if family == "lognormal" else cv**-2 + 0.5 * (family != "gamma")
