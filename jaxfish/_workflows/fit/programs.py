"""A model's two compiled programs, its gradient and its replay, run over cores or devices."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfish._runtime.engine import Engine
from jaxfish._workflows.contract import Positions, StockModel
from jaxfish._workflows.fit import target as programs
from jaxfish._workflows.fit.target import DETAILED, Replayed, Target
from jaxfish.inference._ascent import Point, climb, whitening
from jaxfish.inference._integrator import Motion, Plan, Steps, Visits

_CPU_LANES, GPU_LANES = 2, 256
_CPU_ROWS = 32  # steps or points of each lane in one call. A GPU queues them one by one
_CPU_PIECE, _GPU_PIECE = 128, 2048  # draws in a replay
_TOGETHER = 4  # starts, which share the host's work on a pass
# By precision: the step of a finite difference, and the longest gradient at a mode, in SDs.
_DIFFERENCE, LEVEL = {64: 1e-4, 32: 0.05}, {64: 0.02, 32: 0.3}


class Gradient:
    """The compiled gradient of one target, on the device of the thread that makes it."""

    def __init__(self, owner: "Programs", target: Target) -> None:
        call = owner.gradient_call(target)
        self._run = owner.engine.bound(call.func, *call.args, **call.keywords)
        self._resting, self._blank = call.args[1:3]
        self._cast, self._on_cpu = owner.engine.cast, owner.engine.on_cpu

    def at(self, x: Positions) -> Visits:
        """At any number of points."""
        lanes, size = self._blank.given.shape[1:]
        given = np.resize(x, (-(-len(x) // lanes), lanes, size))
        plan = Plan._make(
            [given, *(np.resize(y, (len(given), *y.shape[1:])) for y in self._blank[1:])]
        )
        every = self._followed(self._resting, plan, lambda steps: steps.visits)
        return Visits._make(y.reshape(-1, *y.shape[2:])[: len(x)] for y in every)

    def follow(self, here: Visits, plan: Plan) -> Steps:
        """With a chain in each lane."""
        return self._followed(self._resting._replace(here=self._cast(here)), plan, lambda x: x)

    def _followed(self, motion: Motion, plan: Plan, kept: Callable[[Steps], PyTree]) -> PyTree:
        """A GPU is handed every step before it is asked for any."""
        rows, count, parts = len(self._blank.angle), len(plan.angle), []
        for first in range(0, count, rows):
            some, size = jax.tree.map(np.copy, self._blank), min(rows, count - first)
            for own, every in zip(some, plan, strict=True):
                own[:size] = every[first : first + size]
            motion, steps = self._run(motion, some, np.int32(size))
            parts.append(jax.tree.map(np.asarray, kept(steps)) if self._on_cpu else kept(steps))
        parts[-1] = jax.tree.map(lambda y: np.asarray(y)[:size], parts[-1])
        return jax.tree.map(lambda *each: np.concatenate(each), *parts)

    def ascend(self, starts: Positions, passes: int, level: float) -> Point:
        first: PyTree = np.asarray(starts, self._blank.given.dtype)
        return climb(lambda x, _: (self.at(np.asarray(x)).point, None), first, None, passes, level)[
            0
        ]


class Programs:
    """For any number of points. Every search and sampler of a fit shares the one gradient."""

    def __init__(self, engine: Engine, model: StockModel) -> None:
        self.engine, self.model, self.form = engine, model, model.form
        singly = engine.on_cpu and self.form.is_large
        self.lanes = 1 if singly else _CPU_LANES if engine.on_cpu else GPU_LANES
        self.piece = 32 if singly else _CPU_PIECE if engine.on_cpu else _GPU_PIECE
        self._together = 1 if singly else max(_TOGETHER, self.lanes)

    def calls(self) -> list[partial[PyTree]]:
        """For ``Engine.prepare``."""
        return [self.gradient_call(self.model.first_target()), self.replay_call()]

    def gradient_call(self, target: Target) -> partial[PyTree]:
        x = np.zeros((_CPU_ROWS if self.engine.on_cpu else 1, self.lanes, len(target.center)))
        each, by_row = x[0, :, 0], x[:, 0, 0]
        motion = Motion._make([Visits._make([x[0], each, x[0], each]), x[0], x[0], each])
        plan = Plan._make([x, by_row, by_row > 0, x[..., 0] + np.inf])
        arrays = self.engine.cast((target, motion, plan, np.int32(1)))
        return partial(programs.steps, *arrays, form=self.form)

    def replay_call(self) -> partial[Replayed]:
        target = self.model.first_target()
        blank = target.data, np.zeros((self.piece, len(target.center))), np.int32(1)
        return partial(programs.replay, *self.engine.cast(blank), form=self.form)

    def ascend(self, target: Target, starts: Positions, passes: int, share: float = 0.5) -> Point:
        """Until the gradient is that ``share`` of the longest that a mode may have."""
        level = share * LEVEL[self.engine.precision]
        groups = [starts[k : k + self._together] for k in range(0, len(starts), self._together)]
        return self._apart(lambda x: Gradient(self, target).ascend(x, passes, level), groups)

    def at(self, target: Target, x: Positions) -> Point:
        """The density and its gradient."""
        shares = np.array_split(x, min(-(-len(x) // self._together), self.engine.workers))
        return self._apart(lambda some: Gradient(self, target).at(some).point, shares)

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
        return every._replace(details=jax.tree.map(lambda x: x[:DETAILED], every.details))

    def _apart(self, run: Callable[[PyTree], PyTree], parts: Sequence[PyTree]) -> PyTree:
        if len(parts) == 1:
            return run(parts[0])
        return jax.tree.map(lambda *each: np.concatenate(each), *self.engine.map(run, parts))
