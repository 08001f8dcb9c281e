"""Both samplers on a linear Gaussian model, where a Kalman filter gives the exact answer."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy import stats

from jaxfish.inference import _smc as smc
from jaxfish.inference import _smc_driver as smc_driver
from jaxfish.inference._bootstrap import bootstrap_filter
from jaxfish.inference._diagnostics import family_ess, many_chain_ess
from jaxfish.inference._settings import SETTINGS
from tests.reference import PHI, SD, Autoregression

OBSERVED = np.random.default_rng(0).normal(1, 1, 8)


def kalman():
    """The log evidence, and the mean and variance of the first and last states."""
    mean, covariance, log_evidence, move = np.zeros(2), np.ones((2, 2)), 0, np.diag([1, PHI])
    for y in OBSERVED:
        mean, covariance = move @ mean, move @ covariance @ move + np.diag([0, 1])
        variance = covariance[1, 1] + SD**2
        log_evidence -= 0.5 * (np.log(2 * np.pi * variance) + (y - mean[1]) ** 2 / variance)
        gain = covariance[1] / variance
        mean, covariance = mean + gain * (y - mean[1]), covariance - np.outer(gain, covariance[1])
    return log_evidence, mean, np.diag(covariance)


def ends(values):
    return np.stack([values[..., 0], values @ PHI ** np.arange(8, -1, -1)], -1)


@pytest.mark.parametrize("resampling", ["systematic", "multinomial"])
def test_filter_matches_kalman_and_reports_its_own_error(resampling, x64):
    run = partial(bootstrap_filter, model=Autoregression(), blocks=4, block_size=500, draws=1000)
    keys = jax.random.split(jax.random.key(1), 200)
    runs = jax.device_get(
        jax.jit(jax.vmap(lambda k: run(k, OBSERVED, resampling=resampling)))(keys)
    )
    log_evidence, mean, variance = kalman()
    ratio = np.exp(runs.log_evidence[:, -1] - log_evidence)
    assert abs(ratio.mean() - 1) < 4 * ratio.std() / np.sqrt(200)
    draws = ends(np.concatenate([runs.parameters, runs.innovations], 1).swapaxes(1, 2))
    means = draws.mean(1)
    assert np.all(np.abs(means.mean(0) - mean) < 4 * means.std(0) / np.sqrt(200))
    reported = np.mean(
        [family_ess(x[None], f)[0] for x, f in zip(draws, runs.founders, strict=True)]
    )
    assert 0.5 < reported / (variance[0] / means[:, 0].var()) < 2


def test_smc_matches_kalman_and_reports_its_own_error(x64):
    run = partial(smc_driver.sample, model=Autoregression(), particles=128, stages=8)
    keys = jax.random.split(jax.random.key(2), 180)  # which knows a variance to 11%
    runs = jax.device_get(jax.lax.map(lambda k: run(k, OBSERVED), keys))
    _, mean, variance = kalman()
    draws = ends(runs.values.transpose(0, 3, 1, 2))
    assert runs.reached_posterior.all()
    for found, exact in (
        (draws.mean((1, 2)), mean),
        (((draws - mean) ** 2).mean((1, 2)), variance),
        (((draws - mean) ** 2 > 9 * variance).mean((1, 2)), 2 * stats.norm.sf(3)),
    ):
        assert np.all(np.abs(found.mean(0) - exact) < 4 * found.std(0) / np.sqrt(180))
    ratio = np.mean([many_chain_ess(x) for x in draws], 0) / (variance / draws.mean((1, 2)).var(0))
    assert np.all((ratio > 0.5) & (ratio < 2))


@pytest.mark.parametrize(
    ("creep", "misfit", "earliest", "latest"), [(0, 1, 5, 8), (0, 2.5, 16, 24), (1, 1, 30, 120)]
)
def test_warm_up_outlasts_an_island_that_creeps(creep, misfit, earliest, latest, x64):
    """The creep is that of five conflicting indices: one SD, of which a 15th goes at each stage."""
    rng, stages = np.random.default_rng(0), np.arange(SETTINGS.most_stages + 1)
    is_steady, ends = jax.jit(smc._is_steady), []
    for _ in range(21):
        watched = rng.normal(size=(3, 1024)) * [[1], [1], [misfit]]
        means = rng.normal(size=(len(stages), 3)) * watched.std(1) / 32
        means[:, 0] += creep * np.exp(-stages / 15)
        ends.append(next(k for k in stages if is_steady(means, k, watched)))
    assert earliest <= np.median(ends) <= latest
