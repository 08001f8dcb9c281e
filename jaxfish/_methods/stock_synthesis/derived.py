"""The quantities that Stock Synthesis reports, under its own names."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxfish._methods.stock_synthesis import benchmarks, fishing, forecast
from jaxfish._methods.stock_synthesis.benchmarks import Benchmarks
from jaxfish._methods.stock_synthesis.fishing import Fishing
from jaxfish._methods.stock_synthesis.population import Population, Years
from jaxfish._methods.stock_synthesis.rows import one, over_rows
from jaxfish._methods.stock_synthesis.schedule import ByClass, Schedule
from jaxfish._workflows.contract import Reported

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
        named["TotCatch_"] = named["TotCatch_"].at[population.design.years :].set(dead)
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
