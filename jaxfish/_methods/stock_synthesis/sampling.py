"""The fish that each event samples, by age and by length."""

from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfish import dynamics
from jaxfish._cpu.picking import picked
from jaxfish._methods.stock_synthesis.parameters import normal_cdf
from jaxfish._methods.stock_synthesis.population import Population
from jaxfish._methods.stock_synthesis.rows import at
from jaxfish._methods.stock_synthesis.schedule import weight_at_length
from jaxfish.observations._lengths import ages_at_length, numbers_at_length

Chosen = Int[Array, " sample"]  # an event for each


class Sampled:
    """Of one draw."""

    def __init__(self, population: Population) -> None:
        self.population, self.life, self.events = (
            population,
            population.life,
            population.data.events,
        )
        self.years, events = population.recorded[1], self.events
        period = population.data.periods[events.year]

        def own(table: Array) -> Array:
            rows = events.fleet + table.shape[1] * period * (len(table) > 1)
            return picked(table.reshape(-1, *table.shape[2:]), rows)

        (length, kept_length, _), (age, kept_age, _) = population.parts
        year, time = self.years.fishing, events.time[:, None, None]
        by_year = jnp.stack([self.years.numbers, year.present, year.z], 1)
        numbers, present, z = jnp.unstack(picked(by_year, events.year), axis=1)
        present = jnp.where(time < 0, present, jnp.exp(-time * z))
        selected, retained = events.by_age.T[..., None, None]
        by_age = self.life.by_morph(own(age) * (selected + retained * own(kept_age)))
        self.numbers = numbers * present * by_age * events.settled[:, None]
        selected, retained, every = events.by_length.T[..., None, None]
        self.by_length = selected * own(length) + retained * own(kept_length) + every

    @cached_property
    def at_length(self) -> Float[Array, "event sex length"]:
        keys, shares = self._keys(slice(None))
        by_subseason = numbers_at_length(self.numbers[:, None], keys)
        return self.life.by_sex(jnp.sum(shares * by_subseason, 1)) * self.by_length

    @cached_property
    def weights(self) -> Float[Array, "#event sex length"]:
        return at(self.events.year + 1, weight_at_length(self.life, self.population.traits))

    def at_age(self, chosen: Chosen, sizes: Array | None = None) -> Float[Array, "sample sex age"]:
        """Their number, or else the sum of their ``sizes``, which are by sample, sex and length."""
        if not self.life.with_lengths:
            return self.life.by_sex(picked(self.numbers, chosen))
        keys, shares = self._keys(chosen)
        each = self.life.by_morph(picked(self.by_length, chosen) * (1 if sizes is None else sizes))
        by_subseason = jnp.einsum("esgal,egl->esga", keys, each)
        return self.life.by_sex(jnp.sum(shares * by_subseason, 1) * picked(self.numbers, chosen))

    def jointly(self, chosen: Chosen, definitions: Chosen) -> Float[Array, "sample sex length bin"]:
        """By length and by the age that they are read as."""
        keys, shares = self._keys(chosen)
        key = jnp.sum(shares[..., None] * keys, 1)
        joint = ages_at_length(
            picked(self.numbers, chosen), key, picked(self.reading, definitions)[:, None]
        )
        by_sex = joint.reshape(len(joint), self.life.sexes, -1, *joint.shape[2:]).sum(2)
        return by_sex * picked(self.by_length, chosen)[..., None]

    @cached_property
    def reading(self) -> Float[Array, "definition age bin"]:
        """The probability that a fish of each age is read as each bin."""
        stated, indices = self.population.data.ageing, self.life.ageing_indices
        if indices:
            own = _ageing_curves(self.population.parameters[indices], self.life.ages)
            stated = jnp.where(jnp.isnan(stated), own, stated)
        edges = np.array(self.population.design.age_bins)
        return dynamics.age_length_key(edges, stated[:, 0], stated[:, 1], normal_cdf)

    def _keys(self, chosen: Chosen | slice) -> tuple[Array, Array]:
        """By event or for all, and then by subseason. Also each subseason's share in an event."""
        assert self.years.sizes
        keys, shares = self.years.sizes.keys, self.events.subseason[chosen]
        if len(keys) > 1:
            own = keys[self.events.year[chosen], jnp.argmax(shares, 1)]
            return own[:, None], jnp.ones((1, 1, 1, 1))
        sampled = [self.life.used_subseasons.index(x) for x in self.life.sampled_subseasons]
        return keys[:, sampled], shares[:, sampled, None, None]


def _ageing_curves(values: Float[Array, " 7"], ages: int) -> Float[Array, "2 age"]:
    """The bias and the SD each run from a starting age to the oldest, straight or in a curve."""
    start, age = values[0], np.arange(ages)

    def between(first: Array, last: Array, power: Array) -> Array:
        bent = jnp.where(power == 0, 1, power)
        curved = jnp.expm1(-bent * (age - start)) / jnp.expm1(-bent * (ages - 1 - start))
        return first + (last - first) * jnp.where(
            power == 0, (age - start) / (ages - 1 - start), curved
        )

    young = age < jnp.trunc(start)
    bias = jnp.where(young, 0, between(*values[1:4]))
    sd = jnp.where(young, values[4] * (age + 0.5) / (start + 0.5), between(*values[4:]))
    return jnp.stack([age + 0.5 + bias, sd])
