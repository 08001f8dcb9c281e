"""A model's compiled gradient, as the searches and the chains on the host call it."""

from collections.abc import Callable
from functools import cached_property, partial
from operator import attrgetter

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfish._runtime.engine import Engine
from jaxfish._workflows.contract import Form, Positions
from jaxfish._workflows.fit.target import Target, one_step, steps
from jaxfish.inference._ascent import Point
from jaxfish.inference._integrator import Motion, Pace, Plan, Steps, Visits
from jaxfish.inference._skew import Skew

GPU_LANES = 256
_CPU_LANES = 2
_CPU_ROWS, _GPU_ROWS = 48, 16  # of a plan in one call, and the most steps that a CPU then takes
_VISIT = Pace(angle=0, steps=1, turns=0, limit=0)


def lanes_for(engine: Engine, form: Form) -> int:
    """How many gradients are taken at once."""
    return (1 if form.is_large else _CPU_LANES) if engine.on_cpu else GPU_LANES


class Gradient:
    """That of one target, on the device of the thread that makes it."""

    def __init__(
        self, engine: Engine, form: Form, target: Target, lanes: int, skew: Skew | None = None
    ) -> None:
        self._engine, self.lanes = engine, lanes
        self._rows = _CPU_ROWS if engine.on_cpu else _GPU_ROWS
        x = np.zeros((self._rows, lanes, len(target.center)), engine.dtype)
        self._resting = Motion.starting(Visits._make([x[0], x[0, :, 0]] * 2))
        own = engine.cast(target._replace(data=None))._replace(data=engine.placed(target.data))
        bent = own, engine.cast(skew or Skew.none(len(target.center)))
        arrays: PyTree = bent, self._resting, *self._part(self._visiting(np.concatenate(x)), 0)
        self._no_climb: PyTree = engine.cast((np.int32(0), 0.0))
        self.calls: list[partial[PyTree]] = [partial(steps, *arrays, *self._no_climb, form=form)]
        self.calls += [] if engine.on_cpu else [partial(one_step, *arrays, form=form)]

    def at(self, x: Positions) -> Visits:
        """At any number of points."""
        every = self._followed(self._resting, self._visiting(x), attrgetter("passed"))
        return Visits._make(y.reshape(-1, *y.shape[2:])[: len(x)] for y in every)

    def follow(self, here: Visits, plan: Plan) -> Steps:
        """With a chain in each lane."""
        return Steps(*self._followed(Motion.starting(self._engine.cast(here)), plan, lambda x: x))

    def ascend(self, starts: Positions, passes: int, level: float) -> Point:
        """From a start in each lane, at most."""
        plan, aim = self._part(self._visiting(starts), 0), self._engine.cast(max(level, 1e-30))
        ends = self._steps(self._resting, *plan, np.int32(passes), aim)[2]
        return Point._make(np.asarray(x)[: len(starts)] for x in ends)

    @cached_property
    def _steps(self) -> Callable[..., PyTree]:
        return self._engine.bound(self.calls[0])

    @cached_property
    def _one_step(self) -> Callable[..., PyTree]:
        return self._engine.bound(self.calls[1])

    def _visiting(self, x: Positions) -> Plan:
        given = np.resize(x, (-(-len(x) // self.lanes), self.lanes, x.shape[1]))
        return Plan._make([given, given[..., 0] + np.inf, np.tile(_VISIT, (len(given), 2, 1))])

    def _part(self, plan: Plan, first: int) -> tuple[Plan, np.ndarray]:
        """As many rows as a call takes, and which they are."""
        rows = np.minimum(first + np.arange(self._rows), len(plan.paces) - 1)
        some = Plan._make(x[rows].astype(self._engine.dtype) for x in plan)
        return some, np.array([first, rows[-1] + 1], np.int32)

    def _followed(self, motion: Motion, plan: Plan, kept: Callable[[Steps], PyTree]) -> PyTree:
        first, parts = 0, []
        while first < len(plan.paces):
            if self._engine.on_cpu:
                motion, new, _, count = self._steps(
                    motion, *self._part(plan, first), *self._no_climb
                )
                parts.append(jax.tree.map(lambda y, n=int(count): np.asarray(y)[:n], kept(new)))
            else:
                motion, queued = self._queued(motion, *self._part(plan, first))
                parts += map(kept, queued)
            first = int(np.asarray(motion.clock)[0].min())
        return jax.tree.map(lambda *each: np.concatenate(each), *parts)

    def _queued(self, motion: Motion, plan: Plan, rows: np.ndarray) -> tuple[Motion, list[Steps]]:
        """A GPU is handed all the steps that the plan foresees, before it is asked for any."""
        foreseen, queued = Pace(*plan.paces[: rows[1] - rows[0], 0].T).steps, []
        there = self._engine.placed((plan, rows))
        for _ in range(int(np.sum(foreseen))):
            motion, new = self._one_step(motion, *there)
            queued.append(new)
        return motion, queued
