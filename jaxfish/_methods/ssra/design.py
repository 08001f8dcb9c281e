"""An SSRA's arrays and structure, and the parts of its equations that all its forms share."""

from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add, mul
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxfish import dynamics
from jaxfish._cpu.rows import Grouping
from jaxfish._methods.ssra.at_age import AtAge, Structure
from jaxfish._methods.ssra.inputs.parameters import is_shock, shared_error_names
from jaxfish.dynamics import Biology, Population, Stock
from jaxfish.dynamics._equilibrium import divided_by_catch, settle, with_ssb0
from jaxfish.dynamics._history import Variability
from jaxfish.dynamics._population import Recruitment, Scalar
from jaxfish.inference._priors import Family

Parameters = dict[str, Scalar]
ByYear = Float[Array, " year"]


class Years(NamedTuple):
    """One row per model year, ramp included. A precision of zero marks a missing observation."""

    catch: Float[Array, "year fleet"]
    f_low: ByYear
    f_high: ByYear
    deviates: ByYear  # 1 where recruits have a deviation
    follows: ByYear  # 1 where last year's recruits had one too
    gradient: ByYear  # V(t) / V(t - 1), in row t
    gradient_precision: ByYear
    z: ByYear
    z_precision: ByYear
    log_index: Float[Array, "year index"]
    index_variance: Float[Array, "year index"]
    index_seen: Float[Array, "year index"]
    depletion_seen: Float[Array, "year prior"]
    index_loadings: Float[Array, "year index error"] | None = None  # on errors that years share

    def shared_errors(self, parameters: Parameters) -> Array:
        """In the log indices, by any year, index and any draws. It takes NumPy or JAX."""
        assert self.index_loadings is not None
        xp, count = self.index_loadings.__array_namespace__(), self.index_loadings.shape[-1]
        errors = [parameters[name] for name in shared_error_names(count)]
        by_error = xp.moveaxis(self.index_loadings, -1, 0)[(..., *[None] * errors[0].ndim)]
        return reduce(add, map(mul, by_error, errors))


class Centering(NamedTuple):
    """The stock that a sampler's coordinates are relative to. It never changes the posterior."""

    f: Float[Array, "year age sex"]
    depletion: ByYear  # of the parents of each year's recruits
    log_recruits: Scalar  # over R0, so that one coordinate carries a long tail in the stock's size
    centered: ByYear  # from 0, where a coordinate is an innovation, to 1, where it is log recruits
    pooled: Float[Array, " year_class"]  # as in ``year_classes``, with the initial ages first
    followed: Scalar  # 0 if earlier F is taken to be ``f``, and 1 if it follows the catches


class Data(NamedTuple):
    """Every number of one run. Changing them does not compile the model again."""

    biology: Biology
    years: Years
    # What a fish counts for in each abundance that is observed. The first is the fishery's.
    abundance_weights: Float[Array, "abundance age sex"]
    # What a survivor adds to the vulnerable biomass of later years.
    future_weights: Float[Array, "horizon age sex"]
    tables: Float[Array, "parameter knot"]  # of the priors' quantiles
    fixed: Parameters
    depletion_priors: Float[Array, "prior constant"]
    first_shares: Float[Array, " fleet"]  # before the first year: of F, or else of the catch
    max_f: Scalar
    reference_m: Scalar
    bias_correction: Scalar  # 0 or 1
    equilibrium_catch: Scalar
    mortality_ages: Float[Array, "age sex"] | None  # each one's share in the Z that is observed
    reference_years: Float[Array, " recorded"] | None  # 1 where a year sets the future fleet mix
    at_age: AtAge | None = None
    last_year: Int[ArrayLike, ""] | None = None  # its row, if idle ones may follow
    centering: Centering | None = None
    idle_catches: Scalar | None = None  # how many catches those add


@dataclass(frozen=True)
class Design:
    """What the compiled model is specialized on: a feature that is off is never traced."""

    first_age: int
    spawning_time: float
    recruitment: Recruitment
    classes: Grouping
    newton_steps: int
    free: tuple[str, ...]
    lead_in: int  # the ramp years and the first recorded one
    abundance_times: tuple[float, ...]
    index_abundances: tuple[int, ...]  # which abundance each index follows
    depletion_families: tuple[Family, ...]
    begins: Literal["unfished", "depletion", "catch", "catch by fleet"]
    autocorrelated: bool
    has_gradients: bool
    has_mortality: bool
    at_age: Structure | None = None

    def unfished_stock(self, data: Data, parameters: Parameters) -> Stock:
        """Of one draw."""
        mortality = data.biology.natural_mortality * parameters["m_multiplier"]
        biology = data.biology._replace(natural_mortality=mortality)
        r0 = jnp.asarray(parameters["r0"])
        stock = Stock(
            biology,
            r0,
            parameters["steepness"],
            r0,
            self.first_age,
            self.spawning_time,
            self.recruitment,
        )
        return with_ssb0(
            jax.tree.map(
                jnp.asarray,
                replace(stock, _newton_steps=self.newton_steps, _age_by_age=not self.at_age),
            )
        )

    def stock_of_draws(self, data: Data, parameters: Parameters, ssb0: Scalar) -> Stock:
        """The same for a last axis of particles, whose unfished SSB is known."""
        biology = jax.tree.map(lambda x: x[..., None], data.biology)
        mortality = biology.natural_mortality * parameters["m_multiplier"]
        arrays = (
            biology._replace(natural_mortality=mortality),
            parameters["r0"],
            parameters["steepness"],
            ssb0,
        )
        stock = Stock(*arrays, self.first_age, self.spawning_time, self.recruitment)
        return replace(
            stock, _classes=self.classes, _newton_steps=self.newton_steps, _age_by_age=True
        )

    def first_population(
        self, data: Data, parameters: Parameters, stock: Stock
    ) -> tuple[Population, Scalar]:
        """One draw's equilibrium before the first year, and its relative gap if there is none."""
        if self.begins == "unfished":
            return dynamics.equilibrium(stock).population, jnp.zeros_like(data.max_f)

        def gap(settled: dynamics.Equilibrium) -> Scalar:
            if self.begins == "depletion":
                return settled.ssb / stock.ssb0 - parameters["initial_depletion"]
            return 1 - settled.catch / data.equilibrium_catch

        by_fleet = partial(jnp.multiply, data.first_shares)
        if self.begins == "catch by fleet":
            by_fleet = partial(divided_by_catch, stock, data.first_shares)
        settled, left = settle(stock, by_fleet, gap, data.max_f)
        return settled.population, left

    def variability(self, data: Data, parameters: Parameters) -> Variability:
        rho = parameters["autocorrelation"] if self.autocorrelated else None
        survival_sd = None
        if any(map(is_shock, self.free)):  # all ages share a year's
            survival_sd = jnp.full((len(data.biology.weight), 1), parameters["sigma_survival"])
        return Variability(parameters["sigma_r"], data.bias_correction, rho, survival_sd)

    def survival_errors(self, parameters: Parameters) -> ByYear | None:
        """In the log of the survivors that enter each year."""
        if not (shocks := [parameters[name] for name in self.free if is_shock(name)]):
            return None
        return jnp.pad(parameters["sigma_survival"] * jnp.stack(shocks), (self.lead_in, 0))

    def deviation_moments(
        self, data: Data, parameters: Parameters, previous: Scalar | None, now: Years
    ) -> tuple[Scalar, Scalar]:
        """The mean and SD of a year's recruitment deviation, given the one before."""
        sd, correction, rho, _ = self.variability(data, parameters)
        rho = None if rho is None else rho * now.follows
        return Variability(sd * now.deviates, correction, rho).moments(previous)
