"""The public samplers on models with exact answers, as a user would write them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

from jaxfish import inference
from jaxfish.inference._diagnostics import autocorrelation_ess
from tests.inference.test_samplers import OBSERVED, kalman
from tests.reference import PHI, SD


def step(state, innovation, observed):
    now = PHI * state["now"] + innovation
    return state | {"now": now}, norm.logpdf(observed, now, SD)


MODEL = inference.StateSpaceModel(1, lambda z: {"first": z[0], "now": z[0]}, step)


@pytest.mark.parametrize("scheme", ["systematic", "stratified", "multinomial", "residual"])
def test_resample_under_jit_and_vmap_in_jaxs_default_precision(scheme):
    weights, keys = np.array([0.5, 0, 0.3, 0.2]), jax.random.split(jax.random.key(0), 2000)
    picks = jax.jit(jax.vmap(lambda key: inference.resample(key, jnp.log(weights) + 700, scheme)))(
        keys
    )
    assert (
        jax.grad(lambda x: x[inference.resample(keys[0], x, scheme)].sum())(jnp.zeros(40)).sum()
        == 40
    )
    assert picks.shape == (2000, 4) and not jax.config.jax_enable_x64
    shares = np.bincount(picks.ravel()) / picks.size
    assert np.all(np.abs(shares - weights) <= 4 * np.sqrt(weights * (1 - weights) / picks.size))


def test_an_unknown_scheme_is_named():
    with pytest.raises(ValueError, match="Did you mean 'systematic'"):
        inference.resample(jax.random.key(0), [0.0], "sistematic")


@pytest.mark.parametrize("method", ["filter", "smc"])
def test_a_users_model_matches_the_kalman_filter(method):
    run = inference.particle_filter if method == "filter" else inference.smc
    with jax.enable_x64(method == "smc"):
        paths = jax.device_get(
            jax.jit(lambda key: run(key, MODEL, OBSERVED.copy()))(jax.random.key(0))
        )
    log_evidence, mean, variance = kalman()
    ends = np.array([paths.states["first"][:, 0], paths.states["now"][:, -1]])
    assert paths.effective_size > 500
    assert np.all(np.abs(ends.mean(1) - mean) < 4.5 * np.sqrt(variance / paths.effective_size))
    assert method == "smc" or abs(paths.log_evidence - log_evidence) < 4.5 / np.sqrt(
        paths.effective_size
    )


def test_a_model_that_no_particle_fits_says_so():
    hopeless = inference.StateSpaceModel(1, lambda z: z[0], lambda x, _, y: (x, -jnp.inf))
    paths = inference.particle_filter(jax.random.key(0), hopeless, np.zeros(3), 100)
    assert (paths.effective_size, paths.log_evidence) == (0, -np.inf)


def test_modes_from_a_batch_of_starts(x64):
    def valley(x):
        return -100 * (x["b"] - x["a"] ** 2) ** 2 - (1 - x["a"]) ** 2

    starts = {"a": np.array([-1.2, 2.0]), "b": np.array([1.0, -1.0])}
    modes = jax.jit(jax.vmap(lambda x: inference.find_mode(valley, x)))(starts)
    assert modes.converged.all()
    np.testing.assert_allclose(list(modes.position.values()), 1, atol=1e-5)
    assert not inference.find_mode(valley, {"a": -1.2, "b": 1}, max_steps=2).converged
    assert not inference.find_mode(lambda x: x, 0.0, max_steps=50).converged


@pytest.mark.parametrize("form", ["x64", "as_on_a_gpu"])
def test_hmc_on_a_badly_scaled_normal(form, request, x64):
    request.getfixturevalue(form)
    mean, covariance = np.array([100, 0.0]), np.array([[400, 0.19], [0.19, 1e-4]])
    density = jax.tree_util.Partial(
        jax.scipy.stats.multivariate_normal.logpdf, mean=mean, cov=covariance
    )
    run = inference.hmc(
        jax.random.key(0), density, inference.find_mode(density, np.zeros(2)).position
    )
    draws = np.asarray(run.positions)
    assert draws.shape == (4, 1000, 2) and run.divergent_share == 0
    for x, exact in ((draws, mean), ((draws - mean) ** 2, np.diag(covariance))):
        assert np.all(
            np.abs(x.mean((0, 1)) - exact) < 4.5 * x.std((0, 1)) / np.sqrt(autocorrelation_ess(x))
        )
