"""``jaxfish.advise``: catch advice and projections from a finished SSRA."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxfish._advice import checks, forecast
from jaxfish._advice.forecast import DRAWS, Member, chosen_draws
from jaxfish._advice.settings import Settings, check, idle_keys
from jaxfish._advice.tables import Advice, advice_for, lanes_of
from jaxfish._fits.ssra import sensitivity
from jaxfish._fits.ssra.stored import stored_problem
from jaxfish._inputs.ssra import fleet_mix
from jaxfish._io.config import validate
from jaxfish._report.sentences import last_estimates, moves_targets
from jaxfish._results.result import Result, load
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings
from jaxfish.models._ssra.problem import Problem


def advise(
    fit: Result | str | os.PathLike[str],
    *,
    reset: bool = False,
    seed: int = 0,
    precision: int = 64,
    device: str = "auto",
    quiet: bool = True,
    **settings: Any,
) -> Result:
    """Add catch advice and projections to a finished SSRA, without refitting it.

    Args:
        fit: A result of ``ssra`` or ``assess``, or its folder.
        reset: Whether to start from the default settings, and not from those of earlier advice.
        **settings: The keys of an assessment's ``[advice]`` section.

    Raises:
        InputError: If the result holds no SSRA, or a setting is wrong.
    """
    result = fit if isinstance(fit, Result) else load(fit)
    chosen, carried = settings_for(result, settings, reset)
    advised = with_advice(result, chosen, Engine(seed, precision, device, quiet))
    return replace(advised, checks=advised.checks + checks.carried_over_checks(carried))


def settings_for(
    result: Result, given: Mapping[str, Any], reset: bool = False
) -> tuple[Settings, dict[str, Any]]:
    """Also returns those that are carried over from the result's earlier advice."""
    earlier = {} if reset else result.run.get("advice", {}).get("settings", {})
    defaults = Settings().model_dump(mode="json")
    carried = {k: v for k, v in earlier.items() if k not in given and v != defaults.get(k)}
    return validate(carried | dict(given), Settings, "advice"), carried


def calls_for(problem: Problem, settings: Settings, engine: Engine) -> list[partial[Any]]:
    """Those that ``with_advice`` will most likely make, for ``Engine.prepare``."""
    return forecast.calls_for(problem, settings, lanes_of(settings), engine)


def with_advice(result: Result, settings: Settings, engine: Engine) -> Result:
    problem, findings = stored_problem(result), Findings()
    check(problem, settings, "advice, key '", findings)
    findings.stop_if_any()
    advice = advice_for([Member(problem, result)], settings, engine)
    moved = _sensitivity(problem, result, advice, settings, engine.seed)
    span = settings.selectivity_years or problem.inputs.reference_years
    verdicts = [
        *sensitivity.sensitivity_checks(problem, moved) * result.converged,
        *fleet_mix.mix_checks(problem.inputs.catch, span),
        *advice.checks,
        *checks.idle_checks(idle_keys(problem, settings)),
    ]
    tables, entry = dict(result.tables), record(advice, settings, engine)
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
    if moves_targets(settings) or max(gaps) > 0:  # as when a user has picked some of the draws
        return advice
    same = {"f_target": "f_msy", "ssb_target": "ssb_msy", "p_overfishing": "p_overfishing"}
    same |= {"p_overfished": "p_overfished"} if settings["overfished_threshold"] == 1 else {}
    for name, summarized in same.items():
        row = (advice["quantity"] == name) & (advice["basis"] == "msy")
        columns = ["value", *["lower", "upper", "mc_error"] * (not name.startswith("p_"))]
        advice.loc[row, columns] = own.loc[summarized, columns].to_numpy(float)
    return advice


def _sensitivity(
    problem: Problem, result: Result, advice: Advice, settings: Settings, seed: int
) -> pd.DataFrame:
    """Of the status, and of the limits. With a least sigma, the ABC just follows the OFL."""
    chosen = chosen_draws(result.posterior["ssb0"].size, seed)
    scores = {k: z[chosen] for k, z in sensitivity.prior_scores(problem, result.posterior).items()}
    draws = dict.fromkeys(
        ["ofl"] if settings.least_sigma else ["ofl", "abc"], np.asarray(advice.ofl)
    )
    limits = sensitivity.reweighted(scores, draws, {"abc": settings.p_star})
    if (status := result.tables.get(sensitivity.NAME)) is None:
        status = sensitivity.status_table(problem, result.posterior)
    return pd.concat([status[~status["quantity"].isin(["ofl", "abc"])], limits], ignore_index=True)
