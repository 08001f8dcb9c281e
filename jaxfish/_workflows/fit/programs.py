"""A model's compiled programs for the mode, run in batches over cores or devices."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfish._runtime.engine import Engine
from jaxfish._workflows.contract import MarkovForm, Positions, StockModel
from jaxfish._workflows.fit import target as programs
from jaxfish._workflows.fit.target import Replayed, Target
from jaxfish.inference._ascent import Point, whitening

_CPU_LANES, _GPU_LANES = 4, 64
# By precision: the step of a finite difference, and the longest gradient at a mode, in SDs.
_DIFFERENCE, LEVEL = {64: 1e-4, 32: 0.05}, {64: 0.02, 32: 0.3}


class Programs:
    """A model's compiled programs, for any number of points."""

    def __init__(self, engine: Engine, model: StockModel) -> None:
        self.engine, self.model, self.form = engine, model, model.form
        lanes = _CPU_LANES if engine.on_cpu else _GPU_LANES
        self.lanes, self.piece = 1 if engine.on_cpu and self.form.is_large else lanes, 32 * lanes

    def calls(self) -> list[partial[PyTree]]:
        """For ``Engine.prepare``."""
        target = self.engine.cast(self.model.first_target())
        x: PyTree = self.engine.cast(np.zeros((self.piece, len(target.center))))
        once = x[0, 0].astype(np.int32)
        climb = partial(programs.ascend, target, x[: self.lanes], once, x[0, 0], form=self.form)
        replay = partial(programs.replay, target.data, x, form=self.form)
        return [replay] if isinstance(self.form, MarkovForm) else [climb, replay]

    def ascend(self, target: Target, starts: Positions, passes: int, share: float = 0.5) -> Point:
        """Until the gradient is that ``share`` of the longest that a mode may have."""
        target, level = self._placed((target, share * LEVEL[self.engine.precision]))

        def run(x: np.ndarray) -> Point:
            count = np.int32(passes)
            return self.engine.call(programs.ascend, target, x, count, level, form=self.form)

        return self._in_batches(run, starts, self.lanes)

    def whitened(self, target: Target, among: np.ndarray | None = None) -> tuple[Target, float]:
        """With the least curvature. By differences, which saves compiling a second derivative."""
        size, step = len(target.center), _DIFFERENCE[self.engine.precision]
        among = np.arange(size) if among is None else among
        near = self.ascend(target, step * np.eye(size + 1, size)[np.append(size, among)], 1)
        allowed, slopes = np.isfinite(near.log_density[1:]), near.gradient[0] - near.gradient[1:]
        hessian = np.where(np.outer(allowed, allowed), slopes[:, among] / step, np.eye(len(among)))
        root, least = whitening(hessian.astype(float))
        frame = np.array(target.frame)
        frame[:, among] = frame[:, among] @ root
        return target._replace(frame=frame), float(least)  # type: ignore[arg-type]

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
