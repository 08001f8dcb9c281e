"""The guide's density against automatic differentiation, and its fit against a known density."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from jaxfish.inference import _guide as guides
from jaxfish.inference._guide_fit import fit
from tests.reference import Autoregression


class WithLeadIn(Autoregression):
    def step(self, data, state, innovation, observed):
        return super().step(data, state, innovation * observed, observed)


MODEL, OBSERVED = WithLeadIn(lead_in=2), np.r_[0.0, 0.0, np.ones(5)]


def test_the_log_ratio_is_that_of_the_jacobian_and_the_map_inverts(x64):
    rng = np.random.default_rng(0)
    guide = jax.tree.map(
        lambda x: x + np.float32(rng.uniform(0.05, 0.4, x.shape) * rng.choice([-1, 1], x.shape)),
        guides.identity(MODEL, OBSERVED),
    )
    gain = guide.rows.gain * (np.arange(6) > 0)[:, None]  # nothing comes before the parameter
    rows = guide.rows._replace(gain=gain, per_driver=guide.rows.per_driver * (gain[:, 0] != 0))
    guide = jax.tree.map(jnp.asarray, guides.Guide(rows, np.abs(guide.tails)))
    scores = np.float32(rng.standard_normal((6, 40)))

    @jax.jit
    def both_ways(scores):
        def follow(x):
            return guides.follow(MODEL, OBSERVED, guide, x)

        jacobians = jax.vmap(jax.jacfwd(lambda x: follow(x[:, None]).values[:, 0]))(scores.T)
        return follow(scores), jacobians, guides.invert(guide, follow(scores))

    path, jacobians, (back, log_ratio) = jax.device_get(both_ways(scores))
    exact = (stats.norm.logpdf(path.values) - stats.norm.logpdf(scores)).sum(0)
    exact += np.linalg.slogdet(jacobians)[1]
    np.testing.assert_allclose([path.log_ratio, log_ratio], [exact, exact], rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(back, scores, atol=1e-4)


def test_few_paths_give_a_close_fit_despite_idle_and_repeated_features(x64):
    """Each of 60 values is -0.8 times a feature, plus noise of SD 0.5."""
    rng, rows, count = np.random.default_rng(0), 60, 300

    def paths(size):
        features = rng.standard_normal((rows, 10, size))
        features[:, 8], features[:, 9] = features[:, 1], 17
        noise = rng.standard_normal((rows, size))
        return np.float32(0.5 * noise - 0.8 * features[:, 1]), np.float32(features), noise

    def log_ratio(values, features, others):
        return guides.invert(fit(values, features, np.ones(count), 0), others)[1]

    values, features, noise = paths(4000)
    found = jax.jit(log_ratio)(*paths(count)[:2], guides.Path(values, features, None, None))
    divergence = found + (stats.norm.logpdf(noise) - np.log(0.5) - stats.norm.logpdf(values)).sum(0)
    # Least squares would lose half a nat for every `count` of its 16 coefficients a row.
    assert 0 < divergence.mean() < 0.5 * (rows * 16 / count / 2)
