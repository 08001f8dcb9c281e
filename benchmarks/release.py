"""Whole commands beside those of an earlier release, which is taken from the git history."""

import io
import json
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.common import EXAMPLES, ROOT, Skipped, case, require_agreement, run_measured
from benchmarks.effort import STOCKS

RELEASE = "d0e6916"
_WATCHED = ["r0", "steepness", "ssb", "depletion"]
# It runs the package in the folder that it is given, and not the one that is installed.
_LAUNCH = "import runpy, sys; sys.path.insert(0, sys.argv.pop(1)); runpy.run_module('jaxfish')"


def run(quick: bool) -> dict[str, Any]:
    jobs = {
        x: ["ssra", case(f"{x}/with_compositions/ssra.toml")]
        for x in STOCKS[: 1 if quick else None]
    }
    jobs |= {x: ["assess", EXAMPLES / x / "assess.toml"] for x in ("assessment", "catch_at_age")}
    found: dict[str, Any] = {"comparisons": []}
    with tempfile.TemporaryDirectory() as scratch:
        earlier = _extracted(Path(scratch))
        for name, arguments in jobs.items():
            (ours, own), (theirs, other) = (_cold_and_warm(x, arguments) for x in (ROOT, earlier))
            errors = (own["sd"] ** 2 / own["ess"] + other["sd"] ** 2 / other["ess"]) ** 0.5
            require_agreement(own["mean"], other["mean"], errors)
            found[name] = {"now": ours, RELEASE: theirs}
            speedup = theirs["warm"]["seconds"] / ours["warm"]["seconds"]
            found["comparisons"].append({"peer": RELEASE, "case": name, "speedup": speedup})
    return found


def _extracted(folder: Path) -> Path:
    try:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE])
    except (OSError, subprocess.CalledProcessError):
        raise Skipped(f"the commit {RELEASE} is not in this checkout") from None
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def _cold_and_warm(source: Path, arguments: list[Any]) -> tuple[dict[str, Any], pd.DataFrame]:
    """The two runs have different seeds. Also returns the second's last estimates."""
    runs = {}
    with tempfile.TemporaryDirectory() as cache:
        for seed, name in enumerate(("cold", "warm")):
            out = Path(cache, name)
            flags = ["--no-report", "--quiet", "--seed", str(seed), "--out", out]
            command = [sys.executable, "-c", _LAUNCH, source, *arguments, *flags]
            usage = run_measured(command, JAXFISH_CACHE=cache)[1]
            record, summary = (
                json.loads((out / "run.json").read_text()),
                pd.read_csv(out / "summary.csv"),
            )
            runs[name] = usage | record["seconds"] | {"least_ess": summary["ess"].min()}
            runs[name]["gradients"] = record["sampler"].get("gradients")
    return runs, summary.groupby("quantity").last().loc[_WATCHED]
