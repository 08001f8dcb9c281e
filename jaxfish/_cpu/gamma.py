"""Differences of log gamma functions, in a form that a CPU vectorizes."""

import math

import jax
from jaxtyping import Array

from jaxfish._cpu.logarithm import polynomial, positive_log

_SHIFT = 6  # from here up, Stirling's series below is good to 1e-12
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_DIGAMMA = tuple(x * (2 * k + 1) for k, x in enumerate(_STIRLING))


@jax.custom_jvp
def log_rising(a: Array, n: Array) -> Array:
    """``lgamma(a + n) - lgamma(a)``, for ``a`` above zero. It has no derivative in ``n``."""
    low, high = a + _SHIFT, a + n + _SHIFT
    ratio = math.prod(_three(a + k) / _three(a + n + k) for k in range(0, _SHIFT, 3))

    def stirling(z: Array) -> Array:
        inverse = 1 / z
        return (z - 0.5) * positive_log(z) + inverse * polynomial(_STIRLING, inverse**2)

    return stirling(high) - stirling(low) - n + positive_log(ratio)


@log_rising.defjvp
def _log_rising_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    a, n = primals

    def digamma(x: Array) -> Array:
        steps = sum((3 * (x + k + 1) ** 2 - 1) / _three(x + k) for k in range(0, _SHIFT, 3))
        inverse = 1 / (x + _SHIFT)
        return (
            positive_log(x + _SHIFT)
            - steps
            - inverse * (0.5 + inverse * polynomial(_DIGAMMA, inverse**2))
        )

    return log_rising(a, n), tangents[0] * (digamma(a + n) - digamma(a))


def _three(x: Array) -> Array:
    """A longer product would overflow in float32."""
    return x * (x + 1) * (x + 2)
