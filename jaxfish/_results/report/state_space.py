"""What a report shows of a state-space fit, and of the catch options of ICES."""

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from jaxfish._io.record import Record
from jaxfish._results.report.drawing import (
    BAND,
    BLUE,
    GREY,
    ORANGE,
    RED,
    Plate,
    Plates,
    band,
    by_year,
    legend,
    panels,
)
from jaxfish._results.report.rounding import forecast_amount, percent
from jaxfish._results.report.vocabulary import Words, catch_unit

_BUBBLE = 14.0  # the area of a residual of 1, in square points


def plates(result: Record) -> Plates:
    if "ices" in result.run:
        yield _overview(result)
    if (residuals := result.tables.get("residuals_at_age")) is not None:
        yield _residuals(residuals)
    if (comparison := result.tables.get("laplace_comparison")) is not None:
        yield _beside_laplace(result, comparison)


def options(result: Record) -> pd.DataFrame:
    rows, unit = result.tables["catch_options"], catch_unit(result)
    year = int(rows["year"].iloc[0])
    cells = {
        "Basis": rows["basis"],
        f"Catch in {year} ({unit})": rows["catch"].map(forecast_amount),
        f"F in {year}": [f"{x:.3f}" for x in rows["f"]],
        f"SSB in {year + 1}": rows["ssb_next_year"].map(forecast_amount),
        "Change in SSB": [f"{x:+.0%}" for x in rows["ssb_change"]],
        f"Chance of SSB below Blim in {year + 1}": rows["p_below_b_lim"].map(percent),
    }
    return pd.DataFrame(cells)


def _overview(result: Record) -> Plate:
    names, words = ("catch", "recruits", "f", "ssb"), Words(result)
    rows, (figure, all_axes) = result.summary[result.summary["quantity"].isin(names)], panels(4)
    points = result.tables.get("reference_points", pd.DataFrame(columns=["quantity", "value"]))
    lines = points.set_index("quantity")["value"].rename({"f_msy": "f", "b_lim": "ssb"})
    for axes, name in zip(all_axes, names, strict=True):
        band(axes, rows[rows["quantity"] == name])
        by_year(axes, words(name), line=lines.get(name))
    caption = "Estimates and 95% intervals." + " The dashed lines are Fmsy and Blim." * bool(
        len(lines)
    )
    return Plate("overview", caption, figure, rows[BAND])


def _residuals(table: pd.DataFrame) -> Plate:
    groups = table.groupby("fleet", sort=False)
    figure, all_axes = panels(len(groups))
    for axes, (fleet, own) in zip(all_axes, groups, strict=False):
        x = own["residual"].to_numpy(float)
        colours = np.where(x > 0, BLUE, RED)
        if own["age"].isna().all():
            axes.bar(own["year"], x, color=colours)
            by_year(axes, "Residual (SDs)", fleet, zero=False, line=0)
        else:
            axes.scatter(
                own["year"], own["age"], _BUBBLE * abs(x), colours, alpha=0.6, linewidths=0
            )
            by_year(axes, "Age", fleet, zero=False)
            axes.yaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
    marks = {
        f"{x:+d} SDs": all_axes[0].scatter(
            [], [], _BUBBLE * abs(x), colour, alpha=0.6, linewidths=0
        )
        for x, colour in ((-3, RED), (-1, RED), (1, BLUE), (3, BLUE))
    }
    legend(figure, marks)
    caption = "One-step-ahead residuals. If the model holds they are independent, with an SD of 1."
    return Plate("residuals_at_age", caption, figure, table)


def _beside_laplace(result: Record, table: pd.DataFrame) -> Plate:
    (figure, all_axes), words = panels(4), Words(result)
    for axes, name in zip(all_axes, ("ssb", "f", "recruits"), strict=False):
        band(axes, result.summary[result.summary["quantity"] == name], label="Posterior")
        own = table[table["quantity"] == name].astype({"year": int})
        axes.plot(own["year"], own["laplace"], "--", color=ORANGE, label="Laplace")
        by_year(axes, words(name))
    all_axes[3].hist(table["gap_in_sds"][table["year"].isna()], color=GREY)
    all_axes[3].set(xlabel="Laplace less the posterior median (SDs)", ylabel="Parameters")
    legend(figure, all_axes[0])
    caption = "The posterior's median and 95% interval, beside the estimate by Laplace's method."
    return Plate("laplace_comparison", caption, figure, table)
