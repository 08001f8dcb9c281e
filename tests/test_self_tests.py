"""Studies of the SSRA and the delta-GLMM, and their self-tests, recover what they simulate."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxfish
from tests.reference import small_config
from tests.surveys.tables import STRATA, wide


def metrics(result):
    found = result.summary.set_index("metric")
    assert found["value"]["not_converged"] <= 0.1 * found["replicates"].max()
    return found


def assert_covers(found, names):
    """Of 95% intervals, within 3.5 binomial errors."""
    for name in names:
        error = np.sqrt(0.95 * 0.05 / found["replicates"][name])
        assert abs(found["value"][name] - 0.95) <= 3.5 * error


@pytest.mark.long
def test_an_ssra_study_grows_from_a_released_checkpoint(tmp_path):
    out = shutil.copytree(Path(__file__).parent / "stored" / "study_ssra_v1", tmp_path / "out")
    result = jaxfish.study({"method": "ssra"}, replicates=6, out=out)
    assert result.run["reused_replicates"] == 2
    # The observations have no error, so the status is found far more closely than its SD of 13%.
    records = result.tables["replicates"]
    assert records["converged"].all() and records["depletion_relative_bias"].abs().max() < 0.13
    assert metrics(result)["value"]["f_coverage"] == 1


@pytest.mark.long
def test_the_self_test_of_an_ssra(tmp_path):
    jaxfish.ssra(small_config()).save(tmp_path, report=False)
    found = metrics(jaxfish.study({"self_test": str(tmp_path)}, replicates=24))
    assert_covers(found, ["r0_coverage", "depletion_coverage", "f_coverage"])
    # Unless the fit meets the data that were simulated, it cannot follow the truth's draws.
    depletion = jaxfish.load(tmp_path).posterior["depletion"].isel(year=-1)
    assert found["value"]["depletion_relative_rmse"] < 2 * depletion.std() / depletion.mean()


@pytest.mark.long
def test_a_survey_study_and_a_self_test(tmp_path):
    jaxfish.standardize(wide(8, 3), STRATA, "cod").save(tmp_path, report=False)
    study = {"method": "standardize", "truth": {"strata": 3, "years": 3}}
    for config in (study, {"self_test": str(tmp_path)}):
        found = metrics(jaxfish.study(config, replicates=40))
        assert_covers(found, ["coverage"])
        assert abs(found["value"]["log_bias"]) < 4 * found["mc_error"]["log_bias"]
        assert 0.7 < found["value"]["log_rmse"] / found["value"]["se_log"] < 1.4
