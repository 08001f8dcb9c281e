"""The catches of the first years, which are set whatever the procedure."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfish import dynamics
from jaxfish._advice.state import Now
from jaxfish._mse.plan import Plan
from jaxfish.models._ssra.design import Data

ByFleet = Float[Array, "fleet #future"]


class Interim(NamedTuple):
    """Each year has one of the two, and zeros for the other."""

    totals: Float[Array, " year"]  # in weight
    by_fleet: Float[Array, "year fleet"]  # each in its own unit

    def of_year(
        self,
        step: Int[Array, ""],
        data: Data,
        now: Now,
        fished: Callable[..., tuple[Now, dynamics.Year]],
        shares: ByFleet,
    ) -> tuple[Bool[Array, ""], ByFleet]:
        """Whether that year's catch is set, and its weight. The ``shares`` divide a total."""
        is_set, row = step < len(self.totals), jnp.minimum(step, len(self.totals) - 1)
        own = self.by_fleet[row, :, None] * jnp.ones_like(now.stock.ssb0)
        if data.at_age:
            in_numbers, biology = data.at_age.in_numbers > 0, now.stock.biology
            assert biology.catch_weight is not None
            weight = biology.catch_weight

            def weighed() -> ByFleet:
                counted = biology._replace(catch_weight=jnp.where(in_numbers[..., None], 1, weight))
                stock = replace(now.stock, biology=counted)
                year = fished(now._replace(stock=stock), catch=own, max_f=data.max_f)[1]
                mean = jnp.sum(year.catch_at_age * weight, (1, 2)) / year.catch
                return jnp.where(in_numbers[:, 0] & (own > 0), mean, 1) * own

            own = lax.cond(is_set, weighed, lambda: own)
        return is_set, own + self.totals[row] * shares


def interim_of(plan: Plan) -> Interim | None:
    catches = [catch for _, catch in sorted(plan.config.interim_catch.items())]
    totals = [0 if isinstance(catch, dict) else catch for catch in catches]
    by_fleet = [
        [
            catch.get(fleet, 0) if isinstance(catch, dict) else 0
            for fleet in plan.problem.inputs.catch
        ]
        for catch in catches
    ]
    return Interim._make(np.array(x, float) for x in (totals, by_fleet)) if catches else None
