"""What a catch-at-age model adds to an SSRA: selectivity and biology by year, and compositions."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish import dynamics
from jaxfish._cpu import periods
from jaxfish._methods.ssra import curves, growth
from jaxfish._methods.ssra.curves import Curve, Retaining
from jaxfish.dynamics import Biology, Stock, Year
from jaxfish.dynamics._population import numbers_present

Parameters = dict[str, Array]

# The fields of ``AtAge`` whose first axis is of years, or else of length 1.
MAY_BE_BY_YEAR = "natural_mortality", "weight", "spawning_output", "fleet_weight", "counts_for"


class Source(NamedTuple):
    """A fleet or an index, with one kind of composition."""

    owner: int  # of its selectivity
    time: float | None  # of an index. A fleet is sampled from its catch
    years: tuple[int, int]  # the model years from its first sample up to the end of its last
    by_length: bool  # whether it samples lengths, and a curve by length or the growth is estimated
    widths: tuple[int, ...]  # how many bins each of its layouts has
    fleet: int | None = None  # whose catch it samples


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
    retaining: tuple[Retaining, ...] = ()  # the fleets that discard
    growth: tuple[tuple[str, ...], ...] = ()  # as ``growth.grown`` takes its names


class Samples(NamedTuple):
    """One source's compositions, with its layouts side by side. No sample is no counts."""

    counts: Float[Array, "year bin"]
    reading: Float[Array, "age sex bin"]  # the probability that a fish is recorded in each bin
    cell_bins: Float[Array, "*sex cell bin"] | None  # which bin each cell of lengths lies in


class AtAge(NamedTuple):
    """Curves are the estimated ones, the known, and those of landings. Their owners are the fleets,
    the abundances, and each of the ``curves.PARTS`` of the catch of each fleet that discards.

    A fleet's own selectivity is of the fish that it kills.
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
    growing: growth.Growing | None = None
    edges: Float[Array, " cell"] | None = None  # the cells' lower ones, if growth is estimated
    log_discards: Float[Array, "year discarding"] | None = None
    discard_precision: Float[Array, "year discarding"] | None = None  # zero where there is none


class Conditions(NamedTuple):
    """One draw's selectivity and biology."""

    curves: Float[Array, "curve age sex"]
    at_length: curves.AtLength
    length_key: Float[Array, "age sex cell"] | None
    selectivity: Float[Array, "period owner age sex"]
    counted: Float[Array, "period owner age sex"]  # that, times what a fish counts for
    biology: Biology  # by year
    landed_weight: Float[Array, "#year fleet age sex"]  # for each fish that is killed


def theta_name(source: int) -> str:
    return f"composition_theta_{source}"


def conditions(structure: Structure, data: AtAge, parameters: Parameters) -> Conditions:
    data = _with_growth(structure, data, parameters) if structure.growth else data
    sizes = curves.Sizes(data.ages, data.weight.shape[2], data.lengths, data.length_key)
    every, at_length = curves.curves_of(
        structure.curves, structure.retaining, sizes, data.known_curves, parameters
    )
    selectivity = jnp.tensordot(data.curve_of, every, 1)
    fleets, years = len(data.catch_sd), len(data.reference_years)
    weights = [jnp.where(data.in_numbers > 0, 1, data.fleet_weight), data.counts_for]
    weights += [
        data.fleet_weight[:, [own.fleet] * len(curves.PARTS)] for own in structure.retaining
    ]
    counted = selectivity * jnp.concatenate(weights, 1)
    catch_weight, landed_weight = weights[0], data.fleet_weight
    if structure.retaining:
        kept = curves.landed_shares(structure.retaining, selectivity, fleets)
        counted = counted.at[:, :fleets].multiply(kept)
        kept = periods.spread(structure.periods, kept, years)
        catch_weight, landed_weight = kept * catch_weight, kept * landed_weight
    biology = Biology(
        data.natural_mortality * parameters["m_multiplier"],
        data.weight,
        data.spawning_output,
        periods.spread(structure.periods, selectivity[:, :fleets], years),
        catch_weight,
    )
    return Conditions(
        every, at_length, data.length_key, selectivity, counted, biology, landed_weight
    )


def _with_growth(structure: Structure, data: AtAge, parameters: Parameters) -> AtAge:
    assert data.growing
    own, key = growth.grown(structure.growth, data.growing, data.ages, parameters), None
    if data.edges is not None:
        key = dynamics.age_length_key(data.edges, own.length, own.length_sd)
    return data._replace(
        weight=own.weight[None],
        spawning_output=own.spawning_output[None],
        fleet_weight=jnp.broadcast_to(own.weight, data.fleet_weight.shape),
        counts_for=own.counts_for[None],
        length_key=key,
    )


def summed(
    structure: Structure,
    numbers: Float[Array, "year age sex"],
    counted: Float[Array, "period *n age sex"],
) -> Float[Array, "year *n"]:
    """Over ages and sexes, the numbers times what a fish counts for in that year."""
    flat = numbers.reshape(len(numbers), -1)
    by_period = counted.reshape(len(counted), -1, flat.shape[1]).swapaxes(1, 2)
    return periods.product(structure.periods, flat, by_period).reshape(-1, *counted.shape[1:-2])


def discards(
    structure: Structure, conditions: Conditions, years: Year
) -> Float[Array, "year discarding"]:
    """Their weight, dead or alive."""
    fleets = [own.fleet for own in structure.retaining]
    counted = conditions.counted[:, [own.owner_of("discarded") for own in structure.retaining]]
    return years.f[:, fleets] * summed(structure, numbers_present(years, None), counted)


def abundances(
    structure: Structure, conditions: Conditions, years: Year, times: tuple[float, ...]
) -> list[Float[Array, " year"]]:
    counted = conditions.counted[:, years.f.shape[1] :][:, : len(times)]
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
    usual = jnp.tensordot(
        weights, periods.spread(structure.periods, data.curve_of, len(weights)), 1
    )
    indices = slice(fleets, fleets + data.counts_for.shape[1])
    curve_of = usual.at[indices].set(data.curve_of[-1, indices])
    by_name = {name: getattr(data, name) for name in MAY_BE_BY_YEAR}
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
            shares = periods.spread(structure.periods, data.curve_of[:, source.owner], end, first)
            readings = readings_by_curve(data, conditions, samples)
            return jnp.einsum("yk,yas,kasb->yb", shares, present, readings)
        selectivity = conditions.selectivity[:, source.owner]
        selected = present * periods.spread(structure.periods, selectivity, end, first)
        return jnp.tensordot(selected, samples.reading, 2)

    return tuple(map(of_source, structure.sources, data.samples))


def readings_by_curve(
    data: AtAge, conditions: Conditions, samples: Samples
) -> Float[Array, "curve age sex bin"]:
    """The probability that a fish is selected, and then recorded in each bin of lengths."""
    key, bins, selected = conditions.length_key, samples.cell_bins, conditions.at_length
    assert key is not None and bins is not None

    def binned(by_cell: Array) -> Array:
        return (by_cell.swapaxes(-3, -2) @ bins).swapaxes(-3, -2)

    readings = conditions.curves[..., None] * (binned(key) if data.growing else samples.reading)
    if not selected:
        return readings
    by_cell = key * jnp.stack(jnp.broadcast_arrays(*selected.values()))
    return readings.at[jnp.array(list(selected))].set(binned(by_cell))


def thetas(structure: Structure, parameters: Parameters) -> list[Array | None]:
    count = len(structure.sources)
    return [parameters[theta_name(k)] if structure.dirichlet else None for k in range(count)]
