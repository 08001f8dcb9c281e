"""Curves of selectivity or maturity, by age or by length. They take NumPy's arrays or JAX's."""

import math

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.special import expit


def logistic(x: Float[ArrayLike, "*n"], at_50: ArrayLike, at_95: ArrayLike) -> Float[Array, "*n"]:
    """The curve that is 0.5 at ``at_50`` and 0.95 at ``at_95``. It falls if those are reversed."""
    logit = math.log(19) * (x - at_50) / (at_95 - at_50)  # type: ignore[operator]
    return expit(logit) if isinstance(logit, np.ndarray) else jax.nn.sigmoid(logit)


def dome(
    x: Float[ArrayLike, "*n"],
    at_50: ArrayLike,
    at_95: ArrayLike,
    falls_at_50: ArrayLike,
    falls_at_95: ArrayLike,
) -> Float[Array, "*n"]:
    """A rising logistic times one that has fallen by half and by 95% at the last two points.

    Its peak is below 1: divide by the maximum to scale it.
    """
    return logistic(x, at_50, at_95) * logistic(x, falls_at_50, 2 * falls_at_50 - falls_at_95)  # type: ignore[operator]
