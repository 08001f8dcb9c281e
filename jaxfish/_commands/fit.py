"""``jaxfish.fit``."""

import os
from collections.abc import Callable, Mapping
from typing import Any

from jaxfish._commands.sources import stock_model
from jaxfish._io.source import TableSource
from jaxfish._methods.stock_synthesis import api as synthesis
from jaxfish._results.result import Result
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings, InputError
from jaxfish._workflows.fit import api, estimate
from jaxfish._workflows.fit.settings import Sampling


def fit(
    source: str | os.PathLike[str] | Mapping[str, Any] | Callable[[], Any],
    *,
    method: str = Sampling.method,
    parameters: TableSource | Mapping[str, float] | None = None,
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
    """Fit any stock model. The arguments that are not described here are those of ``ssra``.

    Args:
        source: An SSRA config, the folder of a Stock Synthesis model or of an ICES stock, or a
            model of your own. That is a NumPyro function without arguments which returns a
            ``dynamics.History``, or the text "FILE.py:NAME".
        method: One of those of ``ssra``, or "evaluate", which fits nothing. A folder or a model of
            your own takes "hmc", which is its default, "laplace", "mode" or "evaluate". An ICES
            stock's default is "laplace", and it has no "mode".
        parameters: Where "evaluate" works the model out: a dict, or a table of ``parameter`` and
            ``value`` such as the ``parameters.csv`` of a fit. A Stock Synthesis model also takes a
            parameter file, and by default its folder's own ``ss3.par`` or ``ss.par``.

    Raises:
        InputError: If the input or the model is wrong, or no stock can supply the catch.
    """
    sampling, findings = Sampling(method, particles, ess, max_moves, resampling, chains), Findings()
    is_folder = synthesis.is_folder(source)
    if method == "evaluate" and parameters is None and not is_folder:
        raise InputError("The method evaluate needs --parameters, such as a fit's parameters.csv.")
    if method != "evaluate" and parameters is not None:
        raise InputError(
            "Only the method evaluate takes --parameters. Choose it, or leave them out."
        )
    engine = Engine(seed, precision, device, quiet)
    model, sampling = stock_model(source, sampling, precision, findings, parameters)
    values = None
    if isinstance(model, synthesis.SynthesisModel) and method == "evaluate":
        values = model.files.values
    if parameters is not None and not (is_folder and synthesis.is_parameter_file(parameters)):
        values = estimate.read_values(engine, model, parameters, findings)
    return api.fit(model, sampling, engine, findings, values=values)
