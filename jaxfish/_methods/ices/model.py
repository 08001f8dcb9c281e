"""The state-space model as a NumPyro function, which is a ``contract.MarkovForm``.

A draw's values are its fixed effects in SAM's order, and then its states by year.
"""

import math
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfish._cpu.rows import total
from jaxfish._methods.ices import history, transport
from jaxfish._methods.ices.design import OTHER_SITES, Data, Design, Normal
from jaxfish._methods.ices.observing import Observed, fleets_of
from jaxfish._methods.ices.population import Population
from jaxfish._workflows.contract import Draw, Position
from jaxfish.inference._blocks import States

Scalar = Float[Array, ""]

_WALL = 1e-4  # in the objective, so that a variance which runs to zero still has a maximum


@dataclass(frozen=True)
class StateSpace:
    design: Design

    has_limits = False
    is_large = False

    def joint(self, data: Data, fixed: Array, states: States) -> tuple[Scalar, Scalar]:
        """In SAM a gap is a random effect, whose SD pulls on the states but is not in the sum."""
        stock = Population(self.design, data, fixed, states)
        fleets = fleets_of(stock)
        gaps = data.as_sam * total([x.of_gaps() for x in fleets])
        return total(_terms(stock, fixed, fleets).values()) + gaps, -gaps

    def population(self, data: Data, values: Float[Array, " row"]) -> Population:
        fixed, states = jnp.split(values, [self.design.fixed])
        return Population(self.design, data, fixed, states)

    def at_values(self, data: Data, values: Float[Array, " row"]) -> Draw:
        import numpyro

        fleets = fleets_of(stock := self.population(data, values))
        for name, term in _terms(stock, values[: self.design.fixed], fleets).items():
            numpyro.factor(name, term)
        own = history.history_of(stock)
        parameters = {"r0": own.stock.r0, "sigma_r": jnp.asarray(own.sigma_r)}
        predicted = partial(history.predicted, fleets[1:])
        surveyed = partial(history.surveyed, fleets[1:])
        return Draw(own, values, parameters, predicted=predicted, surveyed=surveyed)

    def at_position(self, data: Data, position: Position) -> Draw:
        if data.transport is None:
            return self.at_values(data, position)
        values, log_jacobian = transport.values_at(data.transport, position)
        return self.at_values(data, values)._replace(log_jacobian=log_jacobian)

    def simulated(self, key: PRNGKeyArray, data: Data, values: Float[Array, " row"]) -> Data:
        fleets = fleets_of(self.population(data, values))
        keys = jax.random.split(key, len(fleets))
        return data._replace(cells=tuple(map(Observed.simulated, fleets, keys)))


def _terms(stock: Population, fixed: Array, fleets: list[Observed]) -> dict[str, Scalar]:
    """The log density, by site."""
    data, idle = stock.data, stock.idle
    priors = _kernel(data.priors, fixed) + _kernel(data.first_priors, stock.first)
    priors -= _WALL * jnp.sum(
        jnp.exp(2 * (data.walls[0] - fixed)) + jnp.exp(2 * (fixed - data.walls[1]))
    )
    priors -= jnp.sum(idle**2 + math.log(2 * math.pi)) / 2
    others = stock.n_errors().log_density(), stock.f_errors().log_density(), priors
    observed = {x.fleet.site: x.errors().log_density() for x in fleets}
    return observed | dict(zip(OTHER_SITES, others, strict=True))


def _kernel(own: Normal, x: Array) -> Scalar:
    return -own.precision @ (x - own.mean) ** 2 / 2
