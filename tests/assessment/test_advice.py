"""Advice rests on no accident of the data, and says what it rests on."""

from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import fsolve

import jaxfish
from jaxfish._cli.main import main
from jaxfish._methods.ssra.inputs.stock import read_inputs
from jaxfish._methods.ssra.problem import build_problem
from jaxfish._methods.ssra.replay import run_years
from jaxfish._runtime.errors import Findings
from jaxfish._workflows import fleet_mix
from tests.helpers import ASSESSMENT, check, config_of, row
from tests.reference import Truth


def advice(result, quantity, basis="msy"):
    return result.tables["advice"].set_index(["quantity", "basis"])["value"][quantity, basis]


def names(result):
    return [check.name for check in result.checks]


@pytest.mark.long
def test_a_trace_of_catch_does_not_set_the_reference_points(enter):
    enter("trace_catch_sets_reference_points")
    trace, closed = (jaxfish.advise(jaxfish.ssra(name)) for name in ("trace.toml", "closed.toml"))
    for result in (trace, closed):
        msy = row(result, "msy")
        # The expected figures have Monte Carlo errors of about the same size.
        assert abs(msy["mean"] - 1110) < 6 * msy["sd"] / np.sqrt(msy["ess"])
        assert advice(result, "ofl") == pytest.approx(1755, rel=0.03)
        assert "from 2017-2019" in check(result, "fleet_mix").message
        assert 863 + 5 in set(result.tables["kobe_matrix"]["catch"])
    assert [check(x, "fleet_mix").status for x in (trace, closed)] == ["warn", "pass"]
    as_released = jaxfish.ssra(config_of("trace.toml", model={"reference_years": [2020, 2020]}))
    assert row(as_released, "msy")["mean"] == pytest.approx(387, rel=0.02)
    assert "100% seine" in check(as_released, "fleet_mix").message


def test_a_released_fit_keeps_its_reference_points_and_gains_the_warning():
    stored = jaxfish.load(Path(__file__).parents[1] / "stored" / "ssra_two_fleets_v1")
    advised = jaxfish.advise(stored)
    assert advice(advised, "f_target") == pytest.approx(row(stored, "f_msy")["median"], rel=1e-3)
    verdict = check(advised, "fleet_mix")
    assert verdict.status == "warn" and "from 2020, whose catch was 100% seine" in verdict.message


@pytest.mark.parametrize(
    ("longline", "seine", "years", "status"),
    [
        ([900] * 20, [50] * 20, (2018, 2020), "pass"),
        ([900] * 16 + [0] * 4, [5] * 20, (2014, 2016), "warn"),  # closed for four years
        ([900] * 8 + [0] * 12, [5] * 20, (2018, 2020), "warn"),  # and for over a decade
        ([900] * 19 + [0], [0] * 19 + [700], (2018, 2020), "warn"),  # a new fishery
        ([900] * 8 + [20] * 12, [90] * 8 + [2] * 12, (2018, 2020), "pass"),  # a collapse
    ],
)
def test_which_years_set_the_mix(longline, seine, years, status):
    catch = pd.DataFrame({"longline": longline, "seine": seine}, range(2001, 2021))
    assert fleet_mix.recent_years(catch) == years
    assert [verdict.status for verdict in fleet_mix.mix_checks(catch, years)] == [status]


def test_reference_years_must_hold_a_catch_and_a_first_mix_must_be_typical(enter):
    enter("trace_catch_sets_reference_points")
    for years in ([2020, 2020], [2019, 2021], [2019, 2017]):
        with pytest.raises(jaxfish.InputError, match="reference_years"):
            jaxfish.check(config_of("closed.toml", model={"reference_years": years}))
    catch = pd.read_csv("trace.csv")
    catch.loc[0, "longline"] = 0
    config = config_of("trace.toml", data={"catch": catch}, priors={"initial_depletion": 0.7})
    assert "mix of fleets of 2001, 100% seine" in jaxfish.check(config)[0]


@pytest.mark.parametrize("longline", [0, 500])
def test_each_fleet_takes_its_own_equilibrium_catch(longline, enter, x64):
    enter("ss3_equilibrium_catch_by_fleet")
    text = Path("data.ss").read_text()
    Path("data.ss").write_text(text.replace("-999 1 2", f"-999 1 1 {longline} 0.01\n-999 1 2"))
    problem = build_problem(read_inputs("ssra.toml", Findings()))
    values = np.zeros((problem.model.parameters + 19, 1))
    state, years, _ = jax.jit(run_years, static_argnums=0)(problem.model, problem.data, values)
    life = pd.read_csv("../base/life_history.csv")
    truth = Truth(life, 1e6, 0.75, fleets=("selectivity", "juveniles"))
    f = fsolve(lambda f: truth.project([f], [], f)["catch"][0] - [longline, 150], [0.01, 0.01])
    depletion = truth.project([f], [], f)["depletion"][0]
    assert years.ssb[0, 0] / state.ssb0[0] == pytest.approx(depletion, rel=1e-4)
    assert longline or round(depletion, 3) == 0.721


@pytest.fixture(scope="module")
def base():
    return jaxfish.ssra(ASSESSMENT / "base" / "ssra.toml")


def test_a_proxy_that_wipes_out_the_stock_is_flagged(base):
    fit = jaxfish.ssra(ASSESSMENT / "spr_proxy_extinguishes_stock" / "ssra.toml")
    advised, h = jaxfish.advise(fit, spr=[0.3, 0.55]), fit.posterior["steepness"].to_numpy()
    assert (
        "wipes out the stock in 100% of draws at an SPR of 30%"
        in check(advised, "spr_proxies").message
    )
    assert [advice(advised, "p_collapse", basis) for basis in ("msy", "spr_30")] == [0, 1]
    # Beverton-Holt recruitment is zero below an SPR of (1 - h) / (4 h). 4,096 draws are taken.
    expected = np.mean((1 - h) / (4 * h) > 0.55)
    assert advice(advised, "p_collapse", "spr_55") == pytest.approx(expected, abs=4 * 0.5 / 64)
    assert check(jaxfish.advise(base), "spr_proxies").status == "pass"


def test_advise_says_what_it_carries_over(base, tmp_path, capsys):
    def advise(*flags):
        assert main(["advise", str(tmp_path), "--no-report", "--quiet", *flags]) == 0
        return jaxfish.load(tmp_path), capsys.readouterr().err

    base.save(tmp_path, report=False)
    first, text = advise("--p-star", "0.1", "--catches", "5000")
    assert "carried over" not in text
    second, text = advise()
    assert "carried over from the earlier advice: p_star = 0.1; catches = 5000." in text
    assert advice(second, "abc") == advice(first, "abc")
    assert "advice: catches = 5000." in advise("--p-star", "0.2")[1]
    last, text = advise("--reset")
    assert advice(last, "abc") == pytest.approx(1511, rel=0.02) and "carried over" not in text
    assert len(set(names(last))) == len(names(last))


def test_reweighting_matches_a_refit_under_the_changed_prior(enter):
    enter("base")

    def fit(mean, sd):  # so far from steepness's limits that its score is linear
        return jaxfish.ssra(config_of("ssra.toml", priors={"steepness": {"normal": [mean, sd]}}))

    table = fit(0.6, 0.08).tables["prior_sensitivity"].set_index(["prior", "change", "quantity"])
    for change, prior in (("higher", (0.64, 0.08)), ("narrower", (0.6, 0.08 / 1.5**0.5))):
        found, refit = (
            table.loc["steepness", change, "f_over_f_msy"],
            row(fit(*prior), "f_over_f_msy", 2020),
        )
        error = refit["sd"] * np.sqrt(1 / refit["ess"] + 1 / found["ess"])
        # The error of a median is 1.25 times a mean's, and that of a 2.5% quantile 2.7 times.
        assert abs(found["value"] - refit["median"]) < 4 * 1.25 * error
        assert abs(found["lower"] - refit["lower"]) < 4 * 2.7 * error


def test_the_prior_that_sets_the_answer_is_named(base, enter):
    enter("base")
    verdict = check(base, "prior_sensitivity")
    assert verdict.status == "pass" and "untested: sigma_r" in verdict.message
    # An index that shows no decline puts no upper limit on the stock.
    flat = pd.read_csv("indices.csv").assign(value=1.0)
    wide = {"r0": {"loguniform": [3e5, 3e9]}}
    fit = jaxfish.ssra(config_of("ssra.toml", data={"indices": flat}, priors=wide))
    advised = jaxfish.advise(fit)
    for result in (fit, advised):
        assert "hangs on the prior of r0" in check(result, "prior_sensitivity").message
    limits = advised.tables["prior_sensitivity"].set_index(["quantity", "prior", "change"])["value"]
    assert limits["abc", "", "none"] == pytest.approx(advice(advised, "abc"), rel=1e-3)
    assert limits["ofl", "r0", "higher"] > 1.2 * limits["ofl", "", "none"]
    failed = replace(fit, checks=[jaxfish.Check("ess", "fail", "", True)])
    assert "prior_sensitivity" not in names(jaxfish.advise(failed))
