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
from jaxfish.inference._bends import Bends
from jaxfish.inference._chart import Chart
from jaxfish.inference._metric import Frame, largest_correlation
from jaxfish.inference._steered import Dynamics, Passed, Tuning, Window

FIRST_TUNING = Tuning(step=0.2, trajectory=2.2, acceptance=0.8)
MOST_DIVERGENT = 0.01
_WARM_UP, _IF_SLUGGISH, _SETTLING = (16, 20, 40), (60, 80), 12  # transitions of each window
_FIRST_GAIN, _GAIN = 0.5, 0.25  # of the log of the step, for a gap in acceptance
_SLUGGISH = 0.6  # a correlation between one draw and the next
_LONGER, _LONGEST_TRAJECTORY = 1.5, 7.5
WORRYING = MOST_DIVERGENT / 2  # steps are shortened if more diverge, both lately and in all
_SHORTER, _MOST_CAUTIOUS = 0.85, 0.99
_RIVAL = 3.0  # a mode so close to the best, in log density, has a chain started at it
_LEAST_MOVING = 0.4  # of the transitions that a smoothed density steers, or else it is given up
_LESSONS = 7  # windows of sampling after which even sluggish chains keep their chart
_MOST_PASSED, _WATCHED = 4096, 32  # the points of a window that teach, and its chains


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

    def __init__(self, programs: Programs, peak: Peak, count: int | None) -> None:
        self.programs, self.peak, self.data = programs, peak, peak.target.data
        batches, self._lanes = programs.batches(count)
        self.count = batches * self._lanes
        self.gradients, self._windows, self._lessons = 0, 0, _LESSONS
        self._tally = np.zeros(2)  # of the transitions that diverged in sampling, and of all
        self._begin(programs.model.smoothed(self.data))

    def warm_up(self) -> None:
        """From the start again, if a smoothed density is too unlike the posterior."""
        if not self._warmed_up():
            self._begin(None)
            self._warmed_up()
        self._advance(_SETTLING, _GAIN, False)

    def sample(self, length: int) -> tuple[Window, Chart]:
        """With the chart that its draws are in. Divergences shorten the steps that follow."""
        learning = self.tuning.sluggish and self._lessons > 0
        (window, passed), chart = self._advance(length, 0.0, learning), self._chart
        step, _, acceptance, _ = self.tuning
        self._tally += window.divergent.sum(), window.divergent.size
        shares = window.divergent.mean(), self._tally[0] / self._tally[1]
        if min(shares) > WORRYING and window.divergent.sum() > 2:
            step, acceptance = _SHORTER * step, min((1 + 2 * acceptance) / 3, _MOST_CAUTIOUS)
        step *= math.exp(min(window.acceptance.mean() - acceptance, 0.1))
        self.tuning = self.tuning._replace(step=step, acceptance=acceptance)
        self._lengthened(window)
        self._learn(passed, curved=True)
        self._lessons -= learning
        return window, chart

    def _begin(self, smoothed: PyTree) -> None:
        frame, self._x = first_positions(self.peak, self.count)
        self._chart = Chart(frame, Bends.none(len(frame.center)))
        self.tuning, self._smoothed = FIRST_TUNING, smoothed

    def _warmed_up(self) -> bool:
        with progress_bar("Warming up", sum(_WARM_UP), self.programs.engine.quiet) as report:
            for number, length in enumerate(_WARM_UP + _IF_SLUGGISH):
                window, passed = self._advance(length, _GAIN if number else _FIRST_GAIN, True)
                moving = np.diff(window.position[length // 2 :], axis=0).any(2).mean()
                if self._smoothed is not None and number and moving < _LEAST_MOVING:
                    return False
                late = number >= len(_WARM_UP) - 1
                sluggish = late and self._lengthened(window)
                self._learn(passed, curved=late)
                report(length * (number < len(_WARM_UP)))
                if late and not sluggish:
                    break
        return True

    def _advance(self, length: int, gain: float, learning: bool) -> tuple[Window, Passed]:
        engine = self.programs.engine
        batches = np.split(self._x, self.count // self._lanes)
        most = learning * _MOST_PASSED // len(batches)

        def run(batch: int) -> tuple[Window, Passed]:
            rng, own = engine.generator(7, self._windows, batch), self._dynamics()
            return steered.window(rng, own, batches[batch], self.tuning, length, gain, most)

        windows, passed = zip(*engine.map(run, range(len(batches))), strict=True)
        window: Window = jax.tree.map(lambda *x: np.concatenate(x, 1), *windows)
        self._x, self._windows = window.position[-1], self._windows + 1
        self.gradients += int(np.sum(window.steps + (self._smoothed is not None))) + self.count
        self.tuning = self.tuning._replace(step=math.exp(window.log_step[length // 2 :].mean()))
        return window, jax.tree.map(lambda *x: np.concatenate(x), *passed)

    def _dynamics(self) -> Dynamics:
        (center, dense, scale), bends, _ = self._chart

        def gradient(data: PyTree) -> Gradient:
            rest = scale if len(scale) else None
            target = Target._make([data, center, dense, 0 * center, 1.0, rest])
            return self.programs.gradient(target, self._lanes, bends)

        own = gradient(self.data if self._smoothed is None else self._smoothed)
        exact = None if self._smoothed is None else gradient(self.data).at
        return Dynamics(own.follow, own.at, exact)

    def _learn(self, passed: Passed, curved: bool) -> None:
        if len(passed.position):
            here = self._chart.outward(self._x)
            self._chart = self._chart.learned(*passed, curved)
            self._x = self._chart.restated(here, here)[0]

    def _lengthened(self, window: Window) -> bool:
        """Whether some coordinate moved so slowly that trajectories are now longer."""
        rows = self._chart.outward(window.position[:, :_WATCHED])
        correlation = largest_correlation(rows, np.ones(len(rows)))
        # Rejections correlate the draws too, and a longer trajectory would not help with those.
        if sluggish := bool(1 - correlation < (1 - _SLUGGISH) * window.acceptance.mean()):
            longer = min(self.tuning.trajectory * _LONGER, _LONGEST_TRAJECTORY)
            self.tuning = self.tuning._replace(trajectory=longer, sluggish=True)
        return sluggish
