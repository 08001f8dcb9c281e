"""From checked tables to the arrays and the static model that the kernels take."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxfish._cpu.newton import steps_for
from jaxfish._cpu.rows import Grouping
from jaxfish._methods.ssra import at_age_problem
from jaxfish._methods.ssra.abundances import Abundance, abundances_of, by_age, shares
from jaxfish._methods.ssra.design import Data, Years
from jaxfish._methods.ssra.inputs.parameters import (
    depletion_priors,
    extra_sd_name,
    is_shared_error,
    is_shock,
    parameter_priors,
    shock_names,
    with_own_errors,
)
from jaxfish._methods.ssra.inputs.selectivity import is_step
from jaxfish._methods.ssra.inputs.stock import Inputs, fleets_of
from jaxfish._methods.ssra.sequential import FUTURE_DISCOUNTS, Model
from jaxfish.dynamics import Biology
from jaxfish.inference._priors import Prior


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
    def stated_priors(self) -> dict[str, Prior | float]:
        """Without those of the errors that an earlier stage handed on, or of yearly steps."""
        unstated = is_shared_error, is_step, is_shock
        return {k: x for k, x in self.priors.items() if not any(test(k) for test in unstated)}


def build_problem(inputs: Inputs) -> Problem:
    config, recorded = inputs.config, inputs.catch.index.to_numpy()
    start = recorded[0] if config.model.ramp_from is None else config.model.ramp_from
    years, priors = np.arange(start, recorded[-1] + 1), _priors(inputs)
    biology, by_year, abundances = _biology(inputs), _years(inputs, years), abundances_of(inputs)
    structure, at_age, rates = (
        None,
        None,
        np.array([*biology.selectivity, biology.natural_mortality]),
    )
    if config.at_age_keys():
        structure, at_age = at_age_problem.build(
            inputs, years, np.asarray(by_year.catch), abundances, priors["sigma_r"] == 0
        )
        times, weights = tuple(x.time for x in abundances), np.asarray(at_age.counts_for[0])
        index_abundances = tuple(range(1, len(abundances)))
    else:
        times, weights, index_abundances = _known_abundances(inputs, abundances, rates[:-1])
    model = Model(
        first_age=int(inputs.tables["life_history"]["age"].min()),
        spawning_time=config.model.spawning_time,
        recruitment=config.model.recruitment,
        classes=Grouping() if at_age else Grouping.by(rates),
        newton_steps=steps_for(max(config.model.max_f, np.max(by_year.f_high))),
        free=tuple(name for name, prior in priors.items() if isinstance(prior, Prior)),
        lead_in=int(recorded[0] - start) + 1,
        abundance_times=times,
        index_abundances=index_abundances,
        depletion_families=tuple(x.family for _, x in depletion_priors(config, inputs.name)),
        begins=_begins(inputs),
        autocorrelated=priors.get("autocorrelation", 0.0) != 0.0,
        has_gradients="gradients" in inputs.tables,
        has_mortality="mortality" in inputs.tables,
        at_age=structure,
    )
    data = Data(biology, by_year, **_numbers(inputs, priors, weights), at_age=at_age)
    return Problem(inputs, model, data, priors, years)


def _priors(inputs: Inputs) -> dict[str, Prior | float]:
    priors = parameter_priors(inputs.config, inputs.name, inputs.index_names)
    shared = filter(is_shared_error, inputs.tables.get("indices", ()))
    shocks = shock_names((len(inputs.catch) - 1) * (priors.get("sigma_survival", 0.0) != 0.0))
    priors |= dict.fromkeys([*shared, *shocks], Prior("normal", 0.0, 1.0))
    return priors | (at_age_problem.priors_of(inputs) if inputs.config.at_age_keys() else {})


def _biology(inputs: Inputs) -> Biology:
    """A selectivity that is estimated has a stand-in here."""
    life, fleets = inputs.tables["life_history"], fleets_of(inputs.config).values()
    named = (x.selectivity if isinstance(x.selectivity, str) else "maturity" for x in fleets)
    columns = (by_age(life, name) for name in ("natural_mortality", "weight", "spawning_output"))
    return Biology._make([*columns, np.array([by_age(life, name) for name in named]), None])


def _equilibrium_catches(inputs: Inputs) -> np.ndarray:
    return np.array([fleet.equilibrium_catch or 0.0 for fleet in fleets_of(inputs.config).values()])


def _begins(inputs: Inputs) -> Literal["unfished", "depletion", "catch", "catch by fleet"]:
    if inputs.config.priors.initial_depletion:
        return "depletion"
    if (fished := np.count_nonzero(_equilibrium_catches(inputs))) > 1:
        return "catch by fleet"
    return "catch" if fished or inputs.config.model.equilibrium_catch else "unfished"


def _numbers(
    inputs: Inputs, priors: dict[str, Prior | float], weights: np.ndarray
) -> dict[str, Any]:
    """The rest of the fields of ``Data``."""
    settings, life, by_fleet = (
        inputs.config.model,
        inputs.tables["life_history"],
        _equilibrium_catches(inputs),
    )
    catch, recorded = inputs.catch[list(fleets_of(inputs.config))].to_numpy(), inputs.catch.index
    (first, last), ages = inputs.reference_years, settings.mortality_ages
    in_range = ages and (by_age(life, "age") >= ages[0]) & (by_age(life, "age") <= ages[1])
    depletions = depletion_priors(inputs.config, inputs.name)
    return {
        "abundance_weights": weights,
        "future_weights": _future_weights(by_age(life, "natural_mortality"), weights[0]),
        "tables": np.array([x.table() for x in priors.values() if isinstance(x, Prior)]),
        "fixed": {name: np.float64(v) for name, v in priors.items() if not isinstance(v, Prior)},
        "depletion_priors": np.array([prior.constants() for _, prior in depletions]),
        "first_shares": shares(by_fleet if by_fleet.any() else catch[np.argmax(catch.sum(1) > 0)]),
        "max_f": np.float64(settings.max_f),
        "reference_m": np.float64(settings.reference_m or 0),
        "bias_correction": np.float64(settings.bias_correction),
        "equilibrium_catch": np.float64(settings.equilibrium_catch or by_fleet.sum()),
        "mortality_ages": None if in_range is None else in_range / np.sum(in_range),
        "reference_years": ((recorded >= first) & (recorded <= last)).astype(float),
    }


def _future_weights(mortality: np.ndarray, vulnerable: np.ndarray) -> np.ndarray:
    """A survivor's discounted future vulnerable weight, from the short term to the long."""
    sexes, same = mortality.shape[1], np.eye(mortality.size)
    older = same[np.r_[sexes : len(same), -sexes:0]]
    transition = np.exp(-mortality).reshape(-1, 1) * older
    weights = [
        older @ np.linalg.solve(same - x * transition, vulnerable.ravel()) for x in FUTURE_DISCOUNTS
    ]
    return np.reshape(weights, (-1, *mortality.shape))


def _known_abundances(
    inputs: Inputs, abundances: list[Abundance], selectivity: np.ndarray
) -> tuple[tuple[float, ...], Float[np.ndarray, "abundance age sex"], tuple[int, ...]]:
    """The times and weights of the distinct abundances that are observed, and each index's own."""
    shared = dict(zip((f"fleets.{name}" for name in inputs.catch), selectivity, strict=True))
    shared[""] = np.tensordot(shares(inputs.catch.to_numpy().sum(0)), selectivity, 1)
    distinct, chosen = [], []
    for one in abundances:
        selected = shared[one.selectivity] if one.known is None else one.known
        weight = by_age(inputs.tables["life_history"], one.weight) if one.weight else 1.0
        own = one.time, (selected * weight).tolist()
        distinct += [own] * (own not in distinct)
        chosen.append(distinct.index(own))
    times, by_abundance = zip(*distinct, strict=True)
    return times, np.array(by_abundance), tuple(chosen[1:])


def _years(inputs: Inputs, years: np.ndarray) -> Years:
    catch = inputs.tables["catch"][list(fleets_of(inputs.config))].to_numpy(float)
    depletion_years = [prior.year for prior in inputs.config.priors.depletion]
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
    loadings = None
    if (table := inputs.tables.get("indices")) is not None:
        cells = table["year"] - years[0], pd.Index(inputs.index_names).get_indexer(table["index"])
        log_index[cells], variance[cells], seen[cells] = (
            np.log(table["value"]),
            with_own_errors(table)["se_log"] ** 2,
            1,
        )
        if shared := list(filter(is_shared_error, table)):
            loadings = np.zeros((*seen.shape, len(shared)))
            loadings[cells] = table[shared].fillna(0)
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
        loadings,
    )
    return Years(*columns)


def parameter_labels(problem: Problem) -> dict[str, tuple[str, str]]:
    """The quantity and the label of each parameter that is one of several."""
    names = enumerate(problem.inputs.index_names)
    own = {extra_sd_name(i): ("index_extra_sd", name) for i, name in names}
    own |= at_age_problem.labels_of(problem.inputs) if problem.model.at_age else {}
    return {key: pair for key, pair in own.items() if key in problem.priors}


def estimated(problem: Problem) -> list[tuple[int, str, Prior]]:
    """Each stated prior that is not a fixed value, after its score's row and its name for users."""
    names, priors = parameter_names(problem, problem.model.free), problem.stated_priors
    rows = ((k, label, priors.get(name)) for k, (name, label) in enumerate(names.items()))
    return [(k, label, prior) for k, label, prior in rows if isinstance(prior, Prior)]


def parameter_names(problem: Problem, names: Iterable[str]) -> dict[str, str]:
    """The names that users see."""
    own = {key: "{}[{}]".format(*pair) for key, pair in parameter_labels(problem).items()}
    return {name: own.get(name, name) for name in names}
