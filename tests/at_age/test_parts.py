"""The composition's distribution and residuals, and the sampler on a model that SMC can fit too."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxfish
from jaxfish._cpu.gamma import log_gamma, log_rising
from jaxfish.observations import Composition
from jaxfish.observations._composition import _chances, effective_size, one_step_residuals
from tests.helpers import assert_same_posterior, check
from tests.reference import small_config

SHARES = np.array([0.5, 0.3, 0.15, 0.05])
PADDED = (SHARES + 1e-4) / (1 + 4e-4)


def test_log_rising_and_its_slope_are_scipys(x64):
    a, n = (x.ravel() for x in np.meshgrid(np.geomspace(1e-8, 1e4, 40), [0, 0.01, 1, 7.5, 900]))
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(log_rising)))(a, n)
    np.testing.assert_allclose(value, special.gammaln(a + n) - special.gammaln(a), atol=1e-10)
    np.testing.assert_allclose(slope, special.psi(a + n) - special.psi(a), rtol=1e-10, atol=1e-11)
    for large in np.geomspace(1e6, 1e14, 5):
        assert log_rising(large, 40.0) == pytest.approx(np.log(large + np.arange(40)).sum(), 1e-12)


@pytest.mark.parametrize(("dtype", "error"), [("float64", 1e-11), ("float32", 1e-5)])
def test_log_gamma_and_its_slope_are_scipys(dtype, error, x64):
    a = np.geomspace(1e-8, 1e8, 200).astype(dtype)
    found = jax.jit(jax.vmap(jax.value_and_grad(log_gamma)))(a)
    exact = special.gammaln(a.astype(float)), special.psi(a.astype(float))
    np.testing.assert_allclose(found, exact, rtol=error, atol=error)


@pytest.mark.parametrize("theta", [None, 0.4])
def test_a_composition_scores_and_simulates_as_scipy_does(theta, x64):
    law = (
        stats.dirichlet_multinomial(theta * 30 * PADDED, 30)
        if theta
        else stats.multinomial(30, PADDED)
    )
    ours = Composition(7 * SHARES, 30, theta)
    draws = np.asarray(jax.jit(lambda key: ours.sample(key, (4000,)))(jax.random.key(0)))
    np.testing.assert_allclose(
        jax.jit(ours.log_prob)(draws[:20]), law.logpmf(draws[:20].astype(int))
    )
    squares = (draws - law.mean()) ** 2
    assert (np.abs(squares.mean(0) - np.diag(law.cov())) < 4 * stats.sem(squares)).all()
    binomial = 30**2 * PADDED * (1 - PADDED)
    np.testing.assert_allclose(effective_size(np.array(30.0), theta), binomial / np.diag(law.cov()))
    # Residuals are standard normal under the right model, and wide if theta is overrated.
    rng, shares = np.random.default_rng(0), np.tile(PADDED, (4000, 1))
    residuals = one_step_residuals(rng, draws, shares, theta)
    assert stats.kstest(residuals[np.isfinite(residuals)], "norm").pvalue > 0.001
    assert not theta or np.nanstd(one_step_residuals(rng, draws, shares, 100.0)) > 1.5


@pytest.mark.long
def test_hmc_agrees_with_smc_within_hard_limits():
    """The two share no coordinates. Without the Jacobian of F, or the limits, they would differ."""
    config = small_config()
    config["priors"]["depletion"] = [{"year": 2014, "uniform": [0.2, 0.45]}]
    config["model"]["f_bounds"] = [{"years": [2010, 2014], "bounds": [0.25, 1.0]}]
    exact = jaxfish.ssra(config)
    found = jaxfish.ssra(config | {"model": config["model"] | {"catch_cv": 0.02}})
    assert [x.run["settings"]["method"] for x in (exact, found)] == ["smc", "hmc"]
    assert found.converged and check(found, "divergences").status == "pass"
    assert_same_posterior(exact, found, ["r0", "steepness", "sigma_r", "depletion", "msy"])
    last = found.posterior["depletion"].sel(year=2014)
    assert last.min() >= 0.2 and last.max() <= 0.45


@pytest.mark.parametrize("scale", [None, 30.0])
def test_the_chances_behind_the_residuals_are_scipys(scale):
    rng = np.random.default_rng(0)
    left, own = rng.integers(0, 400, (6, 5)), rng.uniform(0.01, 0.6, (6, 5))
    counts = rng.binomial(left, own)
    law = (
        stats.betabinom(left, scale * own, scale * 0.3)
        if scale
        else stats.binom(left, own / (own + 0.3))
    )
    ours = _chances(1.0 * counts, 1.0 * left, own, 0.3, scale)
    np.testing.assert_allclose(ours, (law.cdf(counts), law.pmf(counts)), rtol=1e-9, atol=1e-13)
