"""Punt's model on 1,000 simulated stocks, against the coarsest NumPy grid as accurate."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.common import timed
from jaxfish._methods.meta import grid as fit
from jaxfish._methods.meta.api import LEVELS
from jaxfish._methods.meta.inputs import as_arrays
from jaxfish._runtime.engine import Engine

TOLERANCE = 0.002  # relative, in each percentile, against a much finer grid
R_MAX, SE = 0.1, 0.011


def numpy_grid(rates: np.ndarray, points: int, bins: int) -> np.ndarray:
    edges, axis = np.linspace(0, 1, bins + 1), (np.arange(points) + 0.5) * 10 / points
    likelihood = np.exp(
        -0.5 * ((rates[:, None] - np.expm1(R_MAX * (edges[1:] + edges[:-1]) / 2)) / SE) ** 2
    )
    below = special.betainc(axis[:, None, None], axis[:, None], edges).reshape(-1, bins + 1)
    weights = special.softmax(np.log(np.diff(below) @ likelihood.T).sum(1))
    return np.interp(LEVELS, weights @ below, edges)


def percentiles(stocks: fit.Stocks) -> Any:
    return fit.percentiles(fit.fit(stocks, 10.0).unknown_stock, np.array(LEVELS))


def run(quick: bool) -> dict[str, Any]:
    rng, engine = np.random.default_rng(0), Engine()
    rates = rng.normal(np.expm1(R_MAX * rng.beta(3, 3, 1000)), SE)
    table = pd.DataFrame(
        {"rate": rates, "se": SE, "years": 20, "r_max": R_MAX, "tau": 0.0, "rho": 0.0}
    )
    stocks, exact = as_arrays(table, {}), numpy_grid(rates, 120, 600)
    _, compiling = timed(lambda: engine.compile(percentiles, stocks))
    ours, seconds = timed(lambda: engine.call(percentiles, stocks), 15)
    error = np.abs(ours / exact - 1).max()
    assert error < TOLERANCE, (ours, exact)
    grids = sorted(
        ((p, b) for p in range(20, 121, 10) for b in (50, 100, 200)), key=lambda g: g[0] ** 2 * g[1]
    )
    grid = next(g for g in grids if np.abs(numpy_grid(rates, *g) / exact - 1).max() < TOLERANCE)
    _, theirs = timed(lambda: numpy_grid(rates, *grid), 5)
    comparison = {
        "peer": "numpy",
        "case": "1,000 stocks",
        "speedup": theirs / seconds,
        "peer_grid": grid,
    }
    return {
        "comparisons": [comparison],
        "compile_seconds": compiling,
        "warm_seconds": seconds,
        "error": error,
    }
