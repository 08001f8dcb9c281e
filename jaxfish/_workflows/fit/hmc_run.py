"""``--method hmc``: chains from the mode, in batches, until the target is met."""

import math
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd

from jaxfish._io.checklist import Check, convergence_checks
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.progress import progress_bar
from jaxfish._workflows.contract import StockModel
from jaxfish._workflows.fit import derived, mode_search, outputs
from jaxfish._workflows.fit.chains import MOST_DIVERGENT, WORRYING, Chains
from jaxfish._workflows.fit.programs import Programs
from jaxfish._workflows.fit.sample import Sample, Status
from jaxfish._workflows.fit.settings import Sampling
from jaxfish.inference._diagnostics import autocorrelation_ess, r_hat

MOST_R_HAT = 1.01
_GROUPS = 8  # of chains, between which R-hat is taken
_KEPT_DRAWS = 8192
_SHORTEST, _LONGEST = 12, 60  # moves in a window
_A_MOVE = 2  # transitions: a short one and a long
_FIRST_DRAWS = 1.5  # for each effective one that is asked for, before the first look
_MOST_THINNING = 4
_FAIR_TRIAL, _HOPELESS = 500, 4  # moves, after which it stops if it would need so many budgets
_BLAMED = 5


def run_hmc(
    engine: Engine, model: StockModel, sampling: Sampling, most_r_hat: float = MOST_R_HAT
) -> Sample:
    programs, ess, budget = Programs(engine, model), sampling.ess, sampling.max_moves
    later = derived.call_for(engine, model), *model.later_calls(engine, "hmc")
    engine.prepare(*programs.calls(), *later)
    peak = model.sampler_peak(engine) or mode_search.search(programs)
    chains = Chains(programs, peak, sampling.chains)
    chains.warm_up()
    draws, done, rates = _Draws(chains, max(_KEPT_DRAWS, 3 * ess)), 0.0, []
    wanted = _FIRST_DRAWS * ess / (_A_MOVE * chains.count)
    with progress_bar("Sampling", 1, engine.quiet) as report:
        while True:
            draws.extend(min(wanted, budget - draws.moves))
            sample = draws.so_far()
            if not sample.status.past.possible.all():
                raise model.impossible(started=True)
            named = outputs.named_draws(model, sample)
            share = outputs.least_ess(engine, named, sample) / ess
            rates.append(share / draws.moves)  # one visit to a long tail can spoil the last
            hopeless = draws.moves >= _FAIR_TRIAL and _HOPELESS * budget * max(rates[-2:]) < 1
            before, done = done, share
            if (over := hopeless or draws.moves >= budget) or share >= 1:  # R-hat takes longer
                summary = outputs.summary_of(engine, named, sample)
                excess = max(np.nan_to_num(_watched(summary)["r_hat"].max(), nan=np.inf) - 1, 1e-9)
                calm = MOST_DIVERGENT / max(sample.details["divergent_share"], 1e-9)
                done = min(share, (most_r_hat - 1) / excess, calm if draws.calming else 1)
                if over or done >= 1:
                    return replace(sample, summary=summary)
            wanted = draws.moves * np.clip(1.08 / max(done, 0.1) - 1, 0.12, 0.6)
            report(max(min(done, 0.999) - before, 0))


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


def _watched(summary: pd.DataFrame) -> pd.DataFrame:
    """Everything but the probabilities, whose rare events give no estimate."""
    return summary[~summary["quantity"].isin(outputs.PROBABILITIES)]


class _Draws:
    """Those that the chains have given. None is ever dropped, but many are thinned."""

    def __init__(self, chains: Chains, most: int) -> None:
        self.chains, self._most, self.moves, self._thin = chains, most, 0, 1
        self._kept: list[tuple[np.ndarray, Status]] = []  # by window, and then by chain and draw
        self._divergent: list[np.ndarray] = []
        self._names = chains.programs.model.coordinate_names
        self._slopes = np.zeros((2, len(self._names)))  # sums of squares and 4th powers

    @property
    def calming(self) -> bool:
        """Whether the latest steps diverge so seldom that more of them would pass the check."""
        return bool(np.concatenate(self._divergent)[-_A_MOVE * _LONGEST :].mean() < WORRYING)

    def extend(self, moves: float) -> None:
        windows = max(math.ceil(moves / _LONGEST), 1)
        length = max(2 * math.ceil(moves / windows / 2), _SHORTEST)
        for _ in range(windows):
            self._add(length)

    def so_far(self) -> Sample:
        chains, count = self.chains, self.chains.count
        values, status = jax.tree.map(lambda *x: np.concatenate(x, 1), *self._kept)
        details = chains.peak.record() | {
            "chains": count,
            "moves": self.moves,
            "gradients": chains.gradients,
            "step_size": chains.tuning.step,
            "trajectory": chains.tuning.trajectory,
            "divergent_share": float(np.concatenate(self._divergent).mean()),
        }
        if self._slopes.size:  # a wall gives a parameter's gradient a long tail
            worst = np.argsort(-self._slopes[1] / self._slopes[0] ** 2)[:_BLAMED]
            details["steepest"] = [self._names[k] for k in worst]
        groups = _GROUPS if count % _GROUPS == 0 else count
        diagnostics = autocorrelation_ess, partial(r_hat, groups=groups)
        return Sample(values, status, count, *diagnostics, details, {"chains": count})

    def _add(self, length: int) -> None:
        window, chart = self.chains.sample(_A_MOVE * length)
        x = chart.outward(window.position[:: self._thin].swapaxes(0, 1))
        draws = self.chains.programs.replay(self.chains.data, np.concatenate(x))[:2]
        self._kept.append(jax.tree.map(lambda y: y.reshape(*x.shape[:2], *y.shape[1:]), draws))
        self._divergent.append(window.divergent)
        self.moves += length
        if self._slopes.size:
            points = np.concatenate(window.position), np.concatenate(window.gradient)
            slopes = chart.plain(*points)[1].T[: len(self._names)]
            self._slopes += np.sum([slopes**2, slopes**4], 2)
        if self._thin < _MOST_THINNING and _A_MOVE * self.moves * len(x) > self._most * self._thin:
            self._kept = jax.tree.map(lambda y: y[:, ::2].copy(), self._kept)
            self._thin *= 2
