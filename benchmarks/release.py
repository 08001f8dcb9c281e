"""This checkout against the first release, turn and turn about, on the same jobs and cores.

Each job is a whole command. A ratio above 1 means that this checkout is the faster.
"""

import json
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.common import EXAMPLES, PROGRAM, ROOT, Skipped, run_measured, stock, survey

RELEASE = "70f974f"
_WATCHED = ["r0", "steepness", "sigma_r", "ssb_over_ssb_msy", "f_over_f_msy"]


def jobs() -> dict[str, list[Any]]:
    _, tows, strata, _ = survey()
    name, config = stock("vermilion snapper", "vermilion_snapper/ssra.toml")
    others = stock("tilefish", "tilefish/ssra.toml"), stock("gag", "gag/ssra.toml")
    return {
        f"ssra, {name}": ["ssra", config],
        # At a target that neither side overshoots by much.
        **{
            f"ssra to 8,000, {n}": ["ssra", c, "--ess", "8000"]
            for n, c in ((name, config), *others)
        },
        f"bootstrap filter, {name}": ["ssra", config, "--method", "bootstrap"],
        "assess": ["assess", EXAMPLES / "assessment" / "assess.toml"],
        "standardize, all species": ["standardize", tows, "--strata", strata, "--species", "all"],
        "combine": ["combine", EXAMPLES / "mackerel_indices" / "indices.csv"],
        "meta": ["meta", EXAMPLES / "simulated_rates" / "rates.csv"],
    }


def measure(source: Path, arguments: Sequence[Any], cache: Path, seed: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as out:
        # -P keeps the working directory, which is this checkout, off the path.
        command = [PROGRAM[0], "-P", *PROGRAM[1:], *arguments, "--seed", str(seed), "--out", out]
        settings = {"PYTHONPATH": str(source), "JAXFISH_CACHE": str(cache)}
        usage = run_measured([*command, "--quiet", "--no-report"], **settings)[1]
        computing = json.loads(Path(out, "run.json").read_text())["seconds"]["sample"]
        summary = pd.read_csv(Path(out, "summary.csv"))
    last = summary[summary["quantity"].isin(_WATCHED)].groupby("quantity").tail(1)
    return usage | {"computing": computing, "ess_per_second": last["ess"].min() / computing}


def compare(sources: dict[str, Path], arguments: Sequence[Any], repeats: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as caches:
        runs = pd.DataFrame(
            {"side": side, "warm": seed > 0} | measure(source, arguments, Path(caches, side), seed)
            for seed in range(repeats + 1)
            for side, source in sources.items()
        )
    cold, warm = (own.groupby("side").median() for _, own in runs.groupby("warm"))
    figures = warm.drop(columns="warm").assign(cold_seconds=cold["seconds"]).dropna(axis=1)
    times = figures[["cold_seconds", "seconds", "computing"]]
    return {
        "speedup": times["computing"]["release"] / times["computing"]["now"],
        "ratios": (times.loc["release"] / times.loc["now"]).to_dict(),
        **figures.to_dict("index"),
    }


def run(quick: bool) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
        if archive.returncode:
            raise Skipped(f"this checkout does not hold commit {RELEASE}")
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        sources = {"release": Path(folder), "now": ROOT}
        return {
            "comparisons": [
                {"peer": RELEASE, "case": name, **compare(sources, arguments, 1 if quick else 3)}
                for name, arguments in jobs().items()
            ]
        }
