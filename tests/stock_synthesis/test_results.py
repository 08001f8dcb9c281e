"""The simulated example, from its fit to the closed loop."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxfish
from jaxfish._methods.stock_synthesis.inputs.files import read_files
from jaxfish._runtime.errors import Findings
from scripts.synthesis_variants import edited
from scripts.validate_stock_synthesis import read_summary
from tests.helpers import EXAMPLES, check, row

EXAMPLE = EXAMPLES / "stock_synthesis"
# What Stock Synthesis 3.30 finds from the example's own starting values.
OBJECTIVE, LAST_SSB, LAST_SE = 528.978, 3213.93, 347.888


@pytest.fixture(scope="module")
def fit():
    return jaxfish.fit(EXAMPLE, method="mode")


def test_the_mode_and_its_errors_are_those_of_stock_synthesis(fit):
    assert fit.converged
    assert fit.tables["likelihood"]["value"].iloc[-1] == pytest.approx(OBJECTIVE, abs=0.01)
    assert row(fit, "ssb", 2024)["mode"] == pytest.approx(LAST_SSB, rel=1e-3)
    assert row(fit, "ssb", 2024)["sd"] == pytest.approx(LAST_SE, rel=0.02)


def test_its_files_read_back_as_the_same_fit(fit, tmp_path):
    fit.save(tmp_path)
    values = read_files(EXAMPLE, Findings(), tmp_path / "ss3.par").values
    np.testing.assert_array_equal(values, fit.tables["parameters"]["value"])
    parts, printed = read_summary((tmp_path / "ss_summary.sso").read_text())
    assert parts.drop(["TOTAL_LogL", "Sum_recdevs"]).sum() == pytest.approx(OBJECTIVE, abs=0.01)
    assert printed.loc["SSB_2024"].tolist() == pytest.approx([LAST_SSB, LAST_SE], rel=0.02)
    assert not (tmp_path / "posteriors.sso").exists()


def test_the_advice_agrees_with_the_forecast_file(fit):
    """They differ only by the spread of the draws, and by this year's recruits."""
    advice = jaxfish.advise(fit).tables["advice"].set_index(["quantity", "basis"])["value"]
    assert advice["ofl", "spr_40"] == pytest.approx(
        row(fit, "forecast_ofl", 2025)["mode"], rel=0.02
    )


def test_a_stored_result_of_the_first_format_gives_advice_without_its_folder():
    stored = jaxfish.load(Path(__file__).parents[1] / "stored" / "stock_synthesis_v1")
    advice = jaxfish.advise(stored).tables["advice"].set_index(["quantity", "basis"])["value"]
    assert advice["ofl", "spr_40"] == pytest.approx(
        row(stored, "forecast_ofl", 2025)["mean"], rel=1e-3
    )


@pytest.mark.long
def test_the_posterior_covers_the_truth_and_goes_on_to_a_closed_loop(tmp_path):
    sampled = jaxfish.fit(EXAMPLE)
    truth = pd.read_csv(EXAMPLE / "simulated_truth.csv", index_col="year")["ssb"]
    ssb = sampled.summary.query("quantity == 'ssb'").set_index("year")
    assert sampled.converged and (abs(ssb["mean"] - truth) < 3.5 * ssb["sd"]).all()
    sampled.save(tmp_path)
    draws = pd.read_csv(tmp_path / "derived_posteriors.sso", sep=" ")
    assert draws["SSB_2024"].mean() == pytest.approx(ssb["mean"][2024], rel=0.02)
    rules = {x: {"rule": "constant_catch", "catch": int(x)} for x in ("300", "1500")}
    loop = jaxfish.mse({"fit": sampled, "years": 15, "replicates": 200, "procedures": rules})
    green = loop.tables["performance"].query("metric == 'p_green'")["value"].tolist()
    assert green[0] > 0.95 > green[1]


@pytest.mark.long
def test_a_limit_on_f_that_always_binds_is_not_smoothed_away(tmp_path):
    sampled = jaxfish.fit(edited(tmp_path, {"method of F": "3 0.15 4"}), ess=100, max_moves=300)
    assert sampled.posterior["fleet_f"].max() < 0.16
    assert sampled.summary["ess"].median() > 100


@pytest.mark.long
def test_chains_that_fail_name_the_parameters_to_blame():
    failed = jaxfish.fit(EXAMPLE, ess=5000, max_moves=100)
    named = check(failed, "ess").message.partition("mix worst are ")[2].rstrip(".").split(", ")
    own = failed.summary.query("quantity == 'estimate'").nsmallest(5, "ess")
    assert not failed.converged and named == own["label"].tolist()


@pytest.mark.long
def test_an_assessment_has_peels_profiles_and_jitters(fit):
    settings = {"sampling": {"method": "mode"}, "diagnostics": {"peels": 2, "jitters": 3}}
    tables = jaxfish.assess(EXAMPLE, settings=settings).tables
    assert tables["jitters"]["objective"].tolist() == pytest.approx([OBJECTIVE] * 4, abs=0.01)
    peel = tables["retrospective"].query("peel == 2 and quantity == 'ssb'")["median"]
    assert peel.iloc[-1] == pytest.approx(2648.66, rel=1e-3)  # Stock Synthesis's own
    profile = tables["profiles"].query("parameter == 'r0' and source == 'total'")
    best = profile["value"][profile["change"].idxmin()]
    assert best == pytest.approx(row(fit, "r0")["mode"], rel=0.1)
