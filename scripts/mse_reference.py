"""A closed loop in plain NumPy, to test and to time the package against.

It takes only its draws and its random numbers from the package.
It covers a fit without compositions: Beverton-Holt, unfished at first, spawning as the year begins,
and yearly indices of the fishery's mid-year biomass. Futures are on the last axis of every array.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfish._runtime.engine import Engine
from jaxfish._workflows.advice.forecast import chosen_draws
from jaxfish._workflows.closed_loop.streams import Streams
from jaxfish._workflows.closed_loop.trials import STREAM

MAX_F = 3.0

Noise = Callable[[str, int], np.ndarray]  # so many rows of standard normals, of a named stream


class Fitted(NamedTuple):
    """What the loop needs of a fit. Draws are by year or by label, and then by draw."""

    life: dict[str, np.ndarray]  # by age and sex
    selectivity: np.ndarray  # by fleet, age and sex
    catch: pd.DataFrame
    reference: np.ndarray  # whether each year sets the fleets' shares
    indices: dict[str, pd.DataFrame]
    draws: dict[str, np.ndarray]
    bias_correction: bool


def fitted(result: Any) -> Fitted:
    tables, settings = result.tables, result.run["settings"]
    life, catch = tables["inputs/life_history"], tables["inputs/catch"].set_index("year")
    columns = {k: x.to_numpy().reshape(-1, life["sex"].nunique()) for k, x in life.items()}
    fleets = settings.get("fleets") or {"catch": {"selectivity": "selectivity"}}
    first, last = settings["model"].get("reference_years", [catch.index[-1]] * 2)
    posterior = result.posterior.stack(sample=("chain", "draw"))
    draws = {str(name): x.to_numpy().astype(float) for name, x in posterior.data_vars.items()}
    by_fleet = "fleet_f" in draws
    draws["fleet_f"] = (
        posterior["fleet_f"].transpose("year", ...).to_numpy() if by_fleet else draws["f"][:, None]
    )
    return Fitted(
        columns,
        np.array([columns[fleets[name]["selectivity"]] for name in catch]),
        catch,
        (catch.index >= first) & (catch.index <= last),
        {name: rows.set_index("year") for name, rows in tables["inputs/indices"].groupby("index")},
        draws,
        settings["model"]["bias_correction"],
    )


class Stock:
    """Some draws of a fit, at the end of its last year."""

    def __init__(self, fit: Fitted, which: np.ndarray) -> None:
        self.fit, self.draw = fit, {name: x[..., which] for name, x in fit.draws.items()}
        self.m, self.weight, self.spawning = (
            fit.life[name].reshape(-1, 1)
            for name in ("natural_mortality", "weight", "spawning_output")
        )
        self.selectivity = fit.selectivity.reshape(len(fit.selectivity), -1)
        self.sexes, self.first_age = fit.selectivity.shape[2], int(fit.life["age"].min())
        fishery = fit.catch.sum().to_numpy() / fit.catch.to_numpy().sum() @ self.selectivity
        self.vulnerable = fishery * self.weight[:, 0]
        m = fit.life["natural_mortality"]
        unfished = np.exp(-m.cumsum(0)) / self.sexes
        unfished[-1] /= 1 - np.exp(-m[-1])
        self.survivors, biomass = unfished.reshape(-1, 1) * self.draw["r0"], []
        for recruits, f in zip(self.draw["recruits"], self.draw["fleet_f"], strict=True):
            half = np.exp(-0.5 * (self.m + self.selectivity.T @ f))
            middle = self.older(self.survivors, recruits) * half
            biomass.append(self.vulnerable @ middle)
            self.survivors = middle * half
        self.log_biomass = np.log(biomass)
        shares = self.draw["fleet_f"][fit.reference].sum(0)
        self.at_msy = self.draw["f_msy"] * shares / shares.sum(0)
        taken = fit.catch[fit.reference].sum().to_numpy()
        self.shares = (taken / taken.sum())[:, None]

    def older(self, survivors: np.ndarray, recruits: np.ndarray) -> np.ndarray:
        numbers, k = np.empty_like(survivors), self.sexes
        numbers[:k], numbers[k:] = recruits / k, survivors[:-k]
        numbers[-k:] += survivors[-k:]
        return numbers

    def catch_at(self, numbers: np.ndarray, f: np.ndarray) -> np.ndarray:
        z = self.m + self.selectivity.T @ f
        return f * (self.selectivity @ (numbers * self.weight * (1 - np.exp(-z)) / z))

    def f_for(self, numbers: np.ndarray, catch: np.ndarray) -> np.ndarray:
        """Newton's method from Pope's approximation. A catch beyond reach is fished at MAX_F."""
        biomass, s = numbers * self.weight, self.selectivity
        exposed = s @ (biomass * np.exp(-0.5 * self.m))
        f = catch / np.maximum(exposed - 0.5 * catch, catch / MAX_F)
        for _ in range(50):
            z = self.m + s.T @ f
            alive = np.exp(-z)
            present = (1 - alive) / z
            mean, slope = s @ (biomass * present), biomass * (alive - present) / z
            if len(s) == 1:
                step = (catch - f * mean) / (mean + f * (s**2 @ slope))
            else:
                jacobian = np.einsum("kn,kc,jc,cn->nkj", f, s, s, slope, optimize=True)
                jacobian += mean.T[:, :, None] * np.eye(len(s))
                step = np.linalg.solve(jacobian, (catch - f * mean).T[..., None])[..., 0].T
            f, before = f + step, f
            f *= MAX_F / np.maximum(f.sum(0), MAX_F)
            if (np.abs(f - before) <= 2e-5 * f).all():
                break
        return f

    def index_errors(self, name: str, place: int, years: int, noise: Noise) -> np.ndarray:
        """Log q plus the autocorrelated error, in each future year."""
        rows = self.fit.indices[name]
        extra, se = self.draw["index_extra_sd"][place], rows["se_log"].to_numpy()
        variance = se[:, None] ** 2 + extra**2
        residuals = (
            np.log(rows[["value"]].to_numpy())
            - self.log_biomass[rows.index - self.fit.catch.index[0]]
        )
        precision = (1 / variance).sum(0)
        log_q = (residuals / variance).sum(0) / precision
        scaled, pairs = (
            (residuals - log_q) / variance**0.5,
            np.flatnonzero(np.diff(rows.index) == 1),
        )
        rho = np.clip((scaled[pairs] * scaled[pairs + 1]).mean(0) / (scaled**2).mean(0), 0, 0.9)
        first, kept = noise(f"start {name}", 2), rho ** (self.fit.catch.index[-1] - rows.index[-1])
        errors = _autocorrelated(
            noise(f"index {name}", years), rho, kept * scaled[-1] + (1 - kept**2) ** 0.5 * first[1]
        )
        return log_q + first[0] / precision**0.5 + np.hypot(np.median(se[-5:]), extra) * errors


def like_jaxfish(result: Any, count: int, seed: int = 0) -> tuple[Stock, Noise]:
    """The draws and the random numbers of the first so many futures of ``jaxfish.mse``."""
    fit, engine = fitted(result), Engine(seed)
    which = np.resize(chosen_draws(len(fit.draws["r0"]), seed), count)

    def noise(stream: str, years: int) -> np.ndarray:
        with engine.settings():
            chance = Streams(engine.key(STREAM), np.arange(1, count + 1, dtype="int32"), float)
            return np.asarray(chance.normal(stream, years))

    return Stock(fit, which), noise


def futures(
    stock: Stock, procedure: dict[str, Any], years: int, noise: Noise, scenario: dict[str, float]
) -> dict[str, np.ndarray]:
    """SSB, F, recruits and catch by year. ``procedure`` and ``scenario`` have a config's keys."""
    fit, draw, get, rule = stock.fit, stock.draw, procedure.get, procedure["rule"]
    r0, h, ssb0, sd = (draw[name] for name in ("r0", "steepness", "ssb0", "sigma_r"))
    past, lag, count = len(fit.catch), get("lag", 0), len(r0)
    log_recruits = sd * noise("recruitment", years) - fit.bias_correction * sd**2 / 2
    spread = scenario.get("implementation_sd", 0)
    compliance = (
        np.exp(spread * noise("implementation", years) - spread**2 / 2)
        if spread
        else np.ones((years, 1))
    )
    series, errors = {}, {}
    for name in get("indices", fit.indices) if rule.startswith("index") else ():
        series[name] = np.full((past + years, count), np.nan)
        series[name][fit.indices[name].index - fit.catch.index[0]] = fit.indices[name][["value"]]
        errors[name] = stock.index_errors(name, list(fit.indices).index(name), years, noise)
    if rule == "hockey_stick":
        z = noise("assessment", years + 1)
        blur = np.exp(
            get("assessment_sd", 0.3)
            * _autocorrelated(z[1:], get("assessment_autocorrelation", 0.7), z[0])
        )
    survivors, spawners, proposals = stock.survivors, list(draw["ssb"]), []
    advice = fit.catch.iloc[-1].sum() * stock.shares * np.ones(count)
    found = {name: np.empty((years, count)) for name in ("ssb", "f", "recruits", "catch")}
    for t in range(years):
        numbers = stock.older(survivors, np.zeros(count))
        parents = spawners[-stock.first_age] if stock.first_age else stock.spawning[:, 0] @ numbers
        recruits = 4 * h * r0 * parents / (ssb0 * (1 - h) + (5 * h - 1) * parents)
        recruits *= np.exp(log_recruits[t]) * scenario.get("recruitment", 1)
        numbers[: stock.sexes] = recruits / stock.sexes
        spawners.append(stock.spawning[:, 0] @ numbers)
        if rule in ("constant_f", "hockey_stick"):
            multiple, error = get("f_multiplier", 1.0), 1.0
            if rule == "hockey_stick":
                error = blur[t]
                multiple *= np.clip((error * spawners[-1] / ssb0 - 0.1) / 0.3, 0, 1)
            proposals.append(error * stock.catch_at(numbers, multiple * stock.at_msy))
        if t % get("interval", 1) == 0:
            last = advice.sum(0)
            if proposals:
                advice = proposals[max(t - lag, 0)]
            else:
                seen = [x[: past + t - lag] for x in series.values()]
                advice = stock.shares * _from_data(procedure, seen, past, last)
            if cap := get("max_change"):
                whole = advice.sum(0)
                mix = np.where(whole > 0, advice / np.maximum(whole, 1e-300), stock.shares)
                advice = mix * np.clip(whole, (1 - cap) * last, (1 + cap) * last)
        f = stock.f_for(numbers, advice * compliance[t])
        z = stock.m + stock.selectivity.T @ f
        half = np.exp(-0.5 * z)
        middle = numbers * half
        survivors = middle * half
        catch = f * (stock.selectivity @ (stock.weight * (numbers - survivors) / z))
        if series:
            change = np.log(stock.vulnerable @ middle) - stock.log_biomass[-1]
            level = stock.log_biomass[-1] + scenario.get("hyperstability", 1) * change
            level += (t + 1) * np.log1p(scenario.get("catchability_creep", 0))
            for name, values in series.items():
                values[past + t] = np.exp(level + errors[name][t])
        for name, x in zip(found, (spawners[-1], f.sum(0), recruits, catch.sum(0)), strict=True):
            found[name][t] = x
    return found


def metrics(stock: Stock, found: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """By future, with the default limit and short term."""
    ssb, catch, draw = found["ssb"] / stock.draw["ssb_msy"], found["catch"], stock.draw
    green = (ssb >= 1) & (found["f"] <= 1.001 * draw["f_msy"])
    waited = np.where((ssb >= 1).any(0), (ssb >= 1).argmax(0) + 1, len(ssb) + 1)
    return {
        "p_green": green.mean(0),
        "p_green_final": 1.0 * green[-1],
        "p_below_limit": (ssb < 0.5).mean(0),
        "p_ever_below_limit": 1.0 * (ssb < 0.5).any(0),
        "mean_catch": catch.mean(0),
        "short_term_catch": catch[:5].mean(0),
        "catch_variability": 2
        * np.abs(np.diff(catch, axis=0)).sum(0)
        / (catch[1:] + catch[:-1] + 1e-300).sum(0),
        "rebuilding_years": waited * (draw["ssb"][-1] < draw["ssb_msy"]),
    }


def _from_data(
    procedure: dict[str, Any], seen: list[np.ndarray], past: int, last: np.ndarray
) -> np.ndarray:
    window = procedure.get("window", 5)
    if procedure["rule"] == "constant_catch":
        return procedure["catch"] + 0 * last
    if procedure["rule"] == "index_slope":
        slopes = []
        for x in seen:
            years = np.flatnonzero(np.isfinite(x[-window:, 0]))
            centered = years - years.mean()
            slopes.append(centered @ np.log(x[-window:][years]) / (centered @ centered))
        return last * np.maximum(1 + procedure.get("gain", 1.0) * np.mean(slopes, 0), 0)
    levels = [np.nanmean(x[-window:], 0) / np.nanmean(x[past - 2 * window : past, 0]) for x in seen]
    level, target = np.mean(levels, 0), procedure.get("target", 1.5)
    return (
        procedure["catch"]
        / 2
        * np.where(level < 0.8, (level / 0.8) ** 2, 1 + (level - 0.8) / (target - 0.8))
    )


def _autocorrelated(noise: np.ndarray, rho: Any, before: np.ndarray) -> np.ndarray:
    found = (1 - rho**2) ** 0.5 * noise
    for row in found:
        row += rho * before
        before = row
    return found
