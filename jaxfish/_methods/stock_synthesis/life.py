"""The life history's options, and its parameters for each sex.

A ``morph`` is a platoon of a sex, with the females first. Ages run from 0.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish._methods.stock_synthesis.parameters import Parameters

BySex = tuple[tuple[int, ...], ...]  # the indices of some parameters
AT_INFINITY = 999  # as the second age of a growth curve


@dataclass(frozen=True)
class Life:
    """Options are numbered as in a control file."""

    ages: int
    sexes: int
    edges: tuple[float, ...]  # of the population's length bins
    empirical: bool  # whether weights and fecundity come from a file
    platoons: tuple[float, ...]  # each one's share of the recruits
    platoon_ratio: tuple[float, int | None]  # of SDs within and between them, or its parameter
    subseasons: int
    spawning_time: float
    settlement_age: int
    settlement_time: float
    counts_females: bool
    offsets: int
    mortality: int
    mortality_ages: tuple[float, ...]
    mortality_table: tuple[tuple[float, ...], ...]
    growth: int
    growth_ages: tuple[float, float]
    plus_group_decay: float
    k_ages: tuple[int, ...]
    spread: int
    added_sd: float
    maturity: int
    maturity_table: tuple[float, ...]
    first_mature_age: int
    fecundity: int
    mortality_indices: BySex
    growth_indices: BySex
    spread_indices: BySex
    weight_indices: BySex
    spawning_indices: tuple[int, ...]  # two of maturity, and two of fecundity
    cohort_index: int | None  # if cohorts differ in growth
    female_index: int
    ageing_indices: tuple[int, ...]
    growth_varies: bool = False
    used_subseasons: tuple[int, ...] = ()  # those that need an age-length key, if any do
    sampled_subseasons: tuple[int, ...] = ()  # those in which samples do

    @property
    def with_lengths(self) -> bool:
        """Whether samples depend on the fish's lengths."""
        return bool(self.sampled_subseasons)

    @property
    def morphs(self) -> int:
        return self.sexes * len(self.platoons)

    @property
    def lengths(self) -> Float[np.ndarray, " length"]:
        """The middles of the bins."""
        edges = np.array(self.edges)
        return edges + np.diff(edges, append=2 * edges[-1] - edges[-2]) / 2

    @property
    def middle(self) -> int:
        return self.subseasons // 2

    @property
    def spawning_subseason(self) -> int:
        return self.subseason_of(self.spawning_time)

    @property
    def spawns_late(self) -> bool:
        return self.spawning_time >= 1e-4

    @property
    def lag(self) -> int:
        """The years from spawning to settling."""
        return int(self.spawns_late or self.settlement_age > 0)

    def subseason_of(self, time: float) -> int:
        return int((time + 1e-9) * self.subseasons)

    def since_settling(self) -> Float[np.ndarray, "subseason age"]:
        """In years. It is negative for fish that have yet to settle."""
        starts = np.arange(self.subseasons)[:, None] / self.subseasons
        return np.arange(self.ages) + starts - self.settlement_time - self.settlement_age

    def by_morph(self, by_sex: Array) -> Array:
        """Along the axis before the last."""
        return jnp.repeat(by_sex, len(self.platoons), -2)

    def by_sex(self, by_morph: Array) -> Array:
        """The sum over platoons, along the axis before the last."""
        *batch, _, last = by_morph.shape
        return by_morph.reshape(*batch, self.sexes, len(self.platoons), last).sum(-2)


class Traits(NamedTuple):
    """With a first axis of rows, which has length 1 where nothing varies."""

    mortality: Float[Array, "#row sex parameter"]
    growth: Float[Array, "#row sex parameter"]
    weight: Float[Array, "#row sex 2"]
    spawning: Float[Array, "#row 4"]


def traits_of(life: Life, parameters: Parameters) -> Traits:
    mortality = parameters.by_row(life.mortality_indices)
    female = mortality[:, :1]
    if life.offsets == 1:
        mortality = jnp.where(mortality < 0, female, mortality)
    elif life.offsets == 2:
        mortality = _offset(mortality)
    elif mortality.size:  # each is also an offset from the one before it
        steps = jnp.cumsum(mortality.at[:, 0, 0].set(0), -1)
        mortality = female[..., :1] * jnp.exp(steps)
    growth = parameters.by_row(life.growth_indices)
    if life.offsets > 1:
        count = 3 if life.k_ages else growth.shape[-1]
        growth = growth.at[..., :count].set(_offset(growth[..., :count]))
    others = (parameters.by_row(x) for x in (life.weight_indices, life.spawning_indices))
    return Traits(mortality, growth, *others)


def spreads_of(life: Life, parameters: Parameters) -> Float[Array, "sex 2"]:
    """The CV or SD of length, of young fish and of old."""
    own = parameters[life.spread_indices]
    if life.offsets == 1:
        return jnp.where(own > 0, own, own[:1])
    if life.offsets == 2:
        return _offset(own)
    young = _offset(own[:, :1])
    return jnp.hstack([young, young * jnp.exp(own[:, 1:])])


def shares_of(life: Life, parameters: Parameters) -> Float[Array, " morph"]:
    """Of the recruits."""
    female = parameters[life.female_index] if life.sexes == 2 else jnp.ones(())  # type: ignore[index]
    return jnp.outer(
        jnp.stack([female, 1 - female][: life.sexes]), jnp.array(life.platoons)
    ).ravel()


def _offset(by_sex: Array) -> Array:
    """The males' values are the logs of their ratios to the females'."""
    female = by_sex[..., :1, :]
    return jnp.concatenate([female, female * jnp.exp(by_sex[..., 1:, :])], -2)
