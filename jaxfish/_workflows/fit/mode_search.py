"""A model's mode from many starts, and coordinates that are whitened there."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfish._runtime.engine import Engine
from jaxfish._runtime.progress import activity
from jaxfish._workflows.contract import Positions, StockModel
from jaxfish._workflows.fit import target as programs
from jaxfish._workflows.fit.target import Replayed, Target
from jaxfish.inference._ascent import Point, whitening

_CPU_LANES, _GPU_LANES = 4, 64
_STARTS = programs.DETAILED
_PASSES = (150, 80, 80, 120, 200, 300, 300)  # of each round, which ends with a new Hessian
_CENTERING_ROUNDS = 2
# By precision: the step of a finite difference, and the longest gradient at a mode, in SDs.
_DIFFERENCE, LEVEL = {64: 1e-4, 32: 0.05}, {64: 0.02, 32: 0.3}


class Peak(NamedTuple):
    target: Target  # centered on the best end, with the inverse Hessian's root as its frame
    ends: Point  # of every start, in that frame
    converged: bool  # whether that is a maximum, within the model's limits
    depletions: np.ndarray  # in the last year, by start

    def record(self) -> dict[str, object]:
        """What each start reached, for ``run.json``."""
        return {
            "coordinates": len(self.target.center),
            "mode_converged": self.converged,
            "start_gaps": (self.ends.log_density.max() - self.ends.log_density).tolist(),
            "start_depletions": self.depletions.tolist(),
        }


class Programs:
    """A model's compiled programs, for any number of points."""

    def __init__(self, engine: Engine, model: StockModel) -> None:
        self.engine, self.model, self.form = engine, model, model.form
        self.lanes = _CPU_LANES if engine.on_cpu else _GPU_LANES
        self.piece = 32 * self.lanes

    def calls(self) -> list[partial[PyTree]]:
        """For ``Engine.prepare``."""
        target = self.engine.cast(self.model.first_target())
        x: PyTree = self.engine.cast(np.zeros((self.piece, len(target.center))))
        once = x[0, 0].astype(np.int32)
        return [
            partial(programs.ascend, target, x[: self.lanes], once, x[0, 0], form=self.form),
            partial(programs.replay, target.data, x, form=self.form),
        ]

    def ascend(self, target: Target, starts: Positions, passes: int) -> Point:
        target, level = self._placed((target, LEVEL[self.engine.precision] / 2))

        def run(x: np.ndarray) -> Point:
            count = np.int32(passes)
            return self.engine.call(programs.ascend, target, x, count, level, form=self.form)

        return self._in_batches(run, starts, self.lanes)

    def replay(self, data: PyTree, positions: Positions) -> Replayed:
        run = partial(self.engine.call, programs.replay, self._placed(data), form=self.form)
        return self._in_batches(run, positions, self.piece)

    def _placed(self, tree: PyTree) -> PyTree:
        """On the device, for what many calls share."""
        with self.engine.settings():
            return jax.device_put(self.engine.cast(tree), self.engine.devices[0])

    def _in_batches(self, run: Callable[[np.ndarray], PyTree], x: Positions, size: int) -> PyTree:
        batches = self.engine.cast(np.resize(x, (-(-len(x) // size), size, x.shape[1])))
        parts = self.engine.map(run, list(batches))
        return jax.tree.map(lambda *each: np.concatenate(each)[: len(x)], *parts)


def search(programs: Programs) -> Peak:
    model, precision = programs.model, programs.engine.precision
    target = model.first_target()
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
            target, curvature = _whitened(programs, target._replace(center=positions[best]))
            x = np.linalg.solve(target.frame, (positions - target.center).T).T
            if number and level[best] and (level.all() or number > _CENTERING_ROUNDS):
                break
    status = programs.replay(target.data, positions * (1 - np.asarray(target.held))).status
    converged = level[best] and curvature > 0 and status.past.possible[best].all()
    depletions = np.asarray(status.yearly()["depletion"][:, -1])
    return Peak(target, Point._make([x, *ends[1:]]), bool(converged), depletions)


def _starts(programs: Programs, target: Target) -> Positions:
    """Those of the model's that have a density."""
    positions = programs.model.starts(target, _STARTS, programs.engine.seed)
    x = positions * (1 - np.asarray(target.held)) / np.diag(target.frame)
    allowed = np.isfinite(programs.ascend(target, x, 1).log_density)
    if not allowed.any():
        raise programs.model.impossible(started=False)
    return np.resize(x[allowed], (_STARTS, x.shape[1]))


def _whitened(programs: Programs, target: Target) -> tuple[Target, float]:
    """By differences of the gradient, which saves compiling a second derivative."""
    size, step = len(target.center), _DIFFERENCE[programs.engine.precision]
    near = programs.ascend(target, step * np.eye(size + 1, size, -1), 1)
    allowed, slopes = np.isfinite(near.log_density[1:]), near.gradient[0] - near.gradient[1:]
    hessian = np.where(np.outer(allowed, allowed), slopes / step, np.eye(size))
    root, least = whitening(hessian.astype(float))
    return target._replace(frame=target.frame @ root), float(least)
