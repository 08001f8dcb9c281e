"""What can go wrong with a Dask cluster, on a real one that runs on this machine."""

import json
import subprocess
import sys
import time
from contextlib import ExitStack

import jax
import pytest
from distributed import Client

import jaxfish
from jaxfish._workflows.replicates import checkpoints, cluster

STUDY = 'method = "meta"\n[truth]\nstocks = 20\n'


@pytest.fixture
def start(tmp_path):
    """Start a Python process that is killed when the test ends."""
    with ExitStack() as stack:

        def process(*arguments, stderr=subprocess.DEVNULL):
            command = [sys.executable, "-m", *map(str, arguments)]
            started = stack.enter_context(
                subprocess.Popen(
                    command, cwd=tmp_path, stdout=subprocess.DEVNULL, stderr=stderr, text=True
                )
            )
            stack.callback(started.kill)
            return started

        yield process


def wait_until(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


@pytest.mark.long
def test_no_workers_another_version_and_a_dead_scheduler(start, tmp_path):
    local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    file, config, out = tmp_path / "scheduler.json", tmp_path / "study.toml", tmp_path / "out"
    scheduler = start(
        "distributed.cli.dask_scheduler", *local, "--port", 0, "--scheduler-file", file
    )
    wait_until(lambda: file.exists() and file.read_text().endswith("}"))
    address = json.loads(file.read_text())["address"]
    config.write_text(STUDY)
    flags = "--replicates", 20_000, "--batch-size", 40, "--out", out, "--quiet"

    def study():
        return start(
            "jaxfish", "study", config, "--scheduler", address, *flags, stderr=subprocess.PIPE
        )

    waiting = study()
    assert "has no workers" in waiting.stderr.readline()
    waiting.kill()
    start("distributed.cli.dask_worker", address, *local, "--no-nanny", "--nthreads", 1)
    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(1, timeout=180)
        client.run(exec, "import jaxfish; jaxfish.__version__ = '0.0.9'")
        with pytest.raises(jaxfish.InputError, match=r"another version of jaxfish: 0\.0\.9"):
            jaxfish.study(config, replicates=8, scheduler=address)
        client.run(exec, f"import jaxfish; jaxfish.__version__ = '{jaxfish.__version__}'")
    run = jaxfish.study(config, replicates=8, batch_size=40, scheduler=address).run
    assert [(x["device"], x["workers"]) for x in run["workers"]] == [(jax.default_backend(), 1)]
    running = study()
    wait_until(lambda: list(checkpoints.folder_of(out).glob("*/*.npz")))
    scheduler.kill()
    text = running.communicate(timeout=180)[1]
    assert running.returncode == 2 and "to resume" in text and "Traceback" not in text
    resumed = jaxfish.study(config, replicates=41, batch_size=40, out=out)
    assert resumed.run["reused_replicates"] > 0


def test_the_workers_devices_go_on_record():
    record = cluster._record({"a": ("gpu", "A100", 2), "b": ("gpu", "A100", 2)})
    assert (record["device"], record["device_kind"], record["device_count"]) == ("gpu", "A100", 4)
