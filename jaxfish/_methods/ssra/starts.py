"""Where the search for a catch-at-age model's mode begins, and how its coordinates are centered."""

import numpy as np

from jaxfish._methods.ssra import coordinates, year_classes
from jaxfish._methods.ssra.design import Centering
from jaxfish._methods.ssra.problem import Problem
from jaxfish._workflows.contract import Positions
from jaxfish._workflows.fit.programs import Programs
from jaxfish._workflows.fit.target import Target

_HALF_CENTERED = 4.0  # aged samples of a year class
_RESTARTS = 0.0, -0.7, 0.7  # scores under the priors


def first_target(problem: Problem) -> Target:
    design, data, years = problem.model, problem.data, len(problem.years)
    assert data.at_age
    fishing = np.linspace(0, 0.1, years)[:, None, None] + 0 * data.at_age.weight
    centered = _centered(problem)
    parameters, initial, recruits, catches = coordinates.sizes(design, data)
    stock = fishing, np.full(years, 0.7), np.float64(0)
    centering = Centering._make([*stock, centered, np.zeros(initial + recruits), np.float64(0)])
    scale = np.r_[
        [0.1] * parameters, [1] * initial, 1 - 0.7 * centered[years - recruits :], [1] * catches
    ]
    held = np.pad(
        [1.0 * (name.startswith("sigma_")) for name in design.free], (0, len(scale) - parameters)
    )
    data = data._replace(centering=centering)
    return Target._make([data, 0 * scale, np.diag(scale), held, np.float64(0), None])


def starts(problem: Problem, target: Target, count: int, seed: int) -> Positions:
    """Scattered over the priors. The preferred half have R0 from low to high."""
    rng, free = np.random.default_rng(seed), problem.model.free
    x, spread = np.zeros((2 * count, len(target.center))), np.linspace(0.5, 1.5, 2 * count)
    x[:, : len(free)] = rng.normal(size=(len(x), len(free))) * spread[:, None]
    if "r0" in free:
        x[:count, free.index("r0")] = np.linspace(-0.5, 1, count)
    return x


def restarts(problem: Problem, target: Target) -> Positions:
    """They forget what the data said of every parameter but R0."""
    positions = np.tile(target.center, (len(_RESTARTS), 1))
    others = [k for k, name in enumerate(problem.model.free) if name != "r0"]
    positions[:, others] = np.array(_RESTARTS)[:, None]
    return positions


def recentered(
    problem: Problem,
    programs: Programs,
    target: Target,
    positions: Positions,
    best: int,
    straight: bool,
) -> tuple[Target, Positions]:
    """Unless ``straight``, no year classes are pooled and no F is followed."""
    _, status, before = programs.replay(target.data, positions)
    depletion, (_, _, _, centered, pooled, _) = before["depletion"][best], target.data.centering
    recruits = coordinates.sizes(problem.model, problem.data)[2]
    unseen = np.r_[np.ones(len(pooled) - recruits), centered[len(centered) - recruits :] < 0.5]
    if (last := problem.data.last_year) is not None:
        unseen[len(unseen) - (len(centered) - 1 - last) :] = 0
    centering = target.data.centering._replace(
        f=before["f"][best],
        depletion=np.r_[depletion[0], depletion[:-1]],
        log_recruits=np.log(status.past.recruits[best] / status.parameters["r0"][best]).mean(),
        pooled=unseen * straight,
        followed=np.float64(straight),
    )
    data = target.data._replace(centering=centering)
    # Each pass settles one more of: the recruits' ratios within each run of years, the recruits
    # themselves, and F, which is relative to them.
    for _ in range(len(year_classes.RUNS) + 2):
        now = programs.replay(data, positions).details
        positions = positions + np.nan_to_num((before["levels"] - now["levels"]) / now["units"])
    return target._replace(data=data), positions


def _centered(problem: Problem) -> np.ndarray:
    """By year, how far the compositions and not the prior set the recruits."""
    structure, data = problem.model.at_age, problem.data.at_age
    assert structure and data
    seen = np.zeros(len(problem.years))
    for source, samples in zip(structure.sources, data.samples, strict=True):
        reading = np.sum(samples.reading, 1)
        # A bin that many ages share says little of any one of them.
        told = np.asarray(samples.counts) @ (reading / np.maximum(reading.sum(0), 1e-30)).T ** 2
        born = np.subtract.outer(np.arange(*source.years), np.arange(len(reading)))
        np.add.at(seen, born[born >= 0], told[born >= 0])
    uncertain = np.asarray(problem.data.years.deviates) * (not structure.fixed_recruits)
    return uncertain * seen / (seen + _HALF_CENTERED)
