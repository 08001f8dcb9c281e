"""The closed loop against independent answers, and what a procedure can and cannot know."""

import re
import shutil
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster

import jaxfish
from jaxfish._cli.main import main
from jaxfish._workflows.replicates import runner
from jaxfish._workflows.replicates.dispatch import Dispatch
from scripts import mse_reference
from tests.helpers import check

YEARS = 40
STEADY = {"rule": "constant_catch", "catch": 900.0}
TARGET = {"rule": "constant_f", "f_multiplier": 0.75}
SLOPE = {"rule": "index_slope", "gain": 1.5, "interval": 2, "lag": 1, "max_change": 0.15}


def run(fit, replicates=1024, scenarios=None, keys=None, **procedures):
    """Of one size, so that few programs are compiled."""
    config = {"fit": fit, "years": YEARS, "procedures": procedures, "scenarios": scenarios or {}}
    return jaxfish.mse(config, replicates=replicates, **keys or {})


def score(result, procedure, metric, scenario="base"):
    table = result.tables["performance"].set_index(["scenario", "procedure", "metric"])
    return table.loc[scenario, procedure, metric]


def singles(result, procedure, quantity, scenario="base"):
    """By year and future."""
    rows = result.tables["futures"].set_index(["scenario", "procedure", "quantity"]).sort_index()
    return rows.loc[scenario, procedure, quantity].pivot(index="year", columns="replicate")["value"]


def test_constant_catch_and_constant_f_agree_with_advise(fit):
    count, result = 4096, run(fit, 4096, steady=STEADY, target=TARGET)
    advised = jaxfish.advise(fit, years=YEARS, catches=[900], f_multipliers=[0.75])
    bands = result.tables["trajectories"].set_index(["procedure", "quantity"]).sort_index()
    for name, kind, level in (("steady", "constant_catch", 900), ("target", "constant_f", 0.75)):
        theirs = advised.tables["projections"].query(f"scenario == '{kind}' and level == {level}")
        for quantity in ("ssb_over_ssb_msy", "f_over_f_msy", "catch"):
            ours = bands.loc[name, quantity].sort_values("year")
            sd = np.log(ours["upper"] / ours["lower"]).to_numpy() / 3.92
            gap = np.log(ours["median"].to_numpy() / theirs[f"{quantity}_median"].to_numpy())
            assert (np.abs(gap) <= 4.5 * 1.25 * sd * (2 / count) ** 0.5 + 1e-5).all()
        green = score(result, name, "p_green")
        assert abs(green["value"] - theirs["p_both"].mean()) < 4.5 * 2**0.5 * green["mc_error"]


def assert_agrees_with_numpy(fit, name, procedure, scenario):
    result = run(fit, scenarios={"changed": scenario}, **{name: procedure})
    stock, noise = mse_reference.like_jaxfish(fit, 1024)
    for label, changes in (("base", {}), ("changed", scenario)):
        paths = mse_reference.futures(stock, procedure, YEARS, noise, changes)
        # How several fleets share max_f, when their catch is out of reach, is not defined.
        known = (
            np.cumsum(paths["f"] > 0.999 * mse_reference.MAX_F, 0) * (len(stock.shares) - 1) == 0
        )
        assert known[-1].mean() > 0.5
        for quantity, values in paths.items():
            found, mask = singles(result, name, quantity, label).to_numpy(), known[:, :5]
            np.testing.assert_allclose(found[mask], values[:, :5][mask], rtol=2e-3, atol=1e-6)
        each = result.tables["replicates"].query(f"scenario == '{label}'")
        for metric, values in mse_reference.metrics(stock, paths).items():
            # The stored draws have single precision, so a future may cross a line a year apart.
            ours, theirs = each[metric][known[-1]].mean(), values[known[-1]].mean()
            assert ours == pytest.approx(theirs, rel=1e-3, abs=2e-3), metric
            expected = each[metric].mean(), each[metric].sem()
            assert tuple(score(result, name, metric, label)) == pytest.approx(expected)


CHANGED = {"recruitment": 0.85, "catchability_creep": 0.01, "hyperstability": 0.6}
CHANGED["implementation_sd"] = 0.15


def test_an_index_rule_agrees_with_a_numpy_loop(fit):
    assert_agrees_with_numpy(fit, "slope", SLOPE, CHANGED)


@pytest.mark.long
@pytest.mark.parametrize(
    "procedure",
    [
        SLOPE,
        {"rule": "index_target", "catch": 900.0, "target": 1.2, "lag": 2},
        {"rule": "hockey_stick", "f_multiplier": 0.9, "interval": 3, "lag": 1},
        TARGET,
    ],
)
def test_each_rule_agrees_with_a_numpy_loop_on_two_fleets(procedure, enter):
    enter("trace_catch_sets_reference_points")
    catch = pd.read_csv("closed.csv").assign(longline=lambda x: x.longline.clip(500), seine=80)
    catch.to_csv("closed.csv", index=False)
    assert_agrees_with_numpy(jaxfish.ssra("closed.toml"), "one", procedure, CHANGED)


def test_perfect_knowledge_at_f_msy_settles_at_ssb_msy(fit):
    calm = {"sigma_r": 0}
    scenarios = {"calm": calm, "dying": calm | {"natural_mortality": 1.3}}
    scenarios["over"] = calm | {"implementation_bias": 1.2}
    result = run(fit, scenarios=scenarios, msy={"rule": "constant_f"})
    last = result.tables["trajectories"].query("year == 2060 and quantity == 'ssb_over_ssb_msy'")
    last = last.set_index("scenario")[["lower", "median", "upper"]]
    np.testing.assert_allclose(last.loc["calm"], 1, atol=2e-3)
    assert (last.loc[["dying", "over"]] < 0.95).all(axis=None)
    first = (singles(result, "msy", "catch", name).iloc[0] for name in ("over", "calm"))
    np.testing.assert_allclose(np.divide(*first), 1.2, rtol=1e-5)


def digest_of_everything(seen):
    """A catch that any number which the rule is shown would change."""
    leaves = [jnp.nan_to_num(x * 1.0).ravel() for x in jax.tree.leaves(seen)]
    return 700 + 100 * jnp.sin(jnp.concatenate(leaves).sum())


def test_a_rule_sees_neither_the_truth_nor_the_future(fit):
    """Two worlds that differ from the first year on get the same advice until data tell."""
    rules, other = {"spy": digest_of_everything}, {"recruitment": 3, "natural_mortality": 0.5}
    procedures = {f"lag {k}": {"rule": "spy", "lag": k} for k in (0, 3)}
    result = run(fit, scenarios={"other": other}, keys={"rules": rules}, **procedures)
    for lag in (0, 3):
        here, there = (singles(result, f"lag {lag}", "catch", x) for x in ("base", "other"))
        # Each future has a stock of its own, and that does not show either.
        np.testing.assert_allclose(here[: lag + 1], here.iloc[: lag + 1, [0] * 5], rtol=1e-6)
        np.testing.assert_allclose(here[: lag + 1], there[: lag + 1], rtol=1e-6)
        assert np.abs(here.iloc[lag + 1] - there.iloc[lag + 1]).max() > 1
    assert singles(result, "lag 0", "ssb").iloc[0].nunique() == 5


def test_a_rule_is_shown_the_real_data_and_a_failure_keeps_the_last_advice(fit):
    def echo(seen):
        year = (seen.years == 2010) * seen.indices["survey"]
        catch = jnp.nansum(year) * 100 + seen.catch[-1] / 2 + seen.years[-1] - seen.year
        return jnp.where(seen.year % 4 == 0, jnp.nan, catch)

    result = run(fit, keys={"rules": {"echo": echo}})
    index = fit.tables["inputs/indices"].set_index("year")["value"][2010]
    expected = [844.0]
    for year in range(2021, 2021 + YEARS):
        expected.append(100 * index + expected[-1] / 2 - 1 if year % 4 else expected[-1])
    np.testing.assert_allclose(singles(result, "echo", "catch")[1], expected[1:], rtol=1e-5)
    assert score(result, "echo", "failed_decisions")["value"] == YEARS / 4
    assert "10,240 of 40,960" in check(result, "decisions: echo (base)").message


def test_tuning_meets_its_probability_or_fails(fit):
    tune = {"parameter": "catch", "range": [500, 1500], "probability": 0.7}
    tuned, beyond = ({"rule": "constant_catch", "tune": tune | x} for x in ({}, {"range": [0, 99]}))
    result = run(fit, tuned=tuned, beyond=beyond)
    assert [check(result, f"tuning: {x}").status for x in ("tuned", "beyond")] == ["pass", "fail"]
    stock, noise = mse_reference.like_jaxfish(fit, 1024)
    paths = mse_reference.futures(stock, STEADY | result.run["tuned"]["tuned"], YEARS, noise, {})
    assert mse_reference.metrics(stock, paths)["p_green"].mean() == pytest.approx(0.7, abs=0.005)


def test_it_grows_and_resumes_and_keeps_only_the_first_paths(fit, tmp_path, monkeypatch):
    whole = run(fit, 3000, steady=STEADY)
    run(fit, 1100, keys={"out": tmp_path}, steady=STEADY)
    grown = run(fit, 3000, keys={"out": tmp_path}, renamed=STEADY, more=STEADY | {"catch": 1})
    assert grown.run["reused_replicates"] == 1100
    for name in ("performance", "trajectories"):
        ours = grown.tables[name].query("procedure == 'renamed'").assign(procedure="steady")
        pd.testing.assert_frame_equal(ours, whole.tables[name], rtol=1e-12)
    monkeypatch.setattr("jaxfish._workflows.closed_loop.tables.KEPT", 1100)
    bounded = run(fit, 3000, keys={"out": tmp_path / "bounded"}, steady=STEADY)
    pd.testing.assert_frame_equal(bounded.tables["performance"], whole.tables["performance"])
    files = (tmp_path / "bounded").rglob("*.npz")
    assert sum(len(np.load(file)["path/ssb"]) for file in files) == 1100


def test_the_command_writes_its_tables_and_a_report(fit, tmp_path):
    fit.save(tmp_path / "out", report=False)
    name = "<b>=1+1"
    (config := tmp_path / "mse.toml").write_text(
        f'fit = "out"\nyears = {YEARS}\n[procedures."{name}"]\nrule = "constant_f"\n'
    )
    assert main(["mse", str(config), "--out", str(tmp_path / "mse"), "--quiet"]) == 0
    found = jaxfish.load(tmp_path / "mse").tables
    assert list(found["performance"]) == ["scenario", "procedure", "metric", "value", "mc_error"]
    assert set(found["trajectories"]["procedure"]) == {name}
    page = (tmp_path / "mse" / "report.html").read_text()
    assert "&lt;b&gt;=1+1" in page and name not in page


def test_format_1_evaluations_still_open_and_resume(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "stored" / "mse_v1", tmp_path / "mse")
    result = jaxfish.mse(folder / "mse.toml", out=folder / "out")
    assert result.run["reused_replicates"] == 8
    stored = jaxfish.load(folder / "out").tables["performance"]
    pd.testing.assert_frame_equal(result.tables["performance"], stored, check_dtype=False)


@pytest.mark.parametrize("rule", ["index_slope", pytest.param("refit", marks=pytest.mark.long)])
def test_the_loop_lowers_for_cuda_without_host_callbacks(rule, fit, monkeypatch):
    def export(self, work, replicates, keep):
        if not work:
            return {}
        arm = work[0][0]
        batch = jax.jit(partial(runner.replicate_batch, experiment=arm.experiment, lanes=4096))
        with self.engine.settings():
            arguments = self.engine.key(), np.ones(4096, "uint32"), arm.arrays
            raise StopIteration(jax.export.export(batch, platforms=["cuda"])(*arguments))

    monkeypatch.setattr(Dispatch, "run", export)
    with pytest.raises(StopIteration) as caught:
        run(fit, one={"rule": rule})
    module = caught.value.value.mlir_module()
    assert "stablehlo.while" in module and not re.search(r"@\w*callback", module)


@pytest.mark.long
def test_float32_and_a_cluster_give_the_same_answer(fit):
    whole, rules = run(fit, slope=SLOPE).tables["performance"], {"own": lambda seen: 800.0}
    single = run(fit, keys={"precision": 32}, slope=SLOPE).tables["performance"]
    assert (np.abs(single["value"] - whole["value"]) <= whole["mc_error"]).all()
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    local["worker_dashboard_address"] = "127.0.0.1:0"
    with LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
        keys = {"scheduler": cluster.scheduler_address, "batch_size": 300, "rules": rules}
        spread = run(fit, keys=keys, slope=SLOPE)
    pd.testing.assert_frame_equal(spread.tables["performance"][: len(whole)], whole, rtol=1e-12)
    assert score(spread, "own", "short_term_catch")["value"] == pytest.approx(800)
