"""A check that the data cannot put to the test neither passes nor fails."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxfish
from jaxfish._workflows.advice import checks as advice_checks
from jaxfish._workflows.diagnostics import verdicts
from jaxfish._workflows.fit import checks
from jaxfish.inference._runs import least_p_value, runs_test
from tests.helpers import check

ALL_YEARS = range(2002, 2021)


def is_untested(verdict):
    return verdict.status == "warn" and verdict.message.startswith("No verdict")


def test_a_catch_only_fit_has_nothing_to_peel(enter):
    enter("catch_only_retrospective_fails")
    result = jaxfish.assess("assess.toml")
    assert is_untested(check(result, "retrospective"))
    assert "no observations to peel" in check(result, "retrospective").message
    assert re.search(
        "No observation.*prior of depletion in 2020", check(result, "prior_sensitivity").message
    )


def test_peels_that_remove_no_observation_and_the_remedy(enter):
    enter("retrospective_passes_without_data")
    verdict = check(jaxfish.assess("assess.toml"), "retrospective")
    assert is_untested(verdict)
    peels = int(re.search(r"diagnostics.peels to at least (\d+)", verdict.message)[1])
    for count in (peels - 1, peels):
        gaps = pd.Series(0.1, 2020 - np.arange(1, count + 1))
        assert is_untested(verdicts.retrospective_check(gaps, range(2002, 2015), [], True)) == (
            count < peels
        )


@pytest.mark.parametrize(
    ("gaps", "observed", "priors", "reliable", "status"),
    [
        ([0.1] * 3, ALL_YEARS, [], True, "pass"),
        ([0.3] * 3, ALL_YEARS, [2010], True, "warn"),
        ([-0.4] * 3, ALL_YEARS, [], True, "fail"),
        ([0, 0, 0.55], range(2002, 2019), [], True, "fail"),  # empty peels must not dilute it
        ([0.1, 2, 2], ALL_YEARS, [2019], True, "pass"),
        ([2] * 3, ALL_YEARS, [2020], True, None),
        ([0.1] * 3, ALL_YEARS, [], False, None),
    ],
)
def test_the_retrospective_verdict(gaps, observed, priors, reliable, status):
    gaps = pd.Series(gaps, [2019, 2018, 2017])
    verdict = verdicts.retrospective_check(gaps, observed, priors, reliable)
    assert (None if is_untested(verdict) else verdict.status) == status


def test_the_hindcast_verdict():
    def verdict(mase, predictions, reliable=True):
        table = {"label": ["a", "ended"], "mase": [mase, np.nan], "predictions": [predictions, 0]}
        return verdicts.hindcast_check(pd.DataFrame(table), reliable)

    assert verdict(0.5, 5).status == "pass" and "ended" in verdict(0.5, 5).message
    assert verdict(1.2, 5).status == "warn" and not is_untested(verdict(1.2, 5))
    assert all(map(is_untested, (verdict(np.nan, 0), verdict(0.5, 1), verdict(0.5, 5, False))))


def test_the_refit_verdict():
    assert [verdicts.refit_check([n, 900]).status for n in (50, 500)] == ["warn", "pass"]
    assert is_untested(verdicts.refit_check([np.inf]))


def test_residuals_too_few_to_judge():
    def judge(**series):
        frames = [
            pd.DataFrame({"data": "index", "label": k, "residual": x}) for k, x in series.items()
        ]
        return checks.residual_checks(checks.runs_table(pd.concat(frames)))

    for count in range(2, 12):
        assert least_p_value(count) == runs_test(np.arange(count) - count // 2 + 0.5)[1]
    drifting = np.linspace(-1, 1.1, 7)
    assert [is_untested(verdict) for verdict in judge(a=drifting)] == [True, False]
    assert all(map(is_untested, judge(a=[0.0], b=[0.0])))
    runs, _ = judge(a=drifting, b=np.cos(2.0 * np.arange(20)))
    assert runs.status == "pass" and runs.message.endswith("to show runs: a.")


def test_nothing_passes_on_nothing():
    summary = pd.DataFrame({"quantity": ["f_over_f_msy"], "median": np.nan})
    assert is_untested(checks.scale_check(summary))
    assert advice_checks.proxy_checks([], None) == []
