"""The years of a stock whose recruits and F are known, which leaves only survival to a loop.

This is tested equal to ``project``. Its gradient takes a fraction of the time.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfish._cpu.newton import decay
from jaxfish.dynamics._population import (
    Biology,
    Population,
    Stock,
    Year,
    a_year_older,
    recruits_from,
    weight_in_catch,
)

ByYear = Float[Array, " year"]
ByClass = Float[Array, "year age sex"]


def numbers_at_age(
    survivors: Float[Array, "age sex"],
    recruits: ByYear,
    alive: ByClass,
    errors: ByYear | None = None,
) -> ByClass:
    """At the start of each year. ``alive`` is the share that survives, but for any ``errors``."""
    if errors is not None:
        survivors *= jnp.exp(errors[0])
        alive *= jnp.exp(jnp.roll(errors, -1))[:, None, None]

    def step(survivors: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        numbers = a_year_older(survivors, inputs[0])
        return numbers * inputs[1], numbers

    return lax.scan(step, survivors, (recruits, alive))[1]


def follow_cohorts(
    stock: Stock,
    population: Population,
    biology: Biology,
    recruits: ByYear,
    f: Float[Array, "year fleet"],
    z: ByClass,
    survival_errors: ByYear | None = None,
) -> tuple[Year, ByYear]:
    """The years, and the deviations that their recruits imply. ``biology`` is by year."""
    present, alive = decay(z)
    numbers = numbers_at_age(population.survivors, recruits, alive, survival_errors)
    caught = f[:, :, None, None] * biology.selectivity * (numbers * present)[:, None]
    weight = weight_in_catch(biology)
    catch = jnp.sum(caught * (weight[:, None] if weight.ndim == 3 else weight), (2, 3))
    ssb = jnp.sum(numbers * jnp.exp(-stock.spawning_time * z) * biology.spawning_output, (1, 2))
    parents = jnp.concatenate([*(x[None] for x in population.past_ssb), ssb])[: len(ssb)]
    years = Year(numbers, f, z, caught, catch, recruits, ssb, jnp.ones(len(ssb), bool))
    return years, jnp.log(recruits / recruits_from(stock, parents))
