"""The mean and variance of a stock's realized rate of increase, given its ratio chi.

log(1 + r) = r_max - a F, where a = r_max (1 - chi) and F is the mean over the stock's years of
exp(-tau w - tau^2 / 2), with w a stationary AR(1). So both moments follow from E[exp(-a F)].
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_NODES = 32
_TERMS = 12


def _hermite() -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite nodes, and the orthogonal matrix from polynomial degree to node."""
    band = np.diag(np.sqrt(np.arange(1, _NODES)), 1)
    nodes, vectors = np.linalg.eigh(band + band.T)
    return nodes, vectors * np.sign(vectors[0])


_W, _BASIS = _hermite()
_ANGLES = np.pi * (np.arange(_TERMS) + 0.5) / _TERMS


def environment(
    tau: Array, rho: Array, years: Array, largest: Array, most_years: int | None = None
) -> Array:
    """Chebyshev coefficients, for a from 0 to ``largest``, of the two curves in ``moments``.

    An AR(1) step multiplies the k-th Hermite polynomial by rho^k, so the expectation over a series
    is a short product of matrices. The variance comes from a difference, hence float64. Reverse
    derivatives need ``most_years``, a loop of fixed length.
    """
    tau, rho, largest = (jnp.asarray(x, jnp.float64) for x in (tau, rho, largest))
    a = largest * (1 + np.cos(_ANGLES)) / 2
    factor = jnp.exp(
        -jnp.outer(jnp.concatenate([a, 2 * a]) / years, jnp.exp(-tau * _W - tau**2 / 2))
    )
    step = (_BASIS.T * jnp.cumprod(jnp.where(np.arange(_NODES) > 0, rho, 1))) @ _BASIS
    start = jnp.broadcast_to(_BASIS[0], factor.shape)

    def one_year(year: Array, state: Array) -> Array:
        return jnp.where(year < years, (state * factor) @ step, state)

    ends = lax.fori_loop(0, most_years or years.astype(int), one_year, start)
    once, twice = jnp.split(jnp.log(ends @ _BASIS[0]), 2)
    curves = jnp.stack([-once / a, jnp.expm1(twice - 2 * once) / a**2])
    halved = np.where(np.arange(_TERMS) > 0, 2, 1) / _TERMS
    return curves @ (np.cos(np.outer(_ANGLES, np.arange(_TERMS))) * halved)


def moments(coefficients: Array, largest: Array, r_max: Array, chi: Array) -> tuple[Array, Array]:
    """Arguments broadcast, once the last two axes of ``coefficients`` are set aside."""
    a = r_max * (1 - chi)
    x = 2 * a / largest - 1

    def curve(which: int) -> Array:
        later = latest = jnp.zeros_like(x)
        for k in range(_TERMS - 1, 0, -1):  # Clenshaw's recurrence
            later, latest = coefficients[..., which, k] + 2 * x * later - latest, later
        return coefficients[..., which, 0] + x * later - latest

    mean = jnp.expm1(r_max - a * curve(0))
    return mean, ((1 + mean) * a) ** 2 * jnp.maximum(curve(1), 0)
