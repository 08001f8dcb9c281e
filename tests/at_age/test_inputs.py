"""Compositions and the other inputs of a catch-at-age model: their layouts, and their faults."""

import numpy as np
import pandas as pd
import pytest

import jaxfish
from jaxfish._methods.ssra.inputs.stock import read_inputs
from jaxfish._runtime.errors import Findings
from scripts import at_age_reference as reference


@pytest.fixture
def config():
    return reference.replicate(0)[2]


def ages_of(config, table):
    config["data"]["age_compositions"] = table
    return read_inputs(config, Findings()).tables["age_compositions"]


def test_long_or_wide_and_counts_or_proportions_are_read_alike(config, tmp_path):
    counts = config["data"]["age_compositions"]
    expected = ages_of(config, counts)
    assert np.allclose(expected.groupby(["source", "year"])["value"].sum(), 1)
    wide = counts.pivot(index=["year", "source", "sample_size"], columns="age", values="value")
    wide.add_prefix("a").rename(columns={"a8": "8+"}).to_csv(tmp_path / "wide.csv", sep=";")
    plus = counts.assign(age=counts["age"].astype(str).replace("8", "8+"))
    for table in (
        wide.reset_index(),
        tmp_path / "wide.csv",
        counts.assign(value=100 * counts["value"] / 40).sample(frac=1, random_state=0),
        counts[counts["value"] > 0],
        plus,
    ):
        pd.testing.assert_frame_equal(ages_of(config, table), expected)
        assert not jaxfish.check(config)


@pytest.mark.parametrize(
    ("rows", "column", "value", "message"),
    [
        ([3], "value", -1, r"row 5, column 'value': '-1' is negative"),
        (range(8, 16), "value", 0, r"row 10, .*'2011' has a sample that is all zero"),
        ([7], "age", 999, r"row 9: age 999 is outside the model"),
        ([0], "age", 0.5, r"row 2: age 0.5 is outside"),
        (
            range(8),
            "source",
            "trawls",
            r"row 2, .* neither a fleet nor an index. Did you mean 'trawl'",
        ),
        ([0], "source", "TRAWL", r"^[^\n]*row 2, .* neither a fleet nor an index[^\n]*$"),
        (range(8), "sample_size", 0, r"row 2, column 'sample_size': '0' is not above zero"),
        ([2], "sample_size", 41, r"row 4, .* differs from row 2"),
        ([2], "age", 2, r"row 4, .* duplicate of row 3"),
        (range(8), "year", 1999, r"row 2, column 'year': '1999' is outside 2006-2025"),
        ([1], "value", None, r"row 3, .* is a missing value"),
    ],
)
def test_a_bad_composition_is_refused_by_its_row(config, tmp_path, rows, column, value, message):
    table = config["data"]["age_compositions"].astype(object)
    table.loc[list(rows), column] = value
    table.to_csv(tmp_path / "ages.csv", index=False)
    config["data"]["age_compositions"] = tmp_path / "ages.csv"
    with pytest.raises(jaxfish.InputError, match=message):
        jaxfish.check(config)


def change(config, path, value):
    *sections, key = path.split(".")
    for section in sections:
        config = config[section]
    config[key] = value(config.get(key)) if callable(value) else value


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (
            "data.length_compositions",
            lambda x: x.replace({"year": {2012: 2007}}),
            "hook has no catch to sample",
        ),
        (
            "data.length_compositions",
            lambda x: x.assign(length=10 * x["length"]),
            "Give both in one unit",
        ),
        ("data.life_history", lambda x: x.drop(columns="length_sd"), "no column 'length_sd'"),
        (
            "data.age_compositions",
            lambda x: x.assign(value=x["value"] / 40).drop(columns="sample_size"),
            "no column 'sample_size'",
        ),
        ("data.ageing_error", lambda x: x[1:], "no row for age 1"),
        (
            "data.life_history_by_year",
            pd.DataFrame({"year": [2010], "age": 2, "weight": -1}),
            "is negative",
        ),
        ("fleets.trawl.selectivity.blocks", [2006], "no block can start in 2006"),
        ("fleets.trawl.selectivity.blocks", [2016, 2010], "once, in order"),
        ("fleets.trawl.selectivity.shape", "domed", r"fleets.trawl.selectivity.shape"),
        ("fleets.trawl.selectivity.block", [2010], "Did you mean 'blocks'"),
        ("fleets.trawl.weight", "landed", "no column 'landed'"),
        ("fleets.trawl.catch_cv", 5, "fleets.trawl.catch_cv"),
        ("indices.survey.selectivity", "recruits", "can have no compositions"),
        ("combine", {}, "leaves no index 'survey'"),
        ("sampling", {"method": "smc"}, "the method smc cannot fit this"),
    ],
)
def test_what_cannot_be_fitted_is_refused(config, path, value, message):
    change(config, path, value)
    with pytest.raises(jaxfish.InputError, match=message):
        jaxfish.check(config)


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("fleets.trawl.selectivity.blocks", [2009], "no compositions inform it in 2006-2008"),
        (
            "data.age_compositions",
            lambda x: x.drop(columns="sample_size"),
            "each fish counts as a sample",
        ),
        (
            "data.age_compositions",
            lambda x: x.assign(value=x["value"] / 40 + (x.index == 3)),
            "do not add up to 1",
        ),
        (
            "data.life_history",
            lambda x: x.assign(landed_weight=1000 * x["landed_weight"]),
            "different units",
        ),
        (
            "data.life_history_by_year",
            pd.DataFrame({"year": [2010], "age": 2, "weight": 0.4}),
            "one unit",
        ),
    ],
)
def test_what_is_suspect_is_warned_of(config, path, value, message):
    change(config, path, value)
    (warning,) = jaxfish.check(config)
    assert message in warning


def test_an_ageing_matrix_is_read_by_rows(config):
    matrix = 0.8 * np.eye(8) + 0.2 * np.eye(8)[np.minimum(np.arange(8) + 1, 7)]
    config["data"]["ageing_error"] = pd.DataFrame(matrix, columns=reference.AGES).assign(
        age=reference.AGES
    )
    found = read_inputs(config, Findings()).tables["ageing_error"]
    np.testing.assert_allclose(found["probability"], matrix.ravel())
    config["data"]["ageing_error"].iloc[:, :8] = matrix.T
    with pytest.raises(jaxfish.InputError, match="transpose"):
        jaxfish.check(config)


@pytest.mark.parametrize("stock", ["gag", "tilefish", "vermilion_snapper", "red_snapper"])
def test_the_real_stocks_raise_no_warning(shared, stock):
    assert jaxfish.check(shared / "cases" / stock / "with_compositions" / "ssra.toml") == []
