"""The curved part of a chain's coordinates: skews, and then fans."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfish.inference import _fan, _skew
from jaxfish.inference._fan import Fan
from jaxfish.inference._skew import Points, Skew

Root = Float[np.ndarray, "n n"]  # of a normal's covariance, in the leading coordinates

_MOST_POINTS = 1400


class Bends(NamedTuple):
    skew: Skew
    fan: Fan

    @classmethod
    def none(cls, size: int) -> "Bends":
        return cls(Skew.none(size), Fan.none(size))

    def outward(self, y: Any) -> tuple[Any, Any]:
        """The position, and the diagonal of its Jacobian, which is triangular."""
        u, slopes = self.skew.outward(y)
        position, stretch = self.fan.outward(u)
        return position, slopes * stretch

    def inward(self, position: Any) -> Any:
        return self.skew.inward(self.fan.inward(position))

    def restated(self, position: Points, gradient: Points) -> tuple[Points, Points]:
        """Some points and the gradients of the log density there, in the unbent coordinates."""
        return self.skew.restated(*self.fan.restated(position, gradient))

    def plain(self, y: Points, gradient: Points) -> tuple[Points, Points]:
        """The reverse."""
        return self.fan.plain(*self.skew.plain(y, gradient))

    def jacobian(self, position: Float[np.ndarray, " coordinate"], size: int) -> Root:
        """Of so many leading coordinates."""
        rows = self.restated(position[None], np.eye(size + 1, len(position), -1))[1]
        return rows[1:, :size] - rows[0, :size]


def fitted(position: Points, gradient: Points, root: Root) -> Bends:
    """Any coordinates beyond the ``root`` stay straight."""
    every = -(-len(position) // _MOST_POINTS)
    points = position[::every], gradient[::every]
    fanned = Bends(Skew.none(position.shape[1]), _fan.fitted(*points, root))
    inner = np.linalg.solve(fanned.jacobian(position.mean(0), len(root)), root)
    return fanned._replace(skew=_skew.fitted(*fanned.fan.restated(*points), inner))
