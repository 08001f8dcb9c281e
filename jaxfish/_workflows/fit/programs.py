"""A model's two compiled programs, its gradient and its replay, run over cores or devices."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfish._runtime import meeting
from jaxfish._runtime.engine import Engine, room_for
from jaxfish._workflows.contract import Positions, StockModel
from jaxfish._workflows.fit import target as programs
from jaxfish._workflows.fit.gradient import Gradient
from jaxfish._workflows.fit.seats import SEAT, Seated, share_of_lanes
from jaxfish._workflows.fit.target import DETAILED, Replayed, Target
from jaxfish.inference._ascent import Point, whitening
from jaxfish.inference._bends import Bends

_CPU_LANES, _CPU_CHAINS = 2, 4
_CPU_PIECE, _GPU_PIECE = 128, 2048  # draws in a replay
# By precision: the step of a finite difference, and the longest gradient at a mode, in SDs.
_DIFFERENCE, LEVEL = {64: 1e-4, 32: 0.05}, {64: 0.02, 32: 0.3}


class Programs:
    """For any number of points. Every search and sampler of a fit shares the one gradient."""

    def __init__(self, engine: Engine, model: StockModel) -> None:
        self.engine, self.model, self.form = engine, model, model.form
        self.piece = (32 if self.form.is_large else _CPU_PIECE) if engine.on_cpu else _GPU_PIECE

    @property
    def lanes(self) -> int:
        """How many gradients this thread takes at once."""
        return (1 if self.form.is_large else _CPU_LANES) if self.engine.on_cpu else share_of_lanes()

    def batches(self, chains: int | None) -> tuple[int, int]:
        """How many hold at least so many chains, and the lanes of each."""
        if self.engine.on_cpu or meeting.present() > 1:
            usual = _CPU_CHAINS if self.engine.on_cpu else self.lanes
            return -(-(chains or usual) // self.lanes), self.lanes
        count = len(self.engine.devices)
        return count, room_for(-(-chains // count), SEAT) if chains else self.lanes

    def calls(self) -> list[partial[PyTree]]:
        """For ``Engine.prepare``."""
        return [*self.gradient(self.model.first_target()).calls, self.replay_call()]

    def gradient(self, target: Target, lanes: int = 0, bends: Bends | None = None) -> Gradient:
        kind = Gradient if self.engine.on_cpu else Seated
        return kind(self.engine, self.form, target, lanes or self.lanes, bends)

    def replay_call(self) -> partial[Replayed]:
        target = self.model.first_target()
        blank: PyTree = target.data, np.zeros((self.piece, len(target.center))), np.int32(1)
        return partial(programs.replay, *self.engine.cast(blank), form=self.form)

    def ascend(self, target: Target, starts: Positions, passes: int, share: float = 0.5) -> Point:
        """Until the gradient is that ``share`` of the longest that a mode may have."""
        level = share * LEVEL[self.engine.precision]
        groups = [starts[k : k + self.lanes] for k in range(0, len(starts), self.lanes)]
        return self._apart(lambda x: self.gradient(target).ascend(x, passes, level), groups)

    def at(self, target: Target, x: Positions) -> Point:
        """The density and its gradient."""
        shares = np.array_split(x, min(-(-len(x) // self.lanes), self.engine.workers))
        return self._apart(lambda some: self.gradient(target).at(some).point, shares)

    def whitened(self, target: Target, among: np.ndarray | None = None) -> tuple[Target, float]:
        """With the least curvature. By differences, which saves compiling a second derivative."""
        size, step = len(target.center), _DIFFERENCE[self.engine.precision]
        among = np.arange(size) if among is None else among
        near = self.at(target, step * np.eye(size + 1, size)[np.append(size, among)])
        finite = np.isfinite(near.log_density) & np.isfinite(near.gradient).all(1)
        gradients = np.where(finite[:, None], near.gradient, 0)
        allowed, slopes = finite[1:], gradients[0] - gradients[1:]
        hessian = np.where(np.outer(allowed, allowed), slopes[:, among] / step, np.eye(len(among)))
        root, least = whitening(hessian.astype(float))
        frame = np.array(target.frame)
        frame[:, among] = frame[:, among] @ root
        return target._replace(frame=frame), float(least)  # type: ignore[arg-type]

    def replay(self, data: PyTree, positions: Positions) -> Replayed:
        data, size = self.engine.cast(data), positions.shape[1]

        def run(first: int) -> Replayed:
            some = self.engine.cast(positions[first : first + self.piece])
            arrays = data, np.resize(some, (self.piece, size)), np.int32(len(some))
            piece = self.engine.call(programs.replay, *arrays, form=self.form)
            return jax.tree.map(lambda x: x[: len(some)], piece)

        every = self._apart(run, range(0, len(positions), self.piece))
        past = jax.tree.map(lambda x: x[:, : len(self.model.years)], every.status.past)
        values, details = self.model.trimmed(every.values.T).T, every.details
        details = jax.tree.map(lambda x: x[:DETAILED], details)
        return Replayed(values, every.status._replace(past=past), details)  # type: ignore[arg-type]

    def _apart(self, run: Callable[[PyTree], PyTree], parts: Sequence[PyTree]) -> PyTree:
        if len(parts) == 1:
            return run(parts[0])
        return jax.tree.map(lambda *each: np.concatenate(each), *self.engine.map(run, parts))
