"""A change of coordinates for year classes that no sample of ages tells apart.

The data know the sum of such recruits and not each one, which is a curved ridge in their logs. So
each run of years is moved up or down until the log of its mean is the mean of its coordinates. The
move depends only on differences within the run, so its Jacobian is 1.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

ByClass = Float[Array, " year_class"]

RUNS = 4, 16  # of years, each a multiple of the last


def straightened(coordinates: ByClass, scale: ByClass, pooled: ByClass, sigma_r: Array) -> ByClass:
    """Only those move that are ``pooled``, which is 0 or 1. ``scale`` turns them into logs."""
    idle = -len(coordinates) % RUNS[-1]
    logs, counted = (jnp.pad(x, (0, idle)) for x in (coordinates * scale, pooled))
    shift = jnp.zeros_like(logs)
    for length in RUNS:
        members = counted.reshape(-1, length)
        shares = members / jnp.maximum(members.sum(1, keepdims=True), 1)
        mean = jnp.sum(shares * logs.reshape(shares.shape), 1, keepdims=True)
        excess = jnp.expm1(members * (logs.reshape(shares.shape) - mean))
        shift += (members * jnp.log1p(jnp.sum(shares * excess, 1, keepdims=True))).ravel()
        logs = (members * mean).ravel()
    usual = (members - shares).ravel() * sigma_r**2 / 2
    return coordinates + (usual - shift)[: len(coordinates)] / scale
