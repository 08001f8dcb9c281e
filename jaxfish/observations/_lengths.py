"""What samples of lengths, and of ages at a length, are expected to hold."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


def numbers_at_length(
    numbers: Float[ArrayLike, "*batch age"], key: Float[ArrayLike, "*#batch age length"]
) -> Float[Array, "*batch length"]:
    """From numbers at age and a ``dynamics.age_length_key``, before any selectivity by length."""
    return jnp.einsum("...a,...al->...l", numbers, key)


def ages_at_length(
    numbers: Float[ArrayLike, "*batch age"],
    key: Float[ArrayLike, "*#batch age length"],
    reading: Float[ArrayLike, "*#batch age bin"] | None = None,
) -> Float[Array, "*batch length bin"]:
    """The fish of each length by their age, or by the bin that their age is read as.

    Each row is what a ``Composition`` of conditional age at length expects. ``reading`` is the
    probability that a fish of each true age is put in each bin.
    """
    joint = jnp.asarray(numbers)[..., None] * key
    if reading is None:
        return jnp.swapaxes(joint, -1, -2)
    return jnp.einsum("...al,...ab->...lb", joint, reading)
