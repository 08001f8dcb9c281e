"""The manual's script takes a model that jaxfish does not have from its fit to a closed loop."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxfish
from jaxfish._io.examples import copy_example
from tests.helpers import EXAMPLES, blocks, check, row


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    copy_example("predators", path := tmp_path_factory.mktemp("own") / "predators")
    subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "predators.py"], cwd=path, check=True
    )
    return path


def test_the_manual_shows_the_script_that_ships():
    script = (EXAMPLES / "predators" / "predators.py").read_text()
    assert script == blocks("extending.md", "python")[0] and len(script.splitlines()) <= 60


def test_the_fit_converges_on_the_truth(folder):
    result, truth = jaxfish.load(folder / "out"), pd.read_csv(folder / "simulated_truth.csv")
    predation = row(result, "predation")
    assert result.converged and abs(predation["mean"] - 0.5) < 3.5 * predation["sd"] < 0.35
    for name, column in (("ssb", "ssb"), ("natural_mortality", "m")):
        rows = result.summary[result.summary["quantity"] == name]
        assert rows["year"].tolist() == truth["year"].tolist()
        assert (np.abs(rows["mean"] - truth[column].to_numpy()) <= 3.5 * rows["sd"] + 1e-5).all()
    for name in ("composition_fit", "residual_size", "refits", "retrospective", "profiles"):
        assert check(result, name).status == "pass"
    assert not [verdict for verdict in result.checks if verdict.name == "input"]


def test_it_has_advice_a_retrospective_a_report_and_a_closed_loop(folder):
    result, page = jaxfish.load(folder / "out"), (folder / "out" / "report.html").read_text()
    advice = result.tables["advice"].query("basis == 'msy'").set_index("quantity")["value"]
    assert 0.7 * advice["ofl"] < advice["abc"] < advice["ofl"] and "35% risk" in page
    assert result.tables["retrospective"]["peel"].max() == 3
    assert {"retrospective", "kobe", "fits", "priors"} <= jaxfish.figures(result).keys()
    futures = jaxfish.load(folder / "futures")
    green = futures.summary.query("metric == 'p_green'")["value"]
    assert futures.converged and len(green) == 2 and green.between(0.5, 0.99).all()
    assert futures.tables["monitoring"]["name"].tolist() == ["survey"]
