"""The closed loop: advise, fish, survey and advise again, in many futures side by side."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxfish._advice.forecast import DRAWS
from jaxfish._advice.state import Now, a_year_on, next_deviation
from jaxfish._cpu.rows import total
from jaxfish._mse import performance, records
from jaxfish._mse.chance import Chance
from jaxfish._mse.deciding import FromData, Numbers, Outlook, Shortcut
from jaxfish._mse.interim import Interim
from jaxfish._mse.observing import Distortion, Names, Observer, Schedule
from jaxfish._mse.operating import Gauge, Stocks, of_draws
from jaxfish._mse.performance import Criteria, Paths
from jaxfish._mse.records import Records
from jaxfish.management import Seen
from jaxfish.models._ssra.design import Data
from jaxfish.models._ssra.sequential import Model

Scalar = Float[Array, ""]


class World(NamedTuple):
    """What all scenarios and procedures share."""

    data: Data
    stocks: Stocks
    gauges: dict[str, Gauge]
    schedule: Schedule
    records: Records
    first_year: Int[Array, ""]
    last_catch: Scalar
    criteria: Criteria
    interim: Interim | None


class Changes(NamedTuple):
    """A scenario."""

    log_recruitment: Scalar
    sigma_r: Scalar  # NaN to keep each draw's own
    natural_mortality: Scalar
    implementation_bias: Scalar
    implementation_sd: Scalar
    distortion: Distortion


class Terms(NamedTuple):
    """A procedure's numbers. To tune one, each future is run at several levels of it."""

    due: Bool[Array, " year"]  # whether a decision is
    lag: Int[Array, ""]
    max_change: Float[Array, "2"]  # down and up
    bounds: Float[Array, "2"]  # of the catch
    numbers: dict[str, Float[Array, " level"]]
    levels: Int[Array, ""]  # how many are in use
    own: PyTree  # for ``FromData``


class _State(NamedTuple):
    population: PyTree
    deviation: Array | None
    records: Records
    level: Array  # for the next gradient
    advice: Float[Array, "fleet future"]
    memory: PyTree


@dataclass(frozen=True)
class Loop:
    """A study's experiment. Replicate ``r`` is at level ``(r - 1) % levels`` of its future."""

    model: Model
    names: Names
    procedure: FromData | Shortcut
    samples: bool  # whether the procedure may read compositions, which are slow to simulate
    cpu_lanes: int

    @property
    def cpu_batch(self) -> int:
        return self.cpu_lanes

    def together(self, key: PRNGKeyArray, replicates: Array, arrays: PyTree) -> dict[str, Array]:
        world, changes, terms = arrays
        place, level = jnp.divmod(replicates.astype(jnp.int32) - 1, terms.levels)
        stocks, gauges = of_draws((world.stocks, world.gauges), place % DRAWS)
        world = world._replace(stocks=stocks, gauges=gauges)
        chance = Chance(key, place + 1, world.last_catch.dtype)
        paths = self.run(
            world, changes, terms, chance, {k: x[level] for k, x in terms.numbers.items()}
        )
        return performance.outcomes(paths, stocks, world.criteria)

    def run(
        self, world: World, changes: Changes, terms: Terms, chance: Chance, numbers: Numbers
    ) -> Paths:
        data, stocks, procedure, futures = (
            world.data,
            world.stocks,
            self.procedure,
            len(chance.futures),
        )
        observer = Observer(
            self.model, data, self.names, stocks, world.schedule, changes.distortion, chance
        )
        given, years, first = world.records, observer.years, _changed(stocks.now, changes)
        if not self.samples:
            given = given._replace(age_compositions={}, length_compositions={})
        past, errors = observer.start(given, world.gauges)
        sd = changes.implementation_sd
        compliance = lax.cond(
            sd > 0,
            lambda: jnp.exp(sd * chance.normal("implementation", years) - sd**2 / 2),
            lambda: jnp.ones((years, futures), chance.dtype),
        )

        def one_year(state: _State, inputs: PyTree) -> tuple[_State, Paths]:
            step, noise, share, errors = inputs
            now = first._replace(population=state.population, deviation=state.deviation)
            deviation = next_deviation(self.model, data, now, noise)
            due, last = terms.due[step], total(state.advice)
            if isinstance(procedure, Shortcut):
                shifted = deviation + changes.log_recruitment
                truth = Outlook(now, shifted, stocks.at_msy, stocks.ssb_msy, data.max_f)
                memory, advice = procedure.advise(state.memory, truth, numbers, step, terms.lag)
            else:
                series, year = (
                    records.shown(state.records, years, step, terms.lag),
                    world.first_year + step,
                )
                rows = year - terms.lag + jnp.arange(-len(series.catch), 0, dtype=year.dtype)
                seen = Seen(year, world.first_year, last, rows, *series)
                memory, advice = procedure.advise(terms.own, state.memory, seen, numbers, due)
            catch, failed = _agreed(advice.catch, stocks.catch_shares, last, terms)
            catch = jnp.where(due & ~failed, catch, state.advice)
            taken = catch * changes.implementation_bias * share
            fished = partial(a_year_on, deviation=deviation, shift=changes.log_recruitment)
            if world.interim:
                is_set, agreed = world.interim.of_year(step, data, now, fished, stocks.catch_shares)
                catch, taken = (jnp.where(is_set, agreed, x) for x in (catch, taken))
            after, year = fished(now, catch=taken, max_f=data.max_f)
            found, level = observer.observe(step, now.stock, year, errors, state.level)
            found = observer.sample(step, year, found) if self.samples else found
            kept = records.added(state.records, years - step, found)
            assessed = None
            if advice.depletion is not None:  # which is that before the year's fishing
                true = fished(now, f=0 * year.f)[1].ssb if now.stock.spawning_time else year.ssb
                assessed = jnp.where(
                    due & ~failed, advice.depletion * now.stock.ssb0 / true, jnp.nan
                )
            return (
                _State(after.population, after.deviation, kept, level, catch, memory),
                Paths(
                    year.ssb,
                    total(year.f),
                    year.recruits,
                    total(year.catch),
                    year.catch if len(year.catch) > 1 else None,
                    year.solved,
                    due & failed,
                    assessed,
                ),
            )

        zero = jnp.zeros(futures, chance.dtype)
        start = _State(
            first.population,
            first.deviation,
            records.opened(past, years),
            zero,
            world.last_catch * stocks.catch_shares + zero,
            procedure.begin(chance, numbers, years, len(stocks.at_msy))
            if isinstance(procedure, Shortcut)
            else procedure.begin(terms.own, futures),
        )
        steps = jnp.arange(years, dtype=jnp.int32)
        return lax.scan(
            one_year, start, (steps, chance.normal("recruitment", years), compliance, errors)
        )[1]


def _changed(now: Now, changes: Changes) -> Now:
    """The recruitment curve stays that of the fitted stock."""
    biology = now.stock.biology
    biology = biology._replace(
        natural_mortality=biology.natural_mortality * changes.natural_mortality
    )
    sigma_r = jnp.where(jnp.isnan(changes.sigma_r), now.parameters["sigma_r"], changes.sigma_r)
    return now._replace(
        stock=replace(now.stock, biology=biology), parameters=now.parameters | {"sigma_r": sigma_r}
    )


def _agreed(
    proposed: Float[Array, "#fleet future"],
    shares: Float[Array, "fleet #future"],
    last: Float[Array, " future"],
    terms: Terms,
) -> tuple[Float[Array, "fleet future"], Bool[Array, " future"]]:
    """The catch by fleet within the cap on change and then the bounds, and whether it failed.

    A closed fishery reopens without a cap, as any share of nothing would keep it closed.
    """
    whole = total(proposed)
    capped = jnp.clip(whole, last * (1 - terms.max_change[0]), last * (1 + terms.max_change[1]))
    if len(proposed) > 1:
        shares = jnp.where(whole > 0, proposed / whole, shares)
    bounded = jnp.clip(jnp.where(last > 0, capped, whole), *terms.bounds)
    return shares * bounded, ~(jnp.isfinite(whole) & (whole >= 0))
