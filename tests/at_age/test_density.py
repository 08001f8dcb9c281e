"""The NumPyro model equals an independent one, and the form that the chains run equals that."""

from functools import partial
from itertools import pairwise

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from scipy import integrate, special, stats

import jaxfish
from jaxfish._methods.ssra import coordinates, trajectory, year_classes
from jaxfish._methods.ssra.form import Definition
from jaxfish._methods.ssra.inputs.stock import read_inputs
from jaxfish._methods.ssra.problem import build_problem, parameter_names
from jaxfish._methods.ssra.starts import first_target
from jaxfish._methods.ssra.stock_model import SSRA
from jaxfish._runtime.errors import Findings
from jaxfish._workflows.fit.sample import status_of
from jaxfish._workflows.fit.target import log_posterior
from jaxfish._workflows.sites import log_joint, log_terms, traced
from jaxfish._workflows.state import future_stock, last_state
from scripts import at_age_reference as reference
from tests.models.test_ssra_definition import everything
from tests.reference import Truth, small_config

pytestmark = pytest.mark.usefixtures("x64")


def problem_of(config):
    return build_problem(read_inputs(config, Findings()))


def test_the_log_density_is_that_of_an_independent_implementation():
    config = reference.replicate(0)[2]
    model = jaxfish.models.ssra(config)
    density = jax.jit(lambda values: log_density(model, (), {}, values)[0])
    for seed in (0, 1, 2):
        values = reference.replicate(seed)[0]
        assert density(values) == pytest.approx(
            reference.log_density(values, config), abs=1e-8, rel=0
        )


def variant(name):
    if name == "compositions":
        return reference.replicate(0)[2]
    config = everything("ramp" if name == "ramp" else "fished")
    years, life = np.arange(2000, 2015), config["data"]["life_history"]
    config["data"]["life_history"] = life.assign(
        length=10.0 + 10 * life["age"] + 3 * (life["sex"] == "m"), length_sd=4.0
    )
    cells = pd.DataFrame({"year": years[3::4]}).merge(
        pd.DataFrame({"length": [10, 20, 30], "value": [3, 5.5, 2]}), how="cross"
    )
    config["data"]["length_compositions"] = cells.assign(source="net", sample_size=12.5)
    if name == "by year":  # the last sample is by sex, in bins of its own
        by_sex = pd.DataFrame({"sex": list("ffmm"), "length": [10, 25] * 2, "value": [1, 2, 4, 3]})
        by_sex = by_sex.assign(year=2013, source="net", sample_size=9)
        config["data"]["length_compositions"] = pd.concat(
            [config["data"]["length_compositions"], by_sex]
        )
        config["model"]["absent_lengths"] = "merged"
    config["fleets"]["net"] = {
        "selectivity": {"shape": "logistic", "by": "length", "blocks": [2009]}
    }
    config["data"]["catch"].loc[5, "net"] = 0
    if name == "ramp":
        config["model"] |= {
            "f_bounds": [{"years": [2002, 2010], "bounds": [0.02, 0.8]}],
            "composition_likelihood": "multinomial",
        }
    else:
        by_year = pd.DataFrame({"year": years}).merge(
            life[["age", "sex", "weight", "natural_mortality"]], how="cross"
        )
        by_year[["weight", "natural_mortality"]] *= 1 + 0.1 * np.sin(by_year[["year"]].to_numpy())
        config["data"]["life_history_by_year"] = by_year
    return config


def straightened(target):
    """With the changes of coordinates that a search turns on, for some of the year classes."""
    centering = target.data.centering
    pooled = 1.0 * (np.arange(len(centering.pooled)) % 7 != 2)
    centering = centering._replace(pooled=pooled, followed=np.float64(1))
    return target._replace(data=target.data._replace(centering=centering))


@pytest.mark.parametrize("name", ["compositions", "ramp", "by year"])
def test_the_samplers_coordinates_give_the_same_density_and_the_right_jacobian(name):
    config = variant(name)
    problem, model = problem_of(config), jaxfish.models.ssra(config)
    design, names = problem.model, parameter_names(problem, problem.model.free)
    target = jax.device_put(straightened(first_target(problem)))

    @jax.jit
    def both(position):
        at = coordinates.locate(design, target.data, position)
        draw, own = traced(Definition(design).at_position, target.data, position)
        scores, initial, innovations, errors = at.normals
        sites = {names[key]: at.parameters[key] for key in names}
        sites |= {"innovation": innovations[design.lead_in :], "initial_innovation": initial}
        sites["catch_error"] = coordinates.by_year(design.at_age, errors, len(problem.years))
        density, trace = log_density(model, (), {}, sites)
        # From the parameters' own scales to their normal scores.
        density -= sum(trace[x]["fn"].log_prob(sites[x]) for x in names.values())
        density -= scores @ scores / 2
        normals = jax.numpy.concatenate([scores, initial, sites["innovation"], errors])
        ssb = trace["ssb"]["value"] / draw.history.years.ssb[design.lead_in - 1 :]
        stored = traced(Definition(design).at_values, target.data, draw.values)[1]
        # A year without a catch has an error too, which moves nothing and is not stored.
        idle = sites["catch_error"] * (problem.data.years.catch == 0)
        joints = log_joint(own), log_joint(stored) - (idle**2).sum() / 2
        return density - joints[0], ssb, draw.log_jacobian, normals, joints

    gaps, size = [], len(target.center)
    for position in 0.4 * np.random.default_rng(0).standard_normal((3, size)):
        gap, ssb, log_jacobian, _, (joint, from_its_values) = both(position)
        assert abs(joint - from_its_values) < 1e-6
        np.testing.assert_allclose(ssb, 1, rtol=1e-8)
        slopes = [
            (both(position + h)[3] - both(position - h)[3]) / 2e-4 for h in 1e-4 * np.eye(size)
        ]
        assert log_jacobian == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-5)
        gaps.append(gap)
    assert np.isfinite(gaps).all() and np.ptp(gaps) < 1e-6


def test_a_run_of_year_classes_has_the_mean_recruits_that_its_coordinates_average_to():
    logs = np.random.default_rng(0).normal(0, 0.8, (3, 16))
    for row in logs:
        moved = year_classes.straightened(row / 2, np.full(16, 2.0), np.ones(16), 0.0)
        assert np.log(np.mean(np.exp(2 * moved))) == pytest.approx(row.mean(), abs=1e-12)


@pytest.mark.parametrize("name", ["compositions", "by year"])
def test_idle_years_change_no_term_of_the_density_and_no_status(name):
    roomy = SSRA(problem_of(variant(name)))
    values = np.random.default_rng(0).uniform(0.02, 0.1, (len(roomy.value_names), 1))

    def outputs(model):
        @jax.jit
        def run(data, rows):
            draw, sites = traced(model.form.at_values, data, rows[:, 0])
            return log_terms(sites), status_of(draw), last_state(draw.history)

        terms, status, state = run(*model.padded(values))
        past = jax.tree.map(lambda x: x[: len(model.years)], status.past)
        return terms, status._replace(past=past), state

    assert roomy.idle_years
    both = outputs(roomy), outputs(roomy.without_idle_years())
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-9), *both)


def test_a_gpus_form_of_the_density_has_the_cpus_gradient(request):
    model = SSRA(problem_of(variant("compositions")))
    target = straightened(model.first_target())
    x = 0.4 * np.random.default_rng(0).standard_normal(len(target.center))

    def gradient():
        return jax.jit(jax.value_and_grad(lambda x, data: log_posterior(model.form, data, x)))(
            x, target.data
        )

    on_a_cpu = gradient()
    request.getfixturevalue("as_on_a_gpu")
    assert np.isfinite(on_a_cpu[1]).all()
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-8, atol=1e-8), on_a_cpu, gradient())


def test_a_peel_has_the_density_of_the_data_that_it_keeps():
    config = reference.replicate(0)[2]
    whole = SSRA(problem_of(config))
    values = np.random.default_rng(0).uniform(0.02, 0.1, len(whole.value_names))
    sites = {source.label: source.sites for source in whole.sources}
    kept = {
        role: table.query("year <= 2021")
        for role, table in config["data"].items()
        if role.endswith(("compositions", "indices"))
    }
    short = SSRA(problem_of(config | {"data": config["data"] | kept}))

    def terms(model):
        data, rows = model.padded(values[:, None])
        return jax.jit(lambda x: log_terms(traced(model.form.at_values, x, rows[:, 0])[1]))(data)

    peeled, exact = terms(whole.peeled(2021)), terms(short)
    assert len(sites) == 5
    for (site,) in sites.values():
        assert float(peeled[site]) == pytest.approx(float(exact[site]), abs=1e-8)


def run_at_the_median(config):
    problem = problem_of(config)

    def run(data):
        parameters = trajectory.parameters_at(
            problem.model, data, np.zeros(problem.model.parameters)
        )
        return trajectory.run(problem.model, data, parameters, np.zeros(len(problem.years)))

    return jax.jit(run)(problem.data)


def test_selectivity_by_length_is_integrated_over_length_at_age():
    config, edges = small_config(), [0.0, 20, 30, 40]
    life = config["data"]["life_history"].assign(
        length=[15.0, 25, 32, 36], length_sd=[3.0, 4, 4, 5]
    )
    sample = pd.DataFrame(
        {"year": 2003, "source": "catch", "length": edges, "value": 1, "sample_size": 9}
    )
    config["data"] |= {"life_history": life, "length_compositions": sample}
    config["fleets"] = {
        "catch": {"selectivity": {"shape": "logistic", "by": "length", "at_50": 26, "width": 6}}
    }
    run, limits = run_at_the_median(config), [-20, *edges[1:], 90]
    kept = np.array(
        [
            [
                integrate.quad(
                    lambda x, m=m, s=s: (
                        stats.norm.pdf(x, m, s) * special.expit(np.log(19) * (x - 26) / 6)
                    ),
                    a,
                    b,
                )[0]
                for a, b in pairwise(limits)
            ]
            for m, s in zip(life["length"], life["length_sd"], strict=True)
        ]
    )
    # The midpoint rule, on cells of an eighth of an SD.
    np.testing.assert_allclose(
        future_stock(run.history).biology.selectivity[0, :, 0],
        kept.sum(1) / kept.sum(1).max(),
        atol=1e-3,
    )
    lengths = run.years.catch_at_age[3, 0, :, 0] @ (kept / kept.sum(1, keepdims=True))
    np.testing.assert_allclose(
        run.compositions[0][0] / run.compositions[0][0].sum(), lengths / lengths.sum(), atol=1e-3
    )


def test_biology_by_year_acts_in_its_own_year_and_the_last_sets_the_future():
    config, life = small_config(), Truth().life
    config["priors"] |= {"sigma_r": 0.0}
    changed = life[["age"]].assign(year=2014, weight=1.5 * life["weight"], natural_mortality=0.6)
    config["data"]["life_history_by_year"] = changed
    run = run_at_the_median(config)
    numbers, f, catch = (
        run.years.numbers[..., 0],
        run.years.f[:, 0],
        config["data"]["catch"]["catch"],
    )
    for t, own in ((13, life), (14, changed)):
        z = own["natural_mortality"] + f[t].item() * life["selectivity"]
        biomass = np.asarray(numbers[t]) * own["weight"]
        assert np.sum(
            biomass * (z - own["natural_mortality"]) / z * -np.expm1(-z)
        ) == pytest.approx(catch[t])
        assert biomass @ life["maturity"] == pytest.approx(run.years.ssb[t])
    assert run.years.ssb[0] == pytest.approx(run.history.stock.ssb0)
    np.testing.assert_allclose(future_stock(run.history).biology.natural_mortality, 0.6)
