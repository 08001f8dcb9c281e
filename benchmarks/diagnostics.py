"""Profiles and each source left out, by mode, on the real stocks with compositions."""

from typing import Any

import jaxfish
from benchmarks.common import case, timed
from jaxfish._methods.ssra.stock_model import SSRA
from jaxfish._methods.ssra.stored import stored_problem
from jaxfish._runtime.engine import Engine
from jaxfish._workflows.diagnostics.api import Settings, diagnose

STOCKS = ("tilefish", "gag", "red_snapper", "vermilion_snapper")


def of_stock(name: str) -> dict[str, Any]:
    """After a fit by mode, as in ``assess``. The time includes compiling the batch of modes."""
    fit, engine = jaxfish.ssra(case(f"{name}/with_compositions/ssra.toml"), method="mode"), Engine()
    (tables, _), seconds = timed(
        lambda: diagnose(SSRA(stored_problem(fit)), fit, Settings(peels=0), engine)
    )
    keys = {"profiles": ["parameter", "value"], "leave_one_out": ["left_out"]}
    modes = [x for k, by in keys.items() for x in tables[k].groupby(by)["converged"].all()]
    return {
        "seconds": seconds,
        **engine.record()["seconds"],
        "modes": len(modes),
        "not_found": modes.count(False),
        "fit": fit.run["seconds"],
    }


def run(quick: bool) -> dict[str, Any]:
    return {name: of_stock(name) for name in STOCKS}
