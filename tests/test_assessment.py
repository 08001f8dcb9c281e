"""The shipped assessment from end to end, run once as the walk-through in the docs runs it."""

import base64
import io
import json
import os
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import jaxfish
from jaxfish._cli.main import main
from jaxfish._commands.study import design
from jaxfish._io.checklist import convergence_checks
from jaxfish._runtime.engine import Engine
from jaxfish._workflows.diagnostics import retrospective
from jaxfish._workflows.fit import checks
from jaxfish.inference._runs import runs_test
from tests.browser import assert_reads_well, browse
from tests.conftest import unavailable
from tests.helpers import blocks, check, config_of, row
from tests.reference import Truth


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("walkthrough")
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "JAX_TRANSFER_GUARD": "disallow",  # no stage may move an array to a device unasked
    }
    subprocess.run(
        ["bash", "-ec", "\n".join(blocks("walkthrough.md", "sh"))],
        cwd=folder,
        env=environment,
        check=True,
    )
    return folder


@pytest.fixture(scope="module")
def result(folder):
    return jaxfish.load(folder / "out")


def test_the_chain_recovers_the_simulated_truth(folder, result):
    truth = pd.read_csv(folder / "stock" / "simulated_truth.csv").iloc[-1]
    assert result.converged
    for found, true in (
        (row(result, "r0"), 5e6),
        (row(result, "depletion", 2025), truth["depletion"]),
    ):
        assert abs(found["mean"] - true) < 3 * found["sd"]
    # The catches alone leave R0 far less certain, so this fails if no index reaches the stock.
    # The ratio would then be 1, to about 5%: that is the error of an SD from 200 effective draws.
    r0 = result.tables["prior_posterior"].query("parameter == 'r0'")
    assert np.log(r0["posterior"]).std() < (1 - 5 * 0.05) * np.log(r0["catch_filtered"]).std()
    # Each stage's posterior error is the next one's SE.
    survey = (
        jaxfish.load(folder / "out" / "combine")
        .tables["inputs/indices"]
        .query("index == 'rockfish'")
    )
    np.testing.assert_array_equal(survey["se_log"], result.tables["standardize_index"]["se_log"])
    np.testing.assert_array_equal(
        result.tables["inputs/indices"]["se_log"], result.tables["index"]["se_log"]
    )


def test_unchanged_stages_are_not_run_again(folder, tmp_path):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    config, out = tmp_path / "stock" / "assess.toml", tmp_path / "out"
    config.write_text("advice = false\n" + config.read_text().split("[advice]")[0])
    again = jaxfish.assess(config, out=out)
    assert [stage["reused"] for stage in again.run["stages"].values()] == [True] * 4
    assert again.run["seconds"]["compile"] == 0 and "advice" not in again.tables
    config.write_text(config.read_text().split("catch = ")[0] + 'indices = "indices.csv"\n')
    indices = config.with_name("indices.csv")
    indices.write_text(indices.read_text().replace(",0.1\n", ",0.2\n"))
    stages = jaxfish.assess(config, out=out).run["stages"]
    assert {name: stage["reused"] for name, stage in stages.items()} == {
        "standardize": True,
        "combine": False,
    }


def test_advice_for_one_known_draw_matches_the_operating_model(result):
    """With every draw the same and no recruitment variation, projections have an exact answer."""
    settings = json.loads(json.dumps(result.run["settings"]))
    settings["priors"]["sigma_r"] = {"uniform": [0, 1e-12]}
    known = replace(result, posterior=result.posterior * 0, run=result.run | {"settings": settings})
    advised = jaxfish.advise(
        known, catches=[0, 100, 200, 300, 400, 1000, 1e6], spr=[0.001, 0.4], control_rule=[0.5, 0.9]
    )
    life, catch = result.tables["inputs/life_history"], result.tables["inputs/catch"]["catch"]
    truth, f = Truth(life, np.sqrt(1e6 * 5e7), 0.675), []

    def last(*future):
        return {
            k: x[-1]
            for k, x in truth.project([*f, *future], np.zeros(len(f) + len(future) - 1)).items()
        }

    for taken in catch:
        f.append(brentq(lambda x, taken=taken: last(x)["catch"][0] - taken, 0, 3))
    advice = advised.tables["advice"].set_index(["quantity", "basis"])["value"]
    projections = advised.tables["projections"].set_index(["scenario", "level", "year"])
    assert advice["ofl", "msy"] == pytest.approx(
        last(advice["f_target", "msy"])["catch"][0], rel=1e-6
    )
    proxy = truth.project([advice["f_target", "spr_40"]], [], [advice["f_target", "spr_40"]])
    assert proxy["depletion"][0] * truth.r0 / proxy["recruits"][0] == pytest.approx(0.4, rel=1e-6)
    rested, plundered = (
        projections.loc["constant_catch", 0, 2035],
        projections.loc["constant_catch", 1e6, 2027],
    )
    assert rested["ssb_over_ssb_msy_median"] * advice["ssb_target", "msy"] == pytest.approx(
        last(*[0] * 10)["ssb"], rel=1e-6
    )
    assert (rested["catch_median"], rested["p_both"], plundered["p_catch_not_taken"]) == (0, 1, 1)
    assert plundered["catch_median"] == pytest.approx(last(3, 3)["catch"][0], rel=1e-6)
    # The 40-10 rule, on a stock that the test itself moves on. With one draw, ABC is the OFL.
    future = []
    for year in range(2026, 2030):
        share = (
            np.interp(last(*future, 0)["depletion"], [0.5, 0.9], [0, 0.9])
            / last(*future, 0)["depletion"]
        )
        allowed = min(share, 1) * last(*future, advice["f_target", "msy"])["catch"][0]
        assert 0 < share < 1
        assert projections.loc["control_rule", :, year]["catch_median"].item() == pytest.approx(
            allowed, rel=1e-6
        )
        future.append(
            brentq(lambda x, allowed=allowed: last(*future, x)["catch"][0] - allowed, 0, 3)
        )
    assert {check(advised, name).status for name in ("projected_catch", "spr_proxies")} == {"warn"}


def test_advice_on_the_real_posterior_is_coherent(result):
    advice = result.tables["advice"].query("basis == 'msy'").set_index("quantity")["value"]
    depletion = result.tables["advice"].query("quantity == 'depletion'")["value"].item()
    share = min(1, (depletion - 0.1) / 0.3 * 0.4 / depletion)
    assert (
        advice["control_rule_catch"] == pytest.approx(advice["abc"] * share)
        and advice["abc"] < advice["ofl"]
    )
    kobe = result.tables["kobe_matrix"]
    at_abc = kobe[(kobe["catch"] == advice["abc"]) & (kobe["year"] == 2026)]
    assert 1 - at_abc["p_f_below_msy"].item() == pytest.approx(
        result.run["advice"]["settings"]["p_star"], abs=1e-3
    )
    assert (
        kobe.pivot(index="catch", columns="year", values="p_ssb_above_msy").diff()[1:] <= 0
    ).all(axis=None)
    assert (
        result.tables["projections"].groupby(["scenario", "level"])["p_rebuilt"].diff().dropna()
        >= 0
    ).all()


@pytest.mark.parametrize("stage", ["standardize", "combine", "ssra"])
def test_each_stage_gives_a_self_test_that_lowers_for_cuda(stage, folder):
    engine, config = Engine(), design.Config(self_test=stage)
    (scenario,) = design.scenarios_of(config, "", folder / "out", None, engine)
    with engine.settings():
        exported = jax.export.export(jax.jit(scenario.experiment), platforms=["cuda"])(
            engine.key(), scenario.arrays
        )
    (scores,) = exported.out_tree.unflatten(exported.out_avals).values()
    assert "converged" in scores and any("coverage" in metric for metric in scores)


def test_mohns_rho_and_mase_by_hand(result):
    ssb = (
        result.tables["retrospective"]
        .query("quantity == 'ssb'")
        .set_index(["peel", "year"])["median"]
    )
    by_hand = sum(ssb[p, 2025 - p] / ssb[0, 2025 - p] - 1 for p in (1, 2, 3, 4, 5)) / 5
    assert result.tables["mohns_rho"].iloc[0].to_list() == ["ssb", pytest.approx(by_hand), 5]
    hindcast = pd.DataFrame(
        {"label": "a", "observed": [1, 1], "predicted": [2, 0.5], "naive": [4, 4]}
    )
    skill = retrospective.mase(hindcast, ["a", "ended_early"])
    np.testing.assert_allclose(skill["mase"], [0.5, np.nan])


def test_the_runs_test_against_enumeration():
    orders = [np.isin(range(9), places) - 0.5 for places in combinations(range(9), 4)]
    runs = np.array([1 + np.count_nonzero(np.diff(order)) for order in orders])
    assert [runs_test(order) for order in orders] == [
        (r, pytest.approx(np.mean(runs <= r))) for r in runs
    ]


def test_convergence_checks_trip():
    summary = pd.DataFrame(
        {"quantity": ["r0"], "label": "", "year": None, "mean": np.nan, "ess": 10, "r_hat": 1.2}
    )
    verdicts = convergence_checks(summary, 1000, 1.01, "")
    assert {v.name: v.status for v in verdicts} == dict.fromkeys(("finite", "ess", "r_hat"), "fail")


def test_residual_checks_trip():
    for residuals, status in (
        (np.linspace(-5, 5, 20), "warn"),
        (np.cos(2.0 * np.arange(20)), "pass"),
    ):
        runs = checks.runs_table(
            pd.DataFrame({"data": "index", "label": "a", "residual": residuals})
        )
        assert [verdict.status for verdict in checks.residual_checks(runs)] == [status] * 2


def test_the_python_and_r_recipes_run(folder, monkeypatch):
    monkeypatch.chdir(folder)
    names = {}
    for block in blocks("python.md", "python") + blocks("mse.md", "python"):
        exec(block, names)
    assert {"kobe", "projections", "retrospective", "survey_index"} <= names["figures"].keys()
    assert names["result"].run["command"] == "mse" and names["result"].converged
    if not shutil.which("Rscript"):
        unavailable("R is not installed")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    shown = subprocess.run(
        ["Rscript", "-e", *blocks("python.md", "r")], check=True, capture_output=True, text=True
    )
    assert "process_sd" in shown.stdout


def test_the_report_in_a_browser_keeps_names_as_text(result, tmp_path):
    name = r"_<script>document.title='run'</script><b id=x> $\oops$"
    tables = {
        k: t.replace("combined", name).replace("longline", name) for k, t in result.tables.items()
    }
    run = result.run | {"settings": result.run["settings"] | {"title": name}}
    replace(result, tables=tables, run=run, checks=[jaxfish.Check(name, "fail", name, True)]).save(
        tmp_path / "out"
    )
    page = browse(tmp_path / "out" / "report.html")
    assert "<h1>_&lt;script&gt;" in page and not re.search(
        '<script|<b id=|(src|href)="(?!data:)', page
    )
    assert (
        page.index("Do not use")
        < page.index("the spawning stock was")
        < page.index('id="checks"')
        < page.index("<img")
    )
    assert page.count("<img") == len(list((tmp_path / "out" / "figures").glob("*.png"))) >= 10


def test_the_report_opens_with_the_answer_and_reads_on_a_phone_and_on_paper(
    folder, result, tmp_path
):
    report = folder / "out" / "report.html"
    lines = [line for line in assert_reads_well(report, tmp_path).splitlines() if line]
    assert all(line.endswith(".") for line in lines[1:6]) and lines[6] == "Decision table"
    advice = result.tables["advice"].query("basis == 'msy'").set_index("quantity")
    assert f"at {row(result, 'depletion', 2025)['median']:.0%} of its" in lines[1]
    ssb = result.posterior["ssb"]
    assert (
        f"risen by about {(ssb.sel(year=2025) / ssb.sel(year=2020)).median() - 1:.0%}" in lines[2]
    )
    for name, text in zip(("abc", "ofl"), re.findall(r"([\d,]+) t\b", lines[3]), strict=True):
        assert abs(int(text.replace(",", "")) - advice["value"][name]) <= max(
            5, advice["mc_error"][name]
        )
    page = report.read_text()
    saved = dict(re.findall(r'download="(\w+)\.csv" href="data:text/csv;base64,([^"]+)', page))
    tables = {name: pd.read_csv(io.BytesIO(base64.b64decode(x))) for name, x in saved.items()}
    assert len(tables) == page.count("<img") and all(map(len, tables.values()))
    np.testing.assert_allclose(
        tables["status"].query("quantity == 'ssb'")["median"],
        result.summary.query("quantity == 'ssb'")["median"],
    )


@pytest.mark.long
def test_the_report_of_a_real_stock_with_six_fleets(shared, tmp_path, monkeypatch):
    monkeypatch.chdir(shared / "cases" / "vermilion_snapper" / "with_compositions")
    config = config_of("ssra.toml", sampling={"method": "mode"}, diagnostics={"peels": 1})
    jaxfish.assess(config, out=tmp_path / "out", report=True)
    text = assert_reads_well(tmp_path / "out" / "report.html", tmp_path)
    assert "Acceptable catch: discards" in text and "Likelihood profiles" in text


def test_the_folder_is_small_and_stores_nothing_twice(folder):
    paths = [path for path in (folder / "out").rglob("*") if path.is_file()]
    stored = {path.stat().st_ino: path.read_bytes() for path in paths}
    assert len(set(stored.values())) == len(stored) < len(paths)
    assert sum(map(len, stored.values())) < 15e6
    assert (folder / "out" / "posterior.nc").samefile(folder / "out" / "ssra" / "posterior.nc")


def test_the_terminal_shows_one_screen(folder, tmp_path, capsys):
    assert main(["advise", str(folder / "out"), "--out", str(tmp_path), "--no-report"]) == 0
    out, err = capsys.readouterr()
    assert sum(-(-len(line) // 80) for line in (out + err).splitlines()) <= 24
    assert "Acceptable catch (t)" in out and "_" not in out and "checks pass" in err


def test_the_table_for_stockplotr(folder, result, capsys):
    assert main(["export", str(folder / "out"), "stockplotr"]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    ssb = table.query("label == 'spawning_biomass' and era == 'time'")
    own = result.summary.query("quantity == 'ssb'")
    np.testing.assert_allclose(
        ssb[["year", "estimate", "uncertainty"]], own[["year", "median", "sd"]].astype(float)
    )
    assert (
        table.shape[1] == 34 and table.query("label == 'spawning_biomass_msy'")["year"].isna().all()
    )
    landed = table.query("label == 'landings_observed_weight'")["estimate"]
    np.testing.assert_array_equal(landed, result.tables["inputs/catch"]["catch"])
    assert main(["export", str(folder / "out" / "combine"), "stockplotr"]) == 2
