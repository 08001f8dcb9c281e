"""Posterior draws after their last recorded year, and the one step into the future from there.

Advice and the closed loop need nothing else of a model. Arrays have a last axis of draws, which
has length 1, or is left out of a scalar, where all draws agree.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxfish import dynamics
from jaxfish._cpu.rows import total
from jaxfish.dynamics._history import Variability, biology_by_year, mean_biology, reference_shares
from jaxfish.dynamics._population import recruitment_lag, weight_in_catch

_T = TypeVar("_T")

ByDraw = Float[Array, " draw"]


class State(NamedTuple):
    """The stock between two years. Every catch is counted in weight."""

    stock: dynamics.Stock
    variability: Variability
    population: dynamics.Population
    deviation: ByDraw | None  # the last year's, if deviations are autocorrelated

    def next_deviation(self, noise: ByDraw) -> ByDraw:
        """Of the coming year's recruits, from a standard normal."""
        mean, sd = self.variability.moments(self.deviation)
        return mean + sd * noise

    @property
    def shocks(self) -> int:
        """How many standard normals a year's process error in survival takes."""
        sd = self.variability.survival_sd
        return 0 if sd is None else sd.shape[1]

    def shocked(self, noise: Float[Array, "shock draw"]) -> "State":
        """With that error in its survivors."""
        if (sd := self.variability.survival_sd) is None:
            return self
        survivors = self.population.survivors * jnp.exp(jnp.sum(sd * noise, 1))[:, None]
        return self._replace(population=self.population._replace(survivors=survivors))

    def step(
        self, deviation: ByDraw, shift: Array | float = 0.0, **fishing: Array
    ) -> tuple["State", dynamics.Year]:
        """``shift`` adds to log recruits, and unlike the ``deviation`` is not remembered."""
        population, year = dynamics.step(self.stock, self.population, deviation + shift, **fishing)
        remembered = None if self.deviation is None else deviation
        return self._replace(population=population, deviation=remembered), year


class Sampler(NamedTuple):
    """How one source of compositions will sample the stock."""

    selectivity: Float[Array, "age sex #draw"]
    reading: Float[Array, "age sex bin #draw"]  # the probability that a fish goes in each bin
    theta: ByDraw | None


class Surveys(NamedTuple):
    """How future data will follow the stock. The first abundance is the fishery's."""

    counted: Float[Array, "abundance age sex #draw"]  # what a fish adds to each abundance
    abundances: Float[Array, "year abundance draw"]  # in the recorded years
    extra_sd: tuple[ByDraw, ...]  # by index
    shared_errors: Float[Array, "year index draw"] | None = None  # in the log indices
    mortality_ages: Float[Array, "age sex"] | None = None  # each one's share in an estimate of Z
    reference_m: ByDraw | float = 0.0  # or else what that adds to F
    catch_sd: Float[Array, " fleet"] | None = None  # of the log of a reported catch
    samplers: tuple[Sampler, ...] = ()


class Recorded(NamedTuple):
    """The recorded years, and the state that they led to."""

    state: State
    biology: dynamics.Biology | None  # by year, if it may change
    ssb: Float[Array, "year draw"]
    f: Float[Array, "year fleet draw"]
    catch: Float[Array, "year fleet #draw"]  # in weight
    deviations: Float[Array, "year draw"]
    surveys: Surveys | None = None
    shares: Float[Array, "2 fleet draw"] | None = (
        None  # of the future's F and catch, if it has its own
    )


def recorded(history: dynamics.History) -> Recorded:
    """Of one draw."""
    years, first = history.years, history._spin_up
    biology = jax.tree.map(lambda x: x[first:] if len(x) > 1 else x, biology_by_year(history))
    by_year = years.ssb, years.f, catch_in_weight(history), history.deviations
    state, shares = last_state(history), history._future_shares
    if shares is not None:
        future = state.stock.biology
        each = future.selectivity * weight_in_catch(future) * years.numbers[-1]
        caught = shares * each.sum((1, 2)) + 1e-30
        shares = jnp.stack([shares, caught / caught.sum()])
    return Recorded._make([state, biology, *(x[first:] for x in by_year), None, shares])


def last_state(history: dynamics.History) -> State:
    """Of one draw."""
    years, stock = history.years, future_stock(history)
    last = len(years.ssb) - 1 if history._last_row is None else history._last_row
    spawned = (years.ssb[jnp.maximum(last - k, 0)] for k in reversed(range(recruitment_lag(stock))))
    population = dynamics.Population(years.numbers[last] * jnp.exp(-years.z[last]), tuple(spawned))
    variability = jax.tree.map(
        lambda x: jnp.asarray(x, years.ssb.dtype),
        Variability._make(getattr(history, name) for name in Variability._fields),
    )
    deviation = None if history.autocorrelation is None else history.deviations[last]
    return State(stock, variability, population, deviation)


def future_stock(history: dynamics.History) -> dynamics.Stock:
    """With the mean biology of the reference years."""
    biology = history._future or mean_biology(biology_by_year(history), reference_shares(history))
    return replace(history.stock, biology=biology)


def yield_at_msy(history: dynamics.History) -> dynamics.Equilibrium:
    """With the biology and the mix of fleets of the reference years."""
    shares = fleet_shares(reference_shares(history), history.years.f)
    return dynamics.maximum_sustainable_yield(future_stock(history), shares, history.max_f)


def weight_by_fleet(biology: dynamics.Biology) -> Float[Array, "#year #fleet age sex"]:
    """What a fish weighs in a catch, from the biology by year."""
    weight = weight_in_catch(biology)
    return weight[:, None] if biology.catch_weight is None else weight


def catch_in_weight(history: dynamics.History) -> Float[Array, "year fleet"]:
    return jnp.sum(history.years.catch_at_age * weight_by_fleet(biology_by_year(history)), (2, 3))


def fleet_shares(
    years: Float[Array, " year"], by_fleet: Float[Array, "year fleet *draws"]
) -> Float[Array, "fleet *draws"]:
    """From F or catch, each fleet's share over some years, which are given by their weights."""
    summed = jnp.tensordot(years, by_fleet, 1) + 1e-30
    return summed / total(summed)


def each_draw(function: Callable[..., _T], *trees: PyTree) -> _T:
    """Map a function of one draw over the last axis, which some arrays may not have in full."""
    draws = max(x.shape[-1] for x in jax.tree.leaves(trees) if jnp.ndim(x))
    axes = jax.tree.map(lambda x: -1 if jnp.shape(x)[-1:] == (draws,) else None, trees)
    shared = jax.tree.map(lambda x: x[..., 0] if jnp.ndim(x) and x.shape[-1] < draws else x, trees)
    return jax.vmap(function, axes, -1)(*shared)
