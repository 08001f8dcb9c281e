"""Gradients and total mortality: yearly estimates with normal errors."""

import math
from functools import reduce

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish._cpu.rows import total
from jaxfish.dynamics._population import ByFleet, Scalar, Stock


def predicted_gradients(biomass: Float[Array, " year"]) -> Float[Array, " year-1"]:
    return biomass[1:] / biomass[:-1]


def apical_f(stock: Stock, f: ByFleet) -> Scalar:
    """The greatest F at age. Fleets that select different ages add up to more than this."""
    classes = stock._classes
    at_age = total(
        x * classes.distinct(s) for x, s in zip(f, stock.biology.selectivity, strict=True)
    )
    return at_age.max(0) if classes.groups is None else reduce(jnp.maximum, at_age)


def predicted_mortality(
    stock: Stock, f: ByFleet, shares: Float[Array, "age sex"] | None, reference_m: Scalar
) -> Scalar:
    """Z averaged over ages with these ``shares``, or else the apical F plus ``reference_m``."""
    if shares is None:
        return apical_f(stock, f) + reference_m
    rates = stock.biology.natural_mortality, *stock.biology.selectivity
    m, *selected = (jnp.tensordot(shares, x, 2) for x in rates)
    return m + total(map(jnp.multiply, f, selected))


def log_density(observed: Array, predicted: Array, precision: Array) -> Array:
    """Zero where the precision is, which marks a year without an estimate."""
    seen = precision > 0
    constant = jnp.log(jnp.where(seen, precision, 1)) - math.log(2 * math.pi)
    return jnp.where(seen, 0.5 * (constant - precision * (predicted - observed) ** 2), 0)


def simulate(noise: Array, predicted: Array, precision: Array) -> Array:
    """From standard normal ``noise``. Zero in a year without an estimate."""
    return jnp.where(precision > 0, predicted + noise / jnp.sqrt(precision), 0)
