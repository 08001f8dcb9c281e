import jax
import numpy as np
import pytest
from scipy.special import logsumexp

from jaxfish.inference._resampling import SCHEMES, effective_size, log_mean_weight

schemes = pytest.mark.parametrize("name", SCHEMES)


@schemes
def test_offspring_are_in_proportion_to_weight(name, x64):
    weights, runs = np.array([0, 0.01, 0.3, 0, 0.24, 0.05, 0.4, 0]), 20_000
    with np.errstate(divide="ignore"):
        log_weights = np.log(weights) - 2000
    keys = jax.random.split(jax.random.key(0), runs)
    picks = np.asarray(jax.vmap(SCHEMES[name], (0, None))(keys, log_weights))
    counts = (picks[..., None] == np.arange(8)).sum(1)
    multinomial = 8 * weights * (1 - weights)
    assert np.all(np.abs(counts.mean(0) - 8 * weights) <= 4.5 * np.sqrt(multinomial / runs))
    if name == "multinomial":
        np.testing.assert_allclose(counts.var(0), multinomial, rtol=0.15)
    else:
        assert np.all(counts.var(0) <= multinomial * 1.15)
    if name in ("systematic", "residual"):
        assert np.all(counts >= np.floor(8 * weights))


@schemes
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.long
def test_ten_million_particles(name, dtype):
    rng, size = np.random.default_rng(1), 10_000_000
    log_weights = rng.standard_normal(size, dtype)
    log_weights[rng.random(size) < 0.5] = -np.inf
    log_weights[[0, -1]] = -np.inf, np.nan
    with jax.enable_x64(dtype is np.float64):
        picks = np.asarray(SCHEMES[name](jax.random.key(2), log_weights))
    assert len(picks) == size and np.isfinite(log_weights[picks]).all()
    by_block = np.nan_to_num(np.exp(log_weights.astype(float))).reshape(100, -1).sum(1)
    expected = size * by_block / by_block.sum()
    limit = {"systematic": 1.01, "stratified": 2.01}.get(name, 5 * np.sqrt(expected))
    assert np.all(np.abs(np.bincount(picks // (size // 100)) - expected) <= limit)


@pytest.mark.parametrize("name", ["systematic", "stratified", "residual"])
def test_equal_weights_keep_every_particle(name):
    picks = SCHEMES[name](jax.random.key(0), np.zeros(49, np.float32))
    np.testing.assert_array_equal(picks, np.arange(49))


def test_log_space_weights(x64):
    log_weights = np.array([-1e4, -1e4 + 1, -np.inf, np.nan])
    assert log_mean_weight(log_weights) == pytest.approx(
        logsumexp(log_weights[:3]) - np.log(4), abs=1e-9
    )
    assert effective_size(log_weights) == pytest.approx((1 + np.e) ** 2 / (1 + np.e**2))
    assert log_mean_weight(np.full(3, -np.inf)) == -np.inf
    assert effective_size(np.full(3, -np.inf)) == 0
