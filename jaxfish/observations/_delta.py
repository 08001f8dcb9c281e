"""The delta model's likelihood for groups of tows that share their predictors.

It depends on a group's tows only through a few sums, so its cost does not grow with their number.
A group may be a single tow. All arguments broadcast. Each family has a constant CV.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxfish._cpu.gamma import log_gamma
from jaxfish._cpu.logarithm import softplus

Family = Literal["gamma", "lognormal", "inverse_gaussian"]

Scalars = Mapping[str, Array]  # catch_cv, and any extreme_share, extreme_ratio and extreme_cv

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
def positive_log_likelihood(sums: Sums, log_mean: Array, cv: Array, family: str) -> Array:
    """The log density of the positive tows' densities, given their expected value."""
    n = sums.positives
    if family == "gamma":
        shape = cv**-2
        scaled = sums.log - n * log_mean - sums.density * jnp.exp(-log_mean)
        return n * (shape * jnp.log(shape) - log_gamma(shape)) + shape * scaled - sums.log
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


def log_likelihood(
    sums: Sums,
    predictors: Sequence[Array] | Array,
    scalars: Scalars,
    family: str,
    weights: Array | None = None,
) -> Array:
    """By group. Under the mixture each group must be one tow."""
    logit, log_mean = predictors
    positive = positive_log_likelihood(sums, log_mean, scalars["catch_cv"], family)
    if "extreme_share" in scalars:
        share, log_mean = scalars["extreme_share"], log_mean + jnp.log(scalars["extreme_ratio"])
        extreme = positive_log_likelihood(sums, log_mean, scalars["extreme_cv"], family)
        positive = jnp.logaddexp(jnp.log1p(-share) + positive, jnp.log(share) + extreme)
    if weights is not None:
        positive *= weights
    return encounter_log_likelihood(sums, logit) + positive


def expected(predictors: Sequence[Any], scalars: Mapping[str, Any]) -> Any:
    """The mean catch, zeros included, from NumPy's arrays or JAX's. Counts have no logit."""
    *logit, log_mean = predictors
    xp = log_mean.__array_namespace__()
    mean = xp.exp(log_mean) / (1 + xp.exp(-xp.maximum(logit[0], -80)) if logit else 1)
    if "extreme_share" not in scalars:
        return mean
    return mean * (1 + scalars["extreme_share"] * (scalars["extreme_ratio"] - 1))


def simulate(
    key: Array,
    predictors: Sequence[Array] | Array,
    scalars: Scalars,
    family: str,
    weights: Array | None = None,
    effort: Array | None = None,
) -> Array:
    """Catch per effort. With ``effort``, the catch is a count, and there is no logit."""
    logit, log_mean, keys = predictors[0], predictors[-1], jax.random.split(key, 3)
    cv = jnp.full_like(logit, scalars["catch_cv"]) / (1 if weights is None else jnp.sqrt(weights))
    if "extreme_share" in scalars:
        extreme = jax.random.bernoulli(keys[0], scalars["extreme_share"], logit.shape)
        log_mean += extreme * jnp.log(scalars["extreme_ratio"])
        cv = jnp.where(extreme, scalars["extreme_cv"], cv)
    if family == "lognormal":
        sd = jnp.sqrt(jnp.log1p(cv**2))
        noise = jax.random.lognormal(keys[1], sd, dtype=cv.dtype) / jnp.sqrt(1 + cv**2)
    elif family == "inverse_gaussian":
        noise = jax.random.wald(keys[1], cv**2, dtype=cv.dtype) / cv**2
    else:
        noise = cv**2 * jax.random.gamma(keys[1], cv**-2, dtype=cv.dtype)
    if effort is not None:
        return (
            jax.random.poisson(keys[2], effort * jnp.exp(log_mean) * noise).astype(cv.dtype)
            / effort
        )
    return jax.random.bernoulli(keys[2], jax.nn.sigmoid(logit)) * jnp.exp(log_mean) * noise


def cdf(family: str, ratio: np.ndarray, cv: np.ndarray) -> np.ndarray:
    """The distribution function of a positive catch over its expected value."""
    if family == "gamma":
        return special.gammainc(cv**-2, ratio / cv**2)
    if family == "lognormal":
        variance = np.log1p(cv**2)
        return special.ndtr((np.log(ratio) + variance / 2) / np.sqrt(variance))
    scale = cv * np.sqrt(ratio)
    return special.ndtr((ratio - 1) / scale) + np.exp(
        2 / cv**2 + special.log_ndtr(-(ratio + 1) / scale)
    )


def noise_on_host(family: str, cv: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Positive catches over their expected value, as ``simulate`` draws them but uncompiled."""
    if family in ("gamma", "negative_binomial"):
        return rng.gamma(cv**-2, cv**2)
    if family == "lognormal":
        return rng.lognormal(-np.log1p(cv**2) / 2, np.sqrt(np.log1p(cv**2)))
    return rng.wald(1, cv**-2)
