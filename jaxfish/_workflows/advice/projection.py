"""Projections of posterior draws: a year under one catch, or many years under many rules."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxfish._cpu.noise import normal
from jaxfish._cpu.rows import total
from jaxfish._runtime.engine import compile_quickly
from jaxfish._workflows.advice.fleets import FishingYear
from jaxfish._workflows.advice.targets import Fishery
from jaxfish._workflows.state import ByDraw

CONSTANT_CATCH, CONSTANT_F, CONTROL_RULE, GIVEN_F = range(4)

_Depletion = TypeVar("_Depletion", Array, np.ndarray)
Noise = Float[Array, "1+shock draw"]  # of a year's recruits, and then of its survivors


class Rules(NamedTuple):
    """``level`` is a catch, a multiple of Fmsy, the control rule's buffer, or an F."""

    kind: Int[Array, " scenario"]
    level: Float[Array, " scenario"]
    basis: Int[Array, ""]  # of the control rule
    limits: Float[Array, "2"]  # its depletions


class Future(NamedTuple):
    ssb: Float[Array, "*scenario_and_year draw"]
    f: Float[Array, "*scenario_and_year draw"]
    catch: Float[Array, "*scenario_and_year draw"]
    solved: Bool[Array, "*scenario_and_year draw"]


class Taken(NamedTuple):
    ofl: ByDraw  # the catch at the target F, whatever was taken
    depletion: ByDraw
    weight: Float[Array, "fleet draw"]  # that each fleet was to take
    numbers: Float[Array, "fleet draw"]
    year: Future


def control_rule(depletion: _Depletion, limits: Array | tuple[float, float]) -> _Depletion:
    """The share of the acceptable catch that the 40-10 rule allows."""
    lower, upper = limits
    return ((depletion - lower) / (upper - lower) * upper / depletion.clip(min=1e-12)).clip(0, 1)


def one_year(
    key: PRNGKeyArray,
    fishery: Fishery,
    basis: Int[Array, ""],
    catch: Float[Array, ""],
    as_limit: Bool[Array, ""],
) -> tuple[Fishery, Taken]:
    """The ``catch`` is divided among the fleets ``as_limit`` is, or else by their usual shares."""
    coming = coming_year(fishery, noise_of(key, fishery, fishery.year))
    limit = coming.at(coming.divided_f(fishery.targets.f[basis]))[1].catch
    weight = coming.divided_catch(catch, jnp.where(as_limit, limit, fishery.catch_shares))
    after, year = coming.taking(weight)
    future = Future(year.ssb, total(year.f), total(year.catch), year.solved)
    numbers = weight / coming.rates(year.f)[1]
    return after, Taken(total(limit), coming.depletion(), weight, numbers, future)


def project(key: PRNGKeyArray, first: Fishery, rules: Rules, *, years: int) -> Future:
    """Every scenario meets the same recruits. A catch out of reach is fished at ``max_f``."""
    noise = jax.vmap(lambda k: noise_of(key, first, first.year + k))(
        jnp.arange(years, dtype="int32")
    )

    def scenario(kind: Array, level: Array) -> Future:
        def step(state: PyTree, noise: Noise) -> tuple[PyTree, Array]:
            now = first.state._replace(population=state[0], deviation=state[1])
            coming = coming_year(first._replace(state=now), noise)
            limit = coming.at(coming.divided_f(first.targets.f[rules.basis]))[1].catch
            by_rule = level * control_rule(coming.depletion(), rules.limits) * total(limit)
            whole = jnp.where(kind == CONTROL_RULE, by_rule, (kind == CONSTANT_CATCH) * level)
            shares = jnp.where(kind == CONTROL_RULE, limit, first.catch_shares)
            taken = coming.taking(coming.divided_catch(whole, shares))[1]
            asked = coming.divided_f(level * jnp.where(kind == GIVEN_F, 1, first.targets.f[0]))
            by_f = (kind == CONSTANT_F) | (kind == GIVEN_F)
            after, year = coming.at(jnp.where(by_f, asked, taken.f))
            # As one array, a GPU stores them with one kernel.
            rows = jnp.stack([year.ssb, total(year.f), total(year.catch), taken.solved])
            return (after.state.population, after.state.deviation), rows

        rows = lax.scan(step, (first.state.population, first.state.deviation), noise)[1]
        return Future(rows[:, 0], rows[:, 1], rows[:, 2], rows[:, 3] > 0)

    return jax.vmap(scenario)(rules.kind, rules.level)


def noise_of(key: PRNGKeyArray, fishery: Fishery, year: Int[Array, ""]) -> Noise:
    like, shocks = fishery.targets.f[0], fishery.state.shocks
    recruits = normal(own := jax.random.fold_in(key, year), like.shape, like.dtype)
    if not shocks:
        return recruits[None]
    survival = normal(jax.random.fold_in(own, 1), (shocks, *like.shape), like.dtype)
    return jnp.vstack([recruits, survival])


def coming_year(fishery: Fishery, noise: Noise) -> FishingYear:
    state = fishery.state.shocked(noise[1:])
    return FishingYear(fishery._replace(state=state), state.next_deviation(noise[0]))


compile_quickly(one_year, project, seldom_run=True)
