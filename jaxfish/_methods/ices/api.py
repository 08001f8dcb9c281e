"""From a folder to a stock model."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxfish._io.source import is_path
from jaxfish._methods.ices.inputs.folder import holds_a_stock
from jaxfish._methods.ices.inputs.stock import read_stock
from jaxfish._methods.ices.stock_model import IcesModel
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
