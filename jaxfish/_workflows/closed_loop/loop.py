"""The closed loop: advise, fish, survey and advise again, in many futures side by side."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxfish._cpu.rows import total
from jaxfish._workflows.advice.forecast import DRAWS
from jaxfish._workflows.closed_loop import performance, records
from jaxfish._workflows.closed_loop.deciding import Advice, Assessed, FromData, Numbers, Shortcut
from jaxfish._workflows.closed_loop.interim import Interim
from jaxfish._workflows.closed_loop.observing import Distortion, Observer, Schedule
from jaxfish._workflows.closed_loop.operating import IndexFit, Stocks, of_draws
from jaxfish._workflows.closed_loop.performance import Criteria, Paths
from jaxfish._workflows.closed_loop.records import Records
from jaxfish._workflows.closed_loop.streams import Streams
from jaxfish._workflows.contract import Programme
from jaxfish._workflows.state import State
from jaxfish.management import Seen

Scalar = Float[Array, ""]


class OperatingModel(NamedTuple):
    """What all scenarios and procedures share."""

    stocks: Stocks
    index_fits: dict[str, IndexFit]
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


class _Carry(NamedTuple):
    population: PyTree
    deviation: Array | None
    records: Records
    level: Array  # for the next gradient
    advice: Float[Array, "fleet future"]
    memory: PyTree


@dataclass(frozen=True)
class Loop:
    """A study's experiment. Replicate ``r`` is at level ``(r - 1) % levels`` of its future."""

    programme: Programme
    procedure: FromData | Shortcut
    samples: bool  # whether the procedure may read compositions, which are slow to simulate
    cpu_lanes: int

    @property
    def cpu_batch(self) -> int:
        return self.cpu_lanes

    def together(self, key: PRNGKeyArray, replicates: Array, arrays: PyTree) -> dict[str, Array]:
        truth, changes, terms = arrays
        place, level = jnp.divmod(replicates.astype(jnp.int32) - 1, terms.levels)
        stocks, index_fits = of_draws((truth.stocks, truth.index_fits), place % DRAWS)
        truth = truth._replace(stocks=stocks, index_fits=index_fits)
        streams = Streams(key, place + 1, truth.last_catch.dtype)
        numbers = {name: x[level] for name, x in terms.numbers.items()}
        paths = _Futures(self, truth, changes, terms, streams, numbers).run()
        return performance.outcomes(paths, stocks, truth.criteria)


class _Futures:
    """A batch of them, under one procedure in one scenario."""

    def __init__(
        self,
        loop: Loop,
        truth: OperatingModel,
        changes: Changes,
        terms: Terms,
        streams: Streams,
        numbers: Numbers,
    ) -> None:
        self.loop, self.truth, self.changes, self.terms = loop, truth, changes, terms
        self.streams, self.numbers, self.years = streams, numbers, len(terms.due)
        self.stocks, self.first = truth.stocks, _changed(truth.stocks.state, changes)
        self.observer = Observer(
            loop.programme, truth.stocks, truth.schedule, changes.distortion, streams, self.years
        )

    def run(self) -> Paths:
        truth, streams, years, procedure = self.truth, self.streams, self.years, self.loop.procedure
        real, futures = truth.records, len(streams.futures)
        if not self.loop.samples:
            real = real._replace(age_compositions={}, length_compositions={})
        past, errors = self.observer.start(real, truth.index_fits)
        sd = self.changes.implementation_sd
        compliance = lax.cond(
            sd > 0,
            lambda: jnp.exp(sd * streams.normal("implementation", years) - sd**2 / 2),
            lambda: jnp.ones((years, futures), streams.dtype),
        )
        if isinstance(procedure, Shortcut):
            memory = procedure.begin(streams, self.numbers, years, len(self.stocks.at_msy))
        else:
            memory = procedure.begin(self.terms.own, futures)
        zero, (_, _, population, deviation) = jnp.zeros(futures, streams.dtype), self.first
        advice = truth.last_catch * self.stocks.catch_shares + zero
        start = _Carry(population, deviation, records.opened(past, years), zero, advice, memory)
        inputs = jnp.arange(years, dtype=jnp.int32), streams.normal("recruitment", years)
        shocks = [streams.normal(f"survival {k}", years) for k in range(self.first.shocks)]
        return lax.scan(self._one_year, start, (*inputs, shocks, compliance, errors))[1]

    def _one_year(self, carry: _Carry, inputs: PyTree) -> tuple[_Carry, Paths]:
        (step, noise, shocks, compliance, errors), stocks, changes = (
            inputs,
            self.stocks,
            self.changes,
        )
        now = self.first._replace(population=carry.population, deviation=carry.deviation)
        now = now.shocked(jnp.array(shocks))
        deviation, due = now.next_deviation(noise), self.terms.due[step]
        fished = partial(State.step, deviation=deviation, shift=changes.log_recruitment)

        memory, advice = self._advice(carry, now, deviation, step)
        catch, failed = _agreed(advice.catch, stocks.catch_shares, total(carry.advice), self.terms)
        catch = jnp.where(due & ~failed, catch, carry.advice)
        taken = catch * changes.implementation_bias * compliance
        if self.truth.interim:
            is_set, agreed = self.truth.interim.of_year(step, stocks, now, fished)
            catch, taken = (jnp.where(is_set, agreed, x) for x in (catch, taken))
        after, year = fished(now, catch=taken, max_f=stocks.max_f)

        data, level = self.observer.observe(step, now.stock, year, errors, carry.level)
        data = self.observer.sample(step, year, data) if self.loop.samples else data
        kept, assessed = records.added(carry.records, self.years - step, data), None
        if advice.depletion is not None:  # which is that before the year's fishing
            true = fished(now, f=0 * year.f)[1].ssb if now.stock.spawning_time else year.ssb
            assessed = jnp.where(due & ~failed, advice.depletion * now.stock.ssb0 / true, jnp.nan)
        by_fleet = year.catch if len(year.catch) > 1 else None
        sums = year.ssb, total(year.f), year.recruits, total(year.catch)
        return (
            _Carry(after.population, after.deviation, kept, level, catch, memory),
            Paths(*sums, by_fleet, year.solved, due & failed, assessed),
        )

    def _advice(
        self, carry: _Carry, now: State, deviation: Array, step: Int[Array, ""]
    ) -> tuple[PyTree, Advice]:
        procedure, stocks, terms = self.loop.procedure, self.stocks, self.terms
        if isinstance(procedure, Shortcut):
            shifted = deviation + self.changes.log_recruitment
            known = Assessed(now, shifted, stocks.at_msy, stocks.ssb_msy, stocks.max_f)
            return procedure.advise(carry.memory, known, self.numbers, step, terms.lag)
        series = records.shown(carry.records, self.years, step, terms.lag)
        year = self.truth.first_year + step
        rows = year - terms.lag + jnp.arange(-len(series.catch), 0, dtype=year.dtype)
        seen = Seen(year, self.truth.first_year, total(carry.advice), rows, *series)
        return procedure.advise(terms.own, carry.memory, seen, self.numbers, terms.due[step])


def _changed(state: State, changes: Changes) -> State:
    """The recruitment curve stays that of the fitted stock."""
    biology, variability = state.stock.biology, state.variability
    mortality = biology.natural_mortality * changes.natural_mortality
    sigma_r = jnp.where(jnp.isnan(changes.sigma_r), variability.sigma_r, changes.sigma_r)
    return state._replace(
        stock=replace(state.stock, biology=biology._replace(natural_mortality=mortality)),
        variability=variability._replace(sigma_r=sigma_r),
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
