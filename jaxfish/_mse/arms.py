"""Each procedure in each scenario, as work for the study runner."""

import hashlib
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxfish import management
from jaxfish._advice.forecast import catch_in_weight, chosen_draws
from jaxfish._fits.ssra.stored import stored_values
from jaxfish._mse import config, observing, operating, records, refit
from jaxfish._mse.config import MOST_LEVELS
from jaxfish._mse.deciding import FromData, Rule, Shortcut
from jaxfish._mse.interim import interim_of
from jaxfish._mse.loop import Changes, Loop, Terms, World
from jaxfish._mse.performance import criteria_of
from jaxfish._mse.plan import Plan
from jaxfish._results.result import Result
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings
from jaxfish._studies.design import digest
from jaxfish._studies.experiment import Scenario

STREAM = 18  # of the seed's random numbers, for every arm alike
_CPU_LANES, _CPU_REFITS = 1024, 4


def deciders(plan: Plan, engine: Engine, findings: Findings) -> dict[str, FromData | Shortcut]:
    """By procedure. A user's function is traced here, so that its faults are found at once."""
    found = {name: _decider(plan, name, engine, findings) for name in plan.procedures}
    findings.stop_if_any()
    return found


class Arms:
    def __init__(
        self, plan: Plan, fit: Result, deciding: Mapping[str, FromData | Shortcut], engine: Engine
    ) -> None:
        self.plan, self.deciding, self.engine = plan, deciding, engine
        self.names, self.catch = (
            observing.names_of(plan.monitoring),
            catch_in_weight(plan.problem, fit),
        )
        values = stored_values(fit)
        values = values[:, chosen_draws(values.shape[1], engine.seed)]
        self.world: World = engine.cast(
            World._make(
                [
                    plan.monitoring.past.data,
                    *operating.conditioned(engine, plan.monitoring, values, plan.config),
                    observing.schedule_of(plan.monitoring),
                    records.recorded(plan.monitoring, self.catch),
                    np.int32(plan.years[0]),
                    self.catch.iloc[-1],
                    criteria_of(plan.config.performance, plan.years),
                    interim_of(plan),
                ]
            )
        )
        # From what the user gave, and not from arrays whose layout may change between releases.
        inputs = plan.problem.inputs
        shared = {"years", "indices", "compositions", "performance", "interim_catch"}
        self._identity = digest(
            values,
            {role: table.to_csv(index=False) for role, table in inputs.tables.items()},
            inputs.config.model_dump(
                exclude={"data", "title", "catch_unit"}, exclude_defaults=True
            ),
            plan.config.model_dump(include=shared, exclude_defaults=True),
            engine.seed,
            engine.precision,
        )

    def arm(self, scenario: str, procedure: str, levels: Mapping[str, PyTree]) -> Scenario:
        """``levels`` holds any number that is tuned: its value, or else those to try."""
        own, change, decider = (
            self.plan.procedures[procedure],
            self.plan.scenarios[scenario],
            self.deciding[procedure],
        )
        numbers: dict[str, Any] = own.values() | dict(levels)
        if isinstance(own, config.IndexTarget) and numbers["catch"] is None:
            numbers["catch"] = self.catch.iloc[-own.window :].mean()
        refits = isinstance(decider, refit.Refit)
        terms = [
            np.isin(self.plan.years, self.plan.decision_years(own)),
            np.int32(own.lag),
            np.array(own.max_change or (1.0, np.inf)),
            np.array(own.catch_bounds or (0.0, np.inf)),
            {name: np.resize(np.asarray(x, float), MOST_LEVELS) for name, x in numbers.items()},
            np.int32(max(map(np.size, numbers.values()), default=1)),
            self._pilot if refits else (),
        ]
        changes = [
            np.log(change.recruitment),
            np.nan if change.sigma_r is None else change.sigma_r,
            change.natural_mortality,
            change.implementation_bias,
            change.implementation_sd,
            observing.distortion_of(change, self.names),
        ]
        loop = Loop(
            self.plan.monitoring.past.model,
            self.names,
            decider,
            refits or isinstance(own, config.Own),
            _CPU_REFITS if refits else _CPU_LANES,
        )
        settings = own.model_dump(exclude={"tune", "parameters", *numbers}, exclude_defaults=True)
        if isinstance(own, config.Refit) and self.plan.problem.model.spawning_time:
            settings["compares"] = "like with like"  # earlier releases' batches did not
        identity = self._identity, change.model_dump(exclude_defaults=True), settings, numbers
        fingerprint = digest(*identity, getattr(decider, "version", ""))[:20]
        arrays = self.world, *self.engine.cast((Changes._make(changes), Terms._make(terms)))
        return Scenario(f"{scenario}: {procedure}", loop, arrays, STREAM, fingerprint)

    @cached_property
    def _pilot(self) -> PyTree:
        return refit.pilot(self.engine, self.plan.monitoring, self.names, self.world.records)


def _decider(plan: Plan, name: str, engine: Engine, findings: Findings) -> FromData | Shortcut:
    own = plan.procedures[name]
    if isinstance(own, config.Own):
        return _traced(plan, name, engine, findings)
    if isinstance(own, config.IndexSlope | config.IndexTarget):
        indices = tuple(own.indices or plan.monitoring.continued_indices)
        return Rule(getattr(management, own.rule), (("window", own.window), ("indices", indices)))
    if isinstance(own, config.HockeyStick):
        return Shortcut(own.basis)
    if isinstance(own, config.Refit):
        names = observing.names_of(plan.monitoring)
        return refit.Refit(plan.monitoring.whole.model, names, own.basis, own.lag)
    return Shortcut(None) if isinstance(own, config.ConstantF) else Rule(management.constant_catch)


def _traced(plan: Plan, name: str, engine: Engine, findings: Findings) -> Rule:
    own, year = plan.procedures[name], np.int32(plan.years[0])
    rule = Rule(plan.rules[own.rule])
    series = records.recorded(plan.monitoring, plan.problem.inputs.catch.sum(axis=1))
    years = plan.monitoring.whole.years.astype(np.int32)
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
