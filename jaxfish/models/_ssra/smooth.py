"""The catch-at-age model in coordinates that suit a gradient sampler.

Solving F from the catch makes a heavily fished stock unstable: a few more recruits become many more
survivors. Here each F has a coordinate of its own, and the catch's error follows from it. With the
Jacobian of that change, this is tested equal to ``definition`` in log density.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfish import dynamics
from jaxfish._cpu import periods
from jaxfish._cpu.newton import decay
from jaxfish._cpu.rows import total
from jaxfish._inputs.ssra.parameters import extra_sd_name
from jaxfish.dynamics._population import Scalar, a_year_older, expected_recruits
from jaxfish.inference import _priors as priors
from jaxfish.models._ssra import at_age, trajectory
from jaxfish.models._ssra.design import ByYear, Data, Design, Parameters
from jaxfish.models._ssra.trajectory import Beginning, Trajectory
from jaxfish.observations import _composition as composition
from jaxfish.observations import _estimates as estimates
from jaxfish.observations import _index as index

Position = Float[Array, " coordinate"]
ByCatch = Float[Array, "year fleet"]
ByClass = Float[Array, "year age sex"]


class Anchor(NamedTuple):
    """What the coordinates are relative to. It changes the geometry, and never the posterior."""

    f: ByClass
    depletion: ByYear  # of the parents of each year's recruits
    log_recruits: Scalar
    centered: ByYear  # from 0, where a coordinate is an innovation, to 1, where it is log recruits


class Draw(NamedTuple):
    """The standard normals of ``definition`` at a position, and the stock that they make."""

    scores: Float[Array, " parameter"]
    initial: Float[Array, " age"]
    innovations: ByYear
    catch_errors: Float[Array, " catch"]
    log_jacobian: Scalar  # of those, in the position
    gap: Scalar  # as in ``Beginning``
    parameters: Parameters
    run: Trajectory
    levels: Position  # what the coordinates stand for: log recruits and log F, or else themselves
    units: Position  # by how much each level moves with its own coordinate


def sizes(design: Design, data: Data) -> tuple[int, int, int, int]:
    """How many coordinates the parameters, initial ages, recruits and catches have."""
    assert design.at_age
    recruits = 0 if design.at_age.fixed_recruits else len(data.years.z) - design.lead_in
    catches = sum(end - first for first, end in design.at_age.fished)
    return len(design.free), design.at_age.initial_deviations, recruits, catches


def draw_at(design: Design, data: Data, anchor: Anchor, position: Position) -> Draw:
    assert design.at_age and data.at_age
    scores, initial, recruiting, fishing = jnp.split(position, np.cumsum(sizes(design, data))[:-1])
    parameters, given = trajectory.parameters_at(design, data, scores), data.years
    first, structure = trajectory.begin(design, data, parameters, initial), design.at_age
    assert first.conditions
    stock, biology, (count, fleets) = first.stock, first.conditions.biology, given.catch.shape
    selectivity, counted = (
        first.conditions.selectivity[:, :fleets],
        first.conditions.counted[:, :fleets],
    )
    summed, certain = partial(at_age.summed, structure), count - len(recruiting)

    mean, sd = design.deviation_moments(data, parameters, None, given)
    deviates = np.arange(count) >= certain
    scale = jnp.where(deviates, sd, 1) ** (1 - anchor.centered)
    usual = jnp.log(_curve(stock, anchor.depletion * stock.ssb0)) + mean
    center = anchor.centered * anchor.log_recruits + (1 - anchor.centered) * usual
    recruits = jnp.exp(center + scale * jnp.pad(recruiting, (certain, 0)))

    # An F is relative to what would take the catch if earlier F were the anchor's. That straightens
    # the narrow, curved ridge on which F times biomass is the catch, without the instability.
    present, alive = decay(anchor.f + biology.natural_mortality)
    rough = _numbers(first.population.survivors, recruits, alive) * present
    fished, catch = given.catch > 0, jnp.where(given.catch > 0, given.catch, 1)
    offsets = jnp.where(fished, jnp.log(catch / summed(rough, counted)), 0)
    coordinates = by_year(structure, fishing, count)
    log_f = offsets + data.at_age.catch_sd * coordinates
    f, log_slope = _bounded(jnp.where(fished, jnp.exp(log_f), 0), given.f_low, given.f_high)

    by_class = periods.product(structure.periods, f, selectivity.reshape(-1, fleets, rough[0].size))
    z = biology.natural_mortality + by_class.reshape(rough.shape)
    present, alive = decay(z)
    recruits = jnp.concatenate([_certain_recruits(first, f[:certain]), recruits[certain:]])
    numbers = _numbers(first.population.survivors, recruits, alive)
    exposed = summed(numbers * present, counted)
    errors = jnp.log(jnp.where(fished, f * exposed, 1) / catch) / data.at_age.catch_sd
    overlap = summed(numbers * (present - alive) / z, counted[:, :, None] * selectivity[:, None])
    crowding = jnp.moveaxis(overlap, 0, -1) * f.T * (fished / exposed).T[:, None]

    ssb = jnp.sum(numbers * jnp.exp(-stock.spawning_time * z) * biology.spawning_output, (1, 2))
    parents = jnp.concatenate([*(x[None] for x in first.population.past_ssb), ssb])
    deviations = jnp.log(recruits / _curve(stock, parents[:count]))
    mean, sd = design.deviation_moments(data, parameters, jnp.roll(deviations, 1), given)
    sd = jnp.where(deviates, sd, 1)
    caught = f[:, :, None, None] * biology.selectivity * (numbers * present)[:, None]
    years = dynamics.Year(numbers, f, z, caught, f * exposed, recruits, ssb, jnp.ones(count, bool))
    last = dynamics.Population(numbers[-1] * alive[-1], tuple(parents[count:]))
    innovations, slope = jnp.where(deviates, (deviations - mean) / sd, 0), scale / sd
    if data.last_year is not None:  # an idle year's coordinate is a standard normal on its own
        idle = np.arange(count) > data.last_year
        innovations = jnp.where(idle, jnp.pad(recruiting, (certain, 0)), innovations)
        slope = jnp.where(idle, 1, slope)
    return Draw(
        scores,
        initial,
        innovations,
        by_catch(structure, jnp.where(fished, errors, coordinates)),
        jnp.sum(jnp.log(slope * _determinant(crowding)) + log_slope),
        first.gap,
        parameters,
        trajectory.predict(design, data, parameters, first, years, deviations, last),
        jnp.concatenate([scores, initial, jnp.log(recruits[certain:]), by_catch(structure, log_f)]),
        jnp.concatenate(
            [
                jnp.ones(len(scores) + len(initial), f.dtype),
                scale[certain:],
                by_catch(structure, data.at_age.catch_sd + 0 * f),
            ]
        ),
    )


def by_catch(structure: at_age.Structure, values: ByCatch) -> Float[Array, " catch"]:
    """Each fleet's years, from its first catch to its last."""
    pairs = zip(jnp.unstack(values.T), structure.fished, strict=True)
    return jnp.concatenate([x[first:end] for x, (first, end) in pairs])


def by_year(structure: at_age.Structure, values: Float[Array, " catch"], years: int) -> ByCatch:
    parts = jnp.split(values, np.cumsum([end - first for first, end in structure.fished])[:-1])
    pairs = zip(parts, structure.fished, strict=True)
    return jnp.stack([jnp.pad(x, (first, years - end)) for x, (first, end) in pairs], 1)


def log_joint(design: Design, data: Data, draw: Draw) -> tuple[Scalar, Scalar]:
    """The density of the draw's standard normals and the data, up to a constant.

    It carries on beyond what the model allows. Also returns by how far the draw is beyond.
    """
    terms, violation = log_terms(design, data, draw)
    return total(x.sum() for x in terms.values()), violation


def log_terms(
    design: Design, data: Data, draw: Draw, by_source: bool = False
) -> tuple[dict[str, Array], Scalar]:
    """The parts of ``log_joint``. Those of indices, and ``by_source`` of compositions, are rows."""
    assert design.at_age and data.at_age
    given, run, parameters = data.years, draw.run, draw.parameters
    terms = {
        "priors": -0.5 * draw.scores @ draw.scores,
        "recruitment": -0.5 * total(x @ x for x in (draw.initial, draw.innovations)),
        "catch": -0.5 * draw.catch_errors @ draw.catch_errors,
    }
    if count := len(run.indices):
        extra_sd = jnp.stack([parameters[extra_sd_name(i)] for i in range(count)])
        residuals, variance = (
            given.log_index.T - jnp.log(run.indices),
            given.index_variance + extra_sd**2,
        )
        terms["indices"] = index.log_density(residuals, variance.T, given.index_seen.T)
    if design.has_gradients:
        each = estimates.log_density(given.gradient, run.gradients, given.gradient_precision)
        terms["gradients"] = each.sum()
    if design.has_mortality:
        terms["mortality"] = estimates.log_density(given.z, run.mortality, given.z_precision).sum()
    thetas, violation = at_age.thetas(design.at_age, parameters), draw.gap
    sources = design.at_age.sources, data.at_age.samples, run.compositions, thetas
    if layouts := [
        [(samples.counts[:, x], shares[:, x], theta) for x in source.layouts]
        for source, samples, shares, theta in zip(*sources, strict=True)
    ]:
        parts = layouts if by_source else [[one for own in layouts for one in own]]
        terms["compositions"] = jnp.stack(
            [composition.log_kernel(*zip(*part, strict=True)) for part in parts]
        )
    for k, family in enumerate(design.depletion_families):
        seen = given.depletion_seen[:, k]
        depletion = seen @ run.years.ssb / run.stock.ssb0
        density, outside = priors.log_density(family, data.depletion_priors[k], depletion)
        terms["priors"] += jnp.where(seen.any(), density, 0)
        violation += jnp.where(seen.any(), outside, 0)
    return terms, violation


def _curve(stock: dynamics.Stock, ssb: ByYear) -> ByYear:
    return expected_recruits(stock, dynamics.Population(stock.biology.weight, (ssb,)))


def _certain_recruits(first: Beginning, f: ByCatch) -> ByYear:
    """Those of the first years, which have no innovation and so follow the stock."""
    assert first.conditions
    deviations = jnp.pad(first.first_deviation[None], (0, len(f) - 1))
    biology = jax.tree.map(lambda x: x[: len(f)], first.conditions.biology)
    if len(f) > 1:
        return dynamics.project(first.stock, first.population, deviations, f=f, biology=biology)[
            1
        ].recruits
    now = replace(first.stock, biology=jax.tree.map(lambda x: x[0], biology))
    return expected_recruits(now, first.population) * jnp.exp(deviations)


def _numbers(survivors: Float[Array, "age sex"], recruits: ByYear, alive: ByClass) -> ByClass:
    def step(survivors: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        numbers = a_year_older(survivors, inputs[0])
        return numbers * inputs[1], numbers

    return lax.scan(step, survivors, (recruits, alive))[1]


def _bounded(f: ByCatch, low: ByYear, high: ByYear) -> tuple[ByCatch, ByYear]:
    """Bend each year's sum smoothly into its bounds. Also returns the log Jacobian in log F."""
    whole = jnp.where(f.any(1), f.sum(1), 1)
    room = 1 / (1 + (whole / (high - low)) ** 2)
    above = whole * jnp.sqrt(room)
    log_slope = jnp.where(f.any(1), jnp.log(room * above / (low + above)), 0)
    return f * ((low + above) / whole)[:, None], log_slope


def _determinant(crowding: Float[Array, "fleet fleet year"]) -> ByYear:
    """That of d(log catch) / d(log F), an M-matrix, which needs no pivoting."""
    matrix, product = (
        jnp.eye(len(crowding), dtype=crowding.dtype)[..., None] - crowding,
        jnp.ones_like(crowding[0, 0]),
    )
    while len(matrix) > 1:
        product *= matrix[0, 0]
        matrix = matrix[1:, 1:] - matrix[1:, :1] * (matrix[:1, 1:] / matrix[0, 0])
    return product * matrix[0, 0]
