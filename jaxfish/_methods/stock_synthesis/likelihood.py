"""Every part of the objective, by site."""

from itertools import accumulate, pairwise

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish._cpu.picking import picked
from jaxfish._methods.stock_synthesis import compositions, fishing, recruitment, selectivity, series
from jaxfish._methods.stock_synthesis.design import Block
from jaxfish._methods.stock_synthesis.population import Population
from jaxfish._methods.stock_synthesis.rows import one
from jaxfish._methods.stock_synthesis.sampling import Sampled
from jaxfish._methods.stock_synthesis.series import Scored
from jaxfish._workflows.sites import Prediction

Scalar = Float[Array, ""]

# By kind of data: the component of ``ss_summary.sso`` that it adds to, and what scores it.
KINDS = {
    "index": ("Survey", series.index),
    "discard": ("Discard", series.discards),
    "mean size": ("Mean_body_wt", series.mean_sizes),
    "length": ("Length_comp", compositions.score),
    "age": ("Age_comp", compositions.score),
    "age at length": ("Age_comp", compositions.score),
    "size at age": ("Size_at_age", series.sizes_at_age),
    "size": ("Gen_Size_Comp", compositions.score),
}


class Likelihood:
    """Of one draw.

    Attributes:
        misfits: By site, the negative log density times its lambda.
        values: The draw's, with each catchability that floats or is mirrored as the data set it.
        deviation_sum: That of the recruitment deviations.
    """

    def __init__(self, population: Population) -> None:
        design, data, sampled = population.design, population.data, Sampled(population)
        self.values, self.misfits = population.parameters.values, _catches(population)
        self._scored: list[tuple[Block, Scored]] = []
        for block, own in zip(design.blocks, data.samples, strict=True):
            scored = KINDS[block.kind][1](block, own, sampled)  # type: ignore[operator]
            places = np.repeat(np.eye(len(block.sites)), [x.count for x in block.sites], 1)
            sums = places @ jnp.where(
                own.samples.weight != 0, own.samples.weight * scored.misfit, 0
            )
            self.misfits |= {site.name: x for site, x in zip(block.sites, sums, strict=True)}
            if scored.settled:
                self.values = self.values.at[scored.settled[0]].set(scored.settled[1])
            self._scored.append((block, scored))
        self.values = self.values[:-1]
        self.misfits |= self._recruitment(population) | self._penalties(population)

    def predictions(self) -> dict[str, Prediction]:
        """Of each site of single numbers, or of a composition of all lengths or all ages."""
        predicted = {}
        for block, scored in self._scored:
            ends = pairwise(accumulate((site.count for site in block.sites), initial=0))
            for site, rows in zip(block.sites, (slice(*x) for x in ends), strict=True):
                mean, other = (
                    scored.mean[rows],
                    None if scored.variance is None else scored.variance[rows],
                )
                if block.kind in ("length", "age"):
                    sexes = {2: slice(1, 2), 3: slice(2)}.get(site.sexes, slice(1))
                    theta = None if other is None or not site.has_theta else other.mean()
                    predicted[site.name] = Prediction(
                        mean[:, sexes].reshape(site.count, -1), None, theta
                    )
                elif mean.ndim == 1:
                    predicted[site.name] = Prediction(mean, other)
        return predicted

    def _recruitment(self, population: Population) -> dict[str, Scalar]:
        design, data, years = population.design, population.data, population.recorded[1]
        own, parameters, ages = design.recruiting, population.parameters, population.life.ages
        sd, lambdas = parameters[[own.sd_index]][0], data.lambdas
        fitted, later, self.deviation_sum = recruitment.penalties(
            own, data.deviations, parameters, years.recruits, ages
        )
        fitted += design.counts_log_sd * data.deviations.bias.sum() * jnp.log(sd)
        first, mean_age = (
            population.start.recruits,
            1 / years.schedule.mortality[-1, 0, (ages - 1) // 2] - 0.5,
        )
        regime = 0.5 * (jnp.log(first.number / first.expected) * mean_age / sd) ** 2
        errors = parameters[data.terms.error_indices] / data.terms.error_sd
        return {
            "recruitment": lambdas.recruitment * fitted,
            "InitEQ_regime": lambdas.regime * regime,
            "Forecast_Recruitment": later + 0.5 * jnp.sum(errors**2),
        }

    def _penalties(self, population: Population) -> dict[str, Scalar]:
        design, data, years = population.design, population.data, population.recorded[1]
        parameters, lambdas = population.parameters, data.lambdas
        surfaces = [x.surface for x in (*design.gear.by_length, *design.gear.by_age) if x.surface]
        deviations = parameters.penalty() + sum(
            selectivity.surface_penalty(surface, parameters, data.informed_years[k])
            for k, surface in enumerate(surfaces)
        )
        ballpark, crash = jnp.zeros(()), years.fishing.penalty.sum()
        if design.ballpark_year is not None:
            every = years.schedule, years.numbers, years.fishing
            schedule, numbers, year = one(design.ballpark_year, every)
            way = 3 if design.fishery.pope else max(design.fishery.reporting, 4)
            f = fishing.reported_f(design.fishery, schedule, numbers, year, way)
            ballpark = 0.5 * jnp.log((data.ballpark + 1e-6) / (f + 1e-6)) ** 2
        return {
            "Parm_priors": lambdas.priors
            * data.priors.each(picked(self.values, data.priors.indices)).sum(),
            "Parm_softbounds": data.soft_bounds.each(parameters[data.soft_bounds.indices]).sum(),
            "Parm_devs": lambdas.deviations * deviations,
            "F_Ballpark": lambdas.ballpark * ballpark,
            "Crash_Pen": lambdas.crash * ((1 + 1000 * crash / (1000 + crash)) ** 2 - 1),
        }


def _catches(population: Population) -> dict[str, Scalar]:
    fishery, catches, years = (
        population.design.fishery,
        population.data.catches,
        population.recorded[1],
    )
    if fishery.pope:
        return {}
    landed, start = years.schedule.retained.counted(np.array(fishery.in_numbers)), population.start
    taken = jnp.vstack(
        [start.fishing.of(start.numbers, landed[0]), years.fishing.of(years.numbers, landed)]
    )
    observed = jnp.where(catches.observed > 0, catches.observed, 1)
    gaps = jnp.log(1.1 * observed / (taken * population.multipliers + 0.1 * observed))
    by_row = jnp.sum(catches.weight * 0.5 * (gaps / catches.sd) ** 2, 1)
    return {"catch": by_row[1:].sum(), "Equil_catch": by_row[0]}
