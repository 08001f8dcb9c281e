import blackjax
import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import signal, stats

from jaxfish.inference import _diagnostics as diagnostics
from jaxfish.inference._bridge import bridge


def autoregression(chains, length, rho):
    noise = np.random.default_rng(0).standard_normal((chains, length + 200))
    return signal.lfilter([1], [1, -rho], noise)[:, 200:, None]


@pytest.mark.parametrize(
    ("estimator", "chains", "length"),
    [(diagnostics.autocorrelation_ess, 4, 20_000), (diagnostics.many_chain_ess, 2000, 200)],
)
def test_ess_of_an_autoregression(estimator, chains, length):
    exact = chains * length * (1 - 0.6) / (1 + 0.6)
    assert estimator(autoregression(chains, length, 0.6)) == pytest.approx(exact, rel=0.13)


def test_stuck_chains_and_single_families_count_for_nothing():
    starts = np.random.default_rng(0).standard_normal((500, 1, 1))
    assert diagnostics.many_chain_ess(np.repeat(starts, 10, 1)) < 3
    assert diagnostics.family_ess(starts.reshape(1, -1, 1), np.zeros(500)) == 1


def test_r_hat_sees_a_chain_apart():
    draws = autoregression(4, 2000, 0.0)
    assert diagnostics.r_hat(draws) < 1.005
    draws[0] += 1
    assert diagnostics.r_hat(draws) > 1.05 and diagnostics.r_hat(draws, groups=2) > 1.02


def test_bridge_recovers_a_normalizing_constant_with_an_honest_error():
    rng = np.random.default_rng(0)

    def log_ratio(x):
        return -40 + stats.norm.logpdf(x, 1, 0.5) - stats.norm.logpdf(x)

    runs = [
        bridge(log_ratio(rng.normal(1, 0.5, (100, 5))), log_ratio(rng.normal(size=800)))
        for _ in range(200)
    ]
    estimates, errors = np.transpose(runs)
    assert abs(estimates.mean() + 40) < 4 * estimates.std() / np.sqrt(200)
    assert errors.mean() == pytest.approx(estimates.std(), rel=0.2)


@pytest.mark.parametrize("fault", ["none", "narrow", "shifted", "ties"])
def test_r_hat_is_blackjaxs(fault, x64):
    draws = autoregression(4, 1000, 0.3)
    draws[0] = draws[0] * (0.3 if fault == "narrow" else 1) + (fault == "shifted")
    draws = draws.round(0 if fault == "ties" else 12)
    expected = (
        array_stats.rhat(draws[..., 0]) if fault == "ties" else blackjax.diagnostics.rhat(draws)
    )
    assert diagnostics.r_hat(draws) == pytest.approx(float(np.squeeze(expected)), rel=1e-9)
    assert (diagnostics.r_hat(draws) > 1.05) == (fault in ("narrow", "shifted"))


def test_islands_that_disagree_have_a_small_effective_size():
    draws = autoregression(1000, 8, 0.0)
    assert diagnostics.island_ess(draws, 2) == pytest.approx(diagnostics.many_chain_ess(draws))
    draws[:500] += 0.4  # so the two means have a variance of 0.08, and their mean half that
    assert diagnostics.island_ess(draws, 2) == pytest.approx(1.04 / 0.04, rel=0.25)
