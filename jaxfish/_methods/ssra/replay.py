"""From many particles' parameters and innovations to their years, in the form for particles."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxfish import dynamics
from jaxfish._cpu.rows import total
from jaxfish._methods.ssra.design import Data, Years
from jaxfish._methods.ssra.padding import idle_years, trimmed
from jaxfish._methods.ssra.sequential import Model, State
from jaxfish._runtime.engine import Engine, compile_quickly
from jaxfish._workflows.fit.sample import Past, Status
from jaxfish._workflows.state import each_draw, fleet_shares
from jaxfish.observations._estimates import apical_f

Values = Float[Array, "row particle"]  # each parameter's normal score, and then each innovation
_Carry = tuple[State, Array]


class Replayed(NamedTuple):
    """From the first recorded year, with particles last."""

    state: State
    past: Past
    abundances: Float[Array, "year abundance particle"]


def run_years(model: Model, data: Data, values: Values, for_forecast: bool = False) -> Replayed:
    """Only ``for_forecast`` are there abundances, and is the state that before any idle years."""
    state, violation = model.start(data, values[: model.parameters])
    innovations = jnp.pad(values[model.parameters :], ((model.lead_in, 0), (0, 0)))

    def step(carry: _Carry, inputs: tuple[Array, Array, Years]) -> tuple[_Carry, Array]:
        (before, possible), (row, innovation, now) = carry, inputs
        state, outcome = model.advance(data, before, innovation, now)
        possible &= model.weigh(data, state, outcome, now)[1].violation == 0
        year, deviation, abundances, _ = outcome
        peak = apical_f(model.stock(data, state), year.f)
        if for_forecast and data.last_year is not None:
            state = jax.tree.map(partial(jnp.where, row <= data.last_year), state, before)
        # As one array, a GPU stores them with one kernel.
        rows = year.ssb, year.recruits, deviation, peak, possible, *year.f
        return (state, possible), jnp.stack(rows + abundances * for_forecast)

    by_year = jnp.arange(len(innovations)), innovations, data.years
    (state, _), stacked = lax.scan(step, (state, violation == 0), by_year)
    ends = [5, 5 + data.years.catch.shape[1]]
    single, f, abundances = jnp.split(stacked[model.lead_in - 1 :], ends, 1)
    ssb, recruits, deviations, peak, possible = jnp.unstack(single, axis=1)
    return Replayed(state, Past(ssb, recruits, deviations, f, peak, possible > 0), abundances)


def replay(data: Data, values: Values, *, model: Model) -> Status:
    """With particles last."""
    state, past, _ = run_years(model, data, values.astype(data.max_f.dtype))

    def best(stock: dynamics.Stock, shares: Array) -> tuple[Array, Array, Array]:
        at_msy = dynamics.maximum_sustainable_yield(stock, shares, data.max_f)
        return at_msy.catch, total(at_msy.f), at_msy.ssb

    assert data.reference_years is not None
    shares = fleet_shares(data.reference_years, past.fleet_f)
    points = each_draw(best, model.stock(data, state), shares)
    parameters = {
        k: jnp.broadcast_to(x, state.ssb0.shape) for k, x in (data.fixed | state.free).items()
    }
    return Status(parameters, state.ssb0, *points, past)


compile_quickly(replay, seldom_run=True)


def replayed(engine: Engine, model: Model, data: Data, padded: Data, values: np.ndarray) -> Status:
    """From the values that a sampler drew, which are all float32, for the ``padded`` data."""
    return without_idle(data, engine.call(replay, padded, values.astype(np.float32), model=model))


def without_idle(data: Data, status: Status) -> Status:
    return status._replace(past=trimmed(status.past, idle_years(data)))


def as_chains(pieces: list[list[PyTree]]) -> PyTree:
    """Join trees by [draw][island], with particles last, into one of shape (chain, draw, ...)."""
    by_draw = [jax.tree.map(lambda *x: np.concatenate(x, -1), *islands) for islands in pieces]
    return jax.tree.map(lambda *x: np.moveaxis(np.stack(x), -1, 0), *by_draw)
