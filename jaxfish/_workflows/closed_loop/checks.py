"""A strategy evaluation's checklist."""

import numpy as np
import pandas as pd

from jaxfish._io.checklist import Check, warn_if
from jaxfish._results.result import Result
from jaxfish._workflows.advice.checks import NAMES as OF_ADVICE
from jaxfish._workflows.closed_loop.config import Scenario
from jaxfish._workflows.closed_loop.plan import Plan

_MOST_ERROR = 0.025  # of a probability
_MOST_UNTAKEN = 0.05
_MOST_BIAS = 0.2  # in the log of depletion


def checks(plan: Plan, fit: Result, performance: pd.DataFrame, replicates: int) -> list[Check]:
    def rows(metric: str) -> pd.DataFrame:
        return performance[performance["metric"] == metric]

    queried = sorted({check.name for check in fit.checks if check.status != "pass"} - {*OF_ADVICE})
    error = performance["mc_error"][performance["metric"].str.startswith("p_")].max()
    error = max(error, 1 / replicates)  # an event that a few futures never show may yet be common
    precise = f"A probability has a Monte Carlo error of up to {error:.3f}."
    short = rows("p_catch_not_taken").query("value > @_MOST_UNTAKEN")
    refits = [name for name, own in plan.procedures.items() if own.rule == "refit"]
    assessed = rows("assessment_error").query("scenario == 'base' and procedure in @refits")
    return [
        *_decisions(plan, rows("failed_decisions"), replicates),
        *([refit_bias(assessed)] if refits and plan.scenarios["base"] == Scenario() else []),
        warn_if(
            "operating_model",
            queried,
            f"The futures are only as good as their stock, whose checklist queries: "
            f"{', '.join(queried)}.",
            "The stock's own checklist has no warning.",
        ),
        warn_if("monte_carlo", error > _MOST_ERROR, f"{precise} Raise --replicates.", precise),
        warn_if(
            "catch_not_taken",
            len(short),
            f"In over {_MOST_UNTAKEN:.0%} of years the stock could not supply the catch, and was "
            "fished at max_f, under "
            + ", ".join(short["procedure"] + " (" + short["scenario"] + ")")
            + ".",
            f"Every procedure's catch could be taken in {1 - _MOST_UNTAKEN:.0%} of years or more.",
        ),
    ]


def refit_bias(errors: pd.DataFrame) -> Check:
    """From the rows of ``assessment_error`` where the refitted model is the true one."""
    far = errors[errors["value"].abs() > np.maximum(_MOST_BIAS, 2 * errors["mc_error"])]
    biases = ", ".join(
        f"{abs(np.expm1(row.value)):.0%} too {'high' if row.value > 0 else 'low'} under "
        f"{row.procedure}"
        for row in far.itertuples()
    )
    return warn_if(
        "refit_bias",
        biases,
        f"The refits put depletion {biases}. They are approximate, so the same rule on a full "
        "posterior may fare differently. The rule hockey_stick shows it without that bias.",
        "The refits show no large bias in depletion.",
    )


def _decisions(plan: Plan, failures: pd.DataFrame, replicates: int) -> list[Check]:
    verdicts = []
    for row in failures[failures["value"] > 0].itertuples():
        procedure = plan.procedures[row.procedure]
        cycles = len(plan.decision_years(procedure))
        what = (
            "refits found no mode" if procedure.rule == "refit" else "decisions gave no valid catch"
        )
        verdicts.append(
            Check(
                f"decisions: {row.procedure} ({row.scenario})",
                "fail" if row.value > cycles / 2 else "warn",
                f"{row.value * replicates:,.0f} of {cycles * replicates:,} {what}. Each kept "
                "the last advice.",
                True,
            )
        )
    return verdicts or [Check("decisions", "pass", "Every decision gave a catch.", True)]
