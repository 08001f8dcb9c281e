"""Posterior draws after their last recorded year, and a year's step from there."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish import dynamics
from jaxfish._cpu.rows import total
from jaxfish.models._ssra import at_age, trajectory
from jaxfish.models._ssra.design import Data, Design, Parameters, Years
from jaxfish.models._ssra.replay import Values, run_years
from jaxfish.models._ssra.sequential import Model, Particles


class Now(NamedTuple):
    """Each draw after its last year. Arrays have a last axis of particles."""

    stock: dynamics.Stock
    parameters: Parameters
    population: dynamics.Population
    deviation: Particles | None


class Replayed(NamedTuple):
    """Each draw's recorded years, and the state that they led to."""

    now: Now
    f: Float[Array, "year fleet particle"]
    catch: Float[Array, "year fleet #particle"]  # in weight
    ssb: Float[Array, "year particle"]
    abundances: Float[Array, "year abundance particle"]
    deviations: Float[Array, "year particle"]


def replayed(model: Model, data: Data, values: Values) -> Replayed:
    if model.at_age:
        return jax.vmap(partial(_replayed_at_age, model, data), -1, -1)(values)
    state, past = run_years(model, data, values, last_state=True)
    now = Now(model.stock(data, state), data.fixed | state.free, state.population, state.deviation)
    catch = data.years.catch[model.lead_in - 1 :, :, None]
    return Replayed(now, past.fleet_f, catch, past.ssb, past.abundances, past.deviations)


def next_deviation(model: Design, data: Data, now: Now, noise: Particles) -> Particles:
    """Of the coming year's recruits, from a standard normal."""
    last: Years = jax.tree.map(lambda x: x[-1], data.years)
    typical = last._replace(
        deviates=jnp.ones_like(last.deviates), follows=jnp.ones_like(last.follows)
    )
    mean, sd = model.deviation_moments(data, now.parameters, now.deviation, typical)
    return mean + sd * noise


def a_year_on(
    now: Now, deviation: Particles, shift: Array | float = 0.0, **fishing: Array
) -> tuple[Now, dynamics.Year]:
    """``shift`` adds to log recruits, and unlike the ``deviation`` is not remembered."""
    population, year = dynamics.step(now.stock, now.population, deviation + shift, **fishing)
    remembered = None if now.deviation is None else deviation
    return now._replace(population=population, deviation=remembered), year


def at_multiple(f: Float[Array, "fleet *draws"], multiple: Array, max_f: Array) -> Array:
    """Each fleet's F times ``multiple``, as far as ``max_f`` allows."""
    return jnp.minimum(multiple, max_f / total(f)) * f


def _replayed_at_age(model: Model, data: Data, values: Float[Array, " row"]) -> Replayed:
    assert data.at_age
    parameters, run = trajectory.of_values(model, data, values)
    weighed = at_age.catch_in_weight(data.at_age, run.years)
    catch = jnp.where(data.at_age.in_numbers[:, 0, 0] > 0, weighed, data.years.catch)
    by_year = run.years.f, catch, run.years.ssb, run.abundances.T, run.deviations
    now = Now(run.future, parameters, run.last, run.deviations[-1])
    return Replayed(now, *(x[model.lead_in - 1 :] for x in by_year))
