"""Projections of posterior draws under harvest rules, with every scenario in one batch."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfish._cpu.noise import normal
from jaxfish.dynamics import _equilibrium as equilibrium
from jaxfish.dynamics import _population as population
from jaxfish.dynamics._baranov import Classes, Solution, catch_at, solve_f, total
from jaxfish.models._ssra.replay import by_draw, current_selectivity, reference_shares, run_years
from jaxfish.models._ssra.sequential import Data, Model, State

CONSTANT_CATCH, CONSTANT_F, CONTROL_RULE = range(3)


class Targets(NamedTuple):
    """By basis (MSY, then each SPR proxy) and draw."""

    f: Array
    ssb: Array
    ofl: Array  # the catch at that F in the first year ahead
    attainable: Array  # false where a proxy needs F above max_f
    collapses: Array  # true where the stock would die out under that F


class Start(NamedTuple):
    state: State
    f_shares: Array  # fleet, draw
    catch_shares: Array  # fleet
    noise: Array  # year, draw: every scenario meets the same recruitments
    targets: Targets
    depletion: Array  # in the first year ahead


class Rules(NamedTuple):
    """By scenario. ``level`` is a catch, a multiple of Fmsy, or the control rule's buffer."""

    kind: Any
    level: Any


class Future(NamedTuple):
    """By scenario, year and draw."""

    ssb: Array
    f: Array
    catch: Array
    solved: Array


def control_rule(depletion: Any, limits: Any) -> Any:
    """The share of the acceptable catch that the 40-10 rule allows. Works on NumPy arrays too."""
    lower, upper = limits
    return ((depletion - lower) / (upper - lower) * upper / depletion.clip(min=1e-12)).clip(0, 1)


def start(key: Array, data: Data, values: Array, sprs: Array, *, model: Model, years: int) -> Start:
    """Each draw's state after the last catch year, with its reference points and limits."""
    state, past, _ = run_years(model, data, values)
    fleet_f, stock = jnp.stack(past.f, 1), by_draw(model.stock(data, state))
    shares = reference_shares(data, fleet_f)
    catch_shares = reference_shares(data, jnp.stack(past.catch, 1)[..., 0])
    points = jax.vmap(partial(_reference_points, model, data, sprs), out_axes=-1)
    f_target, ssb_target, attainable, collapses = points(stock, current_selectivity(data, fleet_f))
    noise = normal(key, (years, values.shape[1]), values.dtype)

    def first_year(f: Array) -> tuple[Array, Array]:
        def fishing(*_: Any) -> Solution:
            return Solution(tuple(shares * f), f >= 0)

        year = model.advance(data, state, noise[0], _typical_year(data), fishing)[1]
        return total(year.catch), year.ssb / stock.ssb0

    # The extra last row has no fishing, which gives the depletion that the control rule sees.
    ofl, depletion = lax.map(first_year, jnp.pad(f_target, ((0, 1), (0, 0))))
    targets = Targets(f_target, ssb_target, ofl[:-1], attainable, collapses)
    return Start(state, shares, catch_shares, noise, targets, depletion[-1])


def project(data: Data, first: Start, rules: Rules, limits: Array, *, model: Model) -> Future:
    """A draw that cannot supply a scenario's catch is fished at ``max_f``."""
    stock = model.stock(data, first.state)

    def scenario(kind: Array, level: Array) -> Future:
        def fishing(classes: Classes, numbers: Array) -> Solution:
            at_msy = tuple(first.f_shares * first.targets.f[0])
            unfished = population.Season(numbers, tuple(0 * f for f in at_msy))
            depletion = (
                population.spawning_biomass(model.structure, data.biology, stock, unfished)
                / stock.ssb0
            )
            allowed = level * control_rule(depletion, limits)
            by_fleet = zip(first.catch_shares, catch_at(at_msy, classes), strict=True)
            catch = tuple(
                jnp.where(
                    kind == CONTROL_RULE, allowed * ofl, (kind == CONSTANT_CATCH) * level * share
                )
                for share, ofl in by_fleet
            )
            f, solved = solve_f(catch, classes, data.max_f)
            capped = jnp.minimum(level, data.max_f / total(at_msy))
            return Solution(
                tuple(
                    jnp.where(kind == CONSTANT_F, capped * a, b)
                    for a, b in zip(at_msy, f, strict=True)
                ),
                solved,
            )

        def step(state: State, noise: Array) -> tuple[State, Future]:
            state, year = model.advance(data, state, noise, _typical_year(data), fishing)
            return state, Future(year.ssb, total(year.f), total(year.catch), year.solved)

        return lax.scan(step, first.state, first.noise)[1]

    return jax.vmap(scenario)(*rules)


def _typical_year(data: Data) -> Any:
    last = jax.tree.map(lambda x: x[-1], data.years)
    return last._replace(deviates=jnp.ones_like(last.deviates), follows=jnp.ones_like(last.follows))


def _reference_points(
    model: Model, data: Data, sprs: Array, stock: population.Stock, selectivity: Array
) -> tuple[Array, Array, Array, Array]:
    context = model.structure, data.biology
    best = equilibrium.maximum_sustainable_yield(*context, stock, selectivity, data.max_f)

    def proxy(spr: Array) -> tuple[Array, Array]:
        def gap(f: Array) -> Array:
            return (
                equilibrium.per_recruit(*context, stock.m_multiplier, selectivity, f).ssb
                * stock.r0
                / stock.ssb0
                - spr
            )

        return equilibrium.lowest_root(gap, data.max_f)

    f, left = jax.vmap(proxy)(sprs)
    settled = jax.vmap(partial(equilibrium.equilibrium, *context, stock, selectivity))(f)
    return (
        jnp.append(best.f, f),
        jnp.append(best.ssb, sprs * stock.ssb0),
        jnp.append(True, left == 0),
        jnp.append(best.recruits, settled.recruits) <= 0,
    )
