"""Surveying the true stock: a year's catch reports, indices, estimates and compositions."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfish import dynamics
from jaxfish._cpu.logarithm import log
from jaxfish._cpu.rows import total
from jaxfish._io.samples import counts_of
from jaxfish._workflows.closed_loop.config import Scenario
from jaxfish._workflows.closed_loop.monitoring import Monitoring
from jaxfish._workflows.closed_loop.operating import IndexFit, Stocks
from jaxfish._workflows.closed_loop.records import Records
from jaxfish._workflows.closed_loop.streams import Streams, Yearly, autocorrelated
from jaxfish._workflows.contract import Programme, Sampled
from jaxfish._workflows.state import Sampler, each_draw
from jaxfish.dynamics._population import abundance_of_draws, numbers_present
from jaxfish.observations._composition import sample_sizes, simulate_source
from jaxfish.observations._estimates import predicted_mortality

_LEAST_ABUNDANCE = 1e-12  # of the last recorded year's, so that an extinct stock has a logarithm

ByYear = Float[Array, " year"]


class Schedule(NamedTuple):
    """Over the model's years, future included. A standard error is NaN without an observation."""

    index_se: Float[Array, "year index"]
    gradient_se: ByYear
    z_se: ByYear
    sample_sizes: tuple[Float[Array, "year layout"], ...]  # by source


class Distortion(NamedTuple):
    """By index, and then for the gradients."""

    creep: Float[Array, " index+1"]  # the yearly change in log catchability
    power: Float[Array, " index+1"]


def schedule_of(monitoring: Monitoring) -> Schedule:
    years, programme = monitoring.years, monitoring.model.programme

    def errors(kind: str) -> list[np.ndarray]:
        return [one.by_year("se", years) for one in monitoring.of(kind)]

    pairs = zip(monitoring.of("age", "length"), programme.compositions, strict=True)
    sizes = tuple(sample_sizes(counts_of(x.source.table, years), own.widths) for x, own in pairs)
    single = (next(iter(errors(kind)), np.nan * years) for kind in ("gradient", "mortality"))
    return Schedule._make([np.reshape(errors("index"), (-1, len(years))).T, *single, sizes])


def distortion_of(scenario: Scenario, names: Programme) -> Distortion:
    acts = np.array([not scenario.indices or x in scenario.indices for x in (*names.indices, None)])
    creep, power = np.log1p(scenario.catchability_creep), scenario.hyperstability
    return Distortion._make([acts * creep, np.where(acts, power, 1.0)])


class Observer(NamedTuple):
    """For a batch of futures. A ``level`` is the log of an abundance over its last recorded."""

    names: Programme
    stocks: Stocks
    schedule: Schedule
    distortion: Distortion
    streams: Streams
    years: int  # of the future

    @property
    def first(self) -> int:
        """The row of the first future year."""
        return len(self.schedule.z_se) - self.years

    def start(
        self, records: Records, index_fits: dict[str, IndexFit]
    ) -> tuple[Records, dict[str, Yearly]]:
        """Each future's copy of the real ``records``, and all its errors to come, by stream."""
        count, normal = len(self.streams.futures), self.streams.normal
        records = jax.tree.map(lambda x: jnp.broadcast_to(x[..., None], (*x.shape, count)), records)
        names = "gradients", "mortality", *(f"catch {name}" for name in self.names.fleets)
        errors = {stream: normal(stream, self.years) for stream in names}
        for i, name in enumerate(self.names.indices):
            records.indices[name], errors[f"index {name}"] = self._index(
                i, index_fits[name], records.indices[name]
            )
        return records, errors

    def observe(
        self,
        step: Int[Array, ""],
        stock: dynamics.Stock,
        year: dynamics.Year,
        errors: dict[str, Array],
        before: Float[Array, " future"],
    ) -> tuple[Records, Array]:
        """A year's data but for compositions, and the ``level`` for the next year's gradient."""
        names, surveys, row = self.names, self.stocks.surveys, self.first + step
        abundances = surveys.counted, names.abundance_times, surveys.abundances[-1]
        levels = [
            log(
                jnp.maximum(abundance_of_draws(stock, year, counted, time) / last, _LEAST_ABUNDANCE)
            )
            for counted, time, last in zip(*abundances, strict=True)
        ]
        creep, power = self.distortion
        indices = {
            name: jnp.exp(errors[f"index {name}"] + power[i] * levels[k])
            for i, (name, k) in enumerate(zip(names.indices, names.index_abundances, strict=True))
        }
        gradient = jnp.exp(creep[-1] + power[-1] * (levels[0] - before))
        gradient += self.schedule.gradient_se[row] * errors["gradients"]
        # A scenario's change in M shows in Z, whichever way that is defined.
        m, fitted_m = (x.biology.natural_mortality[0, 0] for x in (stock, self.stocks.state.stock))
        reference_m = surveys.reference_m * m / fitted_m
        z = predicted_mortality(stock, year.f, surveys.mortality_ages, reference_m)
        z += self.schedule.z_se[row] * errors["mortality"]
        return Records(*self._catches(year, errors), indices, gradient, z, {}, {}), levels[0]

    def sample(self, step: Int[Array, ""], year: dynamics.Year, records: Records) -> Records:
        """With the year's compositions."""
        samples: dict[str, dict[str, Array]] = {"age": {}, "length": {}}
        sources = self.names.compositions, self.stocks.surveys.samplers, self.schedule.sample_sizes
        for source, sampler, sizes in zip(*sources, strict=True):
            keys = self.streams.keys(f"{source.kind}s {source.name}")
            draw = partial(_sampled, source, sizes[self.first + step], step)
            samples[source.kind][source.name] = each_draw(draw, keys, sampler, year)
        return records._replace(
            age_compositions=samples["age"], length_compositions=samples["length"]
        )

    def _catches(
        self, year: dynamics.Year, errors: dict[str, Array]
    ) -> tuple[Array, dict[str, Array]]:
        """As they are reported: all in weight, and each fleet's in its own unit."""
        weighed = counted = year.catch
        if self.stocks.in_numbers is not None:
            counted = jnp.where(self.stocks.in_numbers, year.catch_at_age.sum((1, 2)), weighed)
        if (sd := self.stocks.surveys.catch_sd) is not None:
            noise = jnp.stack([errors[f"catch {name}"] for name in self.names.fleets])
            weighed, counted = (x * jnp.exp(sd[:, None] * noise) for x in (weighed, counted))
        return total(weighed), dict(zip(self.names.fleets, counted, strict=True))

    def _index(self, i: int, index_fit: IndexFit, series: Yearly) -> tuple[Yearly, Yearly]:
        """Its ``series`` so far, and in each future year its log if the stock had not changed."""
        name = self.names.indices[i]
        se = self.schedule.index_se[:, i, None]
        rho = index_fit.autocorrelation
        first = self.streams.normal(f"start {name}", 2)
        log_q, kept = index_fit.log_q + index_fit.log_q_sd * first[0], rho**index_fit.silence
        residual = kept * index_fit.residual + jnp.sqrt(1 - kept**2) * first[1]
        if index_fit.past is not None:
            rows = slice(self.first - len(index_fit.past), self.first)
            past = autocorrelated(
                self.streams.normal(f"past {name}", len(index_fit.past)), rho, first[1]
            )
            logs = jnp.log(index_fit.past) + se[rows] * past
            log_q, residual = -jnp.nanmean(logs, 0), past[-1]  # so its scale tells nothing
            series = series.at[rows].set(jnp.exp(log_q + logs))
        noise = autocorrelated(self.streams.normal(f"index {name}", self.years), rho, residual)
        drift = self.distortion.creep[i] * jnp.arange(1, self.years + 1, dtype=se.dtype)[:, None]
        last = jnp.log(self.stocks.surveys.abundances[-1, self.names.index_abundances[i]])
        sd = jnp.sqrt(se[self.first :] ** 2 + index_fit.extra_sd**2)
        return series, log_q + last + drift + sd * noise


def _sampled(
    source: Sampled,
    sizes: Float[Array, " layout"],
    step: Int[Array, ""],
    key: Array,
    sampler: Sampler,
    year: dynamics.Year,
) -> Float[Array, " bin"]:
    """One future's counts, or NaN without a sample. A fleet that catches nothing has none."""
    selected = numbers_present(year, source.time) * sampler.selectivity
    expected = jnp.tensordot(selected, sampler.reading, 2)
    taken = (sizes > 0).any() & (sample_sizes(expected, source.widths) > 0).all()
    if source.fleet is not None:
        taken &= year.catch[source.fleet] > 0
    key, expected = jax.random.fold_in(key, step), jnp.where(taken, expected, 1)
    counts = simulate_source(key, expected, taken * sizes, source.widths, sampler.theta)
    return jnp.where(taken, counts, jnp.nan)
