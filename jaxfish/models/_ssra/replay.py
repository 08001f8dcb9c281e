"""From many draws of the parameters and innovations to their years and reference points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfish import dynamics
from jaxfish._cpu.rows import total
from jaxfish.models._ssra.design import Data, Parameters, Years
from jaxfish.models._ssra.sequential import Model, Particles, State
from jaxfish.observations._estimates import apical_f

Values = Float[Array, "row particle"]  # each parameter's normal score, and then each innovation
Yearly = Float[Array, "year particle"]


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


def run_years(model: Model, data: Data, values: Values) -> tuple[State, Past]:
    """The last state, and the years that led to it."""
    state, violation = model.start(data, values[: model.parameters])
    innovations = jnp.pad(values[model.parameters :], ((model.lead_in, 0), (0, 0)))

    def step(
        carry: tuple[State, Array], inputs: tuple[Array, Years]
    ) -> tuple[tuple[State, Array], Past]:
        state, possible = carry
        state, outcome = model.advance(data, state, *inputs)
        possible &= model.weigh(data, state, outcome, inputs[1])[1].violation == 0
        year, deviation, abundances, z = outcome
        peak = apical_f(model.stock(data, state), year.f)
        found = Past(
            year.ssb, year.recruits, deviation, year.f, peak, jnp.stack(abundances), z, possible
        )
        return (state, possible), found

    (state, _), past = lax.scan(step, (state, violation == 0), (innovations, data.years))
    return state, jax.tree.map(lambda x: x[model.lead_in - 1 :], past)


def reference_shares(
    data: Data, by_year: Float[Array, "year fleet *draws"]
) -> Float[Array, "fleet *draws"]:
    """From F or catch, each fleet's share over the reference years."""
    assert data.reference_years is not None
    summed = jnp.tensordot(data.reference_years, by_year, 1) + 1e-30
    return summed / total(summed)


def replay(data: Data, values: Values, *, model: Model) -> History:
    state, past = run_years(model, data, values)

    def best(free: Parameters, shares: Array) -> tuple[Array, Array, Array]:
        stock = model.unfished_stock(data, data.fixed | free)
        found = dynamics.maximum_sustainable_yield(stock, shares, data.max_f)
        return found.catch, total(found.f), found.ssb

    points = jax.vmap(best, -1)(state.free, reference_shares(data, past.fleet_f))
    parameters = {
        k: jnp.broadcast_to(x, state.ssb0.shape) for k, x in (data.fixed | state.free).items()
    }
    return History(parameters, state.ssb0, *points, past)
