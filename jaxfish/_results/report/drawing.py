"""What all figures share: colours, panels, bands and labels."""

import math
import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

# Okabe and Ito's colours, which readers with colour-vision deficiency can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY, YELLOW = COLOURS = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
    "#F0E442",
)
GREY = "#666666"
MARKERS = "osD^vP*X"
BAND = ["quantity", "label", "year", "mean", "median", "lower", "upper"]  # of a summary
MOST_ROWS = 60
MOST_PANELS = 36
STYLE: Any = {
    "text.parse_math": False,  # a name with dollar signs is still a name
    "text.usetex": False,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,  # each figure asks for it, and is laid out once
    "font.size": 9,
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "jaxfish",
}


class Plate(NamedTuple):
    name: str
    caption: str
    figure: Figure
    data: pd.DataFrame  # what it draws


Plates = Iterator[Plate]


def panels(count: int = 1, columns: int = 2, height: float = 2.4) -> tuple[Figure, list[Axes]]:
    count = min(count, MOST_PANELS)
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(8, max(height * rows, 3.2 if count == 1 else 0)), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def short(name: object, width: int = 40) -> str:
    text = "".join(c if c.isprintable() else " " for c in str(name))
    return textwrap.fill(text[: 2 * width], width) or " "


def band(
    axes: Axes,
    rows: pd.DataFrame,
    middle: str = "median",
    colour: str = BLUE,
    label: str | None = None,
) -> None:
    """A line with its 95% band by year, broken where years are missing."""
    whole = rows.astype({"year": int}).set_index("year")[[middle, "lower", "upper"]]
    gaps = len(whole) <= np.ptp(whole.index)
    if gaps:
        axes.vlines(
            whole.index, whole["lower"], whole["upper"], color=colour, alpha=0.35, linewidth=3
        )
        whole = whole.reindex(range(whole.index.min(), whole.index.max() + 1))
    axes.fill_between(
        whole.index, whole["lower"], whole["upper"], color=colour, alpha=0.2, linewidth=0
    )
    axes.plot(whole.index, whole[middle], color=colour, label=label, marker="." if gaps else None)


def by_year(
    axes: Axes, ylabel: str, title: object = None, zero: bool = True, line: float | None = None
) -> None:
    axes.set(xlabel="Year", ylabel=ylabel, title=None if title is None else short(title))
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    if line is not None:
        axes.axhline(line, color=GREY, linestyle="--", linewidth=0.8)
    if zero:
        axes.set_ylim(bottom=0)


def intervals(axes: Axes, rows: pd.DataFrame, xlabel: str) -> None:
    """A median and 95% interval for each label, from the top down."""
    places = -np.arange(len(rows))
    axes.hlines(places, rows["lower"], rows["upper"], color=BLUE)
    axes.plot(rows["median"], places, "o", color=BLUE, markersize=4)
    axes.set_yticks(places, [short(label) for label in rows["label"]])
    axes.set(xlabel=xlabel, ylim=(0.3 - len(rows), 0.7))


def legend(figure: Figure, source: Axes | dict[str, Any], columns: int = 4) -> None:
    """One legend above all panels, from a panel's labelled artists or from handles by label."""
    if isinstance(source, Axes):
        handles, labels = source.get_legend_handles_labels()
        source = dict(zip(labels, handles, strict=True))
    above: Any = "outside upper center"
    figure.legend(list(source.values()), list(source), loc=above, ncols=columns)


def rows_of(summary: pd.DataFrame, quantity: str) -> pd.DataFrame:
    return summary[summary["quantity"] == quantity]
