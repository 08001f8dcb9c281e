"""Biomass, SPR, dynamic B0 and the tables at age, against an independent model of each draw."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxfish
from jaxfish._methods.ssra.inputs.stock import read_inputs
from jaxfish._methods.ssra.problem import build_problem
from jaxfish._methods.ssra.stock_model import SSRA
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings
from jaxfish._workflows.fit import derived
from tests.reference import Truth, seen, small_config, small_life


def expected(truth, f, deviations, first_f=None):
    run = truth.project(f, deviations, first_f)

    def per_recruit(f):
        z = truth.mortality(f)[1]
        alive = np.exp(z - z.cumsum(1))
        alive[:, -1] /= 1 - np.exp(-z[:, -1])
        return truth.ssb(alive, z)

    weight, f = truth.column("weight"), np.reshape(f, (len(f), -1))
    return {
        "total_biomass": seen(run, weight, 0),
        "spr": np.array([per_recruit(x) / per_recruit(0 * x) for x in f]),
        "dynamic_ssb0": truth.project(0 * f, deviations)["ssb"],
        "vulnerable_biomass": np.array([seen(run, weight * truth.column(x)) for x in truth.fleets]),
        "numbers": run["numbers"],
        "f": run["z"] - truth.column("natural_mortality"),
    }, run["catch"]


def test_one_draw_of_a_fished_stock_with_two_sexes_and_two_fleets():
    life = small_life()
    males = life.assign(sex="m", maturity=0.0, natural_mortality=0.45, weight=0.8 * life["weight"])
    life = pd.concat([life.assign(sex="f"), males])
    truth = Truth(life, spawning_time=0.3, fleets=("selectivity", "dome"))
    rng = np.random.default_rng(0)
    f, innovations = rng.uniform(0.05, 0.3, (11, 2)), rng.standard_normal(10)
    f[:3, 1] = 0
    wanted, catch = expected(truth, f, 0.4 * innovations - 0.08, [0.2, 0])
    first = truth.project(f[:1] * 0 + [0.2, 0], [], [0.2, 0])["depletion"][0]
    config = {
        "data": {
            "catch": pd.DataFrame({"year": range(2000, 2011), "a": catch[:, 0], "b": catch[:, 1]}),
            "life_history": life,
        },
        "priors": {"r0": 1000, "steepness": 0.7, "sigma_r": 0.4, "initial_depletion": first},
        "model": {"spawning_time": 0.3},
        "fleets": {"a": {}, "b": {"selectivity": "dome"}},
    }
    model = SSRA(build_problem(read_inputs(config, Findings())))
    outputs = derived.derive(Engine(), model, np.tile(innovations, (2, 1)).T)
    series = derived.yearly_draws(model, outputs, (1, 2))
    at_age = derived.at_age_table(Engine(), model, outputs)
    for name, draws in series.items():
        np.testing.assert_allclose(draws[0, 0], wanted[name], rtol=1e-6)
    assert list(at_age) == ["quantity", "year", "sex", "age", "median", "lower", "upper"]
    for name, rows in at_age.groupby("quantity"):
        np.testing.assert_allclose(rows["median"], wanted[name].ravel(), rtol=1e-6)
    assert len(series) == 4 and at_age["sex"][:8].tolist() == [*"ffffmmmm"]


@pytest.mark.parametrize("settings", [{}, {"method": "bootstrap", "particles": 20_000}])
def test_a_fit_summarizes_its_own_draws_and_does_not_store_these(settings):
    fit, truth = jaxfish.ssra(small_config(), **settings), Truth()
    draws = fit.posterior.stack(sample=("chain", "draw"))
    r0, h, f = (draws[x].to_numpy().T for x in ("r0", "steepness", "f"))
    deviations = draws["recruitment_deviation"].to_numpy().T[:, 1:]
    each = [
        expected(replace(truth, r0=r0[k], steepness=h[k]), f[k], deviations[k])[0]
        for k in range(0, len(r0), len(r0) // 200)
    ]
    rows = pd.concat([fit.summary, fit.tables["at_age"].replace({"quantity": {"f": "f_at_age"}})])
    for name in each[0]:
        own = rows[rows["quantity"] == name + "_at_age" * (name == "f")]
        some = np.array([x[name].ravel() for x in each])
        # Half of about 200 draws lie below the median, and 95% within the interval.
        assert np.abs(np.mean(some < own["median"].to_numpy(), 0) - 0.5).max() < 4 * 0.5 / 200**0.5
        inside = (some >= own["lower"].to_numpy()) & (some <= own["upper"].to_numpy())
        assert abs(inside.mean() - 0.95) < 4 * (0.95 * 0.05 / 200) ** 0.5
        assert name == "f" or name not in fit.posterior
    bands = ["median", "lower", "upper"]
    recruits = fit.tables["at_age"].query("quantity == 'numbers' and age == 1")[bands]
    np.testing.assert_allclose(recruits, rows.query("quantity == 'recruits'")[bands], rtol=1e-5)
    assert {"dynamic_b0", "numbers_at_age"} <= jaxfish.figures(fit).keys()
