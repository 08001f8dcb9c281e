"""Logarithms that a CPU vectorizes. For one of float64, XLA calls the C library once a number."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

_TERMS = 10
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
_FRACTION_BITS = 52


def rough_log(x: Array) -> Array:
    """Good to 1e-7."""
    return jnp.log(jnp.clip(x.astype(jnp.float32), 1e-30, 1e30)).astype(x.dtype)


@jax.custom_jvp
def log(x: Array) -> Array:
    """Good to rounding error."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    return lax.platform_dependent(x, cpu=_by_series, default=jnp.log)


log.defjvps(lambda change, _, x: change / x)


@jax.jit
def _by_series(x: Array) -> Array:
    """With x = m 2^e and m within a factor of root 2 of 1, log m = 2 atanh((m - 1) / (m + 1))."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF) >> _FRACTION_BITS
    m = lax.bitcast_convert_type(bits - (exponent << _FRACTION_BITS), jnp.float64)
    s = (m - 1) / (m + 1)
    series = jnp.full_like(s, 2 / (2 * _TERMS - 1))
    for k in range(_TERMS - 1, 0, -1):
        series = series * (s * s) + 2 / (2 * k - 1)
    found = exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + s * series
    unusual = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), found, unusual)
