"""From checked tables to the arrays and the static model that the kernels take."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxfish._cpu.rows import Grouping
from jaxfish._inputs.ssra.config import IndexSettings
from jaxfish._inputs.ssra.parameters import depletion_priors, extra_sd_name, parameter_priors
from jaxfish._inputs.ssra.stock import Inputs, fleets_of
from jaxfish.dynamics import Biology
from jaxfish.inference._priors import Prior
from jaxfish.models._ssra.design import Data, Years
from jaxfish.models._ssra.sequential import FUTURE_DISCOUNTS, Model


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
    config, life, fleets = inputs.config, inputs.tables["life_history"], fleets_of(inputs.config)
    selectivity = np.array([_by_age(life, fleet.selectivity) for fleet in fleets.values()])
    columns = (_by_age(life, name) for name in ("natural_mortality", "weight", "spawning_output"))
    biology = Biology._make([*columns, selectivity])
    catch, recorded = inputs.catch[list(fleets)].to_numpy(), inputs.catch.index.to_numpy()
    start = recorded[0] if config.model.ramp_from is None else config.model.ramp_from
    years = np.arange(start, recorded[-1] + 1)
    priors = parameter_priors(config, inputs.name, inputs.index_names)
    free = {name: prior for name, prior in priors.items() if isinstance(prior, Prior)}
    depletions = depletion_priors(config, inputs.name)
    fishery = np.tensordot(_shares(catch.sum(0)), selectivity, 1)
    times, weights, index_abundances = _abundances(inputs, fishery)
    by_fleet = np.array([fleet.equilibrium_catch or 0.0 for fleet in fleets.values()])
    equilibrium_catch = config.model.equilibrium_catch or by_fleet.sum()
    begins: Literal["unfished", "depletion", "catch", "catch by fleet"] = "unfished"
    if equilibrium_catch:
        begins = "catch by fleet" if np.count_nonzero(by_fleet) > 1 else "catch"
    model = Model(
        first_age=int(life["age"].min()),
        spawning_time=config.model.spawning_time,
        recruitment=config.model.recruitment,
        classes=Grouping.by(np.array([*selectivity, biology.natural_mortality])),
        free=tuple(free),
        lead_in=int(recorded[0] - start) + 1,
        abundance_times=times,
        index_abundances=index_abundances,
        depletion_families=tuple(prior.family for _, prior in depletions),
        begins="depletion" if config.priors.initial_depletion else begins,
        autocorrelated=priors.get("autocorrelation", 0.0) != 0.0,
        has_gradients="gradients" in inputs.tables,
        has_mortality="mortality" in inputs.tables,
    )
    (first, last), ages = inputs.reference_years, config.model.mortality_ages
    in_range = ages and (_by_age(life, "age") >= ages[0]) & (_by_age(life, "age") <= ages[1])
    arrays: dict[str, Any] = {
        "abundance_weights": weights,
        "future_weights": _future_weights(_by_age(life, "natural_mortality"), weights[0]),
        "tables": np.array([prior.table() for prior in free.values()]),
        "fixed": {name: np.float64(v) for name, v in priors.items() if not isinstance(v, Prior)},
        "depletion_priors": np.array([prior.constants() for _, prior in depletions]),
        "first_shares": _shares(by_fleet if by_fleet.any() else catch[np.argmax(catch.sum(1) > 0)]),
        "max_f": np.float64(config.model.max_f),
        "reference_m": np.float64(config.model.reference_m or 0),
        "bias_correction": np.float64(config.model.bias_correction),
        "equilibrium_catch": np.float64(equilibrium_catch),
        "mortality_ages": None if in_range is None else in_range / np.sum(in_range),
        "reference_years": ((recorded >= first) & (recorded <= last)).astype(float),
    }
    by_year = _years(inputs, years, catch, [year for year, _ in depletions])
    return Problem(inputs, model, Data(biology, by_year, **arrays), priors, years)


def _by_age(life: pd.DataFrame, column: str) -> Float[np.ndarray, "age sex"]:
    return life[column].to_numpy(float).reshape(-1, life["sex"].nunique())


def _shares(catch: np.ndarray) -> np.ndarray:
    return catch / catch.sum() if catch.any() else np.full(len(catch), 1 / len(catch))


def _future_weights(mortality: np.ndarray, vulnerable: np.ndarray) -> np.ndarray:
    """A survivor's discounted future vulnerable weight, from the short term to the long."""
    sexes, same = mortality.shape[1], np.eye(mortality.size)
    older = same[np.r_[sexes : len(same), -sexes:0]]
    transition = np.exp(-mortality).reshape(-1, 1) * older
    found = [
        older @ np.linalg.solve(same - x * transition, vulnerable.ravel()) for x in FUTURE_DISCOUNTS
    ]
    return np.reshape(found, (-1, *mortality.shape))


def _abundances(
    inputs: Inputs, fishery: np.ndarray
) -> tuple[tuple[float, ...], Float[np.ndarray, "abundance age sex"], tuple[int, ...]]:
    """The times and weights of the distinct abundances that are observed, and each index's own."""
    config, column = inputs.config, partial(_by_age, inputs.tables["life_history"])
    distinct, chosen = [(0.5, (fishery * column("weight")).tolist())], []
    for name in inputs.index_names:
        index = config.indices.get(name, IndexSettings())
        units, time = index.units or "weight", 0.5
        if index.selectivity == "spawners":
            selected, units, time = column("spawning_output"), "numbers", config.model.spawning_time
        elif index.selectivity == "recruits":
            selected, units, time = (
                column("age") == column("age").min(),
                index.units or "numbers",
                0.0,
            )
        elif index.selectivity == "all":
            selected = np.ones_like(fishery)
        elif index.selectivity in config.fleets:
            selected = column(config.fleets[index.selectivity].selectivity)
        else:
            selected = fishery if index.selectivity is None else column(index.selectivity)
        weights = selected * (column("weight") if units == "weight" else 1.0)
        own = time if index.time is None else index.time, weights.tolist()
        distinct += [own] * (own not in distinct)
        chosen.append(distinct.index(own))
    times, by_abundance = zip(*distinct, strict=True)
    return times, np.array(by_abundance), tuple(chosen)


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


def parameter_names(problem: Problem, names: Iterable[str]) -> dict[str, str]:
    """The names that users see."""
    own = {
        extra_sd_name(i): f"index_extra_sd[{n}]" for i, n in enumerate(problem.inputs.index_names)
    }
    return {name: own.get(name, name) for name in names}
