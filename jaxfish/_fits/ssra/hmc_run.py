"""``--method hmc``: chains from the mode, in batches, until the target is met."""

import math
from functools import partial

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxfish._fits.ssra import mode_run, mode_search, outputs, standard_tables
from jaxfish._fits.ssra.mode_search import Peak, Programs
from jaxfish._fits.ssra.sample import Sample, impossible
from jaxfish._io.checklist import Check, convergence_checks
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import InputError
from jaxfish._runtime.progress import progress_bar
from jaxfish.inference import _dense_hmc as hmc
from jaxfish.inference._ascent import Point
from jaxfish.inference._dense_hmc import Chains, Window
from jaxfish.inference._diagnostics import autocorrelation_ess, r_hat
from jaxfish.models._ssra import target
from jaxfish.models._ssra.problem import Problem
from jaxfish.models._ssra.target import Replayed, Target

MOST_R_HAT, MOST_DIVERGENT = 1.01, 0.01
_GROUPS = 8  # of chains, between which R-hat is taken
_KEPT_DRAWS = 8192
_RIVAL = 3.0  # a mode so close to the best, in log density, has a chain started at it
_CAUTION = (0.95, 0.99)  # the acceptance to aim for, each time that too many transitions diverge


def default_chains(engine: Engine) -> int:
    return _GROUPS if engine.on_cpu else 256 * len(engine.devices)


def run_hmc(
    engine: Engine,
    problem: Problem,
    count: int,
    ess: int,
    max_moves: int,
    most_r_hat: float = MOST_R_HAT,
) -> Sample:
    sampler = _Sampler(engine, problem, count)
    with progress_bar("Warming up", sum(hmc.WARM_UP), engine.quiet) as report:
        for number, length in enumerate(hmc.WARM_UP):
            sampler.advance(number, length)
            report(length)
    windows: list[Replayed] = []
    divergent: list[float] = []
    thin = 1
    caution, moves, done, wanted = list(_CAUTION), 0, 0.0, 2 * ess / sampler.count
    with progress_bar("Sampling", 1, engine.quiet) as report:
        while done < 1 and (moves < max_moves or not windows):
            for _ in range(math.ceil(wanted / hmc.LONGEST)):
                last = sampler.advance(len(hmc.WARM_UP), hmc.LONGEST)
                windows.append(sampler.replay(last, thin))
                divergent.append(float(last.divergent.mean()))
                if thin < 4 and sum(x.values[..., 0].size for x in windows) > max(
                    _KEPT_DRAWS, 3 * ess
                ):
                    windows, thin = [_thinned(x) for x in windows], 2 * thin
                if (moves := moves + hmc.LONGEST) >= max_moves:
                    break
            if np.mean(divergent) > MOST_DIVERGENT / 2 and caution and moves < max_moves / 2:
                sampler.slow_down(caution.pop(0))
                windows, divergent, thin = [], [], 1
                continue
            sample = sampler.sample_of(windows, float(np.mean(divergent)), moves)
            if not sample.history.past.possible.all():
                raise _beyond_limits(problem)
            rows = _watched(
                outputs.summary_of(engine, outputs.named_draws(problem, sample), sample)
            )
            shares = rows["ess"].min() / ess, (most_r_hat - 1) / max(rows["r_hat"].max() - 1, 1e-9)
            before, done = done, float(np.nan_to_num(np.min(shares)))
            wanted = len(windows) * hmc.LONGEST * np.clip(1.15 / max(done, 0.1) - 1, 0.2, 1.5)
            report(max(min(done, 0.999) - before, 0))
    return sample


def checks(sample: Sample, summary: pd.DataFrame, ess: int, max_moves: int) -> list[Check]:
    remedy = f"The budget of {max_moves:,} moves is spent. Raise --max-moves."
    share = sample.details["divergent_share"]
    text = f"{share:.1%} of transitions diverged."
    divergences = Check("divergences", "pass", text, True)
    if share >= MOST_DIVERGENT:
        cause = (
            "The chains may have missed part of the posterior. Give narrower priors to the "
            "selectivities that few data inform, or raise model.catch_cv."
        )
        divergences = Check("divergences", "fail", f"{text} {cause}", True)
    found = [*convergence_checks(_watched(summary), ess, MOST_R_HAT, remedy), divergences]
    if summary["ess"].isna().all():
        found.append(Check("stuck", "fail", f"The chains have not moved. {remedy}", True))
    return found


def first_chains(peak: Peak, count: int) -> tuple[Target, Chains]:
    """The posterior, and chains at its modes, with their densities yet to be worked out."""
    aim, ends = peak.target, peak.ends
    order = np.argsort(-ends.log_density)
    modes = ends.position[order[ends.log_density[order] > ends.log_density.max() - _RIVAL]]
    x = np.resize(modes, (count, modes.shape[1]))
    points = Point._make([x, np.full(count, -np.inf), 0 * x])
    # The data narrow sigma_r, of which the mode's Hessian knows nothing.
    frame = aim.frame * (1 - 0.6 * aim.held)[:, None]
    posterior = aim._replace(held=0 * aim.held, jacobian=1 + aim.jacobian)
    return posterior, Chains(frame, points, hmc.first_tuning(float))


def _beyond_limits(problem: Problem) -> InputError:
    if not problem.model.depletion_families:
        return impossible(problem, -1, "no stock that fits the data")
    return InputError(
        f"{problem.inputs.name}, key 'priors.depletion': the data hold the stock outside its "
        "bounds, or outside the stated start. Widen them."
    )


def _watched(summary: pd.DataFrame) -> pd.DataFrame:
    """Everything but the probabilities, whose rare events give no estimate."""
    return summary[~summary["quantity"].str.startswith("p_")]


def _thinned(found: Replayed) -> Replayed:
    return Replayed._make([*jax.tree.map(lambda x: x[:, ::2].copy(), found[:3]), found.details])


class _Sampler:
    def __init__(self, engine: Engine, problem: Problem, count: int) -> None:
        self.engine, self.programs = engine, Programs(engine, problem)
        self.batches = (
            math.ceil(count / self.programs.lanes) if engine.on_cpu else len(engine.devices)
        )
        self.count = self.batches * (
            self.programs.lanes if engine.on_cpu else math.ceil(count / self.batches)
        )
        self.windows, self.gradients = 0, 0
        aim = mode_search.first_target(problem)
        unmoved = Point._make([np.zeros((1, len(aim.center))), np.zeros(1), None])
        self.target, self.chains = engine.cast(
            first_chains(Peak(aim, unmoved, False, np.zeros(1)), self.count)
        )
        tables = standard_tables.call_for(engine, problem)
        engine.prepare(self._call(0, 1), *self.programs.calls(aim), tables)
        peak = mode_search.search(self.programs, problem)
        posterior, chains = first_chains(peak, self.count)
        points = self.programs.ascend(
            posterior._replace(frame=chains.frame), chains.points.position, 1
        )
        self.target, self.chains = engine.cast((posterior, chains._replace(points=points)))
        self.details = mode_run.record(peak)

    def advance(self, number: int, length: int) -> Window:
        def run(batch: int) -> Window:
            call = self._call(batch, length)
            return self.engine.call(call.func, *call.args, **call.keywords)

        last = jax.tree.map(
            lambda *x: np.concatenate(x, 1), *self.engine.map(run, range(self.batches))
        )
        self.chains = self.engine.call(
            hmc.retune, self.chains, last, np.int32(number), np.int32(length)
        )
        self.windows, self.gradients = self.windows + 1, self.gradients + int(last.gradients.sum())
        return last

    def slow_down(self, acceptance: float) -> None:
        """Repeat the end of warm-up, with shorter steps."""
        changes: PyTree = self.engine.cast({"acceptance": acceptance, "gain": 1.0})
        tuning = self.chains.tuning._replace(**changes)
        self.chains = self.chains._replace(tuning=tuning)
        for number in (len(hmc.WARM_UP) - 2, len(hmc.WARM_UP) - 1):
            self.advance(number, hmc.WARM_UP[number])

    def replay(self, window: Window, thin: int) -> Replayed:
        """By chain and draw, but for the details."""
        x = window.points.position[::thin]
        positions = self.target._replace(frame=self.chains.frame).position(
            x.reshape(-1, x.shape[2])
        )
        found = self.programs.replay(self.target.anchor, positions, 16)
        by_chain = jax.tree.map(
            lambda y: y.reshape(*x.shape[:2], *y.shape[1:]).swapaxes(0, 1), found[:3]
        )
        return Replayed._make([*by_chain, found.details])

    def sample_of(self, windows: list[Replayed], divergent: float, moves: int) -> Sample:
        values, history, catch = jax.tree.map(
            lambda *x: np.concatenate(x, 1), *(x[:3] for x in windows)
        )
        few = jax.tree.map(lambda *x: np.concatenate(x), *(x.details for x in windows))
        details = self.details | {
            "chains": self.count,
            "moves": moves,
            "gradients": self.gradients,
            "step_size": math.exp(self.chains.tuning.log_step),
            "trajectory": float(self.chains.tuning.trajectory),
            "divergent_share": divergent,
        }
        groups = _GROUPS if self.count % _GROUPS == 0 else self.count
        diagnostics = autocorrelation_ess, partial(r_hat, groups=groups)
        return Sample(values, history, self.count, *diagnostics, None, None, details, catch, few)

    def _call(self, batch: int, length: int) -> partial[Window]:
        points = jax.tree.map(lambda x: np.split(x, self.batches)[batch], self.chains.points)
        arguments: PyTree = (
            self.target._replace(frame=self.chains.frame),
            points,
            self.chains.tuning,
            np.int32(length),
        )
        return partial(
            target.window,
            self.engine.key(batch, 7, self.windows),
            *arguments,
            design=self.programs.design,
        )
