"""The state-space model beside SAM, after compiling: one fit, many refits, and more years."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import jaxfish
from benchmarks.common import (
    against,
    case,
    require_agreement,
    require_r_package,
    run_jaxfish,
    timed,
)
from jaxfish._methods.ices.api import model_of
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings
from jaxfish._runtime.helpers import cores
from jaxfish._workflows.fit.laplace_run import Marginal
from jaxfish._workflows.fit.mode_run import standard_errors
from jaxfish._workflows.fit.settings import Sampling
from scripts import ices_example
from scripts.validate_ices import FIT, LIMITS, gaps, in_sam

STOCKS = ("north_sea_cod", "north_sea_herring", "northeast_arctic_haddock")
# Without its further Newton steps, which change none of the digits that are compared.
PLAIN_FIT = FIT.replace("newtonsteps = 3", "newtonsteps = 0")
# As its simstudy does, but from the estimates and with a forked process on each core.
REFITS = """
fit <- sam.fit(data, conf, defpar(data, conf), newtonsteps = 0, silent = TRUE)
start <- fit$pl[names(defpar(data, conf))]
refit <- function(x) tail(ssbtable(sam.fit(x, conf, start, newtonsteps = 0, silent = TRUE))[, 1], 1)
sets <- simulate(fit, nsim = COUNT, seed = 1, full.data = TRUE)
seconds <- system.time(last <- unlist(parallel::mclapply(sets, refit, mc.cores = CORES)))
say(took = seconds[3], errors = last / tail(ssbtable(fit)[, 1], 1) - 1)
"""


def warm(function: Any, repeats: int = 3) -> tuple[Any, float]:
    function()
    return timed(function, repeats)


def estimates_alone(folder: Path) -> np.ndarray:
    own = Marginal(Engine(), model_of(folder, Sampling(), 64, Findings())[0])
    yearly = own.sample(*own.fitted()[:2], {}).status.yearly()
    return np.array([standard_errors(yearly[name][0]) for name in ("ssb", "f", "recruits")])


def one_fit(folder: Path) -> dict[str, float]:
    """Up to the standard errors of SSB, F and recruits, and then with all our tables as well."""
    require_r_package("stockassessment")
    (fit, seconds), theirs = warm(partial(jaxfish.fit, folder)), in_sam(folder, PLAIN_FIT)
    alone = warm(partial(estimates_alone, folder))[1]
    for name, gap in gaps(fit, theirs).items():
        require_agreement(gap, 0, LIMITS[name] / 5)
    took = theirs["took"][0]
    return {"speedup": took / alone, "seconds": alone, "with_tables": seconds, "peer_seconds": took}


def refits(folder: Path, count: int) -> dict[str, float]:
    """Each has standard errors."""
    require_r_package("stockassessment")
    with tempfile.TemporaryDirectory() as out:
        jaxfish.fit(folder).save(out, report=False)
        study = partial(jaxfish.study, {"self_test": out}, model=str(folder), batch_size=4)
        study(replicates=8)
        result, seconds = timed(partial(study, replicates=count))
    theirs = in_sam(folder, REFITS.replace("COUNT", str(count)).replace("CORES", str(cores())))
    ours = result.tables["replicates"]
    errors = ours["ssb_relative_bias"], np.array(theirs["errors"])
    require_agreement(
        *(x.mean() for x in errors), np.hypot(*(x.std() for x in errors)) / count**0.5
    )
    return {
        "speedup": theirs["took"][0] / seconds,
        "seconds": seconds,
        "peer_seconds": theirs["took"][0],
        "converged": ours["converged"].mean(),
    }


def by_years(*counts: int) -> dict[str, Any]:
    found = {}
    for count in counts:
        with tempfile.TemporaryDirectory() as folder:
            ices_example.write(Path(folder), count)
            found[f"{count} years"] = warm(partial(jaxfish.fit, folder))[1]
            found[f"{count} years, the command"] = run_jaxfish("fit", folder)
    return found


def run(quick: bool) -> dict[str, Any]:
    folders, count = [case(f"ices/{x}") for x in STOCKS], 20 if quick else 200
    comparisons = [against("SAM", partial(one_fit, x), case=f"{x.name}, one fit") for x in folders]
    many = partial(refits, folders[0], count)
    comparisons.append(against("SAM", many, case=f"{STOCKS[0]}, {count} refits"))
    return {
        "comparisons": comparisons,
        "haddock": run_jaxfish("fit", folders[2]),
        **by_years(40, 400),
    }
