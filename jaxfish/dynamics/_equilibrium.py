"""Deterministic equilibria and reference points of one stock. Batch them with ``vmap``."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxfish._cpu import loops
from jaxfish._cpu.newton import decay
from jaxfish._cpu.rows import MOST_UNROLLED, total
from jaxfish.dynamics._population import (
    Biology,
    Population,
    Recruitment,
    Stock,
    recruitment_lag,
    settled_depletion,
    weight_in_catch,
)
from jaxfish.dynamics._roots import highest_peak, lowest_root

_SHARING_STEPS = 12

Scalar = Float[Array, ""]
ByFleet = Float[Array, " fleet"]
_Sums = tuple[list[Array], Array, Array]


class Equilibrium(NamedTuple):
    """Where a stock settles under constant F.

    Attributes:
        f: By fleet.
        spr: Spawning output per recruit, as a share of the unfished.
        recruits: Like ``ssb`` and ``catch``, at most zero if that F would wipe the stock out.
        ssb: Spawning output.
        catch: Of all fleets, in weight.
        population: The state from which to project this stock.
    """

    f: ByFleet
    spr: Scalar
    recruits: Scalar
    ssb: Scalar
    catch: Scalar
    population: Population


def unfished_stock(
    biology: Biology,
    r0: ArrayLike,
    steepness: ArrayLike,
    *,
    first_age: int = 1,
    spawning_time: float = 0.0,
    recruitment: Recruitment = "beverton_holt",
    recruit_shares: Float[ArrayLike, " sex"] | None = None,
    curvature: ArrayLike | None = None,
) -> Stock:
    """A stock with this biology, whose unfished equilibrium has ``r0`` recruits of ``first_age``.

    For one sex, the arrays of ``biology`` may be by age alone, and selectivity by fleet and age.
    ``spawning_time`` is a fraction of the year. ``recruitment`` may also be "ricker", or
    "hockey_stick", which bends at a depletion of 0.2 over ``steepness``. The last two
    arguments are described under ``Stock``.
    """
    if recruitment not in get_args(Recruitment):
        raise ValueError(f"recruitment is {recruitment!r}. Choose from {get_args(Recruitment)}.")
    *life, selectivity = map(jnp.asarray, biology[:4])
    own = [] if biology.catch_weight is None else [jnp.asarray(biology.catch_weight)]
    if max(x.ndim for x in life) == 1:
        own = [x[..., None] for x in own]
        life, selectivity = [x[..., None] for x in life], jnp.atleast_2d(selectivity)[..., None]
    life = jnp.broadcast_arrays(*life)
    if life[0].ndim != 2 or len(life[0]) < 2 or selectivity.shape[1:] != life[0].shape:
        raise ValueError(
            f"The biology has shapes {[np.shape(x) for x in biology[:4]]}. Give at least two ages: "
            "by (age, sex), with selectivity by (fleet, age, sex)."
        )
    own = [jnp.broadcast_to(x, selectivity.shape) for x in own]
    inputs = *life, selectivity, *own, jnp.asarray(r0), jnp.asarray(steepness)
    *arrays, r0, steepness = (x.astype(jnp.result_type(float, *inputs)) for x in inputs)
    if recruit_shares is not None and np.shape(recruit_shares) != life[0].shape[1:]:
        raise ValueError(f"Give recruit_shares for each of the {life[0].shape[1]} sexes.")
    shares, power = (
        x if x is None else jnp.asarray(x, r0.dtype) for x in (recruit_shares, curvature)
    )
    stock = Stock(Biology(*arrays), r0, steepness, r0, first_age, spawning_time, recruitment)
    return with_ssb0(replace(stock, recruit_shares=shares, curvature=power))


def with_ssb0(stock: Stock) -> Stock:
    no_fishing = jnp.zeros(len(stock.biology.selectivity), stock.r0.dtype)
    return replace(stock, ssb0=stock.r0 * _per_recruit(stock, no_fishing)[1])


def equilibrium(stock: Stock, f: Float[ArrayLike, "*fleet"] = 0.0) -> Equilibrium:
    """Where the stock settles under each fleet's constant ``f``. By default it is unfished."""
    f = jnp.broadcast_to(jnp.asarray(f, stock.r0.dtype), len(stock.biology.selectivity))
    survivors, ssb, catch = _per_recruit(stock, f)
    spr = ssb * stock.r0 / stock.ssb0
    recruits = stock.r0 * settled_depletion(stock, spr) / spr
    population = Population(recruits * survivors, (recruits * ssb,) * recruitment_lag(stock))
    return Equilibrium(f, spr, recruits, recruits * ssb, recruits * catch, population)


def maximum_sustainable_yield(
    stock: Stock, shares: Float[ArrayLike, " fleet"] | None = None, max_f: ArrayLike = 3.0
) -> Equilibrium:
    """The equilibrium with the largest catch, among those whose Fs add up to at most ``max_f``.

    Several fleets need their ``shares`` of F.
    """
    return highest_yield(stock, partial(jnp.multiply, _as_shares(stock, shares)), max_f)


def highest_yield(
    stock: Stock, by_fleet: Callable[[Scalar], ByFleet], max_f: ArrayLike
) -> Equilibrium:
    limit = jnp.asarray(max_f, stock.r0.dtype)
    return equilibrium(
        stock, by_fleet(highest_peak(lambda f: equilibrium(stock, by_fleet(f)).catch, limit))
    )


def equilibrium_at_spr(
    stock: Stock,
    spr: ArrayLike,
    shares: Float[ArrayLike, " fleet"] | None = None,
    max_f: ArrayLike = 3.0,
) -> Equilibrium:
    """The equilibrium with this spawning potential ratio, such as 0.4.

    If that needs more than ``max_f``, it is the one at that limit, whose ``spr`` is higher.
    """
    shares = _as_shares(stock, shares)
    return settle(stock, lambda f: f * shares, lambda settled: settled.spr - spr, max_f)[0]


def settle(
    stock: Stock,
    by_fleet: Callable[[Scalar], ByFleet],
    gap: Callable[[Equilibrium], Scalar],
    max_f: ArrayLike,
) -> tuple[Equilibrium, Scalar]:
    """The least fished equilibrium that closes a relative ``gap``, and any of it that is left."""
    limit = jnp.asarray(max_f, stock.r0.dtype)
    f, left = lowest_root(lambda f: gap(equilibrium(stock, by_fleet(f))), limit)
    return equilibrium(stock, by_fleet(f)), left


def divided_by_catch(stock: Stock, catch_shares: ByFleet, f: Scalar) -> ByFleet:
    """The parts of a constant ``f`` with which the fleets take these shares of the catch."""
    biology = stock.biology

    def improved(_: int, by_fleet: ByFleet) -> ByFleet:
        z = biology.natural_mortality + jnp.tensordot(by_fleet, biology.selectivity, 1)
        present, alive = decay(z)
        mean_numbers = _per_recruit(stock, by_fleet)[0] / alive * present
        counted = biology.selectivity * weight_in_catch(biology)
        parts = catch_shares / jnp.tensordot(counted, mean_numbers, 2)
        return f * parts / parts.sum()

    return lax.fori_loop(0, _SHARING_STEPS, improved, f * catch_shares)


def _as_shares(stock: Stock, shares: ArrayLike | None) -> ByFleet:
    fleets = len(stock.biology.selectivity)
    parts = jnp.asarray([1] if shares is None else shares, stock.r0.dtype)
    if parts.shape != (fleets,):
        raise ValueError(f"Give shares: each of the {fleets} fleets' share of F.")
    return parts / total(parts)


def survivorship(z: Float[Array, "age sex"], dying: Float[Array, "age sex"]) -> Array:
    """In equilibrium, for each fish of the first age. ``dying`` is ``1 - exp(-z)``."""
    ages = len(z)
    arrivals = jnp.exp(-np.tri(ages, k=-1, dtype=z.dtype) @ z)
    return arrivals / jnp.where(np.arange(ages)[:, None] == ages - 1, dying, 1)


def _per_recruit(stock: Stock, f: ByFleet) -> tuple[Float[Array, "age sex"], Scalar, Scalar]:
    """Follow one recruit through its life: its survivors, spawning output and catch."""
    if stock._age_by_age and stock.recruit_shares is None:
        return _per_recruit_of_many(stock, f)
    biology, shares = stock.biology, stock.recruit_shares
    f_at_age = f[:, None, None] * biology.selectivity
    z = biology.natural_mortality + total(f_at_age)
    present, alive = decay(z)
    numbers = survivorship(z, z * present) * (1 / z.shape[1] if shares is None else shares)
    ssb = jnp.sum(numbers * jnp.exp(-stock.spawning_time * z) * biology.spawning_output)
    return numbers * alive, ssb, jnp.sum(f_at_age * weight_in_catch(biology) * numbers * present)


def _per_recruit_of_many(
    stock: Stock, f: ByFleet
) -> tuple[Float[Array, "age sex"], Scalar, Scalar]:
    """The same an age at a time, which a CPU does far faster for thousands of draws."""
    biology, time, by_fleet = stock.biology, stock.spawning_time, list(f)
    ages, sexes = biology.weight.shape

    def one_age(carry: _Sums, inputs: tuple[Array, Biology]) -> tuple[_Sums, Array]:
        (arrivals, ssb, catch), (is_plus_group, now) = carry, inputs
        survivors = []
        for sex, arriving in enumerate(arrivals):
            fishing = total(map(jnp.multiply, by_fleet, now.selectivity[:, sex]))
            z = now.natural_mortality[sex] + fishing
            present, alive = decay(z)
            numbers = arriving / jnp.where(is_plus_group, z * present, 1)
            ssb += numbers * now.spawning_output[sex] * (decay(time * z)[1] if time else 1)
            landed = now.weight[sex] * fishing
            if now.catch_weight is not None:
                landed = total(
                    map(jnp.multiply, by_fleet, (now.selectivity * now.catch_weight)[:, sex])
                )
            catch += numbers * landed * present
            survivors.append(numbers * alive)
        return (survivors, ssb, catch), jnp.stack(survivors)

    zero = jnp.zeros((), biology.weight.dtype)
    by_age = np.arange(ages) == ages - 1, jax.tree.map(lambda x: jnp.moveaxis(x, -2, 0), biology)
    (_, ssb, catch), survivors = loops.scan(
        one_age, ([zero + 1 / sexes] * sexes, zero, zero), by_age, MOST_UNROLLED // sexes
    )
    return survivors, ssb, catch
