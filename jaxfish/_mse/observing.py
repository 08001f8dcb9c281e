"""Surveying the true stock: a year's catch reports, indices, estimates and compositions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfish import dynamics
from jaxfish._cpu.logarithm import log
from jaxfish._cpu.rows import total
from jaxfish._inputs.ssra.compositions.samples import samples_of
from jaxfish._mse.chance import Chance, Yearly, autocorrelated
from jaxfish._mse.config import Scenario
from jaxfish._mse.monitoring import Monitoring
from jaxfish._mse.operating import Gauge, Stocks
from jaxfish._mse.records import Records
from jaxfish.dynamics._population import abundance_of_draws
from jaxfish.models._ssra import at_age
from jaxfish.models._ssra.design import Data
from jaxfish.models._ssra.sequential import Model
from jaxfish.observations._estimates import predicted_mortality

_LEAST_ABUNDANCE = 1e-12  # of the last recorded year's, so that an extinct stock has a logarithm

ByYear = Float[Array, " year"]


class Names(NamedTuple):
    """In the model's order."""

    fleets: tuple[str, ...]
    indices: tuple[str, ...]
    sources: tuple[tuple[str, str], ...]  # the kind of composition, and whose it is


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


def names_of(monitoring: Monitoring) -> Names:
    inputs = monitoring.past.inputs
    sources = tuple((kind, name) for kind, name, _ in samples_of(inputs.tables))
    return Names(tuple(inputs.catch), tuple(inputs.index_names), sources)


def schedule_of(monitoring: Monitoring) -> Schedule:
    whole, given = monitoring.whole, monitoring.whole.data.years
    assert whole.model.at_age and whole.data.at_age
    sizes = tuple(
        np.pad(
            at_age.sample_sizes(source, own.counts),
            ((source.years[0], len(whole.years) - source.years[1]), (0, 0)),
        )
        for source, own in zip(whole.model.at_age.sources, whole.data.at_age.samples, strict=True)
    )
    errors = (
        np.where(x > 0, x, np.nan) ** -0.5 for x in (given.gradient_precision, given.z_precision)
    )
    index_se = np.where(given.index_seen, np.sqrt(given.index_variance), np.nan)
    return Schedule._make([index_se, *errors, sizes])


def distortion_of(scenario: Scenario, names: Names) -> Distortion:
    acts = np.array([not scenario.indices or x in scenario.indices for x in (*names.indices, None)])
    creep, power = np.log1p(scenario.catchability_creep), scenario.hyperstability
    return Distortion._make([acts * creep, np.where(acts, power, 1.0)])


class Observer:
    """For a batch of futures. A ``level`` is the log of an abundance over its last recorded."""

    def __init__(
        self,
        model: Model,
        data: Data,
        names: Names,
        stocks: Stocks,
        schedule: Schedule,
        distortion: Distortion,
        chance: Chance,
    ) -> None:
        self.model, self.data, self.names, self.stocks = model, data, names, stocks
        self.schedule, self.distortion, self.chance = schedule, distortion, chance
        self.first = len(data.years.z)  # the row of the first future year
        self.years = len(schedule.z_se) - self.first

    def start(
        self, records: Records, gauges: dict[str, Gauge]
    ) -> tuple[Records, dict[str, Yearly]]:
        """Each future's copy of the real ``records``, and all its errors to come, by stream."""
        count, normal = len(self.chance.futures), self.chance.normal
        records = jax.tree.map(lambda x: jnp.broadcast_to(x[..., None], (*x.shape, count)), records)
        streams = "gradients", "mortality", *(f"catch {name}" for name in self.names.fleets)
        errors = {stream: normal(stream, self.years) for stream in streams}
        for i, name in enumerate(self.names.indices):
            records.indices[name], errors[f"index {name}"] = self._index(
                i, gauges[name], records.indices[name]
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
        model, data, row = self.model, self.data, self.first + step
        levels = [
            log(
                jnp.maximum(abundance_of_draws(stock, year, weights, time) / last, _LEAST_ABUNDANCE)
            )
            for weights, time, last in zip(
                self.stocks.counted, model.abundance_times, self.stocks.last_abundances, strict=True
            )
        ]
        creep, power = self.distortion
        indices = {
            name: jnp.exp(errors[f"index {name}"] + power[i] * levels[k])
            for i, (name, k) in enumerate(
                zip(self.names.indices, model.index_abundances, strict=True)
            )
        }
        gradient = jnp.exp(creep[-1] + power[-1] * (levels[0] - before))
        gradient += self.schedule.gradient_se[row] * errors["gradients"]
        # A scenario's change in M shows in Z, whichever way that is defined.
        changed = (
            stock.biology.natural_mortality[0, 0]
            / self.stocks.now.stock.biology.natural_mortality[0, 0]
        )
        reference_m = data.reference_m * self.stocks.now.parameters["m_multiplier"] * changed
        z = predicted_mortality(stock, year.f, data.mortality_ages, reference_m)
        z += self.schedule.z_se[row] * errors["mortality"]
        weighed = reported = year.catch
        if data.at_age:
            noise = jnp.stack([errors[f"catch {name}"] for name in self.names.fleets])
            error = jnp.exp(data.at_age.catch_sd[:, None] * noise)
            counted = jnp.where(
                data.at_age.in_numbers[:, 0] > 0, year.catch_at_age.sum((1, 2)), weighed
            )
            weighed, reported = weighed * error, counted * error
        by_fleet = dict(zip(self.names.fleets, reported, strict=True))
        return Records(total(weighed), by_fleet, indices, gradient, z, {}, {}), levels[0]

    def sample(self, step: Int[Array, ""], year: dynamics.Year, records: Records) -> Records:
        """With the year's compositions. A fleet that catches nothing has none."""
        if not (self.names.sources and self.model.at_age and self.data.at_age):
            return records
        structure, data = at_age.year_ahead(self.model.at_age, self.data.at_age)

        def one(
            keys: list[Array], parameters: at_age.Parameters, year: dynamics.Year
        ) -> list[Array]:
            conditions = at_age.conditions(structure, data, parameters)
            years = jax.tree.map(lambda x: x[None], year)
            expected = at_age.expected_shares(structure, data, conditions, years)
            found = []
            for k, theta in enumerate(at_age.thetas(structure, parameters)):
                source, size = (
                    structure.sources[k],
                    self.schedule.sample_sizes[k][self.first + step],
                )
                taken = (size > 0).any() & jnp.isfinite(expected[k]).all()
                if source.time is None:
                    taken &= year.catch[source.gear] > 0
                shares, key = jnp.where(taken, expected[k][0], 1), jax.random.fold_in(keys[k], step)
                counts = at_age.simulate(key, source, shares, taken * size, theta)
                found.append(jnp.where(taken, counts, jnp.nan))
            return found

        keys = [self.chance.keys(f"{kind}s {name}") for kind, name in self.names.sources]
        found = jax.vmap(one, -1, -1)(keys, self.stocks.now.parameters, year)
        samples: dict[str, dict[str, Array]] = {"age": {}, "length": {}}
        for (kind, name), counts in zip(self.names.sources, found, strict=True):
            samples[kind][name] = counts
        return records._replace(
            age_compositions=samples["age"], length_compositions=samples["length"]
        )

    def _index(self, i: int, gauge: Gauge, series: Yearly) -> tuple[Yearly, Yearly]:
        """Its ``series`` so far, and in each future year its log if the stock had not changed."""
        name, se, rho = (
            self.names.indices[i],
            self.schedule.index_se[:, i, None],
            gauge.autocorrelation,
        )
        first = self.chance.normal(f"start {name}", 2)
        log_q, kept = gauge.log_q + gauge.log_q_sd * first[0], rho**gauge.silence
        residual = kept * gauge.residual + jnp.sqrt(1 - kept**2) * first[1]
        if gauge.past is not None:
            rows = slice(self.first - len(gauge.past), self.first)
            past = autocorrelated(
                self.chance.normal(f"past {name}", len(gauge.past)), rho, first[1]
            )
            logs = jnp.log(gauge.past) + se[rows] * past
            log_q, residual = -jnp.nanmean(logs, 0), past[-1]  # so its scale tells nothing
            series = series.at[rows].set(jnp.exp(log_q + logs))
        noise = autocorrelated(self.chance.normal(f"index {name}", self.years), rho, residual)
        drift = self.distortion.creep[i] * jnp.arange(1, self.years + 1, dtype=se.dtype)[:, None]
        last = jnp.log(self.stocks.last_abundances[self.model.index_abundances[i]])
        sd = jnp.sqrt(se[self.first :] ** 2 + gauge.extra_sd**2)
        return series, log_q + last + drift + sd * noise
