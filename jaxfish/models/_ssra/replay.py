"""From many draws of the parameters and innovations to their years and reference points."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfish import dynamics
from jaxfish._cpu.rows import total
from jaxfish._runtime.engine import compile_quickly
from jaxfish.models._ssra.design import Data, Parameters, Years
from jaxfish.models._ssra.sequential import Model, Particles, State
from jaxfish.observations._estimates import apical_f

Values = Float[Array, "row particle"]  # each parameter's normal score, and then each innovation
Yearly = Float[Array, "year particle"]
_Carry = tuple[State, Array]


class Past(NamedTuple):
    """From the first recorded year."""

    ssb: Yearly
    recruits: Yearly
    deviations: Yearly
    fleet_f: Float[Array, "year fleet particle"]
    apical_f: Yearly
    abundances: Float[Array, "year abundance particle"]
    mortality: Yearly | None  # the Z that is observed
    possible: Bool[Array, "year particle"]  # whether every constraint has held so far


class History(NamedTuple):
    parameters: Parameters
    ssb0: Particles
    msy: Particles
    f_msy: Particles
    ssb_msy: Particles
    past: Past


def run_years(
    model: Model, data: Data, values: Values, last_state: bool = False
) -> tuple[State, Past]:
    """A state, and the years that led to it. The ``last_state`` is that before any idle years."""
    state, violation = model.start(data, values[: model.parameters])
    innovations = jnp.pad(values[model.parameters :], ((model.lead_in, 0), (0, 0)))

    def step(carry: _Carry, inputs: tuple[Array, Array, Years]) -> tuple[_Carry, Array]:
        (before, possible), (row, innovation, now) = carry, inputs
        state, outcome = model.advance(data, before, innovation, now)
        possible &= model.weigh(data, state, outcome, now)[1].violation == 0
        year, deviation, abundances, z = outcome
        peak = apical_f(model.stock(data, state), year.f)
        if last_state and data.last_year is not None:
            state = jax.tree.map(partial(jnp.where, row <= data.last_year), state, before)
        # As one array, a GPU stores them with one kernel.
        rows = year.ssb, year.recruits, deviation, peak, possible, *year.f, *abundances
        return (state, possible), jnp.stack(rows + (() if z is None else (z,)))

    by_year = jnp.arange(len(innovations)), innovations, data.years
    (state, _), found = lax.scan(step, (state, violation == 0), by_year)
    ends = np.cumsum([5, data.years.catch.shape[1], len(model.abundance_times)])
    single, f, abundances, z = jnp.split(found[model.lead_in - 1 :], ends, 1)
    ssb, recruits, deviations, peak, possible = jnp.unstack(single, axis=1)
    mortality = z[:, 0] if z.size else None
    return state, Past(ssb, recruits, deviations, f, peak, abundances, mortality, possible > 0)


def reference_shares(
    data: Data, by_year: Float[Array, "year fleet *draws"]
) -> Float[Array, "fleet *draws"]:
    """From F or catch, each fleet's share over the reference years."""
    assert data.reference_years is not None
    summed = jnp.tensordot(data.reference_years, by_year, 1) + 1e-30
    return summed / total(summed)


def replay(data: Data, values: Values, *, model: Model) -> History:
    state, past = run_years(model, data, values.astype(data.max_f.dtype))

    def best(free: Parameters, shares: Array) -> tuple[Array, Array, Array]:
        stock = model.unfished_stock(data, data.fixed | free)
        found = dynamics.maximum_sustainable_yield(stock, shares, data.max_f)
        return found.catch, total(found.f), found.ssb

    points = jax.vmap(best, -1)(state.free, reference_shares(data, past.fleet_f))
    parameters = {
        k: jnp.broadcast_to(x, state.ssb0.shape) for k, x in (data.fixed | state.free).items()
    }
    return History(parameters, state.ssb0, *points, past)


compile_quickly(replay, seldom_run=True)
