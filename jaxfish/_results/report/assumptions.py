"""The settings on which a catch advice rests, in words."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from jaxfish._io.record import Record
from jaxfish._results.report.rounding import number
from jaxfish._results.report.vocabulary import basis_in_words, catch_unit

_TAKEN = {
    "abc": "the acceptable catch",
    "control_rule_catch": "the control rule's catch",
    "ofl": "the overfishing limit",
}


def assumptions(result: Record) -> pd.DataFrame:
    return pd.DataFrame(_rows(result), columns=["Assumption", "Value"])


def amounts(result: Record, catch: float | Mapping[str, float]) -> str:
    """A total in weight, or each fleet's catch in its own unit."""
    unit, fleets = catch_unit(result), result.run["settings"].get("fleets", {})
    if not isinstance(catch, Mapping):
        return f"{catch:,.10g} {unit}"
    counted = {name for name, own in fleets.items() if own.get("units") == "numbers"}
    return ", ".join(f"{k} {x:,.10g} {'fish' if k in counted else unit}" for k, x in catch.items())


def _rows(result: Record) -> Iterator[tuple[str, str]]:
    settings: dict[str, Any] = result.run["advice"]["settings"]
    yield "Reference points", basis_in_words(settings.get("basis", "msy"))
    yield "Accepted risk of overfishing, P*", f"{settings['p_star']:.0%}"
    if least := settings.get("least_sigma"):
        yield "Least sigma, the SD of the log limit", number(least)
    for year, catch in sorted(settings.get("interim_catch", {}).items()):
        yield f"Interim catch in {year}", amounts(result, catch)
    if settings.get("advice_years", 1) > 1:
        yield "Each later year follows a catch of", _TAKEN[settings["taken"]]
    low, high = settings["control_rule"]
    yield "Control rule", f"no catch at {low:.0%} of unfished SSB, and all from {high:.0%}"
    if fixed := settings.get("fixed_catch"):
        yield "Fixed catch a year", amounts(result, fixed)
    if shares := settings.get("fleet_shares"):
        yield "Shares of the catch", ", ".join(f"{k} {x:.0%}" for k, x in shares.items())
    if year := settings.get("rebuild_by"):
        yield "Rebuilt", f"by {year}, with a chance of {settings['rebuild_probability']:.0%}"
    for key, span in settings.items():
        if key.endswith("_years") and isinstance(span, list):
            what = key.removesuffix("_years").replace("_", " ").capitalize()
            yield f"{what} averaged over", f"{span[0]}-{span[1]}"
