"""The constant F, and the constant catch, that rebuild a stock in time."""

import numpy as np

from jaxfish._io.checklist import Check, warn_if
from jaxfish._workflows.advice.forecast import DRAWS, Forecast
from jaxfish._workflows.advice.limits import Row, probability
from jaxfish._workflows.advice.projection import CONSTANT_CATCH, GIVEN_F

_LEVELS, _MOST_ROUNDS = 8, 12  # each round narrows the search to one gap between its levels
_CLOSE = 1e-4  # it ends when the gap is this share of the level, and decides one draw at most
PLANS = {"f_rebuild": GIVEN_F, "catch_rebuild": CONSTANT_CATCH}


def rebuilding(
    forecast: Forecast, last_year: int, lanes: int, highest: dict[str, float]
) -> tuple[list[Row], Check]:
    """``highest`` bounds each search. A stock is rebuilt if its SSB is at the target that year."""
    settings, target = forecast.settings, forecast.targets.ssb[forecast.basis]
    assert settings.rebuild_by
    first_year, wanted = settings.first_year(last_year), settings.rebuild_probability

    def rebuilt(kind: int, levels: np.ndarray) -> np.ndarray:
        """By level, year and draw, up to the year that counts."""
        future = forecast.project([(kind, x) for x in levels], lanes, settings.horizon(last_year))
        return np.asarray(future.ssb >= target)[:, : (settings.rebuild_by or 0) - first_year + 1]

    rested = rebuilt(GIVEN_F, np.zeros(1))[0]
    rows = {"p_rebuilt_unfished": probability(forecast, rested[-1])}
    if (reached := rested.mean(-1) >= wanted).any():
        rows["years_to_rebuild_unfished"] = {"value": float(np.argmax(reached))}
    for name, kind in PLANS.items() if reached[-1] else ():
        low, high, tried = 0.0, highest[name], {0.0: rested[-1].mean()}
        for _ in range(_MOST_ROUNDS):
            levels = np.linspace(low, high, _LEVELS + 1)[1:]
            tried |= dict(zip(levels, rebuilt(kind, levels)[:, -1].mean(-1), strict=True))
            low = max(level for level, share in tried.items() if share >= wanted)
            high = min((level for level in tried if level > low), default=low)
            if (tried[low] - tried[high]) * DRAWS <= 1 and high - low <= _CLOSE * high:
                break
        # The levels that would meet a probability one Monte Carlo error higher, or lower.
        reach, grid = np.sqrt(wanted * (1 - wanted) / forecast.effective), sorted(tried)[::-1]
        ends = np.interp([wanted - reach, wanted + reach], [tried[x] for x in grid], grid)
        rows[name] = {"value": low, "mc_error": np.ptp(ends) / 2}
    keys = {"basis": settings.basis, "year": settings.rebuild_by}
    closed = "With no fishing" + " but the fixed catches" * bool(settings.fixed_catch)
    text = f"{closed}, the stock is rebuilt in {keys['year']} in {rested[-1].mean():.0%} of draws."
    remedy = f"So no F or catch reaches {wanted:.0%}. Choose a later year."
    loose = reached[-1] and rows["f_rebuild"]["value"] > np.median(
        forecast.targets.f[forecast.basis]
    )
    if loose:
        remedy = (
            "But the F that just gets there is above the target F, so it is no basis for advice."
        )
    verdict = warn_if("rebuilding", loose or not reached[-1], f"{text} {remedy}", text)
    return [{"quantity": name, **keys, **row} for name, row in rows.items()], verdict
