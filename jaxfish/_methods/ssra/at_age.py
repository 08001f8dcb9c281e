"""What a catch-at-age model adds to an SSRA: selectivity and biology by year, and compositions."""

from dataclasses import replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish import dynamics
from jaxfish._cpu import periods
from jaxfish._methods.ssra.inputs.selectivity import PARAMETERS, parameter_name
from jaxfish.dynamics import Biology, Stock, Year
from jaxfish.dynamics._population import numbers_present

Parameters = dict[str, Array]


class Curve(NamedTuple):
    """One block of an estimated selectivity."""

    shape: Literal["logistic", "dome"]
    by: Literal["age", "length"]


class Source(NamedTuple):
    """A fleet or an index, with one kind of composition."""

    owner: int  # of its selectivity
    time: float | None  # of an index. A fleet is sampled from its catch
    years: tuple[int, int]  # the model years from its first sample up to the end of its last
    by_length: bool  # whether lengths are sampled from a curve that selects by length
    widths: tuple[int, ...]  # how many bins each of its layouts has


class Structure(NamedTuple):
    """What the compiled model is specialized on."""

    curves: tuple[Curve, ...]
    sources: tuple[Source, ...]
    periods: tuple[int, ...]  # the model years in which a selectivity or a weight changes
    fished: tuple[
        tuple[int, int], ...
    ]  # by fleet, those from its first catch to the end of its last
    dirichlet: bool
    initial_deviations: int  # how many ages have one
    fixed_recruits: bool  # whether sigma_r is 0


class Samples(NamedTuple):
    """One source's compositions, with its layouts side by side. No sample is no counts."""

    counts: Float[Array, "year bin"]
    reading: Float[Array, "age sex bin"]  # the probability that a fish is recorded in each bin
    cell_bins: Float[Array, "*sex cell bin"] | None  # which bin each cell of lengths lies in


class AtAge(NamedTuple):
    """Curves are the estimated ones and then the known. Their owners are the fleets, and then the
    abundances.
    """

    known_curves: Float[Array, "known age sex"]
    curve_of: Float[Array, "period owner curve"]  # each curve's share in an owner's selectivity
    ages: Float[Array, " age"]
    lengths: Float[Array, " cell"] | None  # the middles of fine cells
    length_key: Float[Array, "age sex cell"] | None
    natural_mortality: Float[Array, "#year age sex"]
    weight: Float[Array, "#year age sex"]
    spawning_output: Float[Array, "#year age sex"]
    fleet_weight: Float[Array, "#year fleet age sex"]
    in_numbers: Float[Array, "fleet 1 1"]  # 1 for a fleet whose catch is
    counts_for: Float[Array, "#year abundance age sex"]  # a selected fish, in each abundance
    catch_sd: Float[Array, " fleet"]  # of the log
    reference_years: Float[Array, " year"]  # each one's share in the biology of the future
    samples: tuple[Samples, ...]


class Conditions(NamedTuple):
    """One draw's selectivity and biology."""

    curves: Float[Array, "curve age sex"]
    at_length: dict[int, Float[Array, " cell"]]  # for each curve that selects by length
    selectivity: Float[Array, "period owner age sex"]
    counted: Float[Array, "period owner age sex"]  # that, times what a fish counts for
    biology: Biology  # by year


def theta_name(source: int) -> str:
    return f"composition_theta_{source}"


def conditions(structure: Structure, data: AtAge, parameters: Parameters) -> Conditions:
    curves: dict[int, Array] = {}
    at_length: dict[int, Array] = {}
    for shape, by in dict.fromkeys(structure.curves):  # like curves are worked out together
        own = [k for k, curve in enumerate(structure.curves) if curve == (shape, by)]
        values = (
            jnp.stack([parameters[parameter_name(k, x)] for k in own])[:, None]
            for x in PARAMETERS[shape]
        )
        if by == "length":
            assert data.lengths is not None and data.length_key is not None
            selected = _curve(data.lengths, *values)
            at_age = jnp.einsum("kc,asc->kas", selected, data.length_key)
            at_length |= dict(zip(own, selected / at_age.max((1, 2))[:, None], strict=True))
        else:
            at_age = _curve(data.ages, *values)[..., None] * jnp.ones_like(data.weight[0])
        curves |= dict(
            zip(own, jnp.split(at_age / at_age.max((1, 2), keepdims=True), len(own)), strict=True)
        )
    every = jnp.concatenate([*(curves[k] for k in sorted(curves)), data.known_curves])
    selectivity = jnp.tensordot(data.curve_of, every, 1)
    fleets, years = len(data.catch_sd), len(data.reference_years)
    catch_weight = jnp.where(data.in_numbers > 0, 1, data.fleet_weight)
    biology = Biology(
        data.natural_mortality * parameters["m_multiplier"],
        data.weight,
        data.spawning_output,
        periods.spread(structure.periods, selectivity[:, :fleets], years),
        catch_weight,
    )
    counted = selectivity * jnp.concatenate([catch_weight, data.counts_for], 1)
    return Conditions(every, at_length, selectivity, counted, biology)


def summed(
    structure: Structure,
    numbers: Float[Array, "year age sex"],
    counted: Float[Array, "period *n age sex"],
) -> Float[Array, "year *n"]:
    """Over ages and sexes, the numbers times what a fish counts for in that year."""
    flat = numbers.reshape(len(numbers), -1)
    by_period = counted.reshape(len(counted), -1, flat.shape[1]).swapaxes(1, 2)
    return periods.product(structure.periods, flat, by_period).reshape(-1, *counted.shape[1:-2])


def abundances(
    structure: Structure, conditions: Conditions, years: Year, times: tuple[float, ...]
) -> list[Float[Array, " year"]]:
    counted = conditions.counted[:, years.f.shape[1] :]
    at = {t: summed(structure, numbers_present(years, t), counted).T for t in dict.fromkeys(times)}
    return [at[time][k] for k, time in enumerate(times)]


def first_stock(stock: Stock, conditions: Conditions) -> Stock:
    """With the fleets of the first year, for the equilibrium that comes before it."""
    weight = jax.tree.map(lambda x: x[0], conditions.biology.catch_weight)
    fleets = {"selectivity": conditions.selectivity[0, : len(weight)], "catch_weight": weight}
    return replace(stock, biology=stock.biology._replace(**fleets))


def year_ahead(structure: Structure, data: AtAge) -> tuple[Structure, AtAge]:
    """A model of one year like the reference years, but each index keeps its last selectivity."""
    fleets, weights = len(data.catch_sd), data.reference_years
    by_year = periods.spread(structure.periods, data.curve_of[:, :fleets], len(weights))
    curve_of = jnp.concatenate([jnp.tensordot(weights, by_year, 1), data.curve_of[-1, fleets:]])
    names = "natural_mortality", "weight", "spawning_output", "fleet_weight", "counts_for"
    by_name = {name: getattr(data, name) for name in names}
    means: dict[str, Any] = {
        name: x if len(x) == 1 else jnp.tensordot(weights, x, 1)[None]
        for name, x in by_name.items()
    }
    sources = tuple(source._replace(years=(0, 1)) for source in structure.sources)
    return (
        structure._replace(sources=sources, periods=(0,)),
        data._replace(curve_of=curve_of[None], reference_years=jnp.ones_like(weights[:1]), **means),
    )


def expected_numbers(
    structure: Structure, data: AtAge, conditions: Conditions, years: Year
) -> tuple[Float[Array, "year bin"], ...]:
    """For each source of compositions, the fish that it selects in each of its bins."""

    def of_source(source: Source, samples: Samples) -> Array:
        first, end = source.years
        present = numbers_present(years, source.time)[first:end]
        if source.by_length:
            curves = periods.spread(structure.periods, data.curve_of[:, source.owner], end, first)
            readings = readings_by_curve(data, conditions, samples)
            return jnp.einsum("yk,yas,kasb->yb", curves, present, readings)
        selectivity = conditions.selectivity[:, source.owner]
        selected = present * periods.spread(structure.periods, selectivity, end, first)
        return jnp.tensordot(selected, samples.reading, 2)

    return tuple(map(of_source, structure.sources, data.samples))


def readings_by_curve(
    data: AtAge, conditions: Conditions, samples: Samples
) -> Float[Array, "curve age sex bin"]:
    """The probability that a fish is selected, and then recorded in each bin of lengths."""
    assert data.length_key is not None and samples.cell_bins is not None
    readings = conditions.curves[..., None] * samples.reading
    for k, selected in conditions.at_length.items():
        by_sex = (data.length_key * selected).swapaxes(0, 1) @ samples.cell_bins
        readings = readings.at[k].set(by_sex.swapaxes(0, 1))
    return readings


def thetas(structure: Structure, parameters: Parameters) -> list[Array | None]:
    count = len(structure.sources)
    return [parameters[theta_name(k)] if structure.dirichlet else None for k in range(count)]


def _curve(x: Array, at_50: Array, width: Array, *fall: Array) -> Array:
    if not fall:
        return dynamics.logistic(x, at_50, at_50 + width)
    plateau, fall_width = fall
    return dynamics.dome(x, at_50, at_50 + width, at_50 + plateau, at_50 + plateau + fall_width)
