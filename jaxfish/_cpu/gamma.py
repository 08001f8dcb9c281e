"""Log gamma functions and their differences, in a form that a CPU vectorizes."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish._cpu.logarithm import polynomial, positive_log

_SHIFT = 6  # from here up, Stirling's series below is good to 1e-12
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_DIGAMMA = tuple(x * (2 * k + 1) for k, x in enumerate(_STIRLING))


@jax.custom_jvp
def log_gamma(a: Array) -> Array:
    """For ``a`` above zero. With its derivative, XLA's own takes a dozen more kernels."""
    shifted = _stirling(a + _SHIFT) - (a + _SHIFT) + 0.5 * math.log(2 * math.pi)
    return shifted - sum(positive_log(_three(a + k)) for k in range(0, _SHIFT, 3))


log_gamma.defjvps(lambda change, _, a: change * (positive_log(a + _SHIFT) - _below_log(a)))


@jax.custom_jvp
def log_rising(a: Array, n: Array) -> Array:
    """``lgamma(a + n) - lgamma(a)``, for ``a`` above zero. It has no derivative in ``n``."""
    ratio = math.prod(_three(a + k) / _three(a + n + k) for k in range(0, _SHIFT, 3))
    z = a + _SHIFT
    leading = (z - 0.5) * _log_ratio(z, n) + n * (positive_log(z + n) - 1)
    return leading + _series(z + n) - _series(z) + positive_log(ratio)


@log_rising.defjvp
def _log_rising_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    a, n = primals
    slope = _log_ratio(a + _SHIFT, n) + (_below_log(a) - _below_log(a + n))
    return log_rising(a, n), tangents[0] * slope


def _log_ratio(z: Array, n: Array) -> Array:
    """``log1p(n / z)``. A difference of logs would leave a large ``z`` no digits."""
    u = n / z
    return jnp.where(u < 1e-4, u * polynomial((1, -1 / 2, 1 / 3), u), positive_log(1 + u))


def _stirling(z: Array) -> Array:
    """``lgamma(z) + z``, up to a constant."""
    return (z - 0.5) * positive_log(z) + _series(z)


def _series(z: Array) -> Array:
    inverse = 1 / z
    return inverse * polynomial(_STIRLING, inverse**2)


def _below_log(x: Array) -> Array:
    """How far the digamma function is below ``log(x + _SHIFT)``."""
    steps = sum((3 * (x + k + 1) ** 2 - 1) / _three(x + k) for k in range(0, _SHIFT, 3))
    inverse = 1 / (x + _SHIFT)
    return steps + inverse * (0.5 + inverse * polynomial(_DIGAMMA, inverse**2))


def _three(x: Array) -> Array:
    """A longer product would overflow in float32."""
    return x * (x + 1) * (x + 2)
