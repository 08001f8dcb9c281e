"""Differences of log gamma functions, in a form that a CPU vectorizes."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

_SHIFT = 6  # from here up, Stirling's series below is good to 1e-12
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_DIGAMMA = tuple(x * (2 * k + 1) for k, x in enumerate(_STIRLING))
_ATANH = tuple(2 / k for k in range(1, 23, 2))
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD


@jax.custom_jvp
def log_rising(a: Array, n: Array) -> Array:
    """``lgamma(a + n) - lgamma(a)``, for ``a`` above zero. It has no derivative in ``n``."""
    low, high = a + _SHIFT, a + n + _SHIFT
    ratio = math.prod(_three(a + k) / _three(a + n + k) for k in range(0, _SHIFT, 3))

    def stirling(z: Array) -> Array:
        inverse = 1 / z
        return (z - 0.5) * _log(z) + inverse * _polynomial(_STIRLING, inverse**2)

    return stirling(high) - stirling(low) - n + _log(ratio)


@log_rising.defjvp
def _log_rising_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    a, n = primals

    def digamma(x: Array) -> Array:
        steps = sum((3 * (x + k + 1) ** 2 - 1) / _three(x + k) for k in range(0, _SHIFT, 3))
        inverse = 1 / (x + _SHIFT)
        return (
            _log(x + _SHIFT) - steps - inverse * (0.5 + inverse * _polynomial(_DIGAMMA, inverse**2))
        )

    return log_rising(a, n), tangents[0] * (digamma(a + n) - digamma(a))


@jax.custom_jvp
def _log(x: Array) -> Array:
    """For positive ``x``. XLA calls the C library for each float64 logarithm."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    u = (mantissa - 1) / (mantissa + 1)
    return exponent.astype(jnp.int32) * math.log(2) + u * _polynomial(_ATANH, u * u) + 0 * x


_log.defjvps(lambda tangent, _, x: tangent / x)


def _three(x: Array) -> Array:
    """A longer product would overflow in float32."""
    return x * (x + 1) * (x + 2)


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    value = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value
