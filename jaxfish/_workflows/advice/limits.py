"""The overfishing limit and the acceptable catch, year by year, in all and by fleet."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from scipy.special import ndtri

from jaxfish._workflows.advice.forecast import Forecast
from jaxfish._workflows.advice.projection import Taken, control_rule

Draws = Float[np.ndarray | Array, " draw"]
Row = dict[str, Any]

COLUMNS = ["quantity", "basis", "year", "value", "lower", "upper", "mc_error"]
_BY_FLEET = ["quantity", "basis", "year", "fleet", "kind", "weight", "numbers"]


class Limits(NamedTuple):
    rows: list[Row]
    by_fleet: pd.DataFrame
    first: dict[str, float]  # the first year's catches, on the chosen basis
    ofl: Draws  # of that year, on that basis


def limits(forecast: Forecast, last_year: int) -> Limits:
    """From the first year of the advice. Each later one assumes that the advice was taken."""
    settings, rows, by_fleet, firsts = forecast.settings, [], [], []
    first_year, depletions = settings.first_year(last_year), []
    for number, basis in enumerate(settings.bases):
        now = forecast
        for year in range(first_year, first_year + settings.advice_years):
            ahead = now.taking(0, number)[1]
            own, keys = _of_year(forecast, ahead), {"basis": basis, "year": year}
            catches = {k: own[k]["value"] for k in ("ofl", "abc", "control_rule_catch")}
            taken = {name: now.taking(catch, number) for name, catch in catches.items()}
            for name, (_, one) in taken.items():
                shares = _by_fleet(forecast, one)
                by_fleet += [{"quantity": name, **keys, **share} for share in shares]
                own |= _by_kind(name, own[name], shares)
            rows += [{"quantity": name, **keys, **row} for name, row in own.items()]
            if year == first_year:
                firsts.append((catches, ahead.ofl))
            if number == forecast.basis:
                depletion = band(forecast, ahead.depletion)
                depletions.append({"quantity": "depletion", "basis": "", "year": year, **depletion})
            now = taken[settings.taken][0]
        rows += [row | {"basis": basis} for row in _status(forecast, number, last_year)]
    table = pd.DataFrame(by_fleet, columns=_BY_FLEET)
    return Limits(rows + depletions, table, *firsts[forecast.basis])


def quantile(forecast: Forecast, draws: Draws, level: float) -> Row:
    """Its Monte Carlo error is half the gap between the quantiles one binomial SD either side."""
    reach = np.sqrt(level * (1 - level) / forecast.effective)
    low, value, high = np.quantile(draws, np.clip([level - reach, level, level + reach], 0, 1))
    return {"value": float(value), "mc_error": (high - low) / 2}


def band(forecast: Forecast, draws: Draws) -> Row:
    lower, upper = np.quantile(draws, [0.025, 0.975])
    return quantile(forecast, draws, 0.5) | {"lower": lower, "upper": upper}


def probability(forecast: Forecast, event: np.ndarray) -> Row:
    share = float(np.mean(event))
    return {"value": share, "mc_error": np.sqrt(share * (1 - share) / forecast.effective)}


def _of_year(forecast: Forecast, ahead: Taken) -> dict[str, Row]:
    settings, ofl = forecast.settings, band(forecast, ahead.ofl)
    sigma = float(np.log(np.maximum(ahead.ofl, 1e-6 * ofl["value"] + 1e-30), dtype=float).std())
    abc = quantile(forecast, ahead.ofl, settings.p_star)
    if settings.least_sigma:
        sigma = max(sigma, settings.least_sigma)
        abc = _times({k: ofl[k] for k in abc}, np.exp(ndtri(settings.p_star) * sigma))
    depletion = np.median(ahead.depletion, keepdims=True)
    return {
        "ofl": ofl,
        "abc": abc,
        "control_rule_catch": _times(abc, float(control_rule(depletion, settings.control_rule)[0])),
        "sigma": {"value": sigma},
        "buffer": {"value": abc["value"] / ofl["value"] if ofl["value"] else 1.0},
    }


def _times(row: Row, factor: float) -> Row:
    return {key: factor * value for key, value in row.items()}


def _by_fleet(forecast: Forecast, taken: Taken) -> list[Row]:
    """Weights are means, so that they add up."""
    discards = forecast.settings.discards(forecast.fleets)
    return [
        {
            "fleet": fleet,
            "kind": "discards" if fleet in discards else "landings",
            "weight": weight.mean(dtype=float),
            "numbers": float(np.median(numbers)),
        }
        for fleet, weight, numbers in zip(forecast.fleets, taken.weight, taken.numbers, strict=True)
    ]


def _by_kind(name: str, whole: Row, shares: list[Row]) -> dict[str, Row]:
    """None for a stock without a fleet of discards."""
    if all(share["kind"] == "landings" for share in shares):
        return {}
    return {
        f"{name}_{kind}": {
            "value": (weight := sum(x["weight"] for x in shares if x["kind"] == kind)),
            "mc_error": whole["mc_error"] * weight / (whole["value"] or 1),
        }
        for kind in ("landings", "discards")
    }


def _status(forecast: Forecast, basis: int, year: int) -> list[Row]:
    f, ssb, settled, _ = (np.asarray(x[basis]) for x in forecast.targets)
    last, threshold = forecast.last, forecast.settings.overfished_threshold
    dated = {"year": year}
    rows = {
        "f_target": band(forecast, f),
        "ssb_target": band(forecast, ssb),
        "p_overfished": probability(forecast, last["ssb"] < threshold * ssb) | dated,
        "p_overfishing": probability(forecast, last["f"] > f) | dated,
        "p_collapse": probability(forecast, settled <= 0),
    }
    if basis:
        rows["ssb_equilibrium"] = band(forecast, settled)
        below = probability(forecast, last["ssb"] < threshold * settled)
        rows["p_overfished_at_equilibrium"] = below | dated
    return [{"quantity": name, **row} for name, row in rows.items()]
