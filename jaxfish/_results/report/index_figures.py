"""Figures of standardized and combined indices, of the meta-analysis, and of studies."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxfish._io.record import Record
from jaxfish._results.report.drawing import (
    BLUE,
    COLOURS,
    GREY,
    MARKERS,
    MOST_PANELS,
    ORANGE,
    Plate,
    Plates,
    band,
    by_year,
    intervals,
    legend,
    panels,
    rows_of,
    short,
)

_MOST_ROWS = 60
_MOST_QUANTILES = 500
_BAND = ["quantity", "label", "year", "mean", "median", "lower", "upper"]


def standardized(tables: Mapping[str, pd.DataFrame], per_effort: str | None) -> Plates:
    index = rows_of(tables["summary"], "index")
    species = list(index["label"].unique())
    unit = "unit of the tows' catch" if len(species) < 5 else "tows' unit"
    measure = f"Catch per unit of {short(per_effort)}" if per_effort else f"Index ({unit})"
    plain = "nominal" if per_effort else "design-based"
    more = f" The first {MOST_PANELS} species are shown." * (len(species) > MOST_PANELS)
    figure, all_axes = panels(len(species), 3 if len(species) > 4 else 2, 2.0)
    for axes, name in zip(all_axes, species, strict=False):
        band(axes, index[index["label"] == name], label="Standardized")
        own = tables["index"][tables["index"]["index"] == name]
        axes.plot(
            own["year"],
            own["design_based"],
            "o",
            color=ORANGE,
            markersize=4,
            label=plain.capitalize(),
        )
        by_year(axes, measure, name)
    legend(figure, all_axes[0])
    yield Plate(
        "survey_index",
        f"The index: median and 95% interval, beside the {plain} estimate.{more}",
        figure,
        index[_BAND].merge(
            tables["index"][["index", "year", "design_based"]].rename(columns={"index": "label"})
        ),
    )
    if len(correlations := rows_of(tables["summary"], "correlation")[:_MOST_ROWS]) > 1:
        figure, (axes,) = panels(height=1 + 0.2 * len(correlations))
        intervals(axes, correlations.sort_values("median", ascending=False), "Correlation")
        axes.axvline(0, color=GREY, linestyle="--", linewidth=0.8)
        yield Plate(
            "correlations",
            "The correlation between the two parts' stratum-by-year effects: median and 95% "
            "interval.",
            figure,
            correlations[_BAND],
        )
    if (effects := tables.get("covariate_effects")) is not None:
        yield _covariate_effects(effects)
    quantiles = []
    figure, all_axes = panels(len(species), 4 if len(species) > 4 else 2, 2.0)
    for axes, name in zip(all_axes, species, strict=False):
        own = tables["residuals"]
        residuals = np.sort(own["residual"][own["species"] == name])
        normal = ndtri((np.arange(len(residuals)) + 0.5) / len(residuals))
        # Evenly along the axis, which keeps every residual of the tails.
        kept = np.unique(
            np.searchsorted(normal, np.linspace(normal[0], normal[-1], _MOST_QUANTILES))
        )
        quantiles.append(
            pd.DataFrame({"species": name, "normal": normal, "residual": residuals}).iloc[kept]
        )
        axes.plot(normal[kept], residuals[kept], color=BLUE)
        axes.axline((0, 0), slope=1, color=GREY, linestyle="--", linewidth=0.8)
        axes.set(xlabel="Normal quantile", ylabel="Residual (SDs)", title=short(name, 24))
    yield Plate(
        "quantile_residuals",
        "Randomized quantile residuals of the tows. They follow the dashed line if the model is "
        f"right.{more}",
        figure,
        pd.concat(quantiles),
    )


def _covariate_effects(effects: pd.DataFrame) -> Plate:
    groups = effects.groupby(["species", "covariate", "part"], sort=False)
    figure, all_axes = panels(groups.ngroups, 3 if groups.ngroups > 4 else 2, 2.2)
    for axes, ((species, covariate, part), own) in zip(all_axes, groups, strict=False):
        if own["value"].notna().all():
            axes.fill_between(own["value"], own["lower"], own["upper"], color=BLUE, alpha=0.2, lw=0)
            axes.plot(own["value"], own["median"], color=BLUE)
        else:
            places, step = np.arange(len(own)), -(-len(own) // 12)
            axes.vlines(places, own["lower"], own["upper"], color=BLUE)
            axes.plot(places, own["median"], "o", color=BLUE, markersize=4)
            labels = [short(level[:12]) for level in own["level"]]
            turned = sum(map(len, labels[::step])) > 30
            axes.set_xticks(places[::step], labels[::step], rotation=90 * turned)
        axes.axhline(0, color=GREY, linestyle="--", linewidth=0.8)
        scale = "Log odds of a catch" if part == "encounter" else "Log catch rate"
        axes.set(xlabel=short(covariate), ylabel=scale, title=short(species, 24))
    more = f" The first {MOST_PANELS} are shown." * (groups.ngroups > MOST_PANELS)
    return Plate(
        "covariate_effects",
        f"Each covariate's effect, about its average: median and 95% interval.{more}",
        figure,
        effects,
    )


def combined(tables: Mapping[str, pd.DataFrame]) -> Plates:
    summary, residuals = tables["summary"], tables["residuals"]
    figure, (axes,) = panels()
    for k, (_, years) in enumerate(tables["index"].groupby("index")["year"]):
        rows = rows_of(summary, "index")
        band(
            axes,
            rows[rows["year"].isin(years)],
            "mean",
            COLOURS[k % len(COLOURS)],
            None if k else "Combined index",
        )
    drawn = rows_of(summary, "index")[_BAND]
    if (mean := tables.get("arithmetic_mean")) is not None:
        drawn = drawn.merge(mean.rename(columns={"value": "arithmetic_mean"}), "left")
        axes.plot(
            mean["year"], mean["value"], "o", color=GREY, markersize=3, label="Arithmetic mean"
        )
    by_year(axes, "Relative abundance (mean 1)")
    legend(figure, axes)
    yield Plate(
        "combined_index", "The combined index: posterior mean and 95% interval.", figure, drawn
    )
    sds, rates = rows_of(summary, "process_sd"), rows_of(summary, "lambda")
    figure, all_axes = panels(1 + (len(rates) > 0), height=max(2.8, 0.8 + 0.2 * len(sds)))
    intervals(all_axes[0], sds, "Process SD")
    all_axes[0].set_xlim(left=0)
    if len(rates):
        band(all_axes[1], rates, "mean")
        by_year(all_axes[1], "Gradient (next year / this year)", zero=False, line=1)
    yield Plate(
        "process_sd",
        "Each index's process SD, and the yearly gradient, with 95% intervals. An index with a "
        "large process SD gets little weight.",
        figure,
        pd.concat([sds, rates])[_BAND],
    )
    figure, all_axes = panels(residuals["index"].nunique(), 3, 1.8)
    for axes, (name, own) in zip(all_axes, residuals.groupby("index"), strict=False):
        axes.bar(own["year"], own["residual"], color=BLUE)
        by_year(axes, "Residual (SDs)", name, zero=False, line=0)
    yield Plate(
        "index_residuals",
        "Residuals by index, in units of sampling and process error together.",
        figure,
        residuals,
    )
    if (refits := tables.get("sensitivity")) is not None:
        figure, all_axes = panels(refits["left_out"].nunique(), 3, 1.8)
        for axes, (name, own) in zip(all_axes, refits.groupby("left_out"), strict=False):
            band(axes, own, "value", ORANGE, "Without it")
            axes.plot(
                own["year"], own["with_all"], color=BLUE, linestyle="--", label="With every index"
            )
            by_year(axes, "Index (mean 1)", name)
        legend(figure, all_axes[0])
        yield Plate(
            "sensitivity", "The combined index with each index left out in turn.", figure, refits
        )


def meta(result: Record) -> Plates:
    bins = result.tables["unknown_stock"]
    bins = bins[bins["upper"] - bins["lower"] > 1e-3]
    figure, (left, right) = panels(2, height=3)
    left.plot(
        (bins["lower"] + bins["upper"]) / 2,
        bins["probability"] / (bins["upper"] - bins["lower"]),
        color=BLUE,
    )
    left.set(
        xlabel="r0 / r_max of an unknown stock",
        ylabel="Probability density",
        xlim=(0, 1),
        ylim=(0, None),
    )
    upper = result.run["settings"]["upper"]
    right.plot(
        result.posterior["alpha"][0, :1500],
        result.posterior["beta"][0, :1500],
        ".",
        color=BLUE,
        alpha=0.25,
        markersize=2,
    )
    right.set(xlabel="alpha", ylabel="beta", xlim=(0, upper), ylim=(0, upper))
    yield Plate(
        "unknown_stock",
        "The distribution for an unknown stock, and draws of its shapes within their prior's "
        "bounds.",
        figure,
        pd.concat(
            [
                bins,
                result.posterior[["alpha", "beta"]]
                .isel(chain=0, draw=slice(1500))
                .to_pandas()[["alpha", "beta"]],
            ]
        ),
    )
    stocks = rows_of(result.summary, "stock_r0").assign(
        rate=result.tables["inputs/rates"]["rate"].to_numpy()
    )
    stocks = stocks.sort_values("median", ascending=False).iloc[:: -(-len(stocks) // _MOST_ROWS)]
    figure, (axes,) = panels(height=1 + 0.17 * len(stocks))
    intervals(axes, stocks, "Rate of increase (per year)")
    axes.plot(stocks["rate"], -np.arange(len(stocks)), "x", color=ORANGE, label="Observed")
    legend(figure, axes)
    yield Plate(
        "stocks",
        f"Shrunken estimates of r0 with 95% intervals, for {len(stocks)} stocks across the range.",
        figure,
        stocks[[*_BAND, "rate"]],
    )


def study(results: pd.DataFrame) -> Plates:
    scenarios = pd.Index(results["scenario"].unique()[:_MOST_ROWS])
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
