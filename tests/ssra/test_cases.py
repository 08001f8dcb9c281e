"""Real stocks, and the paper's simulated one. scripts/validate_ssra.py runs all the real ones."""

import pandas as pd
import pytest

import jaxfish
from tests.helpers import EXAMPLES, assert_agrees, row


@pytest.mark.usefixtures("no_implicit_transfers")
def test_the_filter_recovers_the_papers_simulated_stock():
    result = jaxfish.ssra(EXAMPLES / "simulated_stock" / "ssra.toml", method="bootstrap")
    last = pd.read_csv(EXAMPLES / "simulated_stock" / "simulated_truth.csv").iloc[-1]
    assert result.converged
    for quantity, truth in (("r0", 30e6), ("steepness", 0.4), ("sigma_r", 0.5)):
        assert row(result, quantity)["lower"] < truth < row(result, quantity)["upper"]
    for quantity in ("ssb", "depletion", "f"):
        assert (
            row(result, quantity, 2007)["lower"]
            < last[quantity]
            < row(result, quantity, 2007)["upper"]
        )


@pytest.mark.long
def test_the_filter_on_mackerel(shared):
    folder = shared / "cases" / "spanish_mackerel"
    result = jaxfish.ssra(folder / "ssra_corrected.toml", method="bootstrap", particles=1_000_000)
    assert result.converged
    assert_agrees(result, folder / "expected_ssra_corrected.csv")


@pytest.mark.long
def test_smc_on_the_run_that_collapses_the_filter(shared):
    folder = shared / "cases" / "spanish_mackerel"
    result = jaxfish.ssra(folder / "ssra_as_published.toml")
    assert result.converged
    assert_agrees(result, folder / "expected_ssra_as_published.csv")
    # The rule would pass the bias of a guide that is fitted to the particles it moves.
    sigma_r = row(result, "sigma_r")
    assert abs(sigma_r["mean"] - 0.462) < 4.5 * sigma_r["sd"] / sigma_r["ess"] ** 0.5
