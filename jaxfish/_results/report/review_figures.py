"""Figures that a review asks for: profiles, data left out, and runs side by side."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxfish._io.record import Record
from jaxfish._results.report.drawing import (
    COLOURS,
    GREY,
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
from jaxfish._results.report.vocabulary import Words

_RATIOS = ("ssb_over_ssb_msy", "f_over_f_msy")
_DASHES = ("-", "--", ":", "-.")
_INTERVAL = 1.92  # half of chi-squared's 95% point
_MOST_CHANGE = 20


def plates(result: Record) -> Plates:
    tables, words = result.tables, Words(result)
    if "comparison_trajectories" in tables:
        yield _comparison(tables["comparison"], tables["comparison_trajectories"], words)
    if "leave_one_out" in tables:
        yield _left_out(tables["leave_one_out"], words)
    if "profiles" in tables and tables["profiles"]["converged"].any():
        yield _profiles(tables["profiles"], words)


def _line(axes: Axes, k: int, x: pd.Series, y: pd.Series) -> object:
    """The first is the one that the others are compared with."""
    colours = COLOURS[:-1]  # yellow is too pale for a line
    turn, colour = divmod(k - 1, len(colours))
    own = {"color": colours[colour], "linestyle": _DASHES[turn % len(_DASHES)], "linewidth": 1.1}
    own = own if k else {"color": "black", "linewidth": 2, "zorder": 3}
    return axes.plot(x, y, **own)[0]  # type: ignore[arg-type]


def _paths(all_axes: list[Axes], rows: pd.DataFrame, by: str, words: Words) -> dict[str, object]:
    handles = {}
    for axes, quantity in zip(all_axes, _RATIOS, strict=True):
        for k, (name, own) in enumerate(rows_of(rows, quantity).groupby(by, sort=False)):
            if k == 0 and own["lower"].notna().all():
                band(axes, own, colour=GREY)
            handles[short(name, 24)] = _line(axes, k, own["year"], own["median"])
        by_year(axes, words(quantity), line=1)
    return handles


def _comparison(table: pd.DataFrame, paths: pd.DataFrame, words: Words) -> Plate:
    shown = [name for name in ("depletion", "ofl", "msy") if name in set(table["quantity"])][:2]
    figure, all_axes = panels(4, height=max(2.6, 0.8 + 0.2 * table["run"].nunique()))
    legend(figure, _paths(all_axes[:2], paths, "run", words))
    for axes, quantity in zip(all_axes[2:], shown, strict=True):
        rows = rows_of(table, quantity).rename(columns={"run": "label", "value": "median"})
        intervals(axes, rows, words(quantity))
        axes.set_xlim(left=0)
    caption = (
        "Each run's medians, with the 95% interval of the first. Below, the last year's depletion "
        "and the yield, with 95% intervals."
    )
    last = table[table["quantity"].isin(shown)].rename(columns={"value": "median"})
    data = pd.concat([paths[paths["quantity"].isin(_RATIOS)], last[paths.columns]])
    return Plate("comparison", caption, figure, data)


def _left_out(table: pd.DataFrame, words: Words) -> Plate:
    rows = table[table["converged"] & table["quantity"].isin(_RATIOS)]
    names = np.where(rows["left_out"] == "nothing", "All the data", "No " + rows["left_out"])
    figure, all_axes = panels(2, height=3.2 + 0.05 * len(set(names)))
    shown = rows.assign(name=names, median=rows["value"])
    legend(figure, _paths(all_axes, shown, "name", words))
    how = "Modes" if rows["lower"].isna().all() else "Medians"
    return Plate("leave_one_out", f"{how} with each source of data left out in turn.", figure, rows)


def _profiles(table: pd.DataFrame, words: Words) -> Plate:
    rows, sources = table[table["converged"]], list(table["source"].unique())
    figure, all_axes = panels(rows["parameter"].nunique(), 3, 3.2 + 0.05 * len(sources))
    handles = {}
    for axes, (name, own) in zip(all_axes, rows.groupby("parameter", sort=False), strict=True):
        for k, source in enumerate(sources):
            x = own[own["source"] == source]
            handles[short(source, 24)] = _line(axes, k, x["value"], x["change"])
        axes.axhline(_INTERVAL, color=GREY, linestyle="--", linewidth=0.8)
        top = np.clip(1.05 * own["change"].max(), 2 * _INTERVAL, _MOST_CHANGE)
        axes.set(xlabel=short(words(name), 20), ylim=(0, top))
        if name == "r0":
            ticks = np.geomspace(own["value"].min(), own["value"].max(), 3)
            axes.set_xscale("log")
            axes.set_xticks(ticks, [f"{float(f'{x:.2g}'):,.0f}" for x in ticks])
            axes.minorticks_off()
    all_axes[0].set_ylabel("Rise in negative log likelihood")
    legend(figure, handles)
    caption = (
        "Likelihood profiles by source of data: each is lowest at the value that it favours. Where "
        "the total is below the dashed line, a value is within the 95% interval."
    )
    return Plate("profiles", caption, figure, rows)
