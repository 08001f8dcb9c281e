"""The parameters in each year: blocks, trends, links to the environment and deviations.

A draw's values are in the order of a parameter file. A ``row`` counts years from the one before
the first, which stands for the initial equilibrium, to the last of the forecast.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxfish import dynamics
from jaxfish._cpu.picking import picked

ZERO = -1  # the index of a value that is always zero
_TAIL = (1.330274429, -1.821255978, 1.781477937, -0.356563782, 0.319381530)

Indices = Int[ArrayLike, "*shape"]
Series = Float[Array, "row varying"]


@dataclass(frozen=True)
class Varying:
    """The parameters that vary, and the ways in which any of them does."""

    indices: tuple[int, ...] = ()
    ways: tuple[str, ...] = ()  # of "blocks", "trend", "link", "deviations", "walk", "carried"


class Variations(NamedTuple):
    """Each has a last axis, or one before its parts, of the varying parameters."""

    bounds: Float[Array, "2 varying"]
    block_method: Int[Array, " varying"]  # 0 multiplies, 1 adds, 2 replaces, 3 adds to the last
    block_indices: Int[Array, "varying block"]
    blocks: Bool[Array, "row varying block"]
    trend: Int[Array, " varying"]  # 0, or how its end and its middle year are given
    trend_indices: Int[Array, "3 varying"]
    link: Int[Array, "row varying"]  # 0, or how the environment acts in that year
    link_indices: Int[Array, "2 varying"]
    environment: Series
    deviation_kind: Int[Array, " varying"]  # 0, or from 1 to 6 as in a control file
    spread_indices: Int[Array, "2 varying"]  # of the deviations' SD and autocorrelation
    deviation_indices: Int[Array, "row varying"]
    deviation_penalty: Int[Array, " varying"]  # 1 usual, 3 with the log SD, 4 held to an SD of 1
    source_row: Int[Array, "row varying"]  # later rows may repeat that of the last deviation
    years: Float[Array, " 2"]  # the model's first and last


def normal_cdf(x: Array) -> Array:
    """As ADMB has it: formula 26.2.17 of Abramowitz and Stegun, which is good to 7.5e-8."""
    t = 1 / (1 + 0.2316419 * jnp.abs(x))
    tail = 0.3989422804 * jnp.exp(-0.5 * x * x) * t * jnp.polyval(np.array(_TAIL), t)
    return jnp.where(x >= 0, 1 - tail, tail)


class Parameters:
    """One draw's values, and the series of those that vary."""

    def __init__(self, varying: Varying, variations: Variations, values: Array) -> None:
        self.values, self.variations = jnp.append(values, 0), variations
        self._slots = np.full(len(self.values), -1)
        self._slots[list(varying.indices)] = np.arange(len(varying.indices))
        self._ways, self._base = varying.ways, self[varying.indices]
        series = jnp.broadcast_to(self._base, variations.environment.shape)
        steps = (
            ("blocks", self._in_blocks),
            ("trend", self._with_trends),
            ("link", self._linked),
            ("deviations", self._deviating),
        )
        for way, change in steps:
            series = change(series) if way in varying.ways else series
        self._series = series

    def __getitem__(self, indices: Indices | Sequence[object]) -> Array:
        """Their base values. A fixed one may be a code, at which the model has no slope."""
        rows = indices if isinstance(indices, jax.Array) else np.array(indices, int)
        return picked(self.values, rows, apart=True)

    def vary(self, indices: Sequence[object]) -> bool:
        return bool((self._slots[np.array(indices, int)] >= 0).any())

    def by_row(
        self, indices: Sequence[object], rows: Int[ArrayLike, " row"] | None = None
    ) -> Float[Array, "#row *shape"]:
        """In some rows, or all. There is just one if none of them varies."""
        if not self.vary(indices):
            return self[indices][None]
        slots = self._slots[np.array(indices, int)]
        series = self._series if rows is None else picked(self._series, rows)
        varying = jnp.moveaxis(picked(series.T, slots, apart=True), -1, 0)
        return jnp.where(slots >= 0, varying, self[indices])

    def each(self, indices: Int[Array, " n"], rows: Int[Array, " n"]) -> Float[Array, " n"]:
        """Each parameter in its own row."""
        if not self._ways:
            return self[indices]
        slots = jnp.asarray(self._slots)[indices]
        return jnp.where(
            slots >= 0,
            picked(self._series.ravel(), rows * self._series.shape[1] + slots),
            self[indices],
        )

    def penalty(self) -> Float[Array, ""]:
        """Of the deviations, which are standard normal."""
        if "deviations" not in self._ways:
            return jnp.zeros((), self.values.dtype)
        own = self.variations
        steps, inside = self[own.deviation_indices], own.deviation_indices != ZERO
        sd, rho = self[own.spread_indices]
        rho = jnp.where((own.deviation_kind >= 4) | (own.deviation_penalty == 3), rho, 0)
        innovations = inside * (steps - rho * jnp.roll(steps, 1, 0).at[0].set(0))
        count = inside.sum(0)
        log_sd = count * jnp.log(jnp.where(own.deviation_penalty == 3, sd, 1))
        spread = 10 * (1 - jnp.sum(steps**2, 0) / jnp.maximum(count, 1))
        held = jnp.where(own.deviation_penalty == 4, spread**2, 0)
        return jnp.sum(0.5 * jnp.sum(innovations**2, 0) / (1 - rho**2) + log_sd + held)

    def _in_blocks(self, _: Series) -> Series:
        own, base = self.variations, self._base[:, None]
        method, x = own.block_method[:, None], self[own.block_indices]
        added = jnp.where(method == 3, jnp.cumsum(x, 1), x)
        scaled = base * jnp.exp(jnp.where(method == 0, x, 0))
        values = jnp.select([method == 0, method == 2], [scaled, x], base + added)
        return dynamics.in_blocks(self._base, values, own.blocks)

    def _with_trends(self, series: Series) -> Series:
        """A cumulative normal curve, from the base value in the first year to another."""
        own, base = self.variations, self._base
        (first, last), (low, high), kind = own.years, own.bounds, own.trend
        end, middle, width = self[own.trend_indices]
        offset = self._shifted(base, 2 * end, kind == 1)
        end = jnp.select([kind == 1, kind == 2], [offset, end], low + (high - low) * end)
        share = jnp.where(kind == 1, jax.nn.sigmoid(2 * middle + np.log(2)), middle)
        middle = jnp.where(kind == 2, middle, first + (last - first) * share)
        years = jnp.clip(first - 1 + np.arange(len(series))[:, None], first, last)
        level = normal_cdf((years - middle) / jnp.where(kind > 0, width, last - first))
        rise = (level - level[0]) / (level[-1] - level[0])
        return jnp.where(kind > 0, base + (end - base) * rise, series)

    def _linked(self, series: Series) -> Series:
        own = self.variations
        (first, second), link = self[own.link_indices], own.link
        effect = first * own.environment
        linked = [
            series * jnp.exp(jnp.where(link == 1, effect, 0)),
            series + effect,
            self._shifted(series, effect, link == 3),
            series * 2 * jax.nn.sigmoid(second * (own.environment - first)),
        ]
        return jnp.select([link == k for k in (1, 2, 3, 4)], linked, series)

    def _deviating(self, series: Series) -> Series:
        own, kind = self.variations, self.variations.deviation_kind
        sd, rho = self[own.spread_indices]
        effect = sd * self[own.deviation_indices]
        if "walk" in self._ways:
            memory = jnp.where(kind >= 4, rho, kind == 3)
            effect = dynamics.random_walk(effect, memory) * (own.deviation_indices != ZERO)
        scaled = series * jnp.exp(jnp.where(kind == 1, effect, 0))
        bounded = self._shifted(series, effect, kind == 5)
        series = jnp.select([kind == 1, kind == 5], [scaled, bounded], series + effect)
        return jnp.take_along_axis(series, own.source_row, 0) if "carried" in self._ways else series

    def _shifted(self, x: Array, shift: Array, used: Array) -> Array:
        """On the scale of the log odds of its place between its bounds."""
        low, high = self.variations.bounds
        above, below = (jnp.where(used, gap, 1) + 1e-7 for gap in (x - low, high - x))
        return low + (high - low) * jax.nn.sigmoid(jnp.log(above / below) + shift)
