"""Projections of posterior draws under harvest rules, with every scenario in one batch."""

from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxfish import dynamics
from jaxfish._cpu.noise import normal
from jaxfish._cpu.rows import total
from jaxfish.models._ssra.design import Data, Parameters, Years
from jaxfish.models._ssra.replay import Values, reference_shares, run_years
from jaxfish.models._ssra.sequential import Model, Particles, State

CONSTANT_CATCH, CONSTANT_F, CONTROL_RULE = range(3)

_Depletion = TypeVar("_Depletion", Array, np.ndarray)


class Targets(NamedTuple):
    """The first basis is MSY, and the others are the SPR proxies."""

    f: Float[Array, "basis particle"]
    ssb: Float[Array, "basis particle"]
    ofl: Float[Array, "basis particle"]  # the catch at that F in the first year ahead
    attainable: Bool[Array, "basis particle"]  # false where a proxy needs F above max_f
    collapses: Bool[Array, "basis particle"]  # true where the stock would die out under that F


class Start(NamedTuple):
    state: State
    f_shares: Float[Array, "fleet particle"]
    catch_shares: Float[Array, " fleet"]
    noise: Float[Array, "year particle"]  # every scenario meets the same recruitments
    targets: Targets
    depletion: Particles  # in the first year ahead


class Rules(NamedTuple):
    """``level`` is a catch, a multiple of Fmsy, or the control rule's buffer."""

    kind: Int[Array, " scenario"]
    level: Float[Array, " scenario"]


class Future(NamedTuple):
    ssb: Float[Array, "scenario year particle"]
    f: Float[Array, "scenario year particle"]
    catch: Float[Array, "scenario year particle"]
    solved: Bool[Array, "scenario year particle"]


def control_rule(depletion: _Depletion, limits: Array | tuple[float, float]) -> _Depletion:
    """The share of the acceptable catch that the 40-10 rule allows."""
    lower, upper = limits
    return ((depletion - lower) / (upper - lower) * upper / depletion.clip(min=1e-12)).clip(0, 1)


def start(
    key: PRNGKeyArray,
    data: Data,
    values: Values,
    sprs: Float[Array, " proxy"],
    *,
    model: Model,
    years: int,
) -> Start:
    """Each draw's state after the last catch year, with its reference points and limits."""
    state, past = run_years(model, data, values)
    shares = reference_shares(data, past.fleet_f)
    catch_shares = reference_shares(data, data.years.catch[model.lead_in - 1 :])
    points = jax.vmap(partial(_reference_points, model, data, sprs), -1, -1)
    f_target, ssb_target, attainable, collapses = points(state.free, shares)
    noise = normal(key, (years, values.shape[1]), values.dtype)

    def first_year(f: Particles) -> tuple[Particles, Particles]:
        year = model.advance(data, state, noise[0], _typical_year(data), f=shares * f)[1].year
        return total(year.catch), year.ssb / state.ssb0

    # The extra last row has no fishing, which gives the depletion that the control rule sees.
    ofl, depletion = lax.map(first_year, jnp.pad(f_target, ((0, 1), (0, 0))))
    targets = Targets(f_target, ssb_target, ofl[:-1], attainable, collapses)
    return Start(state, shares, catch_shares, noise, targets, depletion[-1])


def project(
    data: Data, first: Start, rules: Rules, limits: Float[Array, "2"], *, model: Model
) -> Future:
    """A draw that cannot supply a scenario's catch is fished at ``max_f``."""
    at_msy = first.f_shares * first.targets.f[0]

    def scenario(kind: Array, level: Array) -> Future:
        def step(state: State, noise: Particles) -> tuple[State, Future]:
            advance = partial(model.advance, data, state, noise, _typical_year(data))
            depletion = advance(f=0 * at_msy)[1].year.ssb / state.ssb0
            by_rule = level * control_rule(depletion, limits) * advance(f=at_msy)[1].year.catch
            constant = (kind == CONSTANT_CATCH) * level * first.catch_shares[:, None]
            catch = jnp.where(kind == CONTROL_RULE, by_rule, constant)
            taken = advance(catch=catch, max_f=data.max_f)[1].year
            capped = jnp.minimum(level, data.max_f / total(at_msy)) * at_msy
            state, outcome = advance(f=jnp.where(kind == CONSTANT_F, capped, taken.f))
            year = outcome.year
            return state, Future(year.ssb, total(year.f), total(year.catch), taken.solved)

        return lax.scan(step, first.state, first.noise)[1]

    return jax.vmap(scenario)(*rules)


def _typical_year(data: Data) -> Years:
    last: Years = jax.tree.map(lambda x: x[-1], data.years)
    return last._replace(deviates=jnp.ones_like(last.deviates), follows=jnp.ones_like(last.follows))


def _reference_points(
    model: Model, data: Data, sprs: Array, free: Parameters, shares: Array
) -> tuple[Array, Array, Array, Array]:
    stock = model.unfished_stock(data, data.fixed | free)
    best = dynamics.maximum_sustainable_yield(stock, shares, data.max_f)
    proxies = jax.vmap(lambda x: dynamics.equilibrium_at_spr(stock, x, shares, data.max_f))(sprs)
    return (
        jnp.append(total(best.f), total(proxies.f.T)),
        jnp.append(best.ssb, sprs * stock.ssb0),
        jnp.append(True, proxies.spr < sprs * 1.001),
        jnp.append(best.recruits, proxies.recruits) <= 0,
    )
