"""The chains of ``--method hmc``: their windows, and what each window teaches the next."""

import math

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfish._runtime.progress import progress_bar
from jaxfish._workflows.contract import Positions
from jaxfish._workflows.fit.gradient import Gradient
from jaxfish._workflows.fit.mode_search import Peak
from jaxfish._workflows.fit.programs import Programs
from jaxfish._workflows.fit.target import Target
from jaxfish.inference import _steered as steered
from jaxfish.inference._metric import Frame, largest_correlation, whitened
from jaxfish.inference._steered import Dynamics, Passed, Tuning, Window

FIRST_TUNING = Tuning(step=0.2, trajectory=2.2, acceptance=0.85)
MOST_DIVERGENT = 0.01
_WARM_UP, _IF_SLUGGISH, _SETTLING = (16, 20, 40), (60, 80), 12  # transitions of each window
_FIRST_GAIN, _GAIN, _WINDOW_GAIN = 0.5, 0.25, 1.0  # of the step, for a gap in acceptance
_SLUGGISH, _LONGER, _LONGEST_TRAJECTORY = 0.6, 1.5, 5.0  # the first is a correlation of draws
_WORRYING, _SHORTER, _MOST_CAUTIOUS = 0.5, 0.85, 0.99  # the first is a share of MOST_DIVERGENT
_RIVAL = 3.0  # a mode so close to the best, in log density, has a chain started at it
_LEAST_MOVING = 0.4  # of the transitions that a smoothed density steers, or else it is given up
_LAST_LESSON = 12  # the window after which even sluggish chains keep their metric
_WATCHED = 32  # chains, for that
_MOST_PASSED = 4096  # points of a window that the metric learns from


def first_positions(peak: Peak, count: int) -> tuple[Frame, Positions]:
    """At the posterior's modes."""
    target, ends = peak.target, peak.ends
    order = np.argsort(-ends.log_density)
    modes = ends.position[order[ends.log_density[order] > ends.log_density.max() - _RIVAL]]
    # The data narrow sigma_r, of which the mode's Hessian knows nothing.
    dense = target.frame * (1 - 0.6 * target.held[: len(target.frame)])[:, None]
    frame = Frame._make([target.center, dense, np.ones(len(target.center) - len(dense))])
    return frame, np.resize(modes, (count, modes.shape[1]))


class Chains:
    """In a batch for each core or device. Within a window of sampling, nothing adapts."""

    tuning: Tuning

    def __init__(self, programs: Programs, peak: Peak, count: int) -> None:
        self.programs, self.peak, self.data = programs, peak, peak.target.data
        self.count = -(-count // programs.lanes) * programs.lanes
        self.windows, self.gradients = 0, 0
        self._begin(programs.model.smoothed(self.data))

    def warm_up(self) -> None:
        """From the start again, if a smoothed density is too unlike the posterior."""
        with progress_bar("Warming up", sum(_WARM_UP), self.programs.engine.quiet) as report:
            for number, length in enumerate(_WARM_UP + _IF_SLUGGISH):
                window, passed = self._advance(length, _GAIN if number else _FIRST_GAIN, True)
                moving = np.diff(window.position[length // 2 :], axis=0).any(2).mean()
                if self._smoothed is not None and number and moving < _LEAST_MOVING:
                    self._begin(None)
                    return self.warm_up()
                sluggish = number >= len(_WARM_UP) - 1 and self._lengthened(window)
                self._learn(passed)
                report(length * (number < len(_WARM_UP)))
                if number >= len(_WARM_UP) - 1 and not sluggish:
                    break
        self._advance(_SETTLING, _GAIN, False)
        return None

    def sample(self, length: int) -> tuple[Window, Frame]:
        """With the frame that its draws are in. Divergences shorten the steps that follow."""
        learning = self.tuning.sluggish and self.windows < _LAST_LESSON
        (window, passed), frame = self._advance(length, 0.0, learning), self.frame
        step, _, acceptance, _ = self.tuning
        if window.divergent.mean() > _WORRYING * MOST_DIVERGENT and window.divergent.sum() > 1:
            step, acceptance = _SHORTER * step, min((1 + 2 * acceptance) / 3, _MOST_CAUTIOUS)
        step *= math.exp(_WINDOW_GAIN * min(window.acceptance.mean() - acceptance, 0.1))
        self.tuning = self.tuning._replace(step=step, acceptance=acceptance)
        self._lengthened(window)
        self._learn(passed)
        return window, frame

    def _begin(self, smoothed: PyTree) -> None:
        self.frame, self._x = first_positions(self.peak, self.count)
        self.tuning, self._smoothed, self._learned = FIRST_TUNING, smoothed, 0.0

    def _advance(self, length: int, gain: float, learning: bool) -> tuple[Window, Passed]:
        engine = self.programs.engine
        batches = np.split(self._x, self.count // self.programs.lanes)
        most = learning * _MOST_PASSED // len(batches)

        def run(batch: int) -> tuple[Window, Passed]:
            rng, own = engine.generator(7, self.windows, batch), self._dynamics()
            return steered.window(rng, own, batches[batch], self.tuning, length, gain, most)

        windows, passed = zip(*engine.map(run, range(len(batches))), strict=True)
        window: Window = jax.tree.map(lambda *x: np.concatenate(x, 1), *windows)
        self._x, self.windows = window.position[-1], self.windows + 1
        self.gradients += int(np.sum(window.steps + (self._smoothed is not None))) + self.count
        self.tuning = self.tuning._replace(step=math.exp(window.log_step[length // 2 :].mean()))
        return window, jax.tree.map(lambda *x: np.concatenate(x), *passed)

    def _dynamics(self) -> Dynamics:
        center, dense, scale = self.frame

        def gradient(data: PyTree) -> Gradient:
            rest = scale if len(scale) else None
            return self.programs.gradient(
                Target._make([data, center, dense, 0 * center, 1.0, rest])
            )

        own = gradient(self.data if self._smoothed is None else self._smoothed)
        exact = None if self._smoothed is None else gradient(self.data).at
        return Dynamics(own.follow, own.at, exact)

    def _learn(self, passed: Passed) -> None:
        """The frame so far is worth a point a coordinate, and half of those that it came from."""
        if not (count := len(passed.position)):
            return
        x, slopes = (np.asarray(y, float) for y in passed)
        trust = len(self.frame.dense) + self._learned
        middle = (x.mean(0) + slopes.mean(0) / 2) * count / (count + self._learned)
        frame = self.frame._replace(center=self.frame.outward(middle))
        self.frame, self._x = whitened(
            frame, self._x - middle, x - x.mean(0), slopes - slopes.mean(0), count, trust, trust
        )
        self._learned = (self._learned + count) / 2

    def _lengthened(self, window: Window) -> bool:
        """Whether some coordinate moved so slowly that trajectories are now longer."""
        rows = self.frame.outward(window.position[:, :_WATCHED])  # type: ignore[arg-type]
        correlation = largest_correlation(rows, np.ones(len(rows)))
        # Rejections correlate the draws too, and a longer trajectory would not help with those.
        sluggish = (1 - correlation) / window.acceptance.mean() < 1 - _SLUGGISH
        longer = min(self.tuning.trajectory * _LONGER, _LONGEST_TRAJECTORY)
        if sluggish:
            self.tuning = self.tuning._replace(trajectory=longer, sluggish=True)
        return bool(sluggish)
