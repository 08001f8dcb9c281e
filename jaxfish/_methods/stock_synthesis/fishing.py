"""A year's fishing, by Baranov's equation or Pope's, and the equilibrium under constant fishing."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfish._cpu import newton
from jaxfish._methods.stock_synthesis.life import Life
from jaxfish._methods.stock_synthesis.schedule import ByClass, Schedule
from jaxfish.dynamics._equilibrium import survivorship

ByFleet = Float[Array, " fleet"]
Scalar = Float[Array, ""]
Decay = tuple[Array, Array]


@dataclass(frozen=True)
class Fishery:
    fleets: tuple[int, ...]  # those that take a catch, which are the fleets of this module
    in_numbers: tuple[bool, ...]
    pope: bool
    max_f: float
    tunings: int  # of the hybrid method, or 0 if every F is a parameter
    multiplier_indices: tuple[int, ...]  # none if no catch has a multiplier
    reporting: int  # how a year's F is reported, as in a starter file
    reporting_ages: tuple[int, int]
    summary_age: int


class Fishing(NamedTuple):
    f: ByFleet  # under Pope's equation, the share of the fully selected fish that is taken
    z: ByClass
    present: ByClass  # the share that the fleets meet
    alive: ByClass  # at the year's end
    penalty: Scalar  # for a catch that is nearly more than there is

    def of(self, numbers: ByClass, counted: Float[Array, "fleet morph age"]) -> ByFleet:
        """Each fleet's catch, of what is ``counted``."""
        return self.f * _summed(counted, numbers * self.present)


class Asked(NamedTuple):
    """What the data and the parameters say of one year's fishing."""

    catch: ByFleet
    multiplier: ByFleet
    f: ByFleet
    tuned: Bool[Array, " fleet"]  # whether its F follows from its catch
    most_f: Scalar  # that the hybrid method may give it


@jax.custom_jvp
def decay(z: Array) -> Decay:
    """The share present on average, and at the year's end. Its slopes need only those two."""
    return newton.decay(z)


@decay.defjvp
def _decay_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Decay, Decay]:
    (z,), (change,) = primals, tangents
    present, alive = decay(z)
    slope = jnp.where(z < 1e-5, z / 3 - 0.5, (alive - present) / jnp.maximum(z, 1e-5))
    return (present, alive), (slope * change, -alive * change)


def fished(fishery: Fishery, mortality: ByClass, dead: Array, f: ByFleet) -> Fishing:
    """At these Fs. It takes one year, or many."""
    rate, none = jnp.sum(f[..., None, None] * dead, -3), jnp.zeros_like(f[..., 0])
    if not fishery.pope:
        return Fishing(f, mortality + rate, *decay(mortality + rate), none)
    left, penalty = above_zero(fishery.max_f - rate)
    half, escaping = jnp.exp(-mortality / 2), 1 - fishery.max_f + left
    return Fishing(
        f, mortality - jnp.log(escaping), half, half**2 * escaping, penalty.sum((-2, -1))
    )


def taking(
    fishery: Fishery, numbers: ByClass, mortality: ByClass, dead: Array, landed: Array, asked: Asked
) -> Fishing:
    """With the Fs that take the catches, as nearly as Stock Synthesis gets to them."""
    exposed = landed * numbers
    middle = _summed(exposed, decay(mortality / 2)[1])
    if fishery.pope:
        left, penalty = above_zero(fishery.max_f - asked.catch / (asked.multiplier * middle + 1e-7))
        year = fished(fishery, mortality, dead, asked.tuned * (fishery.max_f - left))
        return year._replace(penalty=year.penalty + penalty.sum())
    share = asked.catch / (middle + 0.1 * asked.catch + ~asked.tuned)
    f = jnp.where(asked.tuned, -jnp.log(1 - below(share, 0.95, 0.95)), asked.f)
    wanted = jnp.sum(asked.tuned * asked.catch)
    for _ in range(fishery.tunings - 1):
        rate = jnp.sum(f[:, None, None] * dead, 0)
        taken = asked.tuned * asked.multiplier * f * _summed(exposed, decay(mortality + rate)[0])
        present = decay(mortality + rate * (wanted / (taken.sum() + 1e-4)))[0]
        needed = asked.catch / (asked.multiplier * _summed(exposed, present) + 1e-4)
        f = jnp.where(asked.tuned, below(needed, asked.most_f, 0.95 * asked.most_f), asked.f)
    return fished(fishery, mortality, dead, f)


def below(x: Array, limit: Array | float, joint: Array | float) -> Array:
    """``x``, and smoothly the ``limit`` instead from the ``joint`` on."""
    return limit + (x - limit) * jax.nn.sigmoid(30 * (joint - x))


def spawners(life: Life, schedule: Schedule, numbers: ByClass, z: ByClass | None) -> Scalar:
    surviving = 1 if z is None or not life.spawning_time else jnp.exp(-life.spawning_time * z)
    return jnp.sum(numbers * surviving * schedule.fecundity)


def settlers(life: Life, shares: Float[Array, " morph"], mortality: ByClass) -> Array:
    """At the start of the year, for each recruit. More are counted if they settle later in it."""
    return shares * jnp.exp(mortality[..., life.settlement_age] * life.settlement_time)


def per_recruit(
    life: Life, fishery: Fishery, schedule: Schedule, shares: Array, f: ByFleet
) -> tuple[ByClass, Fishing]:
    """The numbers in equilibrium, and their fishing."""
    mortality, first = schedule.mortality, life.settlement_age
    year = fished(fishery, mortality, schedule.dead.numbers, f)
    if fishery.pope:  # high rates are bent to stay below the limit
        rate = jnp.tensordot(f, schedule.dead.numbers, 1)
        high, slope = jnp.maximum(rate, 0.2), np.log(1 / fishery.max_f - 1) / (fishery.max_f - 0.2)
        within = jax.nn.sigmoid(40 * (fishery.max_f - high))
        bent = within + (1 - within) * jax.nn.sigmoid(slope * (0.2 - high)) / high
        taken = jnp.where(rate > 0.2, bent, 1)
        z = mortality - jnp.log(1 - rate * taken)
        year = Fishing(f, z, year.present * taken, jnp.exp(-z), jnp.zeros_like(year.penalty))
    lived = survivorship(year.z[:, first:].T, 1 - year.alive[:, first:].T).T
    numbers = lived * settlers(life, shares, mortality)[:, None]
    return jnp.pad(numbers, ((0, 0), (first, 0))), year


def reported_f(
    fishery: Fishery, schedule: Schedule, numbers: ByClass, year: Fishing, way: int | None = None
) -> Scalar:
    """In the ``way`` of the starter file, unless another is given."""
    way, counted = fishery.reporting if way is None else way, slice(fishery.summary_age, None)
    if way <= 1:
        biomass = jnp.sum((numbers * schedule.weight)[:, counted])
        return year.of(numbers, schedule.dead.biomass).sum() / biomass
    if way == 2:
        return year.of(numbers, schedule.dead.numbers).sum() / numbers[:, counted].sum()
    if way == 3:
        return year.f.sum()
    ages, axes = (
        slice(fishery.reporting_ages[0], fishery.reporting_ages[1] + 1),
        0 if way == 5 else None,
    )
    unfished, left = (
        jnp.sum((numbers * x)[:, ages], axes) for x in (jnp.exp(-schedule.mortality), year.alive)
    )
    return jnp.mean(jnp.log(unfished / left))


def _summed(by_fleet: Array, by_class: ByClass) -> ByFleet:
    return jnp.sum(by_fleet * by_class[..., None, :, :], (-2, -1))


def above_zero(x: Array, least: float = 1e-6) -> tuple[Array, Array]:
    """As ADMB's ``posfun``: a value that stays positive, and a penalty for having to be kept so."""
    short = jnp.minimum(x, least)
    return jnp.where(x >= least, x, least / (2 - short / least)), 0.01 * (short - least) ** 2
