"""Profiles, data left out, sensitivity runs and comparisons, each against a fit of its own."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxfish
from jaxfish._cli.main import main
from jaxfish._commands.assess import sensitivities
from jaxfish._results.report.sentences import distrust
from jaxfish._workflows.diagnostics import leaving_out
from tests.helpers import ASSESSMENT, EXAMPLES, check, config_of, row
from tests.reference import Truth, seen, small_config

BASE = ASSESSMENT / "base"
QUICK = "--no-report", "--quiet"


def test_a_profile_is_the_least_negative_log_density_at_each_value():
    """Of the model in plain NumPy, with each F free, by SciPy's optimizer."""
    config = small_config(years=6)
    config["priors"] |= {"sigma_r": 0.3, "steepness": 0.7}
    config["model"] = {"index_extra_sd": 0, "max_f": 20}
    values = {"r0": [600, 1500], "m_multiplier": [0.7, 1.3], "steepness": [0.3, 1.0]}
    config |= {"advice": False, "diagnostics": {"peels": 0, "profile_values": values}}
    result, data = jaxfish.assess(config | {"sampling": {"method": "mode"}}), config["data"]

    def losses(x, held):
        own = {"r0": 500 * 6 ** stats.norm.cdf(x[0]), "steepness": 0.7} | held
        truth = Truth(**own)
        run = truth.project(np.exp(x[1:7]), 0.3 * x[7:] - 0.045)
        biomass = seen(run, truth.column("selectivity") * truth.column("weight"))
        index = np.log(data["indices"]["value"].to_numpy() / biomass)
        catch = np.log(run["catch"][:, 0] / data["catch"]["catch"].to_numpy())
        parts = (index - index.mean()) / 0.2, catch / np.log1p(0.05**2) ** 0.5, x[7:], x[:1]
        return np.array([part @ part / 2 for part in parts])

    def best(**held):
        start = np.r_[0, [-1.5] * 6, [0] * 5]
        return losses(optimize.minimize(lambda x: losses(x, held).sum(), start).x, held)

    table = result.tables["profiles"].set_index(["parameter", "source"]).sort_index()
    assert table["converged"].all() and check(result, "profiles").status == "pass"
    for name, (low, high) in values.items():
        rise = best(**{name: high}) - best(**{name: low})
        sources = "survey index", "catch", "recruitment", "other priors", "total"
        found = [table.loc[name, x].sort_values("value")["change"].diff().iloc[1] for x in sources]
        np.testing.assert_allclose(found, [*rise, rise.sum()], atol=0.01)
        assert abs(rise).max() > 0.03


def test_an_index_left_out_is_a_fit_without_it(enter):
    enter("base")
    survey = pd.read_csv("indices.csv")
    flat = survey.assign(index="flat", value=1 + 0.01 * np.cos(survey["year"]))
    config = config_of("ssra.toml", data={"indices": pd.concat([survey, flat])})
    result = jaxfish.assess(config | {"advice": False, "diagnostics": {"peels": 0}})
    last = result.tables["leave_one_out"].query("year == 2020").set_index(["left_out", "quantity"])
    alone = jaxfish.ssra("ssra.toml")
    for quantity in leaving_out.QUANTITIES:
        exact = row(alone, quantity, 2020)
        error = 1.25 * exact["sd"] * np.sqrt(1 / 200 + 1 / exact["ess"])
        assert abs(last["value"]["flat index", quantity] - exact["median"]) < 4 * error
    assert "without flat index" in check(result, "leave_one_out").message
    assert check(result, "leave_one_out").status == "warn"


@pytest.mark.long
def test_compositions_left_out_are_a_mode_without_them(monkeypatch):
    monkeypatch.chdir(EXAMPLES / "catch_at_age")
    config = config_of("assess.toml", sampling={"method": "mode"}, diagnostics={"peels": 0})
    result = jaxfish.assess(config | {"advice": False})
    assert result.tables["profiles"]["converged"].all()
    ages = pd.read_csv("age_compositions.csv").query("source != 'survey'")
    stock = {k: v for k, v in config.items() if k not in ("advice", "diagnostics", "sampling")}
    stock["data"] |= {"age_compositions": ages}
    alone = jaxfish.ssra(stock, method="mode").summary.query("quantity == 'depletion'")["mode"]
    rows = result.tables["leave_one_out"].query("quantity == 'depletion'").set_index("left_out")
    np.testing.assert_allclose(rows["value"]["survey ages"], alone, rtol=5e-3)
    assert np.abs(rows["value"]["nothing"].to_numpy() / alone - 1).max() > 0.02


def test_a_refit_that_fails_is_no_sign_that_the_answer_hangs_on_a_source():
    def verdict(status):
        runs = {"nothing": (1.0, True), "survey": (status, True), "ages": (9.0, False)}
        runs = {
            name: (dict.fromkeys(leaving_out.QUANTITIES, np.full((1, 1, 1), x)), converged)
            for name, (x, converged) in runs.items()
        }
        found = leaving_out.check(leaving_out.table(runs, np.array([2020])))
        assert "without ages" in found.message
        return distrust(jaxfish.Result({}, checks=[found]))

    assert "single sources" in verdict(2.0) and "single sources" not in verdict(1.1)


def test_changes_replace_a_prior_whole_and_false_removes_a_key():
    base = {"priors": {"r0": {"uniform": [1, 2]}, "sigma_r": 1}, "data": {"a": "a", "b": "b"}}
    base |= {"fleets": {"x": {"selectivity": {"shape": "dome"}, "units": "numbers"}}}
    base |= {"model": {"bias_correction": True}, "sensitivities": {}}
    changes = {"priors": {"r0": {"loguniform": [1, 3]}}, "data": {"b": False}}
    changes |= {"fleets": {"x": {"selectivity": "own"}}, "model": {"bias_correction": False}}
    assert sensitivities.changed(base, changes) == {
        "priors": {"r0": {"loguniform": [1, 3]}, "sigma_r": 1},
        "data": {"a": "a"},
        "fleets": {"x": {"selectivity": "own", "units": "numbers"}},
        "model": {"bias_correction": False},
        "diagnostics": False,
    }


@pytest.mark.parametrize(
    ("runs", "message"),
    [
        ({"a": {"priors": {"steepnes": 0.5}}}, r"sensitivities\.a\].*steepness"),
        ({"a": {"data": {"catch": "gone.csv"}}}, "gone.csv"),
        ({"a": {}}, "changes nothing"),
        ({"base": {"priors": {"sigma_r": 0.5}}}, "base case"),
    ],
)
def test_a_bad_sensitivity_run_is_refused_before_any_fit(runs, message, enter):
    enter("base")
    with pytest.raises(jaxfish.InputError, match=message):
        jaxfish.check(config_of("ssra.toml", sensitivities=runs))


@pytest.fixture(scope="module")
def fits():
    return {name: jaxfish.ssra(BASE / f"{name}.toml") for name in ("ssra", "doubled")}


def test_a_sensitivity_run_is_the_fit_of_the_changed_config(fits, enter):
    enter("base")
    runs = {"twice": {"data": {"catch": "catch_doubled.csv"}}}
    config = config_of("ssra.toml", sensitivities=runs, diagnostics=False)
    result = jaxfish.assess(config, out="out")
    table = result.tables["comparison"].set_index(["run", "quantity"])["value"]
    for run, name in (("base", "ssra"), ("twice", "doubled")):
        assert table[run, "msy"] == row(fits[name], "msy")["median"]
    assert (
        check(result, "agreement").status == "warn"
        and table["twice", "abc"] > 1.5 * table["base", "abc"]
    )
    assert jaxfish.assess(config, out="out").run["stages"]["sensitivities"]["reused"]
    Path("catch_doubled.csv").write_text(Path("catch.csv").read_text())
    assert check(jaxfish.assess(config, out="out"), "agreement").status == "pass"
    stale = jaxfish.advise("out", p_star=0.2).tables["comparison"]["quantity"]
    assert "abc" not in set(stale) and "depletion" in set(stale)


def test_pooled_advice_is_that_of_the_mixture(fits):
    pooled = jaxfish.compare(fits, weights=[1, 3], least_sigma=None)
    advice = pooled.tables["advice"].query("basis == 'msy'").set_index("quantity")["value"]
    # At a catch, the chance of overfishing is the distribution function of the limit.
    catches = [advice["abc"], advice["ofl"]]
    risks = [
        1 - jaxfish.advise(fit, catches=catches, years=1).tables["kobe_matrix"]["p_f_below_msy"]
        for fit in fits.values()
    ]
    mixed = 0.25 * risks[0] + 0.75 * risks[1]
    np.testing.assert_allclose(mixed, [0.4, 0.5], atol=4 * 0.5 * (2 / 4096) ** 0.5)
    alone = (
        jaxfish.compare(fits, weights=[1, 0]).tables["comparison"].set_index(["run", "quantity"])
    )
    assert alone["value"]["pooled", "abc"] == alone["value"]["ssra", "abc"]


def test_compare_writes_a_report_and_refuses_what_cannot_be_pooled(fits, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, fit in fits.items():
        fit.save(name, report=False)
    assert main(["compare", *fits, "--weights", "1", "1", "--out", "both"]) == 0
    assert "50% from &#39;doubled&#39;" in Path("both/report.html").read_text()
    assert main(["compare", *fits, "--out", "ssra", *QUICK]) == 2
    assert jaxfish.load("ssra").run["command"] == "ssra"
    fit = fits["ssra"]
    in_kg = replace(fit, run=fit.run | {"settings": fit.run["settings"] | {"catch_unit": "kg"}})
    failed = replace(fit, checks=[jaxfish.Check("ess", "fail", "", True)])
    for other, weights, message in (
        (in_kg, [1, 1], "different units"),
        (failed, [1, 1], "has not converged"),
        (fit, [1], "give 2 numbers"),
        (fit, [1, -1], "none below zero"),
        ("both", None, "without an SSRA"),
    ):
        with pytest.raises(jaxfish.InputError, match=message):
            jaxfish.compare([fit, other], weights=weights)
    assert not jaxfish.compare([fit, failed]).converged
