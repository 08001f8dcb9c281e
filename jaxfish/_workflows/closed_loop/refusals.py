"""What a plan must not ask for, and what is suspect in it."""

import numpy as np

from jaxfish._io.suspects import listed
from jaxfish._runtime.errors import Findings, InputError, suggestion
from jaxfish._workflows.advice import settings as advice
from jaxfish._workflows.closed_loop.config import (
    Assessment,
    IndexSlope,
    IndexTarget,
    Procedure,
)
from jaxfish._workflows.closed_loop.plan import Plan


def check_plan(plan: Plan, findings: Findings) -> None:
    name, (first, last), going = plan.name, plan.years[[0, -1]], plan.monitoring.continued_indices

    def check_indices(key: str, names: list[str]) -> None:
        for index in (index for index in names if index not in going):
            ended = index in plan.model.programme.indices
            remedy = (
                f"To carry it on, add [indices.{index}] with every = 1."
                if ended
                else suggestion(index, going)
            )
            findings.problem(
                f"{name}, key '{key}.indices': the future has no index '{index}'. {remedy}"
            )

    span = plan.config.performance.years
    if span and not first <= span[0] <= span[1] <= last:
        findings.problem(
            f"{name}, key 'performance.years': give the first and the last year, from "
            f"{first} to {last}."
        )
    _check_interim(plan, findings)
    distortable = going or any(x.data == "gradients" and x.every for x in plan.monitoring.series)
    for label, scenario in plan.scenarios.items():
        check_indices(f"scenarios.{label}", scenario.indices or [])
        if not distortable and (scenario.catchability_creep or scenario.hyperstability != 1):
            findings.warn(f"Scenario '{label}' changes the indices, but the future has none.")
    for label, procedure in plan.procedures.items():
        key = f"procedures.{label}"
        if isinstance(procedure, IndexSlope | IndexTarget):
            check_indices(key, procedure.indices or [])
            _check_window(plan, key, procedure, findings)
        if isinstance(procedure, IndexSlope):
            _check_slope(plan, label, procedure, findings)
        _check_decision_years(plan, key, procedure, findings)
        if procedure.tune and procedure.tune.scenario not in plan.scenarios:
            findings.problem(
                f"{name}, key '{key}.tune.scenario': no such scenario. "
                f"{suggestion(procedure.tune.scenario, plan.scenarios)}"
            )
        if isinstance(procedure, Assessment):
            try:
                plan.monitoring.model.assessor(plan.monitoring, procedure)
            except InputError as error:
                findings.problem(f"{name}, key '{key}.rule': {error}")
        if procedure.rule == "refit" and not any(one.every for one in plan.monitoring.series):
            findings.warn(
                f"Procedure '{label}' refits the model, but the future has no data but catch."
            )


def _check_window(
    plan: Plan, key: str, procedure: IndexSlope | IndexTarget, findings: Findings
) -> None:
    going, where = plan.monitoring.continued_indices, f"{plan.name}, key '{key}'"
    used = [
        one.every for one in plan.monitoring.of("index") if one.name in (procedure.indices or going)
    ]
    if not going:
        findings.problem(
            f"{where}: this rule needs an index, and the future has none. Add [indices.NAME] with "
            "an se_log for a new one, or with every = 1 for one that has ended."
        )
    elif (
        used
        and all(used)
        and procedure.window < (least := min(used) * (1 + isinstance(procedure, IndexSlope)))
    ):
        findings.problem(
            f"{where}: an index that comes every {min(used)} years has too few values in a window "
            f"of {procedure.window}. Make it at least {least}."
        )


def _check_interim(plan: Plan, findings: Findings) -> None:
    interim, start = plan.config.interim_catch, f"{plan.name}, key '"
    advice.check(plan.model, advice.Settings(interim_catch=interim), start, findings)
    if len(interim) >= plan.config.years:
        findings.problem(f"{start}interim_catch': no year is left for a procedure. Raise years.")


def _check_decision_years(plan: Plan, key: str, procedure: Procedure, findings: Findings) -> None:
    free, listed_years = plan.free_years, procedure.decision_years
    if not (listed_years and len(free)):
        return
    where = f"{plan.name}, key '{key}.decision_years'"
    if not free[0] <= listed_years[0] <= free[-1]:
        findings.problem(
            f"{where}: the procedure can set the catches of {free[0]} to {free[-1]}, and not that "
            f"of {listed_years[0]}. List the first year of each new catch."
        )
        return
    if late := [year for year in listed_years if year > free[-1]]:
        findings.warn(
            f"{where}: the future ends in {free[-1]}, so these are ignored: {listed(late)}."
        )
    if listed_years[0] > free[0]:
        findings.note(f"{where}: the catch of {free[0] - 1} holds until {listed_years[0]}.")


def _check_slope(plan: Plan, label: str, procedure: IndexSlope, findings: Findings) -> None:
    interim, years = plan.config.interim_catch, plan.monitoring.years
    last = interim[max(interim)] if interim else plan.model.catch.iloc[-1].to_dict()
    least = procedure.catch_bounds[0] if procedure.catch_bounds else 0
    if not (least or (any(last.values()) if isinstance(last, dict) else last)):
        findings.warn(
            f"Procedure '{label}' multiplies the last catch, which is 0, so it advises 0 for ever. "
            "Give it catch_bounds with a least catch, or an interim_catch to start from."
        )
    decided = plan.decision_years(procedure)
    ago = decided[:, None] - procedure.lag - years
    window = 1 * ((ago > 0) & (ago <= procedure.window))
    counts = [window @ np.isfinite(x.by_year("se", years)) for x in plan.monitoring.of("index")]
    used = procedure.indices or plan.monitoring.continued_indices
    thin = [
        f"{one.name} in {listed(decided[count == 2])}"
        for one, count in zip(plan.monitoring.of("index"), counts, strict=True)
        if one.name in used and (count == 2).any()
    ]
    if thin:
        findings.warn(
            f"Procedure '{label}' takes a slope through only two values, of {'; of '.join(thin)}. "
            "Their errors then move the catch. Widen its window, or name other indices."
        )
