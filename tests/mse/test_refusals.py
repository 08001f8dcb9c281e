"""What is wrong is named before anything compiles."""

from pathlib import Path

import jax.numpy as jnp
import pytest

import jaxfish
from jaxfish._cli.main import main
from jaxfish._runtime.engine import Engine
from tests.helpers import ASSESSMENT

STORED = Path(__file__).parents[1] / "stored"
F = {"rule": "constant_f"}
TUNE = {"parameter": "f_multiplier", "range": [0, 2], "probability": 0.5}


@pytest.fixture(autouse=True)
def nothing_compiles(fit, monkeypatch):
    monkeypatch.setattr(Engine, "compile", lambda *_, **__: pytest.fail("compiled"))


def one(**keys):
    return {"procedures": {"a": keys}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"fit": "nowhere"}, "key 'fit'.*nowhere"),
        ({"fit": STORED / "ssra_two_fleets_v1"}, "has not converged"),
        ({"fit": STORED / "result_v1"}, "without an SSRA"),
        ({"fit": None}, "either fit"),
        ({"fit": None, "stock": ASSESSMENT / "base" / "ssra.toml"}, "priors alone"),
        ({"yeers": 3}, "yeers.*years"),
        ({"years": 0}, "years"),
        ({"procedures": {}}, "no procedure"),
        (one(rule="constant_cath"), "constant_catch"),
        (one(rule=["constant_f"]), "is not a rule"),
        (one(catch=5), r"procedures\.a\.rule': missing"),
        (one(rule="constant_catch"), r"procedures\.a\.catch"),
        (one(rule="constant_catch", catch=-1), r"procedures\.a\.catch"),
        (one(**F, catch=1), r"procedures\.a\.catch"),
        (one(**F, max_change=15), "max_change"),
        (one(rule="hockey_stick", limit=0.5), "trigger must be above limit"),
        (one(rule="index_slope", indices=["surveys"]), "no index 'surveys'"),
        (one(rule="index_slope") | {"indices": {"survey": {"every": 0}}}, "needs an index"),
        (one(rule="index_slope") | {"indices": {"survey": {"every": 4}}}, "at least 8"),
        (one(**F, tune=TUNE | {"parameter": "gain"}), "no number 'gain'"),
        (one(**F, tune=TUNE | {"scenario": "x"}), "no such scenario"),
        (one(**F, tune=TUNE, f_multiplier=1), "both given and tuned"),
        ({"scenarios": {"x": {"recruitment": 0}}}, r"scenarios\.x\.recruitment"),
        ({"indices": {"other": {"every": 1}}}, "no such index"),
        ({"interim_catch": {2022: 1}}, "every year from 2021"),
        ({"interim_catch": {2021: {"trawl": 1}}}, "no fleet 'trawl'"),
        ({"interim_catch": {2021: 1}, "years": 1}, "no year is left"),
        (one(**F, decision_years=[2021]) | {"interim_catch": {2021: 1}}, "2022 to 2050"),
        (one(**F, decision_years=[2025, 2022]), "once, in order"),
        (one(**F, decision_years=[2021], interval=2), "Keep one"),
        (one(**F, catch_bounds=[800, 100]), "reversed"),
        ({"performance": {"years": [1990, 2030]}}, "from 2021 to 2050"),
    ],
)
def test_a_bad_config(keys, message, fit):
    with pytest.raises(jaxfish.InputError, match=message):
        jaxfish.mse({"fit": fit} | one(**F) | keys)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda seen: seen.ssb[-1], "AttributeError"),
        (lambda seen: 1.0 if seen.catch[-1] > 0 else 0.0, "jnp.where in place of if"),
        (lambda seen: jnp.ones(3), "Return one catch"),
    ],
)
def test_a_bad_rule(rule, message, fit):
    with pytest.raises(jaxfish.InputError, match=message):
        jaxfish.mse({"fit": fit}, rules={"mine": rule})


def test_the_fit_is_never_overwritten(fit, tmp_path, capsys):
    fit.save(tmp_path / "out", report=False)
    (config := tmp_path / "mse.toml").write_text('fit = "out"\nprocedures.a.rule = "constant_f"')
    assert main(["check", str(config)]) == 0
    assert main(["mse", str(config), "--out", str(tmp_path / "out")]) == 2
    assert "Traceback" not in capsys.readouterr().err
    assert jaxfish.load(tmp_path / "out").run["command"] == "ssra"
