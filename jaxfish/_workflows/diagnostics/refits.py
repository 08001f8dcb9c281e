"""Fits of a stock with some of its data removed."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from jaxfish._runtime.engine import Engine
from jaxfish._workflows.contract import StockModel, Values
from jaxfish._workflows.diagnostics.verdicts import LEAST_ESS
from jaxfish._workflows.fit import hmc_run, laplace_run, mode_run
from jaxfish._workflows.fit.settings import Sampling

_MOST_MOVES, _MOST_R_HAT = 100, 1.05  # of HMC: for each of the stages that are allowed


class Refit(NamedTuple):
    yearly: Mapping[str, ArrayLike]  # by chain, draw and year
    values: Values
    ess: float  # the least of SSB. It is 0 for a fit that failed, and NaN for a mode


class Refits(NamedTuple):
    peels: list[Refit]
    left_out: Sequence[Refit] = ()  # without each source, if they were not left to the mode
    # Of a fit without any observation, which shows what the catches alone do to the priors:
    blind_ess: float | None = None
    blind_scores: Mapping[str, np.ndarray] = {}


def peels(
    engine: Engine, model: StockModel, ends: Sequence[int], method: str, stages: int
) -> list[Refit]:
    """With the programs that were compiled for the whole fit."""
    one = partial(peel, engine, model, method=method, stages=stages)
    return engine.together(one, ends, "Peels")


def peel(engine: Engine, model: StockModel, end: int, method: str, stages: int) -> Refit:
    if method != "hmc":
        if method == "mode":
            sample = mode_run.run_mode(engine, model.peeled(end))
        else:
            sample = laplace_run.run_laplace(engine, model.for_laplace().peeled(end))
        ess = np.nan if sample.details["mode_converged"] else 0.0
    else:
        sampling = Sampling("hmc", ess=LEAST_ESS, max_moves=_MOST_MOVES * stages)
        sample = hmc_run.run_hmc(engine, model.for_sampling().peeled(end), sampling, _MOST_R_HAT)
        ssb = np.asarray(sample.status.past.ssb)[..., model.years <= end]
        diverged = sample.details["divergent_share"] >= hmc_run.MOST_DIVERGENT
        sound = not (diverged or sample.r_hat(ssb).max() > _MOST_R_HAT)
        ess = np.nanmin(sample.ess(ssb), initial=np.inf) if sound else 0.0
    return Refit(sample.status.yearly(), sample.values.reshape(-1, sample.values.shape[2]).T, ess)
