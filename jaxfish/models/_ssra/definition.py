"""The SSRA as a NumPyro model."""

import os
from collections.abc import Callable, Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist

from jaxfish import dynamics, observations
from jaxfish._inputs.ssra.compositions.samples import layouts_of, samples_of
from jaxfish._inputs.ssra.parameters import depletion_priors, extra_sd_name
from jaxfish._inputs.ssra.stock import read_inputs
from jaxfish._runtime.errors import Findings
from jaxfish.models._sites import distribution, parameter, pass_on, record
from jaxfish.models._ssra import trajectory
from jaxfish.models._ssra.at_age import thetas
from jaxfish.models._ssra.design import Data, Parameters
from jaxfish.models._ssra.problem import Problem, build_problem, parameter_labels, parameter_names
from jaxfish.models._ssra.replay import reference_shares
from jaxfish.observations._composition import SMALL
from jaxfish.observations._index import fitted_log_q


def ssra(config: str | os.PathLike[str] | Mapping[str, object]) -> Callable[[], dynamics.Year]:
    """The stock of an SSRA config. Calling the model returns its years, from the first catch on.

    Besides the parameters it samples ``innovation``, the standard normal behind each recruitment
    deviation. The data are the sites ``index[NAME]``, ``gradients`` and ``mortality``. The site
    ``possible`` is minus infinity where a catch cannot be taken within the bounds on F, so a
    gradient sampler diverges on a stock that comes near them. A catch-at-age model also samples
    ``catch_error`` by year and fleet, and any ``initial_innovation``. Its data are
    ``age_compositions[NAME]`` and ``length_compositions[NAME]``. Where a source's samples differ
    in their bins, sexes or ageing error, each layout's label follows its name.

    Raises:
        InputError: If the config or a table is wrong.
    """
    findings = Findings()
    problem = build_problem(read_inputs(config, findings))
    pass_on(findings)
    return partial(_model, problem)


def _model(problem: Problem) -> dynamics.Year:
    design, data = problem.model, jax.tree.map(jnp.asarray, problem.data)
    names = parameter_names(problem, problem.priors)
    parameters = {key: parameter(names[key], prior) for key, prior in problem.priors.items()}
    innovations = numpyro.sample(
        "innovation", dist.Normal().expand([len(problem.recorded_years) - 1]).to_event(1)
    )
    initial = None
    if design.at_age and data.at_age:
        if ages := design.at_age.initial_deviations:
            initial = numpyro.sample("initial_innovation", dist.Normal().expand([ages]).to_event(1))
        errors = numpyro.sample(
            "catch_error", dist.Normal().expand(data.years.catch.shape).to_event(2)
        )
        taken = data.years.catch * jnp.exp(data.at_age.catch_sd * errors)
        data = data._replace(years=data.years._replace(catch=taken))
    run = trajectory.run(
        design, data, parameters, jnp.pad(innovations, (design.lead_in, 0)), initial=initial
    )
    numpyro.factor("possible", jnp.where(run.possible, 0.0, -jnp.inf))
    _observe(problem, parameters, run)
    years, deviations = jax.tree.map(lambda x: x[design.lead_in - 1 :], (run.years, run.deviations))
    _record_status(data, run.future, years)
    record({"recruitment_deviation": deviations, "apical_f": run.apical_f[design.lead_in - 1 :]})
    labels = parameter_labels(problem)
    for quantity in dict.fromkeys(quantity for quantity, _ in labels.values()):
        record({quantity: jnp.stack([parameters[k] for k in labels if labels[k][0] == quantity])})
    return years


def _observe(problem: Problem, parameters: Parameters, run: trajectory.Trajectory) -> None:
    given = problem.data.years
    for i, name in enumerate(problem.inputs.index_names):
        seen = np.flatnonzero(given.index_seen[:, i])
        logs, variance = given.log_index[seen, i], given.index_variance[seen, i]
        abundance, extra_sd = run.indices[i, seen], parameters[extra_sd_name(i)]
        q = jnp.exp(fitted_log_q(logs - jnp.log(abundance), 1 / (variance + extra_sd**2)))
        index = observations.Index(abundance, variance**0.5, extra_sd, catchability=q)
        numpyro.sample(f"index[{name}]", index, obs=jnp.exp(logs))
    if (structure := problem.model.at_age) and problem.data.at_age:
        sources = samples_of(problem.inputs.tables), problem.data.at_age.samples, run.compositions
        for (kind, name, own), samples, expected, source, theta in zip(
            *sources, structure.sources, thetas(structure, parameters), strict=True
        ):
            for label, bins in zip(layouts_of(own), source.layouts, strict=True):
                counts, shares = samples.counts[:, bins], expected[:, bins]
                seen = np.flatnonzero(size := np.sum(counts, 1))
                # The distribution adds the small constant itself.
                sampled = observations.Composition(
                    shares[seen] * (1 + shares.shape[1] * SMALL) - SMALL, size[seen], theta
                )
                site = f"{kind}_compositions[{name}{f', {label}' * bool(label)}]"
                numpyro.sample(site, sampled.to_event(1), obs=counts[seen])
    for name, predicted, value, precision in (
        ("gradients", run.gradients, given.gradient, given.gradient_precision),
        ("mortality", run.mortality, given.z, given.z_precision),
    ):
        if len(seen := np.flatnonzero(precision)):
            estimate = dist.Normal(predicted[seen], precision[seen] ** -0.5).to_event(1)
            numpyro.sample(name, estimate, obs=value[seen])
    for k, (year, prior) in enumerate(depletion_priors(problem.inputs.config, ""), 1):
        depletion, (low, high) = (
            run.years.ssb[year - problem.years[0]] / run.stock.ssb0,
            prior.support,
        )
        inside = (depletion > low) & (depletion < high)
        density = distribution(prior).log_prob(jnp.where(inside, depletion, (low + high) / 2))
        numpyro.factor(f"depletion_prior_{k}", jnp.where(inside, density, -jnp.inf))


def _record_status(data: Data, stock: dynamics.Stock, years: dynamics.Year) -> None:
    best = dynamics.maximum_sustainable_yield(stock, reference_shares(data, years.f), data.max_f)
    f, f_msy = years.f.sum(1), best.f.sum()
    record({"ssb0": stock.ssb0, "msy": best.catch, "f_msy": f_msy, "ssb_msy": best.ssb})
    record({"ssb": years.ssb, "f": f, "fleet_f": years.f.T, "recruits": years.recruits})
    record({"depletion": years.ssb / stock.ssb0})
    record({"ssb_over_ssb_msy": years.ssb / best.ssb, "f_over_f_msy": f / f_msy})
    record(
        {"p_overfished": 1.0 * (years.ssb[-1] < best.ssb), "p_overfishing": 1.0 * (f[-1] > f_msy)}
    )
