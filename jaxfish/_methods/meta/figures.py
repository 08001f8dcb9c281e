"""The figures of a meta-analysis."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxfish._io.record import Record
from jaxfish._results.report.drawing import (
    BAND,
    BLUE,
    MOST_ROWS,
    ORANGE,
    Plate,
    Plates,
    intervals,
    legend,
    panels,
    rows_of,
)

_MOST_DRAWS = 1500


def plates(tables: Mapping[str, pd.DataFrame], result: Record) -> Plates:
    yield from (_unknown_stock(result), _stocks(result))


def _unknown_stock(result: Record) -> Plate:
    bins, upper = result.tables["unknown_stock"], result.run["settings"]["upper"]
    bins = bins[bins["upper"] - bins["lower"] > 1e-3]
    figure, (left, right) = panels(2, height=3)
    density = bins["probability"] / (bins["upper"] - bins["lower"])
    left.plot((bins["lower"] + bins["upper"]) / 2, density, color=BLUE)
    left.set(xlabel="r0 / r_max of an unknown stock", xlim=(0, 1))
    left.set(ylabel="Probability density", ylim=(0, None))
    draws = result.posterior[["alpha", "beta"]].isel(chain=0, draw=slice(_MOST_DRAWS))
    shapes = draws.to_pandas()[["alpha", "beta"]]
    right.plot(shapes["alpha"], shapes["beta"], ".", color=BLUE, alpha=0.25, markersize=2)
    right.set(xlabel="alpha", ylabel="beta", xlim=(0, upper), ylim=(0, upper))
    return Plate(
        "unknown_stock",
        "The distribution for an unknown stock, and draws of its shapes within their prior's "
        "bounds.",
        figure,
        pd.concat([bins, shapes]),
    )


def _stocks(result: Record) -> Plate:
    stocks = rows_of(result.summary, "stock_r0").assign(
        rate=result.tables["inputs/rates"]["rate"].to_numpy()
    )
    stocks = stocks.sort_values("median", ascending=False).iloc[:: -(-len(stocks) // MOST_ROWS)]
    figure, (axes,) = panels(height=1 + 0.17 * len(stocks))
    intervals(axes, stocks, "Rate of increase (per year)")
    axes.plot(stocks["rate"], -np.arange(len(stocks)), "x", color=ORANGE, label="Observed")
    legend(figure, axes)
    return Plate(
        "stocks",
        f"Shrunken estimates of r0 with 95% intervals, for {len(stocks)} stocks across the range.",
        figure,
        stocks[[*BAND, "rate"]],
    )
