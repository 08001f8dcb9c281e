"""The modes of many variants of one model, found in a batch from the mode of the model itself."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxfish import dynamics
from jaxfish._fits.ssra import mode_search
from jaxfish._fits.ssra.api import Sampling, choose_method
from jaxfish._runtime.engine import Engine, compile_quickly
from jaxfish._runtime.errors import Findings
from jaxfish._runtime.progress import activity
from jaxfish.inference._ascent import Point, ascend
from jaxfish.models._ssra import smooth
from jaxfish.models._ssra.design import Data, Design
from jaxfish.models._ssra.problem import Problem, build_problem
from jaxfish.models._ssra.replay import reference_shares
from jaxfish.models._ssra.smooth import Position
from jaxfish.models._ssra.target import Target

_CPU_LANES, _GPU_LANES = 2, 64
_PASSES = 1500
_AIM = {64: 2e-3, 32: 0.1}  # by precision: the gradient at which to stop, in SDs of the whole model
_MOST_VIOLATION = 0.02  # of a limit on depletion, which a mode may press against


class Variant(NamedTuple):
    data: Data
    held: Position  # 1 for a coordinate that stays at zero


class Mode(NamedTuple):
    end: Point
    terms: dict[str, Array]  # of the log density
    violation: Float[Array, ""]
    yearly: dict[str, Array]  # by recorded year


def climb(
    base: Target,
    variants: Variant,
    starts: Float[Array, "variant coordinate"],
    passes: Int[Array, ""],
    tolerance: Float[Array, ""],
    *,
    design: Design,
) -> Mode:
    def one(variant: Variant, start: Position) -> Mode:
        aim, data = base._replace(**variant._asdict()), variant.data
        end = ascend(partial(aim.log_density, design), start[None], passes, tolerance)
        end = jax.tree.map(lambda x: x[0], end)
        draw = smooth.draw_at(design, data, aim.anchor, aim.position(end.position) * (1 - aim.held))
        run, first = draw.run, design.lead_in - 1
        ssb, f = run.years.ssb[first:], run.years.f[first:]
        best = dynamics.maximum_sustainable_yield(run.future, reference_shares(data, f), data.max_f)
        yearly = {"ssb": ssb, "depletion": ssb / run.stock.ssb0, "ssb_over_ssb_msy": ssb / best.ssb}
        yearly["f_over_f_msy"] = f.sum(1) / jnp.sum(best.f)
        return Mode(end, *smooth.log_terms(design, data, draw, by_source=True), yearly)

    return jax.vmap(one)(variants, starts)


compile_quickly(climb, seldom_run=True)


class Modes:
    """Of any SSRA, in the form that ``--method mode`` fits."""

    def __init__(self, engine: Engine, problem: Problem) -> None:
        inputs = choose_method(problem.inputs, Sampling("mode"), Findings())[0]
        self.engine, self.problem = engine, build_problem(inputs)
        self.lanes = _CPU_LANES if engine.on_cpu else _GPU_LANES
        programs = mode_search.Programs(engine, self.problem)
        self.base = mode_search.first_target(self.problem)
        self.unchanged = Variant(self.problem.data, self.base.held)
        blank = self._arguments([(self.unchanged, 0 * self.base.center)])
        engine.prepare(
            partial(climb, *blank, design=self.problem.model), *programs.calls(self.base)
        )
        self.base = mode_search.search(programs, self.problem).target

    def of(self, variants: Sequence[Variant], starts: Sequence[Position] = ()) -> list[Mode]:
        """Each from its start, or else from the model's own mode."""
        origins = starts or [0 * self.base.center] * len(variants)
        work, engine = list(zip(variants, origins, strict=True)), self.engine

        def run(first: int) -> list[Mode]:
            some = work[first : first + self.lanes]
            found = engine.call(climb, *self._arguments(some), design=self.problem.model)
            return [jax.tree.map(lambda x, k=k: x[k], found) for k in range(len(some))]

        with activity("finding modes"):
            return [x for some in engine.map(run, range(0, len(work), self.lanes)) for x in some]

    def from_priors(self, score: float) -> Position:
        """A start that forgets what the data said of every parameter but R0."""
        free, move = self.problem.model.free, np.zeros(len(self.base.center))
        move[: len(free)] = np.where(
            [x == "r0" for x in free], 0, score - np.asarray(self.base.center)[: len(free)]
        )
        start: PyTree = np.linalg.solve(self.base.frame, move)
        return start

    def reached(self, mode: Mode) -> bool:
        level = np.linalg.norm(mode.end.gradient) < mode_search.LEVEL[self.engine.precision]
        return bool(
            level and np.isfinite(mode.end.log_density) and mode.violation < _MOST_VIOLATION
        )

    def _arguments(self, some: Sequence[tuple[Variant, Position]]) -> PyTree:
        filled = [some[k % len(some)] for k in range(self.lanes)]
        batch = jax.tree.map(lambda *x: np.stack(x), *filled)
        return self.engine.cast((self.base, *batch, np.int32(_PASSES), _AIM[self.engine.precision]))


def better(one: Mode, other: Mode) -> Mode:
    return other if other.end.log_density > one.end.log_density else one
