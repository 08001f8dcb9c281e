"""A Stock Synthesis model as a NumPyro function, which is a ``contract.Form``.

``population`` runs the stock, ``likelihood`` scores it, and ``derived`` gives what is reported. A
site is one component of the objective, or one fleet's part of it.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxfish._cpu.rows import total
from jaxfish._methods.stock_synthesis import derived
from jaxfish._methods.stock_synthesis.design import Coordinates, Data, Design
from jaxfish._methods.stock_synthesis.feedback import Feedback
from jaxfish._methods.stock_synthesis.history import history_of, surveyed
from jaxfish._methods.stock_synthesis.likelihood import Likelihood
from jaxfish._methods.stock_synthesis.parameters import Parameters
from jaxfish._methods.stock_synthesis.population import Population
from jaxfish._workflows.contract import Draw, Position

_EXCESS = 0.3  # the SD of log F beyond its limit, where that limit is slack
_CENTERING = 1e4  # the weight that holds the mean of centered deviations, which nothing else sees


@dataclass(frozen=True)
class Synthesis:
    design: Design

    has_limits = False

    @property
    def is_large(self) -> bool:
        return self.design.life.with_lengths

    def at_values(self, data: Data, values: Float[Array, " row"]) -> Draw:
        return self._scored(Population(self.design, data, values))

    def _scored(self, population: Population) -> Draw:
        import numpyro

        likelihood = Likelihood(population)
        for name, misfit in likelihood.misfits.items():
            numpyro.factor(name, -misfit)
        history = history_of(population)
        parameters = {
            "r0": history.stock.r0,
            "steepness": history.stock.steepness,
            "sigma_r": jnp.asarray(history.sigma_r),
            "Sum_recdevs": likelihood.deviation_sum,
            "objective": total(likelihood.misfits.values()),
        }
        reported = partial(derived.reported, population)
        offers: PyTree = {"reported": reported, "predicted": likelihood.predictions}
        offers["surveyed"] = partial(surveyed, population)
        return Draw(history, likelihood.values, parameters, **offers)

    def at_position(self, data: Data, position: Position) -> Draw:
        import numpyro

        own, gains = data.coordinates, data.gains
        values, mean, log_jacobian = values_at(own, position)
        feedback = gains and Feedback(
            *gains[:2],
            *(x[gains.coordinates] for x in (own.location + position, own.high - own.low)),
        )
        population = Population(self.design, data, values, feedback)
        if gains and feedback:  # the years have taken the shifts, and now the values do
            shifts = feedback.shift(population.recorded[1].numbers)
            values, _, log_jacobian = values_at(own, position.at[gains.coordinates].add(shifts))
            population.parameters = Parameters(self.design.varying, data.variations, values)
        numpyro.factor("centering", -_CENTERING * mean**2)
        draw = self._scored(population)
        excess = jnp.log(jnp.maximum(draw.history.years.f / self.design.fishery.max_f, 1))
        numpyro.factor("slack", -0.5 * data.catches.slack * jnp.sum((excess / _EXCESS) ** 2))
        return draw._replace(log_jacobian=log_jacobian, details=_path(population) if gains else {})

    def simulated(self, key: PRNGKeyArray, data: Data, values: Float[Array, " row"]) -> Data:
        raise NotImplementedError("Nothing asks for this: a self-test refuses such a fit.")


def _path(population: Population) -> dict[str, Array]:
    """What ``feedback.regulator`` takes."""
    years = population.recorded[1]
    year, schedule = years.fishing, years.schedule
    caught = jnp.sum(year.f[..., None, None] * schedule.dead.biomass, 1) * year.present
    rates = {"f": year.z - schedule.mortality, "z": year.z}
    return rates | {"numbers": years.numbers, "catch": years.numbers * caught}


def values_at(own: Coordinates, position: Position) -> tuple[Array, Array, Array]:
    """The values, the mean that was taken off those that sum to zero, and the log Jacobian.

    A sine reaches a bound, on which a mode may lie. A sampler has the logistic, and its Jacobian.
    """
    x = own.location + position
    share = jnp.where(own.by_sine, (1 + jnp.sin(x)) / 2, jax.nn.sigmoid(x))
    free = jnp.where(own.moves, own.low + (own.high - own.low) * share, own.start[own.indices])
    mean = own.centered @ free / jnp.maximum(own.centered.sum(), 1)
    log_jacobian = -jnp.sum(jax.nn.softplus(x) + jax.nn.softplus(-x))
    return (
        jnp.asarray(own.start).at[own.indices].set(free - own.centered * mean),
        mean,
        log_jacobian,
    )
