import jax
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import signal, special, stats

import jaxfish
from jaxfish._methods.meta import grid as fit
from jaxfish._methods.meta.api import LEVELS
from jaxfish._methods.meta.inputs import as_arrays
from jaxfish.observations import _moments as moments
from tests.helpers import check, row


def mean_factor(rng, count, tau, rho, years):
    w = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.standard_normal((count, years + 60)))
    return np.exp(-tau * w[:, 60:] - tau**2 / 2).mean(1)


def simulated(count, alpha, beta, se=0.011, tau=0.0, rho=0.0, seed=0):
    rng = np.random.default_rng(seed)
    r_max, chi = rng.uniform(0.06, 0.14, count), rng.beta(alpha, beta, count)
    rate = np.expm1(r_max * (1 - (1 - chi) * mean_factor(rng, count, tau, rho, 10)))
    columns = {
        "rate": rng.normal(rate, se),
        "se": se,
        "years": 10,
        "r_max": r_max,
        "tau": tau,
        "rho": rho,
    }
    return pd.DataFrame({"stock": [f"s{k:05}" for k in range(count)], **columns}), chi


def found_percentiles(result):
    return result.summary.query("quantity == 'ratio_percentile'")["mean"].to_numpy()


@pytest.mark.parametrize(
    ("tau", "rho", "years", "r_max"), [(0.2, 0, 20, 0.1), (1, 0.7, 20, 0.1), (1.2, -0.5, 3, 1.5)]
)
def test_moments_match_simulation(tau, rho, years, r_max, x64):
    chi = np.array([0.0, 0.4, 0.95])
    factor = mean_factor(np.random.default_rng(0), 200_000, tau, rho, years)[:, None]
    rates = np.expm1(r_max * (1 - (1 - chi) * factor))
    coefficients = jax.jit(moments.environment)(tau, rho, years, 1.2 * r_max)
    mean, variance = moments.moments(coefficients, 1.2 * r_max, r_max, chi)
    for exact, draws in ((mean, rates), (variance, (rates - rates.mean(0)) ** 2)):
        assert np.all(np.abs(exact - draws.mean(0)) < 4 * draws.std(0) / np.sqrt(len(draws)))


@pytest.mark.parametrize(
    ("alpha", "beta", "printed"),
    [
        (3, 3, [0.105, 0.135, 0.189, 0.247, 0.360, 0.500]),
        (2, 4, [0.033, 0.047, 0.076, 0.112, 0.194, 0.314]),
        (4, 2, [0.223, 0.269, 0.344, 0.417, 0.547, 0.686]),
        (0.2, 0.5, None),
    ],
)
def test_percentiles_match_punts_table_2_and_scipy(alpha, beta, printed, x64):
    masses = jax.jit(fit.bin_masses)(np.float64(alpha), np.float64(beta))
    np.testing.assert_allclose(masses, np.diff(special.betainc(alpha, beta, fit.EDGES)), atol=1e-5)
    found = jax.jit(fit.percentiles)(masses, np.array(LEVELS))
    np.testing.assert_allclose(found, stats.beta(alpha, beta).ppf(LEVELS), rtol=1e-3)
    if printed:  # the table is off by up to 0.002 from the exact quantiles
        np.testing.assert_allclose(found, printed, atol=0.002)


def nuts(table, **settings):
    kernel = NUTS(jaxfish.models.meta(table, **settings), target_accept_prob=0.9)
    chain = MCMC(kernel, num_warmup=300, num_samples=1200, progress_bar=False)
    chain.run(jax.random.key(0))
    return jax.device_get(chain.get_samples())


@pytest.mark.parametrize(
    ("count", "shapes", "tau_prior"),
    [(3, (3, 3), False), pytest.param(40, (0.7, 1.5), True, marks=pytest.mark.long)],
)
def test_quadrature_matches_nuts(count, shapes, tau_prior, x64):
    table, _ = simulated(count, *shapes, tau=0.5)
    table.loc[0, "rate"] = -0.02
    tau = {"uniform": [0, 1.5]} if tau_prior else None
    result, draws = jaxfish.meta(table, tau=tau), nuts(table, tau=tau)
    pairs = [(row(result, name)["mean"], x) for name, x in draws.items() if x.ndim == 1]
    pairs.append((row(result, "stock_ratio", label="s00000")["mean"], draws["stock_ratio"][:, 0]))
    pairs.append(
        (0.1, special.betainc(draws["alpha"], draws["beta"], found_percentiles(result)[3]))
    )
    for exact, x in pairs:
        assert abs(x.mean() - exact) < 4.5 * x.std() / np.sqrt(
            numpyro.diagnostics.effective_sample_size(x[None])
        )


@pytest.mark.parametrize(
    ("alpha", "beta", "se", "precision"),
    [(2, 4, 0.011, 64), (0.4, 0.6, 0.005, 64), (2, 4, 0.011, 32)],
)
def test_ten_thousand_stocks(alpha, beta, se, precision):
    table, chi = simulated(10_000, alpha, beta, se)
    result = jaxfish.meta(table, r_max=0.2, precision=precision)
    assert result.converged and check(result, "prior_bound").status == "pass"
    for name, truth in (("alpha", alpha), ("beta", beta)):
        assert abs(row(result, name)["mean"] - truth) < 3.5 * row(result, name)["sd"] < 0.12 * truth
    stocks = result.summary.query("quantity == 'stock_ratio'")
    assert np.mean((stocks["lower"] < chi) & (chi < stocks["upper"])) == pytest.approx(
        0.95, abs=0.009
    )
    assert row(result, "r0_percentile", label="0.05")["mean"] == pytest.approx(
        0.2 * found_percentiles(result)[2]
    )


@pytest.mark.usefixtures("no_implicit_transfers")
def test_a_posterior_on_the_bound_is_flagged():
    result = jaxfish.meta(
        simulated(40, 40, 40, tau=0.5)[0], tau={"uniform": [0, 1]}, rho={"uniform": [0, 0.9]}
    )
    assert check(result, "prior_bound").status == "warn"
    assert 0 < row(result, "rho")["lower"] < row(result, "rho")["upper"] < 0.9


def test_padding_under_vmap_changes_nothing(x64):
    table, _ = simulated(12, 2, 4)
    stocks = as_arrays(table, {})
    masks = 1.0 * (np.arange(12) < np.array([[3], [12]]))
    batch = jax.jit(jax.vmap(lambda mask: fit.fit(stocks._replace(present=mask), 10.0)))(masks)
    assert batch.log_evidence[0] == pytest.approx(
        jaxfish.meta(table[:3]).run["log_evidence"], abs=1e-6
    )
