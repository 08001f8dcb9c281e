"""Growth, selectivity, retention and variation, against closed forms, SciPy and brute force."""

import jax
import numpy as np
import pytest
from scipy import integrate, signal, stats

from jaxfish import dynamics, observations

pytestmark = pytest.mark.usefixtures("x64")
close = np.testing.assert_allclose


@pytest.mark.parametrize("shape", [None, 0.6, -1.0])
def test_growth_solves_its_differential_equation(shape):
    power, years = shape or 1, np.linspace(0, 12, 7)

    def rate(_, length):
        return 0.3 / power * length * ((80 / length) ** power - 1)

    solved = integrate.solve_ivp(rate, (0, 12), [15.0], t_eval=years, rtol=1e-10).y[0]
    close(dynamics.von_bertalanffy(years, 15.0, 80.0, 0.3, shape), solved, rtol=1e-6)


def test_a_key_has_open_ends():
    key = dynamics.age_length_key(np.array([10.0, 20, 30]), np.array([8.0, 26]), np.array([2.0, 4]))
    older = stats.norm(26, 4)
    close(key[1], [older.cdf(20), older.cdf(30) - older.cdf(20), older.sf(30)])
    close(key[0], [1, 0, 0], atol=1e-8)
    known = np.array([10.0, 20]), np.array([20.0]), np.array([1.0])
    close(jax.jit(lambda: dynamics.age_length_key(*known, jax.nn.sigmoid))(), [[0.5, 0.5]])


def test_samples_of_lengths_and_of_ages_at_a_length_match_simulated_fish():
    rng, count = np.random.default_rng(0), 400_000
    shares, mean, edges = np.array([0.5, 0.3, 0.2]), np.array([12.0, 20, 26]), np.r_[5.0, 15, 22]
    reading = np.array([[0.9, 0.1], [0.4, 0.6], [0.05, 0.95]])
    ages = rng.choice(3, count, p=shares)
    seen = np.zeros((3, 2))
    lengths = np.digitize(rng.normal(mean[ages], 3), edges[1:])
    np.add.at(seen, (lengths, (rng.random(count) < reading[ages, 1]).astype(int)), 1 / count)
    key, error = dynamics.age_length_key(edges, mean, np.full(3, 3.0)), 4 * 0.5 / count**0.5
    close(observations.ages_at_length(shares, key, reading), seen, atol=error)
    close(observations.ages_at_length(shares, key).sum(1), seen.sum(1), atol=error)
    close(observations.numbers_at_length(shares, key), seen.sum(1), atol=error)


def test_a_double_normal_has_two_limbs_and_a_plateau():
    x = np.array([10.0, 25, 35, 48, 70])
    limbs = [np.exp(-400 / 50), np.exp(-25 / 50), 1, np.exp(-64 / 200), np.exp(-900 / 200)]
    close(dynamics.double_normal(x, 30, 40, 50, 200), limbs, atol=1e-6)
    pinned = dynamics.double_normal(x, 30, 40, 50, 200, (10, 0.2), (70, 0.6))
    close(pinned[::2], [0.2, 1, 0.6], atol=1e-6)


def test_a_spline_reproduces_a_cubic_from_its_slopes_and_a_line_without():
    cubic, knots, x = np.poly1d([0.02, -0.3, 1, -2]), np.r_[1.0, 3, 4, 9], np.linspace(0, 10, 21)
    close(dynamics.spline(x, knots, cubic(knots), cubic.deriv()(knots[[0, -1]])), cubic(x))
    close(dynamics.spline(x, knots, 2 * knots + 1), 2 * x + 1)


def test_discards_that_die_add_to_the_fish_that_are_kept():
    kept = dynamics.retention(np.array([30, 30 + 2 * np.log(3)]), 30, 2, 0.8)
    close(kept, [0.4, 0.6])
    close(dynamics.killed(kept, 0.25), [0.55, 0.7])


def test_blocks_and_walks():
    blocks = np.array([[0, 0], [1, 0], [0, 0], [0, 1]], bool)
    close(dynamics.in_blocks(0.2, np.array([0.5, 0.9]), blocks), [0.2, 0.5, 0.2, 0.9])
    steps = np.random.default_rng(0).normal(size=(9, 2))
    close(dynamics.random_walk(steps), steps.cumsum(0))
    close(dynamics.random_walk(steps, 0.6), signal.lfilter([1], [1, -0.6], steps, 0))
