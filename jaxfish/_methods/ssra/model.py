"""The SSRA and the catch-at-age model, as a NumPyro model.

``natural`` samples the latent sites as they are defined. ``reparameterized`` scores the same ones
where another set of coordinates has put them. Both end in ``observe``, which holds the likelihood.
"""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array
from numpyro import distributions as dist

from jaxfish import dynamics, observations
from jaxfish._io.samples import layouts_of
from jaxfish._methods.sites import parameter, pass_on, record
from jaxfish._methods.ssra import trajectory
from jaxfish._methods.ssra.at_age import thetas
from jaxfish._methods.ssra.design import Data, Design, Parameters
from jaxfish._methods.ssra.inputs.parameters import extra_sd_name
from jaxfish._methods.ssra.inputs.stock import read_inputs
from jaxfish._methods.ssra.problem import Problem, build_problem, parameter_labels, parameter_names
from jaxfish._methods.ssra.sources import sources_of
from jaxfish._methods.ssra.trajectory import Normals, Trajectory
from jaxfish._runtime.errors import Findings
from jaxfish._workflows.contract import Draw
from jaxfish._workflows.fit.sample import status_of
from jaxfish.inference import _priors as priors
from jaxfish.observations._composition import layouts
from jaxfish.observations._distributions import Counts
from jaxfish.observations._index import fitted_log_q

# By site, the name that users see, the rows that have an observation, and their years.
Published = Mapping[str, tuple[str, np.ndarray, np.ndarray]]


class _Years(dynamics.Year):
    """With the ``history`` that ``jaxfish.fit`` needs."""

    history: dynamics.History


def ssra(config: str | os.PathLike[str] | Mapping[str, object]) -> Callable[[], dynamics.Year]:
    """The stock of an SSRA config. Calling the model returns its years, from the first catch on.

    They have the attribute ``history`` too, so ``jaxfish.fit`` takes a model that returns them.

    Besides the parameters it samples ``innovation``, the standard normal behind each recruitment
    deviation. The data are the sites ``index[NAME]``, ``gradients`` and ``mortality``. The site
    ``possible`` is minus infinity where a catch cannot be taken within the bounds on F, so a
    gradient sampler diverges on a stock that comes near them. A catch-at-age model also samples
    ``catch_error`` by year and fleet, and any ``initial_innovation``. Its data are
    ``age_compositions[NAME]``, ``length_compositions[NAME]`` and ``discards[NAME]``. Where a
    source's samples differ in their bins, sexes or ageing error, each layout's label follows its
    name.

    Raises:
        InputError: If the config or a table is wrong.
    """
    findings = Findings()
    problem = build_problem(read_inputs(config, findings))
    pass_on(findings)
    return partial(natural, problem)


def natural(problem: Problem) -> dynamics.Year:
    design, data = problem.model, jax.tree.map(jnp.asarray, problem.data)
    names = parameter_names(problem, problem.priors)
    parameters = {key: parameter(names[key], prior) for key, prior in problem.priors.items()}
    innovations, initial = _normals("innovation", problem.recorded_years[1:]), None
    if design.at_age and data.at_age:
        if ages := design.at_age.initial_deviations:
            initial = numpyro.sample("initial_innovation", dist.Normal().expand([ages]).to_event(1))
        errors = _normals("catch_error", problem.years, len(data.at_age.catch_sd))
        taken = data.years.catch * jnp.exp(data.at_age.catch_sd * errors)
        data = data._replace(years=data.years._replace(catch=taken))
    padded = jnp.pad(innovations, (design.lead_in, 0))
    run = trajectory.run(design, data, parameters, padded, initial=initial)
    outside = observe(design, data, parameters, run, _published(problem))
    numpyro.factor("possible", jnp.where(run.possible & (outside == 0), 0.0, -jnp.inf))
    _record_status(problem, parameters, run.history)
    years = _Years(*jax.tree.map(lambda x: x[design.lead_in - 1 :], run.years))
    first, fleets = int(problem.recorded_years[0]), tuple(problem.inputs.catch)
    years.history = replace(run.history, first_year=first, fleets=fleets)
    return years


def reparameterized(
    design: Design, data: Data, parameters: Parameters, normals: Normals, run: Trajectory
) -> Array:
    """Each parameter stands as its normal score. Returns what ``observe`` does."""
    recruitment = jnp.concatenate([normals.initial, normals.innovations[design.lead_in :]])
    latent = {"priors": normals.scores, "recruitment": recruitment}
    latent |= {} if normals.catch_errors is None else {"catch": normals.catch_errors}
    idle = {} if data.last_year is None else {"recruitment": len(data.years.z) - 1 - data.last_year}
    idle |= {} if data.idle_catches is None else {"catch": data.idle_catches}
    for name, values in latent.items():
        real = jnp.asarray(len(values) - idle.get(name, 0), values.dtype)  # whose constants count
        numpyro.factor(name, -(values @ values + real * math.log(2 * math.pi)) / 2)
    return observe(design, data, parameters, run)


def observe(
    design: Design,
    data: Data,
    parameters: Parameters,
    run: Trajectory,
    published: Published | None = None,
) -> Array:
    """Score the data. Returns how far depletion is outside the bounds of any prior on it."""
    real = data.years

    def site(key: str) -> tuple[Callable[..., Array], np.ndarray | slice]:
        """A compiled program keeps every row, and masks those without an observation."""
        name, rows, years = published[key] if published else (key, slice(None), None)
        return partial(numpyro.sample, name, infer={"years": years}), rows

    for i, abundance in enumerate(run.indices):
        sample, rows = site(f"index_{i}")
        logs, se_log = real.log_index[rows, i], real.index_variance[rows, i] ** 0.5
        index = observations.Index(abundance[rows], se_log, parameters[extra_sd_name(i)])
        if published:  # so that simulated data have the scale of the real
            residuals = logs - jnp.log(index.abundance)
            index.catchability = jnp.exp(fitted_log_q(residuals, 1 / index.variance_of_log))
        sample(index.mask(real.index_seen[rows, i] > 0), obs=jnp.exp(logs))
    for key, present, predicted, value, precision in (
        ("gradients", design.has_gradients, run.gradients, real.gradient, real.gradient_precision),
        ("mortality", design.has_mortality, run.mortality, real.z, real.z_precision),
    ):
        if present:
            sample, rows = site(key)
            seen = precision[rows] > 0
            estimate = dist.Normal(predicted[rows], jnp.where(seen, precision[rows], 1) ** -0.5)
            estimate = estimate if published else estimate.mask(seen)
            sample(estimate.to_event(1), obs=value[rows])
    if design.at_age and data.at_age:
        family = observations.Composition if published else Counts
        for k, theta in enumerate(thetas(design.at_age, parameters)):
            for j, bins in enumerate(layouts(design.at_age.sources[k].widths)):
                sample, rows = site(f"composition_{k}_{j}")
                counts = data.at_age.samples[k].counts[rows, bins]
                sampled = family(run.compositions[k][rows, bins], counts.sum(1), theta)
                sample(sampled.to_event(1), obs=counts)
        if data.at_age.log_discards is not None and data.at_age.discard_precision is not None:
            logs, precision = data.at_age.log_discards, data.at_age.discard_precision
            mean, seen = trajectory.log_discards(design.at_age, run, precision), precision > 0
            sd = jnp.where(seen, precision, 1) ** -0.5
            for k in (k for k, own in enumerate(design.at_age.retaining) if own.observed):
                sample, rows = site(f"discards_{k}")
                estimate = dist.LogNormal(mean[rows, k], sd[rows, k]).mask(seen[rows, k])
                sample(estimate.to_event(1), obs=jnp.exp(logs[rows, k]))
    return _depletion_priors(design, data, run)


def _depletion_priors(design: Design, data: Data, run: Trajectory) -> Array:
    beyond = jnp.zeros_like(data.max_f)
    for k, family in enumerate(design.depletion_families):
        year = data.years.depletion_seen[:, k]
        density, outside = priors.log_density(
            family, data.depletion_priors[k], year @ run.depletion
        )
        numpyro.factor(f"depletion_prior_{k + 1}", jnp.where(year.any(), density, 0))
        beyond += jnp.where(year.any(), outside, 0)
    return beyond


def _normals(name: str, years: np.ndarray, *shape: int) -> Array:
    normal = dist.Normal().expand([len(years), *shape]).to_event(1 + len(shape))
    return numpyro.sample(name, normal, infer={"years": years})


def _published(problem: Problem) -> Published:
    sites = {}
    for source in sources_of(problem):
        if source.is_composition:
            for key, (label, own) in zip(
                source.sites, layouts_of(source.table).items(), strict=True
            ):
                name = f"{source.kind}_compositions[{source.name}{f', {label}' * bool(label)}]"
                sites[key] = name, np.unique(own["row"]), np.unique(own["year"])
        else:
            fleet = source.name.removesuffix(" discards")
            names = {"index": f"index[{source.name}]", "other": f"discards[{fleet}]"}
            name = names.get(source.kind, source.sites[0])
            rows = np.unique(source.table["row"])
            sites[source.sites[0]] = name, rows, problem.years[rows]
    return sites


def _record_status(problem: Problem, parameters: Parameters, history: dynamics.History) -> None:
    """The quantities of ``summary.csv``."""
    status = status_of(Draw(history, jnp.zeros(0), parameters))
    yearly, past = status.yearly(), status.past
    record({name: getattr(status, name) for name in ("ssb0", "msy", "f_msy", "ssb_msy")} | yearly)
    record({"fleet_f": past.fleet_f.T, "apical_f": past.apical_f})
    record({"recruitment_deviation": past.deviations})
    record({"p_overfished": 1.0 * (past.ssb[-1] < status.ssb_msy)})
    record({"p_overfishing": 1.0 * (yearly["f"][-1] > status.f_msy)})
    labels = parameter_labels(problem)
    for quantity in dict.fromkeys(quantity for quantity, _ in labels.values()):
        record({quantity: jnp.stack([parameters[k] for k in labels if labels[k][0] == quantity])})
