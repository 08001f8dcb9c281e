"""From a folder to a stock model."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxfish._io.source import is_path
from jaxfish._methods.stock_synthesis.inputs.files import holds_a_model, read_files
from jaxfish._methods.stock_synthesis.stock_model import SynthesisModel
from jaxfish._runtime.errors import Findings, InputError
from jaxfish._runtime.progress import activity
from jaxfish._workflows.fit.settings import Sampling

_TABLES = (".csv", ".tsv", ".xlsx", ".xls")


def is_folder(source: Any) -> bool:
    return is_path(source) and holds_a_model(Path(source))


def is_parameter_file(parameters: Any) -> bool:
    """As against a table of names and values."""
    return is_path(parameters) and Path(parameters).suffix.lower() not in _TABLES


def model_of(
    folder: Any, sampling: Sampling, precision: int, findings: Findings, parameters: Any = None
) -> tuple[SynthesisModel, Sampling]:
    """Also returns the method, if that was left to the default."""
    if sampling.method in ("smc", "bootstrap"):
        raise InputError(
            f"The method {sampling.method} cannot fit a Stock Synthesis model. Choose hmc, mode or "
            "evaluate."
        )
    if precision != 64:
        raise InputError("A Stock Synthesis model runs in float64. Leave the precision at 64.")
    own = sampling.method == "evaluate" and parameters is None
    with activity("reading the model"):
        files = read_files(
            Path(folder), findings, Path(parameters) if is_parameter_file(parameters) else own
        )
        model = SynthesisModel(files, findings)
    if not model.coordinate_names and sampling.method != "evaluate":
        raise files.starter.words.wrong(
            "with this last phase, nothing is estimated. Raise it, or use --method evaluate.",
            files.starter.phase_line,
        )
    return model, replace(sampling, method="hmc") if sampling.method == "auto" else sampling
