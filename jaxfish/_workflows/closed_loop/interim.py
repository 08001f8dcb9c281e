"""The catches of the first years, which are set whatever the procedure."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfish import dynamics
from jaxfish._workflows.advice import settings
from jaxfish._workflows.closed_loop.operating import Stocks
from jaxfish._workflows.closed_loop.plan import Plan
from jaxfish._workflows.state import State

ByFleet = Float[Array, "fleet #future"]


class Interim(NamedTuple):
    """Each year has one of the two, and zeros for the other."""

    totals: Float[Array, " year"]  # in weight
    by_fleet: Float[Array, "year fleet 1"]  # each in its own unit

    def of_year(
        self,
        step: Int[Array, ""],
        stocks: Stocks,
        state: State,
        fished: Callable[..., tuple[State, dynamics.Year]],
    ) -> tuple[Bool[Array, ""], ByFleet]:
        """Whether that year's catch is set, and its weight."""
        is_set, row = step < len(self.totals), jnp.minimum(step, len(self.totals) - 1)
        own = self.by_fleet[row] * jnp.ones_like(stocks.ssb_msy)
        in_numbers, weight = stocks.in_numbers, state.stock.biology.catch_weight
        if in_numbers is not None and weight is not None:

            def weighed() -> ByFleet:
                counted = jnp.where(in_numbers[..., None, None], 1, weight)
                stock = replace(
                    state.stock, biology=state.stock.biology._replace(catch_weight=counted)
                )
                year = fished(state._replace(stock=stock), catch=own, max_f=stocks.max_f)[1]
                mean = jnp.sum(year.catch_at_age * weight, (1, 2)) / year.catch
                return jnp.where(in_numbers & (own > 0), mean, 1) * own

            own = lax.cond(is_set, weighed, lambda: own)
        return is_set, own + self.totals[row] * stocks.catch_shares


def interim_of(plan: Plan) -> Interim | None:
    model, catches = plan.monitoring.model, sorted(plan.config.interim_catch.items())
    years = [settings.interim_of(model, catch) for _, catch in catches]
    by_fleet = [np.zeros((model.catch.shape[1], 1)) if x.fixed is None else x.fixed for x in years]
    return (
        Interim._make([np.array([x.total for x in years], float), np.array(by_fleet)])
        if years
        else None
    )
