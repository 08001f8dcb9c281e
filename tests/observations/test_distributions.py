"""Each kind of data scores as SciPy does, and simulates what it scores."""

import jax
import numpy as np
import numpyro
import pytest
from numpyro.infer.util import log_density
from scipy import integrate, stats

from jaxfish import observations
from jaxfish.observations import _delta

CV, MEAN = 0.8, 3.0
VARIANCE = np.log1p(CV**2)
POSITIVE = {
    "gamma": stats.gamma(CV**-2, scale=MEAN * CV**2),
    "lognormal": stats.lognorm(VARIANCE**0.5, scale=MEAN * np.exp(-VARIANCE / 2)),
    "inverse_gaussian": stats.invgauss(CV**2, scale=MEAN / CV**2),
}


def test_an_index_integrates_out_its_catchability(x64):
    abundance, se_log, value = np.array([[9, 5, 4], [0.1, 0.3, 0.2], [2.0, 1.4, 0.7]])
    index, sd = (
        observations.Index(abundance, se_log, 0.15, catchability=0.2),
        np.hypot(se_log, 0.15),
    )
    area, _ = integrate.quad(
        lambda x: stats.lognorm(sd, scale=np.exp(x) * abundance).pdf(value).prod(), -4, 1
    )
    assert index.log_prob(value) == pytest.approx(np.log(area))
    draws = index.sample(jax.random.key(0), (4000,))
    assert stats.kstest((np.log(draws / (0.2 * abundance)) / sd).ravel(), "norm").pvalue > 0.001
    assert np.all(np.abs(draws.mean(0) - index.mean) < 4 * draws.std(0) / np.sqrt(4000))


@pytest.mark.parametrize("family", POSITIVE)
def test_a_delta_catch(family, x64):
    catch, positive = observations.Delta(np.log(3), np.log(MEAN), CV, family), POSITIVE[family]
    expected = np.log([0.25, 0.75 * positive.pdf(2.0)])
    np.testing.assert_allclose(catch.log_prob(np.array([0, 2.0])), expected)
    draws = np.asarray(catch.sample(jax.random.key(0), (8000,)))
    assert stats.binomtest(int(np.sum(draws > 0)), 8000, 0.75).pvalue > 0.001
    on_host = MEAN * _delta.noise_on_host(family, np.full(8000, CV), np.random.default_rng(0))
    assert min(stats.kstest(x, positive.cdf).pvalue for x in (draws[draws > 0], on_host)) > 0.001
    assert catch.mean == pytest.approx(0.75 * MEAN)


def test_extreme_catches_count_in_the_mean(x64):
    extreme = {"extreme_share": 0.1, "extreme_ratio": 8.0, "extreme_cv": 0.5}
    catch = observations.Delta(0.0, 0.0, CV, extreme=extreme)
    draws = catch.sample(jax.random.key(0), (20_000,))
    assert (
        catch.mean == pytest.approx(0.85)
        and abs(draws.mean() - 0.85) < 4 * draws.std() / 20_000**0.5
    )


def test_gradients_and_mortality_predict_their_estimates():
    np.testing.assert_allclose(observations.gradients([4.0, 2.0, 3.0], 0.1).mean, [0.5, 1.5])
    np.testing.assert_allclose(observations.mortality([[[0.2], [0.6]]], 0.1).mean, [0.4])


def test_a_masked_year_of_an_index_is_left_out(x64):
    abundance, se = np.linspace(9, 4, 6), np.linspace(0.1, 0.3, 6)
    value, seen = np.array([2.0, 1.7, np.nan, 1.2, 1.3, 0.8]), np.arange(6) != 2
    wanted = observations.Index(abundance[seen], se[seen]).log_prob(value[seen])

    def density(abundance):
        def model():
            with numpyro.handlers.mask(mask=seen):
                numpyro.sample("survey", observations.Index(abundance, se), obs=value)

        return log_density(model, (), {}, {})[0]

    found, slope = jax.value_and_grad(density)(abundance)
    assert found == pytest.approx(wanted) and np.isfinite(slope).all() and slope[2] == 0
    both = observations.Index(np.stack([abundance] * 2), se)
    np.testing.assert_allclose(both.mask(seen).log_prob(value), [wanted] * 2)
    whole = both.mask(np.array([True, False])).log_prob(np.nan_to_num(value, nan=1.0))
    assert whole[0] != 0 == whole[1]


@pytest.mark.parametrize("theta", [None, 2.0])
def test_a_composition_counts_as_its_sample_size_and_a_closed_fleet_as_nothing(x64, theta):
    counts, expected = np.array([[3.0, 12, 5], [0, 0, 0]]), np.array([[1.0, 3, 2], [0, 0, 0]])
    shares = (expected[0] / 6 + 1e-4) / 1.0003
    law = stats.dirichlet_multinomial(40 * shares, 20) if theta else stats.multinomial(20, shares)

    def density(expected, value):
        return observations.Composition(expected, np.array([20, 0]), theta).log_prob(value).sum()

    for value in (counts, counts / 20, 7 * counts):
        found, slope = jax.value_and_grad(density)(expected, value)
        assert found == pytest.approx(law.logpmf(counts[0])) and np.isfinite(slope).all()
    with pytest.raises(ValueError, match="not bins"):
        observations.Composition(expected[0], 20).mask(counts[0] > 4)
