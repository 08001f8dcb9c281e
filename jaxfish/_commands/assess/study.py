"""Studies of the whole chain: a known stock, its tows and indices, and the advice from them."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree
from pydantic import Field

from jaxfish._commands.assess import handover
from jaxfish._commands.assess.api import problem_with
from jaxfish._commands.assess.config import Plan, flat_index, read_plan, stand_ins
from jaxfish._io.config import NonNegative, Positive, Section, Whole
from jaxfish._io.examples import shipped
from jaxfish._methods.combine import inputs as combine
from jaxfish._methods.combine.api import fit_arrays
from jaxfish._methods.ssra import trajectory
from jaxfish._methods.ssra.design import Data
from jaxfish._methods.ssra.form import Definition
from jaxfish._methods.ssra.inputs.parameters import shared_error_names
from jaxfish._methods.ssra.problem import Problem, estimated
from jaxfish._methods.ssra.replay import Values
from jaxfish._methods.ssra.sequential import Model
from jaxfish._methods.ssra.study import by_smc
from jaxfish._methods.standardize import study as standardize
from jaxfish._methods.standardize.inputs.settings import Settings as SurveySettings
from jaxfish._methods.standardize.layout import lay_out
from jaxfish._runtime.errors import Findings, InputError, suggestion
from jaxfish._workflows.advice import projection, targets
from jaxfish._workflows.advice.settings import Settings as AdviceSettings
from jaxfish._workflows.replicates.experiment import Scores, mixed, recovery

_CANDIDATES = 256  # from the priors, of which the first that can supply the catch is the truth
_CHAINS, _SURVEY_DRAWS, _COMBINE_DRAWS = 4, 1000, 2400

Span = tuple[Whole, Whole]


class Truth(Section):
    """A parameter that is left out is drawn from its prior in the ``assessment``."""

    assessment: str | None = None  # an assess config. The shipped example, if left out
    r0: Positive | None = None
    steepness: Positive | None = None
    sigma_r: Positive | None = None
    index_extra_sd: Positive | None = None
    f: list[tuple[Whole, Positive]] = []  # years and their F, in place of the recorded catch
    index_years: dict[str, Span] = {}  # by index or species, the first and last that are kept
    encounter_rate: Annotated[Positive, Field(lt=1)] = 0.7
    stratum_sd: NonNegative = 0.6
    interaction_sd: NonNegative = 0.15
    catch_cv: Positive = 1.0


class Estimator(Section):
    combine: bool = True  # whether to run the assessment's [combine], if it has one
    center: Literal["median", "mean"] = "median"  # of the index that the SSRA is handed
    covariance: bool = True  # whether it is handed the errors that years share
    particles: Annotated[Whole, Field(ge=64, le=2**22)] = 256
    stages: Annotated[Whole, Field(ge=2, le=1000)] = 8
    least_ess: Positive = 200


class Arrays(NamedTuple):
    true: Data
    scores: Float[Array, " parameter"]  # NaN where the prior is drawn from
    f: Float[Array, "year 1"] | None
    survey: tuple[dict[str, Array], standardize.Tows, Array] | None  # effects, tows and areas
    combining: tuple[Array, combine.Priors] | None  # its years and priors
    fitted: Data
    of_means: Bool[Array, ""]
    covariance: Bool[Array, ""]
    least_ess: Float[Array, ""]
    p_star: Float[Array, ""]


@dataclass(frozen=True)
class Simulation:
    """``rows`` are those of the model's years in which a stage has an estimate."""

    true: Model  # with each index apart
    survey: standardize.Simulation | None
    surveyed: int  # which of the indices the tows give
    survey_rows: tuple[int, ...]
    combining: combine.Design | None
    combined_rows: tuple[int, ...]
    fitted: Model
    particles: int
    stages: int
    cpu_lanes = 1
    cpu_batch = 2

    def __call__(self, key: PRNGKeyArray, arrays: Arrays) -> Scores:
        keys = jax.random.split(key, 5)
        observed, truth, possible = self.stock(keys[0], arrays)
        data, sound = self.handed_on(keys[1], observed, arrays)
        values, ess_of, finished = by_smc(keys[2], data, self.fitted, self.particles, self.stages)
        fitted = status(keys[3], self.fitted, data, values)
        true = {name: x[0] for name, x in status(keys[4], self.true, observed, truth).items()}
        logs = {name: jnp.log(x) for name, x in fitted.items()}
        ess = jnp.min(jnp.stack([ess_of(x - x.mean()) for x in logs.values()]))
        scores = recovery(fitted, true) | {f"{name}_log_sd": x.std() for name, x in logs.items()}
        scores |= {"abc_above_ofl": jnp.mean(fitted["ofl"] < true["ofl"]) < arrays.p_star}
        scores = {k: jnp.where(finished & possible, x, jnp.nan) for k, x in scores.items()}
        return {"assess": scores | {"ess": ess, "converged": sound & (ess >= arrays.least_ess)}}

    def stock(self, key: PRNGKeyArray, arrays: Arrays) -> tuple[Data, Values, Bool[Array, ""]]:
        """A stock's catch and observations, its one draw, and whether the priors gave a stock."""
        model, data, keys = self.true, arrays.true, jax.random.split(key)

        def run(values: Array) -> tuple[Array, PyTree]:
            scores, innovations = jnp.split(values, [model.parameters])
            scores = jnp.where(jnp.isnan(arrays.scores), scores, arrays.scores)
            parameters = trajectory.parameters_at(model, data, scores)
            padded = jnp.pad(innovations, (model.lead_in, 0))
            trial = trajectory.run(model, data, parameters, padded, arrays.f)
            return jnp.append(scores, innovations), (parameters, trial)

        shape = _CANDIDATES, sum(trajectory.stored_sizes(model, data))
        candidates = jax.vmap(run)(jax.random.normal(keys[0], shape, data.max_f.dtype))
        first = jnp.argmax(candidates[1][1].possible)
        values, (parameters, trial) = jax.tree.map(lambda x: x[first], candidates)
        if arrays.f is not None:
            data = data._replace(years=data.years._replace(catch=trial.years.catch))
        observed = trajectory.observe(keys[1], model, data, parameters, trial)
        return observed, values[:, None], trial.possible

    def handed_on(
        self, key: PRNGKeyArray, observed: Data, arrays: Arrays
    ) -> tuple[Data, Bool[Array, ""]]:
        """The SSRA's data after the earlier stages, and whether those converged."""
        years, keys, sound = observed.years, jax.random.split(key), jnp.bool_(True)
        log_index, variance = years.log_index, years.index_variance
        rows, column = np.array(self.survey_rows, int), self.surveyed
        if self.survey:
            draws, sound = self._from_tows(keys[0], log_index[rows, column], arrays)
            survey = handover.handed(draws)
            log_index = log_index.at[rows, column].set(jnp.log(survey.value))
            variance = variance.at[rows, column].set(jnp.log(draws).var(0))
        if self.combining and arrays.combining:
            rows, column = np.array(self.combined_rows), 0
            series = jnp.exp(log_index), jnp.sqrt(variance), years.index_seen
            value, se_log, seen = (x[rows].T for x in series)
            signal = fit_arrays(
                keys[1],
                value,
                se_log,
                seen,
                *arrays.combining,
                design=self.combining,
                chains=_CHAINS,
                draws=_COMBINE_DRAWS // _CHAINS,
            ).signal
            scaled = jnp.exp(signal) / jnp.exp(signal).mean(-1, keepdims=True)
            draws, sound = scaled.reshape(-1, len(rows)), sound & mixed(scaled, jnp.bool_(True))
            log_index, variance = arrays.fitted.years.log_index, arrays.fitted.years.index_variance
        last, own = handover.handed(draws), arrays.fitted.years
        assert own.index_loadings is not None
        value = jnp.where(arrays.of_means, draws.mean(0), last.value)
        errors = jnp.where(arrays.covariance, last.se_log**2, jnp.log(draws).var(0))
        years = years._replace(
            log_index=log_index.at[rows, column].set(jnp.log(value)),
            index_variance=variance.at[rows, column].set(errors),
            index_seen=own.index_seen,
            index_loadings=own.index_loadings.at[rows, column].set(arrays.covariance * last.shared),
        )
        return arrays.fitted._replace(years=years), sound

    def _from_tows(
        self, key: PRNGKeyArray, log_index: Float[Array, " year"], arrays: Arrays
    ) -> tuple[Float[Array, "draw year"], Bool[Array, ""]]:
        """The odds of a catch follow the stock, and the size of a catch makes up the rest."""
        assert self.survey and arrays.survey
        (settings, tows, areas), shape = arrays.survey, self.survey.layout.shape
        keys, level = jax.random.split(key, 3), log_index - log_index.mean()
        truth = standardize.draw_effects(keys[0], settings, shape)
        cells = truth.cells.reshape(2, *shape).at[0].add(level)
        truth = truth._replace(cells=cells.reshape(2, -1))
        short = level - jnp.log(standardize.index_of(truth, jnp.broadcast_to(areas, shape)))
        truth = truth._replace(cells=cells.at[1].add(short).reshape(2, -1))
        _, logs, years, converged = self.survey.surveyed(keys[1:], truth, tows, areas)
        return jnp.exp(logs.reshape(-1, shape[1])), converged & years.all()


def status(key: PRNGKeyArray, model: Model, data: Data, values: Values) -> dict[str, Array]:
    """By draw, as ``advise`` has them: the last year's status and the next year's limit."""
    past, zero = Definition(model).recorded(data, values), jnp.zeros_like(data.max_f)
    assert data.reference_years is not None
    first = targets.fishery_after(
        past, targets.Terms(zero[None][:0], data.max_f, data.reference_years)
    )
    taken = projection.one_year(key, first, jnp.int32(0), zero, jnp.bool_(True))
    return {
        "depletion": past.ssb[-1] / past.state.stock.ssb0,
        "f_over_f_msy": past.f[-1].sum(0) / first.targets.f[0],
        "ofl": taken[1].ofl,
    }


def build(truth: Truth, estimator: Estimator, folder: Path) -> tuple[Simulation, PyTree]:
    example = shipped("examples") / "assessment" / "assess.toml"
    plan = _cut(read_plan(folder / (truth.assessment or example), Findings()), truth.index_years)
    settings = plan.stages.combine if estimator.combine else None
    if not plan.stock or not (plan.tows or settings):
        raise InputError(f"{plan.name}: a chain needs a stock, and [standardize] or [combine].")
    indices = pd.concat(stand_ins(plan)).sort_values(["index", "year"], ignore_index=True)
    species = plan.tows.species if plan.tows else []
    # The tows bring their own sampling error.
    indices["se_log"] = indices["se_log"].mask(indices["index"].isin(species), 1e-6)
    gradients = plan.stock.tables.get("gradients")
    true = problem_with(plan.stock, indices, gradients)
    layout = combine.lay_out(indices, settings, Findings()) if settings else None
    _check(plan, truth, true, layout)
    handed = flat_index(layout.years, "combined") if layout else indices.copy()
    handed[shared_error_names(handover.MOST_SHARED)] = 0.0
    fitted = problem_with(plan.stock, handed, gradients)
    survey, tows = _survey(plan, truth)
    surveyed = indices["year"][indices["index"].isin(species)]
    experiment = Simulation(
        true.model,
        survey,
        true.inputs.index_names.index(species[0]) if species else 0,
        tuple((surveyed - true.years[0]).tolist()),
        layout.design if layout else None,
        tuple((layout.years - true.years[0]).tolist()) if layout else (),
        fitted.model,
        estimator.particles,
        estimator.stages,
    )
    arrays = [
        true.data,
        _scores(plan.name, truth, true),
        np.interp(true.years, *np.transpose(sorted(truth.f)))[:, None] if truth.f else None,
        tows,
        (1.0 * layout.years, layout.priors) if layout else None,
        fitted.data,
        np.bool_(estimator.center == "mean"),
        np.bool_(estimator.covariance),
        estimator.least_ess,
        (plan.stages.advice or AdviceSettings()).p_star,
    ]
    return experiment, Arrays._make(arrays)


def _cut(plan: Plan, spans: dict[str, Span]) -> Plan:
    """With only those years of each index."""
    names = [name for part in stand_ins(plan) for name in part["index"].unique()]
    for name, span in spans.items():
        if name not in names:
            raise InputError(f"truth.index_years: no index '{name}'. {suggestion(name, names)}")
        if plan.tows and name in plan.tows.species:
            kept = plan.tows.tows[plan.tows.tows["year"].between(*span)]
            plan = replace(plan, tows=replace(plan.tows, tows=kept))
        elif (table := plan.indices) is not None:
            kept = table[(table["index"] == name) & table["year"].between(*span)]
            plan = replace(plan, indices=pd.concat([table[table["index"] != name], kept]))
        if kept["year"].nunique() < 2:
            raise InputError(f"truth.index_years: '{name}' keeps under two years. Widen them.")
    return plan


def _check(plan: Plan, truth: Truth, problem: Problem, layout: combine.Layout | None) -> None:
    survey = plan.stages.standardize
    beyond = {
        "a catch-at-age model": problem.model.at_age,
        "a prior on depletion": problem.model.depletion_families,
        "truth.f for several fleets": truth.f and problem.data.years.catch.shape[1] > 1,
        "several species": plan.tows and len(plan.tows.species) > 1,
        "covariates or vessels": survey
        and (survey.covariates or survey.vessel or survey.vessel_year),
        "counts or a mixture": survey and (survey.mixture or survey.family == "negative_binomial"),
        "the gradient model": layout and layout.design.gradient,
        "indices that no year links": layout and combine.linked_parts(layout.seen, False).any(),
    }
    if beyond_it := [what for what, present in beyond.items() if present]:
        raise InputError(
            f"{plan.name}: a study of the chain cannot simulate {', or '.join(beyond_it)}. Run a "
            "self-test of each stage instead."
        )


def _scores(name: str, truth: Truth, problem: Problem) -> Float[np.ndarray, " parameter"]:
    stated = truth.model_dump(include={"r0", "steepness", "sigma_r", "index_extra_sd"})
    scores, unused = np.full(problem.model.parameters, np.nan), {k for k in stated if stated[k]}
    for k, label, prior in estimated(problem):
        key = label.partition("[")[0]
        if stated.get(key) and prior.support[0] < stated[key] < prior.support[1]:
            scores[k], unused = prior.score_of(stated[key]), unused - {key}
    if unused:
        raise InputError(f"truth.{min(unused)} must lie inside a prior that {name} gives it.")
    return scores


def _survey(plan: Plan, truth: Truth) -> tuple[standardize.Simulation | None, PyTree]:
    if not (plan.tows and plan.stages.standardize):
        return None, None
    keys = plan.stages.standardize.model_dump(exclude={"tows", "strata", "hauls"})
    settings = SurveySettings(**keys)
    layout = lay_out(plan.tows, settings)
    fixed, arrays = standardize.arrays_of(layout)
    numbers = truth.model_dump(include=set(standardize.Truth.model_fields))
    survey = standardize.Simulation(layout.design, settings.family, _SURVEY_DRAWS, fixed, False)
    return survey, (numbers | {"year_sd": 0.0, "correlation": 0.0}, *arrays)
