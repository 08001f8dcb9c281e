"""Random numbers in bulk."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import DTypeLike


def normal(key: Array, shape: tuple[int, ...], dtype: DTypeLike = jnp.float32) -> Array:
    """Standard normals with 24 random bits each, and so the same in both precisions."""
    return jax.random.normal(_philox(key), shape, jnp.float32).astype(dtype)


def uniform(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Uniforms strictly between 0 and 1, the same in both precisions."""
    return (jax.random.uniform(_philox(key), shape, jnp.float32) + 2.0**-24).astype(dtype)


def _philox(key: Array) -> Array:
    """Philox is three times as fast as JAX's default generator on the CPU."""
    return jax.random.wrap_key_data(jax.random.key_data(key)[:2], impl="philox4x32")
