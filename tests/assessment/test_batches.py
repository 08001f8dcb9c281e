"""A whole assessment as a GPU would batch it, against the same one made a fit at a time."""

import numpy as np
import pytest

import jaxfish
from jaxfish._runtime import meeting
from jaxfish._runtime.engine import Engine
from jaxfish._workflows.fit import seats
from tests.helpers import EXAMPLES, config_of

pytestmark = pytest.mark.long


def test_peels_profiles_and_sensitivity_runs_in_a_batch_are_those_made_alone(monkeypatch):
    monkeypatch.chdir(EXAMPLES / "catch_at_age")
    runs = {f"h {h}": {"priors": {"steepness": {"uniform": [h, h + 0.1]}}} for h in (0.4, 0.85)}
    config = config_of(
        "assess.toml", sampling={"method": "mode"}, diagnostics={"peels": 3}, sensitivities=runs
    )
    alone, sizes, batch = jaxfish.assess(config | {"advice": False}).tables, [], seats._batch
    monkeypatch.setattr(Engine, "on_cpu", False)
    monkeypatch.setattr(meeting, "MOST_PRESENT", 5)
    monkeypatch.setattr(seats, "_batch", lambda f, each: sizes.append(len(each)) or batch(f, each))
    joint = jaxfish.assess(config | {"advice": False}).tables
    assert {2, 3, 5} <= set(sizes)
    # Each climb ends within 0.002 SD of its mode, and no CV here is much above a half.
    for name in ("retrospective", "leave_one_out"):
        ours, theirs = (x[name].select_dtypes("number").astype(float) for x in (joint, alone))
        np.testing.assert_allclose(ours, theirs, rtol=5e-3, err_msg=name)
    ours, theirs = joint["comparison"], alone["comparison"]  # medians of draws about each mode
    error = np.hypot(ours["mc_error"], theirs["mc_error"])
    assert not (abs(ours["value"] - theirs["value"]) > 4 * error).any() and error.notna().any()
    np.testing.assert_allclose(joint["profiles"]["change"], alone["profiles"]["change"], atol=0.02)
