import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from jaxfish._cpu.newton import Classes, decay, solve_f, steps_for

solve = jax.jit(solve_f)
DOME = np.array([[0.01, 0.4, 1.0, 0.5, 0.05, 0.0]])
M = np.array([0.9, 0.4, 0.2, 0.1, 0.05, 0.02])


def baranov(f, biomass, selectivity, m):
    """Catch by fleet and particle."""
    z = selectivity.T @ f + m[:, None]
    return f * (selectivity @ (biomass * -np.expm1(-z) / z))


def test_decay_matches_the_exponential(x64):
    z = np.geomspace(1e-9, 80, 2000)
    present, alive = decay(jnp.asarray(z))
    np.testing.assert_allclose(present, -np.expm1(-z) / z, rtol=1e-11)
    np.testing.assert_allclose(alive, np.exp(-z), atol=1e-11, rtol=0)


def test_agrees_with_scipy(x64):
    biomass = np.random.default_rng(0).lognormal(5, 1, (6, 20))
    catch = baranov(np.full((1, 20), 2.9), biomass, DOME, M)[0] * np.linspace(0.01, 1, 20)
    (f,), solved = solve((catch,), Classes(biomass, DOME, M), 3.0)

    def gap(x, p):
        return baranov(np.array([[x]]), biomass[:, [p]], DOME, M).item() - catch[p]

    assert solved.all()
    np.testing.assert_allclose(f, [brentq(gap, 0, 3, (p,), 1e-14) for p in range(20)], rtol=1e-8)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-8), (np.float32, 3e-5)])
@given(seed=st.integers(0, 2**31), max_f=st.sampled_from([0.5, 3.0, 10.0]))
def test_takes_any_catch_up_to_max_f_and_no_more(dtype, tolerance, seed, max_f):
    rng = np.random.default_rng(seed)
    selectivity = rng.random((1, 6)) ** rng.choice([1, 8])
    selectivity /= selectivity.max()
    m, biomass = rng.uniform(0.02, 1.5, 6), rng.lognormal(rng.uniform(-5, 25), 3, (6, 256))
    top = 1 if dtype is np.float64 else 0.99
    f = max_f * np.r_[0, 1e-12, top, top * rng.random(253)][None]
    catch, most = (
        baranov(f, biomass, selectivity, m)[0],
        baranov(f * 0 + max_f, biomass, selectivity, m)[0],
    )
    classes = Classes(*(x.astype(dtype) for x in (biomass, selectivity, m)))
    with jax.enable_x64(True):
        (found,), solved = solve((catch.astype(dtype),), classes, dtype(max_f))
        beyond = most * (1 + np.geomspace(100 * tolerance, 1e3, 256))
        _, too_much = solve((beyond.astype(dtype),), classes, dtype(max_f))
    assert np.all(solved) and not np.any(too_much)
    taken = baranov(np.asarray(found, float)[None], biomass, selectivity, m)[0]
    np.testing.assert_allclose(taken, catch, rtol=tolerance)


@given(seed=st.integers(0, 2**31))
def test_three_fleets(seed):
    rng = np.random.default_rng(seed)
    selectivity, biomass = rng.random((3, 6)) ** 3, rng.lognormal(3, 2, (6, 64))
    f = rng.dirichlet(np.ones(3), 64).T * rng.uniform(0, 4.5, 64)
    f[0, :8] = 0
    with jax.enable_x64(True):
        found, solved = solve(
            tuple(baranov(f, biomass, selectivity, M)),
            Classes(biomass, selectivity[..., None], M[:, None]),
            3.0,
        )
    np.testing.assert_array_equal(solved, f.sum(0) <= 3)
    np.testing.assert_allclose(np.array(found)[:, solved], f[:, solved], rtol=1e-7)


def test_an_empty_sea_supplies_only_a_zero_catch(x64):
    (f,), solved = solve((np.array([0.0, 1.0]),), Classes(np.zeros((6, 2)), DOME, M), 3.0)
    assert solved.tolist() == [True, False] and f[0] == 0


def test_implicit_derivative_matches_finite_differences(x64):
    rng = np.random.default_rng(1)
    inputs = (
        (np.float64(40), np.float64(25)),
        Classes(rng.uniform(50, 100, 6), rng.random((2, 6)), M),
    )
    function = jax.jit(lambda x: jnp.array(solve_f(*x, 3.0).f) @ jnp.array([1.0, 2.0]))
    gradient = jax.jit(jax.grad(function))(inputs)
    direction = jax.tree.map(lambda x: x * rng.standard_normal(np.shape(x)), inputs)
    ends = [
        function(jax.tree.map(lambda x, d, h=h: x + h * d, inputs, direction))
        for h in (1e-4, -1e-4)
    ]
    slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient, direction)))
    np.testing.assert_allclose(slope, (ends[0] - ends[1]) / 2e-4, rtol=1e-5)


def any_stocks(fleets, max_f, count=20_000):
    """Logistic, domed and ragged selectivities, and from even ages to one dominant year class."""
    rng, ages = np.random.default_rng(fleets), np.arange(8.0)[:, None]
    middle, width = rng.uniform(-1, 7, (2, 2, fleets, 1, count))
    rising, falling = 1 / (1 + np.exp((middle - ages) / np.exp(width / 2 - 2)))
    kind = rng.integers(3, size=(fleets, 1, count))
    selectivity = np.choose(
        kind, [rising, rising * (1.001 - falling), rng.random(rising.shape) ** 6]
    )
    selectivity /= selectivity.max(1, keepdims=True)
    m = np.exp(rng.uniform(-4, 0.4, count)) * (1 + rng.uniform(0, 2, count) / (1 + ages))
    biomass = np.exp(
        rng.uniform(-5, 20, count) + rng.normal(size=m.shape) * rng.uniform(0, 3, count)
    )
    shares = rng.dirichlet([0.5] * fleets, count).T * (rng.random((fleets, count)) < 0.9)
    f = (
        shares
        / (shares.sum(0) + 1e-30)
        * max_f
        * 1.3
        * rng.random(count) ** rng.choice([1, 9], count)
    )
    z = m + np.einsum("kp,kap->ap", f, selectivity)
    catch = f * np.sum(selectivity * biomass * -np.expm1(-z) / z, 1)
    return f, tuple(catch), Classes(biomass, selectivity, m)


@pytest.mark.parametrize("fleets", [1, 2, 5])
@pytest.mark.parametrize("max_f", [3.0, 6.0, 20.0])
def test_the_steps_reach_every_root_up_to_max_f(fleets, max_f, x64):
    f, catch, classes = any_stocks(fleets, max_f)
    found, solved = jax.jit(solve_f, static_argnums=3)(catch, classes, max_f, steps_for(max_f))
    np.testing.assert_array_equal(solved, f.sum(0) <= max_f)
    np.testing.assert_allclose(np.array(found)[:, solved], f[:, solved], rtol=1e-7)
    np.testing.assert_allclose(sum(found)[~solved], max_f)


@pytest.mark.parametrize(("fleets", "steps"), [(1, steps_for(3)), (1, 0), (3, 2)])
def test_a_gpus_steps_have_no_loop_and_flag_what_they_leave(fleets, steps, as_on_a_gpu, x64):
    f, catch, classes = any_stocks(fleets, 3.0)
    program = jax.jit(lambda *x: solve_f(*x, 3.0, steps)).lower(catch, classes)
    found, solved = program.compile()(catch, classes)
    assert "while" not in program.as_text()
    assert solved.any() and solved[f.sum(0) <= 3].all() == (steps > 2)
    np.testing.assert_allclose(np.array(found)[:, solved], f[:, solved], rtol=1e-7)
