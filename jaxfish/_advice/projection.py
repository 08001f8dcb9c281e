"""Projections of posterior draws: a year under one catch, or many years under many rules."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxfish._advice.fleets import Season
from jaxfish._advice.outlook import Outlook
from jaxfish._advice.state import next_deviation
from jaxfish._cpu.noise import normal
from jaxfish._cpu.rows import total
from jaxfish._runtime.engine import compile_quickly
from jaxfish.models._ssra.design import Data
from jaxfish.models._ssra.sequential import Model, Particles

CONSTANT_CATCH, CONSTANT_F, CONTROL_RULE, GIVEN_F = range(4)

_Depletion = TypeVar("_Depletion", Array, np.ndarray)


class Rules(NamedTuple):
    """``level`` is a catch, a multiple of Fmsy, the control rule's buffer, or an F."""

    kind: Int[Array, " scenario"]
    level: Float[Array, " scenario"]
    basis: Int[Array, ""]  # of the control rule
    limits: Float[Array, "2"]  # its depletions


class Future(NamedTuple):
    ssb: Float[Array, "*scenario_and_year particle"]
    f: Float[Array, "*scenario_and_year particle"]
    catch: Float[Array, "*scenario_and_year particle"]
    solved: Bool[Array, "*scenario_and_year particle"]


class Taken(NamedTuple):
    ofl: Particles  # the catch at the target F, whatever was taken
    depletion: Particles
    weight: Float[Array, "fleet particle"]  # that each fleet was to take
    numbers: Float[Array, "fleet particle"]
    year: Future


def control_rule(depletion: _Depletion, limits: Array | tuple[float, float]) -> _Depletion:
    """The share of the acceptable catch that the 40-10 rule allows."""
    lower, upper = limits
    return ((depletion - lower) / (upper - lower) * upper / depletion.clip(min=1e-12)).clip(0, 1)


def one_year(
    key: PRNGKeyArray,
    data: Data,
    outlook: Outlook,
    basis: Int[Array, ""],
    catch: Float[Array, ""],
    as_limit: Bool[Array, ""],
    *,
    model: Model,
) -> tuple[Outlook, Taken]:
    """The ``catch`` is divided among the fleets ``as_limit`` is, or else by their usual shares."""
    season = _season(model, data, outlook, _noise(key, outlook, outlook.year))
    limit = season.at(season.divided_f(outlook.targets.f[basis]))[1].catch
    weight = season.divided_catch(catch, jnp.where(as_limit, limit, outlook.catch_shares))
    after, year = season.taking(weight)
    found = Future(year.ssb, total(year.f), total(year.catch), year.solved)
    numbers = weight / season.rates(year.f)[1]
    return after, Taken(total(limit), season.depletion(), weight, numbers, found)


def project(
    key: PRNGKeyArray, data: Data, first: Outlook, rules: Rules, *, model: Model, years: int
) -> Future:
    """Every scenario meets the same recruits. A catch out of reach is fished at ``max_f``."""
    noise = jax.vmap(lambda k: _noise(key, first, first.year + k))(jnp.arange(years, dtype="int32"))

    def scenario(kind: Array, level: Array) -> Future:
        def step(state: PyTree, noise: Particles) -> tuple[PyTree, Array]:
            now = first.now._replace(population=state[0], deviation=state[1])
            season = _season(model, data, first._replace(now=now), noise)
            limit = season.at(season.divided_f(first.targets.f[rules.basis]))[1].catch
            by_rule = level * control_rule(season.depletion(), rules.limits) * total(limit)
            whole = jnp.where(kind == CONTROL_RULE, by_rule, (kind == CONSTANT_CATCH) * level)
            shares = jnp.where(kind == CONTROL_RULE, limit, first.catch_shares)
            taken = season.taking(season.divided_catch(whole, shares))[1]
            given = season.divided_f(level * jnp.where(kind == GIVEN_F, 1, first.targets.f[0]))
            by_f = (kind == CONSTANT_F) | (kind == GIVEN_F)
            after, year = season.at(jnp.where(by_f, given, taken.f))
            # As one array, a GPU stores them with one kernel.
            rows = jnp.stack([year.ssb, total(year.f), total(year.catch), taken.solved])
            return (after.now.population, after.now.deviation), rows

        found = lax.scan(step, (first.now.population, first.now.deviation), noise)[1]
        return Future(found[:, 0], found[:, 1], found[:, 2], found[:, 3] > 0)

    return jax.vmap(scenario)(rules.kind, rules.level)


def _noise(key: PRNGKeyArray, outlook: Outlook, year: Int[Array, ""]) -> Particles:
    ssb0 = outlook.now.stock.ssb0
    return normal(jax.random.fold_in(key, year), ssb0.shape, ssb0.dtype)


def _season(model: Model, data: Data, outlook: Outlook, noise: Particles) -> Season:
    return Season(data, outlook, next_deviation(model, data, outlook.now, noise))


compile_quickly(one_year, project, seldom_run=True)
