"""A draw in the terms of ``dynamics``, for the workflows that know no particular model."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish import dynamics
from jaxfish._methods.stock_synthesis import benchmarks, fishing, forecast, recruitment
from jaxfish._methods.stock_synthesis.design import Survey
from jaxfish._methods.stock_synthesis.population import Population
from jaxfish._methods.stock_synthesis.rows import at, one
from jaxfish._methods.stock_synthesis.schedule import Schedule, weight_at_length
from jaxfish._workflows.contract import Surveyed
from jaxfish.dynamics._population import recruits_from


def history_of(population: Population) -> dynamics.History:
    """A fleet's selectivity and catch are of the fish that it kills."""
    design, life, (_, years) = population.design, population.life, population.recorded
    own, parameters, start = design.recruiting, population.parameters, population.start
    first, year = one(0, years.schedule), years.fishing
    by_age, dead = life.settlement_age, years.schedule.dead.numbers
    caught = year.f[..., None, None] * dead * (years.numbers * year.present)[:, None]
    biology = _biology(population, years.schedule)
    if design.fishery.pope:  # the selectivity with which Baranov's equation kills as many
        rate = jnp.sum(year.f[..., None, None] * dead, 1)
        factor = jnp.where(rate > 1e-9, (year.z - years.schedule.mortality) / (rate + 1e-300), 1)
        biology = biology._replace(selectivity=_by_age(dead * factor[:, None], by_age))
    curve = recruitment.stock_of(own, parameters[own.curve_indices], start.ssb_per_recruit)
    stock = replace(
        curve,
        biology=_biology(population, first),
        first_age=by_age,
        spawning_time=life.spawning_time * life.spawns_late,
        recruit_shares=fishing.settlers(life, population.shares, first.mortality),
    )
    initial = fishing.spawners(life, first, start.numbers, start.fishing.z)
    parents = jnp.append(initial, years.ssb[:-1]) if life.lag else years.ssb
    settled = years.numbers[:, 0, by_age] / stock.recruit_shares[0]  # type: ignore[index]
    landed = year.of(years.numbers, years.schedule.dead.biomass)
    arrays = (_by_age(x, by_age) for x in (years.numbers, year.z, caught))
    numbers, z, caught = arrays
    ahead = recruitment.initial_deviations(own, population.data.deviations, parameters, life.ages)
    sd, rho = parameters[own.sd_index, own.autocorrelation_index]
    return dynamics.History(
        design.first_year,
        stock,
        dynamics.Year(
            numbers,
            year.f,
            z,
            caught,
            landed,
            years.recruits.number,
            years.ssb,
            jnp.ones(design.years, bool),
        ),
        jnp.log(settled / recruits_from(stock, parents)),
        sigma_r=sd * (own.deviations > 0),
        bias_correction=own.curve != recruitment.CONSTANT,
        autocorrelation=rho if own.autocorrelated else None,
        biology=biology,
        reference_years=population.data.terms.forecast_share_years > 0,
        max_f=design.fishery.max_f if not design.fishery.pope else 3.0,
        _initial_deviations=jnp.append(ahead[by_age + 1 :], ahead[-1]),
        _future=_biology(population, forecast.first_schedule(population)),
        _future_shares=benchmarks.forecast_shares(population),
    )


def surveyed(population: Population) -> dict[str, Surveyed]:
    """Each at its usual time of year, with the key of the nearest subseason."""
    life, years, weights = population.life, population.recorded[1], population.data.weights
    rows, (by_length, by_age) = (
        slice(1, population.design.years + 1),
        population.by_year(population.parts),
    )

    def of(own: Survey) -> Surveyed:
        counted = life.by_morph((by_age.selected * by_age.retained)[:, own.fleet])
        each = by_length.retained[:, own.fleet]
        if not own.in_numbers and weights:
            counted *= weights.by_fleet[rows, own.fleet]
        elif not own.in_numbers:
            each *= at(rows, weight_at_length(life, population.traits))
        if years.sizes and life.with_lengths:
            nearest = np.argmin(abs(np.array(life.used_subseasons) - life.subseason_of(own.time)))
            counted *= jnp.sum(years.sizes.keys[:, nearest] * life.by_morph(each)[:, :, None], -1)
        abundance = jnp.sum(years.numbers * jnp.exp(-own.time * years.fishing.z) * counted, (1, 2))
        extra_sd = jnp.maximum(population.parameters[[own.extra_sd_index]][0], 0)
        return Surveyed(_by_age(counted[-1], life.settlement_age), abundance, extra_sd)

    return {own.name: of(own) for own in population.design.surveys}


def _by_age(
    x: Float[Array, "*batch morph age"], first_age: int
) -> Float[Array, "*batch age morph"]:
    return jnp.swapaxes(x[..., first_age:], -1, -2)


def _biology(population: Population, own: Schedule) -> dynamics.Biology:
    numbers, biomass = own.dead
    weight = jnp.where(
        numbers > 0, biomass / jnp.where(numbers > 0, numbers, 1), own.weight[..., None, :, :]
    )
    arrays = (
        own.mortality,
        own.weight,
        own.fecundity * (np.arange(population.life.ages) > 0),
        numbers,
        weight,
    )
    return dynamics.Biology._make(
        jax.tree.map(lambda x: _by_age(x, population.life.settlement_age), arrays)
    )
