"""A model's compiled gradient, as the searches and the chains on the host call it."""

from collections.abc import Callable
from functools import cached_property, partial
from operator import attrgetter

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfish._runtime.engine import Engine
from jaxfish._workflows.contract import Form, Positions
from jaxfish._workflows.fit.target import Bent, Target, steps
from jaxfish.inference._ascent import Point
from jaxfish.inference._bends import Bends
from jaxfish.inference._integrator import Motion, Pace, Plan, Rows, Steps, Visits

_VISIT = Pace(angle=0, steps=1, turns=0, limit=0)

Start = tuple[Motion, Plan, Rows]


class Gradient:
    """That of one target in so many lanes, on the core of the thread that makes it."""

    rows = 48  # of a plan in one call, and the most steps that it then takes

    def __init__(
        self, engine: Engine, form: Form, target: Target, lanes: int, bends: Bends | None = None
    ) -> None:
        self.engine, self.form, self.lanes = engine, form, lanes
        self.bent = target, bends or Bends.none(len(target.center))
        x = np.zeros((lanes, len(target.center)), engine.dtype)
        self._resting = Motion.starting(Visits._make([x, x[:, 0]] * 2))
        self._no_climb: PyTree = engine.cast((np.int32(0), 0.0))

    @property
    def calls(self) -> list[partial[PyTree]]:
        """For ``Engine.prepare``."""
        target, bends = self.bent
        own = self.engine.cast(target._replace(data=None))
        bent: Bent = own._replace(data=self.engine.placed(target.data)), self.engine.cast(bends)
        return [partial(steps, bent, *self._blank, *self._no_climb, form=self.form)]

    def at(self, x: Positions) -> Visits:
        """At any number of points."""
        every = self._followed(self._resting, self._visiting(x), attrgetter("passed"))
        return Visits._make(y.reshape(-1, *y.shape[2:])[: len(x)] for y in every)

    def follow(self, here: Visits, plan: Plan) -> Steps:
        """With a chain in each lane."""
        return Steps(*self._followed(Motion.starting(self.engine.cast(here)), plan, lambda x: x))

    def ascend(self, starts: Positions, passes: int, level: float) -> Point:
        """From a start in each lane, at most."""
        start = self._start(self._resting, self._visiting(starts), 0)
        ends = self._climbed(start, self.engine.cast((np.int32(passes), max(level, 1e-30))))
        return Point._make(np.asarray(x)[: len(starts)] for x in ends)

    def _climbed(self, start: Start, until: PyTree) -> Point:
        return Point(*self._steps(*start, *until)[2])

    def _advanced(self, start: Start) -> tuple[Motion, Steps]:
        motion, new, _, count = self._steps(*start, *self._no_climb)
        return motion, jax.tree.map(lambda y, n=int(count): np.asarray(y)[:n], new)

    @cached_property
    def _steps(self) -> Callable[..., PyTree]:
        return self.engine.bound(self.calls[0])

    @property
    def _blank(self) -> Start:
        return self._start(self._resting, self._visiting(np.asarray(self._resting.momentum)), 0)

    def _visiting(self, x: Positions) -> Plan:
        given = np.resize(x, (-(-len(x) // self.lanes), self.lanes, x.shape[1]))
        paces = np.broadcast_to(_VISIT, (*given.shape[:2], 2, len(_VISIT)))
        return Plan._make([given, given[..., 0] + np.inf, paces])

    def _start(self, motion: Motion, plan: Plan, first: int) -> Start:
        """With as many rows as a call takes."""
        rows = np.minimum(first + np.arange(self.rows), len(plan.paces) - 1)
        some = Plan._make(x[rows].astype(self.engine.dtype) for x in plan)
        held: PyTree = np.full((self.lanes, 2), [first, rows[-1] + 1], np.int32)
        return motion, some, held

    def _followed(self, motion: Motion, plan: Plan, kept: Callable[[Steps], PyTree]) -> PyTree:
        first, parts = 0, []
        while first < len(plan.paces):
            motion, new = self._advanced(self._start(motion, plan, first))
            parts.append(kept(new))
            first = int(np.asarray(motion.clock)[:, 0].min())
        return jax.tree.map(lambda *each: np.concatenate(each), *parts)
