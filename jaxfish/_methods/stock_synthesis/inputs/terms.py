"""The benchmarks and the forecast that a starter and a forecast file ask for."""

from typing import Any

import numpy as np

from jaxfish._methods.stock_synthesis.design import Management, Terms
from jaxfish._methods.stock_synthesis.inputs.files import Files
from jaxfish._methods.stock_synthesis.inputs.forecast_file import Span
from jaxfish._runtime.errors import Findings

_SCALED, _STATED, _AS_IN_YEARS = 1, 2, 3  # how a bycatch fleet's F is set
_LEAST_SHARE = 1e-6


def management_of(files: Files) -> Management:
    starter, own, recruiting = files.starter, files.forecast, files.control.recruits.recruiting
    curve_varies = any(
        files.control.lines[k].is_varying
        for k in (*recruiting.curve_indices, recruiting.regime_index)
    )
    basis = (
        1 if starter.depletion_basis in (2, 6) and not own.benchmarks else starter.depletion_basis
    )
    return Management(
        own.benchmarks,
        own.msy,
        moves_curve=curve_varies or not starter.keeps_curve,
        targets_virgin=basis == 1 and starter.keeps_curve,
        shares_as_forecast=own.shares_as_forecast,
        forecast=own.kind,
        years=own.years,
        loops=own.loops,
        first_random_loop=own.first_random_loop,
        rule=own.rule,
        anchor=own.anchor,
        catch_basis=own.catch_basis,
        recent_shares=own.recent_shares,
        averages_selectivity=own.averages_selectivity,
        averages_mortality=own.mortality_years is not None,
        depletion_basis=basis,
        spr_basis=starter.spr_basis,
        f_basis=starter.f_basis,
    )


def terms_of(files: Files, findings: Findings) -> Terms:
    own, fleets = files.forecast, np.array(files.control.landings.fleets) + 1
    biology, selectivity, shares = (_mean_of(files, x) for x in own.benchmark_years[:3])
    stated = np.zeros(len(fleets))
    for _, fleet, share in own.shares.values:
        stated[fleets == fleet] = share
    bycatch, catches = _bycatch(files, fleets), _catches(files, fleets, findings)
    needed = np.isin(fleets, files.data.bycatch.values[:, 0]) | catches["input_basis"].any(0)
    arrays = {
        "spr": own.spr,
        "depletion": own.depletion,
        "limit": own.limit,
        "biology_years": biology,
        "selectivity_years": selectivity,
        "share_years": shares,
        "forecast_f": own.f,
        "forecast_selectivity_years": _mean_of(files, own.selectivity_years),
        "forecast_mortality_years": _mean_of(files, own.mortality_years or own.selectivity_years),
        "forecast_share_years": _mean_of(files, own.share_years),
        "shares": stated / (stated.sum() or 1),
        "least_shares": _LEAST_SHARE * needed,
        "rule": own.points,
        "error_indices": np.array(files.control.recruits.error_indices or [-1] * own.years, int),
        "error_sd": own.error_sd or 1.0,
        "depletion_level": files.starter.depletion_level or 1.0,
    }
    return Terms(**{name: np.asarray(x) for name, x in (arrays | bycatch | catches).items()})  # type: ignore[arg-type]


def _mean_of(files: Files, span: Span) -> np.ndarray:
    years = np.arange(files.data.first, files.data.last + 1)
    inside = (years >= span[0]) & (years <= span[1])
    return inside / max(inside.sum(), 1)


def _bycatch(files: Files, fleets: np.ndarray) -> dict[str, Any]:
    rows = files.data.bycatch
    sound = np.isin(rows.values[:, 0], fleets) & np.isin(
        rows.values[:, 2], (_SCALED, _STATED, _AS_IN_YEARS)
    )
    files.data.words.require(rows, sound, "there is no such bycatch fleet, or way to set its F.")
    scaled, counted, set_f = np.ones(len(fleets)), np.ones(len(fleets)), np.zeros(len(fleets))
    years = np.zeros((files.data.last - files.data.first + 1, len(fleets)))
    for fleet, in_yield, way, first, last, _ in rows.values:
        k = np.searchsorted(fleets, fleet)
        scaled[k], counted[k], set_f[k] = way == _SCALED, in_yield != 2, first * (way == _STATED)
        years[:, k] = _mean_of(files, (first, min(last, files.last_year))) * (way == _AS_IN_YEARS)
    return {"scaled": scaled, "counted": counted, "set_f": set_f, "set_f_years": years}


def _catches(files: Files, fleets: np.ndarray, findings: Findings) -> dict[str, Any]:
    """By future year. A buffer or an allocation holds from its year on."""
    own = files.forecast
    years = files.data.last + 1 + np.arange(own.years)
    buffer, capped = np.zeros(len(years)), years >= own.first_capped
    for year, value in own.buffers:
        buffer[years >= min(year, years.max(initial=0))] = value
    inputs, basis = np.zeros((len(years), len(fleets))), np.zeros((len(years), len(fleets)), int)
    for line, (year, _, fleet, value, own_basis) in zip(*own.inputs, strict=True):
        cell = (years[:, None] == year) & (fleets == fleet) & (value >= 0)
        inputs[cell], basis[cell] = value, own_basis
        if not cell.any():
            findings.note(
                f"{own.words.at(line)}: this catch is negative, a survey's or outside the "
                "forecast, and is not used."
            )
    caps, total = np.full(inputs.shape, np.inf), np.full(len(years), np.inf)
    for fleet, cap in own.caps.values:
        caps[capped[:, None] & (fleets == fleet)] = cap if cap > 0 else np.inf
    for area, cap in own.area_caps.values:
        total[capped & (area == 1)] = cap if cap > 0 else np.inf
    count = own.allocation.values.shape[1] - 1
    groups, allocation = np.zeros((count, len(fleets))), np.zeros((len(years), count))
    for fleet, group in own.groups.values:
        groups[:, fleets == fleet] = np.arange(count)[:, None] + 1 == group
    for year, *shares in own.allocation.values:
        allocation[(years >= year) & capped] = np.array(shares) / (sum(shares) or 1)
    named = {"buffer": buffer, "inputs": inputs, "input_basis": basis, "caps": caps}
    return named | {"total_cap": total, "groups": groups, "allocation": allocation}
