"""Whole fits of one small model, which compiles once."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import jaxfish
from jaxfish._ssra.model import Model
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


def test_numpyro_can_sample_the_density(fit, x64):
    density = jaxfish.SSRADensity(small_config())
    starts = density.positions(fit)
    metric = np.cov(starts.T)
    kernel = NUTS(
        potential_fn=lambda x: -density(x),
        inverse_mass_matrix=metric,
        dense_mass=True,
        max_tree_depth=6,
        adapt_mass_matrix=False,
    )
    chain = MCMC(kernel, num_warmup=100, num_samples=1000, progress_bar=False)
    chain.run(jax.random.key(0), init_params=starts[0])
    for name, draws in density.parameters(chain.get_samples()).items():
        ours, ess = row(fit, name), effective_sample_size(np.asarray(draws)[None])
        assert abs(draws.mean() - ours["mean"]) < 4.5 * ours["sd"] * np.sqrt(
            1 / ess + 1 / ours["ess"]
        )
