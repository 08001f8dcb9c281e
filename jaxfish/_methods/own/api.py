"""From a user's function, or from its result, to a stock model."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfish._methods.own.loading import load_function
from jaxfish._results.result import Result
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings, InputError
from jaxfish._runtime.progress import activity
from jaxfish._workflows import record
from jaxfish._workflows.fit import estimate
from jaxfish._workflows.fit.settings import Sampling

if TYPE_CHECKING:
    from jaxfish._methods.own.stock_model import OwnModel


def is_own(result: Result) -> bool:
    return record.KEY in result.run and record.UNCONSTRAINED in result.posterior


def model_of(
    source: Any, sampling: Sampling, precision: int, findings: Findings
) -> tuple["OwnModel", Sampling]:
    """Also returns the method, if that was left to the default."""
    from jaxfish._methods.own.stock_model import OwnModel  # which imports NumPyro

    if sampling.method in ("smc", "bootstrap"):
        raise InputError(
            f"The method {sampling.method} needs a year's step for particles, which a model of "
            "your own does not give. Choose hmc or mode."
        )
    if precision != 64:
        raise InputError("A model of your own runs in float64. Leave the precision at 64.")
    with activity("reading the model"):
        model = OwnModel(*load_function(source, findings), findings)
    return model, replace(sampling, method="hmc") if sampling.method == "auto" else sampling


def passed_again(result: Result, source: Any, engine: Engine) -> "OwnModel":
    """The model behind a result, which must still give that result's likelihood."""
    if source is None:
        raise InputError(
            "This is a fit of a model of your own, and a result never names code to run. Pass the "
            "model again, with --model FILE.py:NAME or model=."
        )
    model, stated = model_of(source, Sampling(), engine.precision, Findings())[0], result.tables
    if list(stated["parameters"]["parameter"]) == model.value_names:
        values = model.natural(engine, stated["parameters"]["value"].to_numpy(), inverse=True)
        now, then = estimate.likelihood(engine, model, values[None])[0], stated["likelihood"]
        if len(now) == len(then) and np.allclose(now["value"], then["value"], atol=1e-4):
            return model
    raise InputError(
        f"{model.name}: this is not the model of that fit, whose likelihood it does not give. Pass "
        "the same model and data, or fit this one first."
    )
