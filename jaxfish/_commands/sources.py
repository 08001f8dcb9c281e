"""The sources of a stock model. A new kind of model is registered here."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxfish._io.source import is_path
from jaxfish._methods.ices import api as ices
from jaxfish._methods.own import api as own
from jaxfish._methods.own.loading import names_a_model
from jaxfish._methods.ssra import api as ssra
from jaxfish._methods.ssra.inputs.stock import read_inputs
from jaxfish._methods.ssra.stock_model import SSRA
from jaxfish._methods.ssra.stored import stored_problem
from jaxfish._methods.stock_synthesis import api as synthesis
from jaxfish._results.result import Result
from jaxfish._results.stored_inputs import refuse_edited
from jaxfish._runtime.errors import Findings, InputError
from jaxfish._workflows import record
from jaxfish._workflows.contract import FittedStock, StockModel
from jaxfish._workflows.fit.settings import Sampling


def stock_model(
    source: Any, sampling: Sampling, precision: int, findings: Findings, parameters: Any = None
) -> tuple[StockModel, Sampling]:
    """Also returns the method, if that was left to the default."""
    if names_a_model(source):
        return own.model_of(source, sampling, precision, findings)
    if synthesis.is_folder(source):
        return synthesis.model_of(source, sampling, precision, findings, parameters)
    if ices.is_folder(source):
        return ices.model_of(source, sampling, precision, findings)
    if isinstance(source, Mapping) or (is_path(source) and not Path(source).is_dir()):
        return ssra.model_of(read_inputs(source, findings), sampling, findings)
    what = (
        f"{source}: this folder has no starter.ss, no cn.dat and no index of Lowestoft files"
        if is_path(source)
        else f"Got a {type(source).__name__}"
    )
    raise InputError(
        f"{what}. Give a config, the folder of a Stock Synthesis model or of an ICES stock, or a "
        "model of your own as FILE.py:NAME."
    )


def fitted_stock(result: Result) -> FittedStock:
    if "inputs/catch" not in result.tables:
        raise InputError(
            f"This is a result of {result.run['command']}, without an SSRA or another stock "
            "model. Give one of fit, ssra or assess."
        )
    if record.KEY not in result.run:
        return SSRA(stored_problem(result))
    refuse_edited(result)
    return record.StoredStock(result)
