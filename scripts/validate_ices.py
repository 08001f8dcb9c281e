"""``--method laplace`` beside SAM. It needs R with the package stockassessment.

Usage: python -m scripts.validate_ices [FOLDER or VARIANT...]
Without any, it takes every variant of the example. --joint prints the figures of the tests.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import jaxfish
from jaxfish._methods.ices.inputs.stock import read_stock
from jaxfish._methods.ices.stock_model import IcesModel
from jaxfish._runtime.errors import Findings
from scripts.ices_variants import UNFITTED, VARIANTS, edited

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
  natural.mortality = table("nm"), prop.f = table("pf"), prop.m = table("pm"),
  land.frac = table("lf", 1 + 0 * table("cw"))
)
conf <- defcon(data)
if (file.exists("model.cfg")) {  # loadConf takes nothing from a file that has no comment
  writeLines(c("#", readLines("model.cfg")), commented <- tempfile())
  conf <- loadConf(data, commented)
}
say <- function(...) {
  shown <- function(x) paste(ifelse(is.finite(x), format(x, digits = 10), "NaN"), collapse = ",")
  own <- sapply(list(...), shown)
  cat("\\n{", paste0('"', names(own), '":[', own, "]", collapse = ","), "}\\n")
}
"""
FIT = """
took <- system.time(fit <- sam.fit(data, conf, defpar(data, conf), newtonsteps = 3, silent = TRUE))
found <- fit$sdrep
own <- unlist(lapply(c("logssb", "logfbar", "logR"), function(x) which(names(found$value) == x)))
say(objective = fit$opt$objective, logs = found$value[own], errors = found$sd[own], took = took[3])
"""
_JOINT = """
whole <- sam.fit(data, conf, start, run = FALSE, silent = TRUE)
own <- TMB::MakeADFun(
  whole$obj$env$data, whole$pl, random = "missing", DLL = "stockassessment", silent = TRUE
)
say(joint = own$fn())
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


def uneven_values(model: IcesModel) -> np.ndarray:
    """Near its start, with no two alike."""
    start = model.first_target().center
    return start + 0.3 * np.sin(np.arange(len(start)) * 1.7)


def joint_in_sam(folder: Path) -> float:
    """Its negative log density at the uneven values, with only the gaps integrated out."""
    model = IcesModel(read_stock(folder, Findings()), Findings())
    values, design = uneven_values(model), model.design
    script = ["start <- defpar(data, conf)"]
    for name, x in zip(model.coordinate_names, values, strict=False):
        script.append(f"start${name[:-1]} + 1] <- {x:.17g}")
    states = values[design.fixed :].reshape(-1, design.width)[: design.years]
    for name, x in zip(("logN", "logF"), np.hsplit(states, [design.ages]), strict=True):
        script.append(f"start${name}[] <- c(" + ",\n".join(map(str, x.ravel())) + ")")
    return in_sam(folder, "\n".join(script) + _JOINT)["joint"][0]


def main() -> int:
    jaxfish.enable_cache()
    if sys.argv[1:] == ["--joint"]:
        for name, keys in (VARIANTS | UNFITTED).items():
            with tempfile.TemporaryDirectory() as scratch:
                print(f'"{name}": {joint_in_sam(edited(Path(scratch), keys)):.4f},')
        return 0
    failed = 0
    for name in sys.argv[1:] or VARIANTS:
        with tempfile.TemporaryDirectory() as scratch:
            folder = edited(Path(scratch), VARIANTS[name]) if name in VARIANTS else Path(name)
            fit = jaxfish.fit(folder)
            try:
                theirs = in_sam(folder, FIT)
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
