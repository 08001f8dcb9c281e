"""The model and the draws behind a finished SSRA, from its result alone."""

import numpy as np
from jaxtyping import Array, Float

from jaxfish._io.config import validate
from jaxfish._methods.ssra import trajectory
from jaxfish._methods.ssra.design import Data, Design
from jaxfish._methods.ssra.inputs.config import Config
from jaxfish._methods.ssra.inputs.stock import Inputs
from jaxfish._methods.ssra.problem import Problem, build_problem
from jaxfish._results import stored_inputs
from jaxfish._results.result import Result
from jaxfish._runtime.engine import Engine, compile_quickly

_REPLAYED = 0.005  # relative, which allows for a fit in float32


def stored_problem(result: Result) -> Problem:
    stored_inputs.refuse_edited(result)
    settings = {k: v for k, v in result.run["settings"].items() if k in Config.model_fields}
    config = validate(settings, Config, "the stored fit")
    tables = {
        role: result.tables[key]
        for role, _ in config.data
        if (key := f"inputs/{role}") in result.tables
    }
    problem = build_problem(Inputs(config, "the stored fit", tables))
    if stored_inputs.KEY not in result.run and "ssb" in result.posterior:
        _refuse_unless_it_replays(problem, result)
    return problem


def _refuse_unless_it_replays(problem: Problem, result: Result) -> None:
    """For a result without checksums: its first draw must still give the SSB that it gave."""
    if np.array_equal(problem.recorded_years, result.posterior["year"]):
        engine = Engine(device="cpu")
        arrays = engine.cast((problem.data, stored_values(result)[:, 0]))
        ssb = engine.call(_ssb, *arrays, design=problem.model)[problem.model.lead_in - 1 :]
        if np.allclose(ssb, result.posterior["ssb"][0, 0], _REPLAYED, 0):
            return
    raise stored_inputs.edited("catch or life history, in its folder inputs,")


def _ssb(data: Data, values: Float[Array, " row"], *, design: Design) -> Float[Array, " year"]:
    return trajectory.of_values(design, data, values)[1].years.ssb


compile_quickly(_ssb, seldom_run=True)


def stored_values(result: Result) -> np.ndarray:
    """By row and draw, as ``trajectory.of_values`` takes them."""
    draws, names = result.posterior, ("score", "innovation", "initial_innovation", "ramp_f")
    parts = [draws[name].to_numpy() for name in names if name in draws]
    if result.run["settings"].get("model", {}).get("catch_cv") is not None:
        f = draws["fleet_f"].transpose(..., "year", "fleet") if "fleet_f" in draws else draws["f"]
        parts.append(f.to_numpy().reshape(*f.shape[:2], -1))
    joined = np.concatenate(parts, -1)
    return joined.reshape(-1, joined.shape[-1]).T
