"""The SSRA as a sequential model: a year's recruitment, fishing and likelihood."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfish._cpu.noise import rough_log
from jaxfish.dynamics import _equilibrium as equilibrium
from jaxfish.dynamics import _population as population
from jaxfish.dynamics._baranov import Classes, Solution, Vector, catch_at, solve_f, total
from jaxfish.dynamics._population import Biology, Population, Season, Stock, Structure
from jaxfish.inference import _priors as priors
from jaxfish.inference._sequential import Score

Fishing = Callable[[Classes, Array], Solution]  # from the fishable stock and its numbers

OUTLOOK_DISCOUNTS = (0.0, 0.6, 0.9)
_LOG_TWO_PI = math.log(2 * math.pi)


class Years(NamedTuple):
    """One row per model year, ramp included. A precision of zero marks a missing observation."""

    catch: Array  # year, fleet
    f_low: Array
    f_high: Array
    deviates: Array  # 1 where recruits have a deviation
    follows: Array  # 1 where last year's recruits had one too
    gradient: Array  # V(t) / V(t - 1), in row t
    gradient_precision: Array
    z: Array
    z_precision: Array
    log_index: Array  # year, index
    index_variance: Array  # year, index
    index_seen: Array  # year, index
    depletion_seen: Array  # year, depletion prior


class Data(NamedTuple):
    """Every number of one run. Changing them does not compile the model again."""

    biology: Biology
    years: Years
    views: Array  # view, class: what a fish counts for. View 0 is the fishery's
    outlook: Array  # horizon, class: what a survivor adds to the vulnerable biomass of later years
    tables: Array  # free parameter, knot
    fixed: dict[str, Array]
    depletion_priors: Array
    first_selectivity: Array  # of the fishing before the first year
    max_f: Array
    reference_m: Array
    bias_correction: Array  # 0 or 1
    equilibrium_catch: Array
    equilibrium_shares: Array | None  # fleet: of that catch, if it is given for several
    reference_years: Array | None  # recorded year: 1 where it sets the fleets' mix for the future


class State(NamedTuple):
    free: dict[str, Array]
    ssb0: Array
    population: Population
    deviation: Array | None  # last year's, if they are autocorrelated
    vulnerable: Array | None  # last year's, if there are gradients
    log_q: Vector  # by index, the mean of log q given the years so far
    log_q_precision: Vector


class Year(NamedTuple):
    """What happened in a year."""

    recruits: Array
    deviation: Array
    ssb: Array
    f: Vector  # by fleet
    catch: Vector
    solved: Array
    views: Vector


@dataclass(frozen=True)
class Model:
    """What the compiled model is specialized on: a feature that is off is never traced."""

    structure: Structure
    free: tuple[str, ...]
    lead_in: int  # the ramp years and the first recorded one
    view_times: tuple[float, ...]
    index_views: tuple[int, ...]
    depletion_families: tuple[priors.Family, ...]
    begins: Literal["unfished", "depletion", "catch"]
    autocorrelated: bool
    has_gradients: bool
    has_mortality: bool

    @property
    def parameters(self) -> int:
        return len(self.free)

    @property
    def feature_count(self) -> int:
        optional = self.has_gradients + self.autocorrelated
        return 4 + len(OUTLOOK_DISCOUNTS) + len(self.index_views) + optional

    def observations(self, data: Data) -> Years:
        return data.years

    def start(self, data: Data, parameters: Array) -> tuple[State, Array]:
        free = dict(zip(self.free, map(priors.from_score, data.tables, parameters), strict=True))
        count = parameters.shape[1]
        begin = jax.vmap(partial(self._begin, data), out_axes=-1, axis_size=count)
        ssb0, first, violation = begin(free)
        zero, values = jnp.zeros_like(ssb0), data.fixed | free
        indices = range(len(self.index_views))
        state = State(
            free=free,
            ssb0=ssb0,
            population=first,
            deviation=zero if self.autocorrelated else None,
            vulnerable=zero + 1 if self.has_gradients else None,
            log_q=tuple(zero for _ in indices),
            log_q_precision=tuple(jnp.zeros_like(values[extra_sd_name(i)]) for i in indices),
        )
        return state, violation

    def step(
        self, data: Data, state: State, innovation: Array, observed: Years
    ) -> tuple[State, Score]:
        state, year = self.advance(data, state, innovation, observed)
        return self.score(data, state, year, observed)

    def stock(self, data: Data, state: State) -> Stock:
        values = data.fixed | state.free
        return Stock(values["r0"], values["steepness"], values["m_multiplier"], state.ssb0)

    def recruitment(self, data: Data, state: State, observed: Years) -> tuple[Array, Array, Array]:
        """The curve's recruits, and the mean and SD of the log of this year's factor on them."""
        values = data.fixed | state.free
        stock = self.stock(data, state)
        curve = population.expected_recruits(self.structure, data.biology, stock, state.population)
        sd = values["sigma_r"] * observed.deviates
        mean = -0.5 * data.bias_correction * sd**2
        if state.deviation is not None:
            rho = values["autocorrelation"] * observed.follows
            mean, sd = mean + rho * (state.deviation - mean), sd * jnp.sqrt(1 - rho**2)
        return curve, mean, sd

    def recruit(
        self, data: Data, state: State, innovation: Array, observed: Years
    ) -> tuple[Array, Array]:
        """This year's recruits, and the log of their ratio to the curve."""
        curve, mean, sd = self.recruitment(data, state, observed)
        deviation = mean + sd * innovation
        return curve * jnp.exp(deviation), deviation

    def advance(
        self,
        data: Data,
        state: State,
        innovation: Array,
        observed: Years,
        fishing: Fishing | None = None,
    ) -> tuple[State, Year]:
        """Recruit, take the year's catch (or else fish as ``fishing`` says), and survive."""
        recruits, deviation = self.recruit(data, state, innovation, observed)
        context = self.structure, data.biology, self.stock(data, state)
        numbers = population.with_recruits(self.structure, state.population, recruits)
        classes = population.fishable(*context, numbers)
        if fishing is None:
            f, solved = solve_f(tuple(observed.catch), classes, observed.f_high)
            catch = tuple(jnp.broadcast_to(x, solved.shape) for x in observed.catch)
        else:
            f, solved = fishing(classes, numbers)
            catch = catch_at(f, classes)
        season = Season(numbers, f)
        ssb = population.spawning_biomass(*context, season)
        views = tuple(
            population.abundance(*context, season, weights, time)
            for weights, time in zip(data.views, self.view_times, strict=True)
        )
        state = state._replace(
            population=population.end_year(*context, state.population, season, ssb),
            deviation=deviation if self.autocorrelated else None,
        )
        return state, Year(recruits, deviation, ssb, f, catch, solved, views)

    def score(self, data: Data, state: State, year: Year, observed: Years) -> tuple[State, Score]:
        """The year's log likelihood, and how far it is from what the model allows."""
        f, vulnerable = total(year.f), year.views[0]
        shortfall = rough_log(total(observed.catch) / (f * vulnerable))
        violation = jnp.where(year.solved, 0, 0.01 + jnp.clip(shortfall, 0, 30))
        violation += jnp.where(f < observed.f_low, 0.01 - rough_log(f / observed.f_low), 0)
        terms = [jnp.zeros_like(f)]
        if state.vulnerable is not None:
            ratio = vulnerable / state.vulnerable
            terms.append(_normal(ratio - observed.gradient, observed.gradient_precision))
            state = state._replace(vulnerable=vulnerable)
        if self.has_mortality:
            terms.append(_normal(f + data.reference_m - observed.z, observed.z_precision))
        if self.index_views:
            state, term = self._score_indices(data, state, year, observed)
            terms.append(term)
        for k, family in enumerate(self.depletion_families):
            density, outside = priors.log_density(
                family, data.depletion_priors[k], year.ssb / state.ssb0
            )
            seen = observed.depletion_seen[k] > 0
            terms.append(jnp.where(seen, density, 0))
            violation += jnp.where(seen, 10 * outside, 0)
        return state, Score(total(terms), violation)

    def features(self, data: Data, state: State) -> tuple[Array, ...]:
        survivors, stock = state.population.survivors, self.stock(data, state)
        curve = population.expected_recruits(self.structure, data.biology, stock, state.population)
        outlook = [population.weighted_sum(survivors, weights) for weights in data.outlook]
        sigma_r = jnp.broadcast_to((data.fixed | state.free)["sigma_r"], curve.shape)
        levels = [sigma_r, state.ssb0, curve, *outlook]
        levels += [] if state.vulnerable is None else [state.vulnerable]
        # A catch presses less on a larger stock, and in the end not at all: no logarithm says so.
        pressure = jnp.minimum(data.years.catch.mean() / outlook[-1], 1)
        others = [pressure, *state.log_q, *([] if state.deviation is None else [state.deviation])]
        return tuple(x.astype(jnp.float32) for x in (*map(rough_log, levels), *others))

    def _begin(self, data: Data, free: dict[str, Array]) -> tuple[Array, Population, Array]:
        """One draw's unfished SSB, its first population, and the violation if it has none."""
        values = data.fixed | free
        biology = data.biology
        stock = equilibrium.unfished(
            self.structure, biology, values["r0"], values["steepness"], values["m_multiplier"]
        )

        def selectivity_at(f: Array) -> Array:
            if data.equilibrium_shares is None:
                return data.first_selectivity
            return equilibrium.selectivity_for_shares(
                self.structure, biology, stock.m_multiplier, data.equilibrium_shares, f
            )

        def gap(f: Array) -> Array:
            settled = equilibrium.equilibrium(self.structure, biology, stock, selectivity_at(f), f)
            if self.begins == "catch":
                return 1 - settled.catch / data.equilibrium_catch
            return settled.ssb / stock.ssb0 - values["initial_depletion"]

        f = violation = jnp.zeros_like(data.max_f)
        if self.begins != "unfished":
            f, violation = equilibrium.lowest_root(gap, data.max_f)
        first = equilibrium.settled_population(self.structure, biology, stock, selectivity_at(f), f)
        return stock.ssb0, first, violation

    def _score_indices(
        self, data: Data, state: State, year: Year, observed: Years
    ) -> tuple[State, Array]:
        """Predict each index from its earlier years, which integrates out a flat prior on log q."""
        values = data.fixed | state.free
        log_views = {view: jnp.log(year.views[view]) for view in set(self.index_views)}
        means, precisions, squares = [], [], []
        variances = jnp.ones_like(data.max_f)
        for i, view in enumerate(self.index_views):
            seen, before = observed.index_seen[i] > 0, state.log_q_precision[i]
            error = jnp.where(seen, observed.log_index[i] - log_views[view] - state.log_q[i], 0)
            own = observed.index_seen[i] / (
                observed.index_variance[i] + values[extra_sd_name(i)] ** 2
            )
            gain = own / jnp.where(seen, before + own, 1)
            means.append(state.log_q[i] + gain * error)
            precisions.append(before + own)
            # An index's first year only sets its q: it adds nothing.
            predictive = before * gain
            squares.append(predictive * error**2)
            factor = jnp.where(predictive > 0, predictive / (2 * math.pi), 1)
            variances *= factor
            if i % 4 == 3 or i == len(self.index_views) - 1:  # one slow log serves four indices
                squares.append(-jnp.log(variances))
                variances = jnp.ones_like(data.max_f)
        state = state._replace(log_q=tuple(means), log_q_precision=tuple(precisions))
        return state, -0.5 * total(squares)


def extra_sd_name(index: int) -> str:
    return f"extra_sd_{index}"


def _normal(error: Array, precision: Array) -> Array:
    seen = precision > 0
    constant = jnp.log(jnp.where(seen, precision, 1)) - _LOG_TWO_PI
    return jnp.where(seen, 0.5 * (constant - precision * error**2), 0)
