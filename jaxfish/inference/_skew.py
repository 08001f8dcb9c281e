"""Bends in single coordinates, which make a long tail on one side as short as a normal's.

They are chosen to bring the gradients closest to those of a normal (the Fisher divergence). That
leaves straight any coordinate that others follow closely, whose ridge a bend would curve.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxfish.inference._flow import namespace

_STRENGTHS, _KNEES, _WIDTHS = (0.15, 0.3, 0.45, 0.6, 0.75), (0.0, 1.0, 2.0), (1.0, 2.0)  # in SDs
_LEAST_SKEW, _LEAST_GAIN, _MOST_BENT = 0.2, 0.02, 24

Points = Float[np.ndarray, "point coordinate"]


class Skew(NamedTuple):
    """A hyperbola, whose slope passes from ``1 - strength`` to ``1 + strength`` at a knee."""

    strength: Float[Array, " coordinate"]
    knee: Float[Array, " coordinate"]
    width: Float[Array, " coordinate"]

    @classmethod
    def none(cls, size: int) -> "Skew":
        return cls._make([np.zeros(size), np.zeros(size), np.ones(size)])

    def outward(self, y: Any) -> tuple[Any, Any]:
        """The position, and its slopes."""
        reach = namespace(y).sqrt(self.width**2 + (y - self.knee) ** 2)
        return y + self.strength * (reach - self.width), 1 + self.strength * (y - self.knee) / reach

    def inward(self, position: Any) -> Any:
        a, shifted = self.strength, position - self.knee + self.strength * self.width
        return self.knee + (shifted - a * np.sqrt(shifted**2 + (1 - a**2) * self.width**2)) / (
            1 - a**2
        )

    def restated(self, position: Points, gradient: Points) -> tuple[Points, Points]:
        """Some points and the gradients of the log density there, in the unbent coordinates."""
        y = self.inward(position)
        slope, bend = self._slopes(y)
        return y, gradient * slope + bend

    def plain(self, y: Points, gradient: Points) -> tuple[Points, Points]:
        """The reverse."""
        slope, bend = self._slopes(y)
        return self.outward(y)[0], (gradient - bend) / slope

    def _slopes(self, y: Points) -> tuple[Points, Points]:
        """Of the position, and of the log of that."""
        squares = self.width**2 + (y - self.knee) ** 2
        tilt = self.strength / np.sqrt(squares)
        slope = 1 + tilt * (y - self.knee)
        return slope, tilt * self.width**2 / (squares * slope)


def fitted(position: Points, gradient: Points, root: Float[np.ndarray, "n n"]) -> Skew:
    """``root`` is that of the normal's covariance. Any later coordinates stay straight."""
    skew, size = Skew.none(position.shape[1]), len(root)
    position, gradient = position[:, :size], gradient[:, :size]
    x, slopes = position - position.mean(0), gradient - gradient.mean(0)
    sd, inverse = x.std(0) + 1e-300, np.linalg.inv(root)
    third = np.mean((x / sd) ** 2 * (x / sd), 0)
    some = np.argsort(-abs(third))[: min(np.sum(abs(third) > _LEAST_SKEW), _MOST_BENT)]
    residuals, points = x @ inverse.T + slopes @ root, (position[:, some], gradient[:, some])
    by_gradient, by_position = residuals @ inverse[:, some], residuals @ root[some].T
    precision, variance = np.sum(inverse[:, some] ** 2, 0), np.sum(root[some] ** 2, 1)
    x, slopes, sd, side = x[:, some], slopes[:, some], sd[some], np.sign(third[some])
    balance = slopes.std(0) / sd

    def loss(bent: Skew) -> np.ndarray:
        """The change in the divergence, if each alone were bent and then scaled."""
        y, own = (z - z.mean(0) for z in bent.restated(*points))
        scale = (mean_product(y, y) / mean_product(own, own)) ** 0.25 * balance**0.5
        moved, turned = y / scale - x, own * scale - slopes
        first = mean_product(by_gradient + turned, moved) + mean_product(by_position, turned)
        return (
            2 * first
            + precision * mean_product(moved, moved)
            + variance * mean_product(turned, turned)
        )

    best, middle = np.full(len(some), -_LEAST_GAIN), points[0].mean(0)
    for strength, knee, width in product(_STRENGTHS, _KNEES, _WIDTHS):
        trial = Skew._make([side * strength, middle + side * knee * sd, width * sd])
        better = (new := loss(trial)) < best
        best = np.where(better, new, best)
        for whole, its in zip(skew, trial, strict=True):
            whole[some[better]] = its[better]  # type: ignore[index]
    return skew


def mean_product(a: Points, b: Points) -> Any:
    return np.einsum("pc,pc->c", a, b) / len(a)
