"""One year of an age- and sex-structured stock, for one particle or an array of them.

A class is one age of one sex, numbered ``age * sexes + sex``. It is the first axis of every array
that has one, and sums over it are unrolled, for the reason given in ``baranov``.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfish.dynamics._baranov import MOST_UNROLLED, Classes, Vector, decay, total


class Biology(NamedTuple):
    """Life history by class."""

    mortality: Array
    weight: Array
    spawning_output: Array
    selectivity: Array  # fleet, class


@dataclass(frozen=True)
class Structure:
    """What a compiled projection is specialized on."""

    sexes: int
    ages: int
    lag: int  # years from spawning to recruitment
    spawning_time: float
    ricker: bool
    groups: tuple[tuple[int, ...], ...]  # classes with equal selectivity and natural mortality
    spawners: tuple[int, ...]


class Stock(NamedTuple):
    """The parameters of one draw."""

    r0: Array
    steepness: Array
    m_multiplier: Array
    ssb0: Array


class Population(NamedTuple):
    """The stock at the end of a year, before it ages."""

    survivors: Array  # class, *particles
    past_ssb: Vector  # the last ``lag`` years, oldest first


class Season(NamedTuple):
    """A year's numbers at its start, and the fishing they then undergo."""

    numbers: Array  # class, *particles
    f: Vector  # by fleet


def describe(
    biology: Biology, sexes: int, first_age: int, spawning_time: float = 0.0, ricker: bool = False
) -> Structure:
    """Find the structure of a life history. Runs on the host, outside ``jit``."""
    groups: dict[tuple[float, ...], list[int]] = {}
    for c, rates in enumerate(np.vstack([biology.selectivity, biology.mortality]).T):
        groups.setdefault(tuple(rates), []).append(c)
    merged = list(groups.values())
    if len(merged) > MOST_UNROLLED:
        merged = [[c] for c in range(len(biology.mortality))]
    return Structure(
        sexes=sexes,
        ages=len(biology.mortality) // sexes,
        # Fish spawned after a year has begun cannot be counted at its start.
        lag=max(first_age, int(spawning_time > 0)),
        spawning_time=spawning_time,
        ricker=ricker,
        groups=tuple(map(tuple, merged)),
        spawners=tuple(np.flatnonzero(biology.spawning_output).tolist()),
    )


def weighted_sum(numbers: Array, weights: Array, classes: Iterable[int] | None = None) -> Array:
    """The sum of ``numbers * weights`` over some classes, or all of them."""
    chosen = list(range(len(numbers)) if classes is None else classes)
    if len(chosen) > MOST_UNROLLED:
        return jnp.tensordot(weights * np.isin(np.arange(len(numbers)), chosen), numbers, 1)
    return total(_row(numbers, c) * _row(weights, c) for c in chosen)


def stock_recruit(structure: Structure, stock: Stock, ssb: Array) -> Array:
    """Expected recruits of both sexes, by Beverton-Holt or Ricker in terms of steepness."""
    h = stock.steepness
    if structure.ricker:
        depletion = ssb / stock.ssb0
        return stock.r0 * depletion * jnp.exp(1.25 * jnp.log(5 * h) * (1 - depletion))
    return stock.r0 * (4 * h * ssb / (stock.ssb0 * (1 - h) + (5 * h - 1) * ssb))


def a_year_older(structure: Structure, by_class: Array) -> Array:
    """For each class, the entry of the class that its survivors move into."""
    return jnp.concatenate([by_class[structure.sexes :], by_class[-structure.sexes :]])


def expected_recruits(
    structure: Structure, biology: Biology, stock: Stock, population: Population
) -> Array:
    """The coming year's recruits before any deviation."""
    if structure.lag:
        return stock_recruit(structure, stock, population.past_ssb[0])
    sexes, last = structure.sexes, structure.sexes * (structure.ages - 1)
    parents = {c - sexes for c in structure.spawners} | {c for c in structure.spawners if c >= last}
    output = a_year_older(structure, biology.spawning_output)
    return stock_recruit(
        structure, stock, weighted_sum(population.survivors, output, sorted(parents))
    )


def with_recruits(structure: Structure, population: Population, recruits: Array) -> Array:
    """Numbers at the start of a year: survivors have aged, and the sexes share the recruits."""
    sexes, survivors = structure.sexes, population.survivors
    youngest = jnp.broadcast_to(recruits / sexes, survivors[:sexes].shape)
    plus_group = survivors[-2 * sexes : -sexes] + survivors[-sexes:]
    return jnp.concatenate([youngest, survivors[: -2 * sexes], plus_group])


def fishable(structure: Structure, biology: Biology, stock: Stock, numbers: Array) -> Classes:
    """The stock as the catch equation takes it, with the classes of each group merged."""
    firsts = np.array([group[0] for group in structure.groups])
    if len(firsts) == len(numbers):
        biomass = numbers * _by_class(biology.weight, numbers[0])
    else:
        biomass = jnp.stack([weighted_sum(numbers, biology.weight, g) for g in structure.groups])
    mortality = _by_class(biology.mortality[firsts], stock.m_multiplier) * stock.m_multiplier
    return Classes(biomass, biology.selectivity[:, firsts], mortality)


def survival(structure: Structure, biology: Biology, stock: Stock, f: Vector, time: float) -> Array:
    """By group, the share that is alive at a fraction ``time`` of the year."""
    firsts = np.array([group[0] for group in structure.groups])
    rates, levels = [biology.mortality, *biology.selectivity], [stock.m_multiplier, *f]
    z = total(_by_class(time * r[firsts], f[0]) * x for r, x in zip(rates, levels, strict=True))
    # XLA would repeat plain arithmetic in each kernel that uses the result, but never a division.
    return decay(z)[1] / jnp.where(z < 0, z, 1)


def abundance(
    structure: Structure,
    biology: Biology,
    stock: Stock,
    season: Season,
    weights: Array,
    time: float,
    classes: Collection[int] | None = None,
) -> Array:
    """The sum of numbers times ``weights`` at a fraction ``time`` of the year."""
    if time == 0:
        return weighted_sum(season.numbers, weights, classes)
    alive = survival(structure, biology, stock, season.f, time)
    if len(structure.groups) > MOST_UNROLLED:
        return weighted_sum(season.numbers * alive, weights, classes)
    groups = [[c for c in group if classes is None or c in classes] for group in structure.groups]
    return total(
        weighted_sum(season.numbers, weights, group) * _row(alive, g)
        for g, group in enumerate(groups)
        if group
    )


def spawning_biomass(structure: Structure, biology: Biology, stock: Stock, season: Season) -> Array:
    """Spawning output at the time of spawning."""
    output, time = biology.spawning_output, structure.spawning_time
    return abundance(structure, biology, stock, season, output, time, structure.spawners)


def end_year(
    structure: Structure,
    biology: Biology,
    stock: Stock,
    population: Population,
    season: Season,
    ssb: Array,
) -> Population:
    """Those that survive the year's natural mortality and fishing."""
    half = survival(structure, biology, stock, season.f, 0.5)  # which mid-year abundance needs too
    if len(half) < len(season.numbers):
        group_of = {c: g for g, group in enumerate(structure.groups) for c in group}
        half = half[np.array([group_of[c] for c in range(len(group_of))])]
    return Population(season.numbers * half * half, (*population.past_ssb, ssb)[1:])


def _row(values: Array, c: int) -> Array:
    return lax.index_in_dim(values, c, keepdims=False)


def _by_class(values: Array, particles: Array) -> Array:
    """``values`` by class, shaped to broadcast against arrays like ``particles``."""
    return values.reshape(-1, *(1,) * jnp.ndim(particles))
