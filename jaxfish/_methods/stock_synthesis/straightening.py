"""The choice of a sampler's ``feedback``, at the mode."""

import numpy as np
from scipy.special import expit, logit

from jaxfish._methods.stock_synthesis.design import Data, Design
from jaxfish._methods.stock_synthesis.feedback import Gains, regulator, weighted_logs
from jaxfish._workflows.fit.programs import Programs
from jaxfish._workflows.fit.target import Target

_COSTS = (0.1, 0.01, 0.001)  # of a squared change in a deviation, against one in F
_TRIALS = 32
_BENT = 1.5  # how many times its due a normal draw may lose in log density, without any feedback
_STEP = 1e-6


def blank_gains(design: Design) -> Gains | None:
    """None if the stock is not held to its catches, or has no deviations to steer it by."""
    if not (design.fishery.pope or design.fishery.tunings) or not design.recruiting.deviations:
        return None
    slopes = np.zeros((design.years, design.life.morphs, design.life.ages))
    return Gains._make([slopes, np.zeros(design.years), np.zeros(design.years, int)])


def straightened(programs: Programs, plain: Target, design: Design) -> Target:
    """With the gains under which draws from the Laplace approximation are the most probable.

    The center is the same point, since it is shifted by nothing.
    """
    size = len(plain.center)
    noise = np.random.default_rng(programs.engine.seed).normal(size=(_TRIALS, size))

    def loss(target: Target) -> float:
        levels = programs.ascend(target, np.r_[0 * noise[:1], noise], 1).log_density
        return float(np.median(levels[0] - levels[1:])) / (size / 2)

    if (bend := loss(plain)) < _BENT:
        return plain
    details = programs.replay(plain.data, np.asarray(plain.center)[None]).details
    path = {name: np.asarray(x[0]) for name, x in details.items()}
    others = [_with_gains(programs, plain, _gains(plain, design, path, cost)) for cost in _COSTS]
    return [plain, *others][np.nanargmin([bend, *map(loss, others)])]


def _gains(target: Target, design: Design, path: dict[str, np.ndarray], cost: float) -> Gains:
    data: Data = target.data
    own, life = data.coordinates, design.life
    rows = data.deviations.indices[life.ages - 1 :][: design.years]
    places = np.searchsorted(own.indices, rows).clip(max=len(own.indices) - 1)
    costs = np.where((own.indices[places] == rows) & own.moves[places], cost, np.inf)
    slopes = regulator(**path, costs=costs, settlement=(life.settlement_age, life.lag))
    share = expit(own.location + target.center)
    slopes /= ((own.high - own.low) * share * (1 - share))[places, None, None]
    return Gains._make([slopes, weighted_logs(slopes, path["numbers"]), places])


def _with_gains(programs: Programs, plain: Target, gains: Gains) -> Target:
    """Its frame is the same one, restated."""
    data, size = plain.data._replace(gains=gains), len(plain.center)
    own, steps = data.coordinates, _STEP * np.eye(size + 1, size)
    values = programs.replay(data, np.asarray(plain.center) + steps).values[:, own.indices]
    steered = gains.coordinates[gains.slopes.any((1, 2))]
    odds = logit((values - own.low) / (own.high - own.low))[:, steered]
    jacobian = np.eye(size)
    jacobian[steered] = (odds[:-1] - odds[-1]).T / _STEP
    return Target._make([data, plain.center, np.linalg.solve(jacobian, plain.frame), *plain[3:]])
