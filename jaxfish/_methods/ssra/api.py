"""``jaxfish.ssra``."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from jaxfish._methods.ssra.at_age_problem import CATCH_CV, with_catch_cv
from jaxfish._methods.ssra.feasibility import refuse_hopeless
from jaxfish._methods.ssra.inputs.stock import Inputs, fleets_of, read_inputs
from jaxfish._methods.ssra.problem import build_problem
from jaxfish._methods.ssra.stock_model import SSRA
from jaxfish._results.result import Result
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings, InputError, choose
from jaxfish._workflows.fit.api import fit
from jaxfish._workflows.fit.settings import BY_GRADIENTS, Sampling

METHODS = ("smc", "bootstrap", *BY_GRADIENTS, "auto")


def ssra(
    config: str | os.PathLike[str] | Mapping[str, Any],
    *,
    method: str = Sampling.method,
    particles: int | None = None,
    ess: int = Sampling.ess,
    max_moves: int = Sampling.max_moves,
    resampling: str = Sampling.resampling,
    chains: int | None = None,
    seed: int = 0,
    precision: int = 64,
    device: str = "auto",
    quiet: bool = True,
) -> Result:
    """Estimate stock status from catch, indices and any age or length compositions.

    Args:
        config: A TOML file, or a dict of the same form whose ``data`` may hold pandas tables.
        method: "smc"; "bootstrap", the particle filter of Conn (2008); "hmc"; or "laplace" or
            "mode", which are approximate. By default it is "smc", unless the model has compositions
            or another feature that needs "hmc".
        particles: How many to use. The default depends on the method and the device.
        ess: The effective sample size at which "smc" or "hmc" may stop.
        max_moves: The budget of those two: moves of each particle or chain after warm-up.
        chains: How many "hmc" runs. The default depends on the device.
        resampling: The scheme of "bootstrap": systematic, stratified, multinomial or residual.

    Raises:
        InputError: If the input is wrong, or no stock in the prior can supply the catch.
    """
    choose("method", method, METHODS)
    sampling, findings = Sampling(method, particles, ess, max_moves, resampling, chains), Findings()
    model, sampling = model_of(read_inputs(config, findings), sampling, findings)
    return fit(model, sampling, Engine(seed, precision, device, quiet), findings, "ssra")


def model_of(inputs: Inputs, sampling: Sampling, findings: Findings) -> tuple[SSRA, Sampling]:
    """The model in the form that its method fits, and that method if it was left to the default."""
    config, keys = inputs.config, inputs.config.at_age_keys()
    if sampling.method == "auto":
        sampling = replace(sampling, method="hmc" if keys else "smc")
    if keys and sampling.method in ("smc", "bootstrap"):
        raise InputError(
            f"{inputs.name}, key '{keys[0]}': the method {sampling.method} cannot fit this. "
            "Choose the method hmc, laplace or mode, or leave it to the default."
        )
    if keys or sampling.method in BY_GRADIENTS:
        unstated = any(fleet.catch_cv is None for fleet in fleets_of(config).values())
        if unstated and config.model.catch_cv is None:
            findings.note(
                f"Catch is given a CV of {CATCH_CV:g}. To change that, set model.catch_cv."
            )
        inputs = with_catch_cv(inputs)
    refuse_hopeless(problem := build_problem(inputs))
    return SSRA(problem), sampling
