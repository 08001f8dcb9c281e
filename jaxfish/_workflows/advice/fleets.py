"""Dividing a year's F or catch among the fleets, of which some may have a fixed catch."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfish import dynamics
from jaxfish._cpu.rows import total
from jaxfish._workflows.advice.targets import Fishery
from jaxfish._workflows.state import ByDraw

_SHARING_STEPS = 24  # each cuts the error by about half of F
_WEIGHING_STEPS = 3  # a mean weight hardly depends on F
_TRACE = 1e-9  # of F, at which an idle fleet's rates are known
_TINY = 1e-30

ByFleet = Float[Array, "fleet #draw"]


class FishingYear(NamedTuple):
    """The coming year of each draw, whose recruits are known."""

    fishery: Fishery
    deviation: ByDraw

    def at(self, f: ByFleet) -> tuple[Fishery, dynamics.Year]:
        return self._after(f=f)

    def taking(self, catch: ByFleet) -> tuple[Fishery, dynamics.Year]:
        """In weight."""
        return self._after(catch=catch, max_f=self.fishery.max_f)

    def depletion(self) -> ByDraw:
        """Before any fishing."""
        idle = jnp.zeros_like(self.fishery.catch_shares * self.deviation)
        return self.at(idle)[1].ssb / self.fishery.state.stock.ssb0

    def divided_f(self, f: ByDraw) -> ByFleet:
        """Fleets with a fixed catch take it, and the others share any ``f`` that is left."""
        fishery, max_f = self.fishery, self.fishery.max_f
        f = jnp.minimum(f, max_f)
        if fishery.fixed is None and fishery.f_shares is not None:
            return fishery.f_shares * f

        def improved(_: int, by_fleet: ByFleet) -> ByFleet:
            rate, each = self.rates(by_fleet)
            needed = jnp.minimum(self._fixed(each) / rate, max_f)
            needed *= jnp.minimum(max_f / (total(needed) + _TINY), 1)
            shares = fishery.catch_shares / rate if fishery.f_shares is None else fishery.f_shares
            return self._with_the_rest(needed, shares, f)

        return lax.fori_loop(0, _SHARING_STEPS, improved, fishery.catch_shares * f)

    def divided_catch(self, catch: Array, shares: ByFleet) -> ByFleet:
        """In weight. Fleets with a fixed catch take it, and the others share any that is left."""
        zero = jnp.zeros_like(shares * self.deviation)
        if self.fishery.fixed is None:
            return self._with_the_rest(zero, shares, catch)

        def improved(_: int, by_fleet: ByFleet) -> ByFleet:
            each = self.rates(self.taking(by_fleet)[1].f)[1]
            return self._with_the_rest(self._fixed(each), shares, catch)

        if self.fishery.in_numbers is None:  # so every catch is in weight
            return self._with_the_rest(self._fixed(zero), shares, catch)
        return lax.fori_loop(0, _WEIGHING_STEPS + 1, improved, zero)

    def rates(self, f: ByFleet) -> tuple[ByFleet, ByFleet]:
        """By fleet, the weight that a unit of F catches, and the mean weight of those fish."""
        year = self.at(f := jnp.maximum(f, _TRACE))[1]
        return year.catch / f + _TINY, (year.catch + _TINY) / (
            year.catch_at_age.sum((1, 2)) + _TINY
        )

    def _after(self, **fishing: Array) -> tuple[Fishery, dynamics.Year]:
        state, year = self.fishery.state.step(self.deviation, **fishing)
        return self.fishery._replace(state=state, year=self.fishery.year + 1), year

    def _fixed(self, mean_weight: ByFleet) -> ByFleet:
        """In weight, and zero for the other fleets."""
        if self.fishery.fixed is None:
            return jnp.zeros_like(mean_weight)
        counted = False if self.fishery.in_numbers is None else self.fishery.in_numbers
        return jnp.nan_to_num(self.fishery.fixed) * jnp.where(counted, mean_weight, 1)

    def _with_the_rest(self, fixed: ByFleet, shares: ByFleet, whole: Array) -> ByFleet:
        if self.fishery.fixed is None:
            return shares * (whole / (total(shares) + _TINY)) + fixed
        free = jnp.where(
            jnp.isnan(self.fishery.fixed), shares + _TINY * self.fishery.catch_shares, 0
        )
        return fixed + free / jnp.where(free.any(0), total(free), 1) * jnp.maximum(
            whole - total(fixed), 0
        )
