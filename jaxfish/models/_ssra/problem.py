"""From checked tables to the arrays and the static model that the kernels take."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxfish._inputs.ssra.config import IndexSettings
from jaxfish._inputs.ssra.parameters import depletion_priors, parameter_priors
from jaxfish._inputs.ssra.stock import Inputs, fleets_of
from jaxfish.dynamics._population import Biology, describe
from jaxfish.inference._priors import Prior
from jaxfish.models._ssra.sequential import OUTLOOK_DISCOUNTS, Data, Model, Years


@dataclass(frozen=True)
class Problem:
    inputs: Inputs
    model: Model
    data: Data
    priors: dict[str, Prior | float]
    years: np.ndarray  # every model year, ramp included

    @property
    def recorded_years(self) -> np.ndarray:
        return self.years[self.model.lead_in - 1 :]

    @property
    def informed_years(self) -> np.ndarray:
        """The years with an observation. An index's first only sets its catchability."""
        years = self.data.years
        later = np.asarray(years.index_seen) * (np.cumsum(years.index_seen, 0) > 1)
        return self.years[
            np.asarray(later.sum(1) + years.gradient_precision + years.z_precision) > 0
        ]


def build_problem(inputs: Inputs) -> Problem:
    config, life = inputs.config, inputs.tables["life_history"]
    fleets = fleets_of(config)
    columns = (
        "natural_mortality",
        "weight",
        "spawning_output",
        [f.selectivity for f in fleets.values()],
    )
    biology = Biology._make(life[column].to_numpy().T for column in columns)
    catch = inputs.tables["catch"][list(fleets)].to_numpy()
    recorded = inputs.tables["catch"]["year"].to_numpy()
    start = recorded[0] if config.model.ramp_from is None else config.model.ramp_from
    years = np.arange(start, recorded[-1] + 1)
    priors = parameter_priors(config, inputs.name, inputs.index_names)
    free = {name: prior for name, prior in priors.items() if isinstance(prior, Prior)}
    depletions = depletion_priors(config, inputs.name)
    views, index_views = _views(inputs, biology, _shares(catch.sum(0)) @ biology.selectivity)
    begins: Literal["unfished", "depletion", "catch"] = "unfished"
    by_fleet = np.array([fleet.equilibrium_catch or 0.0 for fleet in fleets.values()])
    equilibrium_catch = config.model.equilibrium_catch or by_fleet.sum()
    if config.priors.initial_depletion or equilibrium_catch:
        begins = "catch" if equilibrium_catch else "depletion"
    model = Model(
        structure=describe(
            biology,
            sexes=life["sex"].nunique(),
            first_age=int(life["age"].min()),
            spawning_time=config.model.spawning_time,
            ricker=config.model.recruitment == "ricker",
        ),
        free=tuple(free),
        lead_in=int(recorded[0] - start) + 1,
        view_times=tuple(time for time, _ in views),
        index_views=index_views,
        depletion_families=tuple(prior.family for _, prior in depletions),
        begins=begins,
        autocorrelated=priors.get("autocorrelation", 0.0) != 0.0,
        has_gradients="gradients" in inputs.tables,
        has_mortality="mortality" in inputs.tables,
    )
    first_fished = by_fleet if by_fleet.any() else catch[np.argmax(catch.sum(1) > 0)]
    first, last = inputs.reference_years
    arrays: dict[str, Any] = {
        "views": np.array([weights for _, weights in views]),
        "outlook": _outlook(biology, np.array(views[0][1]), model.structure.sexes),
        "tables": np.array([prior.table() for prior in free.values()]),
        "fixed": {name: np.float64(v) for name, v in priors.items() if not isinstance(v, Prior)},
        "depletion_priors": np.array([prior.constants() for _, prior in depletions]),
        "first_selectivity": _shares(first_fished) @ biology.selectivity,
        "max_f": np.float64(config.model.max_f),
        "reference_m": np.float64(config.model.reference_m or 0),
        "bias_correction": np.float64(config.model.bias_correction),
        "equilibrium_catch": np.float64(equilibrium_catch),
        "equilibrium_shares": _shares(by_fleet) if np.count_nonzero(by_fleet) > 1 else None,
        "reference_years": ((recorded >= first) & (recorded <= last)).astype(float),
    }
    by_year = _years(inputs, years, catch, [year for year, _ in depletions])
    return Problem(inputs, model, Data(biology, by_year, **arrays), priors, years)


def _shares(catch: np.ndarray) -> np.ndarray:
    return catch / catch.sum() if catch.any() else np.full(len(catch), 1 / len(catch))


def _outlook(biology: Biology, vulnerable: np.ndarray, sexes: int) -> np.ndarray:
    """A survivor's discounted future vulnerable weight, from the short term to the long."""
    older = np.eye(len(vulnerable))[np.r_[sexes : len(vulnerable), -sexes:0]]
    transition = np.exp(-biology.mortality)[:, None] * older
    return np.array(
        [
            older @ np.linalg.solve(np.eye(len(older)) - discount * transition, vulnerable)
            for discount in OUTLOOK_DISCOUNTS
        ]
    )


def _views(
    inputs: Inputs, biology: Biology, fishery: np.ndarray
) -> tuple[list[tuple[float, tuple[float, ...]]], tuple[int, ...]]:
    """The distinct (time, weight by class) pairs that are observed, and the one of each index."""
    config, life = inputs.config, inputs.tables["life_history"]
    views = [(0.5, tuple(fishery * biology.weight))]
    chosen = []
    for name in inputs.index_names:
        index = config.indices.get(name, IndexSettings())
        units, time = index.units or "weight", 0.5
        if index.selectivity == "spawners":
            selected, units, time = life["spawning_output"], "numbers", config.model.spawning_time
        elif index.selectivity == "recruits":
            selected, units, time = life["age"] == life["age"].min(), index.units or "numbers", 0.0
        elif index.selectivity == "all":
            selected = np.ones(len(life))
        elif index.selectivity in config.fleets:
            selected = life[config.fleets[index.selectivity].selectivity]
        else:
            selected = fishery if index.selectivity is None else life[index.selectivity]
        weights = np.asarray(selected, float) * (biology.weight if units == "weight" else 1)
        view = time if index.time is None else index.time, tuple(weights)
        if view not in views:
            views.append(view)
        chosen.append(views.index(view))
    return views, tuple(chosen)


def _years(
    inputs: Inputs, years: np.ndarray, catch: np.ndarray, depletion_years: list[int]
) -> Years:
    settings, ramp = inputs.config.model, len(years) - len(catch)
    f_bounds = np.tile([0.0, settings.max_f], (len(years), 1))
    for period in settings.f_bounds:
        f_bounds[(years >= period.years[0]) & (years <= period.years[1])] = period.bounds

    def estimates(role: str, column: str, shift: int, floor: float) -> np.ndarray:
        value_and_precision = np.zeros((2, len(years)))
        if (table := inputs.tables.get(role)) is not None:
            rows = table["year"].to_numpy() + shift - years[0]
            value_and_precision[:, rows] = table[column], np.maximum(table["se"], floor) ** -2.0
        return value_and_precision

    log_index, variance, seen = np.zeros((3, len(years), len(inputs.index_names)))
    variance += 1
    if (table := inputs.tables.get("indices")) is not None:
        cells = table["year"] - years[0], pd.Index(inputs.index_names).get_indexer(table["index"])
        log_index[cells], variance[cells], seen[cells] = (
            np.log(table["value"]),
            table["se_log"] ** 2,
            1,
        )
    position = np.arange(len(years))
    columns: tuple[Any, ...] = (
        np.vstack([np.outer(position[:ramp] / max(ramp, 1), catch[0]), catch]),
        *f_bounds.T,
        (position > ramp).astype(float),
        (position > ramp + 1).astype(float),
        *estimates("gradients", "lambda", 1, settings.gradient_se_floor),
        *estimates("mortality", "z", 0, 0.0),
        log_index,
        variance,
        seen,
        (years[:, None] == np.array(depletion_years, int)).astype(float),
    )
    return Years(*columns)
