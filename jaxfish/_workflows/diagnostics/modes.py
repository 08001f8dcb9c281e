"""The modes of many variants of one model, found in a batch from the mode of the model itself."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxfish._runtime.engine import Engine, compile_quickly
from jaxfish._runtime.progress import activity
from jaxfish._workflows.contract import Form, Position, StockModel
from jaxfish._workflows.fit import mode_search
from jaxfish._workflows.fit.programs import LEVEL, Programs
from jaxfish._workflows.fit.sample import status_of
from jaxfish._workflows.fit.target import Target
from jaxfish._workflows.sites import log_terms
from jaxfish.inference._ascent import Point, ascend

_CPU_LANES, _GPU_LANES = 2, 64
_PASSES = 1500
_AIM = {64: 2e-3, 32: 0.1}  # by precision: the gradient at which to stop, in SDs of the whole model
_MOST_VIOLATION = 0.02  # of a limit on depletion, which a mode may press against


class Variant(NamedTuple):
    data: PyTree
    held: Position  # 1 for a coordinate that stays at zero


class Mode(NamedTuple):
    end: Point
    terms: dict[str, Array]  # of the log density, by site
    violation: Float[Array, ""]
    yearly: dict[str, Array]  # by recorded year


def climb(
    base: Target,
    variants: Variant,
    starts: Float[Array, "variant coordinate"],
    passes: Int[Array, ""],
    tolerance: Float[Array, ""],
    *,
    form: Form,
) -> Mode:
    def one(variant: Variant, start: Position) -> Mode:
        target = base._replace(**variant._asdict())
        end = ascend(partial(target.log_density, form), start, passes, tolerance)
        draw, sites = target.draw(form, end.position)
        terms = log_terms(sites, constants=False)
        return Mode(end, terms, jax.numpy.asarray(draw.violation), status_of(draw).yearly())

    return jax.vmap(one)(variants, starts)


compile_quickly(climb, seldom_run=True)


class Modes:
    """Of a model in the form that ``--method mode`` fits."""

    name = "At the posterior's mode, the"  # for a message

    def __init__(
        self, engine: Engine, model: StockModel, later: Sequence[partial[PyTree]] = ()
    ) -> None:
        self.engine, self.model = engine, model.for_gradients()
        self.lanes = (1 if model.form.is_large else _CPU_LANES) if engine.on_cpu else _GPU_LANES
        programs, self.base = Programs(engine, self.model), self.model.first_target()
        blank = self._arguments([(self.unchanged, 0 * self.base.center)])
        engine.prepare(partial(climb, *blank, form=self.model.form), *programs.calls(), *later)
        self.peak = mode_search.search(programs)
        self.base = self.peak.target

    @property
    def unchanged(self) -> Variant:
        return Variant(self.base.data, self.base.held)

    def of(self, variants: Sequence[Variant], starts: Sequence[Position] = ()) -> list[Mode]:
        """Each from its start, or else from the model's own mode."""
        origins = starts or [0 * self.base.center] * len(variants)
        work, engine = list(zip(variants, origins, strict=True)), self.engine

        def run(first: int) -> list[Mode]:
            some = work[first : first + self.lanes]
            batch = engine.call(climb, *self._arguments(some), form=self.model.form)
            return [jax.tree.map(lambda x, k=k: x[k], batch) for k in range(len(some))]

        with activity("finding modes"):
            return [x for some in engine.map(run, range(0, len(work), self.lanes)) for x in some]

    def finished(
        self, variants: Sequence[Variant], modes: Sequence[Mode], idle: Sequence[int | None] = ()
    ) -> list[Mode]:
        """The estimates, from each variant's best mode. Each may have an ``idle`` coordinate."""
        return list(modes)

    def restarts(self) -> PyTree:
        """The model's, as ``of`` takes them."""
        moves = self.model.restarts(self.base) - self.base.center
        return np.linalg.solve(self.base.frame, moves.T).T

    def reached(self, mode: Mode) -> bool:
        level = np.linalg.norm(mode.end.gradient) < LEVEL[self.engine.precision]
        return bool(
            level and np.isfinite(mode.end.log_density) and mode.violation < _MOST_VIOLATION
        )

    def _arguments(self, some: Sequence[tuple[Variant, Position]]) -> PyTree:
        filled = [some[k % len(some)] for k in range(self.lanes)]
        batch = jax.tree.map(lambda *x: np.stack(x), *filled)
        return self.engine.cast((self.base, *batch, np.int32(_PASSES), _AIM[self.engine.precision]))


def better(one: Mode, other: Mode) -> Mode:
    return other if other.end.log_density > one.end.log_density else one
