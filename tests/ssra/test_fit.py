"""Whole fits of one small model, which compiles once."""

from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

import blackjax
import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.diagnostics import effective_sample_size

import jaxfish
from jaxfish._methods.ssra import filter_run, smc_run
from jaxfish._methods.ssra.inputs.stock import read_inputs
from jaxfish._methods.ssra.problem import build_problem
from jaxfish._methods.ssra.sequential import Model
from jaxfish._methods.ssra.stock_model import SSRA
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings
from jaxfish._workflows.fit.checks import bound_checks
from jaxfish.inference import _smc as smc
from jaxfish.inference import _smc_driver
from jaxfish.inference._bootstrap import bootstrap_filter
from jaxfish.inference._settings import SETTINGS
from tests.helpers import assert_same_posterior, check, row
from tests.reference import small_config

KEY = ["r0", "steepness", "sigma_r", "depletion", "f"]


@pytest.fixture(scope="module")
def fit():
    return jaxfish.ssra(small_config())


def bootstrap(config, **settings):
    return jaxfish.ssra(config, method="bootstrap", particles=100_000, **settings)


def test_smc_and_the_filter_agree_on_the_posterior_and_the_evidence(fit):
    other = bootstrap(small_config())
    assert fit.converged and other.converged
    assert_same_posterior(fit, other, KEY)
    ours, theirs = row(fit, "log_evidence"), row(other, "log_evidence")
    assert abs(ours["mean"] - theirs["mean"]) < 4 * np.hypot(ours["sd"], theirs["sd"]) < 0.2


def test_a_long_run_with_its_unguided_stages_keeps_the_posterior(monkeypatch):
    unguided = mock.Mock(wraps=smc.unguided)
    monkeypatch.setattr(smc, "unguided", unguided)
    result = jaxfish.ssra(small_config(), ess=10_000, seed=2)
    assert result.converged and unguided.call_count >= 4
    assert_same_posterior(result, bootstrap(small_config(), seed=2), KEY)


def test_float32_agrees(fit):
    single = jaxfish.ssra(small_config(), precision=32, seed=1)
    assert single.posterior["ssb"].dtype == np.float32
    assert_same_posterior(fit, single, KEY)


def test_a_seed_repeats_and_new_data_is_not_traced_again(fit, monkeypatch):
    bootstrap(small_config())
    monkeypatch.setattr(Model, "advance", lambda *_: pytest.fail("traced again"))
    pd.testing.assert_frame_equal(jaxfish.ssra(small_config()).summary, fit.summary)
    config = small_config(seed=5)
    config["priors"]["steepness"] = {"beta": [5, 2]}
    assert row(jaxfish.ssra(config), "r0")["mean"] != row(fit, "r0")["mean"]
    assert bootstrap(config).run["seconds"]["compile"] == 0


def test_a_collapsed_filter_and_a_spent_budget_both_fail():
    collapsed = bootstrap(small_config(se_log=0.004))
    assert not collapsed.converged and row(collapsed, "r0")["ess"] < 100
    assert "collapsed" in check(collapsed, "ess").message
    short = jaxfish.ssra(small_config(), ess=10_000, max_moves=60)
    assert not short.converged and "--max-moves" in check(short, "ess").message


def test_an_unfinished_warm_up_fails(monkeypatch):
    monkeypatch.setattr(_smc_driver, "SETTINGS", replace(SETTINGS, most_stages=3))
    result = jaxfish.ssra(small_config(), max_moves=60)
    assert not result.converged and check(result, "warm_up").status == "fail"


def test_a_rarely_feasible_prior_is_no_obstacle():
    """Widening the prior into where no stock can live leaves the posterior as it was."""
    narrow, wide = small_config(), small_config()
    narrow["priors"]["r0"] = {"lognormal": [150, 0.45], "bounds": [400, 1e4]}
    wide["priors"]["r0"] = {"lognormal": [150, 0.45]}
    found = jaxfish.ssra(wide)
    assert found.converged and found.run["sampler"]["prior_share_feasible"] < 1e-3
    assert_same_posterior(found, jaxfish.ssra(narrow, seed=1), KEY)


def test_impossible_catches_name_the_year_and_the_likely_cause():
    config = small_config()
    config["data"]["catch"]["catch"] *= 1000
    with pytest.raises(jaxfish.InputError, match=r"catch of 2000.*different units"):
        jaxfish.ssra(config)
    config = small_config()
    config["model"]["f_bounds"] = [{"years": [2001, 2001], "bounds": [0, 0.001]}]
    for run in (jaxfish.ssra, bootstrap):
        with pytest.raises(jaxfish.InputError, match=r"catch of 2001.*F bounds of 2001.*R0 prior"):
            run(config)


def test_the_density_has_the_right_gradient_and_blackjax_can_sample_it(fit, x64):
    density = jaxfish.SSRADensity(small_config())
    starts = density.positions(fit)
    value_and_grad = jax.jit(jax.value_and_grad(density))
    ends = [
        [value_and_grad(starts[0] + sign * h)[0] for h in 1e-4 * np.eye(17)] for sign in (1, -1)
    ]
    np.testing.assert_allclose(
        value_and_grad(starts[0])[1], np.subtract(*ends) / 2e-4, rtol=1e-4, atol=1e-4
    )
    sampler = blackjax.hmc(density, 0.15, np.cov(starts.T), 8)

    def step(state, key):
        state, _ = sampler.step(key, state)
        return state, state.position

    keys = jax.random.split(jax.random.key(0), 2000)
    first = blackjax.mcmc.hmc.HMCState(starts[0], *value_and_grad(starts[0]))
    _, positions = jax.lax.scan(step, first, keys)
    for name, draws in jax.device_get(density.parameters(positions)).items():
        ours, ess = row(fit, name), effective_sample_size(draws[None])
        assert abs(draws.mean() - ours["mean"]) < 4.5 * ours["sd"] * np.sqrt(
            1 / ess + 1 / ours["ess"]
        )


def test_a_prior_that_cuts_the_posterior_off_is_flagged(fit):
    assert {check(fit, name).status for name in ("prior_bounds", "prior_feasibility")} == {"pass"}
    config = small_config()
    config["priors"]["r0"] = {"lognormal": [100, 0.3]}
    result = jaxfish.ssra(config)
    assert {check(result, name).status for name in ("prior_bounds", "prior_feasibility")} == {
        "warn"
    }
    config["priors"]["r0"] = {"uniform": [1500, 5000]}
    config["model"]["max_f"] = 0.3
    result = jaxfish.ssra(config | {"data": small_config(se_log=0.05)["data"]})
    assert "r0 is piled against its bound of 1500" in check(result, "prior_bounds").message
    assert check(result, "f_msy_bound").status == "warn"


def test_steepness_at_one_is_not_told_to_widen_its_prior():
    config = small_config()
    config["priors"]["steepness"] = {"uniform": [0.3, 1]}
    problem = build_problem(read_inputs(config, Findings()))
    scores = np.full((1, 10, 3), 3.0) * [name == "steepness" for name in problem.model.free]
    sample = SimpleNamespace(values=scores, status=SimpleNamespace(f_msy=np.zeros(1)))
    (found,) = bound_checks(SSRA(problem), sample)
    assert found.status == "warn" and "SPR proxy" in found.message and "wider" not in found.message


def test_a_catch_in_too_large_a_unit_is_flagged(fit):
    config = small_config()
    config["data"]["catch"]["catch"] /= 1000
    assert check(fit, "catch_scale").status == "pass"
    assert check(jaxfish.ssra(config), "catch_scale").status == "warn"


@pytest.mark.long
def test_nothing_moves_between_host_and_device_unasked_and_memory_is_within_its_estimate(fit):
    engine, problem = Engine(), build_problem(read_inputs(small_config(), Findings()))
    island, memory = smc.blank(problem.model, problem.data, 512)
    _, shape = filter_run.plan_islands(engine, problem, 100_000)
    calls = [
        (
            bootstrap_filter,
            (problem.data,),
            shape | {"resampling": "systematic"},
            50_000 * filter_run.island_bytes(problem, 8),
        ),
        (
            smc.move,
            (problem.data, island, smc.FRESH),
            {"model": problem.model},
            512 * smc_run.particle_bytes(problem),
        ),
        (
            smc.adapt,
            (
                island,
                memory,
                island.path,
                jax.tree.map(lambda x: np.stack([x, x]), island.path.likelihood),
            ),
            {},
            512 * smc_run.particle_bytes(problem),
        ),
    ]
    for function, arguments, static, estimate in calls:
        arguments = engine.key(), *arguments
        used = engine.compile(function, *arguments, **static).memory_analysis()
        assert used.temp_size_in_bytes + used.output_size_in_bytes < estimate
        with jax.transfer_guard("disallow"):
            engine.run(function, *arguments, **static)


def test_an_index_so_tight_that_the_filter_collapses():
    fits = [jaxfish.ssra(small_config(se_log=0.008), seed=seed) for seed in (0, 1)]
    assert fits[0].converged and fits[1].converged
    assert_same_posterior(*fits, KEY)
