"""Logarithms that a CPU vectorizes. For one of float64, XLA calls the C library once a number."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
_FRACTION_BITS = 52

_Pair = tuple[Array, Array]


def log32(x: Array) -> Array:
    """Good to 1e-7."""
    return jnp.log(jnp.clip(x.astype(jnp.float32), 1e-30, 1e30)).astype(x.dtype)


@jax.custom_jvp
def log(x: Array) -> Array:
    """Good to rounding error."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    return lax.platform_dependent(x, cpu=_by_series, default=jnp.log)


log.defjvps(lambda change, _, x: change / x)


@jax.custom_jvp
def positive_log(x: Array) -> Array:
    """``log``, without its tests for zero and infinity."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # With x = m 2^e, where m is within a factor of root 2 of 1.
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF) >> _FRACTION_BITS
    m = lax.bitcast_convert_type(bits - (exponent << _FRACTION_BITS), jnp.float64)
    whole = exponent.astype(jnp.int32).astype(x.dtype) * math.log(2)
    return whole + _twice_atanh((m - 1) / (m + 1), 10) + 0 * x  # the last passes a NaN on


positive_log.defjvps(lambda change, _, x: change / x)


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """``log(1 + exp(x))``, to full precision."""
    t = jnp.exp(-jnp.abs(x))
    return jnp.maximum(x, 0) + _twice_atanh(t / (2 + t), 17)


softplus.defjvps(lambda change, _, x: change * jax.nn.sigmoid(x))


@jax.custom_jvp
def inverse_root(x: Array) -> _Pair:
    """One over the root of ``x``, and the ``log32`` of that. The derivatives do not divide."""
    root = 1 / jnp.sqrt(x)
    return root, log32(root)


@inverse_root.defjvp
def _inverse_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[_Pair, _Pair]:
    root, logarithm = inverse_root(*primals)
    change = -0.5 * root * root * tangents[0]
    return (root, logarithm), (root * change, change)


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """With the constant first."""
    value = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


@jax.jit
def _by_series(x: Array) -> Array:
    unusual = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), positive_log(x), unusual)


def _twice_atanh(u: Array, terms: int) -> Array:
    """``log((1 + u) / (1 - u))``, by its series."""
    return u * polynomial([2 / (2 * k + 1) for k in range(terms)], u * u)
