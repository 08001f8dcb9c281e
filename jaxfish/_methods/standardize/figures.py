"""The figures of a standardized index."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxfish._io.record import Record
from jaxfish._results.report.drawing import (
    BAND,
    BLUE,
    GREY,
    MOST_PANELS,
    MOST_ROWS,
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

_MOST_QUANTILES = 500


def plates(tables: Mapping[str, pd.DataFrame], result: Record) -> Plates:
    yield _index(tables, result.run.get("per_effort"))
    if len(correlations := rows_of(tables["summary"], "correlation")[:MOST_ROWS]) > 1:
        yield _correlations(correlations)
    if (effects := tables.get("covariate_effects")) is not None:
        yield _covariate_effects(effects)
    yield _residuals(
        tables["residuals"], list(rows_of(tables["summary"], "index")["label"].unique())
    )


def _only_first(species: list[str]) -> str:
    return f" The first {MOST_PANELS} species are shown." * (len(species) > MOST_PANELS)


def _index(tables: Mapping[str, pd.DataFrame], per_effort: str | None) -> Plate:
    index = rows_of(tables["summary"], "index")
    species = list(index["label"].unique())
    unit = "unit of the tows' catch" if len(species) < 5 else "tows' unit"
    measure = f"Catch per unit of {short(per_effort)}" if per_effort else f"Index ({unit})"
    plain = "nominal" if per_effort else "design-based"
    figure, all_axes = panels(len(species), 3 if len(species) > 4 else 2, 2.0)
    for axes, name in zip(all_axes, species, strict=False):
        band(axes, index[index["label"] == name], label="Standardized")
        own = tables["index"][tables["index"]["index"] == name]
        style: dict[str, Any] = {"color": ORANGE, "markersize": 4, "label": plain.capitalize()}
        axes.plot(own["year"], own["design_based"], "o", **style)
        by_year(axes, measure, name)
    legend(figure, all_axes[0])
    return Plate(
        "survey_index",
        f"The index: median and 95% interval, beside the {plain} estimate.{_only_first(species)}",
        figure,
        index[BAND].merge(
            tables["index"][["index", "year", "design_based"]].rename(columns={"index": "label"})
        ),
    )


def _correlations(rows: pd.DataFrame) -> Plate:
    figure, (axes,) = panels(height=1 + 0.2 * len(rows))
    intervals(axes, rows.sort_values("median", ascending=False), "Correlation")
    axes.axvline(0, color=GREY, linestyle="--", linewidth=0.8)
    caption = (
        "The correlation between the two parts' stratum-by-year effects: median and 95% interval."
    )
    return Plate("correlations", caption, figure, rows[BAND])


def _residuals(table: pd.DataFrame, species: list[str]) -> Plate:
    quantiles = []
    figure, all_axes = panels(len(species), 4 if len(species) > 4 else 2, 2.0)
    for axes, name in zip(all_axes, species, strict=False):
        residuals = np.sort(table["residual"][table["species"] == name])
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
    return Plate(
        "quantile_residuals",
        "Randomized quantile residuals of the tows. They follow the dashed line if the model is "
        f"right.{_only_first(species)}",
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
