"""SMC against the bootstrap filter, by the spread of means across seeds, and against Stan.

With ``--quick`` there is only Conn's mackerel run, and too few seeds for a spread, so the reported
effective sizes stand in.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxfish
from benchmarks.common import against, require_agreement, stock
from benchmarks.ssra_stan import against_stan
from jaxfish._io.summary import latest

QUANTITIES = ["r0", "steepness", "sigma_r", "ssb_over_ssb_msy", "f_over_f_msy"]
SEEDS = 20
STOCKS = "vermilion_snapper", "tilefish", "gag"


def across_seeds(
    config: Any, method: str, seeds: range, sd: Any = None, quantities: list[str] = QUANTITIES
) -> dict[str, Any]:
    """A collapsed filter understates the posterior SD, so it is judged by SMC's ``sd``."""
    results = (jaxfish.ssra(config, method=method, seed=seed) for seed in seeds)
    kept = ((r.summary, r.run["seconds"], r.converged) for r in results)
    summaries, times, converged = zip(*kept, strict=True)
    rows = pd.concat(map(latest, summaries))
    by_quantity = rows[rows.index.isin(quantities)].groupby("quantity")
    own, seconds = by_quantity[["mean", "sd", "ess"]].mean(), pd.DataFrame(times)
    spread = (own["sd"] if sd is None else pd.Series(sd)) ** 2 / by_quantity["mean"].var()
    ess = spread if len(seeds) >= SEEDS else own["ess"]
    return {
        "compile_seconds": seconds["compile"].max(),
        "warm_seconds": seconds["sample"].mean(),
        "converged": sum(converged),
        "mean": own["mean"].to_dict(),
        "sd": own["sd"].to_dict(),
        "ess": ess.to_dict(),
        "reported_ess": own["ess"].to_dict(),
        "ess_per_second": ess.min() / seconds["sample"].mean(),
    }


def against_filter(config: Any, seeds: range) -> dict[str, Any]:
    smc = across_seeds(config, "smc", seeds)
    bootstrap = across_seeds(config, "bootstrap", seeds, smc["sd"])
    means, sizes = ([pd.Series(one[k]) for one in (smc, bootstrap)] for k in ("mean", "ess"))
    error = pd.Series(smc["sd"]) * np.sqrt((1 / sizes[0] + 1 / sizes[1]) / len(seeds))
    require_agreement(*means, error)
    speedup = smc["ess_per_second"] / bootstrap["ess_per_second"]
    return {"speedup": speedup, "smc": smc, "bootstrap": bootstrap}


def run(quick: bool) -> dict[str, Any]:
    cases = dict([stock("mackerel", "spanish_mackerel/ssra_as_published.toml")])
    cases |= {} if quick else dict(stock(name, f"{name}/ssra.toml") for name in STOCKS)
    seeds = range(2 if quick else SEEDS)
    found = {name: against_filter(config, seeds) for name, config in cases.items()}
    comparisons = [
        {"peer": "bootstrap", "case": name, "speedup": own.pop("speedup")}
        for name, own in found.items()
    ]
    for name in () if quick else STOCKS[:1]:  # on the others, Stan's chains do not mix
        comparisons.append(against("stan", partial(against_stan, name), case=name))
    return {"comparisons": comparisons, "seeds": len(seeds), **found}
