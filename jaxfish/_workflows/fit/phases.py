"""A climb from one start, with more parameters set free in each phase.

Each round takes a Hessian of the free coordinates, and runs L-BFGS in the frame that whitens it.
"""

from typing import NamedTuple

import numpy as np

from jaxfish._workflows.fit.programs import LEVEL, Programs
from jaxfish._workflows.fit.target import Target
from jaxfish.inference._ascent import Point

_EARLY_ROUNDS, _LAST_ROUNDS = 2, 25
_EARLY_PASSES, _LAST_PASSES = 100, 200
_ROUGHLY, _CLOSELY = 10.0, 0.005  # how level a phase must end, against the limit for a mode
_WHITE = 0.5  # the least curvature in a frame that the next Hessian would hardly change
_FLAT = 1e-3  # a curvature below which a frame has still to grow, or the density is flat
_BLAMED, _RESCUES = 5, 4
_NUDGE, _LOOSE = (
    0.02,
    0.002,
)  # a coordinate is loose if the one costs less log density than the other
_BACK = np.linspace(0, 1, 9)[1:]  # shares of the way back to the model's own start
_BETTER, _NOTHING = 1e-4, 1e-7  # rises in log density
_STILL = 1e-9  # of its first scale, as the frame of a coordinate that does nothing


class End(NamedTuple):
    target: Target  # centered there, with the inverse Hessian's root as its frame
    point: Point
    unsettled: tuple[str, ...]  # the parameters that are most to blame if it is no maximum
    idle: tuple[str, ...] = ()  # those on which the density does not depend


def climb(programs: Programs, target: Target) -> End:
    """From the target's center. Its frame is a first guess at the scales."""
    model, first = programs.model, np.asarray(target.frame)
    assert model.phases is not None
    target = target._replace(frame=0 * target.frame)
    if not np.isfinite(_ascended(programs, target, 1, 0)[1].log_density[0]):
        raise model.impossible(started=False)
    numbers = np.unique(model.phases[model.phases >= 0])
    for number in numbers:
        free = np.flatnonzero((model.phases >= 0) & (model.phases <= number))
        target = target._replace(frame=target.frame + first * (model.phases == number))
        for _ in range(_EARLY_ROUNDS * (number < numbers[-1])):
            target = programs.whitened(target, free)[0]
            target, point = _ascended(programs, target, _EARLY_PASSES, _ROUGHLY)
            if np.linalg.norm(point.gradient) < _ROUGHLY * LEVEL[programs.engine.precision]:
                break
    return _last_phase(programs, target, first)


def _last_phase(programs: Programs, target: Target, first: np.ndarray) -> End:
    """A long step can strand a parameter on a plateau or a bound, so each is tried further back."""
    model, names = programs.model, np.array(programs.model.coordinate_names)
    assert model.phases is not None
    free, idle = model.phases >= 0, np.zeros(len(names), bool)
    for _ in range(_RESCUES):
        end = _settled(programs, target, np.flatnonzero(free & ~idle))
        center, flat = _probed(programs, end.target, np.flatnonzero(free & ~idle))
        changed = flat | (center != end.target.center)
        if not changed.any():
            break
        idle |= flat
        frame = np.where(changed | changed[:, None], first * ~idle, end.target.frame)
        target = target._replace(center=center, frame=frame)  # type: ignore[arg-type]
    frame = end.target.frame + first * (~free + _STILL * idle)
    return end._replace(target=end.target._replace(frame=frame), idle=tuple(names[idle].tolist()))


def _probed(programs: Programs, target: Target, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The center, with any better values of single coordinates. Also those that do nothing."""
    center = np.array(target.center)
    plain, unit = target._replace(frame=np.eye(len(center))), np.eye(len(center))  # type: ignore[arg-type]

    def rises(moves: np.ndarray) -> np.ndarray:
        levels = programs.ascend(plain, np.r_[0 * unit[:1], moves], 1).log_density
        return np.asarray(levels[1:] - levels[0])

    inward = np.where(center > 0, -_NUDGE, _NUDGE)
    loose, flat = free[rises((inward * unit)[free]) > -_LOOSE], np.zeros(len(center), bool)
    moves = np.c_[-center[loose, None] * _BACK, 10 * inward[loose]]
    tried = rises((moves[..., None] * unit[loose, None]).reshape(-1, len(center))).reshape(
        moves.shape
    )
    for k, own, rise in zip(loose, moves, tried, strict=True):
        center[k] += own[rise.argmax()] * (rise.max() > _BETTER)
        flat[k] = abs(rise).max() < _NOTHING
    return center, flat


def _settled(programs: Programs, target: Target, free: np.ndarray) -> End:
    """Until the gradient vanishes in a frame that its own Hessian confirms."""
    level, still = LEVEL[programs.engine.precision], 0
    for _ in range(_LAST_ROUNDS):
        before = target
        target, curvature = programs.whitened(target, free)
        start = _ascended(programs, target, 1, 0)[1]
        if curvature > _WHITE and np.linalg.norm(start.gradient) < 2 * _CLOSELY * level:
            return End(target, start, ())
        target, point = _ascended(programs, target, _LAST_PASSES, _CLOSELY)
        still = still + 1 if point.log_density[0] - start.log_density[0] < level**2 else 0
        if still > 3:
            break
    steep = bool(np.linalg.norm(point.gradient) > level)
    if curvature > _FLAT and not steep:
        return End(target, point, ())
    return End(target, point, _blamed(programs, before, target, point, steep))


def _ascended(
    programs: Programs, target: Target, passes: int, share: float
) -> tuple[Target, Point]:
    """Centered on where it ends."""
    end = programs.ascend(target, 0 * np.asarray(target.center)[None], passes, share)
    moved = target._replace(center=target.position(end.position[0]))
    return moved, end._replace(position=0 * end.position)


def _blamed(
    programs: Programs, before: Target, last: Target, point: Point, steep: bool
) -> tuple[str, ...]:
    """Those that still climb the most in their own SDs, or else whose SDs still grow."""
    then, now = (np.linalg.norm(x.frame, axis=1) + 1e-300 for x in (before, last))
    blame = abs(last.frame @ point.gradient[0]) / now if steep else np.log(now / then)
    worst = np.argsort(-blame)[:_BLAMED]
    return tuple(programs.model.coordinate_names[k] for k in worst if blame[k] >= blame.max() / 2)
