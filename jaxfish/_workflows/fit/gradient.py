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
from jaxfish.inference._integrator import Motion, Plan, Steps, Visits
from jaxfish.inference._skew import Skew

GPU_LANES = 256
_CPU_LANES = 2
_CPU_ROWS = 32  # steps or points of each lane in one call. A GPU queues them one by one


def lanes_for(engine: Engine, form: Form) -> int:
    """How many gradients are taken at once."""
    return (1 if form.is_large else _CPU_LANES) if engine.on_cpu else GPU_LANES


class Gradient:
    """That of one target, on the device of the thread that makes it."""

    def __init__(
        self, engine: Engine, form: Form, target: Target, lanes: int, skew: Skew | None = None
    ) -> None:
        self._engine, self.lanes = engine, lanes
        x = np.zeros((_CPU_ROWS if engine.on_cpu else 1, self.lanes, len(target.center)))
        each, by_row = x[0, :, 0], x[:, 0, 0]
        motion = Motion._make([Visits._make([x[0], each, x[0], each]), x[0], x[0], each])
        plan = Plan._make([x, by_row, by_row > 0, by_row > 0, x[..., 0] + np.inf])
        own = engine.cast(target._replace(data=None))._replace(data=engine.placed(target.data))
        bent = own, engine.cast(skew or Skew.none(len(target.center)))
        arrays: PyTree = bent, *engine.cast((motion, plan, np.int32(1), 0.0))
        _, self._resting, self._blank, _, self._no_climb = arrays
        self.calls: list[partial[PyTree]] = [partial(steps, *arrays, form=form)]
        self.calls += [] if engine.on_cpu else [partial(one_step, *arrays[:3], form=form)]

    def at(self, x: Positions) -> Visits:
        """At any number of points."""
        every = self._followed(self._resting, self._visiting(x), attrgetter("visits"))
        return Visits._make(y.reshape(-1, *y.shape[2:])[: len(x)] for y in every)

    def follow(self, here: Visits, plan: Plan) -> Steps:
        """With a chain in each lane."""
        motion = self._resting._replace(here=self._engine.cast(here))
        return Steps(*self._followed(motion, plan, lambda x: x))

    def ascend(self, starts: Positions, passes: int, level: float) -> Point:
        """From a start in each lane, at most."""
        plan, aim = self._rows(self._visiting(starts), 0), self._engine.cast(max(level, 1e-30))
        ends = self._steps(self._resting, plan, np.int32(passes), aim)[2]
        return Point._make(np.asarray(x)[: len(starts)] for x in ends)

    @cached_property
    def _steps(self) -> Callable[..., PyTree]:
        return self._engine.bound(self.calls[0])

    @cached_property
    def _one_step(self) -> Callable[..., PyTree]:
        return self._engine.bound(self.calls[1])

    def _visiting(self, x: Positions) -> Plan:
        given = np.resize(x, (-(-len(x) // self.lanes), self.lanes, x.shape[1]))
        rest = (np.resize(y, (len(given), *y.shape[1:])) for y in self._blank[1:])
        return Plan._make([given, *rest])

    def _rows(self, plan: Plan, first: int) -> Plan:
        """As many as a call takes."""
        some: PyTree = Plan._make(map(np.copy, self._blank))
        for own, every in zip(some, plan, strict=True):
            own[: len(every) - first] = every[first : first + len(own)]
        return Plan._make(some)

    def _followed(self, motion: Motion, plan: Plan, kept: Callable[[Steps], PyTree]) -> PyTree:
        """A GPU is handed every step before it is asked for any."""
        rows, count, parts = len(self._blank.angle), len(plan.angle), []
        for first in range(0, count, rows):
            if self._engine.on_cpu:
                size = np.int32(min(rows, count - first))
                motion, new, _ = self._steps(motion, self._rows(plan, first), size, self._no_climb)
                parts.append(jax.tree.map(lambda y, n=size: np.asarray(y)[:n], kept(new)))
            else:
                motion, new = self._one_step(motion, self._rows(plan, first))
                parts.append(kept(new))
        return jax.tree.map(lambda *each: np.concatenate(each), *parts)
