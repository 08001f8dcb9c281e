"""Variants of one model by Laplace's method, each from the summit of the model itself."""

from collections.abc import Sequence
from itertools import zip_longest

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfish._runtime.engine import Engine
from jaxfish._runtime.progress import activity
from jaxfish._workflows.contract import MarkovForm, Position, StockModel
from jaxfish._workflows.diagnostics.modes import Mode, Modes, Variant
from jaxfish._workflows.fit import estimate, marginal
from jaxfish._workflows.fit.laplace_run import Marginal
from jaxfish._workflows.fit.marginal import Integral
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
        super().__init__(engine, self.marginal.model, self.marginal.calls())
        self.integral, start = self.marginal.starting_at(self.base)
        self.top = self.marginal.summit(self.integral, start)
        self.base = self.base._replace(jacobian=np.float64(1))  # type: ignore[arg-type]

    def finished(
        self, variants: Sequence[Variant], modes: Sequence[Mode], idle: Sequence[int | None] = ()
    ) -> list[Mode]:
        with activity("maximizing marginal likelihoods"):
            return self.engine.map(
                lambda x: self._one(*x), list(zip_longest(variants, modes, idle))
            )

    def _one(self, variant: Variant, mode: Mode, idle: int | None) -> Mode:
        held = 1.0 * (np.arange(len(variant.held)) == idle)  # and not the variances, as for a mode
        integral = self.integral._replace(data=variant.data, held=held)  # type: ignore[arg-type]
        top = self.marginal.summit(
            integral, self._start(mode), self.marginal.effort._replace(rounds=0)
        )
        if not top.converged:
            top = self.marginal.summit(integral, top)
        violation = np.inf if not top.converged else np.asarray(mode.violation)
        level = Point._make([marginal.position_of(top), top.point.log_density, np.zeros(1)])
        return Mode._make([level, *self._outputs(integral, top, violation)])

    def _start(self, mode: Mode) -> Summit:
        center = np.asarray(self.base.position(mode.end.position)) * (1 - self.base.held)
        effects = self.top.effects._replace(center=center)
        return Summit.starting(self.top.point.position, self.top.frame, effects)

    def _outputs(self, integral: Integral, top: Summit, violation: PyTree) -> PyTree:
        """The terms at the mode of the effects, and the estimates."""
        engine, form, moves = self.engine, self.model.form, 1 - np.asarray(integral.held)
        at_mode = self.marginal.programs.replay(
            integral.data, (marginal.position_of(top) * moves)[None]
        )
        terms = engine.call(
            estimate.terms_at, *engine.cast((integral.data, at_mode.values)), form=form
        )
        yearly = {name: x[0] for name, x in at_mode.status.yearly().items()}
        if not self.marginal.is_markov:
            spread = engine.call(marginal.spread, *engine.cast((integral, top)), form=form)
            near = self.marginal.programs.replay(integral.data, spread.points() * moves).status
            with np.errstate(all="ignore"):
                logs = {name: spread.summarized(np.log(x))[0] for name, x in near.yearly().items()}
            yearly = jax.tree.map(np.exp, logs)
        return {name: x[0] for name, x in terms.items()}, violation, yearly


class OfStates(OfEffects):
    """A Markov model has no joint mode, and needs no other start."""

    def __init__(self, engine: Engine, model: StockModel) -> None:
        self.engine, self.model = engine, model.for_laplace()
        self.marginal = Marginal(engine, self.model)
        engine.prepare(*self.marginal.calls())
        self.integral, self.top, _ = self.marginal.fitted()
        self.base: Target = self.integral.target()

    def of(self, variants: Sequence[Variant], starts: Sequence[Position] = ()) -> list[Mode]:
        return [Mode._make([Point._make(np.zeros(3)), {}, 0.0, {}])] * len(variants)

    def restarts(self) -> PyTree:
        return ()

    def _start(self, mode: Mode) -> Summit:
        return Summit.starting(self.top.point.position, self.top.frame, self.top.effects)
