"""The trials: each procedure in each scenario, as work for the runner of replicates."""

import hashlib
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxfish import management
from jaxfish._results.result import Result
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings
from jaxfish._workflows.advice.forecast import catch_in_weight, chosen_draws
from jaxfish._workflows.closed_loop import config, observing, operating, records
from jaxfish._workflows.closed_loop.config import MOST_LEVELS
from jaxfish._workflows.closed_loop.deciding import FromData, Rule, Shortcut
from jaxfish._workflows.closed_loop.interim import interim_of
from jaxfish._workflows.closed_loop.loop import Changes, Loop, OperatingModel, Terms
from jaxfish._workflows.closed_loop.performance import criteria_of
from jaxfish._workflows.closed_loop.plan import Plan
from jaxfish._workflows.replicates.experiment import Scenario, digest

STREAM = 18  # of the seed's random numbers, for every trial alike
_CPU_LANES, _CPU_REFITS = 1024, 4


def deciders(plan: Plan, engine: Engine, findings: Findings) -> dict[str, FromData | Shortcut]:
    """By procedure. A user's function is traced here, so that its faults are chosen at once."""
    chosen = {name: _decider(plan, name, engine, findings) for name in plan.procedures}
    findings.stop_if_any()
    return chosen


class Trials:
    def __init__(
        self, plan: Plan, fit: Result, deciding: Mapping[str, FromData | Shortcut], engine: Engine
    ) -> None:
        self.plan, self.deciding, self.engine = plan, deciding, engine
        self._pilots: dict[str, PyTree] = {}
        monitoring, self.programme = plan.monitoring, plan.monitoring.model.programme
        self.catch, values = catch_in_weight(plan.model, fit), plan.model.stored_values(fit)
        values = values[:, chosen_draws(values.shape[1], engine.seed)]
        operating_model = [
            *operating.conditioned(engine, monitoring, values, plan.config),
            observing.schedule_of(monitoring),
            records.recorded(monitoring, self.catch),
            np.int32(plan.years[0]),
            self.catch.iloc[-1],
            criteria_of(plan.config.performance, plan.years),
            interim_of(plan),
        ]
        self.operating_model: OperatingModel = engine.cast(OperatingModel._make(operating_model))
        shared = {"years", "indices", "compositions", "performance", "interim_catch"}
        settings = plan.config.model_dump(include=shared, exclude_defaults=True)
        run = engine.seed, engine.precision
        self._identity = digest(values, *plan.model.identity(), settings, *run)

    def trial(self, scenario: str, procedure: str, levels: Mapping[str, PyTree]) -> Scenario:
        """``levels`` holds any number that is tuned: its value, or else those to try."""
        own, change = self.plan.procedures[procedure], self.plan.scenarios[scenario]
        numbers: dict[str, Any] = own.values() | dict(levels)
        if isinstance(own, config.IndexTarget) and numbers["catch"] is None:
            numbers["catch"] = self.catch.iloc[-own.window :].mean()
        decider, refits = self.deciding[procedure], own.rule == "refit"
        samples = refits or isinstance(own, config.Own)
        lanes = _CPU_REFITS if refits else _CPU_LANES
        apart = {"tune", "parameters", "method", *numbers}
        settings = own.model_dump(exclude=apart, exclude_defaults=True)
        if isinstance(own, config.Assessment) and own.method != "mode":
            settings["method"] = own.method  # earlier releases' batches were all by the mode
        if isinstance(own, config.Refit) and self.operating_model.stocks.state.stock.spawning_time:
            settings["compares"] = "like with like"  # earlier releases' batches did not
        identity = self._identity, change.model_dump(exclude_defaults=True), settings, numbers
        fingerprint = digest(*identity, getattr(decider, "version", ""))[:20]
        arrays = (
            self.operating_model,
            *self.engine.cast((self._changes(change), self._terms(own, numbers))),
        )
        loop = Loop(self.programme, decider, samples, lanes)
        return Scenario(f"{scenario}: {procedure}", loop, arrays, STREAM, fingerprint)

    def _terms(self, own: config.Procedure, numbers: Mapping[str, Any]) -> Terms:
        terms = [
            np.isin(self.plan.years, self.plan.decision_years(own)),
            np.int32(own.lag),
            np.array(own.max_change or (1.0, np.inf)),
            np.array(own.catch_bounds or (0.0, np.inf)),
            {name: np.resize(np.asarray(x, float), MOST_LEVELS) for name, x in numbers.items()},
            np.int32(max(map(np.size, numbers.values()), default=1)),
            self._for_refits(own.method) if isinstance(own, config.Assessment) else (),
        ]
        return Terms._make(terms)

    def _changes(self, change: config.Scenario) -> Changes:
        changes = [
            np.log(change.recruitment),
            np.nan if change.sigma_r is None else change.sigma_r,
            change.natural_mortality,
            change.implementation_bias,
            change.implementation_sd,
            observing.distortion_of(change, self.programme),
        ]
        return Changes._make(changes)

    def _for_refits(self, method: str) -> PyTree:
        monitoring, past = self.plan.monitoring, self.operating_model.records
        if method not in self._pilots:
            own = monitoring.model.assessor_arrays(self.engine, monitoring, past, method)
            self._pilots[method] = own
        return self._pilots[method]


def _decider(plan: Plan, name: str, engine: Engine, findings: Findings) -> FromData | Shortcut:
    own = plan.procedures[name]
    if isinstance(own, config.Own):
        return _traced(plan, name, engine, findings)
    if isinstance(own, config.IndexSlope | config.IndexTarget):
        indices = tuple(own.indices or plan.monitoring.continued_indices)
        return Rule(getattr(management, own.rule), (("window", own.window), ("indices", indices)))
    if isinstance(own, config.HockeyStick):
        return Shortcut(own.basis)
    if isinstance(own, config.Assessment):
        return plan.monitoring.model.assessor(plan.monitoring, own)
    return Shortcut(None) if isinstance(own, config.ConstantF) else Rule(management.constant_catch)


def _traced(plan: Plan, name: str, engine: Engine, findings: Findings) -> Rule:
    own, year = plan.procedures[name], np.int32(plan.years[0])
    rule = Rule(plan.rules[own.rule])
    series = records.recorded(plan.monitoring, plan.model.catch.sum(axis=1))
    years = plan.monitoring.years.astype(np.int32)
    example = engine.cast((management.Seen._make([year, year, 0.0, years, *series]), own.values()))
    where = f"{plan.name}, procedure '{name}': the rule '{own.rule}'"
    try:
        with engine.settings():
            program = jax.make_jaxpr(rule.of_one)(*example)
    except Exception as error:
        findings.problem(
            f"{where} raised {type(error).__name__}: {str(error).partition(chr(10))[0]} It is "
            "called with a jaxfish.management.Seen and its parameters, and must be written in "
            "jax.numpy, with jnp.where in place of if."
        )
        return rule
    if shape := jnp.shape(program.out_avals[0]):
        findings.problem(f"{where} returns an array of shape {shape}. Return one catch.")
    constants = [hashlib.sha256(np.asarray(x).tobytes()).hexdigest() for x in program.consts]
    return Rule(rule.function, version=digest(str(program), constants))
