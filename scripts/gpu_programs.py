"""The programs that each fit and study would ask a GPU to compile, found without running any."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any
from unittest import mock

import jax
import numpy as np
import pandas as pd

import jaxfish
from jaxfish._io.examples import shipped
from jaxfish._methods.ssra import smc_run
from jaxfish._methods.ssra.inputs.stock import read_inputs
from jaxfish._methods.ssra.padding import padded
from jaxfish._methods.ssra.problem import build_problem
from jaxfish._methods.ssra.stock_model import SSRA
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings
from jaxfish._workflows.advice import api as advice
from jaxfish._workflows.diagnostics import api as diagnostics
from jaxfish._workflows.replicates.dispatch import Dispatch
from jaxfish._workflows.replicates.runner import replicate_batch
from jaxfish.inference import _smc as smc

_STOCK = shipped("examples") / "simulated_stock" / "ssra.toml"
_AGED = shipped("examples") / "catch_at_age" / "assess.toml"
_INDICES = shipped("examples") / "mackerel_indices" / "indices.csv"
_RATES = shipped("examples") / "simulated_rates" / "rates.csv"
_SURVEY = [shipped("examples") / "assessment" / name for name in ("tows.csv", "strata.csv")]
_STUDIES = {
    "combine": {"dynamics": "age_structured"},
    "assess": {},
    "meta": {"stocks": 20},
    "ssra": {},
    "standardize": {"strata": 3, "years": 3},
}


def _refits(precision: int) -> None:
    problem = build_problem(read_inputs(_STOCK, Findings()))
    diagnostics.diagnose(
        SSRA(problem), mock.Mock(), diagnostics.Settings(), Engine(precision=precision)
    )


def _modes(precision: int) -> None:
    diagnostics.Modes(
        Engine(precision=precision), SSRA(build_problem(read_inputs(_STOCK, Findings())))
    )


def _logbook(precision: int) -> None:
    tows = pd.read_csv(_SURVEY[0]).round({"rockfish": 0})
    tows = tows.assign(vessel=tows.index % 40, depth=tows.index % 31)
    settings = {"family": "negative_binomial", "vessel": True, "smooth": "depth"}
    jaxfish.standardize(tows, _SURVEY[1], "rockfish", precision=precision, **settings)


def _after_a_fit(precision: int) -> None:
    """The SSRA's programs that only a fit's results lead to, with blanks for those results."""
    engine, problem = Engine(precision=precision), build_problem(read_inputs(_STOCK, Findings()))
    model, data = problem.model, engine.cast(padded(problem.data))
    island, _ = smc.blank(model, data, smc_run.default_particles(engine) // 2)
    stock = SSRA(problem)
    later = advice.calls_for(stock, len(stock.value_names), advice.Settings(), engine)
    engine.prepare(partial(smc.under, island.guide, island), *later)


def _density(precision: int) -> None:
    engine, density = Engine(precision=precision), jaxfish.SSRADensity(_STOCK)

    def gradient(positions: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.vmap(jax.value_and_grad(density))(positions)

    engine.run(gradient, engine.cast(np.zeros((256, len(density.names)))))


def _synthesis(precision: int) -> None:
    """It has float64 alone."""
    jaxfish.fit(shipped("examples") / "stock_synthesis")


RUNS: dict[str, Callable[..., Any]] = {
    "smc": partial(jaxfish.ssra, _STOCK),
    "bootstrap": partial(jaxfish.ssra, _STOCK, method="bootstrap"),
    "density": _density,
    **{x: partial(jaxfish.ssra, _AGED, method=x) for x in ("hmc", "mode", "laplace")},
    "stock synthesis": _synthesis,
    "ices": lambda precision: jaxfish.fit(shipped("examples") / "ices"),
    "level": partial(
        jaxfish.combine, _INDICES, trend="MRFSS", random_walk="FL.HL", uninformative=0.1
    ),
    "gradient": partial(jaxfish.combine, _INDICES, model="gradient"),
    "meta": partial(jaxfish.meta, _RATES, tau={"uniform": [0, 1]}),
    "standardize": partial(jaxfish.standardize, *_SURVEY, "rockfish", mixture=True),
    "logbook": _logbook,
    "refits": _refits,
    "modes": _modes,
    "after a fit": _after_a_fit,
} | {
    f"{method} study": partial(jaxfish.study, {"method": method, "truth": truth}, replicates=10_000)
    for method, truth in _STUDIES.items()
}


LOOPS = {
    "closed loop": {"rule": "index_slope"},
    "refits by mode": {"rule": "refit", "method": "mode"},
    "refits by laplace": {"rule": "refit"},
}
FUTURES, LOOP_YEARS = 256, 10


class _Found(Exception):
    pass


def closed_loop(name: str, precision: int) -> partial[Any]:
    """A GPU's batch of futures. The fit that they start from has to be made, on the CPU."""

    def found(dispatch: Dispatch, work: Any, *_: Any) -> dict[str, Any]:
        if not work:
            return {}
        trial = work[0][0]
        arrays = dispatch.engine.key(), np.zeros(FUTURES, np.uint32), trial.arrays
        raise _Found(partial(replicate_batch, *arrays, experiment=trial.experiment, lanes=FUTURES))

    config = {"fit": _first_fit(), "years": LOOP_YEARS, "procedures": {"one": LOOPS[name]}}
    config["indices"] = {"new": {"se_log": 0.2}}
    try:
        with mock.patch.object(Dispatch, "run", found):
            jaxfish.mse(config, precision=precision, device="cpu")
    except _Found as stopped:
        return stopped.args[0]
    raise AssertionError("No future was run.")


@cache
def _first_fit() -> jaxfish.Result:
    return jaxfish.ssra(_STOCK, device="cpu")


def programs(
    name: str, precision: int, memory: int, build: Callable[[partial[Any]], Any]
) -> list[partial[Any]]:
    """Each is a function with its arguments, at the sizes for a GPU with so many free bytes.

    A study sizes its batches by the memory analysis of a trial program, which ``build`` supplies.
    """
    if name in LOOPS:
        return [closed_loop(name, precision)]
    found: list[partial[Any]] = []

    def prepare(_: Engine, *calls: partial[Any]) -> None:
        found.extend(calls)
        raise _Found

    pretence = mock.patch.multiple(
        Engine,
        on_cpu=False,
        memory=lambda _: memory,
        prepare=prepare,
        run=lambda engine, *args, **static: prepare(engine, partial(*args, **static)),
        compile=lambda _, *args, **static: build(partial(*args, **static)),
        map=lambda _, task, items, label=None: list(map(task, items)),
    )
    with pretence, suppress(_Found):
        RUNS[name](precision=precision)
    return found
