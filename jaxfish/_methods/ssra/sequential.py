"""The SSRA a year at a time for many particles, as the filter and the SMC sampler take it.

It is tested equal to ``definition`` in log density.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish import dynamics
from jaxfish._cpu.logarithm import log, log32
from jaxfish._cpu.rows import total
from jaxfish._methods.ssra.design import Data, Design, Parameters, Years
from jaxfish._methods.ssra.inputs.parameters import extra_sd_name
from jaxfish.dynamics import Population, Stock, Year
from jaxfish.dynamics._population import ByFleet, abundance_of_draws, expected_recruits
from jaxfish.inference import _priors as priors
from jaxfish.inference._sequential import Likelihood
from jaxfish.observations import _estimates as estimates
from jaxfish.observations import _index as index

FUTURE_DISCOUNTS = (0.0, 0.6, 0.9)

Particles = Float[Array, " particle"]


class State(NamedTuple):
    free: Parameters
    ssb0: Particles
    population: Population
    deviation: Particles | None  # last year's, if they are autocorrelated
    vulnerable: Particles | None  # last year's, if there are gradients
    catchability: tuple[index.Catchability, ...]  # by index
    usual_catch: Float[Array, ""]


class Outcome(NamedTuple):
    """A year, with what the data and the results need of it."""

    year: Year
    deviation: Particles
    abundances: tuple[Particles, ...]
    mortality: Particles | None  # the Z that is observed


@dataclass(frozen=True)
class Model(Design):
    @property
    def parameters(self) -> int:
        return len(self.free)

    @property
    def feature_count(self) -> int:
        optional = self.has_gradients + self.autocorrelated
        return 4 + len(FUTURE_DISCOUNTS) + len(self.index_abundances) + optional

    def steps_at_once(self, data: Data) -> int:
        """With more than two fleets, four years would take a GPU many minutes to compile."""
        return 4 if len(data.biology.selectivity) <= 2 else 1

    def observations(self, data: Data) -> Years:
        return data.years

    def start(
        self, data: Data, scores: Float[Array, "parameter particle"]
    ) -> tuple[State, Particles]:
        def begin(free: Parameters) -> tuple[Array, Population, Array]:
            stock = self.unfished_stock(data, data.fixed | free)
            return stock.ssb0, *self.first_population(data, data.fixed | free, stock)

        free = dict(zip(self.free, map(priors.from_score, data.tables, scores), strict=True))
        ssb0, first, violation = jax.vmap(begin, out_axes=-1, axis_size=scores.shape[1])(free)
        zero = jnp.zeros_like(ssb0)
        state = State(
            free=free,
            ssb0=ssb0,
            population=first,
            deviation=zero if self.autocorrelated else None,
            vulnerable=zero + 1 if self.has_gradients else None,
            catchability=tuple(
                index.Catchability(zero, jnp.zeros_like(sd)) for sd in self._extra_sds(data, free)
            ),
            usual_catch=data.years.catch.sum()
            / jnp.maximum(jnp.sum(data.years.catch > 0, dtype=zero.dtype), 1),
        )
        return state, violation

    def step(
        self, data: Data, state: State, innovation: Particles, now: Years
    ) -> tuple[State, Likelihood]:
        return self.weigh(data, *self.advance(data, state, innovation, now), now)

    def stock(self, data: Data, state: State) -> Stock:
        return self.stock_of_draws(data, data.fixed | state.free, state.ssb0)

    def advance(
        self, data: Data, state: State, innovation: Particles, now: Years, **fishing: ByFleet
    ) -> tuple[State, Outcome]:
        """Take the year's recorded catch, unless ``fishing`` gives another ``catch`` or ``f``."""
        parameters, stock = data.fixed | state.free, self.stock(data, state)
        mean, sd = self.deviation_moments(data, parameters, state.deviation, now)
        deviation = mean + sd * innovation
        fishing = fishing or {"catch": now.catch[:, None], "max_f": now.f_high}
        population, year = dynamics.step(stock, state.population, deviation, **fishing)
        abundances = tuple(
            abundance_of_draws(stock, year, weights[..., None], time)
            for weights, time in zip(data.abundance_weights, self.abundance_times, strict=True)
        )
        z = None
        if self.has_mortality:
            reference_m = data.reference_m * parameters["m_multiplier"]
            z = estimates.predicted_mortality(stock, year.f, data.mortality_ages, reference_m)
        state = state._replace(
            population=population, deviation=deviation if self.autocorrelated else None
        )
        return state, Outcome(year, deviation, abundances, z)

    def weigh(
        self, data: Data, state: State, outcome: Outcome, now: Years
    ) -> tuple[State, Likelihood]:
        """The year's log likelihood, and how far it is from what the model allows."""
        year, vulnerable = outcome.year, outcome.abundances[0]
        f = total(year.f)
        shortfall = log32(total(now.catch) / (f * vulnerable))
        violation = jnp.where(year.solved, 0, 0.01 + jnp.clip(shortfall, 0, 30))
        violation += jnp.where(f < now.f_low, 0.01 - log32(f / now.f_low), 0)
        terms = [jnp.zeros_like(f)]
        if state.vulnerable is not None:
            ratio = vulnerable / state.vulnerable
            terms.append(estimates.log_density(now.gradient, ratio, now.gradient_precision))
            state = state._replace(vulnerable=vulnerable)
        if outcome.mortality is not None:
            terms.append(estimates.log_density(now.z, outcome.mortality, now.z_precision))
        if self.index_abundances:
            logs = {k: log(outcome.abundances[k]) for k in set(self.index_abundances)}
            observed = now.log_index
            if now.index_loadings is not None:
                observed = observed[:, None] - now.shared_errors(state.free)
            catchability, term = index.update(
                state.catchability,
                [x - logs[k] for x, k in zip(observed, self.index_abundances, strict=True)],
                [
                    v + sd**2
                    for v, sd in zip(
                        now.index_variance, self._extra_sds(data, state.free), strict=True
                    )
                ],
                now.index_seen,
            )
            state = state._replace(catchability=catchability)
            terms.append(term)
        for k, family in enumerate(self.depletion_families):
            density, outside = priors.log_density(
                family, data.depletion_priors[k], year.ssb / state.ssb0
            )
            terms.append(jnp.where(now.depletion_seen[k] > 0, density, 0))
            violation += jnp.where(now.depletion_seen[k] > 0, 10 * outside, 0)
        return state, Likelihood(total(terms), violation)

    def features(self, data: Data, state: State) -> tuple[Particles, ...]:
        curve = expected_recruits(self.stock(data, state), state.population)
        future = [
            self.classes.sum(state.population.survivors, x[..., None]) for x in data.future_weights
        ]
        sigma_r = jnp.broadcast_to((data.fixed | state.free)["sigma_r"], curve.shape)
        levels = [sigma_r, state.ssb0, curve, *future]
        levels += [] if state.vulnerable is None else [state.vulnerable]
        # A catch presses less on a larger stock, and in the end not at all: no logarithm says so.
        pressure = jnp.minimum(state.usual_catch / future[-1], 1)
        others = [pressure, *(q.log_q for q in state.catchability)]
        others += [] if state.deviation is None else [state.deviation]
        return tuple(x.astype(jnp.float32) for x in (*map(log32, levels), *others))

    def _extra_sds(self, data: Data, free: Parameters) -> list[Array]:
        return [(data.fixed | free)[extra_sd_name(i)] for i in range(len(self.index_abundances))]
