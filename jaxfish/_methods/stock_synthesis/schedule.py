"""What a fish of each age means in one year: its mortality, weight and eggs, and to each fleet."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfish._methods.stock_synthesis.growth import Curve, Sizes
from jaxfish._methods.stock_synthesis.life import Life, Traits
from jaxfish._methods.stock_synthesis.selectivity import Curves

ByClass = Float[Array, "morph age"]
_AT_BREAKS, _LORENZEN, _BY_AGE, _INTERPOLATED, _BY_MATURITY = range(1, 6)


class Weights(NamedTuple):
    """Those of an empirical file, in one year."""

    start: Float[Array, "sex age"]
    fecundity: Float[Array, "sex age"]
    by_fleet: Float[Array, "fleet sex age"]


class Caught(NamedTuple):
    """For a unit of F and of fish present, by the fleets that take a catch."""

    numbers: Float[Array, "fleet morph age"]
    biomass: Float[Array, "fleet morph age"]

    def counted(self, in_numbers: Bool[np.ndarray, " fleet"]) -> Float[Array, "fleet morph age"]:
        if in_numbers.all() or not in_numbers.any():
            return self.numbers if in_numbers.all() else self.biomass
        return jnp.where(in_numbers[:, None, None], self.numbers, self.biomass)


class Schedule(NamedTuple):
    mortality: ByClass
    weight: ByClass  # at the start of the year
    fecundity: ByClass
    selected: Caught
    retained: Caught
    dead: Caught


def weight_at_length(life: Life, traits: Traits) -> Float[Array, "*row sex length"]:
    return traits.weight[..., :1] * jnp.exp(traits.weight[..., 1:] * np.log(life.lengths))


def mortality(life: Life, traits: Traits, curve: Curve, now: Sizes, first: Sizes) -> ByClass:
    """``first`` are the sizes of the model's first year."""
    own, ages = traits.mortality, np.arange(life.ages)
    if life.mortality == _AT_BREAKS:
        unit, since = np.eye(own.shape[1]), ages - life.settlement_time
        rates = own @ np.array([np.interp(since, life.mortality_ages, x) for x in unit])
    elif life.mortality in (_BY_AGE, _INTERPOLATED):
        table = np.array(life.mortality_table)
        back = life.settlement_time * (life.mortality == _INTERPOLATED)
        rates = jnp.asarray(table - back * np.diff(table, append=table[:, -1:]))
    elif life.mortality:
        middle = life.used_subseasons.index(life.middle)
        rates = _by_length(life, traits, curve, now.lengths[middle], first.lengths[middle])
    else:
        rates = own * np.ones(life.ages)
    return life.by_morph(rates)


def _by_length(life: Life, traits: Traits, curve: Curve, lengths: Array, first: Array) -> Array:
    own, ages = traits.mortality, np.arange(life.ages)
    if life.mortality == _BY_MATURITY:  # Maunder's model
        young, power, length, mature, *rest = jnp.unstack(own[..., None], axis=1)
        at_50, slope = rest or traits.spawning[:2]
        share = (ages >= life.first_mature_age) * jax.nn.sigmoid(slope * (at_50 - lengths))
        return (1 - share) * young * (lengths / length) ** power + share * mature

    def lorenzen(lengths: Array) -> Array:
        return jnp.log(lengths / (lengths + curve.asymptote * jnp.expm1(curve.k[:, -1:])))

    low, high = (int(life.mortality_ages[k]) for k in (0, -1))
    reference = first if life.mortality == _LORENZEN else lengths
    return own * lorenzen(lengths) / lorenzen(reference[:, low : high + 1]).mean(1, keepdims=True)


def fecundity(life: Life, traits: Traits, sizes: Sizes) -> ByClass:
    """Of either sex, as if it were female."""
    table, ages, lengths = np.array(life.maturity_table), np.arange(life.ages), life.lengths
    if life.maturity == 4:
        return jnp.broadcast_to(table, (life.morphs, life.ages))
    at_50, slope, a, b = traits.spawning
    weight = weight_at_length(life, traits)[0]
    eggs = {
        1: lambda: weight * (a + b * weight),
        2: lambda: a * lengths**b,
        3: lambda: a * weight**b,
        4: lambda: jnp.maximum(a + b * lengths, 0),
        5: lambda: jnp.maximum(a + b * weight, 0),
    }[life.fecundity]()
    by_length = life.maturity in (1, 6)
    mature = (
        table if table.size else jax.nn.sigmoid(slope * (at_50 - (lengths if by_length else ages)))
    )
    key = sizes.keys[life.used_subseasons.index(life.spawning_subseason)]
    output = key @ (mature * eggs) if by_length else (key @ eggs) * mature
    return output * (ages >= life.first_mature_age)


def schedule(
    life: Life,
    traits: Traits,
    sizes: Sizes,
    rates: ByClass,
    curves: Curves,
    weights: Weights | None,
    share_of_spawners: Float[Array, "morph 1"],
) -> Schedule:
    """``curves`` and ``weights`` are those of the fleets that take a catch."""
    at_age = [life.by_morph(x) for x in curves.at_age]
    if weights is not None:
        start, eggs, by_fleet = map(life.by_morph, weights)
        fleets = [Caught(x, x * by_fleet) for x in at_age]
        return Schedule(rates, start, share_of_spawners * eggs, *fleets)
    weight = life.by_morph(weight_at_length(life, traits))
    first, middle = (sizes.keys[life.used_subseasons.index(x)] for x in (0, life.middle))

    def caught(by_age: Array, by_length: Array) -> Caught:
        by_length = life.by_morph(by_length)
        sums = (jnp.einsum("gal,kgl->kga", middle, x) for x in (by_length, by_length * weight))
        return Caught._make(by_age * x for x in sums)

    start, eggs = jnp.einsum("gal,gl->ga", first, weight), fecundity(life, traits, sizes)
    return Schedule(rates, start, share_of_spawners * eggs, *map(caught, at_age, curves.at_length))
