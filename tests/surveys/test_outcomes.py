"""Simulated files that once gave a wrong trend, or none, through the command line."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxfish
from jaxfish._cli.main import main
from tests.helpers import SURVEYS, row, trend
from tests.surveys.tables import STRATA, wide

COD = "standardize tows.csv --strata strata.csv --species cod"
TEMPERATURE = "--strata strata.csv --species cod --positive-covariates temperature"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run(case, command, code=0):
        monkeypatch.chdir(SURVEYS / case)
        assert main([*command.split(), "--out", str(tmp_path), "--no-report", "--quiet"]) == code
        return jaxfish.load(tmp_path) if code == 0 else None, capsys.readouterr().err

    return run


def assert_trend(result, truth, widest=0.2, **which):
    found, error = trend(result, **which)
    assert abs(found - np.log(truth)) < 3 * error < 3 * widest


@pytest.mark.parametrize(
    ("case", "command", "truth", "warning"),
    [
        ("split_tows", COD, 0.15, "rows by sex, size_class, which are added up"),
        ("dates_for_years", f"{COD} --columns year=date", 0.4, "taken from each date"),
        ("mixed_area_units", COD, 0.62, "^$"),
        ("zeros_left_out", COD.replace("tows", "tows_complete"), 0.2, "^$"),
        ("covariate_follows_year", COD, 0.25, "^$"),
        ("month_as_number", f"{COD} --positive-covariates month --factors month", 1, "^$"),
        ("cpue_without_strata", "standardize sets.csv --species catch", 0.4, "^$"),
        (
            "cpue_without_strata",
            "standardize sets.csv --species catch --columns area_swept=hooks",
            0.4,
            "^$",
        ),
    ],
)
def test_surveys_give_their_true_trend(case, command, truth, warning, run):
    result, messages = run(case, command)
    assert_trend(result, truth)
    assert re.search(warning, messages)


def test_each_species_of_a_long_table_has_its_own_trend(run):
    result, _ = run("long_format", f"{COD},haddock,dogfish")
    for name, truth in {"cod": 0.15, "haddock": 1, "dogfish": 4}.items():
        assert_trend(result, truth, species=name)


@pytest.mark.parametrize(
    ("case", "command", "code", "message"),
    [
        (
            "long_format",
            COD.replace("cod", "weight"),
            2,
            "row for each species, and tow_id repeats",
        ),
        ("zeros_left_out", COD, 0, "column 'cod': no tow has a zero catch"),
        (
            "covariate_follows_year",
            f"{COD} --positive-covariates power",
            2,
            "'power'.*constant within each year",
        ),
        (
            "covariate_follows_year",
            f"{COD} --positive-covariates gear",
            2,
            "'gear'.*constant within each year",
        ),
        (
            "month_as_number",
            f"{COD} --positive-covariates month",
            0,
            "One slope does not.*--factors month",
        ),
        (
            "missing_value_code",
            f"standardize tows_minus_9.csv {TEMPERATURE}",
            0,
            "'temperature': -9 looks like",
        ),
        (
            "missing_value_code",
            f"standardize tows_minus_999.csv {TEMPERATURE}",
            2,
            "row 2, column 'temperature'",
        ),
        (
            "mixed_area_units",
            COD.replace("tows", "tows_one_year"),
            0,
            "'area_swept': in 2015 it is about 100 times",
        ),
        (
            "mixed_area_units",
            COD.replace("strata.", "strata_mixed."),
            0,
            "'area'.*strata B, C get about 110 times",
        ),
    ],
)
def test_what_cannot_be_right_is_not_passed_in_silence(case, command, code, message, run):
    assert re.search(message, run(case, command, code)[1])


def test_a_true_slope_is_found_and_not_queried(run):
    result, messages = run("missing_value_code", f"standardize tows_complete.csv {TEMPERATURE}")
    slope = row(result, "slope_positive_temperature")
    assert abs(slope["mean"] - 0.3) < 3 * slope["sd"] < 0.05 and not messages
    assert_trend(result, 1)


@pytest.mark.parametrize(
    ("case", "flags", "truth", "warning"),
    [
        ("staggered_indices", "", 0.02, "^$"),
        ("fractional_years", "", 0.4, "1990.5 is read as 1990"),
        ("wide_without_se", "", 0.4, "estimated as process error"),
        ("wide_without_se", "--cv 0.1", 0.4, "the stated CV of 0.1"),
    ],
)
def test_indices_give_their_true_trend(case, flags, truth, warning, run):
    result, messages = run(case, f"combine indices.csv {flags}")
    assert_trend(result, truth, 0.5, years=1)
    assert re.search(warning, messages)


def test_the_papers_priors_are_said_to_flatten_the_decline(run):
    result, messages = run("staggered_indices", "combine indices.csv --priors paper")
    assert trend(result, 1)[0] > np.log(0.1) and "the priors on nu and chi hold" in messages


def test_the_years_prior_leaves_a_collapse_in_a_thin_survey():
    """Each species is a survey of its own. Their mean error shows the prior's pull."""
    tows, rng = wide(4), np.random.default_rng(0)
    path = 0.002 ** np.interp(tows["year"], [2003, 2010], [0, 1]) * tows["area_swept"]
    catches = path.to_numpy() * rng.gamma(0.7, 1, (16, 144)) * (rng.random((16, 144)) < 0.6)
    names = [f"fish_{k}" for k in range(16)]
    tows = tows.join(pd.DataFrame(catches.T, columns=names))
    result = jaxfish.standardize(tows, STRATA, names, ess=100)
    errors = np.array([trend(result, species=name)[0] for name in names]) - np.log(0.002)
    assert abs(errors.mean()) < 3 * errors.std(ddof=1) / 4 < 0.6
