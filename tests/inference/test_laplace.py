"""Laplace's method against a Kalman filter, quadrature, dense algebra and TMB."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from scipy import integrate, optimize, stats

from jaxfish.inference import Laplace, _blocks
from scripts.validate_laplace import counts, poisson_walk

pytestmark = pytest.mark.usefixtures("x64")
POSITIVE = dist.ImproperUniform(dist.constraints.positive, (), ())
SERIES = np.random.default_rng(0).normal(size=(2, 25)).cumsum(1) * 0.5
SERIES += np.random.default_rng(1).normal(0, 0.8, SERIES.shape)


def local_level(y):
    process, noise = numpyro.sample("process", POSITIVE), numpyro.sample("noise", POSITIVE)
    level = numpyro.sample("level", dist.GaussianRandomWalk(process, len(y)))
    numpyro.sample("y", dist.Normal(level, noise), obs=y)


def kalman(y, process, noise):
    """The log likelihood, and the last level's mean and variance."""
    mean = variance = whole = 0.0
    for value in y:
        variance += process**2
        whole += stats.norm.logpdf(value, mean, np.sqrt(variance + noise**2))
        gain = variance / (variance + noise**2)
        mean, variance = mean + gain * (value - mean), (1 - gain) * variance
    return whole, mean, variance


def test_the_marginal_and_its_gradient_are_a_kalman_filters():
    own, at = Laplace(local_level, "level", markov=True), {"process": 0.4, "noise": 0.9}
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(own.log_marginal), (None, 0)))(at, SERIES)
    for k, y in enumerate(SERIES):
        expected = optimize.approx_fprime([0.4, 0.9], lambda x, y=y: kalman(y, *x)[0], 1e-7)
        assert values[k] == pytest.approx(kalman(y, **at)[0], abs=1e-9)
        assert [slopes[name][k] for name in at] == pytest.approx(expected, abs=1e-4)


def test_a_fit_and_its_errors_are_a_kalman_filters():
    own, y = Laplace(local_level, "level", markov=True), SERIES[0]

    def fitted(y):
        fit = own.fit(y)
        return fit, own.standard_errors(fit, lambda x: x["level"][-1], y)

    def of_logs(x, part=0):
        return kalman(y, *np.exp(x[::-1]))[part]

    fit, error = jax.jit(fitted)(y)
    best = optimize.minimize(lambda x: -of_logs(x), [0, 0], method="Nelder-Mead", tol=1e-10).x
    hessian = optimize.approx_fprime(best, lambda x: optimize.approx_fprime(x, of_logs, 1e-5), 1e-5)
    slope, covariance = optimize.approx_fprime(best, of_logs, 1e-7, 1), np.linalg.inv(-hessian)
    assert fit.converged and fit.log_marginal == pytest.approx(of_logs(best), abs=1e-7)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=2e-3)
    assert error**2 == pytest.approx(of_logs(best, 2) + slope @ covariance @ slope, rel=1e-3)
    assert error**2 > 1.02 * of_logs(best, 2)


def test_a_constrained_effect_is_near_quadrature_and_nearer_with_more_data():
    def model(count):
        rate = numpyro.sample("rate", dist.Gamma(numpyro.param("shape", 1.0), 1.0))
        numpyro.sample("count", dist.Poisson(rate * count / 2), obs=count)

    def exact(count):
        def density(x):
            return stats.gamma.pdf(x, 3) * stats.poisson.pmf(count, x * count / 2)

        return np.log(integrate.quad(density, 0, 20, points=[2])[0])

    sizes = np.array([5, 500])
    marginal = jax.jit(jax.vmap(lambda x: Laplace(model, ["rate"]).log_marginal({"shape": 3.0}, x)))
    # The gap is the first term of Stirling's series.
    np.testing.assert_allclose(
        np.array(list(map(exact, sizes))) - marginal(sizes), 1 / (12 * (sizes + 3)), rtol=2e-3
    )


def test_counts_of_a_random_walk_give_what_tmb_prints():
    """The figures are from scripts.validate_laplace, with TMB 1.9.2."""
    own = Laplace(poisson_walk, "level", markov=True)

    def fitted(y):
        fit = own.fit(y)
        return fit, own.standard_errors(fit, lambda x: jnp.exp(x["level"]).sum(), y)

    fit, error = jax.jit(fitted)(counts())
    found = fit.log_marginal, fit.values["sd"], fit.values["drift"], error
    assert found == pytest.approx((-80.03155, 0.2756163, 0.01010602, 10.90871), rel=1e-4)


def test_a_model_that_reaches_further_back_than_it_says_has_no_marginal():
    def second_order(y):
        level = numpyro.sample("level", dist.Normal(0, 10).expand([len(y)]).to_event(1))
        numpyro.factor("smooth", -jnp.sum(jnp.diff(level, 2) ** 2))
        numpyro.sample("y", dist.Normal(level), obs=y)

    def marginal(markov):
        return jax.jit(Laplace(second_order, "level", markov=markov).log_marginal)({}, SERIES[0])

    bends = np.diff(np.eye(25), 2, axis=0)
    precision = 2 * bends.T @ bends + np.eye(25) / 100
    exact = stats.multivariate_normal(cov=np.linalg.inv(precision) + np.eye(25)).logpdf(SERIES[0])
    exact -= 0.5 * np.linalg.slogdet(100 * precision)[1]
    assert marginal(2) == pytest.approx(exact, abs=1e-8)
    assert np.isnan(marginal(1))


@pytest.mark.parametrize("count", [1, 2, 5])
def test_the_blocks_do_what_a_dense_matrix_does(count):
    rng, size = np.random.default_rng(count), 3 * count
    rows = np.arange(size) // 3
    root = np.tril(rng.normal(size=(size, size)) * (rows[:, None] - rows < 2)) + 3 * np.eye(size)
    matrix, y = root @ root.T, rng.normal(size=(count, 3))

    def every(y):
        own = _blocks.factored(_blocks.curvature(lambda x: -x.ravel() @ matrix @ x.ravel() / 2, y))
        spread = own.spread(jnp.eye(size).reshape(count, 3, size)).reshape(size, size)
        few = own.sketch(jax.random.key(0), 7).reshape(size, 7)
        return own.solve(y), own.log_volume(), spread @ spread.T, few @ few.T, own.inverse()

    solved, volume, covariance, sketched, band = jax.jit(every)(y)
    inverse = np.linalg.inv(matrix).reshape(count, 3, count, 3)
    np.testing.assert_allclose(solved.ravel(), np.linalg.solve(matrix, y.ravel()))
    assert volume == pytest.approx(-0.5 * np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(covariance, inverse.reshape(size, size), atol=1e-12)
    near = abs(rows[:, None] - rows) < 2
    np.testing.assert_allclose(sketched[near], covariance[near], atol=1e-12)
    for k in range(count):
        np.testing.assert_allclose(band.diagonal[k], inverse[k, :, k], atol=1e-12)
        np.testing.assert_allclose(
            band.above[k], inverse[k, :, k + 1] if k + 1 < count else 0, atol=1e-12
        )


@pytest.mark.parametrize(
    ("random", "fixed", "message"),
    [("levels", {}, "no latent site 'levels'"), ("level", {"noise": 1.0}, "process")],
)
def test_a_wrong_name_or_a_missing_value_is_named(random, fixed, message):
    with pytest.raises(ValueError, match=message):
        Laplace(local_level, random).log_marginal(fixed, SERIES[0])
