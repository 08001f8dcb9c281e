"""Estimated growth, and all that follows from length at age: weight, spawning and the key."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish import dynamics

ByClass = Float[Array, "age sex"]
PARAMETERS = ("l_inf", "k", "t0", "length_cv")
_LEAST = 1e-3  # of the largest length, as that of a fish younger than t0


class Growing(NamedTuple):
    """The life history's own parameters."""

    values: Float[Array, "parameter sex"]  # of those that are not estimated
    length_weight: Float[Array, "2 sex"]
    maturity: Float[Array, " 2"] | None  # at 50% and 95%, if it is by length
    spawns: ByClass  # the maturity, or 1 where there may be any if it is by length
    counts: Float[Array, "abundance 3"]  # 1 for what each counts: fish, weight or spawning output


class Grown(NamedTuple):
    weight: ByClass
    spawning_output: ByClass
    counts_for: Float[Array, "abundance age sex"]
    length: ByClass
    length_sd: ByClass


def grown(
    names: tuple[tuple[str, ...], ...],
    own: Growing,
    ages: Float[Array, " age"],
    parameters: dict[str, Array],
) -> Grown:
    """At mid-year. ``names`` has each parameter's by sex, which is blank if it is not estimated."""
    l_inf, k, t0, cv = (
        jnp.stack([parameters[name] if name else x for name, x in zip(*pair, strict=True)])
        for pair in zip(names, own.values, strict=True)
    )
    length = dynamics.von_bertalanffy(jnp.maximum(ages[:, None] + 0.5 - t0, 0), 0, l_inf, k)
    born = length > 0
    a, b = own.length_weight
    weight = born * a * jnp.where(born, length, 1) ** b
    mature = 1 if own.maturity is None else dynamics.logistic(length, *own.maturity)
    output, positive = own.spawns * mature * weight, jnp.maximum(length, _LEAST * length.max())
    counts_for = jnp.tensordot(own.counts, jnp.stack([jnp.ones_like(weight), weight, output]), 1)
    return Grown(weight, output, counts_for, positive, cv * positive)
