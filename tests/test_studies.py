import os
import shutil
import subprocess
import sys
import threading
import time
import urllib.request
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from scipy import stats

import jaxfish
from jaxfish._methods.combine import index_truths
from jaxfish._runtime.engine import Engine
from jaxfish._workflows.replicates import checkpoints, runner
from tests.helpers import EXAMPLES

STUDIES = sorted((EXAMPLES.parent / "studies").glob("*.toml"))
SMALL = 'method = "meta"\n[truth]\nstocks = 20\n'
MEANS = {
    "simulator": lambda key, truth: (1.0, 1 + truth["sd"] * jax.random.normal(key, (25,))),
    "estimators": {"mean": lambda key, y, _: y.mean(), "first": lambda key, y, _: y[0]},
    "score": lambda x, truth: {
        "bias": x - truth,
        "squared_error": (x - truth) ** 2,
        "converged": x < 3,
    },
}


def value(result, estimator, metric, scenario=None):
    rows = result.summary.query("estimator == @estimator and metric == @metric")
    (found,) = (rows[rows["scenario"] == scenario] if scenario else rows).itertuples()
    return found


def assert_near(found, expected, expected_error=0.0):
    assert abs(found.value - expected) < 4 * np.hypot(found.mc_error, expected_error), found


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    path = tmp_path_factory.mktemp("study") / "small.toml"
    path.write_text(SMALL)
    return path, jaxfish.study(path, replicates=400, batch_size=8)


@pytest.mark.parametrize("path", STUDIES, ids=lambda path: path.stem)
def test_shipped_studies_are_valid(path):
    assert jaxfish.check(path) == []


def test_own_functions_in_a_factorial_design_match_closed_forms():
    result = jaxfish.study({"design": {"truth": {"sd": [1, 2]}}}, replicates=2000, **MEANS)
    for sd in (1, 2):
        assert_near(value(result, "mean", "rmse", f"sd={sd}"), sd / 5)
        assert value(result, "first", "bias", f"sd={sd}").mc_error == pytest.approx(
            sd / 2000**0.5, rel=0.07
        )
    # Replicates that fail are counted, shown and kept.
    assert value(result, "first", "not_converged", "sd=2").value == pytest.approx(317, abs=4 * 16.3)
    assert value(result, "first", "bias", "sd=2").replicates == 2000
    assert any("did not converge" in check.message for check in result.checks)


def test_a_study_grows_and_never_mixes_configs(tmp_path, monkeypatch):
    def run(sd=1, **settings):
        return jaxfish.study({"truth": {"sd": sd}}, **settings, **MEANS)

    whole = run(replicates=100).tables["replicates"]
    run(replicates=30, out=tmp_path, batch_size=8)
    next(tmp_path.rglob("*.npz")).write_bytes(b"damaged")
    grown = run(replicates=100, out=tmp_path, batch_size=24)
    assert 22 <= grown.run["reused_replicates"] < 30
    pd.testing.assert_frame_equal(grown.tables["replicates"], whole, check_exact=True)
    assert run(sd=2, replicates=100, out=tmp_path).run["reused_replicates"] == 0
    assert run(replicates=100, out=tmp_path, seed=1).run["reused_replicates"] == 0
    monkeypatch.setattr(Engine, "on_cpu", False)  # one wide batch, sized by the compiler's analysis
    pd.testing.assert_frame_equal(run(replicates=100).tables["replicates"], whole, rtol=1e-12)


@pytest.mark.parametrize(
    ("folder", "config", "replicates"),
    [
        ("study_v1", {"method": "meta", "truth": {"stocks": 20}}, 8),
        ("study_ssra_v1", {"method": "ssra"}, 2),
        ("study_combine_v1", {"method": "combine"}, 8),
        ("study_combine_v1", "conn2010_scenario1", 8),
        ("study_standardize_v1", {"method": "standardize", "truth": {"strata": 3, "years": 3}}, 4),
    ],
)
def test_format_1_checkpoints_are_still_found_and_used(folder, config, replicates, tmp_path):
    shutil.copytree(Path(__file__).parent / "stored" / folder, tmp_path, dirs_exist_ok=True)
    result = jaxfish.study(config, replicates=replicates, out=tmp_path)
    assert result.run["reused_replicates"] == replicates and result.run["seconds"]["compile"] == 0


@pytest.mark.long
def test_a_killed_run_resumes_on_other_devices(small, tmp_path):
    command = [sys.executable, "-m", "jaxfish", "study", small[0], "--out", tmp_path, "--no-report"]
    command += ["--replicates", "400", "--batch-size", "8"]
    with subprocess.Popen(command) as process:
        while process.poll() is None and not list(tmp_path.glob("checkpoints/*/*.npz")):
            time.sleep(0.01)
        process.kill()
    assert not (tmp_path / "results.csv").exists()
    subprocess.run(command, check=True, env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"})
    resumed = jaxfish.load(tmp_path)
    assert resumed.run["device_count"] == 2 and 0 < resumed.run["reused_replicates"] < 400
    pd.testing.assert_frame_equal(
        resumed.tables["replicates"], small[1].tables["replicates"], rtol=1e-9
    )


def test_a_dask_cluster_that_loses_a_worker(small, monkeypatch, tmp_path):
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as client,
    ):
        victim, killed, write = (
            min(client.run(os.getpid).values()),
            threading.Event(),
            checkpoints.write_batch,
        )

        def write_and_kill(*arguments):
            write(*arguments)
            if not killed.is_set():
                killed.set()
                os.kill(victim, 9)

        monkeypatch.setattr(checkpoints, "write_batch", write_and_kill)
        monkeypatch.setattr(runner, "batch_size", lambda *_: pytest.fail("ran locally"))
        result = jaxfish.study(
            small[0],
            replicates=400,
            batch_size=8,
            out=tmp_path,
            scheduler=cluster.scheduler_address,
        )
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            cluster.dashboard_link
        ) as page:
            assert b"Dask" in page.read()
    assert killed.is_set()
    pd.testing.assert_frame_equal(
        result.tables["replicates"], small[1].tables["replicates"], rtol=1e-9
    )


def test_punts_case_5_has_the_printed_precision(small):
    assert value(small[1], "hierarchical", "not_converged").value == 0
    # Punt's table gives 0.094 for the median, with about the Monte Carlo error of 200 replicates.
    assert_near(value(small[1], "hierarchical", "relative_rmse_0.5"), 0.094, 0.094 / 20)


@pytest.mark.usefixtures("no_implicit_transfers")
@pytest.mark.long
def test_conns_scenario_1():
    result = jaxfish.study("conn2010_scenario1", replicates=96)
    assert result.converged
    assert_near(value(result, "hierarchical", "mse"), 0.011, 0.001)
    by_student = np.mean(2 * stats.t.cdf(1.96, np.arange(3, 10)) - 1)
    assert_near(value(result, "arithmetic_mean", "coverage"), by_student)
    assert_near(value(result, "hierarchical", "coverage"), 0.95)
    assert value(result, "hierarchical", "coverage_unscaled").value > 0.99


def test_the_operating_models_keep_their_constraints(x64):
    def simulate(**settings):
        truth = index_truths.Truth(**settings)
        one = lambda key: index_truths.simulate(key, truth.arrays(), truth.dynamics, (5, 20))  # noqa: E731
        return jax.device_get(jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), 200)))

    spatial = simulate(dynamics="spatial", sampling_error=1e-9, index_years=[5, 15])
    shares, lengths = spatial.value / spatial.abundance[:, None], spatial.seen.sum(2)
    np.testing.assert_allclose(shares.sum(1), 1, rtol=1e-6)
    assert shares.min() > 0.0999 and spatial.abundance.min() == 20
    assert (lengths[:, 0] == 20).all() and set(lengths[:, 1:].ravel()) == set(range(5, 16))
    steady = simulate(dynamics="age_structured", sigma_r=0)
    np.testing.assert_allclose(steady.abundance, steady.abundance[0, 0], rtol=1e-9)
    assert steady.of_recruits.mean() == pytest.approx(0.25, abs=0.055)


@pytest.mark.usefixtures("no_implicit_transfers")
def test_a_self_test_refits_draws_from_the_posterior(tmp_path):
    jaxfish.meta(EXAMPLES / "simulated_rates" / "rates.csv").save(tmp_path, report=False)
    result = jaxfish.study({"self_test": str(tmp_path)}, replicates=100)
    assert_near(value(result, "hierarchical", "relative_bias_0.5"), 0)


def test_a_gpu_batch_shrinks_until_the_compiler_says_it_fits():
    """Here a wide batch needs more for each replicate than a narrow one."""

    def compile(*_, lanes, **__):
        needed = 1000 * lanes if lanes == 1 else 1300 * lanes
        return mock.Mock(**{"memory_analysis.return_value.temp_size_in_bytes": needed})

    engine = mock.Mock(on_cpu=False, workers=1, compile=compile, memory=lambda: 100_000)
    scenario = mock.Mock(**{"experiment.cpu_lanes": 1})
    assert 60_000 < 1300 * runner.batch_size(engine, scenario, 10_000, None) <= 100_000
    assert runner.batch_size(engine, scenario, 10_000, 50) == 50
    with pytest.raises(jaxfish.InputError, match="Lower --batch-size"):
        runner.batch_size(engine, scenario, 10_000, 90)
