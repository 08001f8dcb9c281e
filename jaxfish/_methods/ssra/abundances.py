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
    selectivity = index.selectivity
    abundance = Abundance("", None, None if index.units == "numbers" else "weight", 0.5)
    if isinstance(selectivity, Estimated):
        abundance = abundance._replace(selectivity=f"indices.{name}")
    elif selectivity == "spawners":
        abundance = Abundance(
            selectivity, np.ones_like(age), "spawning_output", config.model.spawning_time
        )
    elif selectivity == "recruits":
        abundance = Abundance(
            selectivity, 1.0 * (age == age.min()), index.units and abundance.weight, 0.0
        )
    elif selectivity == "all":
        abundance = abundance._replace(selectivity=selectivity, known=np.ones_like(age))
    elif selectivity in config.fleets:
        weight = abundance.weight and (config.fleets[selectivity].weight or abundance.weight)
        abundance = abundance._replace(selectivity=f"fleets.{selectivity}", weight=weight)
    elif selectivity is not None:
        abundance = abundance._replace(selectivity=selectivity, known=by_age(life, selectivity))
    return abundance if index.time is None else abundance._replace(time=index.time)
