"""The assessment in the loop is the one that a user would run."""

import numpy as np
import pandas as pd
import pytest

import jaxfish
from jaxfish._methods.ssra import refit
from jaxfish._workflows.closed_loop import checks
from scripts import mse_refits
from tests.helpers import ASSESSMENT, EXAMPLES, check, config_of

AT_F_MSY = {"rule": "refit", "interval": 4, "limit": 0, "trigger": 0.01}


@pytest.mark.parametrize("method", ["laplace", pytest.param("mode", marks=pytest.mark.long)])
def test_each_refit_is_the_fit_of_that_futures_data(fit, method):
    keys = AT_F_MSY | {"method": method} if method == "mode" else AT_F_MSY
    config = {"fit": fit, "years": 9, "procedures": {"a": keys}}
    found = mse_refits.recorded(ASSESSMENT / "base" / "ssra.toml", config, 4)
    assert len({one.catch for one in found}) == 1 + 2 * 4  # at first, all have the real data
    # A refit corrects one point, where a fit takes the medians of its draws.
    tolerance = 0.01 if method == "mode" else 0.025
    for one in found[-4:]:
        np.testing.assert_allclose(one[1:], mse_refits.by_ssra(one.config, method), rtol=tolerance)


@pytest.mark.parametrize(
    ("error", "mc_error", "text"),
    [(-0.5, 0.05, "39% too low"), (0.3, 0.01, "35% too high"), (-0.5, 0.3, ""), (-0.1, 0.01, "")],
)
def test_a_biased_refit_is_warned_of(error, mc_error, text):
    rows = pd.DataFrame({"procedure": ["a"], "value": error, "mc_error": mc_error})
    found = checks.refit_bias(rows)
    assert found.status == ("warn" if text else "pass") and text in found.message


@pytest.mark.long
def test_a_failed_refit_keeps_the_last_catch_and_is_counted(fit, monkeypatch):
    monkeypatch.setattr(refit, "_LEVEL", {"float64": 0.0})
    monkeypatch.setattr(refit, "Refit", type("Unstored", (refit.Refit,), {"__module__": __name__}))
    procedures = {"a": AT_F_MSY | {"method": "mode"}}
    result = jaxfish.mse({"fit": fit, "years": 5, "procedures": procedures}, replicates=4)
    np.testing.assert_allclose(result.tables["futures"].query("quantity == 'catch'")["value"], 844)
    assert "8 of 8 refits" in check(result, "decisions: a (base)").message and not result.converged


@pytest.mark.long
def test_compositions_are_simulated_and_refitted(monkeypatch):
    monkeypatch.chdir(EXAMPLES / "catch_at_age")
    stock = {
        k: v for k, v in config_of("assess.toml").items() if k not in ("advice", "diagnostics")
    }
    config = {"fit": jaxfish.ssra(stock, method="mode"), "years": 12}
    config["procedures"] = {"a": AT_F_MSY | {"lag": 1}}
    rules = {"aged": lambda seen: seen.age_compositions["survey"][-1].sum()}
    result = jaxfish.mse(config, replicates=48, rules=rules)
    catch = result.tables["futures"].query("quantity == 'catch' and procedure == 'aged'")
    np.testing.assert_allclose(
        catch.query("year > year.min()")["value"], 40, rtol=1e-4
    )  # the survey's sample size
    found = result.tables["replicates"].query("procedure == 'a'")
    assert found["failed_decisions"].sum() == 0 and check(result, "refit_bias").status == "pass"
    assert abs(found["assessment_error"].mean()) < 4 * found["assessment_error"].sem()
