"""The mode of a catch-at-age model from many starts, and coordinates that are whitened there."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxfish._fits.ssra.sample import impossible
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.progress import activity
from jaxfish.inference._ascent import Point, whitening
from jaxfish.inference._priors import Prior
from jaxfish.models._ssra import smooth, target
from jaxfish.models._ssra.problem import Problem
from jaxfish.models._ssra.target import Replayed, Target

_CPU_LANES, _GPU_LANES = 4, 64
_STARTS = 8
_TRIES = 2  # for a start with a finite density
_PASSES = (150, 80, 80, 120, 200, 300, 300)  # of each round, which ends with a new Hessian
_ANCHORING_ROUNDS = 2
_HALF_CENTERED = 4.0  # aged samples of a year class
# By precision: the step of a finite difference, and the longest gradient at a mode, in SDs.
_DIFFERENCE, LEVEL = {64: 1e-4, 32: 0.05}, {64: 0.02, 32: 0.3}

Positions = Float[np.ndarray | jax.Array, "point coordinate"]


class Peak(NamedTuple):
    target: Target  # centered on the best end, with the inverse Hessian's root as its frame
    ends: Point  # of every start, in that frame
    converged: bool  # whether that is a maximum, within the model's limits
    depletions: np.ndarray  # in the last year, by start


class Programs:
    """A problem's compiled programs, for any number of points."""

    def __init__(self, engine: Engine, problem: Problem) -> None:
        self.engine, self.design, self.data = engine, problem.model, engine.cast(problem.data)
        self.lanes = _CPU_LANES if engine.on_cpu else _GPU_LANES
        self.piece = 32 * self.lanes

    def calls(self, aim: Target) -> list[partial[PyTree]]:
        """For ``Engine.prepare``."""
        x: PyTree = self.engine.cast(np.zeros((self.piece, len(aim.center))))
        aim, once = self.engine.cast(aim), x[0, 0].astype(np.int32)
        return [
            partial(target.ascend, aim, x[: self.lanes], once, x[0, 0], design=self.design),
            partial(target.replay, self.data, aim.anchor, x, design=self.design),
        ]

    def ascend(self, aim: Target, starts: Positions, passes: int) -> Point:
        aim, level = self.placed((aim, LEVEL[self.engine.precision] / 2))

        def run(x: np.ndarray) -> Point:
            return self.engine.call(
                target.ascend, aim, x, np.int32(passes), level, design=self.design
            )

        return self._in_batches(run, starts, self.lanes)

    def replay(
        self, anchor: smooth.Anchor, positions: Positions, detailed: int = _STARTS
    ) -> Replayed:
        """With details of the first few positions of each batch."""

        def run(x: np.ndarray) -> Replayed:
            found = self.engine.call(
                target.replay, self.data, self.engine.cast(anchor), x, design=self.design
            )
            return found._replace(
                details=jax.tree.map(lambda x: x[:detailed].copy(), found.details)
            )

        return self._in_batches(run, positions, self.piece)

    def placed(self, tree: PyTree) -> PyTree:
        """On the device, for what many calls share."""
        with self.engine.settings():
            return jax.device_put(self.engine.cast(tree), self.engine.devices[0])

    def _in_batches(self, run: Callable[[np.ndarray], PyTree], x: Positions, size: int) -> PyTree:
        count = -(-len(x) // size)
        batches = self.engine.cast(np.resize(x, (count, size, x.shape[1])))
        found = self.engine.map(run, list(batches))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(x)], *found)


def first_target(problem: Problem) -> Target:
    """With sigma_r held at its prior's median, since a joint mode would shrink it to nothing."""
    design, data, years = problem.model, problem.data, len(problem.years)
    assert data.at_age
    fishing = np.linspace(0, 0.1, years)[:, None, None]
    arrays = fishing + 0 * data.at_age.weight, np.full(years, 0.7), _log_r0(problem, 0.0)
    anchor = smooth.Anchor._make([*arrays, centered := _centered(problem)])
    parameters, initial, recruits, catches = smooth.sizes(design, data)
    scale = np.r_[
        [0.1] * parameters, [1] * initial, 1 - 0.7 * centered[years - recruits :], [1] * catches
    ]
    held = np.pad([1.0 * (name == "sigma_r") for name in design.free], (0, len(scale) - parameters))
    return Target._make([data, anchor, 0 * scale, np.diag(scale), held, np.float64(0)])


def search(programs: Programs, problem: Problem) -> Peak:
    aim, precision = first_target(problem), programs.engine.precision
    positions: Positions
    with activity("finding the mode"):
        x = _starts(programs, problem, aim)
        for number, passes in enumerate(_PASSES):
            ends = programs.ascend(aim, x, passes)
            best, positions = (
                int(np.argmax(ends.log_density)),
                np.array(aim.position(ends.position), float),
            )
            level = np.linalg.norm(ends.gradient, axis=1) < LEVEL[precision]
            if number < _ANCHORING_ROUNDS:
                aim, positions = _anchored(programs, aim, positions * (1 - aim.held), best)
            aim, least = _whitened(programs, aim._replace(center=positions[best]))
            x = np.linalg.solve(aim.frame, (positions - aim.center).T).T
            if number and level[best] and (level.all() or number > _ANCHORING_ROUNDS):
                break
    found = programs.replay(aim.anchor, positions * (1 - np.asarray(aim.held))).history
    return Peak(
        aim,
        Point._make([x, *ends[1:]]),
        bool(level[best] and least > 0 and found.past.possible[best, -1]),
        np.asarray(found.past.ssb[:, -1] / found.ssb0),
    )


def _log_r0(problem: Problem, scores: float | np.ndarray) -> np.ndarray:
    prior = problem.priors["r0"]
    return np.log(
        prior.at_score(scores) if isinstance(prior, Prior) else prior + 0 * np.array(scores)
    )


def _centered(problem: Problem) -> np.ndarray:
    """By year, how far the compositions and not the prior set the recruits."""
    assert problem.model.at_age and problem.data.at_age
    seen = np.zeros(len(problem.years))
    for source, samples in zip(
        problem.model.at_age.sources, problem.data.at_age.samples, strict=True
    ):
        reading = np.sum(samples.reading, 1)
        # A bin that many ages share says little of any one of them.
        told = np.asarray(samples.counts) @ (reading / np.maximum(reading.sum(0), 1e-30)).T ** 2
        born = np.subtract.outer(np.arange(*source.years), np.arange(len(reading)))
        np.add.at(seen, born[born >= 0], told[born >= 0])
    uncertain = np.asarray(problem.data.years.deviates) * (not problem.model.at_age.fixed_recruits)
    return uncertain * seen / (seen + _HALF_CENTERED)


def _starts(programs: Programs, problem: Problem, aim: Target) -> Positions:
    """Scattered over the priors, with R0 from low to high."""
    rng, free = np.random.default_rng(programs.engine.seed), problem.model.free
    parameters, initial, recruits, _ = smooth.sizes(problem.model, problem.data)
    centered, count = (
        np.asarray(aim.anchor.centered)[len(problem.years) - recruits :],
        _STARTS * _TRIES,
    )
    x = np.zeros((count, len(aim.center)))
    x[:, :parameters] = rng.normal(size=(count, parameters)) * np.linspace(0.5, 1.5, count)[:, None]
    if "r0" in free:
        x[:_STARTS, free.index("r0")] = np.linspace(-0.5, 1, _STARTS)
        larger = _log_r0(problem, x[:, free.index("r0")]) - aim.anchor.log_recruits
        x[:, parameters + initial :][:, :recruits] = np.outer(larger, centered)
    x = x * (1 - np.asarray(aim.held)) / np.diag(aim.frame)
    allowed = np.isfinite(programs.ascend(aim, x, 1).log_density)
    if allowed.any():
        return np.resize(x[allowed], (_STARTS, x.shape[1]))
    raise impossible(problem, problem.model.lead_in - 1, "no stock that was tried")


def _anchored(
    programs: Programs, aim: Target, positions: Positions, best: int
) -> tuple[Target, Positions]:
    """Anchor the coordinates at the best position, and restate every position in them."""
    found = programs.replay(aim.anchor, positions)
    ssb = found.details.ssb[best]
    anchor = aim.anchor._replace(
        f=found.details.f[best],
        depletion=np.r_[ssb[0], ssb[:-1]] / found.history.ssb0[best],
        log_recruits=np.log(found.history.past.recruits[best]).mean(),
    )
    for _ in ("recruits", "F, which is relative to them"):
        now = programs.replay(anchor, positions).details
        positions = positions + np.nan_to_num((found.details.levels - now.levels) / now.units)
    return aim._replace(anchor=anchor), positions


def _whitened(programs: Programs, aim: Target) -> tuple[Target, float]:
    """By differences of the gradient, which saves compiling a second derivative."""
    size, step = len(aim.center), _DIFFERENCE[programs.engine.precision]
    found = programs.ascend(aim, step * np.eye(size + 1, size, -1), 1)
    allowed = np.isfinite(found.log_density)
    hessian = np.where(
        np.outer(allowed[1:], allowed[1:]),
        (found.gradient[0] - found.gradient[1:]) / step,
        np.eye(size),
    )
    root, least = whitening(hessian.astype(float))
    return aim._replace(frame=aim.frame @ root), least
