"""The one warm-up and the one mode finder, on densities with known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxfish import inference
from jaxfish.inference import _hmc
from jaxfish.inference._diagnostics import autocorrelation_ess
from jaxfish.inference._metric import Frame, refitted

pytestmark = pytest.mark.usefixtures("x64")


def test_the_metric_of_a_normal_density_is_exact_in_its_dense_part_and_in_the_rest():
    root = np.array([[2.0, 0, 0, 0], [0.5, 0.3, 0, 0], [0, 0, 5, 0], [0, 0, 0, 0.2]])
    covariance = root @ root.T
    draws = np.random.default_rng(0).standard_normal((100, 20, 4)) @ root.T
    first = Frame(jnp.ones(4), jnp.eye(2), jnp.ones(2))
    gradients = -draws @ np.linalg.inv(covariance)
    frame, x = refitted(first, draws[-1], draws, gradients, jnp.ones(100))
    # All that is left is the pull of the metric so far, which counts for one draw in 2,000.
    np.testing.assert_allclose(frame.dense @ frame.dense.T, covariance[:2, :2], rtol=0.02)
    np.testing.assert_allclose(frame.scale, [5, 0.2], rtol=0.02)
    np.testing.assert_allclose(frame.outward(x), first.outward(draws[-1]))


def test_chains_keep_within_hard_limits_and_fill_them():
    keys, frame = jax.random.split(jax.random.key(0)), Frame(jnp.ones(1), jnp.eye(1), jnp.ones(0))
    chains = _hmc.scattered(keys[0], frame, 4)

    def limit(x, _):
        return jnp.where(x[0] > -0.5, 0, -jnp.inf)

    run = _hmc.sample(keys[1], lambda x: -0.5 * x @ x, chains, 950, 2, limit)
    draws, exact = np.asarray(run.positions).swapaxes(0, 1), stats.truncnorm(-0.5, np.inf)
    assert draws.shape == (4, 950, 1) and draws.min() > -0.5 and run.divergent_share == 0
    assert abs(draws.mean() - exact.mean()) < 4.5 * exact.std() / autocorrelation_ess(draws) ** 0.5


def test_chains_that_one_density_steers_draw_from_another():
    keys, frame = jax.random.split(jax.random.key(0)), Frame(jnp.ones(1), jnp.eye(1), jnp.ones(0))

    def correction(x, steering):
        return -0.5 * ((x[0] - 0.5) / 0.6) ** 2 - steering

    chains = _hmc.scattered(keys[0], frame, 4)
    run = _hmc.sample(keys[1], lambda x: -0.5 * x @ x, chains, 950, 2, correction)
    scores = (np.asarray(run.positions).swapaxes(0, 1) - 0.5) / 0.6
    for x in (scores, (scores**2 - 1) / 2**0.5):
        assert abs(x.mean()) < 4.5 / autocorrelation_ess(x) ** 0.5


@pytest.mark.parametrize(
    ("density", "mode"),
    [
        (lambda x: -jnp.sum(jax.nn.softplus(x - 5000) + jax.nn.softplus(5000 - x)), 5000),
        (lambda x: -jnp.sum(jnp.log1p((x - 300) ** 2)), 300),
        (lambda x: -jnp.sum(((x - 1e6) / 1e5) ** 2), 1e6),
    ],
    ids=["a straight slope", "a convex tail", "far away"],
)
def test_a_mode_is_reached_across(density, mode):
    end = inference.find_mode(density, np.zeros(2))
    assert end.converged and np.allclose(end.position, mode, rtol=1e-5)
