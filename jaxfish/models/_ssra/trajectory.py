"""One draw's run through the years, what it predicts, and observations simulated from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxfish import dynamics
from jaxfish._inputs.ssra.parameters import extra_sd_name
from jaxfish.inference._priors import from_score
from jaxfish.models._ssra.design import ByYear, Data, Design, Parameters, Years
from jaxfish.observations import _estimates as estimates


class Trajectory(NamedTuple):
    """By model year, ramp included."""

    stock: dynamics.Stock
    years: dynamics.Year
    deviations: ByYear
    possible: Bool[Array, ""]  # whether it has its start, and takes every catch within the bounds
    indices: Float[Array, "index year"]  # the abundance that each follows
    gradients: ByYear  # to this year from the one before
    mortality: ByYear


def run(
    design: Design,
    data: Data,
    parameters: Parameters,
    innovations: ByYear,
    f: Float[Array, "year fleet"] | None = None,
) -> Trajectory:
    """Take the recorded catches, or else fish at ``f``. Innovations are standard normal."""

    def deviate(previous: Array, inputs: tuple[Array, Years]) -> tuple[Array, Array]:
        mean, sd = design.deviation_moments(data, parameters, previous, inputs[1])
        return (mean + sd * inputs[0],) * 2

    given, stock = data.years, design.unfished_stock(data, parameters)
    first, gap = design.first_population(data, parameters, stock)
    _, deviations = lax.scan(deviate, jnp.zeros_like(gap), (innovations, given))
    catch = given.catch if f is None else None
    _, years = dynamics.project(stock, first, deviations, catch=catch, f=f, max_f=given.f_high)
    possible = (gap == 0) & jnp.all(years.solved & (years.f.sum(1) >= given.f_low))
    observed = zip(data.abundance_weights, design.abundance_times, strict=True)
    abundances = jnp.stack([dynamics.abundance(years, weights, time) for weights, time in observed])
    reference_m = data.reference_m * parameters["m_multiplier"]
    z = jax.vmap(estimates.predicted_mortality, (None, 0, None, None))(
        stock, years.f, data.mortality_ages, reference_m
    )
    gradients = jnp.append(1, estimates.predicted_gradients(abundances[0]))
    indices = abundances[jnp.array(design.index_abundances, int)]
    return Trajectory(stock, years, deviations, possible, indices, gradients, z)


def of_values(
    design: Design, data: Data, values: Float[Array, " row"]
) -> tuple[Parameters, Trajectory]:
    """From a sampler's draw: each parameter's normal score, and then each innovation."""
    parameters = data.fixed | dict(
        zip(design.free, map(from_score, data.tables, values), strict=True)
    )
    innovations = jnp.pad(values[len(design.free) :], (design.lead_in, 0))
    return parameters, run(design, data, parameters, innovations)


def observe(
    key: PRNGKeyArray,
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
    return data._replace(years=observed)
