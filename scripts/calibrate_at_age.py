"""Simulation-based calibration of the catch-at-age model, through ``jaxfish.ssra``.

    python -m scripts.calibrate_at_age [REPLICATES]

Truths and data come from ``at_age_reference``, which shares no code with the model.
"""

import sys

import numpy as np
import pandas as pd
from scipy import stats

import jaxfish
from scripts import at_age_reference as reference

LEVEL = 0.01  # for all the quantities together


def ranks_of(seed: int) -> dict[str, float]:
    values, stock, config = reference.replicate(seed)
    draws = jaxfish.ssra(config, seed=seed, max_moves=1).posterior
    ranks = {
        name: (draws[name][..., -1] < stock[name][-1]).mean()
        for name in ("ssb", "depletion", "f", "recruits")
    }
    for name in reference.priors():
        quantity, _, label = name.rstrip("]").partition("[")
        own = draws[quantity].sel({draws[quantity].dims[-1]: label}) if label else draws[quantity]
        ranks[name] = (own < values[name]).mean()
    return {name: float(rank) for name, rank in ranks.items()}


def calibrate(replicates: int) -> pd.DataFrame:
    """``p_uniform`` is adjusted for the number of quantities."""
    ranks = pd.DataFrame(map(ranks_of, range(replicates)))
    p = stats.ks_1samp(ranks, stats.uniform.cdf).pvalue * ranks.shape[1]
    return pd.DataFrame(
        {"p_uniform": np.minimum(p, 1), "coverage_90": ((ranks - 0.5).abs() < 0.45).mean()}
    )


if __name__ == "__main__":
    jaxfish.enable_cache()
    outcome = calibrate(int(sys.argv[1]) if sys.argv[1:] else 400)
    print(outcome.round(3).to_string())
    sys.exit(int((outcome["p_uniform"] < LEVEL).any()))
