"""Variants of one model by Laplace's method, each from the summit of the model itself."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfish._runtime.engine import Engine
from jaxfish._workflows.contract import MarkovForm, Position, StockModel
from jaxfish._workflows.diagnostics.modes import Mode, Modes, Variant
from jaxfish._workflows.fit import marginal
from jaxfish._workflows.fit.laplace_run import Marginal
from jaxfish._workflows.fit.target import Target
from jaxfish.inference._ascent import Point
from jaxfish.inference._summit import Summit


def fitter(engine: Engine, model: StockModel, method: str) -> Modes:
    if method == "mode":
        return Modes(engine, model)
    return (OfStates if isinstance(model.form, MarkovForm) else OfEffects)(engine, model)


class OfEffects(Modes):
    """Joint modes find where each variant's search starts."""

    name = "By Laplace's method, the"

    def __init__(self, engine: Engine, model: StockModel) -> None:
        self.marginal = Marginal(engine, model.for_gradients().for_laplace())
        super().__init__(engine, self.marginal.model)
        self.integral, start = self.marginal.starting_at(self.base)
        self.top = self.marginal.summit(self.integral, start)
        self.base = self.base._replace(jacobian=np.float64(1))  # type: ignore[arg-type]

    def _finished(self, variant: Variant, mode: Mode, idle: int | None) -> Mode:
        """The terms are those at the mode of the effects."""
        own = self.marginal
        held = 1.0 * (np.arange(len(variant.held)) == idle)  # and not the variances, as for a mode
        integral = self.integral._replace(data=variant.data, held=held)  # type: ignore[arg-type]
        top = own.summit(integral, self._start(mode), own.effort._replace(rounds=0))
        if not top.converged:
            top = own.summit(integral, top)
        level = Point._make([marginal.position_of(top), top.point.log_density, np.zeros(1)])
        mode = Mode(level, mode.violation if top.converged else np.inf)
        mode = self._with_outputs(mode, variant.data, level.position * (1 - held))
        if own.is_markov:
            return mode
        with np.errstate(all="ignore"):
            spread = own.spread(integral, top)
            near = self.programs.replay(variant.data, np.asarray(spread.points()) * (1 - held))
            logs = {k: spread.summarized(np.log(x))[0] for k, x in near.status.yearly().items()}
            return mode._replace(yearly=jax.tree.map(np.exp, logs))

    def _start(self, mode: Mode) -> Summit:
        center = np.asarray(self.base.position(mode.end.position)) * (1 - self.base.held)
        effects = self.top.effects._replace(center=center)
        return Summit.starting(self.top.point.position, self.top.frame, effects)


class OfStates(OfEffects):
    """A Markov model has no joint mode, and needs no other start."""

    def __init__(self, engine: Engine, model: StockModel) -> None:
        self.engine, self.model = engine, model.for_laplace()
        self.marginal = Marginal(engine, self.model)
        self.programs = self.marginal.programs
        engine.prepare(*self.marginal.calls())
        self.integral, self.top, _ = self.marginal.fitted()
        self.base: Target = self.integral.target()

    def of(self, variants: Sequence[Variant], starts: Sequence[Position] = ()) -> list[Mode]:
        return [Mode(Point._make(np.zeros(3)), 0.0)] * len(variants)

    def restarts(self) -> PyTree:
        return ()

    def _start(self, mode: Mode) -> Summit:
        return Summit.starting(self.top.point.position, self.top.frame, self.top.effects)
