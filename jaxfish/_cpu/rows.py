"""Sums over ages and sexes, for arrays with many particles on their last axis.

A reduction over a short leading axis is several times slower on a CPU than adding up its rows,
which XLA fuses into one loop over particles. A class is one age of one sex. Classes that die at the
same rate form a group, whose survival is worked out once.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

MOST_UNROLLED = 40  # classes. Beyond that, compiling would take minutes

ByClass = Float[Array, "age sex *#draws"]
ByGroup = Float[Array, "group *#draws"]


def total(terms: Iterable[Array]) -> Array:
    """Add up arrays elementwise."""
    return reduce(jnp.add, terms)


def computed_once(x: Array, never_negative: Array) -> Array:
    """``x``. XLA repeats plain arithmetic in each kernel that uses it, but never a division."""
    return x / jnp.where(never_negative < 0, never_negative, 1)


@dataclass(frozen=True)
class Grouping:
    """Without ``groups`` every class stands alone, and these are plain array operations."""

    groups: tuple[tuple[int, ...], ...] | None = None

    @classmethod
    def by(cls, rates: np.ndarray) -> "Grouping":
        """Group the classes that agree in every one of ``rates``, of shape (rate, age, sex)."""
        groups: dict[tuple[float, ...], list[int]] = {}
        for c, own in enumerate(rates.reshape(len(rates), -1).T):
            groups.setdefault(tuple(own), []).append(c)
        return cls(tuple(map(tuple, groups.values())) if rates[0].size <= MOST_UNROLLED else None)

    def distinct(self, x: ByClass) -> ByGroup:
        """One value for each group."""
        flat = x.reshape(-1, *x.shape[2:])
        if self.groups is None or len(self.groups) == len(flat):
            return flat
        return flat[np.array([group[0] for group in self.groups])]

    def spread(self, x: ByGroup, like: ByClass) -> ByClass:
        """Each group's value for all its classes."""
        if self.groups and len(x) < like.shape[0] * like.shape[1]:
            group_of = {c: g for g, group in enumerate(self.groups) for c in group}
            x = x[np.array([group_of[c] for c in range(len(group_of))])]
        return x.reshape(*like.shape[:2], *x.shape[1:])

    def merged(self, numbers: ByClass, weights: ByClass) -> ByGroup:
        """Each group's sum of numbers times weights."""
        if self.groups is None or all(len(group) == 1 for group in self.groups):
            return self.distinct(numbers * weights)
        return jnp.stack([_sum_of(numbers, weights, group) for group in self.groups])

    def sum(self, numbers: ByClass, weights: ByClass, share: ByGroup | None = None) -> Array:
        """The sum of numbers times weights, counting a ``share`` of each group."""
        if self.groups is None:
            counted = numbers if share is None else numbers * self.spread(share, numbers)
            return jnp.einsum("as...,as...->...", counted, weights)
        if share is None:
            return _sum_of(numbers, weights, range(numbers.shape[0] * numbers.shape[1]))
        return total(
            _sum_of(numbers, weights, group) * lax.index_in_dim(share, g, keepdims=False)
            for g, group in enumerate(self.groups)
        )


def _sum_of(numbers: ByClass, weights: ByClass, classes: Iterable[int]) -> Array:
    return total(_row(numbers, c) * _row(weights, c) for c in classes)


def _row(x: ByClass, c: int) -> Array:
    age, sex = divmod(c, x.shape[1])
    start, stop = (age, sex) + (0,) * (x.ndim - 2), (age + 1, sex + 1, *x.shape[2:])
    return lax.squeeze(lax.slice(x, start, stop), (0, 1))
