"""``--method hmc``: chains from the mode, in batches, until the target is met."""

import math
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxfish._io.checklist import Check, convergence_checks
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.progress import progress_bar
from jaxfish._workflows.contract import StockModel
from jaxfish._workflows.fit import derived, mode_search, outputs, target
from jaxfish._workflows.fit.mode_search import Peak
from jaxfish._workflows.fit.programs import Programs
from jaxfish._workflows.fit.sample import Sample, Status
from jaxfish._workflows.fit.settings import Sampling
from jaxfish.inference import _hmc as hmc
from jaxfish.inference._ascent import Point
from jaxfish.inference._diagnostics import autocorrelation_ess, r_hat
from jaxfish.inference._hmc import Chains, Window
from jaxfish.inference._metric import Frame

MOST_R_HAT, MOST_DIVERGENT = 1.01, 0.01
_GROUPS = 8  # of chains, between which R-hat is taken
_KEPT_DRAWS = 8192
_RIVAL = 3.0  # a mode so close to the best, in log density, has a chain started at it
_CAUTION = (0.95, 0.99)  # the acceptance to aim for, each time that too many transitions diverge
_NEARLY, _SHORTER = 0.7, 0.8  # the step is shortened each time that nearly as many do
_LEAST_MOVING = 0.5  # of the transitions that a smoothed density steers, or else it is given up
_FAIR_TRIAL, _HOPELESS = 500, 4  # moves, after which it stops if it would need so many budgets
_BLAMED = 5


def run_hmc(
    engine: Engine, model: StockModel, sampling: Sampling, most_r_hat: float = MOST_R_HAT
) -> Sample:
    count = sampling.chains or (_GROUPS if engine.on_cpu else 256 * len(engine.devices))
    sampler, ess, budget = _Sampler(engine, model, count), sampling.ess, sampling.max_moves
    sampler.warm_up()
    caution, done, wanted = list(_CAUTION), 0.0, 2 * ess / sampler.count
    with progress_bar("Sampling", 1, engine.quiet) as report:
        while done < 1 and (sampler.moves < budget or not sampler.kept):
            for _ in range(windows := math.ceil(wanted / hmc.LONGEST)):
                sampler.sample(max(_KEPT_DRAWS, 3 * ess))
                if sampler.moves >= budget:
                    break
            failing = np.mean(sampler.divergent) >= MOST_DIVERGENT
            if failing and caution and sampler.moves < budget / 2:
                sampler.start_again(caution.pop(0))
                continue
            lately = np.mean(sampler.divergent[-windows:])
            if min(lately, np.mean(sampler.divergent)) > _NEARLY * MOST_DIVERGENT:
                sampler.shorten_steps()
            sample = sampler.so_far()
            if not sample.status.past.possible.all():
                raise model.impossible(started=True)
            summary = outputs.summary_of(engine, outputs.named_draws(model, sample), sample)
            rows = _watched(summary)
            shares = rows["ess"].min() / ess, (most_r_hat - 1) / max(rows["r_hat"].max() - 1, 1e-9)
            before, done = done, float(np.nan_to_num(np.min(shares)))
            wanted = sampler.kept_moves * np.clip(1.15 / max(done, 0.1) - 1, 0.2, 1.5)
            report(max(min(done, 0.999) - before, 0))
            if (
                sampler.kept_moves >= _FAIR_TRIAL
                and sampler.kept_moves > _HOPELESS * budget * shares[0]
            ):
                break
    return replace(sample, summary=summary)


def checks(model: StockModel, sample: Sample, summary: pd.DataFrame, by: Sampling) -> list[Check]:
    remedy = f"The budget of {by.max_moves:,} moves is spent. Raise --max-moves."
    if (moves := sample.details["moves"]) < by.max_moves:
        remedy = f"It stopped at {moves:,} moves, as {by.max_moves:,} would fall far short too."
    own = summary[summary["label"].isin(model.coordinate_names)]
    slow = own[(own["ess"] < by.ess) | (own["r_hat"] > MOST_R_HAT)].nsmallest(_BLAMED, "ess")
    remedy += f" The parameters that mix worst are {', '.join(slow['label'])}." * bool(len(slow))
    share = sample.details["divergent_share"]
    text = f"{share:.1%} of transitions diverged."
    divergences = Check("divergences", "pass", text, True)
    if share >= MOST_DIVERGENT:
        cause = "The chains may have missed part of the posterior. "
        if blamed := ", ".join(sample.details.get("steepest", ())):
            cause += f"Its walls are steepest along {blamed}. "
        cause += model.divergence_remedy
        divergences = Check("divergences", "fail", f"{text} {cause}", True)
    verdicts = [*convergence_checks(_watched(summary), by.ess, MOST_R_HAT, remedy), divergences]
    if summary["ess"].isna().all():
        verdicts.append(Check("stuck", "fail", f"The chains have not moved. {remedy}", True))
    return verdicts


def first_chains(peak: Peak, count: int) -> Chains:
    """At the posterior's modes."""
    target, ends = peak.target, peak.ends
    order = np.argsort(-ends.log_density)
    modes = ends.position[order[ends.log_density[order] > ends.log_density.max() - _RIVAL]]
    # The data narrow sigma_r, of which the mode's Hessian knows nothing.
    dense = target.frame * (1 - 0.6 * target.held[: len(target.frame)])[:, None]
    frame = Frame._make([target.center, dense, np.ones(len(target.center) - len(dense))])
    return Chains._make([frame, np.resize(modes, (count, modes.shape[1])), hmc.first_tuning(float)])


def _watched(summary: pd.DataFrame) -> pd.DataFrame:
    """Everything but the probabilities, whose rare events give no estimate."""
    return summary[~summary["quantity"].isin(outputs.PROBABILITIES)]


class _Sampler:
    """The chains, in a batch for each core or device, and the draws that they have given."""

    chains: Chains
    data: PyTree
    smoothed: PyTree  # the data that steer the trajectories, if the model has any

    def __init__(self, engine: Engine, model: StockModel, count: int) -> None:
        self.engine, self.programs = engine, Programs(engine, model)
        lanes = self.programs.lanes if engine.on_cpu else math.ceil(count / len(engine.devices))
        self.batches = math.ceil(count / lanes) if engine.on_cpu else len(engine.devices)
        self.count = self.batches * lanes
        self.windows, self.gradients, self.moves, self.thin = 0, 0, 0, 1
        self.kept: list[tuple[np.ndarray, Status]] = []  # by window, and then by chain and draw
        self.divergent: list[float] = []
        self.slopes = np.zeros((2, len(model.coordinate_names)))  # sums of squares and 4th powers
        first = model.first_target()
        unmoved = Point._make([np.zeros((1, len(first.center))), np.zeros(1), None])
        self._start_at(Peak(first, unmoved, False, np.zeros(1)))  # a blank, from which to compile
        later = derived.call_for(engine, model), *model.later_calls(engine, "hmc")
        engine.prepare(self._call(0, 1), *self.programs.calls(), *later)

    @property
    def kept_moves(self) -> int:
        return len(self.kept) * hmc.LONGEST

    def warm_up(self) -> None:
        own = self.programs.model.sampler_peak(self.engine)
        self._start_at(own or mode_search.search(self.programs))
        if not self._warmed_up():
            self._start_at(self.peak)
            self.smoothed = self.data
            self._warmed_up()

    def _warmed_up(self) -> bool:
        """It stops if a smoothed density turns out to be too unlike the posterior."""
        steered = self.smoothed is not None and self.smoothed is not self.data
        with progress_bar("Warming up", sum(hmc.WARM_UP), self.engine.quiet) as report:
            for number, length in enumerate(hmc.WARM_UP):
                x = self._advance(number, length).x[length // 2 : length]
                if steered and np.diff(x, axis=0).any(2).mean() < _LEAST_MOVING:
                    return False
                report(length)
        return True

    def sample(self, most_draws: int) -> None:
        """One more window."""
        last = self._advance(len(hmc.WARM_UP), hmc.LONGEST)
        x, frame = last.x[:: self.thin], self.chains.frame
        positions = np.asarray(frame.outward(x.reshape(-1, x.shape[2])))
        draws = self.programs.replay(self.data, positions)[:2]
        self.kept.append(
            jax.tree.map(lambda y: y.reshape(*x.shape[:2], *y.shape[1:]).swapaxes(0, 1), draws)
        )
        self.divergent.append(float(last.divergent.mean()))
        self.moves += hmc.LONGEST
        if self.slopes.size:
            leading = np.concatenate(last.gradient)[:, : len(frame.dense)]
            slopes = np.linalg.solve(frame.dense.T, leading.T)
            self.slopes += np.sum([slopes**2, slopes**4], 2)
        if self.thin < 4 and sum(values[..., 0].size for values, _ in self.kept) > most_draws:
            self.kept = jax.tree.map(lambda y: y[:, ::2].copy(), self.kept)
            self.thin = 2 * self.thin

    def shorten_steps(self) -> None:
        tuning = self.chains.tuning
        log_step: PyTree = self.engine.cast(tuning.log_step + math.log(_SHORTER))
        self.chains = self.chains._replace(tuning=tuning._replace(log_step=log_step))

    def start_again(self, acceptance: float) -> None:
        """Drop the draws, and repeat the end of warm-up with shorter steps."""
        changes: PyTree = self.engine.cast({"acceptance": acceptance, "gain": 1.0})
        self.chains = self.chains._replace(tuning=self.chains.tuning._replace(**changes))
        for number in (len(hmc.WARM_UP) - 2, len(hmc.WARM_UP) - 1):
            self._advance(number, hmc.WARM_UP[number])
        self.kept, self.divergent, self.thin, self.slopes = [], [], 1, 0 * self.slopes

    def so_far(self) -> Sample:
        values, status = jax.tree.map(lambda *x: np.concatenate(x, 1), *self.kept)
        details = self.peak.record() | {
            "chains": self.count,
            "moves": self.moves,
            "gradients": self.gradients,
            "step_size": math.exp(self.chains.tuning.log_step),
            "trajectory": float(self.chains.tuning.trajectory),
            "divergent_share": float(np.mean(self.divergent)),
        }
        if self.slopes.size:  # a wall gives a parameter's gradient a long tail
            worst = np.argsort(-self.slopes[1] / self.slopes[0] ** 2)[:_BLAMED]
            details["steepest"] = [self.programs.model.coordinate_names[k] for k in worst]
        groups = _GROUPS if self.count % _GROUPS == 0 else self.count
        diagnostics = autocorrelation_ess, partial(r_hat, groups=groups)
        return Sample(values, status, self.count, *diagnostics, details, {"chains": self.count})

    def _advance(self, number: int, length: int) -> Window:
        def run(batch: int) -> Window:
            call = self._call(batch, length)
            return self.engine.call(call.func, *call.args, **call.keywords)

        batches = self.engine.map(run, range(self.batches))
        last = jax.tree.map(lambda *x: np.concatenate(x, 1), *batches)
        counts = np.int32(number), np.int32(length)
        self.chains = self.engine.call(hmc.retune, self.chains, last, *counts)
        self.windows, self.gradients = self.windows + 1, self.gradients + int(last.steps.sum())
        return last

    def _start_at(self, peak: Peak) -> None:
        self.peak = peak
        data, chains = peak.target.data, first_chains(peak, self.count)
        smoothed = self.programs.model.smoothed(data)
        self.data, self.smoothed, self.chains = self.engine.cast((data, smoothed, chains))

    def _call(self, batch: int, length: int) -> partial[Window]:
        x: PyTree = np.split(self.chains.x, self.batches)[batch]
        some: PyTree = self.chains._replace(x=x), np.int32(length), self.smoothed
        key = self.engine.key(batch, 7, self.windows)
        return partial(target.window, key, self.data, *some, form=self.programs.form)
