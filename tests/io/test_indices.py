"""Indices as people keep them, and errors in the wrong unit."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxfish
from jaxfish import InputError, Source
from jaxfish._io.indices import read_indices
from jaxfish._io.series import read_estimates
from jaxfish._runtime.errors import Findings
from tests.helpers import SURVEYS
from tests.reference import small_config

RNG = np.random.default_rng(0)
WIDE = pd.DataFrame(
    {"year": range(2000, 2012), "a": RNG.lognormal(1, 0.3, 12), "b": RNG.lognormal(8, 0.3, 12)}
)
LONG = WIDE.melt("year", var_name="index").assign(cv=0.2)
SE_LOG = np.sqrt(np.log(1.04))


def read(table, need_errors=False, **settings):
    findings = Findings()
    found = read_indices(Source(table, **settings), findings, need_errors=need_errors)
    findings.stop_if_any()
    return found, "\n".join(findings.warnings)


@pytest.mark.parametrize(
    ("table", "settings", "se_log", "note"),
    [
        (LONG, {}, SE_LOG, "^$"),
        (LONG.assign(year=LONG["year"] + 0.75), {}, SE_LOG, "2000.75 is read as 2000"),
        (LONG.assign(year=LONG["year"] - 1e-9), {}, SE_LOG, "^$"),
        (LONG.assign(year=LONG["year"].astype(str) + "-06-30"), {}, SE_LOG, "from each date"),
        (LONG.drop(columns="cv"), {}, 0, "a, b have no standard error.*process error"),
        (LONG.drop(columns="cv"), {"cv": 0.2}, SE_LOG, "the stated CV of 0.2"),
        (LONG.assign(cv=[np.nan] + [0.2] * 23), {"cv": 0.2}, SE_LOG, "of a have no standard"),
        (LONG.assign(cv=[np.nan] * 12 + [0.2] * 12), {}, [0] * 12 + [SE_LOG] * 12, "of a have no"),
        (WIDE, {}, 0, "columns taken as indices: a, b"),
        (WIDE.assign(year=WIDE["year"] + 0.5), {"cv": 0.2}, SE_LOG, "2000.5 is read as 2000"),
        (WIDE.assign(a_cv=0.2, se_log_b=SE_LOG), {}, SE_LOG, "indices: a, b.$"),
        (WIDE.assign(note="x", c=None), {}, 0, "ignored: note.\n.*indices: a, b.\n"),
        (WIDE.assign(effort=3), {"only": ["a", "b"], "cv": 0}, 0, "process error"),
        (
            WIDE,
            {"se": WIDE.assign(a=0.1, b=WIDE.index + 1e3).eval("b = b / 1e4")[::-1]},
            None,
            "^$",
        ),
    ],
)
def test_each_layout_gives_the_same_indices(table, settings, se_log, note):
    found, notes = read(table, **settings)
    se_log = np.r_[[0.1] * 12, 0.1 + np.arange(12) / 1e4] if se_log is None else se_log
    expected = LONG.drop(columns="cv").assign(se_log=se_log)
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)
    assert re.search(note, notes)


@pytest.mark.parametrize(
    ("table", "settings", "message"),
    [
        (WIDE.rename(columns={"b": "SE"}), {}, "'SE' does not look like an index"),
        (WIDE.assign(a_se=0.2), {}, "'a_se' does not look like an index"),
        (WIDE.assign(Catch=5), {}, "'Catch' does not look like an index"),
        (LONG.set_axis(["year", "gear", "cpue", "b"], axis=1), {}, "'gear' does not look like an"),
        (LONG.rename(columns={"cv": "se"}), {}, "'se' could be either"),
        (LONG.assign(cv=[np.nan] + [0.2] * 23), {}, "row 1, column 'cv'.*missing"),
        (LONG.assign(year=2000 + LONG.index % 12 / 4), {}, "duplicate of row 1"),
        (LONG.assign(cv=20), {}, "looks like a percentage"),
        (WIDE, {"cv": 20}, "a CV of 20% is written 0.2"),
        (WIDE, {"need_errors": True}, "state a CV above zero"),
        (WIDE, {"need_errors": True, "cv": 0}, "state a CV above zero"),
    ],
)
def test_what_is_unclear_is_refused(table, settings, message):
    with pytest.raises(InputError, match=message):
        read(table, **settings)


@pytest.mark.parametrize(
    ("column", "rows", "change", "message"),
    [
        ("value", [3], lambda _: 999, "row 4, column 'value': 999 looks like a code"),
        ("value", [3], lambda x: 1e3 * x, "row 4, column 'value': in 2003 index 'a' is about"),
        ("value", range(20, 24), lambda x: x / 1e3, "rows 21-24.*2008-2011 index 'b' is about 1/"),
        ("cv", range(4, 12), lambda _: 3.5, "rows 5-12, column 'cv'.*'a' are above 1"),
    ],
)
def test_what_is_suspect_is_named(column, rows, change, message):
    table = LONG.copy()
    table.loc[rows, column] = change(table.loc[rows, column])
    assert re.search(message, read(table)[1])


def test_a_stock_needs_errors_or_a_stated_cv():
    config = small_config()
    bare = config["data"]["indices"][["year", "index", "value"]]
    with pytest.raises(InputError, match="no standard error"):
        jaxfish.check(config | {"data": config["data"] | {"indices": bare}})
    notes = jaxfish.check(
        config | {"data": config["data"] | {"indices": {"path": bare, "cv": 0.3}}}
    )
    assert any("stated CV of 0.3" in note for note in notes)


def test_percentages_among_rates_and_estimates():
    folder = SURVEYS / "meta_se_in_percent"
    (note,) = jaxfish.check(folder / "rates.csv")
    assert re.search("rows 2-16, column 'se': .* times r_max.*percentage", note)
    rates = pd.read_csv(folder / "rates_correct.csv")
    assert jaxfish.check(rates) == []
    for column in ("se", "rate"):
        (note,) = jaxfish.check(rates.assign(**{column: rates[column] * ([100] + [1] * 14)}))
        assert f"row 1, column '{column}'" in note
    findings, z = Findings(), pd.DataFrame({"year": [1, 2], "z": 0.6, "se": [0.1, 15]})
    read_estimates(z, "mortality", "z", findings, None)
    assert "row 2, column 'se'" in findings.warnings[0]
