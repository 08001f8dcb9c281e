"""The catch options of ICES advice, and the simulation that finds their reference points."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from scipy.special import ndtri

from jaxfish._cpu.noise import normal
from jaxfish._cpu.rows import total
from jaxfish._io.checklist import Check, rounded
from jaxfish._results.result import Result
from jaxfish._runtime.engine import compile_quickly
from jaxfish._workflows.advice import projection
from jaxfish._workflows.advice.forecast import PIECE, Forecast, Member, begin
from jaxfish._workflows.advice.settings import Settings
from jaxfish._workflows.advice.targets import Fishery

TABLES = ("catch_options", "reference_points")
_RISK = 0.05
_LEAST_SIGMA = 0.2  # of the log of the last SSB, for Bpa
_YEARS, _COUNTED, _ONE_IN, _LEVELS = 100, 50, 4, 25  # of the long simulation
_MEMORY = 0.4  # of the error in its F, from one year to the next


class Plans(NamedTuple):
    f: Float[Array, "plan year"]  # NaN keeps each draw's last
    trigger: Float[Array, ""]  # the SSB below which F falls in proportion
    error: Float[Array, ""]  # the SD of the log of the F that is taken over that


def fished(
    key: PRNGKeyArray, first: Fishery, last_f: Array, plans: Plans, *, one_in: int, kept: int
) -> Float[Array, "plan kept 3 draw"]:
    """SSB, F and catch in the last years that are ``kept``. Every plan meets the same luck."""
    first, last_f = jax.tree.map(
        lambda x: x[..., ::one_in] if x.shape[-1:] == (PIECE,) else x, (first, last_f)
    )
    years = jnp.arange(plans.f.shape[1], dtype="int32")
    noise = jax.vmap(lambda k: projection.noise_of(key, first, first.year + k))(years)
    errors = normal(jax.random.split(key)[0], (len(years) + 1, len(last_f)), last_f.dtype)

    def step(state: PyTree, inputs: tuple[Array, Array, Array]) -> tuple[PyTree, Array]:
        (population, deviation, error), (f, noise, new) = state, inputs
        now = first.state._replace(population=population, deviation=deviation)
        coming = projection.coming_year(first._replace(state=now), noise)
        error = _MEMORY * error + (1 - _MEMORY**2) ** 0.5 * new
        share = jnp.fmin(coming.depletion() * now.stock.ssb0 / plans.trigger, 1)
        f = jnp.where(jnp.isnan(f), last_f, f) * share * jnp.exp(plans.error * error)
        after, year = coming.at(coming.divided_f(f))
        rows = jnp.stack([year.ssb, total(year.f), total(year.catch)])
        return (after.state.population, after.state.deviation, error), rows

    start = first.state.population, first.state.deviation, errors[0]
    return jax.vmap(lambda f: lax.scan(step, start, (f, noise, errors[1:]))[1][-kept:])(plans.f)


compile_quickly(fished, seldom_run=True)


def catch_options(
    members: Sequence[Member], forecast: Forecast, interim: Sequence[projection.Future]
) -> tuple[dict[str, pd.DataFrame], list[Check]]:
    """The ``forecast`` has taken the interim catches. Later years until the options' keep F."""
    settings, last = forecast.settings, int(members[0].model.years[-1])
    points = _reference_points(members, forecast)
    f_msy, trigger, limit = (points[x][0] for x in ("f_msy", "msy_b_trigger", "b_lim"))
    waiting = max((settings.catch_options_year or 0) - settings.first_year(last), 0)
    last_f = np.asarray(interim[-1].f if interim else forecast.last["f"])

    def outcomes(levels: list[float]) -> np.ndarray:
        f = np.c_[np.full((len(levels), waiting), np.nan), levels, levels]
        return _simulated(forecast, last_f, Plans._make([f, 0.0, 0.0]), 1, 2)

    options = {"MSY approach": f_msy, "F = Fmsy": f_msy, "F status quo": np.nan, "F = 0": 0.0}
    at_f_msy = np.median(outcomes(list(options.values()))[0, 0, 0])
    options["MSY approach"] *= min(at_f_msy / trigger, 1)
    (ssb, f, catch), (later, _, _) = np.moveaxis(outcomes(list(options.values())), 0, 2)
    table = pd.DataFrame({"basis": list(options), "year": settings.first_year(last) + waiting})
    table["f"] = np.median(f, 1)
    for name, draws in (("catch", catch), ("ssb", ssb), ("ssb_next_year", later)):
        bands = np.quantile(draws, [0.5, 0.025, 0.975], axis=1)
        table[[name, f"{name}_lower", f"{name}_upper"]] = bands.T.astype(float)
    table["ssb_change"] = table["ssb_next_year"] / table["ssb"] - 1
    table["p_below_b_lim"] = np.mean(later < limit, 1)
    rows = [(name, *x) for name, x in points.items()]
    own = table, pd.DataFrame(rows, columns=["quantity", "value", "source"])
    return dict(zip(TABLES, own, strict=True)), _checks(table, points)


def _simulated(
    forecast: Forecast, last_f: np.ndarray, plans: Plans, one_in: int, kept: int
) -> np.ndarray:
    engine, ends = forecast.engine, np.cumsum([x.kept for x in forecast.pieces])

    def run(piece: PyTree) -> np.ndarray:
        own = engine.cast((np.resize(last_f[ends[piece.number] - piece.kept :], PIECE), plans))
        key = engine.key(5, piece.number)
        rows = engine.call(fished, key, piece.fishery, *own, one_in=one_in, kept=kept)
        return np.asarray(rows[..., : -(-piece.kept // one_in)])

    return np.concatenate(engine.map(run, forecast.pieces), -1)


def _reference_points(
    members: Sequence[Member], forecast: Forecast
) -> dict[str, tuple[float, str]]:
    """Each with its source."""
    settings, fits = forecast.settings, [x.fit for x in members]
    least = np.dot([_least_ssb(x) for x in fits], [x.weight for x in members])
    points = {"b_lim": _given(settings.b_lim) or (float(least), "the least SSB")}
    sigma = max(float(np.std(np.log(forecast.last["ssb"]))), _LEAST_SIGMA)
    points["b_pa"] = (
        points["b_lim"][0] * np.exp(ndtri(1 - _RISK) * sigma),
        f"Blim with an SD of {sigma:.2f}",
    )
    points["msy_b_trigger"] = _given(settings.msy_b_trigger) or (points["b_pa"][0], "Bpa")
    if given := _given(settings.f_msy):
        return points | {"f_msy": given}
    from scipy.interpolate import CubicSpline  # slow to import, and only ICES advice needs it

    long_run = begin(members, _for_the_long_run(settings), forecast.engine)
    highest = min(2 * np.quantile(long_run.targets.f[0], 0.9), members[0].model.max_f)
    levels, fine = (highest * np.linspace(0, 1, x) ** 2 for x in (_LEVELS, 2001))

    def simulated(trigger: float) -> np.ndarray:
        plans = Plans._make([np.outer(levels, np.ones(_YEARS)), trigger, settings.advice_error])
        return _simulated(long_run, forecast.last["f"], plans, _ONE_IN, _COUNTED)

    yields = np.median(simulated(0.0)[:, :, 2], (1, 2))
    risks = np.mean(simulated(points["msy_b_trigger"][0])[:, :, 0] < points["b_lim"][0], (1, 2))
    best = float(fine[np.argmax(CubicSpline(levels, yields)(fine))])
    safe = float(
        fine[np.interp(fine, levels, np.maximum.accumulate(risks)) <= _RISK].max(initial=0)
    )
    source = "simulated" if best <= safe else "simulated, and capped by Fp05"
    bounded = " (the highest that was tried)"
    return points | {
        "f_highest_yield": (best, "simulated" + bounded * bool(best == highest)),
        "f_p05": (safe, "simulated" + bounded * bool(safe == highest)),
        "f_msy": (min(best, safe), source),
    }


def _given(value: float | None) -> tuple[float, str] | None:
    return None if value is None else (value, "given")


def _least_ssb(fit: Result) -> float:
    return float(fit.summary["median"][fit.summary["quantity"] == "ssb"].min())


def _for_the_long_run(settings: Settings) -> Settings:
    """With the biology and the recruits of the reference points, and not those of the forecast."""
    own = (name for name, _ in settings if name.startswith("forecast_"))
    return settings.model_copy(update=dict.fromkeys(own))


def _checks(table: pd.DataFrame, points: dict[str, tuple[float, str]]) -> list[Check]:
    checks, (advised, *_, closed) = [], table.itertuples()
    if found := [x for x in ("f_msy", "msy_b_trigger", "b_lim") if points[x][1] != "given"]:
        values = ", ".join(f"{x} = {rounded(points[x][0])}" for x in found)
        text = f"These come from the fit: {values}. If there are agreed values, give them."
        checks.append(Check("reference_points", "warn", text))
    if advised.p_below_b_lim > _RISK:
        text = (
            f"Under the MSY approach SSB is below Blim in {advised.year + 1} with a chance of "  # type: ignore[operator]
            f"{advised.p_below_b_lim:.0%}, and without a catch {closed.p_below_b_lim:.0%}. The "
            "catch has not been cut for that."
        )
        checks.append(Check("below_b_lim", "warn", text))
    return checks
