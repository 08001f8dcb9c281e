"""Biomass, SPR and dynamic B0 by year, and numbers and F at age. Their draws are not stored."""

from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from jaxfish._fits.ssra.sample import Sample
from jaxfish._io.summary import BANDS, posterior_of, sorted_bands
from jaxfish._runtime.engine import Engine
from jaxfish.models._ssra import derived
from jaxfish.models._ssra.padding import with_blank_draws, with_draws
from jaxfish.models._ssra.problem import Problem

_PIECE = 256
_MOST_CELLS = 2**27  # of the draws of numbers at age, beyond which they are thinned
_AT_AGE = "numbers", "f"


def call_for(engine: Engine, problem: Problem) -> partial[Any]:
    """The one that ``tables`` makes, for ``Engine.prepare``."""
    data, values = engine.cast(with_blank_draws(problem.model, problem.data, _PIECE))
    return partial(derived.of_draws, data, values.T, design=problem.model)


def tables(engine: Engine, problem: Problem, sample: Sample) -> tuple[xr.Dataset, pd.DataFrame]:
    """The draws of the yearly series, and the table ``at_age``."""
    found, shape = _derived(engine, problem, sample), sample.values.shape[:2]
    series: dict[str, tuple[Any, ...]] = {
        name: (getattr(found, name).reshape(*shape, -1), "year")
        for name in ("total_biomass", "spr", "dynamic_ssb0")
    }
    in_numbers = bool(problem.data.at_age and np.any(problem.data.at_age.in_numbers))
    for name in ["vulnerable_biomass", *["fleet_catch"] * in_numbers]:
        by_fleet = getattr(found, name).swapaxes(1, 2)
        series[name] = by_fleet.reshape(shape + by_fleet.shape[1:]), "fleet", "year"
    years = pd.DataFrame({"year": problem.recorded_years})
    cells = years.merge(problem.inputs.tables["life_history"][["sex", "age"]], how="cross")

    def rows(name: str) -> pd.DataFrame:
        draws = getattr(found, name)
        bands = zip(BANDS, sorted_bands(draws.reshape(len(draws), -1).T.copy()), strict=True)
        table = pd.DataFrame({"quantity": name, **cells, **dict(bands)})
        return table.sort_values(["year", "sex", "age"])

    draws = posterior_of(series, year=problem.recorded_years, fleet=list(problem.inputs.catch))
    return draws, pd.concat(engine.map(rows, _AT_AGE), ignore_index=True)


def _derived(engine: Engine, problem: Problem, sample: Sample) -> Any:
    """By draw and recorded year."""
    values = sample.values.reshape(-1, sample.values.shape[2])
    values = sample.linearized.values if sample.linearized else values
    data, padded = engine.cast(with_draws(problem.data, values.T))
    years = slice(problem.model.lead_in - 1, len(problem.years))
    cells = len(values) * len(problem.years) * problem.data.biology.weight.size
    step = 1 if sample.linearized else -(-cells // _MOST_CELLS)

    def run(first: int) -> Any:
        some = padded.T[first : first + _PIECE]
        whole = np.resize(some, (_PIECE, some.shape[1]))
        found = engine.call(derived.of_draws, data, whole, design=problem.model)
        found = jax.tree.map(lambda x: x[: len(some), years], found)
        return found._replace(**{name: getattr(found, name)[::step].copy() for name in _AT_AGE})

    pieces = engine.map(run, range(0, len(values), _PIECE))
    found = jax.tree.map(lambda *x: np.concatenate(x), *pieces)
    if sample.linearized:
        found = jax.tree.map(sample.linearized.draws, found)
        found = found._replace(spr=np.minimum(found.spr, 1))
    return found
