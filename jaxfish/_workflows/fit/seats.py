"""The gradient on a GPU, whose lanes are in seats that may each have a target of their own.

One fit fills every seat. Peels, jitters and other variants that run ``together`` take some each,
and so make one batch with the same programs.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import accumulate, pairwise
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfish._runtime import meeting
from jaxfish._workflows.fit.gradient import Gradient, Start
from jaxfish._workflows.fit.target import Bent, one_step, steps
from jaxfish.inference._ascent import Point
from jaxfish.inference._integrator import Motion, Pace, Steps

SEAT = 8  # lanes


def share_of_lanes() -> int:
    """This task's."""
    return SEAT * (meeting.MOST_PRESENT // meeting.present())


class Seated(Gradient):
    """Its lanes are whole seats."""

    rows = 16
    company: tuple[list["Seated"] | None, PyTree] = None, None  # the last, and all their targets

    @property
    def calls(self) -> list[partial[PyTree]]:
        arrays = _targets([self]), *_joined([self._blank])
        climb = partial(steps, *arrays, *self._no_climb, form=self.form)
        return [climb, partial(one_step, *arrays, form=self.form)]

    def _climbed(self, start: Start, until: PyTree) -> Point:
        passes, level = map(float, until)
        return meeting.jointly(_climbs, _Request(self, start, until), (self._kind, level), passes)

    def _advanced(self, start: Start) -> tuple[Motion, Steps]:
        """Visits are quick, and trajectories are the last thing that a fit asks for."""
        rank = math.inf if Pace(*start[1].paces[0, 0, 0]).angle else 0
        return meeting.jointly(_stepped, _Request(self, start), self._kind, rank)

    @cached_property
    def _kind(self) -> tuple[object, ...]:
        leaves, tree = jax.tree.flatten(self.bent)
        return self.form, tree, *map(np.shape, leaves)


class _Request(NamedTuple):
    by: Seated
    start: Start
    until: PyTree = ()  # of a climb


def _climbs(requests: Sequence[_Request]) -> list[Point]:
    program, arguments, places = _batch(steps, requests)
    ends = jax.device_get(program(*arguments)[2])
    return [jax.tree.map(itemgetter(lanes), ends) for lanes in places]


def _stepped(requests: Sequence[_Request]) -> list[tuple[Motion, Steps]]:
    """The GPU is handed all the steps that the plans foresee, before it is asked for any."""
    program, (motion, plan, rows), places = _batch(one_step, requests)
    planned = np.arange(Seated.rows) < np.diff(rows)
    foreseen = np.sum(Pace(*plan.paces[:, :, 0].T).steps * planned, 1).max()
    there, queued = requests[0].by.engine.placed((plan, rows)), []
    for _ in range(int(foreseen)):
        motion, new = program(motion, *there)
        queued.append(new)
    motion, queued = jax.device_get((motion, queued))
    every = jax.tree.map(lambda *each: np.stack(each), *queued)
    return [
        (jax.tree.map(itemgetter(own), motion), jax.tree.map(itemgetter(np.s_[:, own]), every))
        for own in places
    ]


def _batch(
    function: Callable[..., PyTree], requests: Sequence[_Request]
) -> tuple[Callable[..., PyTree], PyTree, list[slice]]:
    """With each request's lanes. Targets stay on the device while the same gradients meet."""
    seated = sorted(requests, key=lambda x: id(x.by))
    first, *others = owners = [x.by for x in seated]
    if first.company[0] != others:
        first.company = others, first.engine.placed(_targets(owners))
    arguments = *_joined([x.start for x in seated]), *seated[0].until
    program = first.engine.bound(partial(function, first.company[1], *arguments, form=first.form))
    edges = pairwise(accumulate((x.lanes for x in owners), initial=0))
    places = {own: slice(*ends) for own, ends in zip(owners, edges, strict=True)}
    return program, arguments, [places[x.by] for x in requests]


def _targets(owners: Sequence[Seated]) -> Bent:
    """By seat. Here as in the lanes, the spare ones repeat the first."""
    each = [x.engine.cast(x.bent) for x in owners]
    seats = np.repeat(np.arange(len(owners)), [x.lanes // SEAT for x in owners])
    seats = np.resize(seats, max(len(seats), meeting.MOST_PRESENT))
    targets: Bent = jax.tree.map(lambda *x: np.stack(x)[seats], *each)
    return targets


def _joined(starts: Sequence[Start]) -> Start:
    def along(axis: int, *each: np.ndarray) -> np.ndarray:
        whole = np.concatenate(each, axis)
        lanes = np.arange(max(whole.shape[axis], SEAT * meeting.MOST_PRESENT))
        return whole.take(lanes, axis, mode="wrap")

    motions, plans, rows = zip(*starts, strict=True)
    by_lane, by_row = partial(along, 0), partial(along, 1)
    joined: PyTree = jax.tree.map(by_lane, *motions), jax.tree.map(by_row, *plans), by_lane(*rows)
    return tuple(joined)
