"""Advice and the closed loop read a user's stored record as they read an SSRA."""

from pathlib import Path

import numpy as np
import numpyro
import pandas as pd
import pytest
from numpyro import distributions as dist
from scipy import optimize

import jaxfish
from jaxfish import observations
from tests.helpers import assert_same_posterior, row
from tests.own import stock
from tests.reference import Truth

VALUES = [1200, 0.7, 0.3, *np.random.default_rng(0).standard_normal(14)]
SINGLE = ["r0", "steepness", "sigma_r"]
LOOP = {
    "years": 8,
    "replicates": 64,
    "interim_catch": {2015: 300},
    "procedures": {
        "slope": {"rule": "index_slope", "indices": ["survey", "young"]},
        "assessed": {"rule": "hockey_stick", "interval": 2},
    },
    "indices": {"young": {"se_log": 0.3, "selectivity": "recruits"}},
    "scenarios": {"worse": {"natural_mortality": 1.2, "hyperstability": 0.5}},
}


def evaluated(source, innovations):
    names = SINGLE + [f"innovation[{k}]" for k in innovations]
    return jaxfish.fit(source, method="evaluate", parameters=dict(zip(names, VALUES, strict=True)))


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """One stock at one draw: from its config, and as a user's model that has been stored."""
    folder = tmp_path_factory.mktemp("own")
    evaluated(stock.as_the_config, range(14)).save(folder, report=False)
    return evaluated(stock.CONFIG, stock.YEARS[1:]), jaxfish.load(folder)


def assert_same(tables, name):
    pd.testing.assert_frame_equal(*(x.tables[name] for x in tables), rtol=2e-4, atol=1e-4)


def test_the_summary_and_the_fit_to_the_data_are_the_same(pair):
    both = pair[0].summary.merge(pair[1].summary, on=["quantity", "label", "year"])
    assert len(both) == len(pair[0].summary) - 1  # an extra SD
    np.testing.assert_allclose(both["mean_x"], both["mean_y"], 1e-5)
    assert_same(pair, "fitted")


def test_advice_is_the_same(pair):
    terms = {"interim_catch": {2015: 300}, "recruitment_years": (2008, 2014), "advice_years": 2}
    advised = [jaxfish.advise(fit, **terms) for fit in pair]
    assert_same(advised, "advice")
    assert_same(advised, "projections")


def test_the_closed_loop_is_the_same(pair):
    runs = [jaxfish.mse(LOOP | {"fit": fit}) for fit in pair]
    assert_same(runs, "monitoring")
    assert_same(runs, "trajectories")
    with pytest.raises(jaxfish.InputError, match=r"procedures.a.rule.*hockey_stick"):
        jaxfish.mse({"fit": pair[1], "procedures": {"a": {"rule": "refit"}}})


def test_they_can_be_compared_and_pooled(pair):
    table = jaxfish.compare(pair, weights=[1, 1]).tables["comparison"]
    limits = table.query("quantity == 'ofl'")
    assert len(limits) == 3 and np.ptp(limits["value"]) < 4 * limits["mc_error"].max()


def test_the_future_has_the_m_of_the_reference_years():
    by_year = np.linspace(0.8, 1.3, 15)

    def model():
        r0 = numpyro.sample("r0", dist.LogNormal(7.2, 0.3))
        record = stock.history(r0, by_year=by_year)
        numpyro.sample("plain", observations.Index(record.years.ssb, 0.2), obs=stock.SURVEY)
        return stock.replace(record, reference_years=stock.YEARS >= 2012)

    def settled(f, m):
        """The yield, on the recruitment curve of the stock with its usual M."""
        truth, usual = Truth(r0=1, m_multiplier=m), Truth(r0=1500)
        fishing, z = truth.mortality([f])
        numbers = np.exp(z - z.cumsum(1))
        numbers[:, -1] /= -np.expm1(-z[:, -1])
        per_recruit = truth.ssb(numbers, z) / usual.unfished()[1]
        recruits = optimize.brentq(lambda r: usual.curve(r * per_recruit) - r, 1e-6, 1e5)
        return recruits * np.sum(numbers * truth.column("weight") * fishing / z * -np.expm1(-z))

    def f_msy(m):
        return optimize.minimize_scalar(lambda f: -settled(f, m), bounds=(0, 0.8)).x

    fit = jaxfish.fit(model, method="evaluate", parameters={"r0": 1500})
    assert row(fit, "f_msy")["mean"] == pytest.approx(f_msy(by_year[-3:].mean()), rel=1e-3)
    advice = jaxfish.advise(fit, biology_years=(2000, 2003)).tables["advice"]
    target = advice.query("quantity == 'f_target' and basis == 'msy'")["value"].item()
    assert target == pytest.approx(f_msy(by_year[:4].mean()), rel=1e-3)
    # An index that does not say which fish it counts cannot be carried on.
    with pytest.raises(jaxfish.InputError, match="needs an index"):
        jaxfish.mse({"fit": fit, "procedures": {"a": {"rule": "index_slope"}}})


def test_a_stored_record_of_the_first_format_gives_advice_without_its_model():
    fit = jaxfish.load(Path(__file__).parents[1] / "stored" / "own_model_v1")
    then = fit.tables["advice"].set_index(["quantity", "basis"])["value"]
    now = jaxfish.advise(fit).tables["advice"].set_index(["quantity", "basis"])["value"]
    np.testing.assert_allclose(now, then, rtol=1e-4)


@pytest.mark.long
def test_a_model_from_a_config_is_a_model_of_ones_own(pair):
    own = evaluated(jaxfish.models.ssra(stock.CONFIG), range(14))
    for name in ("ssb", "f_over_f_msy"):
        assert row(own, name, 2014)["mean"] == pytest.approx(row(pair[0], name, 2014)["mean"])
    first = (x.tables["likelihood"]["value"].iloc[0] for x in (own, pair[0]))
    assert next(first) == pytest.approx(next(first))


@pytest.mark.long
def test_the_posterior_is_that_of_smc():
    fits = jaxfish.ssra(stock.CONFIG), jaxfish.fit(stock.as_the_config)
    assert_same_posterior(*fits, ["r0", "steepness", "sigma_r", "depletion", "f_over_f_msy"])
