"""A model's mode from many starts, and coordinates that are whitened there."""

from typing import NamedTuple

import numpy as np

from jaxfish._runtime.progress import activity
from jaxfish._workflows.contract import Positions
from jaxfish._workflows.fit import phases
from jaxfish._workflows.fit.programs import LEVEL, Programs
from jaxfish._workflows.fit.target import DETAILED, Target
from jaxfish.inference._ascent import Point

_STARTS = DETAILED
_PASSES = (150, 80, 80, 120, 200, 300, 300)  # of each round, which ends with a new Hessian
_CENTERING_ROUNDS = 2


class Peak(NamedTuple):
    target: Target  # centered on the best end, with the inverse Hessian's root as its frame
    ends: Point  # of every start, in that frame
    converged: bool  # whether that is a maximum, within the model's limits
    depletions: np.ndarray  # in the last year, by start
    unsettled: tuple[str, ...] = ()  # the parameters that are most to blame if it is no maximum
    idle: tuple[str, ...] = ()  # those on which the density does not depend

    def record(self) -> dict[str, object]:
        """What each start reached, for ``run.json``."""
        return {
            "coordinates": len(self.target.center),
            "mode_converged": self.converged,
            "start_gaps": (self.ends.log_density.max() - self.ends.log_density).tolist(),
            "start_depletions": self.depletions.tolist(),
        } | {name: x for name in ("unsettled", "idle") if (x := getattr(self, name))}


def search(programs: Programs) -> Peak:
    model, precision = programs.model, programs.engine.precision
    target = model.first_target()
    if model.phases is not None:
        return _in_phases(programs, target)
    with activity("finding the mode"):
        x = _starts(programs, target)
        for number, passes in enumerate(_PASSES):
            ends = programs.ascend(target, x, passes)
            best = int(np.argmax(ends.log_density))
            positions = np.array(target.position(ends.position), float)
            level = np.linalg.norm(ends.gradient, axis=1) < LEVEL[precision]
            if number < _CENTERING_ROUNDS:
                positions *= 1 - np.asarray(target.held)
                target, positions = model.recentered(programs, target, positions, best)
            target, curvature = programs.whitened(target._replace(center=positions[best]))
            x = np.linalg.solve(target.frame, (positions - target.center).T).T
            if number and level[best] and (level.all() or number > _CENTERING_ROUNDS):
                break
    status = programs.replay(target.data, positions * (1 - np.asarray(target.held))).status
    converged = level[best] and curvature > 0 and status.past.possible[best].all()
    depletions = np.asarray(status.yearly()["depletion"][:, -1])
    return Peak(target, Point._make([x, *ends[1:]]), bool(converged), depletions)


def _in_phases(programs: Programs, target: Target) -> Peak:
    with activity("finding the mode"):
        end = phases.climb(programs, target)
        center = np.asarray(end.target.center)[None]
        target = programs.model.recentered(programs, end.target, center, 0)[0]
    status = programs.replay(target.data, center).status
    depletions = np.asarray(status.yearly()["depletion"][:, -1])
    return Peak(target, end.point, not end.unsettled, depletions, end.unsettled, end.idle)


def _starts(programs: Programs, target: Target) -> Positions:
    """Those of the model's that have a density."""
    positions = programs.model.starts(target, _STARTS, programs.engine.seed)
    x = positions * (1 - np.asarray(target.held)) / np.diag(target.frame)
    allowed = np.isfinite(programs.ascend(target, x, 1).log_density)
    if not allowed.any():
        raise programs.model.impossible(started=False)
    return np.resize(x[allowed], (_STARTS, x.shape[1]))
