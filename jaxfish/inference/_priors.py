"""Priors as smooth maps from a standard normal, so that one kernel serves every family."""

import math
from dataclasses import dataclass
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlog1py, xlogy
from jaxtyping import ArrayLike
from scipy import special

Family = Literal["uniform", "loguniform", "normal", "lognormal", "beta"]

_REACH = 12.0  # the map is flat beyond this many standard deviations
_PER_UNIT = 128
_SCORES = np.arange(-_REACH * _PER_UNIT - 1, _REACH * _PER_UNIT + 2) / _PER_UNIT


@dataclass(frozen=True)
class Prior:
    """A distribution with two numbers, truncated to [low, high].

    The numbers are the bounds (uniform, loguniform), the mean and SD (normal), the median and the
    SD of the log (lognormal), or the two shapes (beta, stretched over ``span``).
    """

    family: Family
    a: float
    b: float
    low: float = -math.inf
    high: float = math.inf
    span: tuple[float, float] = (0.0, 1.0)

    @property
    def support(self) -> tuple[float, float]:
        natural = {"normal": (-math.inf, math.inf), "lognormal": (0.0, math.inf), "beta": self.span}
        low, high = natural.get(self.family, (self.a, self.b))
        return max(low, self.low), min(high, self.high)

    @property
    def mass(self) -> float:
        """The probability that truncation keeps."""
        low, high = self.support
        return max(0.0, 1 - self._tail(low, 1) - self._tail(high, -1)) if low < high else 0.0

    def at_score(self, scores: ArrayLike) -> np.ndarray:
        """The quantiles that match standard normal ``scores``, accurate in both tails."""
        low, high = self.support
        below = self._tail(low, 1) + self.mass * special.ndtr(scores)
        above = self._tail(high, -1) + self.mass * special.ndtr(-np.asarray(scores))
        values = np.where(below < 0.5, self._inverse(below, 1), self._inverse(above, -1))
        return np.clip(values, low, high)

    def score_of(self, values: np.ndarray) -> np.ndarray:
        """The inverse of ``at_score``, as far as six standard deviations."""
        scores = _SCORES[np.abs(_SCORES) <= 6]
        return np.interp(values, self.at_score(scores), scores)

    def exact_score(self, value: float) -> float:
        """The same for one value, however far out. It is not finite on a bound or beyond."""
        low, high = self.support
        if not low < value < high:
            return math.nan
        below = self._tail(value, 1) - self._tail(low, 1)
        above = self._tail(value, -1) - self._tail(high, -1)
        return float(math.copysign(special.ndtri(min(below, above) / self.mass), below - above))

    def table(self) -> np.ndarray:
        """The knots that ``from_score`` interpolates."""
        return self.at_score(_SCORES)

    def constants(self) -> np.ndarray:
        """The numbers that ``log_density`` takes."""
        a, b = self.a, self.b
        if self.family == "beta":
            scale = special.betaln(a, b) + math.log(self.span[1] - self.span[0])
        elif self.family in ("normal", "lognormal"):
            scale = math.log(b * math.sqrt(2 * math.pi))
        else:
            scale = math.log(b - a if self.family == "uniform" else math.log(b / a))
        return np.array([a, b, *self.support, *self.span, scale + math.log(self.mass)])

    def _tail(self, x: float, side: int) -> float:
        """The untruncated probability below ``x`` (side 1) or above it (side -1)."""
        a, b = self.a, self.b
        if self.family == "beta":
            share = (x - self.span[0]) / (self.span[1] - self.span[0])
            return float((special.betainc if side == 1 else special.betaincc)(a, b, share))
        if self.family.startswith("log"):
            x, a = math.log(x) if x > 0 else -math.inf, math.log(a)
            b = math.log(b) if self.family == "loguniform" else b
        if self.family.endswith("normal"):
            return float(special.ndtr(side * (x - a) / b))
        return (x - a if side == 1 else b - x) / (b - a)

    def _inverse(self, tail: np.ndarray, side: int) -> np.ndarray:
        a, b, tail = self.a, self.b, np.clip(tail, 0, 1)
        share = tail if side == 1 else 1 - tail
        match self.family:
            case "uniform":
                return a + (b - a) * share
            case "loguniform":
                return a * (b / a) ** share
            case "normal":
                return a + b * side * special.ndtri(tail)
            case "lognormal":
                return a * np.exp(b * side * special.ndtri(tail))
            case "beta":
                invert = special.betaincinv if side == 1 else special.betainccinv
                return self.span[0] + (self.span[1] - self.span[0]) * invert(a, b, tail)


def from_score(table: Array, score: Array) -> Array:
    """The parameter at a standard normal score, by cubic interpolation in ``Prior.table``."""
    position = jnp.clip(score, -_REACH, _REACH) * _PER_UNIT
    knot = jnp.minimum(jnp.floor(position), _REACH * _PER_UNIT - 1)
    t, first = position - knot, knot.astype(jnp.int32) + int(_REACH * _PER_UNIT)
    before, left, right, after = (table[first + k] for k in range(4))
    rise, slope_left, slope_right = right - left, 0.5 * (right - before), 0.5 * (after - left)
    bend = 3 * rise - 2 * slope_left - slope_right + t * (slope_left + slope_right - 2 * rise)
    return jnp.clip(left + t * (slope_left + t * bend), table[0], table[-1])


def log_density(family: Family, constants: Array | np.ndarray, x: Array) -> tuple[Array, Array]:
    """The log density at the nearest point of the support, and the distance to that point."""
    a, b, low, high, start, end, log_scale = constants
    outside = jnp.maximum(low - x, 0) + jnp.maximum(x - high, 0)
    margins = jnp.nan_to_num(1e-6 * jnp.abs(jnp.array([low, high])), posinf=0)
    x = jnp.clip(x, low + margins[0] + 1e-12, high - margins[1])
    match family:
        case "uniform":
            shape = jnp.zeros_like(x)
        case "loguniform":
            shape = -jnp.log(x)
        case "normal":
            shape = -0.5 * ((x - a) / b) ** 2
        case "lognormal":
            shape = -0.5 * (jnp.log(x / a) / b) ** 2 - jnp.log(x)
        case "beta":
            share = (x - start) / (end - start)
            shape = xlogy(a - 1, share) + xlog1py(b - 1, -share)
    return shape - log_scale, outside
