"""The quantities that Stock Synthesis reports, and the record that the workflows read."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish import dynamics
from jaxfish._methods.stock_synthesis import benchmarks, fishing, forecast, recruitment
from jaxfish._methods.stock_synthesis.benchmarks import Benchmarks
from jaxfish._methods.stock_synthesis.fishing import Fishing
from jaxfish._methods.stock_synthesis.population import Population, Years, one, over_rows
from jaxfish._methods.stock_synthesis.schedule import ByClass, Schedule
from jaxfish._workflows.contract import Reported
from jaxfish.dynamics._population import recruits_from

Quantities = dict[str, Array]


def reported(population: Population) -> Reported:
    """Series are by year, from the first to the forecast's last. Their names end in ``_``."""
    points, options = benchmarks.find(population), population.design.management
    ahead = forecast.run(population, points) if options.years else None
    parts = [
        _yearly(population, x) for x in (population.recorded[1], *([ahead.years] if ahead else []))
    ]
    yearly = {name: jnp.concatenate([x[name] for x in parts]) for name in parts[0]}
    named = _before(population) | _of_benchmarks(population, points) | yearly
    named |= _ratios(population, points, yearly)
    if ahead:
        last, terms = ahead.years, population.data.terms
        dead, retained = (
            last.fishing.of(last.numbers, x.biomass) @ terms.counted
            for x in (last.schedule.dead, last.schedule.retained)
        )
        named |= {"ForeCatch_": dead, "OFLCatch_": ahead.ofl, "ForeCatchret_": retained}
        named["HCR_inflect"] = terms.rule[0] * ahead.anchor
    best = points.msy
    f_msy = best.f + benchmarks.set_f(population).sum()
    return Reported(best.counted * best.recruits, f_msy, best.ssb, named)


def _sums(population: Population, own: Schedule, numbers: ByClass, year: Fishing) -> Quantities:
    by_age = jnp.sum(numbers * own.weight, 0)
    summary = by_age[population.design.fishery.summary_age :].sum()
    return {
        "SmryBio_": summary,
        "TotBio_": by_age.sum(),
        "TotCatch_": year.of(numbers, own.selected.biomass).sum(),
    }


def _yearly(population: Population, years: Years) -> Quantities:
    def of_year(own: Schedule, numbers: ByClass, year: Fishing) -> Quantities:
        spr = population.per_recruit(own, year.f)[2] / population.per_recruit(own)[2]
        f = fishing.reported_f(population.design.fishery, own, numbers, year)
        return {"SPRratio_": spr, "F_": f} | _sums(population, own, numbers, year)

    each = over_rows(of_year, years.schedule, years.numbers, years.fishing)
    return {"SSB_": years.ssb, "Recr_": years.recruits.number} | each


def _before(population: Population) -> Quantities:
    start, own, life = population.start, one(0, population.schedules), population.life
    closed = start.fishing._replace(f=0 * start.fishing.f)
    virgin = {"SSB_": start.r0 * start.ssb_per_recruit, "Recr_": start.r0}
    initial = {
        "SSB_": fishing.spawners(life, own, start.numbers, start.fishing.z),
        "Recr_": start.recruits.number,
    }
    virgin |= _sums(population, own, start.virgin, closed)
    initial |= _sums(population, own, start.numbers, start.fishing)
    return {f"{k}Virgin": x for k, x in virgin.items()} | {
        f"{k}Initial": x for k, x in initial.items()
    }


def _of_benchmarks(population: Population, points: Benchmarks) -> Quantities:
    target, best = "F01" if population.design.management.benchmarks == 2 else "Btgt", points.msy
    named = {
        "SSB_unfished": points.unfished.ssb,
        "Totbio_unfished": points.biomass,
        "SmryBio_unfished": points.summary_biomass,
        "Recr_unfished": points.unfished.recruits,
    }
    for name, point in (
        (target, points.target),
        ("SPR", points.spr),
        ("MSY", best),
        ("Blim", points.limit),
    ):
        if point:
            own = {
                "SSB": point.ssb,
                "SPR": point.spr,
                "annF": point.reported_f,
                "Dead_Catch": point.dead,
            }
            named |= {f"{k}_{name}": x for k, x in own.items()}
    return named | {
        "Dead_Catch_MSY": best.counted * best.recruits,
        "Ret_Catch_MSY": best.retained,
        "B_MSY/SSB_unfished": best.ssb / points.unfished.ssb,
        "Recr_MSY_bmarkbio": best.recruits,
        "HCR_inflect": points.unfished.ssb,
        "R0_for_SRR_bench": points.curve[0],
        "SSB_for_SRR_bench": points.curve[1],
    }


def _ratios(population: Population, points: Benchmarks, yearly: Quantities) -> Quantities:
    """On the bases that the starter file chooses."""
    options, ssb, spr = population.design.management, yearly["SSB_"], yearly["SPRratio_"]
    virgin, last = (
        population.start.r0 * population.start.ssb_per_recruit,
        population.design.years - 1,
    )
    bases = {2: points.msy.ssb, 3: ssb[0], 4: ssb[last], 6: points.curve[1]}
    base = bases.get(options.depletion_basis, virgin)
    against = {1: points.spr, 2: points.msy, 3: points.target}
    if options.spr_basis in (1, 2, 3, 4):
        spr = (1 - spr) / (1 - against[options.spr_basis].spr if options.spr_basis < 4 else 1)
    return {
        "Bratio_": ssb / (base * population.data.terms.depletion_level),
        "Depletion_denom": base,
        "SPRratio_": spr,
        "F_": yearly["F_"] / (against[options.f_basis].reported_f if options.f_basis else 1),
    }


def history(population: Population) -> dynamics.History:
    """In the terms of ``dynamics``: a fleet's selectivity and catch are of the fish that it kills."""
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
    )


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
