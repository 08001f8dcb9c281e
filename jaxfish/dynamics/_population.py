"""One year of an age- and sex-structured stock, and a run of years.

The fits call these same functions with a last axis of particles on every array, which is ``draws``
in the shapes.
"""

from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxfish._cpu.newton import MOST_STEPS, Classes, decay
from jaxfish._cpu.rows import ByClass, ByGroup, Grouping, computed_once, total
from jaxfish._runtime.forms import by_device
from jaxfish.dynamics._baranov import solve_for

Recruitment = Literal["beverton_holt", "ricker", "hockey_stick"]
Scalar = Float[Array, "*#draws"]
ByFleet = Float[Array, "fleet *#draws"]

_SHARPNESS = 32  # of a hockey stick's corner, which is rounded by 2% so that the yield has a peak
_NO_SPAWNERS = 1e-30


class Biology(NamedTuple):
    """Life history, and how each fleet selects the fish.

    Attributes:
        natural_mortality: A yearly rate above zero, by age and sex.
        weight: Of one fish, in the unit of the catch.
        spawning_output: Of one fish, such as maturity times weight. It must be zero at age 0.
        selectivity: By fleet, age and sex.
        catch_weight: What a fish counts for in each fleet's catch, if not ``weight``. Ones give a
            catch in numbers.
    """

    natural_mortality: ByClass
    weight: ByClass
    spawning_output: ByClass
    selectivity: Float[Array, "fleet age sex *#draws"]
    catch_weight: Float[Array, "fleet age sex *#draws"] | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stock:
    """A stock's biology and its recruitment curve. Make one with ``unfished_stock``.

    Attributes:
        biology: What holds in every year, unless ``project`` is given it by year.
        r0: Unfished recruits of both sexes, at the first age.
        steepness: The share of those that a fifth of the unfished spawners produce.
        ssb0: Unfished spawning output.
        recruit_shares: The fish of each sex at the first age, for each recruit. None is even.
        curvature: A power of depletion in the curve, which None leaves at 1. It makes Shepherd's
            curve of Beverton and Holt's, and the survival curve of Taylor et al. of Ricker's.
    """

    biology: Biology
    r0: Scalar
    steepness: Scalar
    ssb0: Scalar
    first_age: int = field(default=1, metadata={"static": True})
    spawning_time: float = field(default=0.0, metadata={"static": True})
    recruitment: Recruitment = field(default="beverton_holt", metadata={"static": True})
    _classes: Grouping = field(default=Grouping(), metadata={"static": True})
    _newton_steps: int = field(default=MOST_STEPS, metadata={"static": True})
    _age_by_age: bool = field(default=False, metadata={"static": True})
    _: KW_ONLY
    recruit_shares: Float[Array, "sex *#draws"] | None = None
    curvature: Scalar | None = None


class Population(NamedTuple):
    """The stock between two years. ``equilibrium`` gives one to start from.

    Attributes:
        survivors: Numbers by age and sex at the end of a year, before they age.
        past_ssb: The spawning output of each year whose young are yet to recruit, oldest first.
    """

    survivors: ByClass
    past_ssb: tuple[Scalar, ...]


class Year(NamedTuple):
    """What happened in a year. From ``project``, each has a first axis of years.

    Attributes:
        numbers: By age and sex, at the start of the year.
        f: Each fleet's fishing mortality, at a selectivity of 1.
        z: Total mortality by age and sex.
        catch_at_age: In numbers, by fleet, age and sex.
        catch: By fleet.
        recruits: Of both sexes.
        ssb: Spawning output, at the time of spawning.
        solved: False if the catch that was asked for could not be taken.
    """

    numbers: ByClass
    f: ByFleet
    z: ByClass
    catch_at_age: Float[Array, "fleet age sex *draws"]
    catch: ByFleet
    recruits: Scalar
    ssb: Scalar
    solved: Bool[Array, "*draws"]


def step(
    stock: Stock,
    population: Population,
    deviation: ArrayLike = 0.0,
    *,
    catch: Float[ArrayLike, "fleet *#draws"] | None = None,
    f: Float[ArrayLike, "fleet *#draws"] | None = None,
    max_f: ArrayLike = 3.0,
) -> tuple[Population, Year]:
    """Recruit, fish and survive one year. Give either each fleet's ``catch`` or its ``f``.

    ``deviation`` is the log of the recruits over those of the curve. A catch that would need an F
    above ``max_f`` is fished at that limit.
    """
    if (catch is None) == (f is None):
        raise ValueError("Give either catch or f, with a value for each fleet.")
    biology, classes = stock.biology, stock._classes
    recruits = expected_recruits(stock, population) * jnp.exp(deviation)
    numbers = a_year_older(population.survivors, recruits, stock.recruit_shares)
    by_fleet = jnp.asarray(f if catch is None else catch, numbers.dtype)
    if by_fleet.shape[:1] != biology.selectivity.shape[:1]:
        raise ValueError(f"Give catch or f for each of {len(biology.selectivity)} fleets.")
    fishing, solved = by_fleet, jnp.ones(numbers.shape[2:], bool)
    if catch is not None:
        by_group, own = jax.vmap(classes.distinct), biology.catch_weight
        exposed = Classes(
            classes.merged(numbers, biology.weight) if own is None else classes.distinct(numbers),
            by_group(biology.selectivity),
            classes.distinct(biology.natural_mortality),
            None if own is None else by_group(biology.selectivity * own),
        )
        fishing, solved = solve_for(
            by_fleet, exposed, jnp.asarray(max_f, numbers.dtype), stock._newton_steps
        )
    f_at_age = fishing[:, None, None] * biology.selectivity
    z = biology.natural_mortality + total(f_at_age)
    catch_at_age = f_at_age * numbers * decay(z)[0]
    weighed = catch_at_age * weight_in_catch(biology)
    landed = weighed.sum((1, 2))
    if classes.groups:  # unrolled
        landed = jnp.stack([classes.sum(x, jnp.ones_like(biology.weight)) for x in weighed])
    ssb = _abundance(stock, numbers, fishing, biology.spawning_output, stock.spawning_time)
    half = classes.spread(_survival(stock, fishing, 0.5), numbers)  # as for a mid-year index
    return (
        Population(numbers * half * half, (*population.past_ssb, ssb)[1:]),
        Year(numbers, fishing, z, catch_at_age, landed, recruits, ssb, solved),
    )


def project(
    stock: Stock,
    population: Population,
    deviations: Float[ArrayLike, " year"],
    *,
    catch: Float[ArrayLike, "year fleet"] | None = None,
    f: Float[ArrayLike, "year fleet"] | None = None,
    max_f: Float[ArrayLike, "*year"] = 3.0,
    biology: Biology | None = None,
    survival_errors: Float[ArrayLike, " year"] | None = None,
) -> tuple[Population, Year]:
    """``step`` through some years. Returns the last population, and every year.

    ``biology`` changes the life history or selectivity over time: each of its arrays may have a
    first axis of years. The recruitment curve stays that of ``stock``. Each of the
    ``survival_errors`` is added to the log of the survivors that enter its year.
    """
    deviations = jnp.asarray(deviations, population.survivors.dtype)
    if biology and biology.catch_weight is not None and stock.biology.catch_weight is None:
        raise ValueError("Give the stock's own biology a catch_weight too.")
    changing = {
        name: jnp.broadcast_to(jnp.asarray(own, usual.dtype), deviations.shape[:1] + usual.shape)
        for name, own, usual in zip(Biology._fields, biology or (), stock.biology, strict=False)
        if own is not None and usual is not None
    }
    fishing = {name: jnp.asarray(x) for name, x in (("catch", catch), ("f", f)) if x is not None}
    fishing["max_f"] = jnp.broadcast_to(jnp.asarray(max_f), len(deviations))

    errors = None if survival_errors is None else jnp.asarray(survival_errors, deviations.dtype)

    def one_year(population: Population, inputs: PyTree) -> tuple[Population, Year]:
        deviation, changes, fishing, error = inputs
        if error is not None:
            population = population._replace(survivors=population.survivors * jnp.exp(error))
        now = replace(stock, biology=stock.biology._replace(**changes))
        return step(now, population, deviation, **fishing)

    # A gradient works each year out again, which is quicker than storing its many small terms.
    return lax.scan(
        jax.checkpoint(one_year, prevent_cse=False),
        population,
        (deviations, changing, fishing, errors),
    )


def weight_in_catch(biology: Biology) -> Float[Array, "*fleet age sex"]:
    return biology.weight if biology.catch_weight is None else biology.catch_weight


def abundance(
    year: Year, weights: Float[ArrayLike, "#age #sex"], time: ArrayLike = 0.5
) -> Float[Array, "*year"]:
    """The sum of numbers times ``weights`` at a fraction ``time`` of a year, or of each year.

    For vulnerable biomass, the weights are selectivity times weight.
    """
    weights = jnp.asarray(weights)
    weights = weights[:, None] if weights.ndim == 1 else weights
    return jnp.sum(year.numbers * jnp.exp(-year.z * time) * weights, (-2, -1))


def numbers_present(year: Year, time: float | None) -> Float[Array, "*year age sex"]:
    """At a time of year, or else on average over it."""
    return year.numbers * (decay(year.z)[0] if time is None else jnp.exp(-time * year.z))


def recruitment_lag(stock: Stock) -> int:
    """The years from spawning to recruiting. Fish spawned within a year miss its start."""
    return max(stock.first_age, int(stock.spawning_time > 0))


def abundance_of_draws(stock: Stock, year: Year, weights: ByClass, time: float) -> Scalar:
    """``abundance`` in one year, for a last axis of particles."""
    summed = _abundance(stock, year.numbers, year.f, weights, time)
    return by_device(summed, cpu=lambda x: computed_once(x, x), default=lambda x: x)


def expected_recruits(stock: Stock, population: Population) -> Scalar:
    """The coming year's recruits before any deviation."""
    if population.past_ssb:
        ssb = population.past_ssb[0]
    else:  # recruits of age 0 are spawned at the start of their own year
        parents = a_year_older(population.survivors, jnp.zeros_like(stock.ssb0))
        ssb = stock._classes.sum(parents, stock.biology.spawning_output)
    return recruits_from(stock, ssb)


def recruits_from(stock: Stock, ssb: Scalar) -> Scalar:
    """The recruitment curve."""
    h, depletion, power = stock.steepness, ssb / stock.ssb0, stock.curvature
    if stock.recruitment == "hockey_stick":
        bend, logs = _SHARPNESS * jnp.log(0.2 / h), _SHARPNESS * jnp.log(depletion + _NO_SPAWNERS)
        fall = jax.nn.softplus(bend) - jax.nn.softplus(bend - logs)
        return stock.r0 * jnp.exp(fall / _SHARPNESS)
    density, fifth = (depletion, 0.2) if power is None else (depletion**power, 0.2**power)
    if stock.recruitment == "ricker":
        return stock.r0 * depletion * jnp.exp(jnp.log(5 * h) * (1 - density) / (1 - fifth))
    if power is None:
        return stock.r0 * (4 * h * ssb / (stock.ssb0 * (1 - h) + (5 * h - 1) * ssb))
    return stock.r0 * depletion * 5 * h * (1 - fifth) / (1 - 5 * h * fifth + (5 * h - 1) * density)


def settled_depletion(stock: Stock, spr: Scalar) -> Scalar:
    """Where the curve just replaces the spawners. It is at most zero if it never does."""
    h, power = stock.steepness, stock.curvature
    if stock.recruitment == "hockey_stick":
        room = 1 + (0.2 / h) ** _SHARPNESS - jnp.minimum(0.2 / h / spr, 2) ** _SHARPNESS
        return jnp.where(room > 0, spr * jnp.where(room > 0, room, 1) ** (1 / _SHARPNESS), 0)
    fifth = 0.2 if power is None else 0.2**power
    if stock.recruitment == "ricker":
        density = 1 + jnp.log(spr) * (1 - fifth) / jnp.log(5 * h)
    else:
        density = (5 * h * (1 - fifth) * spr - (1 - 5 * h * fifth)) / (5 * h - 1)
    if power is None:
        return density
    return jnp.where(density > 0, jnp.where(density > 0, density, 1) ** (1 / power), density)


def a_year_older(survivors: ByClass, recruits: Scalar, shares: Array | None = None) -> ByClass:
    """The sexes share the recruits, and the plus group accumulates."""
    each = recruits / survivors.shape[1] if shares is None else recruits * shares
    youngest = jnp.broadcast_to(each, survivors[:1].shape)
    return jnp.concatenate([youngest, survivors[:-2], survivors[-2:-1] + survivors[-1:]])


def _survival(stock: Stock, f: ByFleet, time: float) -> ByGroup:
    """The share that is alive at a fraction ``time`` of the year."""
    distinct, biology = stock._classes.distinct, stock.biology
    fishing = (time * distinct(s) * x for s, x in zip(biology.selectivity, f, strict=True))
    z = total([time * distinct(biology.natural_mortality), *fishing])
    return computed_once(decay(z)[1], z)


def _abundance(stock: Stock, numbers: ByClass, f: ByFleet, weights: ByClass, time: float) -> Scalar:
    return stock._classes.sum(numbers, weights, _survival(stock, f, time) if time else None)
