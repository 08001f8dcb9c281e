"""What the workflows read from a ``History``, against an independent model."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

from jaxfish import dynamics
from jaxfish._workflows.advice import targets
from jaxfish._workflows.contract import Source
from jaxfish._workflows.diagnostics import retrospective
from jaxfish._workflows.fit import derived
from jaxfish._workflows.replicates.experiment import covers
from jaxfish._workflows.sites import Prediction
from jaxfish._workflows.state import last_state, recorded
from tests.reference import Truth, small_life

pytestmark = pytest.mark.usefixtures("x64")
F = np.linspace(0.1, 0.5, 9)
DEVIATIONS = np.r_[0, 0.4 * np.random.default_rng(0).standard_normal(8)]


def history(life, count=9, biology=None, spawning_time=0.0):
    columns = life["natural_mortality"], life["weight"], life["maturity"] * life["weight"]
    usual = dynamics.Biology(*(x.to_numpy() for x in (*columns, life["selectivity"])))
    first_age = int(life["age"].min())
    stock = dynamics.unfished_stock(
        usual, 1000, 0.7, first_age=first_age, spawning_time=spawning_time
    )
    biology = biology and biology(stock.biology)
    first, deviations = dynamics.equilibrium(stock).population, DEVIATIONS[:count]
    years = dynamics.project(stock, first, deviations, f=F[:count, None], biology=biology)[1]
    return dynamics.History(
        2000, stock, years, deviations, sigma_r=0.4, bias_correction=True, biology=biology
    )


@pytest.mark.parametrize(("first_age", "spawning_time"), [(0, 0.0), (0, 0.4), (3, 0.0)])
def test_the_last_state_carries_on_as_the_stock_would_have(first_age, spawning_time):
    life = small_life(first_age)
    truth = Truth(life, spawning_time=spawning_time).project(F, DEVIATIONS[1:])
    state = last_state(history(life, 6, spawning_time=spawning_time))
    for t in (6, 7, 8):
        state, year = state.step(DEVIATIONS[t], f=F[t, None])
        np.testing.assert_allclose(year.numbers.T, truth["numbers"][t], rtol=1e-9)


def test_the_next_deviation_remembers_the_last():
    state = last_state(replace(history(small_life()), autocorrelation=0.6))
    mean = -0.08 + 0.6 * (DEVIATIONS[-1] + 0.08)
    np.testing.assert_allclose(state.next_deviation(np.array([0, 1])), [mean, mean + 0.4 * 0.8])
    later = state.step(np.float64(0.5), f=F[:1])[0]
    assert later.next_deviation(0.0) == pytest.approx(-0.08 + 0.6 * 0.58)


@pytest.mark.parametrize("corrected", [True, False])
def test_a_forecast_from_some_years_recruitment_has_their_mean(corrected):
    past = recorded(replace(history(small_life()), bias_correction=corrected))
    chosen = np.r_[np.zeros(5), np.full(4, 0.25)]
    stock = targets._averaged(past, targets.Averaged(recruitment=chosen))
    noise = special.ndtri((np.arange(10_000) + 0.5) / 10_000)
    future = stock.r0 / 1000 * np.exp(past.state.next_deviation(noise))
    assert future.mean() == pytest.approx(np.exp(DEVIATIONS[5:]).mean(), rel=1e-3)


def test_spr_is_relative_to_each_years_own_biology():
    life, factors = small_life(), np.linspace(1, 1.6, 9)

    def changing(usual):
        return usual._replace(natural_mortality=factors[:, None, None] * usual.natural_mortality)

    def per_recruit(f, factor):
        z = factor * life["natural_mortality"].to_numpy() + f * life["selectivity"].to_numpy()
        alive = np.exp(z - z.cumsum()) / np.r_[1, 1, 1, -np.expm1(-z[-1])]
        return alive @ (life["maturity"] * life["weight"])

    exact = [per_recruit(f, x) / per_recruit(0, x) for f, x in zip(F, factors, strict=True)]
    np.testing.assert_allclose(derived._series(history(life, biology=changing))["spr"], exact)


def test_dynamic_b0_starts_with_the_initial_deviations():
    life, older = small_life(), np.array([0.5, -0.3, 0, 0])
    record = replace(history(life), _initial_deviations=older)
    numbers = Truth(life).unfished()[0][0] * np.exp(np.r_[0, older[:3]])
    first = jax.jit(derived._series)(record)["dynamic_ssb0"][0]
    assert first == pytest.approx(numbers @ (life["maturity"] * life["weight"]))


def test_a_hindcast_fits_catchability_to_the_earlier_years_alone():
    table = pd.DataFrame({"year": [2000, 2002, 2003, 2004], "row": [0, 2, 3, 4]})
    source = Source("index", "survey", table.assign(value=[2.0, 16, 99, 99]), ("site",))
    predicted = Prediction(np.array([[1.0, 7, 2, 5, 7]]), np.array([[1.0, 1, 3, 1, 1]]))
    # Ratios of 2 and 8, with weights of 3 to 1.
    ((*keys, observed, ours, naive),) = retrospective._next_year(source, predicted, 2002)
    assert (keys, observed, naive) == (["survey", 2003], 99, 16)
    assert ours == pytest.approx(5 * 2**0.75 * 8**0.25)
    assert not retrospective._next_year(source, predicted, 2000)


def test_an_interval_covers_the_central_95_percent_and_no_more():
    draws, truths = np.arange(1000.0).reshape(2, 500, 1), np.array([20, 30, 970, 980])
    assert covers(draws, truths).tolist() == [False, True, True, False]
