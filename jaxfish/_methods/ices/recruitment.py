"""SAM's recruitment curves, by their codes. Each gives the median of log recruits."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

WALK, RICKER, BEVERTON_HOLT, CONSTANT, HOCKEY_STICK, AUTOREGRESSIVE = 0, 1, 2, 3, 61, 62

Yearly = Float[Array, " year"]


class Curve(NamedTuple):
    of_spawners: Callable[..., Yearly]  # from log SSB, and then its parameters
    start: Callable[[float, float], tuple[float, ...]]  # from the usual log SSB and log recruits


def _hockey_stick(s: Yearly, level: Array, bend: Array, corner: Array) -> Yearly:
    return level - corner * jax.nn.softplus((bend - s) / corner)


def _bent_hyperbola(s: Yearly, bend: Array, half_slope: Array, smoothness: Array) -> Yearly:
    ssb, limit, rounding = jnp.exp(s), jnp.exp(bend), jnp.exp(2 * smoothness) / 4
    bent = ssb + jnp.sqrt(limit**2 + rounding) - jnp.sqrt((ssb - limit) ** 2 + rounding)
    return half_slope + jnp.log(bent)


CURVES = {
    RICKER: Curve(lambda s, a, b: a + s - jnp.exp(b + s), lambda s, r: (r - s + 0.5, -s - 0.7)),
    BEVERTON_HOLT: Curve(
        lambda s, a, b: a + s - jax.nn.softplus(b + s), lambda s, r: (r - s + 0.7, -s)
    ),
    HOCKEY_STICK: Curve(_hockey_stick, lambda s, r: (r, s)),
    63: Curve(_bent_hyperbola, lambda s, r: (s, r - s - 0.5, s - 1)),
    64: Curve(lambda s, a, b: a + jax.nn.sigmoid(b) * s, lambda s, r: (r - s / 2, 0)),
    66: Curve(
        lambda s, a, b, power: a + s - jax.nn.softplus(jnp.exp(power) * (s - b)),
        lambda s, r: (r - s + 0.7, s, 0),
    ),
    67: Curve(
        lambda s, a, b, power: a + s - jnp.exp(power) * jax.nn.softplus(b + power + s),
        lambda s, r: (r - s + 0.7, -s, 0),
    ),
}
CODES = (WALK, CONSTANT, AUTOREGRESSIVE, *CURVES)


def without_spawners(code: int, own: Array, last: Yearly, periods: Array) -> Yearly:
    """From the parameters and the ``last`` year's log recruits."""
    if code == CONSTANT:
        return own[periods]
    return last if code == WALK else own[0] + jnp.tanh(own[1] / 2) * (last - own[0])
