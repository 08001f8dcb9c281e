"""Deterministic equilibria and reference points of one draw. Batch them with ``vmap``."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfish.dynamics._baranov import decay
from jaxfish.dynamics._population import Biology, Population, Stock, Structure

_GRID = 16
_BISECTIONS = 18
_NEWTON_STEPS = 50
_SHARING_STEPS = 12


class PerRecruit(NamedTuple):
    survivors: Array  # by class, at the end of the year
    ssb: Array
    catch: Array


class Equilibrium(NamedTuple):
    """``recruits`` and what follows from it are negative where F would wipe the stock out."""

    f: Array
    recruits: Array
    ssb: Array
    catch: Array


def per_recruit(
    structure: Structure, biology: Biology, m_multiplier: Array, selectivity: Array, f: Array
) -> PerRecruit:
    """Numbers, spawning output and catch per recruit under constant F."""
    shape, time = (structure.ages, structure.sexes), structure.spawning_time
    plus_group = np.arange(structure.ages) == structure.ages - 1
    rates = biology.mortality, selectivity, biology.weight, biology.spawning_output

    # A loop over ages keeps a batch of draws on the fast axis. Sums over an age axis would not.
    def one_age(carry: Any, age: Any) -> tuple[Any, Array]:
        arrivals, ssb, catch = carry
        is_last, by_sex = age
        survivors = []
        for arriving, m, s, weight, output in zip(arrivals, *by_sex, strict=True):
            z = m_multiplier * m + f * s
            present, alive = decay(z)
            numbers = arriving / jnp.where(is_last, z * present, 1)
            ssb += numbers * output * (decay(time * z)[1] if time else 1)
            catch += numbers * weight * f * s * present
            survivors.append(numbers * alive)
        return (survivors, ssb, catch), jnp.stack(survivors)

    zero = jnp.zeros((), biology.weight.dtype)
    first = [zero + 1 / structure.sexes] * structure.sexes, zero, zero
    by_age = plus_group, [x.reshape(shape) for x in rates]
    (_, ssb, catch), survivors = lax.scan(one_age, first, by_age)
    return PerRecruit(survivors.ravel(), ssb, catch)


def selectivity_for_shares(
    structure: Structure, biology: Biology, m_multiplier: Array, catch_shares: Array, f: Array
) -> Array:
    """The fleets' joint selectivity when they divide a constant F so as to take these shares."""

    def improved(_: int, selectivity: Array) -> Array:
        survivors = per_recruit(structure, biology, m_multiplier, selectivity, f).survivors
        present, alive = decay(m_multiplier * biology.mortality + f * selectivity)
        vulnerable = biology.selectivity @ (survivors * present / alive * biology.weight)
        f_shares = catch_shares / vulnerable
        return f_shares / f_shares.sum() @ biology.selectivity

    return lax.fori_loop(0, _SHARING_STEPS, improved, catch_shares @ biology.selectivity)


def unfished(
    structure: Structure, biology: Biology, r0: Array, steepness: Array, m_multiplier: Array
) -> Stock:
    """A draw's parameters, with its unfished spawning output."""
    no_fishing = jnp.zeros((), biology.weight.dtype)
    ssb = per_recruit(structure, biology, m_multiplier, biology.selectivity[0], no_fishing).ssb
    return Stock(r0, steepness, m_multiplier, r0 * ssb)


def equilibrium(
    structure: Structure, biology: Biology, stock: Stock, selectivity: Array, f: Array
) -> Equilibrium:
    """Where the stock settles under constant F."""
    each = per_recruit(structure, biology, stock.m_multiplier, selectivity, f)
    spr, h = each.ssb * stock.r0 / stock.ssb0, stock.steepness
    if structure.ricker:
        depletion = 1 + jnp.log(spr) / (1.25 * jnp.log(5 * h))
    else:
        depletion = (4 * h * spr - (1 - h)) / (5 * h - 1)
    recruits = stock.r0 * depletion / spr
    return Equilibrium(f, recruits, recruits * each.ssb, recruits * each.catch)


def settled_population(
    structure: Structure, biology: Biology, stock: Stock, selectivity: Array, f: Array
) -> Population:
    """The end-of-year state of the equilibrium under constant F."""
    state = equilibrium(structure, biology, stock, selectivity, f)
    each = per_recruit(structure, biology, stock.m_multiplier, selectivity, f)
    return Population(state.recruits * each.survivors, (state.ssb,) * structure.lag)


def maximum_sustainable_yield(
    structure: Structure, biology: Biology, stock: Stock, selectivity: Array, max_f: Array
) -> Equilibrium:
    """The equilibrium with the largest catch, for F up to ``max_f``.

    A grid finds the highest peak, since dome selectivity can give the yield curve more than one.
    """

    def catch(f: Array) -> Array:
        return equilibrium(structure, biology, stock, selectivity, f).catch

    def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = 0.5 * (low + high)
        level, slope = jax.jvp(catch, (middle,), (jnp.ones_like(middle),))
        rising = (slope > 0) & (level > 0)
        return jnp.where(rising, middle, low), jnp.where(rising, high, middle)

    grid = max_f * jnp.linspace(0, 1, _GRID + 1, dtype=max_f.dtype) ** 2
    best = jnp.argmax(jnp.nan_to_num(lax.map(catch, grid), nan=-jnp.inf))
    bracket = grid[jnp.maximum(best - 1, 0)], grid[jnp.minimum(best + 1, _GRID)]
    low, high = lax.fori_loop(0, _BISECTIONS, bisect, bracket)
    f = jnp.where(high == max_f, high, 0.5 * (low + high))
    return equilibrium(structure, biology, stock, selectivity, f)


def lowest_root(gap: Callable[[Array], Array], max_f: Array) -> tuple[Array, Array]:
    """The smallest F in [0, max_f] at which ``gap``, positive and convex from F = 0, reaches zero.

    Returns F and the gap left there, which is zero at a root. Without a root, F is where the gap
    is least. ``gap`` must be relative (of order one). The derivative is implicit.
    """
    tolerance = float(jnp.finfo(max_f.dtype).eps) ** 0.7

    def solve(function: Callable[[Array], Array], start: Array) -> Array:
        def step(carry: Any) -> Any:
            count, low, high, f, _ = carry
            value, slope = jax.jvp(function, (f,), (jnp.ones_like(f),))
            short = (value > 0) & (slope < 0)
            low, high = jnp.where(short, f, low), jnp.where(short, high, f)
            newton = f - value / slope
            safe = (slope < 0) & (newton >= low) & (newton <= high)
            return count + 1, low, high, jnp.where(safe, newton, 0.5 * (low + high)), f

        def unfinished(carry: tuple[Array, ...]) -> Array:
            count, _, _, f, before = carry
            return (count < _NEWTON_STEPS) & (jnp.abs(f - before) > tolerance)

        return lax.while_loop(unfinished, step, (jnp.int32(0), start, max_f, start, max_f))[3]

    start = jnp.zeros_like(max_f)
    f = lax.custom_root(gap, start, solve, lambda linear, y: y / linear(jnp.ones_like(y)))
    left = jnp.abs(gap(f))
    return f, jnp.where(left < 100 * tolerance, 0, left)
