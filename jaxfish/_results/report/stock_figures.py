"""Figures of any stock: status, fits, priors, retrospectives and projections."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes

from jaxfish._io.record import Record
from jaxfish._io.summary import latest
from jaxfish._results.report import composition_figures, population_figures
from jaxfish._results.report.drawing import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    RED,
    YELLOW,
    Plate,
    Plates,
    band,
    by_year,
    legend,
    panels,
    rows_of,
    short,
)
from jaxfish._results.report.rounding import number
from jaxfish._results.report.vocabulary import Words, catch_unit, ssb_unit

_BAND = ["quantity", "year", "median", "lower", "upper"]
_MOST_PRIORS = 30
_OBSERVATIONS = {
    "index": "Index (its own unit)",
    "gradient": "Next year / this year",
    "mortality": "Z (per year)",
    "other": "In its own unit",
}


def stock(result: Record) -> Plates:
    unit = catch_unit(result)
    labels = {"ssb": f"SSB ({ssb_unit(result)})", "f": "F (per year)"}
    yield _status(result, labels, unit)
    yield _kobe(result)
    if "projections" in result.tables:
        yield _projections(result, unit)
    yield from population_figures.plates(result)
    if "fitted" in result.tables:
        yield _fits(result.tables["fitted"])
    yield from composition_figures.plates(result.tables)
    if "score" in result.posterior:
        yield from _priors(result)
    if "retrospective" in result.tables:
        yield _retrospective(result, labels)


def _status(result: Record, labels: dict[str, str], unit: str) -> Plate:
    quantities = {"ssb_over_ssb_msy": "SSB / SSBmsy", "f_over_f_msy": "F / Fmsy", **labels}
    quantities |= {"depletion": "SSB / unfished SSB", "recruits": Words(result)("recruits")}
    figure, all_axes = panels(7, height=2.1)
    for axes, (quantity, label) in zip(all_axes, quantities.items(), strict=False):
        band(axes, rows_of(result.summary, quantity))
        by_year(axes, label, line=1 if "msy" in quantity else None)
    catch = result.tables["inputs/catch"].set_index("year").sum(axis=1)
    if "catch" in result.posterior:  # some of it was given in numbers
        catch = rows_of(result.summary, "catch").astype({"year": int}).set_index("year")["median"]
    all_axes[-1].bar(catch.index, catch, color=GREY)
    by_year(all_axes[-1], f"Catch ({unit})", line=rows_of(result.summary, "msy")["median"].item())
    return Plate(
        "status",
        "The stock's history: posterior median and 95% interval. Dashed lines mark the MSY levels.",
        figure,
        pd.concat(
            [
                result.summary[result.summary["quantity"].isin([*quantities, "msy"])][_BAND],
                pd.DataFrame({"quantity": "catch", "year": catch.index, "median": catch}),
            ]
        ),
    )


def _kobe(result: Record) -> Plate:
    ssb, f = (rows_of(result.summary, q) for q in ("ssb_over_ssb_msy", "f_over_f_msy"))
    x, y = (
        result.posterior[q].to_numpy()[..., -1].ravel()
        for q in ("ssb_over_ssb_msy", "f_over_f_msy")
    )
    right, top = (
        1.08 * max(rows["median"].max(), rows["upper"].iloc[-1], 1.8) for rows in (ssb, f)
    )
    figure, (axes,) = panels(height=4.4)
    _quadrants(axes, result, float(np.mean((x < 1) & (y > 1))), right, top)
    step = max(1, len(x) // 1000)
    axes.plot(x[::step], y[::step], ".", color=BLUE, alpha=0.3, markersize=2.5)
    axes.plot(ssb["median"], f["median"], ".-", color="black", linewidth=0.8, markersize=3)
    for k, marker in ((0, "s"), (-1, "o")):
        point = ssb["median"].iloc[k], f["median"].iloc[k]
        axes.plot(
            *point, marker, color="white", markeredgecolor="black", markersize=7, clip_on=False
        )
        axes.annotate(
            str(ssb["year"].iloc[k]),
            point,
            xytext=(6, 6),
            textcoords="offset points",
            weight="bold",
        )
    axes.set(xlabel="SSB / SSBmsy", ylabel="F / Fmsy", xlim=(0, right), ylim=(0, top))
    legend(figure, axes, 2)
    return Plate(
        "kobe",
        "Kobe plot: the path of the medians, and draws for the last year with the share in each "
        "quadrant.",
        figure,
        pd.DataFrame(
            {
                "year": pd.array([*ssb["year"], *[None] * len(x[::step])], "Int64"),
                "ssb_over_ssb_msy": np.r_[ssb["median"], x[::step]],
                "f_over_f_msy": np.r_[f["median"], y[::step]],
            }
        ),
    )


def _quadrants(axes: Axes, result: Record, drawn_red: float, right: float, top: float) -> None:
    """Each with its share in the summary, which rests on more draws than are stored."""
    means = latest(result.summary)["mean"]
    is_low, is_over = means["p_overfished"], means["p_overfishing"]
    both = means.get("p_overfished_and_overfishing", min(drawn_red, is_low, is_over))
    for low, over, colour, share in (
        (True, True, RED, both),
        (False, True, ORANGE, is_over - both),
        (True, False, YELLOW, is_low - both),
        (False, False, GREEN, max(1 - is_low - is_over + both, 0)),
    ):
        label = f"SSB {'<' if low else '>'} SSBmsy, F {'>' if over else '<'} Fmsy: {share:.0%}"
        sides = [0 if low else right, 1], 1, top if over else 0
        axes.fill_between(*sides, color=colour, alpha=0.25, linewidth=0, label=label)


def _projections(result: Record, unit: str) -> Plate:
    groups = result.tables["projections"].groupby(["scenario", "level"], sort=False)
    past = rows_of(result.summary, "ssb_over_ssb_msy").tail(15)
    figure, all_axes = panels(len(groups), 3, 1.8)
    top = 1.05 * max(
        result.tables["projections"]["ssb_over_ssb_msy_upper"].max(), past["upper"].max(), 1.1
    )
    for axes, ((scenario, level), own) in zip(all_axes, groups, strict=False):
        own = own.rename(columns=lambda name: name.removeprefix("ssb_over_ssb_msy_"))
        band(axes, past, colour=GREY)
        band(axes, pd.concat([past.tail(1), own]))
        titles = {
            "constant_catch": f"Catch {number(level)} {unit}",
            "constant_f": f"F = {level:g} x Fmsy",
            "f_rebuild": f"Rebuilding at F = {level:.2g}",
            "catch_rebuild": f"Rebuilding at {number(level)} {unit}",
        }
        by_year(axes, "SSB / SSBmsy", titles.get(scenario, "Control rule"), line=1)
        axes.set_ylim(0, top)
    return Plate(
        "projections",
        "Projections with future recruitment variation: median and 95% interval.",
        figure,
        result.tables["projections"].filter(regex="^(scenario|level|year|ssb_over)"),
    )


def _fits(fitted: pd.DataFrame) -> Plate:
    groups = fitted.groupby(["data", "label"], sort=False)
    figure, all_axes = panels(len(groups))
    for axes, ((kind, label), own) in zip(all_axes, groups, strict=False):
        reach = 1.96 * np.outer([-1, 1], own["se"])
        ends = (
            own["observed"].to_numpy() * np.exp(reach)
            if kind == "index"
            else own["observed"].to_numpy() + reach
        )
        axes.vlines(own["year"], *ends, color=GREY, linewidth=0.7)
        axes.plot(own["year"], own["observed"], "o", color="black", markersize=3, label="Observed")
        band(axes, own, "fitted", label="Fitted")
        by_year(
            axes,
            _OBSERVATIONS[kind],
            label or f"{kind.capitalize()} estimates",
            zero=kind == "index",
        )
    legend(figure, all_axes[0])
    return Plate(
        "fits",
        "The fit to the data, both with 95% intervals. An index's bars include its extra SD.",
        figure,
        fitted,
    )


def _priors(result: Record) -> Plates:
    priors = {name: p for name, p in result.run["priors"].items() if isinstance(p, dict)}
    priors = {k: p for k, p in priors.items() if not k.startswith(("selectivity_", "composition_"))}
    priors, filtered = (
        dict(list(priors.items())[:_MOST_PRIORS]),
        result.tables.get("prior_posterior"),
    )
    if not priors:
        return
    (figure, all_axes), bins = panels(len(priors), 3, 2.2), []
    for axes, (name, prior) in zip(all_axes, priors.items(), strict=False):
        variable, _, index = name.partition("[")
        if (own := result.posterior.get(name)) is None:
            own = result.posterior[variable if index else "estimate"].loc[:, :, index[:-1] or name]
        draws = own.to_numpy().ravel()
        ends = min(prior["percentiles"][0], draws.min()), max(prior["percentiles"][-1], draws.max())
        logged = prior["family"].startswith("log")
        edges = np.geomspace(*ends, 41) if logged else np.linspace(*ends, 41)
        shares = {"posterior": np.histogram(draws, edges)[0] / len(draws)}
        axes.stairs(
            shares["posterior"],
            edges,
            fill=True,
            color=BLUE,
            alpha=0.5,
            label="Posterior",
        )
        shares["prior"] = _outline(axes, np.array(prior["percentiles"]), edges, GREY, "--", "Prior")
        if filtered is not None and filtered["catch_filtered"].notna().any():
            blind = filtered["catch_filtered"][filtered["parameter"] == name].to_numpy()
            shares["catch_filtered"] = _outline(
                axes,
                np.r_[blind[0], (blind[1:] + blind[:-1]) / 2, blind[-1]],
                edges,
                ORANGE,
                "-",
                "Prior, given the catches alone",
            )
        bins.append(pd.DataFrame({"parameter": name, "from": edges[:-1], "to": edges[1:]} | shares))
        axes.set(xlabel=short(Words(result)(name), 30), ylabel="Probability by bin")
        if logged:
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter("{x:.3g}")
            axes.set_xticks(np.geomspace(*ends, 3), [f"{x:.2g}" for x in np.geomspace(*ends, 3)])
            axes.minorticks_off()
    legend(figure, all_axes[0])
    yield Plate("priors", "Priors and posteriors.", figure, pd.concat(bins))


def _outline(
    axes: Axes, percentiles: np.ndarray, edges: np.ndarray, colour: str, style: str, label: str
) -> np.ndarray:
    mass = np.diff(np.interp(edges, percentiles, np.linspace(0, 1, len(percentiles))))
    axes.plot((edges[1:] + edges[:-1]) / 2, mass, color=colour, linestyle=style, label=label)
    return mass


def _retrospective(result: Record, labels: dict[str, str]) -> Plate:
    table = result.tables["retrospective"]
    rho = result.tables["mohns_rho"].set_index("quantity")["mohns_rho"]
    table = table[table["year"] > table["year"].max() - 25]
    figure, all_axes = panels(2, height=3.2)
    for axes, (quantity, label) in zip(all_axes, labels.items(), strict=True):
        own = rows_of(table, quantity)
        band(axes, own[own["peel"] == 0], colour=GREY, label="All years")
        for peel, rows in own[own["peel"] > 0].groupby("peel"):
            colour = colormaps["viridis"](0.85 * peel / own["peel"].max())
            axes.plot(
                rows["year"],
                rows["median"],
                color=colour,
                marker="o",
                markersize=4,
                markevery=[-1],
                label=f"To {rows['year'].max()}",
            )
        by_year(axes, label, f"Mohn's rho {rho[quantity]:+.2f}")
    legend(figure, all_axes[0], 6)
    return Plate(
        "retrospective",
        "Medians of refits with the last years of catch and data removed.",
        figure,
        table[table["quantity"].isin(labels)],
    )
