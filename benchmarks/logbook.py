"""A simulated longline logbook with 150 vessels and three covariates, beside glmmTMB."""

import subprocess
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxfish
from benchmarks.common import (
    PROGRAM,
    against,
    require_agreement,
    require_r_package,
    run_measured,
)

SETS = 12_000
FLAGS = "--species tuna --vessel --encounter-covariates sst --positive-covariates depth,sst"
WATCHED = [
    *("slope_encounter_sst", "vessel_sd_encounter"),
    *("slope_positive_depth", "slope_positive_sst", "vessel_sd_positive"),
]
# The two parts share no parameter in glmmTMB, so each gets a core. Times include standard errors.
GLMMTMB = """
suppressMessages(library(glmmTMB))
sets <- transform(read.csv("sets.csv"), year = factor(year), stratum = factor(stratum))
sets$depth <- sets$depth / 100
parts <- list(
  function() glmmTMB(tuna > 0 ~ 0 + year + stratum + sst + (1 | year:stratum) + (1 | vessel),
    sets, binomial),
  function() glmmTMB(tuna / area_swept ~ 0 + year + stratum + depth + sst + (1 | year:stratum) +
    (1 | vessel), sets[sets$tuna > 0, ], Gamma("log")))
brief <- function(part) {
  fit <- part()
  c(fixef(fit)$cond, vessel = sqrt(VarCorr(fit)$cond$vessel[1]))
}
seconds <- system.time(f <- parallel::mclapply(parts, brief, mc.cores = 2))[["elapsed"]]
cat(seconds, f[[1]][c("sst", "vessel")], f[[2]][c("depth", "sst", "vessel")] / c(100, 1, 1))
"""


def simulate(folder: Path, size: int) -> None:
    """20 years and 4 areas. The last three years average 0.4 of the first three."""
    rng = np.random.default_rng(0)
    sets = pd.DataFrame({"year": 2000 + rng.integers(20, size=size)})
    sets["stratum"], sets["vessel"] = rng.integers(4, size=size), rng.integers(150, size=size)
    sets["area_swept"] = 100 * rng.integers(8, 30, size)
    sets["depth"], sets["sst"] = rng.integers(50, 400, size), rng.normal(20, 2, size).round(1)
    skill, warmth = rng.normal(0, 0.4, 150)[sets["vessel"]], sets["sst"] - 20
    log_rate = np.interp(sets["year"], [2002, 2017], np.log([0.05, 0.02])) + 0.2 * sets["stratum"]
    log_rate += skill + 0.1 * warmth - 0.003 * (sets["depth"] - 200)
    caught = rng.random(size) < expit(0.8 + skill + 0.2 * warmth)
    sets["tuna"] = caught * rng.gamma(1.5, sets["area_swept"] * np.exp(log_rate) / 1.5)
    sets.to_csv(folder / "sets.csv", index=False, float_format="%.5g")
    pd.DataFrame({"stratum": range(4), "area": 1e8}).to_csv(folder / "strata.csv", index=False)


def glmmtmb(folder: Path, ours: jaxfish.Result) -> dict[str, float]:
    require_r_package("glmmTMB")
    run = subprocess.run(["Rscript", "-e", GLMMTMB], cwd=folder, capture_output=True, check=True)
    seconds, *estimates = map(float, run.stdout.split())
    rows = ours.summary.set_index("quantity").loc[WATCHED]
    # A mode is no posterior median, so they are to agree within half a posterior SD.
    require_agreement(rows["median"].to_numpy(), estimates, rows["sd"].to_numpy() / 10)
    return {"speedup": seconds / ours.run["seconds"]["sample"], "peer_seconds": seconds}


def run(quick: bool) -> dict[str, Any]:
    found: dict[str, Any] = {"comparisons": []}
    for size in (SETS,) if quick else (SETS, 10 * SETS):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            simulate(folder, size)
            command = [*PROGRAM, "standardize", folder / "sets.csv", *FLAGS.split(), "--quiet"]
            command += ["--strata", folder / "strata.csv", "--out", folder / "out"]
            _, usage = run_measured(command, JAXFISH_CACHE="off")
            ours = jaxfish.load(folder / "out")
            index = ours.posterior["index"].to_numpy()
            trend = np.log(index[..., -3:].mean(-1) / index[..., :3].mean(-1))
            require_agreement(trend.mean(), np.log(0.4), trend.std())
            found[f"{size} sets, cold, with the report"] = (
                usage
                | ours.run["seconds"]
                | {
                    "least_ess": ours.summary["ess"].min(),
                    "trend": np.exp(trend.mean()),
                }
            )
            peer = against("glmmTMB", partial(glmmtmb, folder, ours), case=f"{size} sets")
            found["comparisons"].append(peer)
    return found
