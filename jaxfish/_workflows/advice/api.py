"""Catch advice and projections from a finished fit."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxfish._io.config import validate
from jaxfish._results.report.sentences import last_estimates, moves_targets
from jaxfish._results.result import Result
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings
from jaxfish._workflows import fleet_mix
from jaxfish._workflows.advice import catch_options, checks, forecast
from jaxfish._workflows.advice.forecast import DRAWS, Member, chosen_draws
from jaxfish._workflows.advice.settings import Settings, check, idle_keys
from jaxfish._workflows.advice.tables import Advice, advice_for, lanes_of
from jaxfish._workflows.contract import FittedStock
from jaxfish._workflows.fit import sensitivity


def settings_for(
    result: Result, changes: Mapping[str, Any], reset: bool = False
) -> tuple[Settings, dict[str, Any]]:
    """Also returns those that are carried over from the result's earlier advice."""
    earlier = {} if reset else result.run.get("advice", {}).get("settings", {})
    own = result.run.get("advice_defaults", {})
    defaults = Settings().model_dump(mode="json") | own
    carried = {k: v for k, v in earlier.items() if k not in changes and v != defaults.get(k)}
    return validate(with_defaults(own, carried | dict(changes)), Settings, "advice"), carried


def with_defaults(defaults: Mapping[str, Any], chosen: Mapping[str, Any]) -> dict[str, Any]:
    """A model's own basis is a default only beside its own proxies."""
    usual = {k: x for k, x in defaults.items() if k != "basis" or "spr" not in chosen}
    return usual | dict(chosen)


def calls_for(
    model: FittedStock, rows: int, settings: Settings, engine: Engine
) -> list[partial[Any]]:
    """Those that ``with_advice`` will most likely make of draws with so many ``rows``."""
    return forecast.calls_for(model, rows, settings, lanes_of(settings), engine)


def with_advice(model: FittedStock, result: Result, settings: Settings, engine: Engine) -> Result:
    findings = Findings()
    check(model, settings, "advice, key '", findings)
    findings.stop_if_any()
    advice = advice_for([Member(model, result)], settings, engine)
    moved = _sensitivity(model, result, advice, settings, engine.seed)
    evaluated = result.run["settings"].get("method") == "evaluate"
    span = settings.selectivity_years or model.reference_years
    with_priors = result.converged and not evaluated and "ices" not in result.run
    verdicts = [
        *sensitivity.sensitivity_checks(model, moved) * with_priors,
        *fleet_mix.mix_checks(model.catch, span),
        *advice.checks,
        *checks.forecast_checks(result.summary, advice.tables["advice"], settings),
        *checks.idle_checks(idle_keys(model, settings)),
    ]
    tables = {name: x for name, x in result.tables.items() if name not in catch_options.TABLES}
    entry = record(advice, settings, engine)
    earlier = result.run.get("advice", {})
    if "comparison" in tables and any(entry[k] != earlier.get(k) for k in ("settings", "seed")):
        # The sensitivity runs were advised on other terms, and their draws are gone.
        advised = tables["comparison"]["quantity"].isin(advice.tables["advice"]["quantity"])
        stale = advised & (tables["comparison"]["quantity"] != "depletion")
        tables["comparison"] = tables["comparison"][~stale].reset_index(drop=True)
        verdicts += checks.agreement_checks(tables["comparison"])
    renewed = {*checks.NAMES, *(verdict.name for verdict in verdicts)}
    tables |= advice.tables | {sensitivity.NAME: moved}
    tables["advice"] = _as_summarized(tables["advice"], result, entry["settings"])
    return replace(
        result,
        tables=tables,
        checks=[verdict for verdict in result.checks if verdict.name not in renewed] + verdicts,
        run=result.run | {"advice": entry},
    )


def record(advice: Advice, settings: Settings, engine: Engine) -> dict[str, Any]:
    """The entry ``advice`` of ``run.json``."""
    return {
        "settings": settings.model_dump(mode="json", exclude_none=True),
        "seed": engine.seed,
        "draws": DRAWS,
        "effective_draws": float(advice.effective_draws),
    }


def _as_summarized(advice: pd.DataFrame, fit: Result, settings: dict[str, Any]) -> pd.DataFrame:
    """What the summary has too takes the summary's value, which rests on every draw."""
    own, advice = last_estimates(fit).set_index("quantity"), advice.copy()
    gaps = (
        abs(float(fit.posterior[name].median()) - own["value"][name]) - 5 * own["mc_error"][name]
        for name in ("f_msy", "ssb_msy")
    )
    apart = moves_targets(settings) or "advice_defaults" in fit.run
    if apart or max(gaps) > 0:  # as when a user has picked some of the draws
        return advice
    same = {"f_target": "f_msy", "ssb_target": "ssb_msy", "p_overfishing": "p_overfishing"}
    same |= {"p_overfished": "p_overfished"} if settings["overfished_threshold"] == 1 else {}
    for name, summarized in same.items():
        row = (advice["quantity"] == name) & (advice["basis"] == "msy")
        columns = ["value", *["lower", "upper", "mc_error"] * (not name.startswith("p_"))]
        advice.loc[row, columns] = own.loc[summarized, columns].to_numpy(float)
    return advice


def _sensitivity(
    model: FittedStock, result: Result, advice: Advice, settings: Settings, seed: int
) -> pd.DataFrame:
    """Of the status, and of the limits. With a least sigma, the ABC just follows the OFL."""
    chosen = chosen_draws(result.posterior["ssb0"].size, seed)
    scores = {k: z.ravel()[chosen] for k, z in model.prior_scores(result.posterior).items()}
    draws = dict.fromkeys(
        ["ofl"] if settings.least_sigma else ["ofl", "abc"], np.asarray(advice.ofl)
    )
    limits = sensitivity.reweighted(scores, draws, {"abc": settings.p_star})
    if (status := result.tables.get(sensitivity.NAME)) is None:
        status = sensitivity.status_table(model, result.posterior)
    return pd.concat([status[~status["quantity"].isin(["ofl", "abc"])], limits], ignore_index=True)
