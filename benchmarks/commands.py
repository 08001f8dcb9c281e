"""Whole commands from start to exit, with an empty compilation cache and then a warm one."""

import json
import sys
import tempfile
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
    found: dict[str, Any] = {"--help": run_measured([*program, "--help"])[1]}
    found["import jax, pandas, xarray"] = run_measured(
        [sys.executable, "-c", "import jax, pandas, xarray"]
    )[1]
    with tempfile.TemporaryDirectory() as folder:
        for name, arguments in commands.items():
            for cache in ("cold", "warm"):
                command = [
                    *program,
                    name,
                    *arguments,
                    "--no-report",
                    "--quiet",
                    "--out",
                    Path(folder) / name,
                ]
                usage = run_measured(command, JAXFISH_CACHE=f"{folder}/cache")[1]
                found[f"{name}, {cache}"] = (
                    usage | json.loads((Path(folder) / name / "run.json").read_text())["seconds"]
                )
    return found
