"""Figures of the whole population: numbers at age, and the stock beside its unfished self."""

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from jaxfish._io.record import Record
from jaxfish._results.report.drawing import (
    BLUE,
    GREEN,
    GREY,
    Plate,
    Plates,
    band,
    by_year,
    legend,
    panels,
    rows_of,
)
from jaxfish._results.report.rounding import number
from jaxfish._results.report.vocabulary import catch_unit, ssb_unit

_WIDEST = 430.0  # points across the axes, which the bubbles of all years share


def plates(result: Record) -> Plates:
    if "at_age" in result.tables:  # earlier releases stored none
        yield _biomass(result)
        yield _numbers(rows_of(result.tables["at_age"], "numbers"))


def _biomass(result: Record) -> Plate:
    summary = result.summary
    figure, (spawners, whole, spr) = panels(3, height=2.3)
    band(spawners, rows_of(summary, "dynamic_ssb0"), colour=GREEN, label="Without fishing")
    band(spawners, rows_of(summary, "ssb"), label="As fished")
    by_year(spawners, f"SSB ({ssb_unit(result)})", "Dynamic B0")
    spawners.axhline(rows_of(summary, "ssb0")["median"].item(), color=GREY, linestyle="--")
    band(whole, rows_of(summary, "total_biomass"))
    by_year(whole, f"Biomass ({catch_unit(result)})", "Total biomass")
    band(spr, rows_of(summary, "spr"))
    by_year(spr, "SPR", "Spawning potential ratio")
    spr.set_ylim(0, 1.02)
    legend(figure, spawners)
    shown = summary["quantity"].isin(["dynamic_ssb0", "ssb", "ssb0", "total_biomass", "spr"])
    return Plate(
        "dynamic_b0",
        "Dynamic B0 is the SSB that the same recruitment deviations would have given without "
        "fishing. The dashed line is the unfished equilibrium. Medians and 95% intervals.",
        figure,
        summary.loc[shown, ["quantity", "year", "median", "lower", "upper"]],
    )


def _numbers(table: pd.DataFrame) -> Plate:
    groups, most = table.groupby("sex"), table["median"].max()
    figure, all_axes = panels(len(groups), 1, 3.4)
    width = np.clip(1.4 * _WIDEST / table["year"].nunique(), 9, 24)
    for axes, (sex, own) in zip(all_axes, groups, strict=False):
        area = width**2 * own["median"] / most
        axes.scatter(own["year"], own["age"], area, color=BLUE, alpha=0.45, linewidths=0)
        sums = own.assign(aged=own["age"] * own["median"]).groupby("year")[["aged", "median"]].sum()
        axes.plot(sums.index, sums["aged"] / sums["median"], color="black", linewidth=1)
        by_year(axes, "Age", str(sex).capitalize() * (len(groups) > 1), zero=False)
        axes.margins(y=0.08)
        axes.yaxis.set_major_locator(MaxNLocator(8, integer=True))
    return Plate(
        "numbers_at_age",
        "Median numbers at age at the start of each year, by area: the largest is "
        f"{number(float(f'{most:.2g}'))} fish. The oldest age is a plus group, and the line is the "
        "mean age.",
        figure,
        table,
    )
