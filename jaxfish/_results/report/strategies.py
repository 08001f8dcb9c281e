"""A strategy evaluation's answer, table and figures."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxfish._io.record import Record
from jaxfish._results.report.drawing import (
    COLOURS,
    GREY,
    MARKERS,
    MOST_PANELS,
    ORANGE,
    PURPLE,
    Plate,
    Plates,
    band,
    by_year,
    legend,
    panels,
    rows_of,
    short,
)
from jaxfish._results.report.rounding import number, percent
from jaxfish._results.report.tables import Table
from jaxfish._results.report.vocabulary import Words, catch_unit

_MOST_SCENARIOS = 8  # that get figures
_PAST_YEARS = 15
_SINGLE_COLOURS = (ORANGE, PURPLE, "black")


def answer(result: Record) -> str:
    settings, base = result.run["settings"], _wide(result, "value").loc["base"]

    def described(name: str) -> str:
        own, catch = base.loc[name], shown(result, "mean_catch")["base", name]
        return (
            f"'{name}' ({catch} {catch_unit(result)} a year, and in "
            f"{percent(own['p_ever_below_limit'])} of futures the stock falls below "
            f"{_limit(settings)})"
        )

    most = base["mean_catch"].idxmax()
    by_risk = base.sort_values(["p_ever_below_limit", "mean_catch"], ascending=[True, False])
    safest = by_risk.index[0]
    futures = f"{settings['replicates']:,} futures of {settings['years']} years"
    if interim := sorted(settings.get("interim_catch", ())):
        futures += f", in which the catch is already set up to {interim[-1]}"
    tested = f"Each procedure met the same {futures}."
    if most == safest:
        best = (
            "the one procedure is"
            if len(base) == 1
            else "the most catch and the least risk come from"
        )
        return f"{tested} In the base scenario {best} {described(most)}."
    return (
        f"{tested} In the base scenario the most catch comes from {described(most)}, and the least "
        f"risk from {described(safest)}."
    )


def tables(result: Record) -> Iterator[Table]:
    for scenario in result.summary["scenario"].unique():
        title = f"Scenario '{scenario}': means, with their Monte Carlo errors"
        yield Table(title, "performance", _performance(result, scenario), 1)
        if "performance_by_fleet" in result.tables:
            title = f"Scenario '{scenario}': the catch of each fleet"
            yield Table(title, "performance_by_fleet", _by_fleet(result, scenario), 2)
    watched = result.tables["monitoring"].rename(
        columns={"every": "years_apart", "autocorrelation": "autocorrelation_of_errors"}
    )
    watched = watched.assign(data=watched["data"].str.replace("_", " "))
    yield Table("The future's data", "monitoring", watched.rename(columns=Words(result)))


def shown(result: Record, metric: str) -> pd.Series:
    """By scenario and procedure, the mean as the report's table gives it."""
    cells = _cells(result, result.summary[result.summary["metric"] == metric])
    return cells.set_index(["scenario", "procedure"])["text"].str.split("\xa0").str[0]


def _cells(result: Record, rows: pd.DataFrame) -> pd.DataFrame:
    labels = rows["metric"].map(_labels(result))
    scale = np.where(labels.str.endswith("%)"), 100, 1)
    text = list(map(_with_error, rows["value"] * scale, rows["mc_error"] * scale))
    return rows.assign(text=text, metric=labels)


def _by_fleet(result: Record, scenario: str) -> pd.DataFrame:
    rows = result.tables["performance_by_fleet"]
    cells = _cells(result, rows[rows["scenario"] == scenario])
    wide = cells.pivot_table("text", ["fleet", "metric"], "procedure", "first", sort=False)
    return wide.rename_axis(index=["Fleet", ""]).reset_index(allow_duplicates=True)


def _performance(result: Record, scenario: str) -> pd.DataFrame:
    """By metric and procedure."""
    cells = _cells(result, result.summary[result.summary["scenario"] == scenario])
    wide = cells.pivot_table("text", "metric", "procedure", "first", sort=False)
    return wide.rename_axis(index="").reset_index(allow_duplicates=True)


def plates(result: Record) -> Plates:
    scenarios = result.summary["scenario"].unique()
    yield _trade_offs(result, scenarios[:_MOST_SCENARIOS])
    for k, scenario in enumerate(scenarios[:_MOST_SCENARIOS], 1):
        yield _trajectories(result, scenario, f"trajectories_{k}")
    if "tuning" in result.tables:
        yield _tuning(result)


def _labels(result: Record) -> dict[str, str]:
    settings, unit = result.run["settings"], catch_unit(result)
    first = min(settings["performance"]["short_term"], settings["years"])
    return {
        "p_green": "Years in the green Kobe quadrant (%)",
        "p_green_final": "Futures that end in it (%)",
        "p_below_limit": f"Years below {_limit(settings)} (%)",
        "p_ever_below_limit": "Futures that fall below the limit (%)",
        "mean_catch": f"Mean catch ({unit})",
        "short_term_catch": f"Mean catch of the first {first} years ({unit})",
        "catch_variability": "Yearly change in catch (%)",
        "p_rebuilt": "Futures that reach SSBmsy (%)",
        "rebuilding_years": "Years to reach SSBmsy, at least",
        "p_catch_not_taken": "Years in which the catch cannot be taken (%)",
        "failed_decisions": "Failed decisions in a future",
        "assessment_error": "Log of assessed over true depletion",
    }


def _limit(settings: dict[str, Any]) -> str:
    own = settings["performance"]
    return f"{100 * own['limit']:g}% of {'SSBmsy' if own['basis'] == 'ssb_msy' else 'unfished SSB'}"


def _wide(result: Record, column: str) -> pd.DataFrame:
    return result.summary.pivot_table(column, ["scenario", "procedure"], "metric", sort=False)


def _with_error(value: float, error: float) -> str:
    """To the error's first figure."""
    if not error > 1e-6 * max(abs(value), 1e-3):
        return number(round(value, 6))
    places = -math.floor(math.log10(error))
    return "\xa0±\xa0".join(f"{round(x, places) + 0:,.{max(places, 0)}f}" for x in (value, error))


def _trade_offs(result: Record, scenarios: np.ndarray) -> Plate:
    metrics, labels = ("p_green", "p_ever_below_limit", "catch_variability"), _labels(result)
    figure, all_axes = panels(3 * len(scenarios), 3, 2.8)
    values, errors, handles = _wide(result, "value"), _wide(result, "mc_error"), {}
    for place, axes in enumerate(all_axes):
        scenario, metric = scenarios[place // 3], metrics[place % 3]
        for k, name in enumerate(values.loc[scenario].index):
            own, error = values.loc[scenario, name], 1.96 * errors.loc[scenario, name]
            handles[short(name, 24)] = axes.errorbar(
                100 * own[metric],
                own["mean_catch"],
                error["mean_catch"],
                100 * error[metric],
                MARKERS[k % len(MARKERS)],
                color=COLOURS[k % len(COLOURS)],
                clip_on=False,
            )
        right = 100 if metric == "p_green" else min(max(110 * values[metric].max(), 5), 200)
        axes.set(xlabel=short(labels[metric], 24), xlim=(0, right))
        axes.set_ylim(0, 1.1 * values["mean_catch"].max() or 1)
        axes.set(
            ylabel=labels["mean_catch"] * (place % 3 == 0),
            title=short(scenario, 28) * (place % 3 == 1),
        )
    legend(figure, handles)
    return Plate(
        "trade_offs",
        "Catch against status, risk and stability, with a row for each scenario. Bars are 95% "
        f"intervals of the Monte Carlo error.{_left_out(result, 'scenario', _MOST_SCENARIOS)}",
        figure,
        result.summary[result.summary["metric"].isin(["mean_catch", *metrics])],
    )


def _trajectories(result: Record, scenario: str, name: str) -> Plate:
    quantities = {"ssb_over_ssb_msy": "SSB / SSBmsy", "f_over_f_msy": "F / Fmsy"}
    quantities["catch"] = f"Catch ({catch_unit(result)})"
    bands, singles = (
        result.tables[x][result.tables[x]["scenario"] == scenario]
        for x in ("trajectories", "futures")
    )
    procedures = bands["procedure"].unique()
    figure, all_axes = panels(3 * len(procedures), 3, 1.7)
    for place, axes in enumerate(all_axes):
        procedure, (quantity, label) = procedures[place // 3], list(quantities.items())[place % 3]
        past = rows_of(result.tables["history"], quantity).tail(_PAST_YEARS)
        every = rows_of(bands, quantity)
        band(axes, past, colour=GREY)
        band(axes, pd.concat([past.tail(1), every[every["procedure"] == procedure]]))
        _single_futures(axes, rows_of(singles[singles["procedure"] == procedure], quantity))
        by_year(
            axes,
            label,
            procedure if place % 3 == 1 else None,
            line=1 if "msy" in quantity else None,
        )
        top = max(every["upper"].max(), past["upper"].max(), 1.1 * ("msy" in quantity))
        axes.set(
            xlabel=None, ylim=(0, 1.05 * (min(top, 4) if quantity == "f_over_f_msy" else top) or 1)
        )
    return Plate(
        name,
        f"Scenario '{scenario}', with a row for each procedure: the median and the central 95% of "
        f"futures, and the same three single ones."
        f"{_left_out(result, 'procedure', MOST_PANELS // 3)}",
        figure,
        pd.concat(x[x["quantity"].isin(quantities)] for x in (bands, singles)),
    )


def _single_futures(axes: Axes, rows: pd.DataFrame) -> None:
    for (_, own), colour in zip(rows.groupby("replicate"), _SINGLE_COLOURS, strict=False):
        axes.plot(own["year"], own["value"], color=colour, linewidth=0.6)


def _tuning(result: Record) -> Plate:
    groups = result.tables["tuning"].groupby("procedure", sort=False)
    figure, all_axes = panels(len(groups))
    for axes, (name, own) in zip(all_axes, groups, strict=False):
        tune = result.run["settings"]["procedures"][name]["tune"]
        axes.errorbar(
            own["level"], 100 * own["value"], 196 * own["mc_error"], fmt=".-", color=COLOURS[0]
        )
        axes.axhline(100 * tune["probability"], color=GREY, linestyle="--", linewidth=0.8)
        axes.axvline(result.run["tuned"][name][tune["parameter"]], color=GREY, linewidth=0.8)
        label = short(_labels(result)[tune["metric"]], 24)
        axes.set(xlabel=short(tune["parameter"]), ylabel=label, title=short(name), ylim=(0, 100))
    return Plate(
        "tuning",
        "Tuning: the dashed line is the target, and the solid one the value that was used.",
        figure,
        result.tables["tuning"],
    )


def _left_out(result: Record, column: str, most: int) -> str:
    return f" Only the first {most} {column}s are drawn." * (
        result.summary[column].nunique() > most
    )
