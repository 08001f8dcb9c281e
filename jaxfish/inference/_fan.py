"""Coordinates whose distance from a pivot grows with the next one, as in a funnel.

Data tell a curve's height at some age. So its midpoint is the further from that age, and the less
certain, the wider the curve is. Models list a location just before its log scale.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxfish.inference._flow import namespace
from jaxfish.inference._skew import Points, mean_product

_RATES = 0.06, 0.1, 0.15, 0.2, 0.3, 0.45, 0.6  # for an SD of the next coordinate
_LEAST_GAIN = 0.02  # as a share of the loss


class Fan(NamedTuple):
    """No two neighbours both have a rate, and nor has the last coordinate."""

    rate: Float[Array, " coordinate"]
    pivot: Float[Array, " coordinate"]
    level: Float[Array, " coordinate"]  # of the next coordinate, at which nothing changes

    @classmethod
    def none(cls, size: int) -> "Fan":
        return cls._make(np.zeros((3, size)))

    def outward(self, u: Any) -> tuple[Any, Any]:
        """The position, and the slope of each part of it in its own coordinate."""
        stretch = self._stretch(u)
        return self.pivot + (u - self.pivot) * stretch, stretch

    def inward(self, position: Any) -> Any:
        return self.pivot + (position - self.pivot) / self._stretch(position)

    def restated(self, position: Points, gradient: Points) -> tuple[Points, Points]:
        """Some points and the gradients of the log density there, in the inner coordinates."""
        own = gradient * self._stretch(position) + self._pull(position, gradient)
        return self.inward(position), own

    def plain(self, u: Points, gradient: Points) -> tuple[Points, Points]:
        """The reverse."""
        position, stretch = self.outward(u)
        return position, gradient / stretch - self._pull(position, gradient / stretch)

    def _stretch(self, x: Any) -> Any:
        xp = namespace(x)
        return xp.exp(self.rate * (xp.roll(x, -1, -1) - self.level))

    def _pull(self, position: Points, gradient: Points) -> Points:
        """On each coordinate, from the one before it."""
        return np.roll(self.rate * (gradient * (position - self.pivot) + 1), 1, -1)


def fitted(position: Points, gradient: Points, root: Float[np.ndarray, "n n"]) -> Fan:
    """``root`` is that of the normal's covariance, along whose ridges the fans open."""
    middle, sd = position.mean(0), np.linalg.norm(root, axis=1)
    x, some = position - middle, np.arange(len(root) - 1)
    tilt = np.sum(root[:-1] * root[1:], 1) / sd[1:] ** 2
    straight = _loss(x[:, some], x[:, some + 1], gradient[:, some], gradient[:, some + 1])
    rates, gains = np.zeros((2, position.shape[1]))
    for trial in _RATES:
        rate, leader = trial / sd[some + 1], x[:, some + 1]
        stretch, away = np.exp(rate * leader), x[:, some] + tilt[some] / rate
        pulled = gradient[:, some + 1] + rate * away * gradient[:, some]
        loss = _loss(away / stretch, leader, gradient[:, some] * stretch, pulled)
        better = (gain := 1 - loss / straight[some]) > gains[some]
        some = some[better]
        rates[some], gains[some] = rate[better], gain[better]
    rivals = np.maximum(np.roll(gains, 1), np.roll(gains, -1))
    fan, some = Fan.none(len(rates)), np.flatnonzero(gains > np.maximum(rivals, _LEAST_GAIN))
    parts = rates[some], middle[some] - tilt[some] / rates[some], middle[some + 1]
    for whole, part in zip(fan, parts, strict=True):
        whole[some] = part  # type: ignore[index]
    return fan


def _loss(*pairs: Points) -> Any:
    """Of two coordinates and then their gradients: the square root's trace, of both covariances.

    It is half their least Fisher divergence from a normal, plus 2.
    """
    x, y, g, h = (z - z.mean(0) for z in pairs)
    xx, yy, xy, gg, hh, gh = map(mean_product, (x, y, x, g, h, g), (x, y, y, g, h, h))
    area = np.sqrt(np.maximum((xx * yy - xy**2) * (gg * hh - gh**2), 0))
    return np.sqrt(np.maximum(xx * gg + yy * hh + 2 * xy * gh + 2 * area, 1e-300))
