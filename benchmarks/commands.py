"""Whole commands from start to exit, with an empty compilation cache and then a warm one."""

import json
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.common import EXAMPLES, case, run_measured


def run(quick: bool) -> dict[str, Any]:
    trawl, program = case("west_coast_trawl"), [sys.executable, "-m", "jaxfish"]
    commands = {
        "combine": [EXAMPLES / "mackerel_indices" / "indices.csv"],
        "standardize": [trawl / "tows.csv", "--strata", trawl / "strata.csv", "--species", "dover"],
        "ssra": [case("spanish_mackerel/ssra_corrected.toml")],
    }
    found: dict[str, Any] = {"--help": typical(lambda: run_measured([*program, "--help"])[1])}
    imports = [sys.executable, "-c", "import jax, pandas, xarray"]
    found[imports[-1]] = typical(lambda: run_measured(imports)[1])
    with tempfile.TemporaryDirectory() as folder:

        def measure(name: str) -> dict[str, float]:
            out = Path(folder) / name
            command = [*program, name, *commands[name], "--no-report", "--quiet", "--out", out]
            usage = run_measured(command, JAXFISH_CACHE=f"{folder}/cache")[1]
            return usage | json.loads((out / "run.json").read_text())["seconds"]

        for name in commands:
            found[f"{name}, cold"] = measure(name)
            found[f"{name}, warm"] = typical(partial(measure, name))
    return found


def typical(measure: Callable[[], dict[str, float]]) -> dict[str, float]:
    """Of three runs, the one of median length."""
    return sorted((measure() for _ in range(3)), key=lambda usage: usage["seconds"])[1]
