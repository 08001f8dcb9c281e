"""Idle years after the last, so that one more year of data seldom needs a new program.

They have no catch and no observation, so their innovations follow the prior and tell nothing.
"""

from dataclasses import replace
from typing import Any, TypeVar

import jax
import numpy as np

from jaxfish._methods.ssra.at_age import MAY_BE_BY_YEAR
from jaxfish._methods.ssra.design import Data, Years
from jaxfish._methods.ssra.problem import Problem
from jaxfish._methods.ssra.trajectory import stored_sizes
from jaxfish._runtime.engine import room_for

_T = TypeVar("_T")

_CURRENT = 12  # a fleet or a source that ends within so many rows of the last may yet go on


def idle_years(data: Data) -> int:
    """How many ``padded`` adds."""
    return room_for(len(data.years.z)) - len(data.years.z)


def padded(data: Data) -> Data:
    """A catch-at-age model needs ``padded_at_age``."""
    count = idle_years(data)
    years: Years = extended(data.years, count)
    years.f_high[len(data.years.z) :] = data.max_f  # type: ignore[index]
    years.index_variance[len(data.years.z) :] = 1  # type: ignore[index]
    return data._replace(
        years=years,
        reference_years=extended(data.reference_years, count),
        last_year=np.int32(len(data.years.z) - 1),
    )


def padded_at_age(problem: Problem) -> Problem:
    """Its structure too is then the same for some years on end."""
    structure, own, count = problem.model.at_age, problem.data.at_age, idle_years(problem.data)
    assert structure and own
    data, real, room = padded(problem.data), len(problem.years), len(problem.years) + count
    data.years.deviates[real:] = data.years.follows[real:] = 1  # type: ignore[index]

    def widened(span: tuple[int, int]) -> tuple[int, int]:
        return span[0], room if span[1] > max(room - _CURRENT, span[0]) else span[1]

    def carried_on(x: Any) -> Any:
        return x[np.minimum(np.arange(room), real - 1)] if len(x) == real else x

    sources = tuple(x._replace(years=widened(x.years)) for x in structure.sources)
    fished = tuple(map(widened, structure.fished))
    samples = tuple(
        x._replace(counts=extended(x.counts, new.years[1] - old.years[1]))
        for x, old, new in zip(own.samples, structure.sources, sources, strict=True)
    )
    own = own._replace(
        samples=samples,
        **{x: carried_on(getattr(own, x)) for x in (*MAY_BE_BY_YEAR, "curve_of")},
        **{
            x: extended(getattr(own, x), count)
            for x in ("reference_years", "log_discards", "discard_precision")
        },
    )
    idle_catches = np.float64(np.sum(fished) - np.sum(structure.fished))
    periods = tuple(range(room)) if len(structure.periods) == real else structure.periods
    structure = structure._replace(sources=sources, fished=fished, periods=periods)
    return replace(
        problem,
        model=replace(problem.model, at_age=structure),
        data=data._replace(at_age=own, idle_catches=idle_catches),  # type: ignore[arg-type]
        years=problem.years[0] + np.arange(room),
    )


def real_rows(problem: Problem, idle: int) -> np.ndarray:
    """Which rows of a draw's values, with so many ``idle`` years, are the problem's own."""
    scores, innovations, initial = stored_sizes(problem.model, problem.data)
    years, fleets = problem.data.years.catch.shape
    counts = [scores + innovations, idle]
    counts += [initial + years * fleets, idle * fleets] if problem.model.at_age else [0, 0]
    return np.repeat([True, False, True, False], counts)


def extended(tree: _T, count: int) -> _T:
    """With so many more rows, of zeros."""
    return jax.tree.map(
        lambda x: np.concatenate([x, np.zeros((count, *x.shape[1:]), x.dtype)]), tree
    )


def trimmed(tree: _T, count: int) -> _T:
    """Without so many last rows."""
    return jax.tree.map(lambda x: x[: len(x) - count], tree)
