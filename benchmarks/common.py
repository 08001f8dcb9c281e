"""Timing, memory, the real cases, and the check that two answers agree."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "configs" / "examples"
SIMULATED = EXAMPLES / "simulated_stock" / "ssra.toml"
PROGRAM = sys.executable, "-m", "jaxfish"
_T = TypeVar("_T")


class Skipped(Exception):
    """A peer or a data set is missing."""


def require_r_package(name: str) -> None:
    probe = ["Rscript", "-e", f"library({name})"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        raise Skipped(f"{name} is not installed")


def case(path: str) -> Path:
    found = Path(os.environ.get("JAXFISH_SHARED", ROOT.parent / "shared")) / "cases" / path
    if not found.exists():
        raise Skipped(f"the real case {path} is not in ../shared (or $JAXFISH_SHARED)")
    return found


def stock(name: str, path: str) -> tuple[str, Path]:
    """A real stock's name and config, or else the shipped simulated one's."""
    try:
        return name, case(path)
    except Skipped:
        return "simulated", SIMULATED


def survey() -> tuple[str, Path, Path, str]:
    """The name, tows, strata and species of the real survey, or else of the simulated one."""
    try:
        name, folder, species = "dover", case("west_coast_trawl"), "dover"
    except Skipped:
        name, folder, species = "simulated", EXAMPLES / "assessment", "rockfish"
    return name, folder / "tows.csv", folder / "strata.csv", species


def timed(function: Callable[[], _T], repeats: int = 1) -> tuple[_T, float]:
    """The last result, and the median seconds."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - started)
    return result, float(np.median(seconds))


def run_measured(command: Sequence[Any], **environment: str) -> tuple[str, dict[str, float]]:
    """A command's output, with its time, how many cores it kept busy, and its peak memory."""
    launcher = sys.executable, "-I", Path(__file__).with_name("usage.py")
    done = subprocess.run(
        [*launcher, *command], stdout=subprocess.PIPE, text=True, env=os.environ | environment
    )
    if done.returncode not in (0, 3):
        raise subprocess.CalledProcessError(done.returncode, command)
    text, _, usage = done.stdout[:-1].rpartition("\n")
    return text, json.loads(usage)


def run_jaxfish(*arguments: Any, cache: Path | str = "off") -> dict[str, float]:
    """``run_measured`` of a command without a report, and the seconds in its ``run.json``."""
    with tempfile.TemporaryDirectory() as out:
        command = [*PROGRAM, *arguments, "--no-report", "--quiet", "--out", out]
        _, usage = run_measured(command, JAXFISH_CACHE=str(cache))
        return usage | json.loads(Path(out, "run.json").read_text())["seconds"]


def against(peer: str, measure: Callable[[], dict[str, Any]], **labels: Any) -> dict[str, Any]:
    try:
        return {"peer": peer, **labels, **measure()}
    except Skipped as reason:
        return {"peer": peer, **labels, "skipped": str(reason)}


def require_agreement(ours: Any, theirs: Any, error: Any) -> None:
    """No speed is compared unless the answers are within five standard errors."""
    gap = np.max(np.abs(np.subtract(ours, theirs)) / error)
    if not gap < 5:
        raise AssertionError(f"the answers differ by {gap:.1f} errors: {ours} against {theirs}")


def compare_draws(
    ours: np.ndarray, our_seconds: float, theirs: np.ndarray, their_seconds: float
) -> dict[str, float]:
    """Effective draws a second of the worst quantity. Draws are (chain, draw, quantity)."""
    from jaxfish.inference._diagnostics import autocorrelation_ess

    sizes = autocorrelation_ess(ours), autocorrelation_ess(theirs)
    require_agreement(
        ours.mean((0, 1)),
        theirs.mean((0, 1)),
        ours.std((0, 1)) * np.sqrt(1 / sizes[0] + 1 / sizes[1]),
    )
    rates = sizes[0].min() / our_seconds, sizes[1].min() / their_seconds
    return {
        "speedup": rates[0] / rates[1],
        "ess_per_second": rates[0],
        "peer_ess_per_second": rates[1],
        "peer_ess": sizes[1].min(),
    }
