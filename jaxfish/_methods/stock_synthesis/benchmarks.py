"""The reference points of a forecast file, with the mean biology and selectivity of its years."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish._methods.stock_synthesis import fishing, recruitment
from jaxfish._methods.stock_synthesis.population import Population
from jaxfish._methods.stock_synthesis.rows import mean, one
from jaxfish._methods.stock_synthesis.schedule import Caught, Schedule, weight_at_length
from jaxfish.dynamics._population import settled_depletion
from jaxfish.dynamics._roots import highest_peak, lowest_root

Scalar = Float[Array, ""]
_MOST_F = 40.0  # that Stock Synthesis tries
_FIRST_STEP = 1e-3  # in F, over which the slope at the origin is taken


class Point(NamedTuple):
    """An equilibrium."""

    f: Scalar  # of the fleets that are scaled together
    reported_f: Scalar
    spr: Scalar
    ssb: Scalar
    recruits: Scalar
    dead: Scalar
    retained: Scalar
    counted: Scalar  # the part of the dead catch that MSY maximizes, for each recruit


class Benchmarks(NamedTuple):
    unfished: Point
    biomass: Scalar  # unfished, at the virgin R0
    summary_biomass: Scalar
    curve: Float[Array, " 2"]  # its R0 and unfished SSB
    target: Point  # of a depletion, or else F0.1
    spr: Point
    msy: Point
    limit: Point | None


def set_f(population: Population) -> Float[Array, " fleet"]:
    """Of the bycatch fleets that are not scaled with the others."""
    terms = population.data.terms
    return terms.set_f + jnp.sum(terms.set_f_years * population.recorded[1].fishing.f, 0)


def forecast_shares(population: Population) -> Float[Array, " fleet"]:
    terms, shares = population.data.terms, population.data.terms.shares
    if population.design.management.recent_shares:
        shares = _shares(population, terms.forecast_share_years)
    return jnp.where(shares > 0, shares, terms.least_shares)


def find(population: Population) -> Benchmarks:
    options, terms, own = population.design.management, population.data.terms, _schedule(population)
    fishery, recruiting = population.design.fishery, population.design.recruiting
    shares = _shares(population, terms.share_years)
    shares = terms.scaled * (forecast_shares(population) if options.shares_as_forecast else shares)
    numbers, _, unfished = population.per_recruit(own)
    last, start = one(population.design.years, population.prospects).curve, population.start
    stock = recruitment.stock_of(
        recruiting, last, unfished if options.moves_curve else start.ssb_per_recruit
    )
    others = set_f(population)

    def settled(f: Scalar, rest: Array = others) -> Point:
        numbers, year, ssb = population.per_recruit(own, f * shares + rest)
        level = jnp.maximum(settled_depletion(stock, ssb * stock.r0 / stock.ssb0), 0) * stock.ssb0
        dead, retained = (year.of(numbers, x.biomass) for x in (own.dead, own.retained))
        reported, recruits = fishing.reported_f(fishery, own, numbers, year), level / ssb
        catches = recruits * dead.sum(), recruits * retained.sum(), terms.counted @ dead
        return Point(f, reported, ssb / unfished, level, recruits, *catches)

    none = settled(jnp.zeros(()), 0 * others)
    whole = start.r0 * start.ssb_per_recruit if options.targets_virgin else none.ssb

    def at_level(is_spr: Array, level: Scalar) -> Point:
        def gap(f: Scalar) -> Scalar:
            point = settled(f)
            return jnp.where(is_spr, point.spr, point.ssb / whole) - level

        return settled(lowest_root(gap, jnp.asarray(1.0 if fishery.pope else _MOST_F))[0])

    both = jax.vmap(at_level)(jnp.array([False, True]), jnp.stack([terms.depletion, terms.spr]))
    target, spr = one(0, both), one(1, both)
    if options.benchmarks == 2:
        target = _at_a_tenth_of_the_slope(settled)
    if options.msy == 2:
        reach = 10 * (target.f + spr.f) * stock.steepness if fishery.pope else 3 * target.f
        best = settled(highest_peak(lambda f: (x := settled(f)).counted * x.recruits, reach))
    else:
        best = {1: spr, 3: target}.get(options.msy) or settled(jnp.ones(()))
    limit = None
    if options.benchmarks == 3:
        base = start.r0 * start.ssb_per_recruit if options.depletion_basis == 1 else none.ssb
        level = jnp.abs(terms.limit) * jnp.where(terms.limit > 0, best.ssb, base) / whole
        limit = at_level(jnp.array(False), level)
    by_age = stock.r0 * jnp.sum(numbers * own.weight, 0)
    biomass = by_age.sum(), by_age[fishery.summary_age :].sum()
    return Benchmarks(none, *biomass, jnp.stack([stock.r0, stock.ssb0]), target, spr, best, limit)


def _at_a_tenth_of_the_slope(settled: Callable[[Scalar], Point]) -> Point:
    def slope(f: Scalar) -> Scalar:
        return jax.jvp(lambda x: settled(x).counted, (f,), (jnp.ones_like(f),))[1]

    first = settled(jnp.asarray(_FIRST_STEP)).counted / _FIRST_STEP
    return settled(lowest_root(lambda f: slope(f) / first - 0.1, jnp.asarray(_MOST_F))[0])


def _shares(population: Population, years: Float[Array, " year"]) -> Float[Array, " fleet"]:
    """If nobody fished in those years, the first fleet has it all."""
    f = population.data.terms.scaled * (years @ population.recorded[1].fishing.f)
    return jnp.where(f.sum() > 0, f / (f.sum() + 1e-300), np.arange(len(f)) == 0)


def _schedule(population: Population) -> Schedule:
    """Mean lengths make the keys. Weight at length is that of the last year."""
    terms, years, life = population.data.terms, population.recorded[1], population.life
    rows = np.arange(population.design.years) + 1
    parts = mean(terms.selectivity_years, population.by_year(population.parts))
    last = one(-1, population.conditions(rows, jax.tree.map(lambda x: x[None], parts)))
    usual, sizes = mean(terms.biology_years, years.schedule), years.sizes
    if life.growth_varies:
        assert sizes
        sizes = population.keys.of(mean(terms.biology_years, sizes.lengths))
    else:
        sizes = population.first_sizes
    weights = mean(terms.biology_years, population.conditions(rows, population.parts).weights)
    own = population.schedule(last._replace(weights=weights, mortality=usual.mortality), sizes)
    if life.growth_varies and not life.empirical:
        own = _with_last_weights(population, own)
    return own._replace(weight=usual.weight, fecundity=usual.fecundity)


def _with_last_weights(population: Population, own: Schedule) -> Schedule:
    """A fleet that selects by age alone keeps the mid-year weights of the last year."""
    life, design, sizes = population.life, population.design, population.recorded[1].sizes
    assert sizes
    by_length = np.array([design.gear.acts_by_length(life, k) for k in design.fishery.fleets])
    weight = life.by_morph(one(design.years, weight_at_length(life, population.traits)))
    last = jnp.einsum("gal,gl->ga", sizes.keys[-1, life.used_subseasons.index(life.middle)], weight)
    fates = (
        Caught(x.numbers, jnp.where(by_length[:, None, None], x.biomass, x.numbers * last))
        for x in own[3:]
    )
    return Schedule._make([*own[:3], *fates])
