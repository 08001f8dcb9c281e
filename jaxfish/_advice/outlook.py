"""What each draw's future rests on: its biology, recruits and fleets, and its reference points."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfish import dynamics
from jaxfish._advice.state import Now, Replayed, replayed
from jaxfish._cpu.rows import total
from jaxfish._runtime.engine import compile_quickly
from jaxfish.dynamics._equilibrium import divided_by_catch, highest_yield, settle
from jaxfish.models._ssra import at_age
from jaxfish.models._ssra.design import Data, Parameters
from jaxfish.models._ssra.replay import Values, reference_shares
from jaxfish.models._ssra.sequential import Model, Particles

ByBasis = Float[Array, "basis particle"]
Weights = Float[Array, " recorded"]


class Averaged(NamedTuple):
    """Each recorded year's share in an average. With None, the fit's own choice stands."""

    selectivity: Weights | None = None  # and the fleets' shares
    biology: Weights | None = None
    recruitment: Weights | None = None


class Terms(NamedTuple):
    sprs: Float[Array, " proxy"]
    reference: Averaged = Averaged()
    forecast: Averaged = Averaged()
    allocation: Float[Array, " fleet"] | None = None  # shares of the catch in weight
    fixed: Float[Array, "fleet 1"] | None = None  # each catch in its own unit, or else NaN


class Targets(NamedTuple):
    """The first basis is MSY, and the others are the SPR proxies."""

    f: ByBasis
    ssb: ByBasis  # of a proxy, that share of the unfished
    equilibrium_ssb: ByBasis  # zero where the stock would die out under that F
    attainable: Bool[Array, "basis particle"]  # false where a proxy needs F above max_f


class Outlook(NamedTuple):
    now: Now
    year: Int[Array, ""]  # how many have passed since the last recorded one
    f_shares: Float[Array, "fleet particle"] | None  # None if the catch's shares must hold
    catch_shares: Float[Array, "fleet #particle"]
    fixed: Float[Array, "fleet 1"] | None
    targets: Targets


def start(data: Data, values: Values, terms: Terms, *, model: Model) -> Outlook:
    past = replayed(model, data, values)
    now, level, f_shares, _ = _averaged(model, data, past, terms.reference)
    targets = reference_points(model, data, now, f_shares, terms, level)
    now, level, f_shares, catch_shares = _averaged(model, data, past, terms.forecast)
    now = now._replace(stock=_recruiting(now.stock, level))
    if terms.allocation is not None:
        return Outlook(now, jnp.int32(0), None, terms.allocation[:, None], terms.fixed, targets)
    return Outlook(now, jnp.int32(0), f_shares, catch_shares, terms.fixed, targets)


def reference_points(
    model: Model,
    data: Data,
    now: Now,
    shares: Float[Array, "fleet particle"],
    terms: Terms,
    level: Particles | None = None,
) -> Targets:
    """With these ``shares`` of F, and so many times the curve's recruits."""

    def points(own: dynamics.Stock | Parameters, shares: Array, level: Array | None) -> Targets:
        if not isinstance(own, dynamics.Stock):
            own = model.unfished_stock(data, data.fixed | own)
        return _targets(_recruiting(own, level), shares, terms, data.max_f)

    own = now.stock if model.at_age else {name: now.parameters[name] for name in model.free}
    return jax.vmap(points, -1, -1)(own, shares, level)


def _targets(stock: dynamics.Stock, shares: Array, terms: Terms, max_f: Array) -> Targets:
    by_fleet = partial(jnp.multiply, shares)
    if terms.allocation is not None:
        by_fleet = partial(divided_by_catch, stock, terms.allocation)
    best, unfished = highest_yield(stock, by_fleet, max_f), dynamics.equilibrium(stock)

    def proxy(spr: Array) -> dynamics.Equilibrium:
        return settle(stock, by_fleet, lambda found: found.spr / unfished.spr - spr, max_f)[0]

    proxies = jax.vmap(proxy)(terms.sprs)
    return Targets(
        jnp.append(total(best.f), total(proxies.f.T)),
        jnp.append(best.ssb, terms.sprs * unfished.ssb),
        jnp.maximum(jnp.append(best.ssb, proxies.ssb), 0),
        jnp.append(True, proxies.spr / unfished.spr < terms.sprs * 1.001),
    )


def _recruiting(stock: dynamics.Stock, level: Array | None) -> dynamics.Stock:
    """The curve is proportional to ``r0`` while ``ssb0``, and so depletion, stays as fitted."""
    return stock if level is None else replace(stock, r0=stock.r0 * level)


def _averaged(
    model: Model, data: Data, past: Replayed, years: Averaged
) -> tuple[Now, Particles | None, Array, Array]:
    """The stock, its recruits over the curve's, and the fleets' shares of F and of the catch."""
    now, level = past.now, None
    if years.recruitment is not None:
        usual = jnp.exp((1 - data.bias_correction) * now.parameters["sigma_r"] ** 2 / 2)
        level = years.recruitment @ jnp.exp(past.deviations) / usual
    if years.selectivity is not None:
        data = data._replace(reference_years=years.selectivity)
    if model.at_age and (years.selectivity is not None or years.biology is not None):
        stocks = jax.vmap(partial(_stock_over, model, data, years), -1, -1)
        now = now._replace(stock=stocks(now.stock, now.parameters))
    return now, level, reference_shares(data, past.f), reference_shares(data, past.catch)


def _stock_over(
    model: Model, data: Data, years: Averaged, stock: dynamics.Stock, parameters: Parameters
) -> dynamics.Stock:
    own = data.at_age
    assert model.at_age and own
    found = at_age.conditions(model.at_age, own, parameters)

    def biology(weights: Weights | None) -> dynamics.Biology:
        if weights is None:
            return stock.biology
        over = own._replace(reference_years=jnp.pad(weights, (model.lead_in - 1, 0)))
        return at_age.future_stock(stock, over, found).biology

    selectivity = biology(years.selectivity).selectivity
    return replace(stock, biology=biology(years.biology)._replace(selectivity=selectivity))


compile_quickly(start, seldom_run=True)
