"""What each index counts, and when."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxfish._methods.ssra.inputs.config import Estimated, IndexSettings
from jaxfish._methods.ssra.inputs.stock import Inputs


class Abundance(NamedTuple):
    selectivity: str  # the section of a fleet or index, a name for ``known``, or "" for the fishery
    known: Float[np.ndarray, "age sex"] | None
    weight: str | None  # the column that a fish counts for, or None to count numbers
    time: float


def by_age(life: pd.DataFrame, column: str) -> Float[np.ndarray, "age sex"]:
    return life[column].to_numpy(float).reshape(-1, life["sex"].nunique())


def shares(catch: np.ndarray) -> np.ndarray:
    return catch / catch.sum() if catch.any() else np.full(len(catch), 1 / len(catch))


def abundances_of(inputs: Inputs) -> list[Abundance]:
    """The fishery's vulnerable biomass, and then each index's abundance."""
    return [Abundance("", None, "weight", 0.5), *(_of_index(inputs, x) for x in inputs.index_names)]


def _of_index(inputs: Inputs, name: str) -> Abundance:
    config, life = inputs.config, inputs.tables["life_history"]
    index, age = config.indices.get(name, IndexSettings()), by_age(life, "age")
    given = index.selectivity
    found = Abundance("", None, None if index.units == "numbers" else "weight", 0.5)
    if isinstance(given, Estimated):
        found = found._replace(selectivity=f"indices.{name}")
    elif given == "spawners":
        found = Abundance(given, np.ones_like(age), "spawning_output", config.model.spawning_time)
    elif given == "recruits":
        found = Abundance(given, 1.0 * (age == age.min()), index.units and found.weight, 0.0)
    elif given == "all":
        found = found._replace(selectivity=given, known=np.ones_like(age))
    elif given in config.fleets:
        weight = found.weight and (config.fleets[given].weight or found.weight)
        found = found._replace(selectivity=f"fleets.{given}", weight=weight)
    elif given is not None:
        found = found._replace(selectivity=given, known=by_age(life, given))
    return found if index.time is None else found._replace(time=index.time)
