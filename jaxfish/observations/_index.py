"""An index of abundance: lognormal about q times abundance, with a flat prior on log q.

A residual here is the log of the index over the abundance. Log densities are those of the logs.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish._cpu.logarithm import log
from jaxfish._cpu.rows import total

_Values = TypeVar("_Values", Array, np.ndarray)
_LOGS_AT_ONCE = 4


class Catchability(NamedTuple):
    """The posterior of log q, given the years so far."""

    log_q: Float[Array, "*#draws"]
    precision: Float[Array, "*#draws"]


def fitted_log_q(residuals: _Values, precision: _Values, axis: int = -1) -> _Values:
    return (precision * residuals).sum(axis) / precision.sum(axis)


def log_density(
    residuals: Float[Array, "*batch year"],
    variance: Float[Array, "*batch year"],
    seen: Float[Array, "*batch year"] | None = None,
) -> Array:
    """With log q integrated out. Where ``seen`` is 0, a year does not count."""
    seen = jnp.ones_like(residuals) if seen is None else seen
    precision, some = seen / variance, seen.any(-1)
    whole = jnp.where(some, precision.sum(-1), 2 * math.pi)
    errors = residuals - ((precision * residuals).sum(-1) / whole)[..., None]
    each = seen * jnp.log(2 * math.pi * variance) + precision * errors**2
    return -0.5 * (each.sum(-1) + jnp.log(whole / (2 * math.pi)))


def update(
    before: Sequence[Catchability],
    residuals: Sequence[Array],
    variances: Sequence[Array],
    seen: Float[Array, " index"],
) -> tuple[tuple[Catchability, ...], Array]:
    """One year of several indices, each predicted from its earlier years.

    Over the years, the log densities that this returns add up to ``log_density``.
    """
    after, squares, factors = [], [], []
    for q, residual, variance, counts in zip(before, residuals, variances, seen, strict=True):
        error, own = jnp.where(counts > 0, residual - q.log_q, 0), counts / variance
        gain = own / jnp.where(counts > 0, q.precision + own, 1)
        after.append(Catchability(q.log_q + gain * error, q.precision + own))
        predictive = q.precision * gain  # zero in an index's first year, which only sets its q
        squares.append(predictive * error**2)
        factors.append(jnp.where(predictive > 0, predictive / (2 * math.pi), 1))
    for k in range(0, len(factors), _LOGS_AT_ONCE):  # a logarithm is slow
        squares.append(-log(math.prod(factors[k : k + _LOGS_AT_ONCE])))
    return tuple(after), -0.5 * total(squares)
