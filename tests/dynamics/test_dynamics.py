"""The public dynamics against the NumPy operating model, SciPy and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq, minimize_scalar

from jaxfish import dynamics
from tests.reference import Truth, seen, small_life

FLEETS = "selectivity", "dome"
TWO_SEXES = pd.concat(
    [small_life(0).assign(sex="f"), small_life(0).assign(sex="m", maturity=0.0, weight=1.0)]
)
TRUTHS = [
    Truth(steepness=0.35, fleets=FLEETS),
    Truth(small_life(2), 1000, 1.2, 0.8, True, 0.4, FLEETS),
    Truth(TWO_SEXES, fleets=FLEETS),
]


def stock_of(truth, steepness=None, m_multiplier=1.0):
    mortality, weight, maturity = (
        truth.column(c).T for c in ("natural_mortality", "weight", "maturity")
    )
    selectivity = np.array([truth.column(name).T for name in truth.fleets])
    return dynamics.unfished_stock(
        dynamics.Biology(
            mortality * truth.m_multiplier * m_multiplier, weight, maturity * weight, selectivity
        ),
        truth.r0,
        truth.steepness if steepness is None else steepness,
        first_age=int(truth.life["age"].min()),
        spawning_time=truth.spawning_time,
        recruitment="ricker" if truth.ricker else "beverton_holt",
    )


def assert_gradient(function, x, step=1e-3):
    ends = [function(x + h) for h in (step, -step)]
    np.testing.assert_allclose(
        jax.jacrev(function)(x), (ends[0] - ends[1]) / (2 * step), rtol=3e-3, atol=1e-9
    )


@pytest.mark.parametrize("truth", TRUTHS)
def test_a_projection_by_f_or_by_catch(truth, x64):
    rng, stock = np.random.default_rng(0), stock_of(truth)
    f, deviations = rng.uniform(0, 0.3, (9, 2)), np.r_[0, rng.normal(0, 0.4, 8)]
    expected, first = (
        truth.project(f, deviations[1:], [0.05, 0.02]),
        dynamics.equilibrium(stock, [0.05, 0.02]),
    )
    for fishing in ({"f": f}, {"catch": expected["catch"]}):
        _, years = jax.jit(dynamics.project)(stock, first.population, deviations, **fishing)
        assert years.solved.all()
        np.testing.assert_allclose(years.f, f, rtol=1e-7)
        for name in ("numbers", "z"):
            np.testing.assert_allclose(
                getattr(years, name).swapaxes(1, 2), expected[name], rtol=1e-7
            )
        for name in ("catch", "ssb", "recruits"):
            np.testing.assert_allclose(getattr(years, name), expected[name], rtol=1e-7)
    deaths, m = years.numbers * -np.expm1(-years.z), stock.biology.natural_mortality
    np.testing.assert_allclose(years.catch_at_age.sum(1), deaths * (1 - m / years.z), atol=1e-7)
    found = dynamics.abundance(years, truth.column("dome").T, 0.3)
    np.testing.assert_allclose(found, seen(expected, truth.column("dome"), 0.3), rtol=1e-7)


def test_biology_by_year_and_the_gradient_through_solved_catches(x64):
    stock = stock_of(Truth())
    first = dynamics.equilibrium(stock).population

    def run(die_off):
        mortality = stock.biology.natural_mortality + die_off * (np.arange(5) == 2)[:, None, None]
        biology = stock.biology._replace(natural_mortality=mortality)
        return dynamics.project(
            stock, first, np.zeros(5), catch=np.full((5, 1), 300), biology=biology
        )[1]

    usual, struck = run(0.0), run(0.5)
    np.testing.assert_array_equal(struck.ssb[:3], usual.ssb[:3])
    np.testing.assert_allclose(
        struck.z[2],
        stock.biology.natural_mortality + 0.5 + struck.f[2] * stock.biology.selectivity[0],
    )
    assert_gradient(jax.jit(lambda x: run(x).ssb[-1]), 0.3)


@pytest.mark.parametrize("by_fleet", [False, True])
def test_solve_f_under_jit_vmap_and_grad(by_fleet, x64):
    rng = np.random.default_rng(1)
    numbers, m, selectivity = rng.uniform(50, 500, 7), rng.uniform(0.1, 0.5, 7), rng.random((3, 7))
    weight, f = rng.uniform(1, 3, (3, 7) if by_fleet else 7), np.array([0.4, 0.0, 0.9])
    z = m + f @ selectivity
    catch = f * ((selectivity * weight) @ (numbers * -np.expm1(-z) / z))

    def solve(scale):
        return dynamics.solve_f(catch, scale * numbers, m, selectivity, weight)

    found = jax.jit(jax.vmap(solve))(np.array([1, 0.3]))
    np.testing.assert_allclose(found.f[0], f, rtol=1e-8)
    assert found.solved.tolist() == [True, False] and found.f[1].sum() == pytest.approx(3)
    assert_gradient(lambda scale: solve(scale).f, 1.0)
    assert jax.grad(lambda scale: solve(scale).f.sum())(0.3) == 0


def test_solve_f_takes_plain_lists_in_float32_and_refuses_wrong_shapes():
    found = dynamics.solve_f([20], [100, 50], [0.2, 0.2], [[1, 1]], [1, 1])
    exact = brentq(lambda f: 150 * f / (f + 0.2) * -np.expm1(-f - 0.2) - 20, 0, 3)
    assert found.f.dtype == jnp.float32 and found.f[0] == pytest.approx(exact, rel=1e-4)
    with pytest.raises(ValueError, match="shapes"):
        dynamics.solve_f([20], [100, 50], [0.2, 0.2], [1, 1], [1, 1])


@pytest.mark.parametrize("truth", TRUTHS[:2])
def test_msy_of_two_fleets_is_the_best_of_long_projections(truth, x64):
    shares = np.array([0.7, 0.3])

    def settled(f):
        return truth.project([f * shares], [], f * shares)

    f = minimize_scalar(lambda f: -settled(f)["catch"].sum(), bounds=(0, 1), method="bounded").x
    best = jax.jit(dynamics.maximum_sustainable_yield)(stock_of(truth), shares)
    np.testing.assert_allclose(best.f, f * shares, rtol=1e-3)
    assert best.catch == pytest.approx(settled(f)["catch"].sum(), rel=1e-5)
    assert best.ssb == pytest.approx(settled(f)["ssb"].item(), rel=1e-3)
    with pytest.raises(ValueError, match="Give shares"):
        dynamics.maximum_sustainable_yield(stock_of(truth))


@pytest.mark.parametrize("max_f", [3.0, 0.1])
def test_derivatives_of_reference_points(max_f, x64):
    @jax.jit
    def points(steepness, m_multiplier):
        stock = stock_of(Truth(), steepness, m_multiplier)
        best = dynamics.maximum_sustainable_yield(stock, max_f=max_f)
        proxy = dynamics.equilibrium_at_spr(stock, 0.4, max_f=max_f)
        return jnp.array([best.f[0], best.ssb, best.catch, proxy.f[0], proxy.spr])

    f_msy, *_, f_proxy, spr = points(0.6, 1.0)
    assert np.allclose([f_msy, f_proxy], max_f) if max_f < 1 else spr == pytest.approx(0.4)
    assert_gradient(lambda h: points(h, 1.0), 0.6, 5e-3)
    assert_gradient(lambda m: points(0.6, m), 1.0, 5e-3)


def test_the_curves_pass_through_their_points():
    np.testing.assert_allclose(
        dynamics.logistic(jnp.array([3.0, 5.0]), 3, 5), [0.5, 0.95], rtol=1e-6
    )
    np.testing.assert_allclose(
        dynamics.dome(np.array([3, 4, 30, 35]), 3, 4, 30, 35), [0.5, 0.95, 0.5, 0.05], rtol=1e-6
    )
