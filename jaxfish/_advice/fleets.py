"""Dividing a year's F or catch among the fleets, of which some may have a fixed catch."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfish import dynamics
from jaxfish._advice.outlook import Outlook
from jaxfish._advice.state import a_year_on
from jaxfish._cpu.rows import total
from jaxfish.models._ssra.design import Data
from jaxfish.models._ssra.sequential import Particles

_SHARING_STEPS = 24  # each cuts the error by about half of F
_WEIGHING_STEPS = 3  # a mean weight hardly depends on F
_TRACE = 1e-9  # of F, at which an idle fleet's rates are known
_TINY = 1e-30

ByFleet = Float[Array, "fleet #particle"]


class Season(NamedTuple):
    """The coming year of each draw, whose recruits are known."""

    data: Data
    outlook: Outlook
    deviation: Particles

    def at(self, f: ByFleet) -> tuple[Outlook, dynamics.Year]:
        return self._after(f=f)

    def taking(self, catch: ByFleet) -> tuple[Outlook, dynamics.Year]:
        """In weight."""
        return self._after(catch=catch, max_f=self.data.max_f)

    def depletion(self) -> Particles:
        """Before any fishing."""
        idle = jnp.zeros_like(self.outlook.catch_shares * self.deviation)
        return self.at(idle)[1].ssb / self.outlook.now.stock.ssb0

    def divided_f(self, f: Particles) -> ByFleet:
        """Fleets with a fixed catch take it, and the others share any ``f`` that is left."""
        outlook, max_f = self.outlook, self.data.max_f
        f = jnp.minimum(f, max_f)
        if outlook.fixed is None and outlook.f_shares is not None:
            return outlook.f_shares * f

        def improved(_: int, by_fleet: ByFleet) -> ByFleet:
            rate, each = self.rates(by_fleet)
            needed = jnp.minimum(self._fixed(each) / rate, max_f)
            needed *= jnp.minimum(max_f / (total(needed) + _TINY), 1)
            shares = outlook.catch_shares / rate if outlook.f_shares is None else outlook.f_shares
            return self._with_the_rest(needed, shares, f)

        return lax.fori_loop(0, _SHARING_STEPS, improved, outlook.catch_shares * f)

    def divided_catch(self, catch: Array, shares: ByFleet) -> ByFleet:
        """In weight. Fleets with a fixed catch take it, and the others share any that is left."""
        zero = jnp.zeros_like(shares * self.deviation)
        if self.outlook.fixed is None:
            return self._with_the_rest(zero, shares, catch)

        def improved(_: int, by_fleet: ByFleet) -> ByFleet:
            each = self.rates(self.taking(by_fleet)[1].f)[1]
            return self._with_the_rest(self._fixed(each), shares, catch)

        if not self.data.at_age:  # so every catch is in weight
            return self._with_the_rest(self._fixed(zero), shares, catch)
        return lax.fori_loop(0, _WEIGHING_STEPS + 1, improved, zero)

    def rates(self, f: ByFleet) -> tuple[ByFleet, ByFleet]:
        """By fleet, the weight that a unit of F catches, and the mean weight of those fish."""
        year = self.at(f := jnp.maximum(f, _TRACE))[1]
        return year.catch / f + _TINY, (year.catch + _TINY) / (
            year.catch_at_age.sum((1, 2)) + _TINY
        )

    def _after(self, **fishing: Array) -> tuple[Outlook, dynamics.Year]:
        now, year = a_year_on(self.outlook.now, self.deviation, **fishing)
        return self.outlook._replace(now=now, year=self.outlook.year + 1), year

    def _fixed(self, mean_weight: ByFleet) -> ByFleet:
        """In weight, and zero for the other fleets."""
        if self.outlook.fixed is None:
            return jnp.zeros_like(mean_weight)
        counted = self.data.at_age.in_numbers[:, 0] > 0 if self.data.at_age else False
        return jnp.nan_to_num(self.outlook.fixed) * jnp.where(counted, mean_weight, 1)

    def _with_the_rest(self, fixed: ByFleet, shares: ByFleet, whole: Array) -> ByFleet:
        if self.outlook.fixed is None:
            return shares * (whole / (total(shares) + _TINY)) + fixed
        free = jnp.where(
            jnp.isnan(self.outlook.fixed), shares + _TINY * self.outlook.catch_shares, 0
        )
        return fixed + free / jnp.where(free.any(0), total(free), 1) * jnp.maximum(
            whole - total(fixed), 0
        )
