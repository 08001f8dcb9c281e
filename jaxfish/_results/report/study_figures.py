"""The figures of a simulation study."""

from typing import Any

import numpy as np
import pandas as pd

from jaxfish._results.report.drawing import (
    COLOURS,
    GREY,
    MARKERS,
    MOST_PANELS,
    MOST_ROWS,
    Plate,
    Plates,
    legend,
    panels,
    short,
)


def plates(results: pd.DataFrame) -> Plates:
    scenarios = pd.Index(results["scenario"].unique()[:MOST_ROWS])
    results = results[results["scenario"].isin(scenarios) & (results["metric"] != "not_converged")]
    estimators, metrics = list(results["estimator"].unique()), list(results["metric"].unique())
    for first in range(0, min(len(metrics), MOST_PANELS), 3):
        shown = metrics[first : first + 3]
        figure, all_axes = panels(len(shown), 3, 1.3 + 0.3 * len(scenarios))
        handles = {}
        for axes, metric in zip(all_axes, shown, strict=True):
            for name, own in results[results["metric"] == metric].groupby("estimator"):
                k = estimators.index(name)
                places = -scenarios.get_indexer(own["scenario"]) - 0.5 * (
                    (k + 0.5) / len(estimators) - 0.5
                )
                style: dict[str, Any] = {
                    "fmt": MARKERS[k % len(MARKERS)],
                    "color": COLOURS[k % len(COLOURS)],
                    "markersize": 4,
                }
                handles[short(name)] = axes.errorbar(
                    own["value"], places, xerr=2 * own["mc_error"].fillna(0), **style
                )
            if "coverage" in metric or "bias" in metric:
                axes.axvline(
                    0.95 if "coverage" in metric else 0, color=GREY, linestyle="--", linewidth=0.8
                )
            axes.set_yticks(
                -np.arange(len(scenarios)),
                [short(s) if axes is all_axes[0] else "" for s in scenarios],
            )
            axes.set(xlabel=short(metric.replace("_", " "), 24), ylim=(0.4 - len(scenarios), 0.6))
            axes.locator_params(axis="x", nbins=3)
        legend(figure, handles)
        yield Plate(
            f"results_{first // 3 + 1}",
            "Each scenario's result, with two Monte Carlo errors either side.",
            figure,
            results[results["metric"].isin(shown)],
        )
