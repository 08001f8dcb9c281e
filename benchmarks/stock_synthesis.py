"""Two real Stock Synthesis models beside the ``ss3`` on the PATH, with compiling included."""

import re
import shutil
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxfish
from benchmarks.common import (
    PROGRAM,
    Skipped,
    against,
    case,
    compare_draws,
    require_agreement,
    run_measured,
    timed,
)
from jaxfish._io.stock_synthesis.writing import DRAWS, ESTIMATE
from jaxfish._methods.stock_synthesis.api import model_of
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings
from jaxfish._runtime.helpers import cores
from jaxfish._workflows.fit.programs import Programs
from jaxfish._workflows.fit.settings import Sampling
from jaxfish.inference._diagnostics import autocorrelation_ess
from scripts.validate_stock_synthesis import LIMITS, gaps

WARM_UP, KEPT = 150, 500  # iterations of each chain of its NUTS
# The posterior that jaxfish draws from, and the draws to drop, by the comments of their lines.
FOR_NUTS = {"do_recdev": 2, "MCMCburn": WARM_UP}


def ss3(folder: Path, flags: str = "") -> tuple[str, float]:
    if not shutil.which("ss3"):
        raise Skipped("there is no ss3 on the PATH")
    command = ["ss3", "-nox", *flags.split()]
    keys = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True, "check": True}
    done, seconds = timed(partial(subprocess.run, command, cwd=folder, **keys))
    return done.stdout, seconds


def copied(model: Path, folder: Path, changes: dict[str, int]) -> Path:
    folder.mkdir()
    for path in (x for x in model.iterdir() if x.suffix not in (".sso", ".par")):
        text = path.read_text("latin-1")
        for comment, value in changes.items():
            text = re.sub(rf"(?m)^\d+(?=\s*#_?{comment})", str(value), text)
        (folder / path.name).write_text(text, "latin-1")
    return folder


def whole_command(model: Path, method: str, out: Path) -> tuple[jaxfish.Result, dict[str, float]]:
    command = [*PROGRAM, "fit", model, "--method", method, "--no-report", "--quiet", "--out", out]
    usage = run_measured(command, JAXFISH_CACHE="off")[1]
    result = jaxfish.load(out)
    if not result.converged:
        raise AssertionError(f"{model.name} did not converge")
    return result, usage | result.run["seconds"]


def gradient_seconds(model: Path) -> float:
    """On one core, from two climbs that differ only in their length. A pass takes one gradient."""
    own = model_of(model, Sampling("mode"), 64, Findings())[0]
    programs, target = Programs(Engine(), own), own.first_target()
    climb = partial(programs.ascend, target, target.center[None])
    short, long = (timed(partial(climb, passes, 0), 3)[1] for passes in (10, 70))
    return (long - short) / 60


def against_its_mode(model: Path, fit: jaxfish.Result, seconds: float, scratch: Path) -> Any:
    folder = copied(model, scratch / "mode", {})
    theirs = ss3(folder)[1]
    apart = gaps(fit, (folder / "ss_summary.sso").read_text())
    for key, limit in LIMITS["mode"].items():
        require_agreement(max(apart[key], 0), 0, limit / 5)
    return {"speedup": theirs / seconds, "peer_seconds": theirs, "gaps": apart}


def against_its_gradient(model: Path, scratch: Path) -> dict[str, float]:
    """From two climbs in the last phase that differ only in their length."""
    folder = copied(model, scratch / "gradient", {})
    runs = [ss3(folder, f"-nohess -phase 99 -maxfn {most}") for most in (10, 70)]
    counts = [int(re.findall(r"Iterations: (\d+)", text)[-1]) for text, _ in runs]
    theirs, ours = (runs[1][1] - runs[0][1]) / (counts[1] - counts[0]), gradient_seconds(model)
    return {"speedup": theirs / ours, "seconds": ours, "peer_seconds": theirs}


def against_its_nuts(model: Path, fit: jaxfish.Result, seconds: float, scratch: Path) -> Any:
    """A chain on each core, with the mode's metric. The worst is of parameters, SSB and recruits.

    Only the last two must agree. Its chains diverge often, which biases its R0 and its deviations.
    """
    first = copied(model, scratch / "nuts", FOR_NUTS)
    before = ss3(first, "-hbf 1 -mcmc 15")[1]

    def chain(number: int) -> pd.DataFrame:
        folder = shutil.copytree(first, scratch / f"chain_{number}")
        flags = f"-nuts -mcmc {WARM_UP + KEPT} -warmup {WARM_UP} -mcseed {number + 1}"
        ss3(folder, f"-nohess -maxfn 0 -phase 99 -hbf 1 -ainp ss3.par {flags}")
        ss3(folder, "-mceval")
        names = "posteriors.sso", "derived_posteriors.sso"
        return pd.concat([pd.read_csv(folder / x, sep=r"\s+") for x in names], axis=1)

    with ThreadPoolExecutor() as pool:
        chains, during = timed(lambda: list(pool.map(chain, range(cores()))))
    series = [f"{x}_{year}" for x in ("SSB", "Recr") for year in fit.posterior["year"].to_numpy()]
    names = [x for x in fit.posterior["estimated"].to_numpy() if x in chains[0]]
    ours = [fit.posterior[ESTIMATE].sel(estimated=names), fit.posterior[DRAWS].sel(quantity=series)]
    theirs = np.array([x[names + series] for x in chains])
    compare_draws(ours[1].to_numpy(), seconds, theirs[..., len(names) :], before + during)
    sizes = autocorrelation_ess(np.dstack(ours)), autocorrelation_ess(theirs)
    worst, median = (
        f(sizes[0]) / f(sizes[1]) * (before + during) / seconds for f in (min, np.median)
    )
    return {
        "speedup": worst,
        "of_the_median": median,
        "peer_seconds": before + during,
        "peer_ess": min(sizes[1]),
    }


def run(quick: bool) -> dict[str, Any]:
    petrale, hake = (case(f"stock_synthesis/{x}") for x in ("Petrale_2023", "Hake_2018"))
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        sampled, by_hmc = whole_command(hake, "hmc", scratch / "hake")
        nuts = partial(against_its_nuts, hake, sampled, by_hmc["seconds"], scratch)
        comparisons = [against("ss3", nuts, case="hake, in effective draws")]
        peak, by_mode = whole_command(petrale, "mode", scratch / "petrale")
        mode = partial(against_its_mode, petrale, peak, by_mode["seconds"], scratch)
        gradient = partial(against_its_gradient, petrale, scratch)
        comparisons.append(against("ss3", gradient, case="petrale, a gradient"))
        comparisons.append(against("ss3", mode, case="petrale, a mode"))
    watched = sampled.summary[~sampled.summary["quantity"].str.startswith("p_")]
    by_hmc["least_ess"] = watched["ess"].min()
    return {"comparisons": comparisons, "hake": by_hmc, "petrale": by_mode}
