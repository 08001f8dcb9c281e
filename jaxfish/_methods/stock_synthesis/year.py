"""One year of the stock: spawning, settling, fishing and ageing."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxfish._methods.stock_synthesis import fishing, recruitment
from jaxfish._methods.stock_synthesis.design import Design
from jaxfish._methods.stock_synthesis.fishing import Fishing, Scalar
from jaxfish._methods.stock_synthesis.life import Life
from jaxfish._methods.stock_synthesis.recruitment import Prospect, Recruits
from jaxfish._methods.stock_synthesis.rows import Recursion, Vector, over_rows, unfolded
from jaxfish._methods.stock_synthesis.schedule import ByClass, Schedule

# From the numbers, the schedule and what is asked of the year: its fishing, and any record of it.
Fish = Callable[[ByClass, Schedule, Any], tuple[Fishing, Any]]


class Stock(NamedTuple):
    """At the start of a year."""

    numbers: ByClass
    mean_recruits: Scalar  # so far, of the years whose mean a forecast may take


class Given(NamedTuple):
    """All that a year depends on, besides the stock."""

    schedule: Schedule
    prospect: Prospect
    asked: PyTree
    shares: Float[Array, " morph"]  # of the recruits
    ssb_per_recruit: Scalar  # unfished


class Lived(NamedTuple):
    numbers: ByClass  # with any recruits that settle in the year of their spawning
    fishing: Fishing
    ssb: Scalar
    recruits: Recruits
    record: Any


def lived(design: Design, fish: Fish, stock: Stock, given: Given) -> Lived:
    life, numbers, prospect = design.life, stock.numbers, given.prospect
    if prospect.feedback:
        deviation = prospect.deviation + prospect.feedback.change(numbers)
        prospect = prospect._replace(deviation=deviation)

    def spawned(z: ByClass | None) -> tuple[Scalar, Recruits]:
        ssb = fishing.spawners(life, given.schedule, stock.numbers, z)
        return ssb, recruitment.recruits(
            design.recruiting, prospect, given.ssb_per_recruit, ssb, stock.mean_recruits
        )

    if not life.spawns_late:
        ssb, born = spawned(None)
        numbers = numbers if life.lag else _settled(life, numbers, born.number, given)
    year, record = fish(numbers, given.schedule, given.asked)
    if life.spawns_late:
        ssb, born = spawned(year.z)
    return Lived(numbers, year, ssb, born, record)


def after(life: Life, stock: Stock, alive: ByClass, born: Scalar, given: Given) -> Stock:
    numbers = stock.numbers if life.lag else _settled(life, stock.numbers, born, given)
    numbers = _older(numbers * alive)
    return Stock(
        _settled(life, numbers, born, given) if life.lag else numbers,
        stock.mean_recruits + given.prospect.multiples[3] * born,
    )


def taking_catches(design: Design, numbers: ByClass, own: Schedule, asked: Any) -> Any:
    """The ``Fish`` of a recorded year."""
    fishery = design.fishery
    if not (fishery.pope or fishery.tunings):
        return _at_f(design, numbers, own, asked.f)
    landed = own.retained.counted(np.array(fishery.in_numbers))
    return fishing.taking(fishery, numbers, own.mortality, own.dead.numbers, landed, asked), None


def all_recorded(design: Design, first: Stock, given: Given) -> tuple[Stock, Lived]:
    """The same as a scan of ``lived`` and ``after``, with a faster gradient."""
    fish, shape = partial(taking_catches, design), first.numbers.shape

    def flat(stock: Stock) -> Vector:
        return jnp.append(*stock)

    def whole(x: Array) -> Stock:
        return Stock(x[..., :-1].reshape(*x.shape[:-1], *shape), x[..., -1])

    def decide(x: Vector, now: Given) -> Vector:
        year = lived(design, fish, whole(x), now)
        return jnp.append(year.fishing.f, year.recruits.number)

    def advance(x: Vector, decided: Vector, now: Given) -> Vector:
        alive = _at_f(design, None, now.schedule, decided[:-1])[0].alive
        return flat(after(design.life, whole(x), alive, decided[-1], now))

    def onward(x: Vector) -> Vector:
        return flat(Stock(_older(whole(x).numbers), x[-1]))

    recursion = Recursion(decide, advance, onward)
    last, states, decided = unfolded(recursion, design.years, flat(first), given)
    # Under Pope's equation it is the catch, and not F, that has a penalty.
    again: Fish = fish if design.fishery.pope else partial(_at_f, design)
    given = given if design.fishery.pope else given._replace(asked=decided[:, :-1])
    return whole(last), over_rows(partial(lived, design, again), whole(states), given)


def _at_f(design: Design, _: Any, own: Schedule, f: Array) -> tuple[Fishing, None]:
    return fishing.fished(design.fishery, own.mortality, own.dead.numbers, f), None


def _older(survivors: ByClass) -> ByClass:
    oldest = survivors[:, -2:-1] + survivors[:, -1:]
    return jnp.hstack([jnp.zeros_like(oldest), survivors[:, :-2], oldest])


def _settled(life: Life, numbers: ByClass, born: Scalar, given: Given) -> ByClass:
    settling = born * fishing.settlers(life, given.shares, given.schedule.mortality)
    return jnp.where(np.arange(life.ages) == life.settlement_age, settling[:, None], numbers)
