"""Length at age through a year and from one to the next, and the age-length keys.

Fish grow in a straight line from settling until the curve's first age. The cohort that passes that
age starts afresh from its length there, and older ones grow on from the length that they have.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxfish import dynamics
from jaxfish._methods.stock_synthesis.life import AT_INFINITY, Life, Traits, spreads_of
from jaxfish._methods.stock_synthesis.parameters import Parameters, normal_cdf

RICHARDS, CESSATION = 2, 8
OLDER_WAY, UNCHANGING = -999, -998  # of finding the length of the plus group
_OLDER_DECAY = 0.2
_LOGNORMAL = 4

Lengths = Float[Array, "sex age"]


class Curve(NamedTuple):
    """Growth in one year."""

    first: Float[Array, "sex #age"]  # each cohort's length at the curve's first age
    second: Float[Array, "sex 1"]  # that at its second age
    asymptote: Float[Array, "sex 1"]
    k: Float[Array, "sex age"]
    usual_k: Float[Array, "sex 1"]  # that of the plus group
    shape: Float[Array, "sex 1"] | None
    cohort: Float[Array, " #age"]  # a factor on each one's growth


class Sizes(NamedTuple):
    """In one year, for each subseason that is used."""

    lengths: Float[Array, "subseason sex age"]
    keys: Float[Array, "subseason morph age length"]


def curves_of(life: Life, traits: Traits, parameters: Parameters) -> Curve:
    """With a first axis of rows, which has length 1 where nothing varies."""
    first, second, k, *rest = jnp.unstack(traits.growth[..., None], axis=2)
    by_age = _k_by_age(life, k, traits.growth[..., 3:])
    if life.k_ages and life.offsets > 1:  # the males' is an offset from that of females of age 0
        k = k.at[:, 1:].multiply(by_age[:, :1, :1] / k[:, :1])
        by_age = _k_by_age(life, k, traits.growth[..., 3:])
    usual = by_age[..., -1:] if life.growth == 3 else k
    shape = rest[0] if life.growth in (RICHARDS, CESSATION) else None
    asymptote, (young, old) = second, life.growth_ages
    if old != AT_INFINITY:
        power = 1 if shape is None else shape
        reach = (second**power - first**power) / -jnp.expm1(-usual * (old - young))
        asymptote = (first**power + reach) ** (1 / power)
    cohort = jnp.ones((1, 1), first.dtype)
    if life.cohort_index is not None:
        cohort = (
            parameters.by_row([life.cohort_index]).at[0].set(1)[_birth_rows(life, parameters), 0]
        )
    if len(first) > 1:
        first = first[np.maximum(_birth_rows(life, parameters), 1), :, 0].swapaxes(1, 2)
    return Curve(first, second, asymptote, by_age, usual, shape, cohort)


def first_lengths(life: Life, curve: Curve) -> Lengths:
    """At the start of the first year. The plus group has the mean of all its ages."""
    elapsed, first = _elapsed(life)[0], curve.first[:, :1]
    if life.growth == CESSATION:
        lengths = first + _ceasing(curve, elapsed) - _ceasing(curve, 0.0)
    else:
        passing, ages = np.flatnonzero(~_settled_on_curve(life))[-1], np.arange(life.ages)
        years_at_k = ((ages >= passing) & (ages < ages[:, None])).astype(float)
        years_at_k[passing:, max(passing - 1, 0)] += elapsed[passing]
        # Before the curve's first age Richards's may have no value, and the line is used.
        exposure = jnp.where(elapsed >= 0, curve.k @ years_at_k.T, 0)
        lengths = dynamics.von_bertalanffy(exposure, first, curve.asymptote, 1.0, curve.shape)
    oldest, last = lengths[:, -1:], life.ages - 1
    if life.plus_group_decay > 1e-4:
        beyond, decay = np.arange(2 * last + 1), life.plus_group_decay
        later = dynamics.von_bertalanffy(beyond, oldest, curve.asymptote, curve.usual_k)
    elif life.plus_group_decay == OLDER_WAY:
        beyond, decay = np.arange(last + 1), _OLDER_DECAY
        later = oldest + beyond / last * (curve.asymptote - oldest)
    else:
        return lengths
    alive = np.exp(-decay * beyond)
    return lengths.at[:, -1].set(later @ (alive / alive.sum()))


def lengths_within(
    life: Life, curve: Curve, start: Lengths, changing: Bool[ArrayLike, ""]
) -> Float[Array, "subseason sex age"]:
    """In a year of ``changing`` growth, fish that are over the asymptote do not shrink."""
    used = list(life.used_subseasons)
    elapsed, passed = _elapsed(life)[used, None], np.array(used)[:, None, None] / life.subseasons
    if life.growth == CESSATION:
        grown = start + (_ceasing(curve, elapsed + 1) - _ceasing(curve, elapsed)) * passed
    else:
        gain = (
            dynamics.von_bertalanffy(passed, start, curve.asymptote, curve.k, curve.shape) - start
        )
        if life.growth_varies:
            gain = jnp.where(changing, _if_positive(gain * curve.cohort), gain)
        afresh = _afresh(curve, np.maximum(elapsed, 0))
        grown = jnp.where(_settled_on_curve(life), start + gain, afresh)
    young = life.growth_ages[0]
    along = np.where(elapsed == 0, 1, (elapsed + young) / (young or 1))
    return jnp.where(elapsed <= 0, life.edges[0] + along * (curve.first - life.edges[0]), grown)


def a_year_on(
    life: Life, curve: Curve, start: Lengths, numbers: Float[Array, "morph age"]
) -> Lengths:
    """At the start of the next year. The plus group's newcomers count by their ``numbers``."""
    room = _if_positive(curve.asymptote - start)
    grown = start - jnp.expm1(-curve.k) * room * curve.cohort
    afresh = _afresh(curve, np.maximum(np.roll(_elapsed(life)[0], -1), 0))
    grown = jnp.where(_settled_on_curve(life), grown, afresh)
    oldest = start[:, -1]
    if life.plus_group_decay != UNCHANGING:
        over = grown[:, -1] - start[:, -2]
        stayers = oldest + (grown[:, -1] - oldest) * _joint(over)
        count = numbers[len(life.platoons) // 2 :: len(life.platoons), -2:] + 1e-9
        oldest = (count[:, 0] * grown[:, -2] + count[:, 1] * stayers) / count.sum(1)
    return jnp.hstack([start[:, :1], grown[:, :-2], oldest[:, None]])


class Keys:
    """Makes age-length keys. The CV or SD of each age is set by its length in the first year."""

    def __init__(self, life: Life, parameters: Parameters, curve: Curve, lengths: Array) -> None:
        young, old = jnp.split(spreads_of(life, parameters), 2, 1)
        (first_age, second_age), used = life.growth_ages, list(life.used_subseasons)
        span = min(second_age, life.ages - 1) - first_age
        elapsed, first = _elapsed(life)[used, None], curve.first[:, :1]
        by_length = life.spread in (0, 2)
        share = (lengths - first) / (curve.second - first) if by_length else elapsed / span
        share = jnp.where(elapsed < 0, 0, jnp.where(elapsed >= span, 1, share))
        self._life, self._spread = life, young + share * (old - young)
        ratio, index = life.platoon_ratio
        self._ratio = ratio if index is None else parameters[index]  # type: ignore[index]

    def of(self, lengths: Float[Array, "subseason sex age"]) -> Sizes:
        life, count = self._life, len(self._life.platoons)
        sd = life.added_sd + self._spread * (lengths if life.spread < 2 else 1)
        mean, sd, edges = life.by_morph(lengths), life.by_morph(sd), np.array(life.edges)
        if count > 1:
            between = sd / jnp.sqrt(1 + self._ratio**2)
            places = np.tile(np.arange(count) - count // 2, life.sexes)[:, None]
            mean, sd = mean + places * between, self._ratio * between
        if life.spread == _LOGNORMAL:
            mean, edges = jnp.log(mean) - sd**2 / 2, np.log(edges)
        return Sizes(lengths, dynamics.age_length_key(edges, mean, sd, normal_cdf))


def _elapsed(life: Life) -> Float[np.ndarray, "subseason age"]:
    """The years since the curve's first age."""
    return np.maximum(life.since_settling(), 0) - life.growth_ages[0]


def _settled_on_curve(life: Life) -> Bool[np.ndarray, " age"]:
    """The ages after the one that passes the curve's first age."""
    return np.arange(life.ages) > np.argmax(_elapsed(life)[-1] > 0)


def _afresh(curve: Curve, elapsed: np.ndarray) -> Array:
    grown = dynamics.von_bertalanffy(elapsed, curve.first, curve.asymptote, curve.k, curve.shape)
    return curve.first + (grown - curve.first) * curve.cohort


def _ceasing(curve: Curve, age: ArrayLike) -> Array:
    """The growth cessation model of Maunder et al. (2018), up to a constant."""
    rate, sharpness = curve.usual_k, curve.shape
    assert sharpness is not None
    reach = (curve.asymptote - curve.first[:, :1]) * sharpness / rate
    middle = (reach + jnp.log(-jnp.expm1(-reach))) / sharpness
    return rate * (age - jax.nn.softplus(sharpness * (age - middle)) / sharpness)


def _k_by_age(life: Life, k: Array, factors: Float[Array, "row sex point"]) -> Array:
    ages, points = np.arange(life.ages)[:, None], np.array(life.k_ages)
    if not life.k_ages:
        return k * np.ones(life.ages)
    acts = {3: (ages >= points) & (points > 0), 4: (ages <= points) & (points < life.ages - 1)}
    return k * jnp.where(acts.get(life.growth, ages == points), factors[:, :, None], 1).prod(-1)


def _birth_rows(life: Life, parameters: Parameters) -> np.ndarray:
    rows = np.arange(len(parameters.variations.environment))
    return np.maximum(rows[:, None] - np.arange(life.ages), 0)


def _joint(x: Array) -> Array:
    """A smooth step from 0 to 1, where ``x`` passes zero."""
    return jax.nn.sigmoid(200 * x / (1 + jnp.abs(x)))


def _if_positive(x: Array) -> Array:
    return x * _joint(x)
