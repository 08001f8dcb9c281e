"""The stock from its initial equilibrium through the years."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxfish._methods.stock_synthesis import fishing, growth, recruitment, schedule, selectivity
from jaxfish._methods.stock_synthesis.design import Data, Design
from jaxfish._methods.stock_synthesis.fishing import Asked, Fishing
from jaxfish._methods.stock_synthesis.growth import Curve, Sizes
from jaxfish._methods.stock_synthesis.life import Traits, shares_of, traits_of
from jaxfish._methods.stock_synthesis.parameters import Parameters
from jaxfish._methods.stock_synthesis.recruitment import Prospect, Recruits
from jaxfish._methods.stock_synthesis.schedule import ByClass, Schedule, Weights
from jaxfish._methods.stock_synthesis.selectivity import Curves, Parts
from jaxfish.dynamics._population import settled_depletion

Scalar = Float[Array, ""]
# From the numbers, the schedule and what is asked of the year: its fishing, and any record of it.
Fish = Callable[[ByClass, Schedule, Any], tuple[Fishing, Any]]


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

    numbers: ByClass
    mean_recruits: Scalar  # so far, of the years whose mean a forecast may take
    lengths: Float[Array, "sex age"] | None
    mortality: ByClass | None


class Years(NamedTuple):
    """With a first axis of years, which has length 1 in a schedule or sizes that do not vary."""

    numbers: ByClass
    fishing: Fishing
    ssb: Scalar
    recruits: Recruits  # by the year in which they are spawned
    schedule: Schedule
    sizes: Sizes | None
    record: Any


class Start(NamedTuple):
    """The two equilibria before the first year."""

    ssb_per_recruit: Scalar
    r0: Scalar
    virgin: ByClass
    numbers: ByClass
    fishing: Fishing
    recruits: Recruits


def at(rows: Int[Array, " row"] | np.ndarray | slice, tree: PyTree) -> PyTree:
    """Some rows of what varies."""
    return jax.tree.map(lambda x: x if len(x) == 1 else x[rows], tree)


def one(row: int, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[row if len(x) > 1 else 0], tree)


def mean(weights: Float[Array, " row"], tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[0] if len(x) == 1 else jnp.tensordot(weights, x, 1), tree)


def over_rows(function: Callable[..., PyTree], *trees: PyTree) -> PyTree:
    """``vmap``, where an array of one row serves them all."""
    axes = jax.tree.map(lambda x: 0 if len(x) > 1 else None, trees)
    shared = jax.tree.map(lambda x: x if len(x) > 1 else x[0], trees)
    if not jax.tree.leaves(axes):
        return jax.tree.map(lambda x: x[None], function(*shared))
    return jax.vmap(function, axes)(*shared)


def scan(
    step: Callable[[Any, Any], tuple[Any, Any]], start: PyTree, rows: PyTree, count: int
) -> Any:
    """``lax.scan``, where an array of one row serves them all."""

    def whole(state: PyTree, varying: list[Array | None]) -> tuple[PyTree, PyTree]:
        now = (x[0] if own is None else own for x, own in zip(leaves, varying, strict=True))
        return step(state, jax.tree.unflatten(structure, now))

    leaves, structure = jax.tree.flatten(rows)
    varying = [x if len(x) > 1 else None for x in leaves]
    return lax.scan(jax.checkpoint(whole, prevent_cse=False), start, varying, count)


class Population:
    """Of one draw. Each attribute is worked out when it is first needed."""

    def __init__(self, design: Design, data: Data, values: Array) -> None:
        self.design, self.data, self.life = design, data, design.life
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
        numbers, year = fishing.per_recruit(self.life, self.design.fishery, own, self.shares, f)
        return numbers, year, fishing.spawners(self.life, own, numbers, year.z)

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
        numbers, year, ssb = self.per_recruit(own, self.parameters[self.data.catches.f_indices[0]])
        base, first = self.parameters[recruiting.curve_indices], one(0, self.prospects)
        r0, expected = jnp.exp(base[0]), jnp.exp(first.curve[0])
        if recruiting.starts_on_curve:
            stock = recruitment.stock_of(recruiting, first.curve.at[0].set(base[0]), unfished)
            settled = settled_depletion(stock, ssb / unfished) * stock.ssb0
            expected = fishing.above_zero(settled, 1e-4)[0] / ssb
        shifts = self.parameters.vary([recruiting.regime_index])
        recruits = expected * jnp.exp(first.regime * shifts)
        return Start(
            unfished, r0, r0 * virgin, recruits * numbers, year, Recruits(recruits, expected)
        )

    @cached_property
    def first_state(self) -> State:
        data, life = self.data, self.life
        ahead = recruitment.initial_deviations(
            self.design.recruiting, data.deviations, self.parameters, life.ages
        )
        carried = self.first_lengths, self.schedules.mortality[0]
        numbers = self.start.numbers * jnp.exp(ahead)
        return State(numbers, jnp.zeros(()), *(carried if life.growth_varies else (None, None)))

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
        fishery, catches, count = self.design.fishery, self.data.catches, self.design.years
        f = self.parameters[catches.f_indices]
        asked: Any = at(slice(1, None), Asked(catches.observed, self.multipliers, f, catches.tuned))
        known = not (fishery.pope or fishery.tunings or self.life.growth_varies)
        if known:
            asked = fishing.fished(
                fishery, self.schedules.mortality, self.schedules.dead.numbers, f[1:]
            )

        def fish(numbers: ByClass, own: Schedule, asked: Any) -> tuple[Fishing, None]:
            if known:
                return asked, None
            landed = own.retained.counted(np.array(fishery.in_numbers))
            return fishing.taking(
                fishery, numbers, own.mortality, own.dead.numbers, landed, asked
            ), None

        terms = self.recorded_conditions if self.life.growth_varies else self.schedules
        prospects = at(slice(1, count + 1), self.prospects)
        return self.run(self.first_state, terms, prospects, fish, asked, count)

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
        life, varies, per_recruit = self.life, self.life.growth_varies, self.start.ssb_per_recruit

        def one_year(state: State, inputs: PyTree) -> tuple[State, PyTree]:
            (now, prospect, asked), sizes, lengths = inputs, None, None
            own = now
            if varies:
                assert state.lengths is not None
                within = growth.lengths_within(life, now.curve, state.lengths, now.changing_growth)
                own = self.schedule(now, sizes := self.keys.of(within), state.mortality)
            numbers, year, ssb, born, record = self._year(
                state, own, prospect, per_recruit, fish, asked
            )
            if varies:
                assert state.lengths is not None
                lengths = growth.a_year_on(life, now.curve, state.lengths, state.numbers)
                lengths = jnp.where(now.grows_on, lengths, state.lengths)
            so_far = state.mean_recruits + prospect.multiples[3] * born.number
            after = State(
                self._older(numbers * year.alive, born, own),
                so_far,
                lengths,
                own.mortality if varies else None,
            )
            return after, (
                numbers,
                year.f,
                year.penalty,
                ssb,
                born,
                own if varies else None,
                sizes,
                record,
            )

        last, (numbers, f, penalty, ssb, born, own, sizes, record) = scan(
            one_year, state, (terms, prospects, asked), count
        )
        own = own or terms
        year = fishing.fished(self.design.fishery, own.mortality, own.dead.numbers, f)
        sizes = sizes or jax.tree.map(lambda x: x[None], self.first_sizes)
        return last, Years(numbers, year._replace(penalty=penalty), ssb, born, own, sizes, record)

    def _year(
        self,
        state: State,
        own: Schedule,
        prospect: Prospect,
        per_recruit: Scalar,
        fish: Fish,
        asked: PyTree,
    ) -> tuple[ByClass, Fishing, Scalar, Recruits, Any]:
        life, numbers = self.life, state.numbers

        def spawned(z: ByClass | None) -> tuple[Scalar, Recruits]:
            ssb, recruiting = fishing.spawners(life, own, state.numbers, z), self.design.recruiting
            return ssb, recruitment.recruits(
                recruiting, prospect, per_recruit, ssb, state.mean_recruits
            )

        if not life.spawns_late:
            ssb, born = spawned(None)
            numbers = numbers if life.lag else self._settled(numbers, born, own)
        year, record = fish(numbers, own, asked)
        if life.spawns_late:
            ssb, born = spawned(year.z)
        return numbers, year, ssb, born, record

    def _older(self, survivors: ByClass, born: Recruits, own: Schedule) -> ByClass:
        oldest = survivors[:, -2:].sum(1, keepdims=True)
        numbers = jnp.hstack([jnp.zeros_like(oldest), survivors[:, :-2], oldest])
        return self._settled(numbers, born, own) if self.life.lag else numbers

    def _settled(self, numbers: ByClass, born: Recruits, own: Schedule) -> ByClass:
        settling = born.number * fishing.settlers(self.life, self.shares, own.mortality)
        return jnp.where(
            np.arange(self.life.ages) == self.life.settlement_age, settling[:, None], numbers
        )
