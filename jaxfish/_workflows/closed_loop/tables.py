"""From the futures of one trial to its rows in the result's tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxfish._io.summary import BANDS, sorted_bands
from jaxfish._workflows.advice.forecast import DRAWS
from jaxfish._workflows.closed_loop.performance import METRICS, OF_CATCH, PATHS
from jaxfish._workflows.replicates.checkpoints import Batch

KEPT = 10_000  # futures whose years are kept. The others leave only their metrics
_SINGLE_FUTURES = 5
_RATIOS = {
    "depletion": ("ssb", "ssb0"),
    "ssb_over_ssb_msy": ("ssb", "ssb_msy"),
    "f_over_f_msy": ("f", "f_msy"),
}
QUANTITIES = (*PATHS, *_RATIOS)


def of_trial(years: np.ndarray, fleets: Sequence[str], futures: Batch) -> dict[str, pd.DataFrame]:
    metrics = {name: futures[name].astype(float) for name in METRICS if name in futures}
    by_year, work = np.empty((2, *futures["path/ssb"].T.shape), futures["path/ssb"].dtype)
    firsts, quantiles = {}, {}
    for path in PATHS:
        by_year[:] = futures[f"path/{path}"].T
        bases = {name: futures[y][: work.shape[1]] for name, (x, y) in _RATIOS.items() if x == path}
        for name, basis in ({path: 1} | bases).items():
            np.divide(by_year, basis, out=work)
            firsts[name] = work[:, :_SINGLE_FUTURES].astype(float)
            quantiles[name] = sorted_bands(work)
    keys = {"quantity": np.repeat(QUANTITIES, len(years)), "year": np.tile(years, len(QUANTITIES))}
    bands = np.hstack([quantiles[name] for name in QUANTITIES])
    singles = [
        pd.DataFrame({"replicate": number, **keys, "value": values})
        for number, values in enumerate(np.vstack([firsts[name] for name in QUANTITIES]).T, 1)
    ]
    means = [(name, *mean_and_error(x)) for name, x in metrics.items()]
    return {
        "performance": pd.DataFrame(means, columns=["metric", "value", "mc_error"]),
        "trajectories": pd.DataFrame(keys | dict(zip(BANDS, bands, strict=True))),
        "futures": pd.concat(singles),
        "replicates": pd.DataFrame({"replicate": futures["replicate"], **metrics})
        .head(KEPT)
        .copy(),
        **(_by_fleet(years, fleets, futures) if "path/fleet_catch" in futures else {}),
    }


def _by_fleet(years: np.ndarray, fleets: Sequence[str], futures: Batch) -> dict[str, pd.DataFrame]:
    means, bands = [], []
    for k, fleet in enumerate(fleets):
        for name in OF_CATCH:
            means.append(
                (fleet, name, *mean_and_error(futures[f"fleet/{name}"][:, k].astype(float)))
            )
        levels = sorted_bands(futures["path/fleet_catch"][:, k].T.copy())
        keys = {"fleet": fleet, "quantity": "catch", "year": years}
        bands.append(pd.DataFrame(keys | dict(zip(BANDS, levels, strict=True))))
    return {
        "performance_by_fleet": pd.DataFrame(
            means, columns=["fleet", "metric", "value", "mc_error"]
        ),
        "trajectories_by_fleet": pd.concat(bands),
    }


def mean_and_error(values: Float[np.ndarray, " future"]) -> tuple[float, float]:
    """Over those that have a value. Futures that start from one draw count as a cluster."""
    known = np.flatnonzero(np.isfinite(values))
    if len(known) < 2:
        return float(values[known[0]]) if len(known) else np.nan, np.nan
    mean, clusters = values[known].mean(), np.count_nonzero(np.bincount(known % DRAWS))
    sums = np.bincount(known % DRAWS, values[known] - mean)
    return float(mean), float(np.sqrt(sums @ sums * clusters / (clusters - 1)) / len(known))
