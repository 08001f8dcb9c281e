"""The modes of many variants of one model, found in a batch from the mode of the model itself."""

from collections.abc import Sequence
from functools import partial
from itertools import zip_longest
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxfish._runtime.engine import Engine
from jaxfish._runtime.progress import activity
from jaxfish._workflows.contract import Position, StockModel
from jaxfish._workflows.fit import estimate, mode_search
from jaxfish._workflows.fit.programs import LEVEL, Programs
from jaxfish.inference._ascent import Point

_PASSES = 1500
_AIM = {64: 2e-3, 32: 0.1}  # by precision: the gradient at which to stop, in SDs of the whole model
_MOST_VIOLATION = 0.02  # of a limit on depletion, which a mode may press against


class Variant(NamedTuple):
    data: PyTree
    held: Position  # 1 for a coordinate that stays at zero


class Mode(NamedTuple):
    """The last two are empty until it is ``finished``."""

    end: Point
    violation: float
    terms: dict[str, Array] = {}  # of the log density, by site
    yearly: dict[str, Array] = {}  # by recorded year


class Modes:
    """Of a model in the form that ``--method mode`` fits."""

    name = "At the posterior's mode, the"  # for a message

    def __init__(self, engine: Engine, model: StockModel) -> None:
        self.engine, self.model = engine, model.for_gradients()
        self.programs = Programs(engine, self.model)
        engine.prepare(*self.calls(engine, self.model))
        self.peak = mode_search.search(self.programs)
        self.base = self.peak.target

    @staticmethod
    def calls(engine: Engine, model: StockModel) -> list[partial[PyTree]]:
        """For ``Engine.prepare``."""
        terms = estimate.call_for(engine, model, "mode", model.first_target().data)
        return [*Programs(engine, model).calls(), terms]

    @property
    def unchanged(self) -> Variant:
        return Variant(self.base.data, self.base.held)

    def of(self, variants: Sequence[Variant], starts: Sequence[Position] = ()) -> list[Mode]:
        """Each from its start, or else from the model's own mode."""
        origins = np.array(starts or [0 * self.base.center] * len(variants))

        def run(number: int) -> Mode:
            own = self.programs.gradient(self.base._replace(**variants[number]._asdict()))
            end = own.ascend(origins[number, None], _PASSES, _AIM[self.engine.precision])
            violation = own.at(np.asarray(end.position)).violation
            return Mode(Point._make(x[0] for x in end), float(violation[0]))

        with activity("finding modes"):
            return self.engine.together(run, range(len(variants)))

    def finished(
        self, variants: Sequence[Variant], modes: Sequence[Mode], idle: Sequence[int | None] = ()
    ) -> list[Mode]:
        """The estimates, from each variant's best mode. Each may have an ``idle`` coordinate."""
        with activity("finishing the refits"):
            work = list(zip_longest(variants, modes, idle))
            return self.engine.together(lambda x: self._finished(*x), work)

    def restarts(self) -> PyTree:
        """The model's, as ``of`` takes them."""
        moves = self.model.restarts(self.base) - self.base.center
        return np.linalg.solve(self.base.frame, moves.T).T

    def reached(self, mode: Mode) -> bool:
        level = np.linalg.norm(mode.end.gradient) < LEVEL[self.engine.precision]
        return bool(
            level and np.isfinite(mode.end.log_density) and mode.violation < _MOST_VIOLATION
        )

    def _finished(self, variant: Variant, mode: Mode, idle: int | None) -> Mode:
        position = self.base.position(mode.end.position) * (1 - variant.held)
        return self._with_outputs(mode, variant.data, position)

    def _with_outputs(self, mode: Mode, data: PyTree, position: Position) -> Mode:
        there = self.programs.replay(data, np.asarray(position)[None])
        terms = estimate.terms_of(self.engine, self.model, np.asarray(there.values), data)
        return Mode(*mode[:2], *jax.tree.map(lambda x: x[0], (terms, there.status.yearly())))


def better(one: Mode, other: Mode) -> Mode:
    return other if other.end.log_density > one.end.log_density else one
