"""The gradients that catch at age takes for 400 effective draws, which no machine changes."""

from typing import Any

import jaxfish
from benchmarks.common import case

STOCKS = "tilefish", "gag", "vermilion_snapper", "red_snapper"


def run(quick: bool) -> dict[str, Any]:
    def one(name: str, seed: int) -> dict[str, Any]:
        fit = jaxfish.ssra(case(f"{name}/with_compositions/ssra.toml"), ess=400, seed=seed)
        own = {key: fit.run["sampler"][key] for key in ("gradients", "divergent_share")}
        return own | {"converged": fit.converged, "seconds": fit.run["seconds"]["sample"]}

    return {name: [one(name, seed) for seed in range(1 if quick else 5)] for name in STOCKS}
