"""``--method laplace`` beside SAM. It needs R with the package stockassessment.

Usage: python -m scripts.validate_ices [FOLDER or VARIANT...]
Without any, it takes every variant of the example.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import jaxfish
from scripts.ices_variants import VARIANTS, edited

LIMITS = {"objective": 0.01, "estimates": 0.005, "errors": 0.02}
# It leaves the folder's model in data, conf and fit.
READ = """
suppressMessages(library(stockassessment))
table <- function(name, instead = NULL) {
  if (file.exists(file <- paste0(name, ".dat"))) read.ices(file) else instead
}
data <- setup.sam.data(
  surveys = table("survey"), residual.fleets = table("cn"), prop.mature = table("mo"),
  stock.mean.weight = table("sw"), catch.mean.weight = table("cw"),
  dis.mean.weight = table("dw", table("cw")), land.mean.weight = table("lw", table("cw")),
  natural.mortality = table("nm"), prop.f = table("pf"), prop.m = table("pm"), land.frac = table("lf", 1 + 0 * table("cw"))
)
conf <- if (file.exists("model.cfg")) loadConf(data, "model.cfg") else defcon(data)
say <- function(...) {
  own <- sapply(list(...), function(x) paste(ifelse(is.finite(x), format(x, digits = 10), "NaN"), collapse = ","))
  cat("\\n{", paste0('"', names(own), '":[', own, "]", collapse = ","), "}\\n")
}
"""
_FIT = """
fit <- sam.fit(data, conf, defpar(data, conf), silent = TRUE)
own <- unlist(lapply(c("logssb", "logfbar", "logR"), function(x) which(names(fit$sdrep$value) == x)))
say(objective = fit$opt$objective, logs = fit$sdrep$value[own], errors = fit$sdrep$sd[own])
"""


def in_sam(folder: Path, script: str) -> dict[str, list[float]]:
    """What the script gives to ``say``."""
    command = ["Rscript", "-"]
    done = subprocess.run(
        command, input=READ + script, cwd=folder, capture_output=True, text=True, check=False
    )
    if done.returncode:
        raise RuntimeError(done.stderr[-400:])
    return json.loads(done.stdout.splitlines()[-1])


def gaps(fit: jaxfish.Result, theirs: dict[str, list[float]]) -> dict[str, float]:
    rows = fit.summary.set_index("quantity").loc[["ssb", "f", "recruits"]]
    return {
        "objective": fit.tables["likelihood"]["value"].iloc[-1] - theirs["objective"][0],
        "estimates": abs(rows["mode"] / np.exp(theirs["logs"]) - 1).max(),
        "errors": abs(rows["sd"] / rows["mode"] / theirs["errors"] - 1).max(),
    }


def main() -> int:
    jaxfish.enable_cache()
    failed = 0
    for name in sys.argv[1:] or VARIANTS:
        with tempfile.TemporaryDirectory() as scratch:
            folder = edited(Path(scratch), VARIANTS[name]) if name in VARIANTS else Path(name)
            fit = jaxfish.fit(folder)
            try:
                theirs = in_sam(folder, _FIT)
            except RuntimeError as error:
                print(f"{name}: converged {fit.converged}, but SAM fails: {error}", flush=True)
                continue
        found = gaps(fit, theirs)
        failed += not all(abs(found[x]) <= LIMITS[x] for x in LIMITS)
        figures = ", ".join(f"{key} {x:.1e}" for key, x in found.items())
        print(
            f"{name}: converged {fit.converged}, SAM {theirs['objective'][0]:.4f}, {figures}",
            flush=True,
        )
    return failed


if __name__ == "__main__":
    sys.exit(main())
