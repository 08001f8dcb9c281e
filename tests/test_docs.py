"""The manual's configs and snippets. The walk-through and its recipes run in test_assessment."""

import re
import tomllib

import numpy as np
import pytest

import jaxfish
from jaxfish._commands.assess.config import read_own_plan
from jaxfish._commands.study import design
from jaxfish._io.config import SourceSetting
from jaxfish._methods.ssra.inputs.config import Config, LifeHistoryParameters
from jaxfish._runtime.errors import Findings
from jaxfish._workflows.advice.settings import Settings as Advice
from jaxfish._workflows.closed_loop.config import Config as Evaluation
from tests.conftest import ROOT
from tests.helpers import EXAMPLES, blocks, config_of


def test_the_configs_are_valid():
    stock, life = map(tomllib.loads, blocks("ssra.md", "toml"))
    assert Config.model_validate(stock).fleets["trawl"].catch == ["north", "south"]
    assert (
        len(Config.model_validate(tomllib.loads(*blocks("compositions.md", "toml"))).estimated())
        == 2
    )
    assert len(Evaluation.model_validate(tomllib.loads(*blocks("mse.md", "toml"))).procedures) == 2
    assert LifeHistoryParameters.model_validate(life["life_history"]).male.growth.k == 0.3
    assert SourceSetting.model_validate(tomllib.loads(*blocks("inputs.md", "toml"))["catch"]).sheet
    assert (
        len(design.Config.model_validate(tomllib.loads(*blocks("studies.md", "toml"))).cases) == 2
    )


def test_the_advice_and_the_sensitivity_runs_are_valid(monkeypatch):
    assert Advice.model_validate(tomllib.loads(*blocks("advice.md", "toml"))["advice"]).rebuild_by
    monkeypatch.chdir(EXAMPLES / "assessment")
    for page in ("walkthrough.md", "diagnostics.md"):
        assert not jaxfish.check(config_of("assess.toml", **tomllib.loads(*blocks(page, "toml"))))


def test_the_settings_of_a_stock_synthesis_model_are_valid():
    settings = tomllib.loads(*blocks("stock-synthesis.md", "toml"))
    plan = read_own_plan(EXAMPLES / "stock_synthesis", settings, 64, Findings())
    assert plan.stages.diagnostics.jitters == 20


@pytest.mark.long
@pytest.mark.usefixtures("x64")
def test_the_laplace_snippet_runs():
    names = {}
    exec(*blocks("laplace.md", "python"), names)
    alone = np.exp(names["fit"].values["level"][-1] / 2)  # the SE of one Poisson count at that rate
    assert names["fit"].converged and alone / 2 < names["error"] < alone


def test_the_study_snippet_runs():
    names = {}
    exec(*blocks("studies.md", "python"), names)
    rmse = names["result"].summary.query("metric == 'rmse'")
    assert (abs(rmse["value"] - [10**-0.5, 0.1]) < 4 * rmse["mc_error"]).all()


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https://)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
