"""``--method laplace``: the maximum of the marginal, with the random effects integrated out."""

from functools import partial
from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxfish._io.checklist import Check
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.progress import activity
from jaxfish._workflows.contract import MarkovForm, StockModel
from jaxfish._workflows.fit import derived, marginal, mode_run, mode_search
from jaxfish._workflows.fit.marginal import Integral
from jaxfish._workflows.fit.mode_search import Peak
from jaxfish._workflows.fit.programs import Programs
from jaxfish._workflows.fit.sample import Sample
from jaxfish._workflows.fit.target import Target
from jaxfish.inference._ascent import Point
from jaxfish.inference._blocks import Factor
from jaxfish.inference._expansion import Density, Spread, expanded, first_expansion
from jaxfish.inference._marginal import Effects
from jaxfish.inference._summit import Effort, Summit

_OUTER_SCALE = 3  # times the first guess at a variance's scale, which was made for a joint mode
_BLAMED = 5


class Marginal:
    """A model's programs for Laplace's method."""

    def __init__(self, engine: Engine, model: StockModel) -> None:
        self.engine, self.model, self.programs = engine, model, Programs(engine, model)
        self.effort = marginal.effort_for(model.form, engine.precision)
        self.is_markov = isinstance(model.form, MarkovForm)

    def calls(self) -> list[partial[Any]]:
        """For ``Engine.prepare``."""
        if not self.is_markov:
            return self.programs.calls()
        blank = self.starting_at(self.model.first_target())
        return [self._call(*blank, self.effort), self.programs.replay_call()]

    def starting_at(self, target: Target) -> tuple[Integral, Summit]:
        """The target is at the joint mode, unless the form is Markov."""
        outer, center = np.array(self.model.variances, int), np.asarray(target.center)
        integral = Integral._make([target.data, 0 * center, outer])
        frame = np.asarray(self.model.first_target().frame)[np.ix_(outer, outer)]
        if not self.is_markov:
            center = center * (1 - np.asarray(target.held))
            own = first_expansion(center, np.asarray(target.frame), outer)
            return integral, Summit.starting(center[outer], _OUTER_SCALE * frame, own)
        states = self.model.first_states()
        unit = np.tile(np.eye(states.shape[1]), (len(states), 1, 1))
        effects = Effects._make([states, Factor._make([unit, 0 * unit])])
        return integral, Summit.starting(center[outer], frame, effects)

    def fitted(self) -> tuple[Integral, Summit, Peak | None]:
        """From the model's own start. Also returns any joint mode that it went by."""
        peak = None if self.is_markov else mode_search.search(self.programs)
        integral, start = self.starting_at(peak.target if peak else self.model.first_target())
        with activity("maximizing the marginal likelihood"):
            for data in self.model.eased(integral.data):
                start = self.summit(integral._replace(data=data), start)
            top = self.summit(integral, start)
        if self.is_markov and not np.isfinite(top.point.log_density):
            raise self.model.impossible(started=False)
        return integral, top, peak

    def summit(self, integral: Integral, start: Summit, effort: Effort | None = None) -> Summit:
        """Only a Markov model's is a compiled program. The others share the gradient of a fit."""
        if self.is_markov:
            call = self._call(integral, start, effort or self.effort)
            return self.engine.call(call.func, *call.args, **call.keywords)  # type: ignore[no-any-return]
        evaluate = partial(expanded, self._density(integral), integral.outer)
        with np.errstate(all="ignore"):
            return marginal.of_expansions(
                evaluate, *self.engine.cast((start, effort or self.effort))
            )

    def spread(self, integral: Integral, top: Summit) -> Spread:
        if not self.is_markov:
            return marginal.spread(integral, top, form=self.model.form)
        arrays = self.engine.cast((integral, top))
        return self.engine.call(marginal.spread, *arrays, form=self.model.form)  # type: ignore[no-any-return]

    def sample(self, integral: Integral, top: Summit, details: dict[str, Any]) -> Sample:
        spread = self.spread(integral, top)
        details = details | {"mode_converged": bool(top.converged)}
        if self.is_markov:
            details["log_marginal"] = float(top.point.log_density)
            details["unsettled"] = [] if top.converged else self._blamed(top)
        return mode_run.linearized(self.programs, integral.target(), spread, details)

    def _density(self, integral: Integral) -> Density:
        plain: PyTree = integral.target()._replace(center=0 * integral.held)

        def climbed(origin: PyTree, frame: PyTree, passes: int, level: float) -> Point:
            own = self.programs.gradient(plain._replace(center=origin, frame=frame))
            return Point._make(x[0] for x in own.ascend(0 * origin[None], passes, level))

        unit = plain._replace(frame=np.eye(len(integral.held)))
        return Density(climbed, lambda x: self.programs.at(unit, np.asarray(x)).gradient)

    def _call(self, *arguments: PyTree) -> partial[Summit]:
        return partial(marginal.summit, *self.engine.cast(arguments), form=self.model.form)

    def _blamed(self, top: Summit) -> list[str]:
        """Those that still climb the most in their own SDs, or else whose SDs are the largest."""
        sd = np.linalg.norm(top.frame, axis=1)
        slopes = abs(top.frame @ (top.point.gradient @ top.frame)) / sd
        blame = slopes if slopes.max() > self.effort.level else sd
        worst = np.argsort(-blame)[:_BLAMED]
        return [self.model.coordinate_names[k] for k in worst if blame[k] >= blame.max() / 2]


def run_laplace(engine: Engine, model: StockModel) -> Sample:
    own = Marginal(engine, model)
    engine.prepare(
        *own.calls(), derived.call_for(engine, model), *model.later_calls(engine, "laplace")
    )
    integral, top, peak = own.fitted()
    return own.sample(integral, top, peak.record() if peak else {})


def checks(model: StockModel, sample: Sample) -> list[Check]:
    is_markov = isinstance(model.form, MarkovForm)
    text = "The gradient of the marginal likelihood vanishes, at a maximum."
    verdicts = [Check("laplace", "pass", text, True)]
    if not sample.details["mode_converged"]:
        cause = ", which is usual where a mode lies on a bound. Use --method hmc."
        if blamed := ", ".join(sample.details.get("unsettled", ()) * is_markov):
            cause = f". Most to blame: {blamed}. Couple them with others, or use --method hmc."
        text = f"The marginal likelihood reached no maximum{cause}"
        verdicts = [Check("laplace", "fail", text, True)]
    if is_markov:
        return verdicts
    approximate = (
        "These results are approximate: Laplace's method, with the estimates corrected for skew. "
        "For advice, use --method hmc."
    )
    starts = [mode_run.starts_check(sample)] if model.phases is None else []
    return [Check("approximate", "warn", approximate), *verdicts, *starts]
