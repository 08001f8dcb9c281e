"""The NumPyro SSRA is the definition, and the form that the samplers run is equal to it."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.util import log_density
from scipy import stats

import jaxfish
from jaxfish._methods.sites import distribution
from jaxfish._methods.ssra.inputs.stock import read_inputs
from jaxfish._methods.ssra.problem import build_problem, parameter_names
from jaxfish._methods.ssra.replay import replay
from jaxfish._runtime.errors import Findings
from jaxfish.inference._priors import Prior
from tests.helpers import row
from tests.reference import Truth, seen, small_config, small_life

YEARS = np.arange(2000, 2015)


def everything(start):
    """Two sexes and fleets, every kind of data, and every family of prior."""
    config, life = small_config(), small_life(0)
    catch, indices = config["data"]["catch"], config["data"]["indices"]
    config["data"] = {
        "catch": catch.assign(net=0.3 * catch["catch"][::-1].to_numpy()),
        "life_history": pd.concat([life.assign(sex="f"), life.assign(sex="m", maturity=0.0)]),
        "indices": pd.concat([indices, indices[3:9].assign(index="young")]),
        "gradients": pd.DataFrame({"year": YEARS[2:6], "lambda": 0.9, "se": 0.2}),
        "mortality": pd.DataFrame({"year": YEARS[::4], "z": 0.5, "se": 0.2}),
    }
    config["priors"] = {
        "r0": {"lognormal": [4000, 0.1]},
        "steepness": {"beta": [8, 2]},
        "sigma_r": {"loguniform": [0.2, 0.4]},
        "m_multiplier": {"normal": [1, 0.05]},
        "autocorrelation": {"uniform": [-0.3, 0.6]},
        "depletion": [{"year": 2010, "lognormal": [0.6, 0.5]}],
    }
    config["fleets"] = {"catch": {}, "net": {"selectivity": "dome"}}
    config["indices"] = {"young": {"selectivity": "recruits", "extra_sd": 0.2}}
    config["model"] = {"ramp_from": 1996, "reference_m": 0.3}
    if start == "fished":
        config["model"] = {"mortality_ages": [1, 3], "recruitment": "ricker", "spawning_time": 0.3}
        config["priors"]["initial_depletion"] = {"beta": [5, 5], "span": [0.6, 0.9]}
    return config


@pytest.mark.parametrize("start", ["ramp", "fished"])
def test_the_sequential_form_has_the_same_density_and_quantities(start, x64):
    config = everything(start)
    model, fast = jaxfish.models.ssra(config), jaxfish.SSRADensity(config)
    problem = build_problem(read_inputs(config, Findings()))
    names, free = parameter_names(problem, problem.model.free), problem.model.parameters
    values = 0.7 * np.random.default_rng(0).standard_normal((free + 14, 3))
    history = jax.jit(replay, static_argnames="model")(problem.data, values, model=problem.model)

    @jax.jit
    def evaluate(sites):
        density, trace = log_density(model, (), {}, sites)
        priors = sum(trace[name]["fn"].log_prob(sites[name]) for name in names.values())
        return density - priors, {name: site["value"] for name, site in trace.items()}

    for k, column in enumerate(values.T):
        sites = {names[key]: history.parameters[key][k] for key in names} | {
            "innovation": column[free:]
        }
        density, found = evaluate(sites)
        for name, ours in (
            ("ssb", history.past.ssb),
            ("apical_f", history.past.apical_f),
            ("msy", history.msy),
        ):
            np.testing.assert_allclose(found[name], ours[..., k], rtol=1e-7)
        # The fast form is a density of normal scores, log recruits and log indices.
        sds = sites["sigma_r"] * np.r_[1, np.full(13, np.sqrt(1 - sites["autocorrelation"] ** 2))]
        density += stats.norm.logpdf(column[:free]).sum() - np.log(sds).sum()
        density += np.log(config["data"]["indices"]["value"]).sum()
        position = np.r_[column[:free], np.log(found["recruits"][1:])]
        assert np.isfinite(density) and float(fast(position)) == pytest.approx(
            float(density), abs=1e-6
        )
    assert evaluate(sites | {"r0": 50.0})[0] == -np.inf


@pytest.mark.parametrize(
    ("prior", "whole"),
    [
        (Prior("uniform", 1, 3), stats.uniform(1, 2)),
        (Prior("loguniform", 1, 30), stats.loguniform(1, 30)),
        (Prior("normal", 0, 0.3, low=0), stats.norm(0, 0.3)),
        (Prior("lognormal", 2, 0.5, 0, 3), stats.lognorm(0.5, scale=2)),
        (Prior("beta", 2, 3, 0.4, 1, (0.2, 1)), stats.beta(2, 3, 0.2, 0.8)),
    ],
)
def test_priors_are_the_truncated_distributions(prior, whole, x64):
    (low, high), x = whole.cdf(prior.support), prior.at_score(np.array([-1.0, 0.5]))
    np.testing.assert_allclose(
        distribution(prior).log_prob(x), whole.logpdf(x) - np.log(high - low)
    )
    draws = distribution(prior).sample(jax.random.key(0), (2000,))
    assert stats.kstest((whole.cdf(draws) - low) / (high - low), "uniform").pvalue > 0.001


@pytest.mark.long
def test_nuts_from_its_default_start_agrees_with_the_command(x64):
    config = small_config()
    config["priors"]["r0"] = {"lognormal": [1300, 0.4]}
    sampler = MCMC(
        NUTS(jaxfish.models.ssra(config), dense_mass=True),
        num_warmup=400,
        num_samples=800,
        progress_bar=False,
    )
    sampler.run(jax.random.key(0))
    draws, result = sampler.get_samples(), jaxfish.ssra(config)
    assert set(result.summary["quantity"]) - {"log_evidence"} <= draws.keys()
    for name in ("r0", "steepness", "sigma_r", "msy", "depletion"):
        x = np.asarray(draws[name]).reshape(800, -1)[:, -1]
        ours = row(result, name, 2014 if name == "depletion" else None)
        error = ours["sd"] * np.sqrt(1 / effective_sample_size(x[None]) + 1 / ours["ess"])
        assert abs(x.mean() - ours["mean"]) < 4.5 * error


def test_a_conditioned_model_simulates_the_operating_models_index(x64):
    config, truth = small_config(), Truth()
    known = {"r0": 1000.0, "steepness": 0.7, "sigma_r": 0.3, "innovation": np.linspace(-1, 1, 14)}
    run = truth.project(np.full(15, 0.2), 0.3 * known["innovation"] - 0.045)
    config["data"]["catch"]["catch"] = run["catch"][:, 0]
    model = handlers.condition(handlers.uncondition(jaxfish.models.ssra(config)), known)
    draws = Predictive(model, num_samples=500)(jax.random.key(0))
    np.testing.assert_allclose(draws["ssb"][0], run["ssb"], rtol=1e-7)
    errors = np.log(
        draws["index[survey]"] / seen(run, truth.column("selectivity") * truth.column("weight"))
    )
    assert stats.kstest(np.diff(errors)[:, ::2].ravel() / (0.2 * np.sqrt(2)), "norm").pvalue > 0.001
