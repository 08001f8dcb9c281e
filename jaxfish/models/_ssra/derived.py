"""What an assessment document tabulates, worked out again from stored draws."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish import dynamics
from jaxfish._runtime.engine import compile_quickly
from jaxfish.models._ssra import at_age, trajectory
from jaxfish.models._ssra.design import Data, Design


class Derived(NamedTuple):
    """By model year, ramp included."""

    total_biomass: Float[Array, "*draw year"]  # at the start of the year
    spr: Float[Array, "*draw year"]
    dynamic_ssb0: Float[Array, "*draw year"]
    vulnerable_biomass: Float[Array, "*draw year fleet"]  # at mid-year
    fleet_catch: Float[Array, "*draw year fleet"] | None  # in weight, of a catch-at-age model
    numbers: Float[Array, "*draw year age sex"]  # at the start of the year
    f: Float[Array, "*draw year age sex"]


def of_draws(data: Data, values: Float[Array, "draw row"], *, design: Design) -> Derived:
    return jax.vmap(lambda x: _of_draw(design, data, x.astype(data.max_f.dtype)))(values)


def _of_draw(design: Design, data: Data, values: Float[Array, " row"]) -> Derived:
    parameters, run = trajectory.of_values(design, data, values)
    initial = jnp.split(values, np.cumsum(trajectory.stored_sizes(design, data)))[2]
    never_fished = trajectory.begin(design, data, parameters, initial, fished=False)
    years, stock, conditions = run.years, run.stock, never_fished.conditions
    changing = conditions.biology if conditions else None
    unfished = dynamics.project(
        stock, never_fished.population, run.deviations, f=0 * years.f, biology=changing
    )[1]
    biology = jax.tree.map(
        lambda x: jnp.broadcast_to(x, years.ssb.shape + x.shape[1:]),
        changing or jax.tree.map(lambda x: x[None], stock.biology),
    )

    def spr(biology: dynamics.Biology, f: Array) -> Array:
        now = replace(stock, biology=biology)
        return dynamics.equilibrium(now, f).spr / dynamics.equilibrium(now).spr

    weights = data.at_age.fleet_weight if data.at_age else biology.weight[:, None]
    vulnerable = jax.vmap(lambda x: dynamics.abundance(years, x), 1, 1)
    return Derived(
        dynamics.abundance(years, biology.weight, 0.0),
        jax.vmap(spr)(biology, years.f),
        unfished.ssb,
        vulnerable(biology.selectivity * weights),
        at_age.catch_in_weight(data.at_age, years) if data.at_age else None,
        years.numbers.astype(jnp.float32),  # these are many, and only their quantiles are kept
        jnp.einsum("yk,ykas->yas", years.f, biology.selectivity).astype(jnp.float32),
    )


compile_quickly(of_draws)
