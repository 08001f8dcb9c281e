"""Coordinates for the catch-at-age model that suit a gradient sampler.

Solving F from the catch makes a heavily fished stock unstable: a few more recruits become many more
survivors. Here each year class and each F has a coordinate of its own, and the innovations and the
catch's errors follow from them. With its Jacobian, this is tested equal to ``model.natural``.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish import dynamics
from jaxfish._cpu import periods
from jaxfish._cpu.logarithm import log
from jaxfish._cpu.newton import decay
from jaxfish._methods.ssra import at_age, trajectory, year_classes
from jaxfish._methods.ssra.design import ByYear, Data, Design, Parameters
from jaxfish._methods.ssra.trajectory import Beginning, Normals, Trajectory
from jaxfish._workflows.contract import Position
from jaxfish.dynamics._cohorts import ByClass, follow_cohorts, numbers_at_age
from jaxfish.dynamics._population import Scalar, expected_recruits, recruits_from

ByCatch = Float[Array, "year fleet"]


class Located(NamedTuple):
    """What a position stands for."""

    parameters: Parameters
    normals: Normals
    run: Trajectory
    log_jacobian: Scalar  # of the normals in the position
    gap: Scalar  # as in ``Beginning``
    levels: Position  # of log recruits and log F. Other coordinates stand for themselves
    units: Position  # by how much each level moves with its own coordinate


def sizes(design: Design, data: Data) -> tuple[int, int, int, int]:
    """How many coordinates the parameters, initial ages, recruits and catches have."""
    assert design.at_age
    recruits = 0 if design.at_age.fixed_recruits else len(data.years.z) - design.lead_in
    catches = sum(end - first for first, end in design.at_age.fished)
    return len(design.free), design.at_age.initial_deviations, recruits, catches


def locate(design: Design, data: Data, position: Position) -> Located:
    assert design.at_age and data.at_age
    scores, initial, recruiting, fishing = jnp.split(position, np.cumsum(sizes(design, data))[:-1])
    parameters, structure = trajectory.parameters_at(design, data, scores), design.at_age
    count = len(data.years.z)
    certain = count - len(recruiting)  # the first years, whose recruits have no innovation
    initial, recruiting, scale = _straightened(design, data, parameters, initial, recruiting)
    first = trajectory.begin(design, data, parameters, initial)
    fishing = by_year(structure, fishing, count)

    recruits = _recruits(design, data, parameters, first.stock, scale[certain:] * recruiting)
    log_f = _usual_log_f(design, data, first, recruits) + data.at_age.catch_sd * fishing
    free_f = jnp.where(data.years.catch > 0, jnp.exp(log_f), 0)
    f, log_bending = _bounded(free_f, data.years.f_low, data.years.f_high)
    recruits = jnp.concatenate([_certain_recruits(first, f[:certain]), recruits[certain:]])
    years, deviations = _years(structure, first, recruits, f)

    years, errors, log_catch_slope = _catch_errors(structure, data, first, years)
    errors = by_catch(structure, jnp.where(data.years.catch > 0, errors, fishing))
    innovations, slope = _innovations(design, data, parameters, deviations, recruiting, scale)
    own, catch_sd = jnp.concatenate([scores, initial]), data.at_age.catch_sd + 0 * f
    return Located(
        parameters,
        Normals(scores, initial, innovations, errors),
        trajectory.predict(design, data, parameters, first, years, deviations),
        jnp.sum(log(slope) + log_catch_slope + log_bending),
        first.gap,
        jnp.concatenate([own, jnp.log(recruits[certain:]), by_catch(structure, log_f)]),
        jnp.concatenate([jnp.ones_like(own), scale[certain:], by_catch(structure, catch_sd)]),
    )


def by_catch(structure: at_age.Structure, values: ByCatch) -> Float[Array, " catch"]:
    """Each fleet's years, from its first catch to its last."""
    pairs = zip(jnp.unstack(values.T), structure.fished, strict=True)
    return jnp.concatenate([x[first:end] for x, (first, end) in pairs])


def by_year(structure: at_age.Structure, values: Float[Array, " catch"], years: int) -> ByCatch:
    parts = jnp.split(values, np.cumsum([end - first for first, end in structure.fished])[:-1])
    pairs = zip(parts, structure.fished, strict=True)
    return jnp.stack([jnp.pad(x, (first, years - end)) for x, (first, end) in pairs], 1)


def _straightened(
    design: Design, data: Data, parameters: Parameters, initial: Array, recruiting: Array
) -> tuple[Array, Array, ByYear]:
    """Those coordinates, and by how much each year's log recruits move with their own."""
    assert data.centering
    centered, pooled, sigma_r = (
        data.centering.centered,
        data.centering.pooled,
        parameters["sigma_r"],
    )
    if not len(recruiting):
        return initial, recruiting, jnp.ones_like(centered)
    certain = len(centered) - len(recruiting)
    scale = jnp.exp(jnp.log(sigma_r) * (1 - centered) * (np.arange(len(centered)) >= certain))
    by_birth = jnp.append(initial[::-1], recruiting)
    scales = jnp.append(jnp.full_like(initial, sigma_r), scale[certain:])
    moved = year_classes.straightened(by_birth, scales, pooled, sigma_r)
    return moved[: len(initial)][::-1], moved[len(initial) :], scale


def _recruits(
    design: Design, data: Data, parameters: Parameters, stock: dynamics.Stock, logs: Array
) -> ByYear:
    """Each year's, of which the last have these ``logs`` over those of the centering."""
    assert data.centering
    _, depletion, log_recruits, centered, *_ = data.centering
    mean = design.deviation_moments(data, parameters, None, data.years)[0]
    usual = jnp.log(recruits_from(stock, depletion * stock.ssb0)) + mean
    center = centered * (jnp.log(stock.r0) + log_recruits) + (1 - centered) * usual
    return jnp.exp(center + jnp.pad(logs, (len(center) - len(logs), 0)))


def _usual_log_f(design: Design, data: Data, first: Beginning, recruits: ByYear) -> ByCatch:
    """What would take each catch if earlier F were that of the centering.

    That straightens the narrow, curved ridge on which F times biomass is the catch, without the
    instability of solving for it.
    """
    assert design.at_age and data.centering and first.conditions
    structure, conditions, fished = design.at_age, first.conditions, data.years.catch > 0

    def taking(f: ByClass) -> ByCatch:
        z = f + conditions.biology.natural_mortality
        numbers = numbers_at_age(first.population.survivors, recruits, z, first.survival_errors)
        counted = conditions.counted[:, : fished.shape[1]]
        return data.years.catch / at_age.summed(structure, decay(z)[0] * numbers, counted)

    f = taking(data.centering.f)
    if design.begins != "unfished":  # so its early size, and with it early F, is poorly known
        f /= jnp.sqrt(1 + (f.sum(1) / data.years.f_high) ** 2)[:, None]
        following = _f_at_age(structure, first, f) - data.centering.f
        f = taking(data.centering.f + data.centering.followed * following)
    return log(jnp.where(fished, f, 1))


def _f_at_age(structure: at_age.Structure, first: Beginning, f: ByCatch) -> ByClass:
    assert first.conditions
    selectivity = first.conditions.selectivity[:, : f.shape[1]]
    by_class = selectivity.reshape(*selectivity.shape[:2], -1)
    return periods.product(structure.periods, f, by_class).reshape(-1, *selectivity.shape[2:])


def _years(
    structure: at_age.Structure, first: Beginning, recruits: ByYear, f: ByCatch
) -> tuple[dynamics.Year, ByYear]:
    assert first.conditions
    biology = first.conditions.biology
    z = biology.natural_mortality + _f_at_age(structure, first, f)
    return follow_cohorts(
        first.stock, first.population, biology, recruits, f, z, first.survival_errors
    )


def _catch_errors(
    structure: at_age.Structure, data: Data, first: Beginning, years: dynamics.Year
) -> tuple[dynamics.Year, ByCatch, ByYear]:
    """The years with a quicker sum of the catch, its errors, and their log Jacobian in log F."""
    assert data.at_age and first.conditions
    fished, fleets = data.years.catch > 0, years.f.shape[1]
    counted, selectivity = (
        x[:, :fleets] for x in (first.conditions.counted, first.conditions.selectivity)
    )
    present, alive = decay(years.z)
    exposed = at_age.summed(structure, years.numbers * present, counted)
    ratio = jnp.where(fished, years.f * exposed, 1) / jnp.where(fished, data.years.catch, 1)
    # A fleet's F lowers the mean numbers that each fleet, itself included, has to catch from.
    lost = years.numbers * (present - alive) / years.z
    overlap = at_age.summed(structure, lost, counted[:, :, None] * selectivity[:, None])
    competition = jnp.moveaxis(overlap, 0, -1) * years.f.T * (fished / exposed).T[:, None]
    errors = log(ratio) / data.at_age.catch_sd
    return years._replace(catch=years.f * exposed), errors, _log_determinant(competition)


def _innovations(
    design: Design,
    data: Data,
    parameters: Parameters,
    deviations: ByYear,
    coordinates: Array,
    scale: ByYear,
) -> tuple[ByYear, ByYear]:
    """Each year's, and its slope in that year's coordinate."""
    rows = np.arange(len(deviations))
    certain = len(rows) - len(coordinates)
    mean, sd = design.deviation_moments(data, parameters, jnp.roll(deviations, 1), data.years)
    sd = jnp.where(rows >= certain, sd, 1)
    innovations, slope = jnp.where(rows >= certain, (deviations - mean) / sd, 0), scale / sd
    if data.last_year is None:
        return innovations, slope
    idle = rows > data.last_year  # whose coordinate is a standard normal on its own
    own = jnp.pad(coordinates, (certain, 0))
    return jnp.where(idle, own, innovations), jnp.where(idle, 1, slope)


def _certain_recruits(first: Beginning, f: ByCatch) -> ByYear:
    """Those of the first years, which have no innovation and so follow the stock."""
    assert first.conditions
    deviations = jnp.pad(first.first_deviation[None], (0, len(f) - 1))
    biology = jax.tree.map(lambda x: x[: len(f)], first.conditions.biology)
    if len(f) > 1:
        errors = jax.tree.map(lambda x: x[: len(f)], first.survival_errors)
        start = first.stock, first.population, deviations
        return dynamics.project(*start, f=f, biology=biology, survival_errors=errors)[1].recruits
    now = replace(first.stock, biology=jax.tree.map(lambda x: x[0], biology))
    return expected_recruits(now, first.population) * jnp.exp(deviations)


def _bounded(f: ByCatch, low: ByYear, high: ByYear) -> tuple[ByCatch, ByYear]:
    """Bend each year's sum smoothly into its bounds. Also returns the log Jacobian in log F."""
    whole = jnp.where(f.any(1), f.sum(1), 1)
    room = 1 / (1 + (whole / (high - low)) ** 2)
    above = whole * jnp.sqrt(room)
    log_slope = jnp.where(f.any(1), jnp.log(room * above / (low + above)), 0)
    return f * ((low + above) / whole)[:, None], log_slope


@jax.custom_jvp
def _log_determinant(competition: Float[Array, "fleet fleet year"]) -> ByYear:
    """That of d(log catch) / d(log F)."""
    return _eliminated(competition)[0]


@_log_determinant.defjvp
def _log_determinant_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value, inverse = _eliminated(*primals)
    return value, -jnp.sum(inverse.swapaxes(0, 1) * tangents[0], (0, 1))


def _eliminated(competition: Float[Array, "fleet fleet year"]) -> tuple[ByYear, Array]:
    """With the inverse, by Gauss and Jordan. An M-matrix needs no pivoting."""
    fleets = np.arange(len(competition))
    matrix = np.eye(len(fleets), dtype=competition.dtype)[..., None] - competition
    product = jnp.ones_like(competition[0, 0])
    for k in fleets:
        pivot, is_own = matrix[k, k], (fleets == k)[:, None]
        row = jnp.where(is_own, 1, matrix[k]) / pivot
        others = jnp.where(is_own, 0, matrix) - matrix[:, k, None] * row
        matrix, product = jnp.where(is_own[:, None], row, others), product * pivot
    return log(product), matrix
