"""The inputs of a catch-at-age model: its tables, and what they must agree on."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from jaxfish._io.samples import KINDS
from jaxfish._io.source import Source
from jaxfish._methods.ssra.inputs import discards, growth, selectivity
from jaxfish._methods.ssra.inputs.by_year import read_by_year
from jaxfish._methods.ssra.inputs.compositions.ageing_error import read_ageing_error
from jaxfish._methods.ssra.inputs.compositions.reader import Context, read_compositions
from jaxfish._methods.ssra.inputs.config import Config
from jaxfish._methods.ssra.inputs.life_history import LENGTHS
from jaxfish._runtime.errors import Findings

_MOST_WEIGHT_RATIO = 20.0


def weight_columns(config: Config) -> list[str]:
    """The fleets' own."""
    named = [fleet.weight for fleet in config.fleets.values() if fleet.weight]
    return [name for name in dict.fromkeys(named) if name != "weight"]


def size_columns(config: Config) -> list[str]:
    """The weights and lengths that the life history must have, besides ``weight``."""
    by_length = any(x.by == "length" for x in config.estimated().values())
    by_length |= any(x.by == "length" for x in config.retentions().values())
    return weight_columns(config) + [*LENGTHS] * bool(by_length or config.data.length_compositions)


def in_weight(config: Config, catch: pd.DataFrame, life: pd.DataFrame | None) -> pd.DataFrame:
    """By year and fleet. A catch in numbers is given the mean weight of an unfished spawner."""
    by_fleet = catch.set_index("year")
    for name, fleet in config.fleets.items():
        if fleet.units == "numbers" and life is not None:
            alive = np.exp(-life.groupby("sex")["natural_mortality"].cumsum())
            spawners = alive * (life["spawning_output"] > 0) * (life["maturity"] + 1e-9)
            by_fleet[name] = by_fleet[name] * np.average(
                life[fleet.weight or "weight"], weights=spawners
            )
    return by_fleet


def read_tables(
    config: Config,
    name: str,
    sources: Mapping[str, Source],
    tables: Mapping[str, pd.DataFrame],
    later: Collection[str],
    findings: Findings,
) -> dict[str, pd.DataFrame]:
    """``tables`` holds those read so far, and ``later`` names the indices that are to come."""
    catch, life = tables["catch"].set_index("year"), tables["life_history"]
    indices = sorted({*later, *(tables["indices"]["index"] if "indices" in tables else ())})
    read, before, errors = {}, len(findings.problems), None
    with findings.carrying_on():
        if "ageing_error" in sources and "age_compositions" not in sources:
            findings.warn(
                f"{name}: data.ageing_error is ignored, as there are no age compositions."
            )
        elif "ageing_error" in sources:
            ages, means = life["age"].unique(), config.model.ageing_means
            known = [*catch.columns, *indices]
            errors = read_ageing_error(sources["ageing_error"], ages, known, means, findings)
    for kind in KINDS:
        with findings.carrying_on():
            if (role := f"{kind}_compositions") in sources:
                context = Context(config, catch, indices, life, errors)
                read[role] = read_compositions(sources[role], kind, context, findings)
    if errors:
        read["ageing_error"] = errors.table
    with findings.carrying_on():
        if (role := "life_history_by_year") in sources:
            read[role] = read_by_year(
                sources[role], life, weight_columns(config), catch.index, findings
            )
    with findings.carrying_on():
        if "discards" in sources:
            read["discards"] = discards.read_discards(sources["discards"], config, catch, findings)
    growth.check(config, name, findings)
    for column in weight_columns(config):
        if (
            not 1 / _MOST_WEIGHT_RATIO
            < life[column].sum() / life["weight"].sum()
            < _MOST_WEIGHT_RATIO
        ):
            findings.warn(
                f"{name}: the life history's '{column}' and 'weight' differ over "
                f"{_MOST_WEIGHT_RATIO:g} times, so yield and biomass seem to be in different units."
            )
    if len(findings.problems) == before and catch.index.is_unique:
        with findings.carrying_on():
            selectivity.check(config, name, {**tables, **read}, findings)
            discards.check(config, name, {**tables, **read}, findings)
    return read
