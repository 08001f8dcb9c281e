"""The figures of a combined index."""

from collections.abc import Mapping

import pandas as pd

from jaxfish._io.record import Record
from jaxfish._results.report.drawing import (
    BAND,
    BLUE,
    COLOURS,
    GREY,
    ORANGE,
    Plate,
    Plates,
    band,
    by_year,
    intervals,
    legend,
    panels,
    rows_of,
)


def plates(tables: Mapping[str, pd.DataFrame], result: Record) -> Plates:
    yield from (_index(tables), _process_sds(tables["summary"]), _residuals(tables["residuals"]))
    if (refits := tables.get("sensitivity")) is not None:
        yield _left_out(refits)


def _index(tables: Mapping[str, pd.DataFrame]) -> Plate:
    summary = tables["summary"]
    figure, (axes,) = panels()
    for k, (_, years) in enumerate(tables["index"].groupby("index")["year"]):
        rows = rows_of(summary, "index")
        colour, label = COLOURS[k % len(COLOURS)], None if k else "Combined index"
        band(axes, rows[rows["year"].isin(years)], "mean", colour, label)
    drawn = rows_of(summary, "index")[BAND]
    if (mean := tables.get("arithmetic_mean")) is not None:
        drawn = drawn.merge(mean.rename(columns={"value": "arithmetic_mean"}), "left")
        axes.plot(
            mean["year"], mean["value"], "o", color=GREY, markersize=3, label="Arithmetic mean"
        )
    by_year(axes, "Relative abundance (mean 1)")
    legend(figure, axes)
    return Plate(
        "combined_index", "The combined index: posterior mean and 95% interval.", figure, drawn
    )


def _process_sds(summary: pd.DataFrame) -> Plate:
    sds, rates = rows_of(summary, "process_sd"), rows_of(summary, "lambda")
    figure, all_axes = panels(1 + (len(rates) > 0), height=max(2.8, 0.8 + 0.2 * len(sds)))
    intervals(all_axes[0], sds, "Process SD")
    all_axes[0].set_xlim(left=0)
    if len(rates):
        band(all_axes[1], rates, "mean")
        by_year(all_axes[1], "Gradient (next year / this year)", zero=False, line=1)
    return Plate(
        "process_sd",
        "Each index's process SD, and the yearly gradient, with 95% intervals. An index with a "
        "large process SD gets little weight.",
        figure,
        pd.concat([sds, rates])[BAND],
    )


def _residuals(residuals: pd.DataFrame) -> Plate:
    figure, all_axes = panels(residuals["index"].nunique(), 3, 1.8)
    for axes, (name, own) in zip(all_axes, residuals.groupby("index"), strict=False):
        axes.bar(own["year"], own["residual"], color=BLUE)
        by_year(axes, "Residual (SDs)", name, zero=False, line=0)
    return Plate(
        "index_residuals",
        "Residuals by index, in units of sampling and process error together.",
        figure,
        residuals,
    )


def _left_out(refits: pd.DataFrame) -> Plate:
    figure, all_axes = panels(refits["left_out"].nunique(), 3, 1.8)
    for axes, (name, own) in zip(all_axes, refits.groupby("left_out"), strict=False):
        band(axes, own, "value", ORANGE, "Without it")
        axes.plot(
            own["year"], own["with_all"], color=BLUE, linestyle="--", label="With every index"
        )
        by_year(axes, "Index (mean 1)", name)
    legend(figure, all_axes[0])
    return Plate(
        "sensitivity", "The combined index with each index left out in turn.", figure, refits
    )
