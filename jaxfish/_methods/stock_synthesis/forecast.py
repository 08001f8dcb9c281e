"""The forecast of a forecast file.

A first pass sets each year's overfishing limit, and the catch that the control rule, the caps and
the allocations allow. A second takes those catches from a stock with its recruitment deviations.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxfish._methods.stock_synthesis import benchmarks, fishing, growth
from jaxfish._methods.stock_synthesis.benchmarks import Benchmarks
from jaxfish._methods.stock_synthesis.fishing import ByFleet, Fishing, Scalar
from jaxfish._methods.stock_synthesis.population import Population, Years
from jaxfish._methods.stock_synthesis.rows import at, mean, one, over_rows
from jaxfish._methods.stock_synthesis.schedule import ByClass, Schedule

_PASSES = 40
_DEAD, _RETAINED, _AS_F = 2, 3, 99


class Forecast(NamedTuple):
    years: Years
    ofl: Float[Array, " future"]
    anchor: Scalar  # the SSB that the control rule's points are shares of


class _Asked(NamedTuple):
    buffer: Scalar
    inputs: ByFleet
    input_basis: ByFleet
    caps: ByFleet
    total_cap: Scalar
    allocation: Float[Array, " group"]


def terms_ahead(population: Population) -> PyTree:
    """Each future year's conditions where growth varies, and else its schedule."""
    design, terms = population.design, population.data.terms
    rows = design.years + np.minimum(
        np.arange(max(design.management.years, 1)) + 1, design.management.years
    )
    if design.management.averages_selectivity:
        parts = mean(terms.forecast_selectivity_years, population.by_year(population.parts))
        conditions = population.conditions(rows, jax.tree.map(lambda x: x[None], parts))
    else:
        conditions = population.conditions(rows, population.parts_in(rows))
    if design.management.averages_mortality:
        rates = mean(terms.forecast_mortality_years, population.recorded[1].schedule.mortality)
        conditions = conditions._replace(mortality=rates[None])
    if population.life.growth_varies:
        return conditions
    return over_rows(lambda x: population.schedule(x, population.first_sizes), conditions)


def first_schedule(population: Population) -> Schedule:
    """That of the year after the last recorded one."""
    now, state = one(0, terms_ahead(population)), population.recorded[0]
    if state.lengths is None:
        return now
    lengths = growth.lengths_within(population.life, now.curve, state.lengths, now.changing_growth)
    return population.schedule(now, population.keys.of(lengths), state.mortality)


def run(population: Population, points: Benchmarks) -> Forecast:
    options, terms = population.design.management, population.data.terms
    virgin = population.start.r0 * population.start.ssb_per_recruit
    anchor = {1: virgin, 2: points.unfished.ssb, 3: points.msy.ssb}[options.anchor]
    manager, ahead = _Manager(population, points, anchor), terms_ahead(population)
    random = at(slice(population.design.years + 1, None), population.prospects)

    def passed(loop: int, fish: Any, asked: PyTree) -> Years:
        # Where fish spawn after the year's start, Stock Synthesis has deviations in every pass.
        deviating = loop >= options.first_random_loop or population.life.spawns_late
        prospects = random if deviating else random._replace(deviation=jnp.zeros(1))
        state = population.recorded[0]
        return population.run(state, ahead, prospects, fish, asked, options.years)[1]

    if options.loops == 1:
        years = passed(1, manager.at_the_limit, None)
        return Forecast(years, years.record, anchor)
    years = passed(2, manager.by_the_rule, _Asked._make(getattr(terms, x) for x in _Asked._fields))
    ofl, catches = years.record
    if options.loops == 3:
        errors = jnp.exp(population.parameters[terms.error_indices])[:, None]
        years = passed(3, manager.taking, (catches * errors, years.fishing.f))
    return Forecast(years, ofl, anchor)


class _Manager:
    """Its three public methods each fish one year."""

    def __init__(self, population: Population, points: Benchmarks, anchor: Scalar) -> None:
        self._life, self._fishery, self._anchor = population.life, population.design.fishery, anchor
        self._options, self._terms = options, terms = (
            population.design.management,
            population.data.terms,
        )
        recent = terms.scaled @ (terms.forecast_share_years @ population.recorded[1].fishing.f)
        levels = points.spr.f, points.msy.f, points.target.f, recent, terms.forecast_f
        level = fishing.below(
            levels[options.forecast - 1], self._fishery.max_f, self._fishery.max_f
        )
        shares = benchmarks.forecast_shares(population)
        self._scaled, self._set, self._open = (
            level * shares * terms.scaled,
            benchmarks.set_f(population),
            shares > 0,
        )

    def at_the_limit(self, numbers: ByClass, own: Schedule, _: None) -> tuple[Fishing, Scalar]:
        year = self._fished(own, self._scaled + self._set)
        return year, self._terms.counted @ year.of(numbers, own.dead.biomass)

    def by_the_rule(self, numbers: ByClass, own: Schedule, asked: _Asked) -> tuple[Fishing, PyTree]:
        limit, ofl = self.at_the_limit(numbers, own, None)
        share = self._share(fishing.spawners(self._life, own, numbers, limit.z), asked.buffer)
        f = jnp.where(asked.input_basis == _AS_F, asked.inputs, share * self._scaled + self._set)
        in_numbers, basis = np.array(self._fishery.in_numbers), asked.input_basis
        dead, retained = (x.counted(in_numbers) for x in (own.dead, own.retained))
        counted = jnp.where(basis[:, None, None] == _DEAD, dead, retained)
        year = self._tuned(
            numbers, own, f, (basis == _DEAD) | (basis == _RETAINED), asked.inputs, counted
        )
        catches = year.of(numbers, self._basis(own))
        if self._options.rule >= 3:  # the buffer is on the catch, and not on F
            catches *= jnp.where(self._terms.scaled > 0, asked.buffer, 1)
        catches = self._allocated(catches, asked)
        return self.taking(numbers, own, (catches, year.f))[0], (ofl, catches)

    def taking(self, numbers: ByClass, own: Schedule, asked: PyTree) -> tuple[Fishing, None]:
        counted = self._basis(own)
        tuned = self._open & counted.any((1, 2))
        return self._tuned(numbers, own, asked[1], tuned, asked[0], counted), None

    def _fished(self, own: Schedule, f: ByFleet) -> Fishing:
        return fishing.fished(self._fishery, own.mortality, own.dead.numbers, f)

    def _basis(self, own: Schedule) -> Array:
        fate = own.dead if self._options.catch_basis in (2, 5) else own.retained
        return fate.biomass if self._options.catch_basis < 4 else fate.numbers

    def _tuned(
        self,
        numbers: ByClass,
        own: Schedule,
        f: ByFleet,
        tuned: Array,
        catch: ByFleet,
        counted: Array,
    ) -> Fishing:
        most, pope = self._fishery.max_f, self._fishery.pope

        def better(_: int, f: ByFleet) -> ByFleet:
            available = self._fished(own, f)._replace(f=jnp.ones_like(f)).of(numbers, counted)
            needed = fishing.below(catch / (available + 1e-7), most, most if pope else 0.95 * most)
            return jnp.where(tuned, jnp.where(catch > 0, needed, 0), f)

        return self._fished(own, lax.fori_loop(0, 1 if pope else _PASSES, better, f))

    def _share(self, ssb: Scalar, buffer: Scalar) -> Scalar:
        """Of the limit's F, by the control rule."""
        if not (rule := self._options.rule):
            return jnp.ones(())
        top, bottom, closure = self._terms.rule * self._anchor
        ramp = 1e-4 + (1 - 1e-4) * (ssb - bottom) / (top - bottom) * (
            top / ssb if rule in (1, 3) else 1
        )
        low, partly = (jax.nn.sigmoid(100 * (x - ssb)) for x in (bottom, top))
        reduced = jnp.where(low > 0, 1e-4 * ssb / bottom * low, 0) + ramp * (1 - low)
        share = (reduced * partly + 1 - partly) * (buffer if rule < 3 else 1)
        closed = jax.nn.sigmoid(20 * (closure - ssb))
        return jnp.where(closure > 0, 1e-4 * closed + (1 - 1e-4) * (1 - closed) * share, share)

    def _allocated(self, catches: ByFleet, asked: _Asked) -> ByFleet:
        def excess(ratio: Array) -> Array:
            return 1 + (ratio - 1) * jax.nn.sigmoid(1000 * (ratio - 1))

        catches /= excess(catches / asked.caps)
        catches /= excess(catches.sum() / asked.total_cap)
        by_group = self._terms.groups @ catches
        factors = asked.allocation * by_group.sum() / (by_group + 1e-300)
        moved = (self._terms.groups.sum(0) > 0) & (asked.allocation.sum() > 0)
        return jnp.where(moved, catches * (factors @ self._terms.groups), catches)
