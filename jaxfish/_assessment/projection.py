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
from jaxfish._runtime.engine import compile_quickly
from jaxfish.models._ssra import at_age, trajectory
from jaxfish.models._ssra.design import Data, Design, Parameters, Years
from jaxfish.models._ssra.replay import Values, reference_shares, run_years
from jaxfish.models._ssra.sequential import Model, Particles

CONSTANT_CATCH, CONSTANT_F, CONTROL_RULE = range(3)

_State = tuple[dynamics.Population, Particles | None]
_Depletion = TypeVar("_Depletion", Array, np.ndarray)


class Targets(NamedTuple):
    """The first basis is MSY, and the others are the SPR proxies."""

    f: Float[Array, "basis particle"]
    ssb: Float[Array, "basis particle"]
    ofl: Float[Array, "basis particle"]  # the catch at that F in the first year ahead
    attainable: Bool[Array, "basis particle"]  # false where a proxy needs F above max_f
    collapses: Bool[Array, "basis particle"]  # true where the stock would die out under that F


class Now(NamedTuple):
    """Each draw after its last year. Arrays have a last axis of particles."""

    stock: dynamics.Stock
    parameters: Parameters
    population: dynamics.Population
    deviation: Particles | None


class Replayed(NamedTuple):
    """Each draw's recorded years, and the state that they led to."""

    now: Now
    f: Float[Array, "year fleet particle"]
    catch: Float[Array, "year fleet #particle"]  # in weight
    ssb: Float[Array, "year particle"]
    abundances: Float[Array, "year abundance particle"]


class Start(NamedTuple):
    now: Now
    f_shares: Float[Array, "fleet particle"]
    catch_shares: Float[Array, "fleet #particle"]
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
    now, f, catch, *_ = replayed(model, data, values)
    shares, catch_shares = reference_shares(data, f), reference_shares(data, catch)
    f_target, ssb_target, attainable, collapses = reference_points(model, data, now, shares, sprs)
    noise = normal(key, (years, values.shape[1]), values.dtype)

    def first_year(f: Particles) -> tuple[Particles, Particles]:
        year = _advance(model, data, now, noise[0], f=shares * f)[1]
        return total(year.catch), year.ssb / now.stock.ssb0

    # The extra last row has no fishing, which gives the depletion that the control rule sees.
    ofl, depletion = lax.map(first_year, jnp.pad(f_target, ((0, 1), (0, 0))))
    targets = Targets(f_target, ssb_target, ofl[:-1], attainable, collapses)
    return Start(now, shares, catch_shares, noise, targets, depletion[-1])


def project(
    data: Data, first: Start, rules: Rules, limits: Float[Array, "2"], *, model: Model
) -> Future:
    """A draw that cannot supply a scenario's catch is fished at ``max_f``."""
    at_msy = first.f_shares * first.targets.f[0]

    def scenario(kind: Array, level: Array) -> Future:
        def step(state: _State, noise: Particles) -> tuple[_State, Array]:
            now = first.now._replace(population=state[0], deviation=state[1])
            advance = partial(_advance, model, data, now, noise)
            depletion = advance(f=0 * at_msy)[1].ssb / now.stock.ssb0
            by_rule = level * control_rule(depletion, limits) * advance(f=at_msy)[1].catch
            constant = (kind == CONSTANT_CATCH) * level * first.catch_shares
            catch = jnp.where(kind == CONTROL_RULE, by_rule, constant)
            taken = advance(catch=catch, max_f=data.max_f)[1]
            capped = at_multiple(at_msy, level, data.max_f)
            state, year = advance(f=jnp.where(kind == CONSTANT_F, capped, taken.f))
            # As one array, a GPU stores them with one kernel.
            return state, jnp.stack([year.ssb, total(year.f), total(year.catch), taken.solved])

        found = lax.scan(step, (first.now.population, first.now.deviation), first.noise)[1]
        return Future(found[:, 0], found[:, 1], found[:, 2], found[:, 3] > 0)

    return jax.vmap(scenario)(*rules)


def replayed(model: Model, data: Data, values: Values) -> Replayed:
    if model.at_age:
        return jax.vmap(partial(_replayed_at_age, model, data), -1, -1)(values)
    state, past = run_years(model, data, values, last_state=True)
    now = Now(model.stock(data, state), data.fixed | state.free, state.population, state.deviation)
    catch = data.years.catch[model.lead_in - 1 :, :, None]
    return Replayed(now, past.fleet_f, catch, past.ssb, past.abundances)


def reference_points(
    model: Model,
    data: Data,
    now: Now,
    shares: Float[Array, "fleet particle"],
    sprs: Float[Array, " proxy"],
) -> tuple[Array, Array, Array, Array]:
    """The fields of ``Targets``, but for ``ofl``."""

    def points(
        own: dynamics.Stock | Parameters, shares: Array
    ) -> tuple[Array, Array, Array, Array]:
        stock = (
            own if isinstance(own, dynamics.Stock) else model.unfished_stock(data, data.fixed | own)
        )
        return _reference_points(stock, sprs, shares, data.max_f)

    own = now.stock if model.at_age else {name: now.parameters[name] for name in model.free}
    return jax.vmap(points, -1, -1)(own, shares)


def next_deviation(model: Design, data: Data, now: Now, noise: Particles) -> Particles:
    """Of the coming year's recruits, from a standard normal."""
    last: Years = jax.tree.map(lambda x: x[-1], data.years)
    typical = last._replace(
        deviates=jnp.ones_like(last.deviates), follows=jnp.ones_like(last.follows)
    )
    mean, sd = model.deviation_moments(data, now.parameters, now.deviation, typical)
    return mean + sd * noise


def a_year_on(
    now: Now, deviation: Particles, shift: Array | float = 0.0, **fishing: Array
) -> tuple[Now, dynamics.Year]:
    """``shift`` adds to log recruits, and unlike the ``deviation`` is not remembered."""
    population, year = dynamics.step(now.stock, now.population, deviation + shift, **fishing)
    remembered = None if now.deviation is None else deviation
    return now._replace(population=population, deviation=remembered), year


def at_multiple(f: Float[Array, "fleet *draws"], multiple: Array, max_f: Array) -> Array:
    """Each fleet's F times ``multiple``, as far as ``max_f`` allows."""
    return jnp.minimum(multiple, max_f / total(f)) * f


def _replayed_at_age(model: Model, data: Data, values: Float[Array, " row"]) -> Replayed:
    assert data.at_age
    parameters, run = trajectory.of_values(model, data, values)
    weighed = at_age.catch_in_weight(data.at_age, run.years)
    catch = jnp.where(data.at_age.in_numbers[:, 0, 0] > 0, weighed, data.years.catch)
    by_year = run.years.f, catch, run.years.ssb, run.abundances.T
    now = Now(run.future, parameters, run.last, run.deviations[-1])
    return Replayed(now, *(x[model.lead_in - 1 :] for x in by_year))


def _advance(
    model: Model, data: Data, now: Now, noise: Particles, **fishing: Array
) -> tuple[_State, dynamics.Year]:
    after, year = a_year_on(now, next_deviation(model, data, now, noise), **fishing)
    return (after.population, after.deviation), year


def _reference_points(
    stock: dynamics.Stock, sprs: Array, shares: Array, max_f: Array
) -> tuple[Array, Array, Array, Array]:
    best = dynamics.maximum_sustainable_yield(stock, shares, max_f)
    proxies = jax.vmap(lambda x: dynamics.equilibrium_at_spr(stock, x, shares, max_f))(sprs)
    return (
        jnp.append(total(best.f), total(proxies.f.T)),
        jnp.append(best.ssb, sprs * stock.ssb0),
        jnp.append(True, proxies.spr < sprs * 1.001),
        jnp.append(best.recruits, proxies.recruits) <= 0,
    )


compile_quickly(start, project, seldom_run=True)
