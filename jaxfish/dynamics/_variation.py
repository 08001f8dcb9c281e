"""Parameters that vary in time."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float


def in_blocks(
    base: Float[ArrayLike, "*parameter"],
    values: Float[ArrayLike, "*parameter block"],
    blocks: Bool[ArrayLike, "year *#parameter block"],
) -> Float[Array, "year *parameter"]:
    """A parameter by year: the value of the block that the year is in, or else ``base``."""
    inside = jnp.asarray(blocks, bool)
    return jnp.where(inside.any(-1), jnp.where(inside, values, 0).sum(-1), base)


def random_walk(
    steps: Float[ArrayLike, "year *parameter"], autocorrelation: ArrayLike = 1.0
) -> Float[Array, "year *parameter"]:
    """Each year's step plus ``autocorrelation`` times the last year's value, from zero.

    Below 1 the walk returns towards zero, and at 0 it is the steps themselves.
    """

    def onward(last: Array, step: Array) -> tuple[Array, Array]:
        return (now := (autocorrelation * last + step).astype(last.dtype)), now

    yearly = jnp.asarray(steps)
    return lax.scan(onward, jnp.zeros_like(yearly[0]), yearly)[1]
