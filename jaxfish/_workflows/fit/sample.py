"""What any sampler hands on."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from jaxfish import dynamics
from jaxfish._workflows.contract import Draw, Reported
from jaxfish._workflows.state import catch_in_weight, yield_at_msy
from jaxfish.dynamics._history import biology_by_year
from jaxfish.observations._estimates import apical_f

Yearly = Float[Array, "*draw year"]
Single = Float[Array, "*draw"]


class Past(NamedTuple):
    """By recorded year."""

    ssb: Yearly
    recruits: Yearly
    deviations: Yearly
    fleet_f: Float[Array, "*draw year fleet"]
    apical_f: Yearly
    possible: Bool[Array, "*draw year"]  # whether every limit has held so far
    catch: Yearly | None = None  # in weight


class Status(NamedTuple):
    """What a sampler watches to judge whether it has converged."""

    parameters: dict[str, Single]
    ssb0: Single
    msy: Single
    f_msy: Single
    ssb_msy: Single
    past: Past

    def yearly(self) -> dict[str, Yearly]:
        """By their names in the summary."""
        ssb, f = self.past.ssb, self.past.fleet_f.sum(-1)
        return {
            "ssb": ssb,
            "f": f,
            "recruits": self.past.recruits,
            "depletion": ssb / self.ssb0[..., None],
            "ssb_over_ssb_msy": ssb / self.ssb_msy[..., None],
            "f_over_f_msy": f / self.f_msy[..., None],
        }


class Linearized(NamedTuple):
    """How draws that follow the delta method are found, for any output of the model."""

    values: np.ndarray  # by point near the mode, and row
    # From the output at those points, whether to take logs, and the most draws to make.
    draws: Callable[..., np.ndarray]


def _unknown(draws: np.ndarray) -> np.ndarray:
    return np.full(draws.shape[2:], np.nan)


@dataclass(frozen=True)
class Sample:
    """Equally weighted draws. Arrays have shape (chain, draw, ...)."""

    values: np.ndarray
    status: Status
    chains: int = 1  # how many independent groups the first axis falls into
    ess: Callable[[np.ndarray], np.ndarray] = _unknown
    r_hat: Callable[[np.ndarray], np.ndarray] = _unknown
    details: dict[str, Any] = field(default_factory=dict)  # for run.json
    defaults: dict[str, int] = field(default_factory=dict)  # the settings that the device chose
    log_evidence: float | None = None
    log_evidence_error: float | None = None
    linearized: Linearized | None = None
    summary: pd.DataFrame | None = None  # if the sampler has had to make it

    @property
    def is_one_point(self) -> bool:
        """Whether its first draw is an estimate, or the values that were given."""
        return bool(self.linearized) or self.values[..., 0].size == 2


def status_of(draw: Draw) -> Status:
    history, points = draw.history, draw.reported() if draw.reported else _at_msy(draw.history)
    years, stock = history.years, history.stock
    selectivity = biology_by_year(history, every_year=True).selectivity

    def peak(f: Array, selectivity: Array) -> Array:
        return apical_f(replace(stock, biology=stock.biology._replace(selectivity=selectivity)), f)

    past = Past(
        years.ssb,
        years.recruits,
        history.deviations,
        years.f,
        jax.vmap(peak)(years.f, selectivity),
        years.solved & (draw.violation == 0),
        catch_in_weight(history).sum(1),
    )
    past = jax.tree.map(lambda x: x[history._spin_up :], past)
    return Status(draw.parameters | points.others, stock.ssb0, *points[:3], past)


def _at_msy(history: dynamics.History) -> Reported:
    best = yield_at_msy(history)
    return Reported(best.catch, best.f.sum(), best.ssb, {})
