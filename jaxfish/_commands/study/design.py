"""From a study's config to its scenarios."""

import itertools
import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Annotated, Any, Literal

import jax
import numpy as np
from jaxtyping import PyTree
from pydantic import Field, model_validator

from jaxfish._io.config import Section, Whole, validate
from jaxfish._methods.ices import api as ices
from jaxfish._methods.own import api as own
from jaxfish._results.result import load
from jaxfish._results.stored_inputs import refuse_edited
from jaxfish._runtime import limits as _limits
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings, InputError
from jaxfish._workflows.replicates.experiment import Scenario, Scores, digest
from jaxfish._workflows.self_test import by_laplace, self_test

_MOST_SCENARIOS = 10_000


class Case(Section):
    name: str
    truth: dict[str, Any] = {}
    estimator: dict[str, Any] = {}


class Config(Section):
    name: str | None = None
    method: Literal["assess", "combine", "meta", "ssra", "standardize"] | None = None
    self_test: str | None = None  # the folder of a finished fit
    replicates: Annotated[Whole, Field(ge=1, le=_limits.REPLICATES)] = 100
    seed: Annotated[Whole, Field(ge=0, le=_limits.SEED)] = 0
    truth: dict[str, Any] = {}
    estimator: dict[str, Any] = {}
    design: dict[str, Any] = {}
    cases: list[Case] = []

    @model_validator(mode="after")
    def _check(self) -> "Config":
        other = self.estimator not in ({}, {"method": "laplace"})
        if self.self_test and (self.method or self.truth or other or self.design or self.cases):
            raise ValueError(
                "a self-test takes its truth and estimator from the fit, unless estimator.method "
                "is laplace. Remove the other keys"
            )
        return self


@dataclass(frozen=True, eq=False)
class Custom:
    """A user's own functions, with the settings of one scenario."""

    simulator: Callable[..., Any]
    estimators: Mapping[str, Callable[..., Any]]
    score: Callable[..., Any]
    truth: Any = None
    estimator: Any = None
    cpu_lanes = 8
    cpu_batch = 64

    def __call__(self, key: jax.Array, arrays: PyTree) -> Scores:
        truth_key, fit_key = jax.random.split(key)
        truth, data = self.simulator(truth_key, self.truth)
        fits = {name: fit(fit_key, data, self.estimator) for name, fit in self.estimators.items()}
        return {name: dict(self.score(estimate, truth)) for name, estimate in fits.items()}


def scenarios_of(
    config: Config,
    name: str,
    folder: Path,
    custom: Custom | None,
    engine: Engine,
    model: Any = None,
) -> list[Scenario]:
    if sum(x is not None for x in (config.method, config.self_test, custom)) != 1:
        raise InputError(
            f"{name}: give exactly one of method, self_test, or (from Python) a simulator."
        )
    if config.self_test:
        return _self_tests(folder / config.self_test, engine, model, bool(config.estimator))
    if model is not None:
        raise InputError(f"{name}: a model is for a self_test, and this study is not one.")
    findings, scenarios = Findings(), []
    for label, truth, estimator in _combinations(config, name):
        with findings.carrying_on():
            if custom:
                experiment: Any = Custom(
                    custom.simulator, custom.estimators, custom.score, truth, estimator
                )
                with engine.settings():
                    program = jax.make_jaxpr(experiment)(engine.key(), ())
                arrays, identity = (), [str(program), program.consts, sorted(custom.estimators)]
            else:
                module = _study_of(config.method)
                settings = (
                    validate(truth, module.Truth, name, "truth"),
                    validate(estimator, module.Estimator, name, "estimator"),
                )
                experiment, arrays = module.build(*settings, folder)
                truth, identity = settings[0].model_dump(), [x.model_dump() for x in settings]
            stream = int(digest(config.method, truth)[:8], 16)
            scenarios.append(_scenario(label, experiment, arrays, stream, identity, engine))
    findings.stop_if_any()
    if len({s.name for s in scenarios}) < len(scenarios):
        raise InputError(
            f"{name}: two scenarios are the same. Give each case its own name, and each level once."
        )
    return scenarios


def _study_of(method: str | None) -> ModuleType:
    home = "_commands" if method == "assess" else "_methods"
    return import_module(f"jaxfish.{home}.{method}.study")


def _scenario(
    name: str, experiment: Any, arrays: PyTree, stream: int, identity: Any, engine: Engine
) -> Scenario:
    arrays = engine.cast(arrays)
    filed = experiment.filed_under(arrays) if hasattr(experiment, "filed_under") else arrays
    fingerprint = digest(identity, jax.tree.leaves(filed), stream, engine.seed, engine.precision)
    return Scenario(name, experiment, arrays, stream, fingerprint[:20])


def _self_tests(folder: Path, engine: Engine, model: Any, laplace: bool) -> list[Scenario]:
    refuse_edited(result := load(folder))
    if "stock_synthesis" in result.run:
        raise InputError(
            f"{folder}: a self-test cannot simulate the data of a Stock Synthesis model. Its "
            "retrospectives, profiles and jitters come from assess."
        )
    laplace |= result.run["settings"].get("method") == "laplace" or "ices" in result.run
    stream = int(digest("self_test")[:8], 16)
    if own.is_own(result) or "ices" in result.run:
        refitted = (ices if "ices" in result.run else own).passed_again(result, model, engine)
        identity = result.run["settings"], refitted.digest
        test = (
            by_laplace(refitted, refitted.draw_values(result))
            if laplace
            else self_test(refitted, result)
        )
        return [_scenario("self_test", *test, stream, identity, engine)]
    if model is not None:
        raise InputError(f"{folder}: this fit rebuilds its own model. Leave the model out.")
    command = "ssra" if "inputs/catch" in result.tables else result.run["command"]
    if command not in ("ssra", "combine", "meta", "standardize"):
        raise InputError(
            f"{folder}: a result of {command}. Give one of fit, ssra, combine, meta or standardize."
        )
    module = _study_of(command)
    if laplace and command != "ssra":
        raise InputError(
            f"{folder}: only a stock model is fitted by laplace. Remove the estimator."
        )
    if laplace:
        identity = result.run["settings"]
        experiment, arrays = module.laplace_test(result)
        return [_scenario("self_test", experiment, arrays, stream, identity, engine)]
    tests = (
        module.self_tests(result, engine)
        if command == "standardize"
        else {"self_test": module.self_test(result)}
    )
    identity = result.run["settings"]
    return [
        _scenario(name, experiment, arrays, int(digest(name)[:8], 16), identity, engine)
        for name, (experiment, arrays) in tests.items()
    ]


def _combinations(
    config: Config, name: str
) -> Iterator[tuple[str, dict[str, Any], dict[str, Any]]]:
    """Every case at every combination of the design's levels."""
    factors = dict(_flattened(config.design))
    for path, levels in factors.items():
        if (
            path[0] not in ("truth", "estimator")
            or len(path) < 2
            or not (isinstance(levels, list) and levels)
        ):
            raise InputError(
                f"{name}, key 'design.{'.'.join(path)}': write truth.KEY or estimator.KEY = "
                "[levels]."
            )
    if (
        max(len(config.cases), 1) * np.prod([float(len(x)) for x in factors.values()])
        > _MOST_SCENARIOS
    ):
        raise InputError(
            f"{name}: more than the limit of {_MOST_SCENARIOS:,} scenarios. Drop some levels."
        )
    for case, *levels in itertools.product(config.cases or [Case(name="")], *factors.values()):
        leaves = dict(_flattened({"truth": config.truth, "estimator": config.estimator}))
        leaves |= dict(_flattened({"truth": case.truth, "estimator": case.estimator}))
        settings: dict[str, Any] = {"truth": {}, "estimator": {}}
        for path, value in (leaves | dict(zip(factors, levels, strict=True))).items():
            section = settings
            for part in path[:-1]:
                section = section.setdefault(part, {})
            section[path[-1]] = value
        short = [path[-1] for path in factors]
        keys = short if len(set(short)) == len(short) else [".".join(path) for path in factors]
        texts = [
            level if isinstance(level, str) else json.dumps(level, default=str) for level in levels
        ]
        label = " ".join(
            [case.name, *(f"{k}={text}" for k, text in zip(keys, texts, strict=True))]
        ).strip()
        yield (
            label or config.name or ("study" if name == "the config" else Path(name).stem),
            settings["truth"],
            settings["estimator"],
        )


def _flattened(
    settings: Mapping[str, Any], prefix: tuple[str, ...] = ()
) -> Iterator[tuple[tuple[str, ...], Any]]:
    for key, value in settings.items():
        path = (*prefix, *key.split("."))
        yield from _flattened(value, path) if isinstance(value, Mapping) else [(path, value)]
