"""The model and the draws behind a finished SSRA, from its result alone."""

import numpy as np

from jaxfish._inputs.ssra.config import Config
from jaxfish._inputs.ssra.stock import Inputs
from jaxfish._io.config import validate
from jaxfish._results.result import Result
from jaxfish._runtime.errors import InputError
from jaxfish.models._ssra.problem import Problem, build_problem

AT_AGE_METHODS = ("hmc", "mode")


def stored_problem(result: Result) -> Problem:
    if "inputs/catch" not in result.tables:
        raise InputError(
            f"This is a result of {result.run['command']}, without an SSRA. Give one of ssra or "
            "assess."
        )
    settings = {k: v for k, v in result.run["settings"].items() if k in Config.model_fields}
    config = validate(settings, Config, "the stored fit")
    tables = {
        role: result.tables[key]
        for role, _ in config.data
        if (key := f"inputs/{role}") in result.tables
    }
    return build_problem(Inputs(config, "the stored fit", tables))


def stored_values(result: Result) -> np.ndarray:
    """By row and draw, as ``trajectory.of_values`` takes them."""
    draws, names = result.posterior, ("score", "innovation", "initial_innovation", "ramp_f")
    parts = [draws[name].to_numpy() for name in names if name in draws]
    if result.run["settings"].get("method") in AT_AGE_METHODS:
        f = draws["fleet_f"].transpose(..., "year", "fleet") if "fleet_f" in draws else draws["f"]
        parts.append(f.to_numpy().reshape(*f.shape[:2], -1))
    joined = np.concatenate(parts, -1)
    return joined.reshape(-1, joined.shape[-1]).T
