"""From a folder to a stock model."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxfish._io.source import is_path
from jaxfish._methods.ices.inputs.folder import holds_a_stock
from jaxfish._methods.ices.inputs.stock import read_stock
from jaxfish._methods.ices.outputs import KEY
from jaxfish._methods.ices.stock_model import IcesModel
from jaxfish._results.result import Result
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings, InputError
from jaxfish._workflows.fit.settings import Sampling


def is_folder(source: Any) -> bool:
    return is_path(source) and holds_a_stock(Path(source))


def model_of(
    folder: Any, sampling: Sampling, precision: int, findings: Findings
) -> tuple[IcesModel, Sampling]:
    """Also returns the method, if that was left to the default."""
    if sampling.method in ("smc", "bootstrap", "mode"):
        why = " Its variances have no joint mode with its states." * (sampling.method == "mode")
        raise InputError(
            f"The method {sampling.method} cannot fit an ICES stock.{why} Choose laplace or hmc."
        )
    if precision != 64:
        raise InputError("An ICES stock runs in float64. Leave the precision at 64.")
    model = IcesModel(read_stock(Path(folder), findings), findings)
    return model, replace(sampling, method="laplace") if sampling.method == "auto" else sampling


def passed_again(result: Result, source: Any, engine: Engine) -> IcesModel:
    """The model behind a result, whose files must not have changed."""
    if not is_folder(source):
        raise InputError(
            "This is a fit of an ICES stock, whose files a result does not hold. Pass their folder "
            "again, with --model FOLDER or model=."
        )
    model = model_of(source, Sampling(), engine.precision, Findings())[0]
    if model.digest != result.run[KEY]["digest"]:
        raise InputError(f"{source}: these are not the files of that fit. Fit them first.")
    return model
