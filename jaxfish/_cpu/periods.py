"""Sums over ages, where what a fish counts for changes only between periods of years.

A matrix product for each period is three times as fast on a CPU as one sum over a whole array by
year, fleet and age. A GPU takes that sum, which it fuses with its neighbours.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish._runtime.forms import by_device

_MOST_APART = 12  # periods, beyond which compiling them apart takes too long


def product(
    starts: tuple[int, ...], by_year: Float[Array, "year k"], by_period: Float[Array, "period k n"]
) -> Float[Array, "year n"]:
    """Each year's row times its period's matrix. ``starts`` holds each period's first year."""

    def apart(by_year: Array, by_period: Array) -> Array:
        if len(starts) > _MOST_APART:
            return jnp.einsum("yk,ykn->yn", by_year, spread(starts, by_period, len(by_year)))
        pairs = zip(jnp.split(by_year, starts[1:]), jnp.unstack(by_period), strict=True)
        return jnp.concatenate([rows @ matrix for rows, matrix in pairs])

    def fused(by_year: Array, by_period: Array) -> Array:
        return jnp.sum(by_year[..., None] * spread(starts, by_period, len(by_year)), 1)

    return by_device(by_year, by_period, cpu=apart, default=fused)


def spread(
    starts: tuple[int, ...], by_period: Float[Array, "period *rest"], end: int, first: int = 0
) -> Float[Array, "year *rest"]:
    """The value in each year from ``first`` up to ``end``."""
    if len(starts) >= end and starts[:end] == tuple(range(end)):
        return by_period[first:end]
    period = np.searchsorted(starts, np.arange(first, end), "right") - 1
    chosen = np.eye(len(starts), dtype=by_period.dtype)[period]
    weights = chosen.reshape(chosen.shape + (1,) * (by_period.ndim - 1))
    return by_device(
        by_period, cpu=lambda x: jnp.tensordot(chosen, x, 1), default=lambda x: (weights * x).sum(1)
    )
