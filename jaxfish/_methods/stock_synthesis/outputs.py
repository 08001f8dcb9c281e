"""What a fit of a Stock Synthesis model adds to a result, under that program's names."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxfish._io.checklist import Check, warn_if
from jaxfish._io.stock_synthesis.writing import COMPONENTS, DRAWS, PARAMETERS, QUANTITIES
from jaxfish._results.result import Result
from jaxfish._workflows.contract import Variables
from jaxfish._workflows.fit.mode_run import standard_errors
from jaxfish._workflows.fit.sample import Sample

if TYPE_CHECKING:
    from jaxfish._methods.stock_synthesis.stock_model import SynthesisModel

_FORECAST = {"SSB_": "ssb", "Recr_": "recruits", "OFLCatch_": "ofl", "ForeCatch_": "catch"}
_SERIES = (
    *("SSB_", "Recr_", "SPRratio_", "F_", "Bratio_", "ForeCatch_", "OFLCatch_", "ForeCatchret_"),
    *("SmryBio_", "TotBio_", "TotCatch_"),
)
_ENGINE_S = ("r0", "steepness", "sigma_r")
_ON_A_BOUND = 1e-3  # as a share of the range
_NAMED = 8


def forecast_variables(draws: Mapping[str, Any]) -> Variables:
    if "OFLCatch_" not in draws:
        return {}
    future = draws["OFLCatch_"].shape[-1]
    return {
        f"forecast_{k}": (draws[x][..., -future:], "forecast_year") for x, k in _FORECAST.items()
    }


def with_outputs(model: "SynthesisModel", sample: Sample, result: Result) -> Result:
    labels, draws = _quantities(model, sample.status.parameters)
    quantities = pd.DataFrame({"quantity": labels, **_estimates(sample, draws)})
    lines, control = model.files.control.lines, model.files.control
    parameters = pd.DataFrame(
        {"parameter": model.value_names, "section": [x.section for x in lines]}
    )
    parameters = parameters.assign(**_estimates(sample, sample.values), phase=control.phases)
    parameters = parameters.assign(low=[x.low for x in lines], high=[x.high for x in lines])
    posterior, checks = result.posterior, result.checks
    if not sample.is_one_point:
        shaped = draws.reshape(posterior.sizes["chain"], -1, len(labels)).astype(np.float32)
        posterior = posterior.assign(
            {DRAWS: (("chain", "draw", "quantity"), shaped)}
        ).assign_coords(quantity=labels)
    elif sample.linearized:
        checks = [
            *checks,
            _bound_check(parameters[parameters["parameter"].isin(model.coordinate_names)]),
        ]
    tables = result.tables | {PARAMETERS: parameters, QUANTITIES: quantities}
    order = {name: k for k, name in enumerate((*COMPONENTS, "total"))}
    likelihood = tables["likelihood"].sort_values("component", key=lambda x: x.map(order))
    tables["likelihood"] = likelihood.reset_index(drop=True)
    starter = model.files.starter
    run = result.run | {"stock_synthesis": {"data": starter.data[0], "control": starter.control[0]}}
    return replace(result, tables=tables, posterior=posterior, checks=checks, run=run)


def _quantities(model: "SynthesisModel", draws: Mapping[str, Any]) -> tuple[list[str], np.ndarray]:
    """Each series, led by its two equilibria, and then the rest. The last axis is of them."""
    last, columns = model.years[-1] + model.design.management.years, dict[str, np.ndarray]()
    for name in (x for x in _SERIES if x in draws):
        columns |= {name + x: draws[name + x] for x in ("Virgin", "Initial") if name + x in draws}
        series = np.moveaxis(draws[name], -1, 0)
        columns |= {f"{name}{last + 1 - len(series) + k}": x for k, x in enumerate(series)}
    columns |= {k: x for k, x in draws.items() if k not in (*_SERIES, *_ENGINE_S)}
    return list(columns), np.stack(list(columns.values()), -1)


def _estimates(sample: Sample, draws: np.ndarray) -> dict[str, np.ndarray]:
    """A mode and its standard error, or a median and a posterior SD."""
    flat = draws.reshape(-1, draws.shape[-1]).astype(float)
    if sample.linearized:
        return {"value": flat[0], "se": standard_errors(flat)}
    return {
        "value": np.median(flat, 0),
        "se": np.where(np.ptp(flat, 0) > 0, flat.std(0, ddof=1), 0),
    }


def _bound_check(estimated: pd.DataFrame) -> Check:
    share = (estimated["value"] - estimated["low"]) / (estimated["high"] - estimated["low"])
    near = ~share.between(_ON_A_BOUND, 1 - _ON_A_BOUND) & (estimated["section"] != "F_rate")
    names = estimated["parameter"][near].tolist()
    listed = ", ".join(names[:_NAMED]) + f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)
    return warn_if(
        "parameter_bounds",
        names,
        f"On a bound, where a standard error means nothing: {listed}. Widen it, or fix them.",
        "No estimate is on a bound.",
    )
