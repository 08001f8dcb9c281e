"""Interim catches, decision years, bounds and fleets, and what a harvest rule is judged on."""

import numpy as np
import pandas as pd
import pytest

import jaxfish
from jaxfish._cli import mse as command
from jaxfish._results.report import page, strategies
from tests.helpers import config_of
from tests.mse.test_loop import STEADY, TARGET, YEARS, run, score, singles

SLOPE = {"rule": "index_slope", "gain": 1.5}


def test_interim_catches_are_taken_as_advise_takes_them_and_then_the_procedure_starts(fit):
    interim, over = {2021: 450, 2022: 1200}, {"over": {"implementation_bias": 1.5}}
    procedures = {"a": STEADY | {"max_change": 0.1, "interval": 2}}
    config = {"fit": fit, "years": YEARS, "procedures": procedures, "interim_catch": interim}
    result = jaxfish.mse(config | {"scenarios": over}, replicates=4096)
    wanted = np.array([450, 1200, 1080, 1080, 972, 972, 900])
    np.testing.assert_allclose(singles(result, "a", "catch").to_numpy()[:7].T, [wanted] * 5)
    np.testing.assert_allclose(singles(result, "a", "catch", "over")[1][:3], [450, 1200, 1620])
    advised = jaxfish.advise(fit, interim_catch=interim).tables["projections"]
    theirs = advised.query("year == 2023")["ssb_over_ssb_msy_median"].iloc[0]
    ours = (
        result.tables["trajectories"]
        .query("quantity == 'ssb_over_ssb_msy' and year == 2023")
        .iloc[0]
    )
    sd = np.log(ours["upper"] / ours["lower"]) / 3.92
    assert abs(np.log(ours["median"] / theirs)) < 4.5 * 1.25 * sd * (2 / 4096) ** 0.5


def test_advice_changes_only_in_the_listed_years_and_stays_within_its_bounds(fit):
    listed = TARGET | {"decision_years": [2022, 2024, 2030]}
    bounded = TARGET | {"catch_bounds": [850, 900], "max_change": 0.001}
    result = run(
        fit, listed=listed, free=TARGET, bounded=bounded, once=TARGET | {"catch_bounds": [850, 900]}
    )
    catch = singles(result, "listed", "catch").loc[:2033]  # before a held catch ruins one
    assert catch.index[(catch.diff().abs() > 1e-6).any(axis=1)].tolist() == [2022, 2024, 2030]
    np.testing.assert_allclose(catch.loc[2021], 844)
    assert any("2020 holds until 2022" in note for note in result.run["notes"])
    first = singles(result, "free", "catch").loc[2021]
    assert not first.between(850, 900).all()
    np.testing.assert_allclose(singles(result, "once", "catch").loc[2021], first.clip(850, 900))
    np.testing.assert_allclose(singles(result, "bounded", "catch").loc[2021], 850)


def test_the_terminal_and_the_report_give_one_mean(fit):
    result = run(fit, target=TARGET)
    html = page.report_files(result)["report.html"].decode()
    for text in command._headline(result).iloc[0, 2:]:
        assert f">{text}\xa0±" in html or f">{text}<" in html
    assert f"({command._headline(result)['Mean catch'][0]} " in strategies.answer(result)
    assert "is a median" not in html and "of recruitment" not in html


def test_each_fleet_has_its_own_catch_and_variability(enter):
    enter("trace_catch_sets_reference_points")
    catch = pd.read_csv("closed.csv").assign(longline=lambda x: x.longline.clip(500), seine=80)
    catch.to_csv("closed.csv", index=False)
    year, procedures = catch["year"].max() + 1, {"a": STEADY | {"catch": 300}}
    config = {"fit": jaxfish.ssra("closed.toml"), "years": 3, "procedures": procedures}
    interim = {year: {"longline": 100, "seine": 200}}
    tables = jaxfish.mse(config | {"interim_catch": interim}, replicates=16).tables
    bands = tables["trajectories_by_fleet"].pivot(index="year", columns="fleet", values="median")
    recent = catch.tail(3)[["longline", "seine"]].sum()
    np.testing.assert_allclose(bands, [[100, 200], *[300 * recent / recent.sum()] * 2], rtol=1e-6)
    found = tables["performance_by_fleet"].pivot(index="metric", columns="fleet", values="value")
    np.testing.assert_allclose(found.loc["mean_catch"], bands.mean(), rtol=1e-6)
    variability = bands.diff().abs().sum() / bands.rolling(2).mean().sum()
    np.testing.assert_allclose(found.loc["catch_variability"], variability, rtol=1e-5)


def test_with_a_spawning_time_perfect_knowledge_has_no_error_and_holds_ssb_msy(enter):
    enter("base")
    stock = config_of("ssra.toml", model={"spawning_time": 0.5})
    rule = {"rule": "hockey_stick", "assessment_sd": 0, "basis": "ssb_msy", "limit": 0}
    # At twice Fmsy times half the trigger, F is Fmsy just where the stock is seen at SSBmsy.
    rule |= {"trigger": 2, "f_multiplier": 2}
    result = run(jaxfish.ssra(stock), scenarios={"calm": {"sigma_r": 0}}, a=rule)
    assert abs(score(result, "a", "assessment_error")["value"]) < 1e-9
    np.testing.assert_allclose(singles(result, "a", "ssb_over_ssb_msy", "calm")[-1:], 1, atol=2e-3)


@pytest.mark.parametrize(
    ("keys", "procedure", "words"),
    [
        ({"interim_catch": {2021: 0}}, SLOPE, "advises 0 for ever"),
        ({"indices": {"survey": {"every": 2}}}, SLOPE, "only two values, of survey in 2026, 2028"),
        ({}, TARGET | {"decision_years": [2021, 2060]}, "ignored: 2060"),
        ({"interim_catch": {2021: 0}}, SLOPE | {"catch_bounds": [10, np.inf]}, None),
        ({}, SLOPE, None),
    ],
)
def test_what_is_suspect_is_warned_of(fit, keys, procedure, words):
    warnings = jaxfish.check({"fit": fit, "procedures": {"a": procedure}} | keys)
    assert [words in text for text in warnings] == [True] * bool(words)
