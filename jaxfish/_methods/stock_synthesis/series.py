"""The data that are single numbers: indices, discards, mean sizes, and mean sizes at age."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfish._cpu.picking import picked
from jaxfish._methods.stock_synthesis.design import Block
from jaxfish._methods.stock_synthesis.parameters import normal_cdf
from jaxfish._methods.stock_synthesis.rows import at
from jaxfish._methods.stock_synthesis.sampling import Sampled

Each = Float[Array, " sample"]
Indices = Int[Array, " sample"]
NORMAL, LOGNORMAL, TRUNCATED = -1, -2, -3  # errors of discards. A positive one is Student's


class Periods(NamedTuple):
    """The samples of a super-period all expect their weighted mean."""

    group: Indices
    share: Each

    def mixed(self, x: Array) -> Array:
        weighed = (x.T * self.share).T
        return jax.ops.segment_sum(weighed, self.group, len(x))[self.group]


class Samples(NamedTuple):
    """What all kinds of data have."""

    event: Indices
    weight: Each  # its lambda, or zero if it is not used
    periods: Periods | None

    def mixed(self, x: Array) -> Array:
        return x if self.periods is None else self.periods.mixed(x)


class Scored(NamedTuple):
    misfit: Each  # the negative log density
    mean: Float[Array, "sample *bin"]
    variance: Each | None = None
    settled: tuple[Indices, Each] | None = None  # parameters that the data have set


class Index(NamedTuple):
    samples: Samples
    observed: Each  # its log, unless its errors are normal
    se: Each
    logged: Bool[Array, " sample"]
    freedom: Each  # degrees of it, or 0 for a normal
    bias: Each  # 1 if the mean is adjusted for the variance
    units: Indices
    source: Indices  # the fleet whose F, or the deviation, that it follows
    q_indices: Indices
    q_rows: Indices
    # The indices of an offset to log q, an offset to the abundance, a power and an extra SD.
    link_indices: Int[Array, "4 sample"]
    own_q: Int[Array, " fleet"]  # each fleet's own parameter, which floating or mirroring sets
    first: Int[Array, " fleet"]  # its first sample
    fleets: Float[Array, "fleet sample"]  # 1 for its samples
    floats: Bool[Array, " sample"]
    float_bias: Each
    used: Each


class Discards(NamedTuple):
    samples: Samples
    observed: Each
    sd: Each
    error: Indices
    fleet: Indices  # among those that take a catch
    in_numbers: Bool[Array, " sample"]
    as_share: Bool[Array, " sample"]
    fished: Bool[Array, " sample"]


class MeanSizes(NamedTuple):
    """Of all ages, or else by sex and age bin."""

    samples: Samples
    observed: Float[Array, "sample *sex_and_bin"]
    scale: Float[Array, "sample *sex_and_bin"]  # the SD, or else the root of the fish measured
    by_weight: Bool[Array, " sample"]
    definition: Indices  # of the ageing error
    freedom: Float[Array, ""]


def _misfit(gap: Array, sd: Array, freedom: Array, with_log: bool | Array) -> Array:
    squares, some = (gap / sd) ** 2, jnp.maximum(freedom, 1)
    student = (some + 1) / 2 * jnp.log1p(squares / some)
    return jnp.where(freedom > 0, student, squares / 2) + with_log * jnp.log(sd)


def index(block: Block, own: Index, sampled: Sampled) -> Scored:
    parameters, logged = sampled.population.parameters, own.logged
    abundance = _abundance(block, own, sampled)
    q_offset, offset, power, extra = parameters[own.link_indices]
    q, se, linked = (
        parameters.each(own.q_indices, own.q_rows) + q_offset,
        own.se + extra,
        abundance + offset,
    )
    if "power" in block.features:
        linked *= jnp.where(power != 0, linked, 1) ** power
    expected = jnp.where(logged, jnp.log(jnp.where(logged, linked, 1) + 1e-6) + q, q * linked)
    expected = own.samples.mixed(expected)
    if "float" in block.features:
        bare, precision = jnp.log(jnp.where(own.floats, abundance, 1)), own.used / se**2
        gaps = precision * (own.observed - bare) + 0.5 * own.used * own.float_bias
        floating = (own.fleets @ gaps) / (own.fleets @ precision + 1e-300) @ own.fleets
        q, expected = (
            jnp.where(own.floats, floating, q),
            jnp.where(own.floats, bare + floating, expected),
        )
    gap = own.observed - expected + 0.5 * own.bias * se**2
    misfit = _misfit(gap, se, own.freedom, sampled.population.design.counts_log_sd)
    mean = jnp.where(
        logged, jnp.exp(jnp.where(logged, expected - 0.5 * own.bias * se**2, 0)), expected
    )
    return Scored(misfit, mean, se**2, (own.own_q, q[own.first]))


def _abundance(block: Block, own: Index, sampled: Sampled) -> Each:
    population, years, event = sampled.population, sampled.years, own.samples.event
    year, weights = sampled.events.year[event], population.data.weights

    def deviation() -> Each:
        return population.parameters[
            population.data.deviations.indices[year + population.life.ages - 1]
        ]

    def biomass() -> Each:
        if weights is None:
            return picked(jnp.sum(sampled.at_length * sampled.weights, (1, 2)), event)
        fleet = sampled.events.fleet[event]
        return jnp.sum(sampled.at_age(event) * weights.by_fleet[year + 1, fleet], (1, 2))

    def numbers() -> Each:
        if population.life.with_lengths:
            return picked(sampled.at_length.sum((1, 2)), event)
        return picked(sampled.numbers.sum((1, 2)), event)

    virgin = population.start.r0 * population.start.ssb_per_recruit
    kinds = {
        0: numbers,
        1: biomass,
        2: lambda: years.fishing.f[year, own.source],
        30: lambda: years.ssb[year],
        31: lambda: jnp.exp(deviation()),
        32: lambda: years.ssb[year] * jnp.exp(deviation()),
        33: lambda: years.recruits.number[year],
        34: lambda: (years.ssb[year] + 1e-6) / (virgin + 1e-6),
        35: lambda: population.parameters[own.source],
        36: deviation,
    }
    used = [units for units in kinds if f"units {units}" in block.features]
    return jnp.select([own.units == units for units in used], [kinds[units]() for units in used])


def discards(block: Block, own: Discards, sampled: Sampled) -> Scored:
    years, year = sampled.years, sampled.events.year[own.samples.event]

    def caught(by_fleet: tuple[Array, Array]) -> Each:
        numbers, biomass = (years.fishing.of(years.numbers, x) for x in by_fleet)
        both = picked(
            jnp.stack([biomass, numbers], -1).reshape(-1, 2), year * numbers.shape[1] + own.fleet
        )
        return jnp.where(own.in_numbers, both[:, 1], both[:, 0])

    whole = caught(years.schedule.selected)
    expected = (whole - caught(years.schedule.retained)) / jnp.where(own.as_share, whole + 1e-7, 1)
    expected, logged = (
        own.samples.mixed(jnp.where(own.fished, expected, -1)),
        own.error == LOGNORMAL,
    )
    logged &= own.samples.weight != 0
    ratio = jnp.where(logged, own.observed, 1) / jnp.where(logged, expected, 1)
    gap, cut = jnp.where(logged, jnp.log(ratio), own.observed - expected), own.error == TRUNCATED
    misfit = _misfit(gap, own.sd, own.error, sampled.population.design.counts_log_sd & ~cut)
    if "truncated" in block.features:
        inside = normal_cdf((1 - expected) / own.sd) - normal_cdf(-expected / own.sd)
        misfit -= jnp.log(jnp.where(cut, inside, 1))
    return Scored(misfit, expected, (own.sd * jnp.where(logged, own.observed, 1)) ** 2)


def mean_sizes(_: Block, own: MeanSizes, sampled: Sampled) -> Scored:
    fish = picked(sampled.at_length, own.samples.event)
    expected = jnp.sum(fish * _sizes(own, sampled), (1, 2)) / fish.sum((1, 2))
    with_log = sampled.population.design.counts_log_sd
    return Scored(
        _misfit(own.observed - expected, own.scale, own.freedom, with_log), expected, own.scale**2
    )


def sizes_at_age(_: Block, own: MeanSizes, sampled: Sampled) -> Scored:
    sizes, reading = _sizes(own, sampled), sampled.reading[own.definition]
    count, first, second = (
        sampled.at_age(own.samples.event, sizes**power) @ reading + 1e-6 for power in range(3)
    )
    seen = own.scale > 0
    sd = jnp.sqrt(jnp.where(seen, second - first**2 / count, 1) / count) + 1e-6
    expected, with_log = own.samples.mixed(first / count), sampled.population.design.counts_log_sd
    misfit = _misfit(
        own.observed - expected, sd / jnp.where(seen, own.scale, 1), jnp.zeros(()), with_log
    )
    return Scored(jnp.sum(seen * misfit, (1, 2)), expected)


def _sizes(own: MeanSizes, sampled: Sampled) -> Float[Array, "sample sex length"]:
    weights = at(own.samples.event, sampled.weights)
    return jnp.where(own.by_weight[:, None, None], weights, np.array(sampled.life.lengths))
