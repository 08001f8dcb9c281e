"""The years of a stock whose recruits and F are known, which leaves only survival to work out.

This is tested equal to ``project``. Its gradient takes a fraction of the time.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfish._cpu.newton import decay
from jaxfish._runtime.forms import by_device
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
    survivors: Float[Array, "age sex"], recruits: ByYear, z: ByClass, errors: ByYear | None = None
) -> ByClass:
    """At the start of each year. Any ``errors`` are in the log of the survivors that enter it."""
    if errors is not None:
        survivors *= jnp.exp(errors[0])
        z -= jnp.roll(errors, -1)[:, None, None]
    return by_device(survivors, recruits, z, cpu=_year_by_year, default=_along_cohorts)


def _year_by_year(survivors: Float[Array, "age sex"], recruits: ByYear, z: ByClass) -> ByClass:
    def step(survivors: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        numbers = a_year_older(survivors, inputs[0])
        return numbers * inputs[1], numbers

    return lax.scan(step, survivors, (recruits, decay(z)[1]))[1]


def _along_cohorts(survivors: Float[Array, "age sex"], recruits: ByYear, z: ByClass) -> ByClass:
    """The same without a loop, each pass of which a GPU would launch. A CPU is slower at it."""
    years, ages, sexes = z.shape
    first = a_year_older(survivors, recruits[0])
    born = jnp.concatenate([first[::-1], jnp.repeat(recruits[1:, None] / sexes, sexes, 1)])
    # Each age's row moves one place left of the last, so that a cohort runs down a column.
    by_age = jnp.pad(z.swapaxes(0, 1), ((0, 0), (ages - 1, 0), (0, 0)))
    died = _earlier(_rewrapped(by_age, len(born) + 1))
    alive = jnp.pad(born, ((0, 1), (0, 0))) * jnp.exp(-died)
    numbers = _rewrapped(alive, len(born))[:, -years:].swapaxes(0, 1)
    # The plus group is the sum of each year's arrivals.
    died = _earlier(z[:, -1])
    since = jnp.where(jnp.tri(years, dtype=bool)[..., None], died[:, None] - died, jnp.inf)
    plus = jnp.sum(numbers[:, -1] * jnp.exp(-since), 1)
    return jnp.where(jnp.arange(ages)[:, None] == ages - 1, plus[:, None], numbers)


def _earlier(rows: Float[Array, "n *rest"]) -> Float[Array, "n *rest"]:
    """The sum of the rows before each."""
    before = jnp.tri(len(rows), k=-1, dtype=bool)
    return jnp.where(before.reshape(before.shape + (1,) * (rows.ndim - 1)), rows, 0).sum(1)


def _rewrapped(rows: Float[Array, "age n sex"], width: int) -> Float[Array, "age width sex"]:
    """The same run of numbers, in rows of another width. Its gradient needs no scatter."""
    ages, before, sexes = rows.shape
    room = (0, ages * (width - before), 0), (0, 0, 0)
    return lax.pad(rows.reshape(-1, sexes), rows.dtype.type(0), room).reshape(ages, width, sexes)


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
    present = decay(z)[0]
    numbers = numbers_at_age(population.survivors, recruits, z, survival_errors)
    caught = f[:, :, None, None] * biology.selectivity * (numbers * present)[:, None]
    weight = weight_in_catch(biology)
    catch = jnp.sum(caught * (weight[:, None] if weight.ndim == 3 else weight), (2, 3))
    ssb = jnp.sum(numbers * jnp.exp(-stock.spawning_time * z) * biology.spawning_output, (1, 2))
    parents = jnp.concatenate([*(x[None] for x in population.past_ssb), ssb])[: len(ssb)]
    years = Year(numbers, f, z, caught, catch, recruits, ssb, jnp.ones(len(ssb), bool))
    return years, jnp.log(recruits / recruits_from(stock, parents))
