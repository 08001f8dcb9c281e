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
from jaxfish._inputs.ssra.parameters import extra_sd_name
from jaxfish.dynamics._population import Scalar
from jaxfish.inference._priors import from_score
from jaxfish.models._ssra import at_age
from jaxfish.models._ssra.design import ByYear, Data, Design, Parameters, Years
from jaxfish.observations import _estimates as estimates


class Trajectory(NamedTuple):
    """By model year, ramp included."""

    stock: dynamics.Stock
    years: dynamics.Year
    deviations: ByYear
    possible: Bool[Array, ""]  # whether it has its start, and takes every catch within the bounds
    abundances: Float[Array, "abundance year"]
    indices: Float[Array, "index year"]  # what each follows: an abundance, and any shared error
    gradients: ByYear  # to this year from the one before
    mortality: ByYear
    apical_f: ByYear
    compositions: tuple[Float[Array, "sample bin"], ...]  # the expected shares, by source
    future: dynamics.Stock  # for reference points and projections
    last: dynamics.Population


class Beginning(NamedTuple):
    """What a draw's parameters settle before the first year."""

    stock: dynamics.Stock
    conditions: at_age.Conditions | None
    population: dynamics.Population
    first_deviation: Scalar
    gap: Scalar  # by which the nearest equilibrium misses the stated start


def begin(
    design: Design,
    data: Data,
    parameters: Parameters,
    initial: Float[Array, " age"] | None = None,
    fished: bool = True,
) -> Beginning:
    """``initial`` holds a standard normal for each age of the first year but the plus group.

    Unless it is ``fished``, the stock starts as if it never had been, whatever the model says.
    """
    stock, conditions = design.unfished_stock(data, parameters), None
    if design.at_age and data.at_age:
        conditions = at_age.conditions(design.at_age, data.at_age, parameters)
        stock = at_age.first_stock(stock, conditions)
    first, gap = design.first_population(data, parameters, stock)
    first = first if fished else dynamics.equilibrium(stock).population
    if initial is None or not len(initial):
        return Beginning(stock, conditions, first, jnp.zeros_like(gap), gap)
    sd = parameters["sigma_r"]
    deviations = sd * initial - 0.5 * data.bias_correction * sd**2
    survivors = first.survivors * jnp.exp(jnp.pad(deviations[1:], (0, 2)))[:, None]
    return Beginning(stock, conditions, first._replace(survivors=survivors), deviations[0], gap)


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

    given, first = data.years, begin(design, data, parameters, initial)
    _, deviations = lax.scan(deviate, jnp.zeros_like(first.first_deviation), (innovations, given))
    deviations = deviations.at[0].add(first.first_deviation)
    last, years = dynamics.project(
        first.stock,
        first.population,
        deviations,
        catch=given.catch if f is None else None,
        f=f,
        max_f=given.f_high,
        biology=first.conditions.biology if first.conditions else None,
    )
    found = predict(design, data, parameters, first, years, deviations, last)
    return found._replace(possible=found.possible & jnp.all(years.f.sum(1) >= given.f_low))


def predict(
    design: Design,
    data: Data,
    parameters: Parameters,
    first: Beginning,
    years: dynamics.Year,
    deviations: ByYear,
    last: dynamics.Population,
) -> Trajectory:
    """Add what these years would show in each kind of data."""
    stock, future, times = first.stock, first.stock, design.abundance_times
    biology = jax.tree.map(lambda x: x[None], stock.biology)
    compositions: tuple[Array, ...] = ()
    if design.at_age and data.at_age and (conditions := first.conditions):
        biology, abundances = (
            conditions.biology,
            at_age.abundances(design.at_age, conditions, years, times),
        )
        compositions = at_age.expected_shares(design.at_age, data.at_age, conditions, years)
        future = at_age.future_stock(stock, data.at_age, conditions)
    else:
        abundances = list(map(partial(dynamics.abundance, years), data.abundance_weights, times))

    def mortalities(f: Array, biology: dynamics.Biology) -> tuple[Array, Array]:
        now, m = replace(stock, biology=biology), data.reference_m * parameters["m_multiplier"]
        return estimates.predicted_mortality(now, f, data.mortality_ages, m), estimates.apical_f(
            now, f
        )

    by_year = jax.tree.map(lambda x: jnp.broadcast_to(x, years.ssb.shape + x.shape[1:]), biology)
    indices = [abundances[k] for k in design.index_abundances]
    if data.years.index_loadings is not None:
        indices = list(jnp.stack(indices) * jnp.exp(data.years.shared_errors(parameters).T))
    return Trajectory(
        stock,
        years,
        deviations,
        (first.gap == 0) & jnp.all(years.solved),
        jnp.stack(abundances),
        jnp.reshape(jnp.array(indices, years.ssb.dtype), (-1, len(years.ssb))),
        jnp.append(1, estimates.predicted_gradients(abundances[0])),
        *jax.vmap(mortalities)(years.f, by_year),
        compositions,
        future,
        last,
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
    parameters, padded = (
        parameters_at(design, data, scores),
        jnp.pad(innovations, (design.lead_in, 0)),
    )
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
    given, count = data.years, len(truth.indices)
    noise = noisy * jax.random.normal(key, (2 + count, len(given.z)), given.z.dtype)
    extra_sd = jnp.array([parameters[extra_sd_name(i)] for i in range(count)], given.z.dtype)
    precision = given.index_seen / (given.index_variance + extra_sd**2)
    observed = given._replace(
        gradient=estimates.simulate(noise[0], truth.gradients, given.gradient_precision),
        z=estimates.simulate(noise[1], truth.mortality, given.z_precision),
        log_index=estimates.simulate(noise[2:].T, jnp.log(truth.indices).T, precision),
    )
    if not (design.at_age and data.at_age):
        return data._replace(years=observed)
    keys = jax.random.split(jax.random.fold_in(key, 1), 1 + len(truth.compositions))
    error = data.at_age.catch_sd * jax.random.normal(keys[0], given.catch.shape, given.z.dtype)
    thetas = at_age.thetas(design.at_age, parameters)
    samples = tuple(
        one._replace(
            counts=at_age.simulate(own, x, shares, at_age.sample_sizes(x, one.counts), theta)
        )
        for own, x, one, shares, theta in zip(
            keys[1:],
            design.at_age.sources,
            data.at_age.samples,
            truth.compositions,
            thetas,
            strict=True,
        )
    )
    observed = observed._replace(catch=truth.years.catch * jnp.exp(error))
    return data._replace(years=observed, at_age=data.at_age._replace(samples=samples))
