"""``log(1 + exp(x))`` to full precision, in a form that a CPU vectorizes.

XLA calls the C library for each float64 logarithm, which takes a third of a tow-level likelihood.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# log(1 + t) is 2 atanh(u) for u = t / (2 + t). Here u is at most 1/3, so this series is enough.
_SERIES = 2 / np.arange(33, 0, -2)


@jax.custom_jvp
def softplus(x: Array) -> Array:
    t = jnp.exp(-jnp.abs(x))
    u, total = t / (2 + t), jnp.zeros_like(x)
    for coefficient in _SERIES.tolist():
        total = total * (u * u) + coefficient
    return jnp.maximum(x, 0) + u * total


softplus.defjvps(lambda tangent, _, x: tangent * jax.nn.sigmoid(x))
