"""Fleets that keep only part of their catch: the priors of retention, and the table of discards."""

import math

import numpy as np
import pandas as pd

from jaxfish._io.reader import read_table
from jaxfish._io.samples import samples_of
from jaxfish._io.series import refuse_outside, rows_with
from jaxfish._io.source import TableSource
from jaxfish._methods.ssra.inputs import selectivity
from jaxfish._methods.ssra.inputs.config import Config
from jaxfish._runtime.errors import Findings, suggestion
from jaxfish.inference._priors import Prior

PARAMETERS = ("at_50", "width", "asymptote")
_LARGEST_CV = 5.0


def parameter_name(fleet: int, parameter: str) -> str:
    """``fleet`` counts those that discard."""
    return f"retention_{parameter}_{fleet}"


def priors_of(config: Config, name: str, life: pd.DataFrame) -> dict[str, Prior | float]:
    priors: dict[str, Prior | float] = {}
    for k, (fleet, own) in enumerate(config.retentions().items()):
        defaults = selectivity.default_priors(life, own.by) | {"asymptote": 1.0}
        ranges = (-math.inf, math.inf), (0, math.inf), (0, 1)
        for key, limits in zip(PARAMETERS, ranges, strict=True):
            stated, where = getattr(own, key), f"{name}, key 'fleets.{fleet}.retention.{key}'"
            priors[parameter_name(k, key)] = (
                stated.resolve(where, *limits, "(]") if stated else defaults[key]
            )
    return priors


def read_discards(
    source: TableSource, config: Config, catch: pd.DataFrame, findings: Findings
) -> pd.DataFrame:
    """``year, fleet, value, se_log``, sorted. A row without a value is a gap."""
    columns, known = ("year", "fleet", "value", "cv"), list(config.retentions())
    table = read_table(source, "discards", columns, findings)
    table.require(*columns)
    table, value = rows_with(table, "value")
    year, fleet, cv = table.years(), table.labels("fleet"), table.numbers("cv")
    table.refuse(
        ~np.isin(fleet, known),
        "fleet",
        lambda i: f"is not a fleet with a retention. {suggestion(fleet[i], known)}",
    )
    table.refuse(value <= 0, "value", "is not above zero. Correct it, or leave that year out.")
    table.refuse(
        (cv <= 0) | (cv >= _LARGEST_CV), "cv", "is out of range. A CV of 20% is written 0.2."
    )
    table.refuse_repeats("year", fleet, year)
    refuse_outside(table, year, (catch.index[0], catch.index[-1]))
    idle = {(name, year) for name in catch for year in catch.index[catch[name] == 0]}
    table.refuse(
        np.array([key in idle for key in zip(fleet, year, strict=True)]),
        "year",
        "is a year in which that fleet lands nothing. Remove the row, or give the landings.",
    )
    frame = {"year": year, "fleet": fleet, "value": value, "se_log": np.sqrt(np.log1p(cv**2))}
    return pd.DataFrame(frame).sort_values(["fleet", "year"], ignore_index=True)


def check(config: Config, name: str, tables: selectivity.Tables, findings: Findings) -> None:
    priors, parts = priors_of(config, name, tables["life_history"]), config.parts_of_catches()
    informed = {parts[x][0] for _, x, _ in samples_of(tables) if x in parts}
    informed |= set(tables["discards"]["fleet"] if "discards" in tables else ())
    for k, fleet in enumerate(config.retentions()):
        own = (priors[parameter_name(k, key)] for key in PARAMETERS)
        if fleet not in informed and any(isinstance(x, Prior) for x in own):
            findings.warn(
                f"{name}, key 'fleets.{fleet}.retention': no data tell it apart from selectivity. "
                "Give data.discards or samples of discarded fish, or fix its parameters."
            )
