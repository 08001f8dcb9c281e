"""Log gamma functions and their differences, in a form that a CPU vectorizes."""

import math

import jax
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


log_gamma.defjvps(lambda change, _, a: change * _digamma(a))


@jax.custom_jvp
def log_rising(a: Array, n: Array) -> Array:
    """``lgamma(a + n) - lgamma(a)``, for ``a`` above zero. It has no derivative in ``n``."""
    ratio = math.prod(_three(a + k) / _three(a + n + k) for k in range(0, _SHIFT, 3))
    return _stirling(a + n + _SHIFT) - _stirling(a + _SHIFT) - n + positive_log(ratio)


@log_rising.defjvp
def _log_rising_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    a, n = primals
    return log_rising(a, n), tangents[0] * (_digamma(a + n) - _digamma(a))


def _stirling(z: Array) -> Array:
    """``lgamma(z) + z``, up to a constant."""
    inverse = 1 / z
    return (z - 0.5) * positive_log(z) + inverse * polynomial(_STIRLING, inverse**2)


def _digamma(x: Array) -> Array:
    steps = sum((3 * (x + k + 1) ** 2 - 1) / _three(x + k) for k in range(0, _SHIFT, 3))
    inverse = 1 / (x + _SHIFT)
    return (
        positive_log(x + _SHIFT)
        - steps
        - inverse * (0.5 + inverse * polynomial(_DIGAMMA, inverse**2))
    )


def _three(x: Array) -> Array:
    """A longer product would overflow in float32."""
    return x * (x + 1) * (x + 2)
