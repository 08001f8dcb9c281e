"""The closed loop samples ages from the true stock, and refits to them."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxfish
from scripts import at_age_reference as reference
from tests.helpers import EXAMPLES, config_of


@pytest.fixture(scope="module")
def config():
    folder = EXAMPLES / "catch_at_age"
    content = config_of(folder / "assess.toml")
    return content | {"data": {role: folder / name for role, name in content["data"].items()}}


@pytest.fixture(scope="module")
def fit(config):
    return jaxfish.fit(config, method="mode")


def test_a_surveys_ages_are_those_that_it_selects_and_misreads(config, fit):
    stock = jaxfish.fit(config, method="evaluate", parameters=fit.tables["parameters"])
    pd.testing.assert_frame_equal(stock.tables["likelihood"], fit.tables["likelihood"], atol=1e-5)

    def youngest(seen):
        """The fish that were read as of age 1, as a catch that is too small to matter."""
        return 1e-6 * seen.age_compositions["survey"][-1, 0]

    loop = {"fit": stock, "years": 2, "interim_catch": {2026: 0}, "replicates": 4000}
    scores = jaxfish.mse(loop, rules={"youngest": youngest}).summary.set_index("metric")
    ours, error = 2e6 * scores.loc["mean_catch", ["value", "mc_error"]]

    at_age = stock.tables["at_age"].query("year == 2025").groupby("quantity")["median"]
    value, m = stock.posterior.isel(chain=0, draw=0, year=-1), reference.LIFE["natural_mortality"]
    alive = at_age.get_group("numbers").to_numpy() * np.exp(-m - at_age.get_group("f").to_numpy())
    h, r0, ssb, ssb0, sd = (value[x].item() for x in ("steepness", "r0", "ssb", "ssb0", "sigma_r"))
    curve = 4 * h * r0 * ssb / ((1 - h) * ssb0 + (5 * h - 1) * ssb)
    recruits = curve * np.exp(sd * special.ndtri((np.arange(999) + 0.5) / 999) - sd**2 / 2)
    numbers = np.c_[recruits, np.tile([*alive[:-2], alive[-2:].sum()], (999, 1))]
    selectivity = stock.tables["selectivity"].query("source == 'survey'")["median"].to_numpy()
    selected = numbers * selectivity * np.exp(-reference.SURVEY_TIME * m.to_numpy())
    as_one = special.ndtr((1.5 - reference.AGES) / reference.AGEING_SD)
    share = np.mean(selected @ as_one / selected.sum(1))
    assert abs(ours - reference.TRIPS * (share + 1e-4) / (1 + 6e-4)) < 4.5 * error < 0.1 * ours


@pytest.mark.long
def test_refits_to_those_ages_follow_the_stock(fit):
    refit = {"rule": "refit", "interval": 2, "limit": 0, "trigger": 0.01, "lag": 1}
    result = jaxfish.mse({"fit": fit, "years": 5, "procedures": {"a": refit}}, replicates=16)
    futures = result.tables["replicates"]
    assert futures["failed_decisions"].sum() == 0
    # A refit misses the log of depletion by about the posterior's SD of that.
    errors = futures["assessment_error"]
    sd = float(np.log(fit.posterior["depletion"].isel(year=-1)).std())
    assert abs(errors.mean()) < 3.5 * sd / 16**0.5 and 0.4 * sd < errors.std() < 1.6 * sd
