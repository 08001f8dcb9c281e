"""The stock from its initial equilibrium through the years."""

from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxfish._methods.stock_synthesis import (
    fishing,
    growth,
    recruitment,
    schedule,
    selectivity,
    year,
)
from jaxfish._methods.stock_synthesis.design import Data, Design
from jaxfish._methods.stock_synthesis.feedback import Feedback
from jaxfish._methods.stock_synthesis.fishing import Asked, Fishing
from jaxfish._methods.stock_synthesis.growth import Curve, Sizes
from jaxfish._methods.stock_synthesis.life import Traits, shares_of, traits_of
from jaxfish._methods.stock_synthesis.parameters import Parameters
from jaxfish._methods.stock_synthesis.recruitment import Prospect, Recruits
from jaxfish._methods.stock_synthesis.rows import at, one, over_rows, scan
from jaxfish._methods.stock_synthesis.schedule import ByClass, Schedule, Weights
from jaxfish._methods.stock_synthesis.selectivity import Curves, Parts
from jaxfish._methods.stock_synthesis.year import Fish, Given, Lived, Stock
from jaxfish.dynamics._population import settled_depletion

Scalar = Float[Array, ""]
_SLACK = 3  # times the limit on F, by which that is raised while it only steers a sampler
_FEW_FLEETS = 4  # with more that are tuned to their catches, a plain scan has the faster gradient


class Conditions(NamedTuple):
    """What a schedule is made of. Where there are many, what does not vary has just one row."""

    traits: Traits
    curve: Curve
    changing_growth: Array
    grows_on: Array  # whether the next year starts from this one's growth
    new_mortality: Array
    curves: Curves
    weights: Weights | None
    mortality: ByClass | None = None  # if it is not that of the traits


class State(NamedTuple):
    """At the start of a year. The last two are there only if growth varies."""

    stock: Stock
    lengths: Float[Array, "sex age"] | None
    mortality: ByClass | None


class Years(NamedTuple):
    """With a first axis of years, which has length 1 in a schedule or sizes that do not vary."""

    numbers: ByClass
    fishing: Fishing
    ssb: Scalar
    recruits: Recruits  # by the year in which they are spawned
    record: Any
    schedule: Schedule
    sizes: Sizes | None


class Start(NamedTuple):
    """The two equilibria before the first year."""

    ssb_per_recruit: Scalar
    r0: Scalar
    virgin: ByClass
    numbers: ByClass
    fishing: Fishing
    recruits: Recruits


class Population:
    """Of one draw. Each attribute is worked out when it is first needed."""

    def __init__(
        self, design: Design, data: Data, values: Array, feedback: Feedback | None = None
    ) -> None:
        self.design, self.data, self.life, self._feedback = design, data, design.life, feedback
        self.parameters = parameters = Parameters(design.varying, data.variations, values)
        self.shares = shares_of(self.life, parameters)
        self.traits = traits_of(self.life, parameters)
        self.curve = growth.curves_of(self.life, self.traits, parameters)
        rows = len(data.changing_growth)
        self.prospects = recruitment.prospects(design.recruiting, data.deviations, parameters, rows)
        self.parts = self.parts_in(data.period_rows)
        self.first_sizes: Any = None
        self.first_lengths = None
        if self.life.used_subseasons:
            curve = one(1, self.curve)
            self.first_lengths = growth.first_lengths(self.life, curve)
            changing = data.changing_growth[1]
            lengths = growth.lengths_within(self.life, curve, self.first_lengths, changing)
            self.keys = growth.Keys(self.life, parameters, curve, lengths)
            self.first_sizes = self.keys.of(lengths)

    def parts_in(self, rows: Int[Array, " row"] | np.ndarray) -> Parts:
        design, surfaces = self.design, self.data.surfaces
        return selectivity.parts_of(self.life, design.gear, self.parameters, surfaces, rows)  # type: ignore[arg-type]

    def conditions(self, rows: Int[Array, " row"] | np.ndarray, parts: Parts) -> Conditions:
        design, data, fleets = self.design, self.data, self.design.fishery.fleets
        weights = data.weights and data.weights._replace(by_fleet=data.weights.by_fleet[:, fleets])
        *own, weights = at(
            rows,
            (
                self.traits,
                self.curve,
                data.changing_growth,
                data.grows_on,
                data.new_mortality,
                weights,
            ),
        )
        return Conditions._make(
            [*own, parts.of_catches(self.life, design.gear, fleets), weights, None]
        )

    def schedule(self, now: Conditions, sizes: Sizes, earlier: ByClass | None = None) -> Schedule:
        """Where growth varies, M keeps its ``earlier`` value until a parameter of it changes."""
        life, rates = self.life, now.mortality
        if rates is None:
            rates = schedule.mortality(life, now.traits, now.curve, sizes, self.first_sizes)
            rates = rates if earlier is None else jnp.where(now.new_mortality, rates, earlier)
        females = jnp.arange(life.morphs)[:, None] < len(life.platoons)
        share = females * (self.parameters[[life.female_index]] if life.counts_females else 1.0)
        return schedule.schedule(life, now.traits, sizes, rates, now.curves, now.weights, share)

    def per_recruit(self, own: Schedule, f: Array | None = None) -> tuple[ByClass, Fishing, Scalar]:
        """In equilibrium: the numbers, their fishing and their SSB. By default it is unfished."""
        f = jnp.zeros(len(self.design.fishery.fleets)) if f is None else f
        numbers, fished = fishing.per_recruit(self.life, self.design.fishery, own, self.shares, f)
        return numbers, fished, fishing.spawners(self.life, own, numbers, fished.z)

    @cached_property
    def recorded_conditions(self) -> Conditions:
        """By period."""
        return self.conditions(self.data.period_rows, self.parts)

    @cached_property
    def schedules(self) -> Schedule:
        """By recorded year. Where growth varies they depend on the numbers: this is the first."""
        conditions = self.recorded_conditions
        if self.life.growth_varies:
            conditions = at(slice(1), conditions)
        return self.by_year(over_rows(lambda x: self.schedule(x, self.first_sizes), conditions))

    def by_year(self, by_period: PyTree) -> PyTree:
        every_year = len(self.data.period_rows) == self.design.years
        return by_period if every_year else at(self.data.periods, by_period)

    @cached_property
    def start(self) -> Start:
        own, recruiting = one(0, self.schedules), self.design.recruiting
        virgin, _, unfished = self.per_recruit(own)
        numbers, fished, ssb = self.per_recruit(
            own, self.parameters[self.data.catches.f_indices[0]]
        )
        base, first = self.parameters[recruiting.curve_indices], one(0, self.prospects)
        r0, expected = jnp.exp(base[0]), jnp.exp(first.curve[0])
        if recruiting.starts_on_curve:
            stock = recruitment.stock_of(recruiting, first.curve.at[0].set(base[0]), unfished)
            settled = settled_depletion(stock, ssb / unfished) * stock.ssb0
            expected = fishing.above_zero(settled, 1e-4)[0] / ssb
        shifts = self.parameters.vary([recruiting.regime_index])
        recruits = expected * jnp.exp(first.regime * shifts)
        return Start(
            unfished, r0, r0 * virgin, recruits * numbers, fished, Recruits(recruits, expected)
        )

    @cached_property
    def first_state(self) -> State:
        data, life = self.data, self.life
        ahead = recruitment.initial_deviations(
            self.design.recruiting, data.deviations, self.parameters, life.ages
        )
        carried = self.first_lengths, self.schedules.mortality[0]
        numbers = self.start.numbers * jnp.exp(ahead)
        return State(
            Stock(numbers, jnp.zeros(())), *(carried if life.growth_varies else (None, None))
        )

    @cached_property
    def multipliers(self) -> Float[Array, "#row fleet"]:
        """Of the catches. The initial equilibrium's has none."""
        indices, fleets = self.design.fishery.multiplier_indices, self.design.fishery.fleets
        if not indices:
            return jnp.ones((1, len(fleets)))
        rows = np.arange(self.design.years + 1)
        own = (np.array(indices) >= 0) & (rows[:, None] > 0)
        return jnp.where(own, self.parameters.by_row(indices, rows), 1)

    @cached_property
    def recorded(self) -> tuple[State, Years]:
        """The state after the last recorded year, and those years."""
        design, catches, count = self.design, self.data.catches, self.design.years
        f = self.parameters[catches.f_indices]
        most_f = design.fishery.max_f * (1 + _SLACK * catches.slack[None])
        every = Asked(catches.observed, self.multipliers, f, catches.tuned, most_f)
        asked = at(slice(1, None), every)
        prospects, first = at(slice(1, count + 1), self.prospects), self.first_state
        prospects = prospects._replace(feedback=self._feedback)
        fish, varies = partial(year.taking_catches, design), self.life.growth_varies
        if varies or (design.fishery.tunings and len(design.fishery.fleets) > _FEW_FLEETS):
            terms = self.recorded_conditions if varies else self.schedules
            return self.run(first, terms, prospects, fish, asked, count)
        shared = self.shares[None], self.start.ssb_per_recruit[None]
        given = Given(self.schedules, prospects, asked, *shared)
        last, years = year.all_recorded(design, first.stock, given)
        return State(last, None, None), self._years(years, self.schedules, None)

    def run(
        self,
        state: State,
        terms: PyTree,
        prospects: Prospect,
        fish: Fish,
        asked: PyTree,
        count: int,
    ) -> tuple[State, Years]:
        """The ``terms`` are each year's conditions where growth varies, and else its schedule."""
        life, per_recruit = self.life, self.start.ssb_per_recruit

        def one_year(state: State, inputs: PyTree) -> tuple[State, PyTree]:
            (now, prospect, asked), (stock, lengths, mortality) = inputs, state
            own = sizes = None
            if lengths is not None:
                within = growth.lengths_within(life, now.curve, lengths, now.changing_growth)
                own = self.schedule(now, sizes := self.keys.of(within), mortality)
                grown = growth.a_year_on(life, now.curve, lengths, stock.numbers)
                lengths, mortality = jnp.where(now.grows_on, grown, lengths), own.mortality
            given = Given(own or now, prospect, asked, self.shares, per_recruit)
            lived = year.lived(self.design, fish, stock, given)
            stock = year.after(life, stock, lived.fishing.alive, lived.recruits.number, given)
            return State(stock, lengths, mortality), (lived, own, sizes)

        last, (years, own, sizes) = scan(one_year, state, (terms, prospects, asked), count)
        return last, self._years(years, own or terms, sizes)

    def _years(self, years: Lived, own: Schedule, sizes: Sizes | None) -> Years:
        sizes = sizes or jax.tree.map(lambda x: x[None], self.first_sizes)
        return Years._make([*years, own, sizes])
