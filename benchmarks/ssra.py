"""SMC against the bootstrap filter on Conn's mackerel run, by the spread of means across seeds.

With ``--quick`` there are too few seeds for a spread, so the reported effective sizes stand in.
"""

from typing import Any

import numpy as np
import pandas as pd

import jaxfish
from benchmarks.common import case, require_agreement

QUANTITIES = ["r0", "steepness", "sigma_r", "ssb_over_ssb_msy", "f_over_f_msy"]


def run(quick: bool) -> dict[str, Any]:
    config, seeds = case("spanish_mackerel/ssra_as_published.toml"), 2 if quick else 20
    found: dict[str, Any] = {}
    sd = None
    for method in ("smc", "bootstrap"):
        rows, times = [], []
        for seed in range(seeds):
            result = jaxfish.ssra(config, method=method, seed=seed)
            rows.append(
                result.summary.groupby("quantity").tail(1).set_index("quantity").loc[QUANTITIES]
            )
            times.append(result.run["seconds"])
        by_quantity, seconds = pd.concat(rows).groupby(level=0), pd.DataFrame(times)
        # A collapsed filter understates the posterior SD, so both are judged by SMC's.
        sd = by_quantity["sd"].mean() if sd is None else sd
        reported = by_quantity["ess"].mean()
        ess = reported if quick else sd**2 / by_quantity["mean"].var()
        found[method] = {
            "compile_seconds": seconds["compile"].max(),
            "warm_seconds": seconds["sample"].mean(),
            "mean": by_quantity["mean"].mean().to_dict(),
            "ess": ess.to_dict(),
            "reported_ess": reported.to_dict(),
            "ess_per_second": ess.min() / seconds["sample"].mean(),
        }
    means, sizes = ([pd.Series(found[m][k]) for m in ("smc", "bootstrap")] for k in ("mean", "ess"))
    require_agreement(*means, sd * np.sqrt((1 / sizes[0] + 1 / sizes[1]) / seeds))
    speedup = found["smc"]["ess_per_second"] / found["bootstrap"]["ess_per_second"]
    return {
        "comparisons": [{"peer": "bootstrap", "case": "mackerel", "speedup": speedup}],
        "seeds": seeds,
        **found,
    }
