"""A result's answer in a sentence, and numbers as a reader wants them."""

import numbers

import pandas as pd

from jaxfish._io.record import Record
from jaxfish._io.summary import latest


def number(value: object) -> str:
    """Three significant figures, with digit groups rather than exponents where that is short."""
    if pd.isna(value):
        return ""
    if isinstance(value, bool | numbers.Integral) or not isinstance(value, numbers.Real):
        return str(value)
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if 1000 <= abs(rounded) < 1e12 else f"{rounded:.3g}"


def chance(probability: float) -> str:
    return (
        "over 99%"
        if probability > 0.99
        else "under 1%"
        if probability < 0.01
        else f"{probability:.0%}"
    )


def answer(result: Record) -> str:
    summary, command = result.summary, result.run["command"]
    if command == "study":
        failed = summary["value"][summary["metric"] == "not_converged"].sum()
        return (
            f"{summary['scenario'].nunique()} simulated scenarios were each run "
            f"{result.run['settings']['replicates']:,} "
            f"times, and {failed:,.0f} of {len(result.tables['replicates']):,} fits did not "
            "converge."
        )
    if command == "meta":
        ratio = summary[summary["quantity"] == "ratio_percentile"].set_index("label")["mean"]
        return (
            f"An unknown stock's rate of increase is {number(ratio['0.5'])} of its maximum at the "
            "median, "
            f"and has a 5% chance of being below {number(ratio['0.05'])} of it."
        )
    return _stock_answer(result) if "inputs/catch" in result.tables else _index_answer(result)


def _stock_answer(result: Record) -> str:
    last = latest(result.summary)
    depletion, unit = last.loc["depletion"], result.run["settings"].get("catch_unit")
    overfished, threshold, advice = last["mean"]["p_overfished"], 1.0, ""
    if "advice" in result.tables:
        found = result.tables["advice"].query("basis == 'msy'").set_index("quantity")["value"]
        settings = result.run["advice"]["settings"]
        threshold = settings["overfished_threshold"]
        overfished = overfished if threshold == 1 else found["p_overfished"]
        advice = (
            f" For {depletion['year'] + 1} the overfishing limit is "
            f"{number(found['ofl'])}{f' {unit}' if unit else ''}, the acceptable catch "
            f"at P* = {settings['p_star']:g} is {number(found['abc'])}, and the control rule "
            f"allows {number(found['control_rule_catch'])}."
        )
    approximate = "Approximately, from the posterior's mode: in" if "mode" in last else "In"
    return (
        f"{approximate} {depletion['year']} the spawning stock was at {depletion['median']:.0%} of "
        "its unfished level (95% interval "
        f"{depletion['lower']:.0%} to {depletion['upper']:.0%}). The probability that it was "
        "overfished (below "
        f"{'' if threshold == 1 else f'{threshold:g} of '}SSBmsy) is {chance(overfished)}, and of "
        f"overfishing {chance(last['mean']['p_overfishing'])}.{advice}"
    )


def _index_answer(result: Record) -> str:
    draws = result.posterior["index"]
    if (
        "species" not in draws.dims
    ):  # of unlinked parts, only the last can be compared within itself
        index = result.tables["index"]
        draws = draws.sel(year=index["year"][index["index"] == index["index"].iloc[-1]].to_numpy())
    year, ratio = int(draws["year"][-1]), draws.isel(year=-1) / draws.mean("year")
    if ratio.sizes.get("species", 1) > 1:
        below = int((ratio.median(("chain", "draw")) < 1).sum())
        return (
            f"In {year}, {below} of {ratio.sizes['species']} species were below their own average."
        )
    name = f"index of {draws['species'].item()}" if "species" in draws.dims else "combined index"
    if ratio.isnull().all():
        return f"The {name} has no value for {year}: see the checklist."
    median, lower, upper = ratio.quantile([0.5, 0.025, 0.975]).to_numpy()
    return (
        f"In {year} the {name} was {median:.2f} times its average since {int(draws['year'][0])} "
        f"(95% interval {lower:.2f} to {upper:.2f})."
    )
