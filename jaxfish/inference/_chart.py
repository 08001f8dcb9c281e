"""The coordinates in which chains move, a frame and then any bends, and how they are learned."""

from typing import Any, NamedTuple

import numpy as np

from jaxfish.inference import _bends
from jaxfish.inference._bends import Bends
from jaxfish.inference._metric import Frame, whitened
from jaxfish.inference._skew import Points


class Chart(NamedTuple):
    frame: Frame
    bends: Bends
    worth: float = 0.0  # in points: what it has learned, with each lesson at half the next

    def outward(self, x: Any) -> np.ndarray:
        """The positions."""
        return np.asarray(self.bends.outward(self.frame.outward(x))[0])

    def learned(self, x: Points, gradients: Points, curved: bool) -> "Chart":
        """From points in this chart. It counts for a point a coordinate, and its worth."""
        points = self.plain(x.astype(float), gradients.astype(float))
        own = self._bent_to(*points) if curved else self
        x, gradients = own.restated(*points)
        count, trust = len(x), len(self.frame.dense) + self.worth
        middle = (x.mean(0) + gradients.mean(0) / 2) * count / (count + self.worth)
        frame = own.frame._replace(center=own.frame.outward(middle))
        spreads = x - x.mean(0), gradients - gradients.mean(0)
        frame = whitened(frame, x[:0], *spreads, count, trust, trust)[0]
        return Chart(frame, own.bends, (self.worth + count) / 2)

    def plain(self, x: Any, gradients: Points) -> tuple[Points, Points]:
        """The positions, and the gradients in those."""
        dense, scale = (np.asarray(y) for y in self.frame[1:])
        head, rest = np.split(gradients, [len(dense)], 1)
        slopes = np.c_[np.linalg.solve(dense.T, head.T).T, rest / scale]
        return self.bends.plain(np.asarray(self.frame.outward(x)), slopes)

    def restated(self, positions: Points, gradients: Points) -> tuple[Points, Points]:
        """The reverse."""
        center, dense, scale = (np.asarray(y) for y in self.frame)
        y, slopes = self.bends.restated(positions, gradients)
        (head, rest), (steep, others) = (np.split(z, [len(dense)], 1) for z in (y - center, slopes))
        x = np.c_[np.linalg.solve(dense, head.T).T, rest / scale]
        return x, np.c_[steep @ dense, others * scale]

    def _bent_to(self, positions: Points, gradients: Points) -> "Chart":
        """With other bends, but the same to first order at its center."""
        center, size = self.bends.outward(self.frame.center)[0], len(self.frame.dense)
        root = self.bends.jacobian(center, size) @ np.asarray(self.frame.dense)
        bends = _bends.fitted(positions, gradients, root)
        dense = np.linalg.solve(bends.jacobian(center, size), root)
        frame = Frame._make([bends.inward(center), dense, self.frame.scale])
        return Chart(frame, bends, self.worth)
