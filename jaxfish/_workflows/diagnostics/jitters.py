"""Fits from jittered starts, which show whether a model's own start finds its best mode."""

import numpy as np
import pandas as pd

from jaxfish._io.checklist import Check, rounded, warn_if
from jaxfish._runtime.errors import InputError
from jaxfish._runtime.progress import activity
from jaxfish._workflows.diagnostics.modes import Modes
from jaxfish._workflows.fit import phases
from jaxfish._workflows.fit.programs import Programs

_SAME = 0.01  # in the objective


def jitters(modes: Modes, count: int) -> tuple[dict[str, pd.DataFrame], list[Check]]:
    """Run 0 is from the model's own start."""
    programs, first = Programs(modes.engine, modes.model), modes.model.first_target()

    def climbed(start: np.ndarray) -> tuple[np.ndarray, float, bool]:
        try:
            end = phases.climb(programs, first._replace(center=start))  # type: ignore[arg-type]
        except InputError:
            return start, np.nan, False
        return np.asarray(end.target.center), -float(end.point.log_density[0]), not end.unsettled

    with activity("fitting from jittered starts"):
        starts = modes.model.jittered(first, count, modes.engine.seed)
        own = modes.peak
        runs = [(own.target.center, -float(own.ends.log_density[0]), own.converged)]
        positions, objective, converged = map(
            np.array, zip(*runs, *modes.engine.together(climbed, list(starts)), strict=True)
        )
    yearly = programs.replay(first.data, positions).status.yearly()
    table = pd.DataFrame(
        {
            "run": range(count + 1),
            "objective": objective,
            "change": objective - objective[0],
            "converged": converged,
        }
    )
    table = table.assign(**{name: yearly[name][:, -1] for name in ("ssb", "depletion")})
    return {"jitters": table}, [_check(table)]


def _check(table: pd.DataFrame) -> Check:
    others, best = table["change"][1:], table.loc[table["change"].idxmin()]
    text = f"{(others.abs() <= _SAME).sum()} of {len(others)} jittered starts reach the same mode"
    return warn_if(
        "jitters",
        best["change"] < -_SAME,
        f"{text}, but run {best['run']} finds an objective that is lower by "
        f"{rounded(-best['change'])}, with a last depletion of {rounded(best['depletion'])} "
        f"against {rounded(table['depletion'][0])}. The model's own start misses its best mode.",
        f"{text}, and none finds a better one.",
    )
