"""The model as compiled programs call it."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfish._methods.ssra import at_age, coordinates, trajectory
from jaxfish._methods.ssra.design import Data, Parameters
from jaxfish._methods.ssra.inputs.parameters import extra_sd_name
from jaxfish._methods.ssra.replay import Values, run_years
from jaxfish._methods.ssra.sequential import Model
from jaxfish._methods.ssra.trajectory import Normals
from jaxfish._workflows.contract import Draw, Position
from jaxfish._workflows.state import Recorded, Sampler, State, Surveys, recorded


@dataclass(frozen=True)
class Definition:
    """A ``contract.Form``. It imports ``model``, and so NumPyro, only when it is traced."""

    design: Model

    is_large = False

    @property
    def has_limits(self) -> bool:
        return self.design.begins != "unfished" or bool(self.design.depletion_families)

    def at_position(self, data: Data, position: Position) -> Draw:
        from jaxfish._methods.ssra.model import reparameterized

        at = coordinates.locate(self.design, data, position)
        outside = reparameterized(self.design, data, at.parameters, at.normals, at.run)
        (scores, initial, innovations, _), years = at.normals, at.run.years
        values = [scores, innovations[self.design.lead_in :], initial, years.f.ravel()]
        assert at.run.conditions
        details = {"levels": at.levels, "units": at.units, "depletion": at.run.depletion}
        details["f"] = years.z - at.run.conditions.biology.natural_mortality
        stored, violation = jnp.concatenate(values), at.gap + outside
        return Draw(at.run.history, stored, at.parameters, violation, at.log_jacobian, details)

    def at_values(self, data: Data, values: Float[Array, " row"]) -> Draw:
        from jaxfish._methods.ssra.model import reparameterized

        design, values = self.design, values.astype(data.max_f.dtype)
        parameters, run = trajectory.of_values(design, data, values)
        ends = np.cumsum(trajectory.stored_sizes(design, data))
        (scores, innovations, initial, _), errors = jnp.split(values, ends), None
        if design.at_age and data.at_age:
            ratio = jnp.where(data.years.catch > 0, run.years.catch / data.years.catch, 1)
            errors = coordinates.by_catch(design.at_age, jnp.log(ratio) / data.at_age.catch_sd)
        normals = Normals(scores, initial, jnp.pad(innovations, (design.lead_in, 0)), errors)
        violation = reparameterized(design, data, parameters, normals, run) + ~run.possible
        details = {"curves": run.conditions.curves} if run.conditions else {}
        return Draw(run.history, values, parameters, violation, details=details)

    def simulated(self, key: PRNGKeyArray, data: Data, values: Float[Array, " row"]) -> Data:
        truth = trajectory.of_values(self.design, data, values)
        return trajectory.observe(key, self.design, data, *truth)

    def recorded(self, data: Data, values: Values) -> Recorded:
        return self._of_draws(data, values) if data.at_age else self._of_particles(data, values)

    def _of_particles(self, data: Data, values: Values) -> Recorded:
        design = self.design
        last, past, abundances = run_years(design, data, values, for_forecast=True)
        parameters = data.fixed | last.free
        variability = design.variability(data, parameters)
        state = State(design.stock(data, last), variability, last.population, last.deviation)
        surveys = self._surveys(data, parameters, data.abundance_weights[..., None], abundances)
        catch = data.years.catch[design.lead_in - 1 :, :, None]
        return Recorded(state, None, past.ssb, past.fleet_f, catch, past.deviations, surveys)

    def _of_draws(self, data: Data, values: Values) -> Recorded:
        design, own, first = self.design, data.at_age, self.design.lead_in - 1
        assert design.at_age and own
        structure, ahead = at_age.year_ahead(design.at_age, own)

        def one(values: Array) -> tuple[Recorded, Parameters, Array]:
            parameters, run = trajectory.of_values(design, data, values)
            return recorded(run.history), parameters, run.abundances.T[first:]

        past, parameters, abundances = jax.vmap(one, -1, -1)(values)
        future = jax.vmap(partial(at_age.conditions, structure, ahead), -1, -1)(parameters)
        counted = future.counted[0, len(own.catch_sd) :][: len(design.abundance_times)]
        samplers = map(partial(_sampler, ahead, future), structure.sources, own.samples)
        thetas = at_age.thetas(structure, parameters)
        surveys = self._surveys(data, parameters, counted, abundances)._replace(
            catch_sd=own.catch_sd,
            samplers=tuple(Sampler(*x, theta) for x, theta in zip(samplers, thetas, strict=True)),
        )
        catch = jnp.where(own.in_numbers[:, 0] > 0, past.catch, data.years.catch[first:, :, None])
        return past._replace(catch=catch, surveys=surveys)

    def _surveys(
        self, data: Data, parameters: Parameters, counted: Array, abundances: Array
    ) -> Surveys:
        indices, shared = range(len(self.design.index_abundances)), None
        if data.years.index_loadings is not None:
            shared = data.years.shared_errors(parameters)[self.design.lead_in - 1 :]
        extra_sd = tuple(parameters[extra_sd_name(i)] for i in indices)
        reference_m = data.reference_m * parameters["m_multiplier"]
        return Surveys(counted, abundances, extra_sd, shared, data.mortality_ages, reference_m)


def _sampler(
    ahead: at_age.AtAge, future: at_age.Conditions, source: at_age.Source, samples: at_age.Samples
) -> tuple[Array, Array]:
    """A source's selectivity and reading in the year ahead, with draws last."""
    selectivity = future.selectivity[0, source.owner]
    if not source.by_length:
        return selectivity, samples.reading[..., None]
    by_curve = jax.vmap(lambda x: at_age.readings_by_curve(ahead, x, samples), -1, -1)(future)
    return jnp.ones_like(selectivity), jnp.tensordot(ahead.curve_of[0, source.owner], by_curve, 1)
