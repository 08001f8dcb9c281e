"""A model's data, its priors, and where the search for its mode starts."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfish._methods.ices import design as kinds
from jaxfish._methods.ices import recruitment
from jaxfish._methods.ices.design import NONE, Cells, Data, Design, Normal
from jaxfish._methods.ices.inputs.keys import Layout
from jaxfish._methods.ices.inputs.stock import Stock

_FIRST_F = 0.3
_FIRST_SCALE = 0.1  # of a fixed effect
# Each group's first value, and the mean and SD of its prior under HMC. None is the first value.
_VARIANCE = -0.7, -1.2, 1.0
_GROUPS: dict[str, tuple[float, float | None, float]] = {
    "logFpar": (0, None, 10),
    "logQpow": (0, 0, 1),
    "logSdLogFsta": _VARIANCE,
    "logSdLogN": _VARIANCE,
    "logSdLogObs": _VARIANCE,
    "sepFlogSd": _VARIANCE,
    "transfIRARdist": (0, 0, 1.5),
    "sigmaObsParUS": (0, 0, 2),
    "rec_pars": (0, None, 3),
    "itrans_rho": (0.5, 0, 1.5),
    "sepFlogitRho": (1, 0, 1.5),
    "sepFalpha": (0, 0, 2),
    "logScale": (0, 0, 1),
    "predVarObs": (0, 0, 1),
    "logXtraSd": (0, 0, 1.5),
}
_NO_VARIANCE, _FAR = (-8, 8), 15  # the second is from the first value
_WALLS = dict.fromkeys(("logSdLogFsta", "logSdLogN", "logSdLogObs", "sepFlogSd"), _NO_VARIANCE)
_WALLS |= {
    "itrans_rho": (-7, 7),
    "sepFlogitRho": (-7, 7),
    "transfIRARdist": (-14, 3),
    "logXtraSd": (-7, 7),
}
_CORNER = 1e-4
_FIRST_STATES = 5.0, 2.0  # the SDs of the priors of the first year's log numbers and log F


class Start(NamedTuple):
    fixed: np.ndarray
    states: np.ndarray
    priors: Normal
    first_priors: Normal


def data_of(stock: Stock, layout: Layout, start: Start) -> Data:
    """For maximum likelihood."""
    cells = []
    for k, (fleet, survey) in enumerate(zip(layout.design.fleets, stock.fleets, strict=True)):
        place = slice(*fleet.ages), slice(*fleet.years)
        logs = _logs(stock, k)[place]
        seen = np.isfinite(logs)
        patterns, pattern = np.unique(
            np.vstack([0 * seen[:, 0], seen.T]), axis=0, return_inverse=True
        )
        scale = np.where(survey is stock.fleets[0], layout.scale[place], NONE)
        own = np.nan_to_num(logs), 1.0 * seen, 1.0 * ~seen, 1.0 * patterns, pattern.ravel()[1:]
        cells.append(Cells._make([*own, scale, layout.extra_sd[k][place]]))
    periods = np.searchsorted(layout.breaks, stock.years)
    flat = (x._replace(precision=0 * x.precision) for x in start[2:])
    held = np.full(len(start.fixed), np.nan)
    pairs = zip(layout.names, start.fixed, strict=True)
    walls = np.transpose(
        [_WALLS.get(name.split("[")[0], (x - _FAR, x + _FAR)) for name, x in pairs]
    )
    rest = 1.0 * walls, np.float64(_CORNER), held, np.float64(1), None
    data = Data._make([stock.biology, tuple(cells), periods, *flat, *rest])
    return with_idle_held(layout.design, data)


def informed(design: Design, data: Data) -> np.ndarray:
    """Whether each fixed effect has any bearing on the density."""
    used = [*design.f_sd, *design.f_shape, *design.n_sd]
    periodic = design.curve == recruitment.CONSTANT
    used += [x for k, x in enumerate(design.curve_indices) if not periodic or k in data.periods[1:]]
    for fleet, cells in zip(design.fleets, data.cells, strict=True):
        seen = np.asarray(cells.seen) > 0
        for own in (fleet.catchability, fleet.power, fleet.sd, fleet.link):
            used += np.array(own)[seen.any(1)].tolist()
        used += [*cells.scale[seen], *cells.extra_sd[seen], *fleet.correlating * bool(seen.any())]
        if fleet.follows in (kinds.TOTAL_CATCH, kinds.LANDINGS) and seen.any():
            used += design.fleets[0].sd
    return np.isin(np.arange(design.fixed), used) & np.isnan(data.held)


def with_idle_held(design: Design, data: Data) -> Data:
    """A fixed effect that does nothing gets a prior, which adds nothing at its mode."""
    precision = np.where(
        informed(design, data) | (data.priors.precision > 0), data.priors.precision, 1
    )
    return data._replace(priors=Normal._make([data.priors.mean, precision]))


def start_of(stock: Stock, layout: Layout) -> Start:
    """The numbers that would give the catches at a middling F, and the rest to suit them."""
    design, biology, groups = layout.design, stock.biology, [x.split("[")[0] for x in layout.names]
    z = np.asarray(biology.mortality) + _FIRST_F
    by_age = pd.DataFrame(_logs(stock, 0) - np.log(_FIRST_F * -np.expm1(-z) / z))
    by_year = by_age.interpolate(axis=1, limit_direction="both")
    log_n = by_year.interpolate(limit_direction="both").to_numpy()
    fixed = np.array([_GROUPS[x][0] for x in groups] + [0], float)
    spawners = np.log(np.sum(np.exp(log_n) * biology.maturity * biology.weight, 0))
    usual = float(spawners.mean()), float(log_n[0].mean())
    if design.curve in recruitment.CURVES:
        fixed[list(design.curve_indices)] = recruitment.CURVES[design.curve].start(*usual)
    else:
        fixed[list(design.curve_indices[: None if design.curve == recruitment.CONSTANT else 1])] = (
            usual[1]
        )
    for k, fleet in enumerate(design.fleets):
        whole = {kinds.MEAN_F: np.log(_FIRST_F), kinds.NUMBERS: np.log(np.exp(log_n).sum(0))}
        level = log_n if fleet.follows is None else whole.get(fleet.follows, spawners)
        gaps = pd.DataFrame((_logs(stock, k) - level)[slice(*fleet.ages)]).mean(axis=1).to_numpy()
        fixed[np.array(fleet.catchability)[np.isfinite(gaps)]] = gaps[np.isfinite(gaps)]
    by_state = np.vstack(
        [log_n, np.full((design.width - design.ages, design.years), np.log(_FIRST_F))]
    )
    states = np.pad(by_state.T, ((0, -design.years % design.reach), (0, 0))).reshape(design.blocks)
    means = [
        x if (own := _GROUPS[k][1]) is None else own for k, x in zip(groups, fixed, strict=False)
    ]
    priors = np.array(means, float), np.array([_GROUPS[x][2] for x in groups], float) ** -2
    first = by_state[:, 0], np.where(np.arange(design.width) < design.ages, *_FIRST_STATES) ** -2
    return Start(fixed[:-1], states, Normal._make(priors), Normal._make(first))


def first_frame(design: Design, data: Data, start: Start) -> np.ndarray:
    """A guess at a root of the covariance. A power is offset by its intercept."""
    frame = _FIRST_SCALE * np.eye(design.fixed + 1)
    for fleet, cells in zip(design.fleets, data.cells, strict=True):
        logs = np.sum(cells.logs, 1) / np.maximum(np.sum(cells.seen, 1), 1)
        for own, intercept, level in (
            (
                fleet.power,
                fleet.catchability,
                logs - np.append(start.fixed, 0)[list(fleet.catchability)],
            ),
            (fleet.link, fleet.sd, logs),
        ):
            frame[intercept, own] = -_FIRST_SCALE * level
    return frame[:-1, :-1]


def _logs(stock: Stock, fleet: int) -> np.ndarray:
    """On the model's ages and years. An index of biomass is at the first age."""
    table, logs = stock.fleets[fleet].table, np.full((len(stock.ages), len(stock.years)), np.nan)
    logs[np.ix_((table.ages - stock.ages[0]).clip(0), table.years - stock.years[0])] = np.log(
        table.values.T
    )
    return logs
