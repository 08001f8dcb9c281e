"""Where each draw's projection starts: its biology, recruits and fleets, and its targets."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfish import dynamics
from jaxfish._cpu.rows import total
from jaxfish._runtime.engine import compile_quickly
from jaxfish._workflows.contract import ForecastForm
from jaxfish._workflows.state import ByDraw, Recorded, State, each_draw, fleet_shares
from jaxfish.dynamics._equilibrium import divided_by_catch, highest_yield, settle
from jaxfish.dynamics._history import mean_biology

ByBasis = Float[Array, "basis draw"]
Weights = Float[Array, " recorded"]


class Averaged(NamedTuple):
    """Each recorded year's share in an average. With None, the fit's own choice stands."""

    selectivity: Weights | None = None  # and the fleets' shares
    biology: Weights | None = None
    recruitment: Weights | None = None


class Terms(NamedTuple):
    sprs: Float[Array, " proxy"]
    max_f: Float[Array, ""]
    reference_years: Weights  # the fit's own
    reference: Averaged = Averaged()
    forecast: Averaged = Averaged()
    allocation: Float[Array, " fleet"] | None = None  # shares of the catch in weight
    fixed: Float[Array, "fleet 1"] | None = None  # each catch in its own unit, or else NaN
    in_numbers: Bool[Array, "fleet 1"] | None = None


class Targets(NamedTuple):
    """The first basis is MSY, and the others are the SPR proxies."""

    f: ByBasis
    ssb: ByBasis  # of a proxy, that share of the unfished
    equilibrium_ssb: ByBasis  # zero where the stock would die out under that F
    attainable: Bool[Array, "basis draw"]  # false where a proxy needs F above max_f


class Fishery(NamedTuple):
    """A stock between two years, with its fleets and its targets."""

    state: State
    year: Int[Array, ""]  # how many have passed since the last recorded one
    f_shares: Float[Array, "fleet draw"] | None  # None if the catch's shares must hold
    catch_shares: Float[Array, "fleet #draw"]
    targets: Targets
    max_f: Float[Array, ""]
    fixed: Float[Array, "fleet 1"] | None
    in_numbers: Bool[Array, "fleet 1"] | None


def start(
    data: PyTree, values: Float[Array, "row draw"], terms: Terms, *, form: ForecastForm
) -> Fishery:
    return fishery_after(form.recorded(data, values), terms)


def fishery_after(past: Recorded, terms: Terms) -> Fishery:
    def shares(years: Averaged) -> PyTree:
        """Of F, and of the catch."""
        if years.selectivity is None and past.shares is not None:
            return tuple(past.shares)
        chosen = terms.reference_years if years.selectivity is None else years.selectivity
        return fleet_shares(chosen, past.f), fleet_shares(chosen, past.catch)

    points = partial(_targets, terms)
    targets = each_draw(points, _averaged(past, terms.reference), shares(terms.reference)[0])
    state = past.state._replace(stock=_averaged(past, terms.forecast))
    if state.deviation is not None:  # which was from the curve as it was fitted
        state = state._replace(
            deviation=state.deviation - jnp.log(state.stock.r0 / past.state.stock.r0)
        )
    stated = terms.allocation
    f_shares, catch_shares = shares(terms.forecast) if stated is None else (None, stated[:, None])
    limits = terms.max_f, terms.fixed, terms.in_numbers
    return Fishery(state, jnp.int32(0), f_shares, catch_shares, targets, *limits)


def _targets(terms: Terms, stock: dynamics.Stock, shares: Float[Array, " fleet"]) -> Targets:
    by_fleet = partial(jnp.multiply, shares)
    if terms.allocation is not None:
        by_fleet = partial(divided_by_catch, stock, terms.allocation)
    best, unfished = highest_yield(stock, by_fleet, terms.max_f), dynamics.equilibrium(stock)

    def proxy(spr: Array) -> dynamics.Equilibrium:
        return settle(stock, by_fleet, lambda x: x.spr / unfished.spr - spr, terms.max_f)[0]

    proxies = jax.vmap(proxy)(terms.sprs)
    return Targets(
        jnp.append(total(best.f), total(proxies.f.T)),
        jnp.append(best.ssb, terms.sprs * unfished.ssb),
        jnp.maximum(jnp.append(best.ssb, proxies.ssb), 0),
        jnp.append(True, proxies.spr / unfished.spr < terms.sprs * 1.001),
    )


def _averaged(past: Recorded, years: Averaged) -> dynamics.Stock:
    """The curve is proportional to ``r0`` while ``ssb0``, and so depletion, stays as fitted."""
    stock = past.state.stock

    def biology(weights: Weights | None) -> dynamics.Biology:
        if weights is None or past.biology is None:
            return stock.biology
        return mean_biology(past.biology, weights)

    selectivity = biology(years.selectivity).selectivity
    stock = replace(stock, biology=biology(years.biology)._replace(selectivity=selectivity))
    if years.recruitment is None:
        return stock
    mean, sd = past.state.variability.moments()
    level: ByDraw = years.recruitment @ jnp.exp(past.deviations) / jnp.exp(mean + sd**2 / 2)
    return replace(stock, r0=stock.r0 * level)


compile_quickly(start, seldom_run=True)
