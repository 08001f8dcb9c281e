"""One draw's run through the years, what it predicts, and observations simulated from it."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxfish import dynamics
from jaxfish._methods.ssra import at_age
from jaxfish._methods.ssra.design import ByYear, Data, Design, Parameters, Years
from jaxfish._methods.ssra.inputs.parameters import extra_sd_name
from jaxfish.dynamics._history import biology_by_year
from jaxfish.dynamics._population import Scalar
from jaxfish.inference._priors import from_score
from jaxfish.observations import _composition as composition
from jaxfish.observations import _estimates as estimates

_ROUNDING = 1e-5


class Trajectory(NamedTuple):
    """By model year, ramp included."""

    history: dynamics.History
    conditions: at_age.Conditions | None
    possible: Bool[Array, ""]  # whether it has its start, and takes every catch within the bounds
    abundances: Float[Array, "abundance year"]
    indices: list[ByYear]  # what each follows: an abundance, and any shared error
    gradients: ByYear  # to this year from the one before
    mortality: ByYear
    compositions: tuple[Float[Array, "year bin"], ...]  # the expected numbers, by source

    @property
    def years(self) -> dynamics.Year:
        return self.history.years

    @property
    def depletion(self) -> ByYear:
        return self.years.ssb / self.history.stock.ssb0


class Normals(NamedTuple):
    """The standard normals that determine a draw."""

    scores: Float[Array, " parameter"]  # of each parameter under its prior
    initial: Float[Array, " age"]
    innovations: ByYear  # zero where recruits have no deviation
    catch_errors: Float[Array, " catch"] | None  # of a catch-at-age model


class Beginning(NamedTuple):
    """What a draw's parameters settle before the first year."""

    stock: dynamics.Stock
    conditions: at_age.Conditions | None
    population: dynamics.Population
    first_deviation: Scalar
    older_deviations: Float[Array, " age"] | None  # of the survivors, which ``population`` includes
    gap: Scalar  # by which the nearest equilibrium misses the stated start
    survival_errors: ByYear | None


def begin(
    design: Design, data: Data, parameters: Parameters, initial: Float[Array, " age"] | None = None
) -> Beginning:
    """``initial`` holds a standard normal for each age of the first year but the plus group."""
    conditions = None
    if design.at_age and data.at_age:
        conditions = at_age.conditions(design.at_age, data.at_age, parameters)
        if design.at_age.growth:
            weight, output = conditions.biology.weight[0], conditions.biology.spawning_output[0]
            data = data._replace(
                biology=data.biology._replace(weight=weight, spawning_output=output)
            )
    stock = design.unfished_stock(data, parameters)
    stock = at_age.first_stock(stock, conditions) if conditions else stock
    first, gap = design.first_population(data, parameters, stock)
    if (errors := design.survival_errors(parameters)) is not None:
        errors = jnp.pad(errors, (0, len(data.years.z) - len(errors)))  # for any idle years
    if initial is None or not len(initial):
        return Beginning(stock, conditions, first, jnp.zeros_like(gap), None, gap, errors)
    mean, sd = design.variability(data, parameters).moments()
    deviations = mean + sd * initial
    older = jnp.pad(deviations[1:], (0, 2))
    first = first._replace(survivors=first.survivors * jnp.exp(older)[:, None])
    return Beginning(stock, conditions, first, deviations[0], older, gap, errors)


def run(
    design: Design,
    data: Data,
    parameters: Parameters,
    innovations: ByYear,
    f: Float[Array, "year fleet"] | None = None,
    initial: Float[Array, " age"] | None = None,
) -> Trajectory:
    """Take the catches in ``data``, or else fish at ``f``. Innovations are standard normal."""

    def deviate(previous: Array, inputs: tuple[Array, Years]) -> tuple[Array, Array]:
        mean, sd = design.deviation_moments(data, parameters, previous, inputs[1])
        return (mean + sd * inputs[0],) * 2

    by_year, first = data.years, begin(design, data, parameters, initial)
    _, deviations = lax.scan(deviate, jnp.zeros_like(first.first_deviation), (innovations, by_year))
    deviations = deviations.at[0].add(first.first_deviation)
    _, years = dynamics.project(
        first.stock,
        first.population,
        deviations,
        catch=by_year.catch if f is None else None,
        f=f,
        max_f=by_year.f_high,
        biology=first.conditions.biology if first.conditions else None,
        survival_errors=first.survival_errors,
    )
    return predict(design, data, parameters, first, years, deviations)


def predict(
    design: Design,
    data: Data,
    parameters: Parameters,
    first: Beginning,
    years: dynamics.Year,
    deviations: ByYear,
) -> Trajectory:
    """What these years would show in each kind of data."""
    history = _history(design, data, parameters, first, years, deviations)
    times = design.abundance_times
    compositions: tuple[Array, ...] = ()
    if design.at_age and data.at_age and first.conditions:
        abundances = at_age.abundances(design.at_age, first.conditions, years, times)
        compositions = at_age.expected_numbers(design.at_age, data.at_age, first.conditions, years)
    else:
        abundances = list(map(partial(dynamics.abundance, years), data.abundance_weights, times))
    indices = [abundances[k] for k in design.index_abundances]
    if data.years.index_loadings is not None:
        indices = list(jnp.stack(indices) * jnp.exp(data.years.shared_errors(parameters).T))

    def mortality(f: Array, biology: dynamics.Biology) -> Array:
        now = replace(first.stock, biology=biology)
        m = data.reference_m * parameters["m_multiplier"]
        return estimates.predicted_mortality(now, f, data.mortality_ages, m)

    fishing = years.f.sum(1)
    within = (fishing >= data.years.f_low) & (fishing <= data.years.f_high * (1 + _ROUNDING))
    return Trajectory(
        history,
        first.conditions,
        (first.gap == 0) & jnp.all(years.solved & within),
        jnp.stack(abundances),
        indices,
        jnp.append(1, estimates.predicted_gradients(abundances[0])),
        jax.vmap(mortality)(years.f, biology_by_year(history, every_year=True)),
        compositions,
    )


def _history(
    design: Design,
    data: Data,
    parameters: Parameters,
    first: Beginning,
    years: dynamics.Year,
    deviations: ByYear,
) -> dynamics.History:
    """A compiled program is the same for any calendar, so the first year is left at zero."""
    biology, ramp = None, design.lead_in - 1
    if first.conditions:
        biology = first.conditions.biology._replace(catch_weight=first.conditions.landed_weight)
    assert data.reference_years is not None
    return dynamics.History(
        0,
        first.stock,
        years,
        deviations,
        **design.variability(data, parameters)._asdict(),
        biology=biology,
        reference_years=jnp.pad(data.reference_years, (ramp, 0)),
        max_f=data.max_f,
        _spin_up=ramp,
        _last_row=data.last_year,
        _initial_deviations=first.older_deviations,
    )


def parameters_at(design: Design, data: Data, scores: Float[Array, " parameter"]) -> Parameters:
    free = jnp.unstack(jax.vmap(from_score)(data.tables, scores)) if design.free else ()
    return data.fixed | dict(zip(design.free, free, strict=True))


def stored_sizes(design: Design, data: Data) -> tuple[int, int, int]:
    initial_ages = design.at_age.initial_deviations if design.at_age else 0
    return len(design.free), len(data.years.z) - design.lead_in, initial_ages


def of_values(
    design: Design, data: Data, values: Float[Array, " row"]
) -> tuple[Parameters, Trajectory]:
    """From a stored draw: each parameter's normal score, and then each innovation.

    In a catch-at-age model, the initial ages' innovations follow, and then F by year and fleet.
    """
    scores, innovations, initial, f = jnp.split(values, np.cumsum(stored_sizes(design, data)))
    parameters = parameters_at(design, data, scores)
    padded = jnp.pad(innovations, (design.lead_in, 0))
    by_year = f.reshape(data.years.catch.shape) if design.at_age else None
    return parameters, run(design, data, parameters, padded, by_year, initial)


def observe(
    key: PRNGKeyArray,
    design: Design,
    data: Data,
    parameters: Parameters,
    truth: Trajectory,
    noisy: Array | float = 1.0,
) -> Data:
    """``data`` with every observation drawn anew. With ``noisy`` at zero they are the truth."""
    real, count = data.years, len(truth.indices)
    noise = noisy * jax.random.normal(key, (2 + count, len(real.z)), real.z.dtype)
    indices = jnp.array(truth.indices, real.z.dtype).reshape(count, len(real.z))
    extra_sd = jnp.array([parameters[extra_sd_name(i)] for i in range(count)], real.z.dtype)
    precision = real.index_seen / (real.index_variance + extra_sd**2)
    observed = real._replace(
        gradient=estimates.simulate(noise[0], truth.gradients, real.gradient_precision),
        z=estimates.simulate(noise[1], truth.mortality, real.z_precision),
        log_index=estimates.simulate(noise[2:].T, jnp.log(indices).T, precision),
    )
    if not (design.at_age and data.at_age):
        return data._replace(years=observed)
    keys = jax.random.split(jax.random.fold_in(key, 1), 1 + len(truth.compositions))
    error = data.at_age.catch_sd * jax.random.normal(keys[0], real.catch.shape, real.z.dtype)
    thetas = at_age.thetas(design.at_age, parameters)
    samples = tuple(
        one._replace(
            counts=composition.simulate_source(
                its, expected, composition.sample_sizes(one.counts, x.widths), x.widths, theta
            )
        )
        for its, x, one, expected, theta in zip(
            keys[1:],
            design.at_age.sources,
            data.at_age.samples,
            truth.compositions,
            thetas,
            strict=True,
        )
    )
    observed = observed._replace(catch=truth.years.catch * jnp.exp(error))
    own = data.at_age._replace(samples=samples)
    if own.discard_precision is not None:
        precision = own.discard_precision
        mean = log_discards(design.at_age, truth, precision)
        noise = noisy * jax.random.normal(jax.random.fold_in(key, 2), mean.shape, mean.dtype)
        own = own._replace(log_discards=estimates.simulate(noise, mean, precision))
    return data._replace(years=observed, at_age=own)


def log_discards(
    structure: at_age.Structure, run: Trajectory, precision: Float[Array, "year discarding"]
) -> Float[Array, "year discarding"]:
    """The mean log of an unbiased estimate of them, or zero where there is none."""
    assert run.conditions
    seen, weight = precision > 0, at_age.discards(structure, run.conditions, run.years)
    return jnp.log(jnp.where(seen, weight, 1)) - seen * 0.5 / jnp.where(seen, precision, 1)
