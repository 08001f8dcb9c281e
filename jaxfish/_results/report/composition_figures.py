"""Figures of a catch-at-age fit: selectivity, and the fit to the compositions."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from jaxfish._results.report.drawing import (
    BLUE,
    COLOURS,
    GREY,
    RED,
    Plate,
    Plates,
    band,
    by_year,
    intervals,
    legend,
    panels,
    short,
)

_BUBBLE = 12.0  # the area of a residual of 1, in square points


def plates(tables: Mapping[str, pd.DataFrame]) -> Plates:
    if "selectivity" in tables:
        yield _selectivity(tables["selectivity"])
    if (cells := tables.get("fitted_compositions")) is not None:
        yield _pooled(cells)
        yield _means(tables["composition_means"])
        yield _residuals(cells)
        yield _weights(tables["composition_weights"])


def _selectivity(table: pd.DataFrame) -> Plate:
    # The sexes differ only where selectivity is by length.
    differ = table.groupby(["source", "first_year", "age"])["median"].nunique().max() > 1
    table = table if differ else table.drop_duplicates(["source", "first_year", "age"])
    groups = table.groupby(["source", "sex"], sort=False)
    figure, all_axes = panels(len(groups))
    for axes, ((source, sex), own) in zip(all_axes, groups, strict=False):
        for k, ((first, last), x) in enumerate(own.groupby(["first_year", "last_year"])):
            colour = COLOURS[k % len(COLOURS)]
            axes.fill_between(
                x["age"], x["lower"], x["upper"], color=colour, alpha=0.2, linewidth=0
            )
            axes.plot(x["age"], x["median"], ".-", color=colour, label=f"{first}-{last}")
        axes.set(
            xlabel="Age",
            ylabel="Selectivity",
            ylim=(0, 1.05),
            title=short(f"{source}, {sex}" if differ else source),
        )
        axes.xaxis.set_major_locator(MaxNLocator(8, integer=True))
        axes.legend(fontsize=8)
    return Plate(
        "selectivity", "Estimated selectivity at age: median and 95% interval.", figure, table
    )


def _panels_of(table: pd.DataFrame, *apart: str) -> list[tuple[tuple[str, str], pd.DataFrame]]:
    """By kind and title. A source is split by the columns ``apart`` that differ within it."""
    titled = []
    for (kind, source), own in table.groupby(["kind", "source"], sort=False):
        keys = [key for key in apart if key in own and own[key].nunique() > 1]
        for names, rows in own.groupby(["source", *keys], sort=False):
            parts = dict.fromkeys(", ".join(map(str, names[1:])).split(", "))
            titled.append(((str(kind), ", ".join(filter(None, [str(source), *parts]))), rows))
    return titled


def _pooled(cells: pd.DataFrame) -> Plate:
    groups, pooled = _panels_of(cells, "layout", "sex"), {}
    figure, all_axes = panels(len(groups))
    for axes, ((kind, source), own) in zip(all_axes, groups, strict=False):
        counts = (
            own[["observed", "fitted"]].mul(own["sample_size"], axis=0).groupby(own["bin"]).sum()
        )
        shares = pooled[kind, source] = counts / counts.sum()
        width = 0.85 * min(np.diff(shares.index), default=1)
        axes.bar(shares.index, shares["observed"], width, color=GREY, alpha=0.4, label="Observed")
        axes.plot(shares.index, shares["fitted"], ".-", color=BLUE, label="Fitted")
        axes.set(xlabel=kind.capitalize(), ylabel="Share", title=short(source))
        axes.xaxis.set_major_locator(MaxNLocator(8, integer=kind == "age"))
    legend(figure, all_axes[0])
    return Plate(
        "compositions",
        "Compositions, pooled over the years by sample size. Each last bin is a plus group.",
        figure,
        pd.concat(pooled, names=["kind", "source"]).reset_index(),
    )


def _means(table: pd.DataFrame) -> Plate:
    groups = _panels_of(table, "layout")
    figure, all_axes = panels(len(groups))
    for axes, ((kind, source), own) in zip(all_axes, groups, strict=False):
        ends = own["observed"].to_numpy() + 1.96 * np.outer([-1, 1], own["se"])
        axes.vlines(own["year"], *ends, color=GREY, linewidth=0.7)
        axes.plot(own["year"], own["observed"], "o", color="black", markersize=3, label="Observed")
        band(axes, own, "fitted", label="Fitted")
        by_year(axes, f"Mean {kind}", source, zero=False)
    legend(figure, all_axes[0])
    return Plate(
        "composition_means",
        "Mean age or length by year, with 95% intervals. The bars follow each source's weight.",
        figure,
        table,
    )


def _residuals(cells: pd.DataFrame) -> Plate:
    groups = _panels_of(cells, "sex")
    figure, all_axes = panels(len(groups), height=2.8)
    for axes, ((kind, source), own) in zip(all_axes, groups, strict=False):
        _bubbles(axes, own.dropna(subset="residual"))
        by_year(axes, kind.capitalize(), source, zero=False)
        axes.yaxis.set_major_locator(MaxNLocator(6, integer=kind == "age"))
    size = np.sqrt(2 * _BUBBLE)
    keys = {"2: more than expected": (BLUE, BLUE), "-2: fewer": (RED, "none")}
    legend(
        figure,
        {
            k: Line2D([], [], linestyle="", marker="o", markersize=size, color=x, markerfacecolor=y)
            for k, (x, y) in keys.items()
        },
    )
    return Plate(
        "composition_residuals",
        "One-step-ahead residuals of each bin, given those below it. If the model is right they "
        "are standard normal, without a pattern.",
        figure,
        cells.filter(["kind", "source", "year", "sex", "bin", "residual"]).dropna(
            subset="residual"
        ),
    )


def _bubbles(axes: Axes, own: pd.DataFrame) -> None:
    for sign, edge, face in ((1, BLUE, BLUE), (-1, RED, "none")):
        x = own[sign * own["residual"] > 0]
        axes.scatter(
            x["year"],
            x["bin"],
            _BUBBLE * x["residual"].abs(),
            edgecolors=edge,
            facecolors=face,
            linewidths=0.6,
            alpha=0.7,
        )


def _weights(table: pd.DataFrame) -> Plate:
    figure, (axes,) = panels(height=0.25 * len(table))
    rows = table.assign(label=table["source"] + " " + table["kind"] + "s", median=table["weight"])
    intervals(axes, rows, "Effective share of the stated sample size")
    axes.set_xlim(0, 1.02)
    return Plate(
        "composition_weights", "The weight of each source: median and 95% interval.", figure, table
    )
