"""From a forecast to the tables and the checklist of the advice."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxfish._io.checklist import Check
from jaxfish._runtime.engine import Engine
from jaxfish._workflows import fleet_mix
from jaxfish._workflows.advice import checks
from jaxfish._workflows.advice.catch_options import catch_options
from jaxfish._workflows.advice.forecast import Forecast, Member, begin, catch_in_weight
from jaxfish._workflows.advice.limits import COLUMNS, Draws, limits
from jaxfish._workflows.advice.projection import CONSTANT_CATCH, CONSTANT_F, CONTROL_RULE, Future
from jaxfish._workflows.advice.rebuilding import PLANS, rebuilding
from jaxfish._workflows.advice.settings import Settings

TABLES = ("advice", "advice_by_fleet", "projections", "kobe_matrix")
_CATCH_MULTIPLES = (0, 0.5, 0.75, 1, 1.25, 1.5)
_AT_TARGET = 1 + 1e-5  # fishing at the target F itself is not overfishing
_KOBE = ["catch", "year", "p_ssb_above_msy", "p_f_below_msy", "p_both", "p_catch_not_taken"]
_KINDS = {
    "constant_catch": CONSTANT_CATCH,
    "constant_f": CONSTANT_F,
    "control_rule": CONTROL_RULE,
    **PLANS,
}


class Advice(NamedTuple):
    tables: dict[str, pd.DataFrame]
    checks: list[Check]
    ofl: Draws  # of the first year, on the chosen basis
    effective_draws: float


def lanes_of(settings: Settings) -> int:
    """How many scenarios are projected at once."""
    catches = len(set(settings.catches)) if settings.catches else len(_CATCH_MULTIPLES) + 1
    return catches + len(set(settings.f_multipliers)) + 1


def advice_for(members: Sequence[Member], settings: Settings, engine: Engine) -> Advice:
    model, fit, _ = members[0]
    last_year, lanes = int(model.years[-1]), lanes_of(settings)
    forecast, interim = begin(members, settings, engine), []
    for year in sorted(settings.interim_catch):
        forecast, taken = forecast.interim(settings.interim_catch[year])
        interim.append(taken.year)
    advised = limits(forecast, last_year)
    ofl, abc, rows, verdicts = advised.first["ofl"], advised.first["abc"], advised.rows, []
    recent = catch_in_weight(model, fit)[fleet_mix.open_years(model.catch)[-1]] or abc
    catches = sorted(set(settings.catches or [m * recent for m in _CATCH_MULTIPLES] + [abc]))
    scenarios = [("constant_catch", level) for level in catches]
    scenarios += [("constant_f", multiple) for multiple in sorted(set(settings.f_multipliers))]
    scenarios.append(("control_rule", abc / ofl if ofl else 1.0))
    if settings.rebuild_by:
        highest = {
            "f_rebuild": model.max_f,
            "catch_rebuild": 20 * float(advised.ofl.max()),
        }
        plans, verdict = rebuilding(forecast, last_year, lanes, highest)
        scenarios += [(x["quantity"], x["value"]) for x in plans if x["quantity"] in PLANS]
        rows, verdicts = rows + plans, [verdict]
    rules = [(_KINDS[name], level) for name, level in scenarios]
    future = forecast.project(rules, lanes, settings.horizon(last_year))
    for earlier in reversed(interim):
        future = jax.tree.map(_before, earlier, future)
    table = _projections(forecast, future, scenarios, last_year)
    table = _with_first_catches(forecast, table, advised.first["control_rule_catch"], last_year)
    kobe = table[table["scenario"] == "constant_catch"].rename(columns={"level": "catch"})
    advice = pd.DataFrame(rows, columns=COLUMNS)
    advice = advice.astype({"year": "Int64"} | dict.fromkeys(COLUMNS[3:], float))
    every = advice, advised.by_fleet, table, kobe[_KOBE].reset_index(drop=True)
    verdicts += [
        *checks.interim_checks(interim, last_year),
        *checks.fleet_checks(settings, forecast.fleets, advice, advised.by_fleet),
        checks.catch_check(table[table["year"] >= settings.first_year(last_year)]),
        *checks.proxy_checks(settings.spr, forecast.targets),
    ]
    options, more = catch_options(members, forecast, interim) if settings.has_options else ({}, [])
    tables = dict(zip(TABLES, every, strict=True)) | options
    return Advice(tables, verdicts + more, advised.ofl, forecast.effective)


def _before(year: np.ndarray, later: np.ndarray) -> np.ndarray:
    return np.concatenate([np.broadcast_to(year, later[:, :1].shape), later], 1)


def _with_first_catches(
    forecast: Forecast, table: pd.DataFrame, by_rule: float, last_year: int
) -> pd.DataFrame:
    """Each scenario's catch in the advice's first year, and the risk of taking just that.

    Under an F or a rule each draw takes a catch of its own, but a manager has to set one.
    """
    first = table[table["year"] == forecast.settings.first_year(last_year)]
    constant = first["scenario"].isin(["constant_catch", "catch_rebuild"])
    catches = first["level"].where(constant, first["catch_median"])
    catches = catches.mask(first["scenario"] == "control_rule", by_rule)
    risks = 1 - first["p_f_below_target" if forecast.basis else "p_f_below_msy"]
    for row, catch in catches[~constant].items():
        f = np.asarray(forecast.interim(catch)[1].year.f)
        risks[row] = np.mean(f / forecast.targets.f[forecast.basis] > _AT_TARGET)
    return table.assign(catch_to_set=catches, p_overfishing_if_set=risks)


def _projections(
    forecast: Forecast, future: Future, scenarios: list[tuple[str, float]], last_year: int
) -> pd.DataFrame:
    f_msy, ssb_msy = forecast.targets.f[0], forecast.targets.ssb[0]
    ssb, f, years = np.asarray(future.ssb / ssb_msy), np.asarray(future.f / f_msy), len(future.f[0])
    above, below = ssb >= 1, f <= _AT_TARGET
    names, levels = zip(*scenarios, strict=True)
    columns: dict[str, np.ndarray] = {
        "scenario": np.repeat(names, years),
        "level": np.repeat(levels, years).astype(float),
        "year": np.tile(last_year + 1 + np.arange(years), len(names)),
    }
    for name, draws in (("catch", future.catch), ("ssb_over_ssb_msy", ssb), ("f_over_f_msy", f)):
        bands = np.quantile(draws, [0.5, 0.025, 0.975], axis=-1).astype(float)
        columns |= {
            f"{name}_{k}": x for k, x in zip(("median", "lower", "upper"), bands, strict=True)
        }
    events = {
        "p_ssb_above_msy": above,
        "p_f_below_msy": below,
        "p_both": above & below,
        "p_overfished": ssb < forecast.settings.overfished_threshold,
        "p_rebuilt": np.logical_or.accumulate(above, 1) | (forecast.last["ssb"] >= ssb_msy),
        "p_catch_not_taken": ~np.asarray(future.solved),
    }
    if basis := forecast.basis:
        status = np.asarray(future.ssb / forecast.targets.ssb[basis])
        within = np.asarray(future.f / forecast.targets.f[basis]) <= _AT_TARGET
        columns["ssb_over_target_median"] = np.median(status, -1).astype(float)
        events |= {
            "p_ssb_above_target": status >= 1,
            "p_f_below_target": within,
            "p_both_targets": (status >= 1) & within,
            "p_overfished_by_target": status < forecast.settings.overfished_threshold,
        }
    columns |= {name: event.mean(-1) for name, event in events.items()}
    return pd.DataFrame({name: x.ravel() for name, x in columns.items()})
