"""From draws of the parameters and innovations to trajectories and reference points."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfish.dynamics._baranov import total
from jaxfish.dynamics._equilibrium import maximum_sustainable_yield
from jaxfish.dynamics._population import Stock
from jaxfish.models._ssra.sequential import Data, Model, State, Year, Years


class History(NamedTuple):
    """The last axis runs over draws. Yearly arrays start at the first recorded year."""

    parameters: dict[str, Array]
    ssb0: Array
    msy: Array
    f_msy: Array
    ssb_msy: Array
    ssb: Array  # year
    recruits: Array  # year
    deviations: Array  # year
    fleet_f: Array  # year, fleet
    views: Array  # year, view
    possible: Array  # year: whether every constraint has held so far


def run_years(model: Model, data: Data, values: Array) -> tuple[State, Year, Array]:
    """The last state, each recorded year, and whether the run is still possible in that year."""
    state, violation = model.start(data, values[: model.parameters])
    innovations = jnp.pad(values[model.parameters :], ((model.lead_in, 0), (0, 0)))

    def step(carry: tuple[State, Array], inputs: tuple[Array, Years]) -> tuple[Any, Any]:
        state, possible = carry
        state, year = model.advance(data, state, *inputs)
        possible &= model.score(data, state, year, inputs[1])[1].violation == 0
        return (state, possible), (year, possible)

    (state, _), by_year = lax.scan(step, (state, violation == 0), (innovations, data.years))
    years, possible = jax.tree.map(lambda x: x[model.lead_in - 1 :], by_year)
    return state, years, possible


def reference_shares(data: Data, by_year: Array) -> Array:
    """From F or catch by recorded year and fleet: each fleet's share over the reference years."""
    assert data.reference_years is not None
    summed = jnp.tensordot(data.reference_years, by_year, 1) + 1e-30
    return summed / total(summed)


def current_selectivity(data: Data, fleet_f: Array) -> Array:
    """By draw and class, the fleets' selectivities weighted by their F in the reference years."""
    return reference_shares(data, fleet_f).T @ data.biology.selectivity


def by_draw(stock: Stock) -> Stock:
    """A stock whose fixed parameters are repeated for every draw."""
    return Stock(*jnp.broadcast_arrays(*stock))


def replay(data: Data, values: Array, *, model: Model) -> History:
    """``values`` has a row for each parameter's score, and then one for each innovation."""
    state, years, possible = run_years(model, data, values)
    fleet_f, stock = jnp.stack(years.f, 1), by_draw(model.stock(data, state))
    one_fleet = len(years.f) == 1
    selectivity = data.biology.selectivity[0] if one_fleet else current_selectivity(data, fleet_f)
    best = jax.vmap(
        partial(maximum_sustainable_yield, model.structure, data.biology),
        (0, None if one_fleet else 0, None),
    )(stock, selectivity, data.max_f)
    parameters = data.fixed | state.free
    return History(
        parameters={name: jnp.broadcast_to(x, stock.r0.shape) for name, x in parameters.items()},
        ssb0=stock.ssb0,
        msy=best.catch,
        f_msy=best.f,
        ssb_msy=best.ssb,
        ssb=years.ssb,
        recruits=years.recruits,
        deviations=years.deviation,
        fleet_f=fleet_f,
        views=jnp.stack(years.views, 1),
        possible=possible,
    )
