"""Each year's recruits from its spawners, and the density of their deviations.

The deviations' years start as many years before the model's as it has ages above 0.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfish import dynamics
from jaxfish._methods.stock_synthesis.feedback import Feedback
from jaxfish._methods.stock_synthesis.parameters import Parameters
from jaxfish.dynamics._population import recruits_from

RICKER, BEVERTON_HOLT, CONSTANT, FLAT_TOP, SURVIVAL, SHEPHERD = 2, 3, 4, 6, 7, 8

Scalar = Float[Array, ""]
Yearly = Float[Array, " year"]


@dataclass(frozen=True)
class Recruiting:
    """Options are numbered as in a control file."""

    curve: int
    curve_indices: tuple[int, ...]  # log R0, the curve's steepness, and any power
    sd_index: int
    regime_index: int
    autocorrelation_index: int
    autocorrelated: bool
    starts_on_curve: bool  # whether the initial equilibrium's recruits follow it
    deviations: int
    off_curve: bool  # whether some year's recruits are not the curve's, before their deviation


class Deviations(NamedTuple):
    """By year. The middle three say what a year's recruits are a multiple of."""

    indices: Int[Array, " year"]
    bias: Yearly  # the share of the bias adjustment, as the likelihood counts it
    applied_bias: Yearly
    of_curve: Yearly
    of_r0: Yearly
    of_mean: Yearly
    in_mean: Yearly  # its weight in that mean
    # Whether it is of the early and main years, the main alone, those after, and the forecast's.
    fitted: Yearly
    main: Yearly
    later: Yearly
    future: Yearly
    late_weight: Scalar


class Prospect(NamedTuple):
    """What sets one year's recruits, besides its spawners."""

    curve: Float[Array, " parameter"]
    regime: Scalar
    deviation: Scalar  # less its bias adjustment
    multiples: Float[Array, " 4"]
    feedback: Feedback | None = None


class Recruits(NamedTuple):
    number: Scalar
    expected: Scalar  # by the curve and the regime


def stock_of(own: Recruiting, curve: Array, per_recruit: Scalar) -> dynamics.Stock:
    """The curve as ``dynamics`` has it, without a biology. ``per_recruit`` is unfished SSB."""
    r0, steepness, power = jnp.exp(curve[0]), curve[1], curve[2] if len(curve) > 2 else None
    if own.curve == CONSTANT:
        steepness = jnp.ones_like(r0)
    elif own.curve == RICKER:
        steepness = 0.2 * jnp.exp(0.8 * steepness)
    elif own.curve == SURVIVAL:
        steepness = 0.2 * per_recruit ** (steepness * (1 - 0.2 ** curve[2]))
    elif own.curve == SHEPHERD:
        steepness = 0.2 + (steepness - 0.2) / 0.8 * (0.2 ** (1 - curve[2]) - 0.2)
    none: Any = None
    kind: Any = "ricker" if own.curve in (RICKER, SURVIVAL) else "beverton_holt"
    return dynamics.Stock(none, r0, steepness, r0 * per_recruit, recruitment=kind, curvature=power)


def prospects(own: Recruiting, data: Deviations, parameters: Parameters, rows: int) -> Prospect:
    """By row, and with one row for what does not vary."""
    variance = parameters[own.sd_index] ** 2  # type: ignore[index]
    deviation = parameters[data.indices] - data.applied_bias * variance / 2
    multiples = jnp.stack([data.of_curve, data.of_r0, data.of_mean, data.in_mean], 1)
    curve, regime = (parameters.by_row(x) for x in (own.curve_indices, [own.regime_index]))
    return Prospect(curve, regime[:, 0], deviation[-rows:], multiples[-rows:])


def recruits(
    own: Recruiting, prospect: Prospect, per_recruit: Scalar, ssb: Scalar, mean: Scalar
) -> Recruits:
    """``mean`` is that of the recruits which some forecasts carry on."""
    stock, spawners = stock_of(own, prospect.curve, per_recruit), ssb + 0.1
    curve = recruits_from(
        stock, jnp.minimum(spawners, stock.ssb0) if own.curve == FLAT_TOP else spawners
    )
    if own.curve == SURVIVAL:  # no more survive than were born
        survival = curve / spawners * jnp.exp(prospect.deviation)
        survival = 1 + (survival - 1) * jax.nn.sigmoid(100 * (1 - survival))
        return Recruits(spawners * survival, curve)
    expected = curve * jnp.exp(prospect.regime)
    level = (
        prospect.multiples[:3] @ jnp.stack([expected, stock.r0, mean])
        if own.off_curve
        else expected
    )
    return Recruits(level * jnp.exp(prospect.deviation), expected)


def initial_deviations(
    own: Recruiting, data: Deviations, parameters: Parameters, ages: int
) -> Array:
    """Of the numbers at age in the first year."""
    variance = parameters[own.sd_index] ** 2  # type: ignore[index]
    before = (parameters[data.indices] - data.applied_bias * variance / 2)[: ages - 1]
    return jnp.append(0, before[::-1])


def penalties(
    own: Recruiting, data: Deviations, parameters: Parameters, born: Recruits, ages: int
) -> tuple[Scalar, Scalar, Scalar]:
    """The squares of the fitted years, and of those after them. Last is the deviations' sum."""
    sd, rho = parameters[own.sd_index, own.autocorrelation_index]
    stated = deviations = parameters[data.indices]
    if own.deviations > 2:  # they are about R0, and it is their gaps from the curve that are normal
        years = slice(ages - 1, ages - 1 + len(born.number))
        gaps = jnp.log(born.number / born.expected) + data.bias[years] * sd**2 / 2
        deviations = deviations.at[years].set(gaps)

    def squares(x: Yearly, counted: Yearly, follows: Yearly) -> Scalar:
        if own.autocorrelated:
            x = jnp.where(follows > 0, (x - rho * jnp.roll(x, 1)) / jnp.sqrt(1 - rho**2), x)
        return counted @ x**2 / (2 * sd**2)

    follows = jnp.append(0, data.fitted[:-1])
    late = data.late_weight * (data.later - data.future) @ stated**2 / (2 * sd**2)
    ahead = squares(stated, data.later if own.autocorrelated else data.future, data.later)
    whole = jnp.sum(deviations * data.fitted) if own.deviations > 2 else stated.sum()
    return squares(deviations, data.fitted, follows), late + ahead, whole
