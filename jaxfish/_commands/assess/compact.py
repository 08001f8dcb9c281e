"""A stage's draws, made small enough for a folder that is passed around."""

import math
from dataclasses import replace

import numpy as np
import xarray as xr

from jaxfish._results.result import Result
from jaxfish._workflows.advice.forecast import DRAWS

_DRAWS_AN_ESS = 4


def thinned(fit: Result, ess: int) -> Result:
    """With as many draws as the advice takes, or more if more were asked for."""
    chains, length = (fit.posterior.sizes[axis] for axis in ("chain", "draw"))
    kept = min(length, math.ceil(max(DRAWS, _DRAWS_AN_ESS * ess) / chains))
    some = fit.posterior.isel(draw=np.arange(kept) * length // kept)
    return replace(fit, posterior=some.assign_coords(draw=np.arange(kept)))


def shortened(fit: Result) -> Result:
    """Series keep seven digits, far more than Monte Carlo error leaves, and so pack to 40%."""

    def rounded(draws: xr.DataArray) -> xr.DataArray:
        if draws.dtype != np.float64 or draws.ndim < 3:
            return draws
        fraction, exponent = np.frexp(draws.to_numpy())
        return draws.copy(data=np.ldexp(fraction.astype(np.float32).astype(float), exponent))

    series = {name: rounded(draws) for name, draws in fit.posterior.data_vars.items()}
    return replace(fit, posterior=fit.posterior.assign(series))
