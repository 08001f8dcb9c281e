"""Whole commands from start to exit, with an empty compilation cache and then a warm one."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

from benchmarks.common import EXAMPLES, PROGRAM, run_jaxfish, run_measured, stock, survey, timed


def run(quick: bool) -> dict[str, Any]:
    survey_name, tows, strata, species = survey()
    stock_name, config = stock("mackerel", "spanish_mackerel/ssra_corrected.toml")
    commands = {
        "combine": [EXAMPLES / "mackerel_indices" / "indices.csv"],
        "standardize": [tows, "--strata", strata, "--species", species],
        "ssra": [config],
    }
    if not quick:
        commands["meta"] = [EXAMPLES / "simulated_rates" / "rates.csv"]
        commands["assess"] = [EXAMPLES / "assessment" / "assess.toml"]
    found: dict[str, Any] = {"cases": {"standardize": survey_name, "ssra": stock_name}}
    found["--help"] = typical(lambda: run_measured([*PROGRAM, "--help"])[1])
    imports = [sys.executable, "-c", "import jax, pandas, xarray"]
    found[imports[-1]] = typical(lambda: run_measured(imports)[1])
    for name, arguments in commands.items():
        with tempfile.TemporaryDirectory() as cache:
            measure = partial(run_jaxfish, name, *arguments, cache=cache)
            found[f"{name}, first progress"] = seconds_to_progress(name, *arguments)
            found[f"{name}, cold"] = measure()
            found[f"{name}, warm"] = measure() if quick else typical(measure)
    return found


def seconds_to_progress(*arguments: Any) -> float:
    """Until a command with no cache first writes to standard error."""
    with tempfile.TemporaryDirectory() as out:
        command, cold = [*PROGRAM, *arguments, "--out", out], os.environ | {"JAXFISH_CACHE": "off"}
        with subprocess.Popen(command, stderr=subprocess.PIPE, env=cold) as process:
            _, seconds = timed(process.stderr.readline)
            process.kill()
    return seconds


def typical(measure: Callable[[], dict[str, float]]) -> dict[str, float]:
    """Of three runs, the one of median length."""
    return sorted((measure() for _ in range(3)), key=lambda usage: usage["seconds"])[1]
