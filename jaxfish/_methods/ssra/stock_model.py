"""The SSRA under the contract: what it hands the workflows, and what more it offers."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import PyTree

from jaxfish._io.checklist import Check
from jaxfish._methods.ssra import (
    checks,
    feasibility,
    filter_run,
    outputs,
    padding,
    peels,
    refit,
    smc_run,
    sources,
    starts,
    stored,
)
from jaxfish._methods.ssra.at_age_problem import with_catch_cv
from jaxfish._methods.ssra.form import Definition
from jaxfish._methods.ssra.inputs.config import IndexSettings
from jaxfish._methods.ssra.inputs.parameters import depletion_priors
from jaxfish._methods.ssra.problem import Problem, build_problem, estimated, parameter_names
from jaxfish._methods.ssra.trajectory import stored_sizes
from jaxfish._results.result import Result
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import InputError
from jaxfish._workflows.closed_loop.config import Assessment
from jaxfish._workflows.closed_loop.monitoring import Monitoring
from jaxfish._workflows.closed_loop.records import Records
from jaxfish._workflows.contract import (
    FittedStock,
    Positions,
    Programme,
    Sampled,
    Source,
    StockModel,
    Values,
    Variables,
)
from jaxfish._workflows.diagnostics.refits import Refits
from jaxfish._workflows.fit import derived
from jaxfish._workflows.fit.programs import Programs
from jaxfish._workflows.fit.sample import Sample
from jaxfish._workflows.fit.settings import Sampling
from jaxfish._workflows.fit.target import Target
from jaxfish.inference._priors import Prior

_VARIANCES = ("sigma_", "autocorrelation", "extra_sd", "composition_theta")


class SSRA(StockModel, FittedStock):
    divergence_remedy = (
        "Give narrower priors to the selectivities that few data inform, or raise model.catch_cv."
    )

    def __init__(self, problem: Problem, roomy: bool = True) -> None:
        """If ``roomy``, the form and the data of a catch-at-age model have idle years."""
        inputs, design, at_age = problem.inputs, problem.model, problem.data.at_age
        self.problem, self.name, self.catch_unit = problem, inputs.name, inputs.config.catch_unit
        self.idle_years = padding.idle_years(problem.data) * (roomy or not at_age)
        self._compiled = padding.padded_at_age(problem) if at_age and roomy else problem
        self._real_rows = padding.real_rows(problem, self.idle_years)
        self.form, self.data = Definition(self._compiled.model), self._compiled.data
        self.catch, self.reference_years = inputs.catch, inputs.reference_years
        self.max_f = float(problem.data.max_f)
        self.sources, self.value_names = sources.sources_of(problem), outputs.value_names(problem)
        self.classes = inputs.tables["life_history"][["sex", "age"]]
        self.in_numbers = None if at_age is None else np.ravel(at_age.in_numbers) > 0
        self.ricker = design.recruitment == "ricker"
        self.priors = {label: prior for _, label, prior in estimated(problem)}
        self.parameter_keys = {label: design.free[k] for k, label, _ in estimated(problem)}
        fixed = parameter_names(problem, [x for x in problem.priors if x not in design.free])
        self.fixed = [name for name in fixed.values() if name != "m_multiplier"]
        self.prior_years = [prior.year for prior in inputs.config.priors.depletion]
        steepness = 0.2, np.inf if self.ricker else 1.0
        self.profiled = {"r0": (0, np.inf), "m_multiplier": (0, np.inf), "steepness": steepness}
        selectivity = problem.data.biology.selectivity
        self.shows = _those(
            catch=at_age and np.any(at_age.in_numbers),
            apical_f=at_age or len(selectivity) > 1 or selectivity.max() != 1,  # else it is f
        )
        self.constant = _those(
            selectivity=len(selectivity) == 1 and not (design.at_age and design.at_age.periods[1:]),
            biology="life_history_by_year" not in inputs.tables,
            recruitment=problem.priors["sigma_r"] == 0,
        )

    # Forecasts

    @property
    def forecast_form(self) -> Definition:
        return Definition(self._compiled.model)

    @property
    def programme(self) -> Programme:
        design, fleets = self.problem.model, tuple(self.catch)
        named = [source for source in self.sources if source.is_composition]
        sampled = tuple(
            Sampled(x.kind, x.name, own.fleet, own.time, own.widths)
            for x, own in zip(named, design.at_age.sources if design.at_age else (), strict=True)
        )
        indices = tuple(self.problem.inputs.index_names)
        return Programme(fleets, indices, design.index_abundances, design.abundance_times, sampled)

    @property
    def reported_catch(self) -> pd.DataFrame:
        return pd.DataFrame(self.problem.data.years.catch, self.problem.years, self.catch.columns)

    def stored_values(self, result: Result) -> Values:
        return stored.stored_values(result)

    draw_values = stored_values

    def identity(self) -> tuple[Any, ...]:
        """From what the user gave, and not from arrays whose layout may change between releases."""
        inputs = self.problem.inputs
        return (
            {role: table.to_csv(index=False) for role, table in inputs.tables.items()},
            inputs.config.model_dump(
                exclude={"data", "title", "catch_unit"}, exclude_defaults=True
            ),
        )

    def with_indices(self, tables: Mapping[str, tuple[str | None, pd.DataFrame]]) -> "SSRA":
        """Their extra SD is fixed at zero, so stored draws still have a row for each parameter."""
        inputs = self.problem.inputs
        frames, settings = [inputs.tables.get("indices")], dict(inputs.config.indices)
        for name, (selectivity, table) in tables.items():
            frames.append(table.rename(columns={"se": "se_log"}).assign(index=name))
            selectivity = selectivity if inputs.config.fleets or selectivity != "catch" else None
            settings[name] = IndexSettings.model_validate(
                {"selectivity": selectivity, "extra_sd": 0}
            )
        config = inputs.config.model_copy(update={"indices": settings})
        every = inputs.tables | {"indices": pd.concat(frames, ignore_index=True)}
        return SSRA(build_problem(replace(inputs, config=config, tables=every)))

    def padded(self, values: Values) -> tuple[PyTree, Values]:
        rows = np.zeros((len(self._real_rows), values.shape[1]), values.dtype)
        rows[self._real_rows] = values
        return self.data if self.data.at_age else padding.padded(self.data), rows

    def trimmed(self, values: Values) -> Values:
        return values[self._real_rows]

    def without_idle_years(self) -> "SSRA":
        return SSRA(self.problem, roomy=False)

    def prior_scores(self, posterior: xr.Dataset) -> dict[str, np.ndarray]:
        rows = {label: k for k, label, _ in estimated(self.problem)}
        scores = {label: posterior["score"].to_numpy()[..., k] for label, k in rows.items()}
        for k, (year, prior) in enumerate(depletion_priors(self.problem.inputs.config, ""), 1):
            name = f"depletion in {year}"
            name += f" (number {k})" * (name in scores)
            scores[name] = prior.score_of(posterior["depletion"].sel(year=year).to_numpy())
        return scores

    def assessor(self, monitoring: Monitoring, procedure: Assessment) -> refit.Refit:
        whole = refit.extended(self.problem, monitoring)
        return refit.Refit(whole.model, self.programme, procedure.basis, procedure.lag)

    def assessor_arrays(
        self, engine: Engine, monitoring: Monitoring, past: Records, method: str
    ) -> refit.Pilot:
        whole = refit.extended(self.problem, monitoring)
        real = SSRA(refit.so_far(engine, whole, monitoring, past), roomy=False)
        return refit.pilot(engine, real, whole, method)

    # Fits

    def first_target(self) -> Target:
        return starts.first_target(self._compiled)

    def starts(self, target: Target, count: int, seed: int) -> Positions:
        return starts.starts(self._compiled, target, count, seed)

    @property
    def variances(self) -> list[int]:
        return [k for k, name in enumerate(self.problem.model.free) if name.startswith(_VARIANCES)]

    def restarts(self, target: Target) -> Positions:
        return starts.restarts(self.problem, target)

    def recentered(
        self, programs: Programs, target: Target, positions: Positions, best: int
    ) -> tuple[Target, Positions]:
        # A closed loop's data have idle years of their own. Its refits move their centering by a
        # formula that holds only in plain coordinates.
        straight = self.problem.data.last_year is None
        return starts.recentered(self._compiled, programs, target, positions, best, straight)

    def impossible(self, started: bool) -> InputError:
        problem = self.problem
        if not started:
            return feasibility.impossible(
                problem, problem.model.lead_in - 1, "no stock that was tried"
            )
        if not problem.model.depletion_families:
            return feasibility.impossible(problem, -1, "no stock that fits the data")
        return InputError(
            f"{self.name}, key 'priors.depletion': the data hold the stock outside its bounds, or "
            "outside the stated start. Widen them."
        )

    def variables(self, sample: Sample) -> tuple[Variables, Variables, dict[str, Any]]:
        return outputs.variables(self.problem, sample)

    def scores(self, sample: Sample) -> dict[str, np.ndarray]:
        return {label: sample.values[..., k] for k, label, _ in estimated(self.problem)}

    def parameters_at(self, engine: Engine, values: Values) -> dict[str, np.ndarray]:
        pairs = zip(self._free_priors().items(), values, strict=False)
        return {name: prior.at_score(x).astype(x.dtype) for (name, prior), x in pairs}

    def natural(self, engine: Engine, values: np.ndarray, inverse: bool = False) -> np.ndarray:
        converted = np.where(inverse & self.logged_rows() & (values < 0), np.nan, values)
        for k, prior in enumerate(self._free_priors().values()):
            converted[k] = prior.exact_score(values[k]) if inverse else prior.at_score(values[k])
        return converted

    def logged_rows(self) -> np.ndarray:
        sizes = stored_sizes(self.problem.model, self.problem.data)
        return np.arange(len(self.value_names)) >= sum(sizes)

    def finished(self, engine: Engine, sample: Sample, result: Result) -> Result:
        problem, run = self.problem, result.run
        names = parameter_names(problem, problem.stated_priors)
        priors = {name: run["priors"].get(name, problem.priors[key]) for key, name in names.items()}
        settings = run["settings"] | problem.inputs.config.model_dump(exclude_none=True)
        inputs = {f"inputs/{role}": table for role, table in problem.inputs.tables.items()}
        run = run | {"settings": settings, "priors": priors}
        return replace(result, tables=result.tables | inputs, run=run)

    def own_sample(self, engine: Engine, sampling: Sampling) -> Sample:
        run = smc_run.run_smc if sampling.method == "smc" else filter_run.run_filter
        return run(engine, self.problem, sampling, [derived.call_for(engine, self)])

    def own_checks(self, sample: Sample, summary: pd.DataFrame, by: Sampling) -> list[Check]:
        if by.method == "smc":
            return checks.smc_checks(self.problem, sample, summary, by.ess, by.max_moves)
        return checks.filter_checks(self.problem, sample, summary)

    def own_tables(self, details: Mapping[str, np.ndarray]) -> dict[str, pd.DataFrame]:
        return outputs.selectivity_tables(self.problem, details["curves"]) if details else {}

    # Refits

    def for_gradients(self) -> "SSRA":
        return SSRA(build_problem(with_catch_cv(self.problem.inputs)))

    def peeled(self, last_year: int) -> "SSRA":
        return SSRA(replace(self.problem, data=sources.peeled(self.problem, last_year)))

    def without(self, data: PyTree, source: Source) -> PyTree:
        return sources.without(data, source)

    def holding(self, data: PyTree, name: str, value: float) -> tuple[PyTree, int | None]:
        """A parameter that is estimated gets a prior of one value."""
        if name not in (free := self.problem.model.free):
            return data._replace(fixed=data.fixed | {name: np.float64(value)}), None
        tables = np.where(np.array(free)[:, None] == name, value, data.tables)
        return data._replace(tables=tables), free.index(name)

    def own_refits(
        self, engine: Engine, ends: list[int], left_out: list[Source], stages: int
    ) -> Refits | None:
        if self.problem.model.at_age:
            return None
        return peels.by_smc(engine, self.problem, ends, left_out, stages)

    def with_next_catch(self, engine: Engine, values: Values, last_year: int) -> Values:
        if not self.problem.model.at_age:  # whose F always follows from the catch
            return values
        call = self._next_catch_call(engine, values, last_year)
        return self.trimmed(engine.call(call.func, *call.args, **call.keywords))

    def next_catch_calls(self, engine: Engine, draws: int) -> list[partial[Any]]:
        blank = np.zeros((len(self.value_names), draws))
        return [self._next_catch_call(engine, blank, 0)] if self.problem.model.at_age else []

    def _next_catch_call(self, engine: Engine, values: Values, last_year: int) -> partial[Any]:
        row = np.int32(last_year + 1 - self.problem.years[0])
        arrays: PyTree = engine.cast((*self.padded(values), row))
        return partial(peels.with_catch_taken, *arrays, design=self._compiled.model)

    def _free_priors(self) -> dict[str, Prior]:
        return {name: x for name, x in self.problem.priors.items() if isinstance(x, Prior)}


def _those(**flags: object) -> frozenset[str]:
    return frozenset(name for name, holds in flags.items() if holds)
