import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxfish.inference._priors import Prior, from_score, log_density


@pytest.mark.parametrize(
    ("prior", "exact"),
    [
        (Prior("uniform", 2, 5), stats.uniform(2, 3)),
        (Prior("loguniform", 1e3, 1e7), stats.loguniform(1e3, 1e7)),
        (Prior("normal", 0.7, 0.2, 0.2, 1.0), stats.truncnorm(-2.5, 1.5, 0.7, 0.2)),
        (Prior("lognormal", 3, 0.4, 0), stats.lognorm(0.4, scale=3)),
        (Prior("beta", 4, 2, span=(0.2, 1.0)), stats.beta(4, 2, 0.2, 0.8)),
    ],
)
def test_quantiles_and_density_match_scipy(prior, exact, x64):
    scores = np.random.default_rng(0).uniform(-3, 3, 200)
    values = from_score(jnp.asarray(prior.table()), scores)
    np.testing.assert_allclose(values, exact.ppf(stats.norm.cdf(scores)), rtol=2e-6)
    density, outside = log_density(prior.family, prior.constants(), values)
    np.testing.assert_allclose(density, exact.logpdf(values), atol=1e-9)
    assert not outside.any()
    extremes = from_score(jnp.asarray(prior.table()), np.array([-50.0, 50.0]))
    assert exact.support()[0] <= extremes[0] < extremes[1] <= exact.support()[1]
