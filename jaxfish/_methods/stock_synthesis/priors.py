"""The priors of a control file, and the soft bounds of selectivity, as negative log densities."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from scipy.special import ndtr, ndtri

FAMILIES = ("uniform", "symmetric beta", "beta", "lognormal", "lognormal", "gamma", "normal")
_GRID = 2001
_MARGIN = 1e-4  # by which a beta prior reaches beyond its bounds


class Stated(Protocol):
    low: float
    high: float
    prior: float
    prior_sd: float
    family: int


class Priors(NamedTuple):
    """Each is a sum of a normal's terms, a beta's and a gamma's, of which the rest weigh zero."""

    indices: Int[Array, " prior"]
    logged: Array  # whether it is the log that is normal
    mean: Array
    precision: Array
    low: Array
    above_low: Array  # the power of the distance from ``low``
    high: Array
    below_high: Array
    rate: Array
    constant: Array

    def each(self, x: Float[ArrayLike, "*draw prior"]) -> Float[Array, "*draw prior"]:
        """It takes NumPy's arrays or JAX's."""
        xp = np if isinstance(x, np.ndarray) else jnp

        def log_of(used: Array, positive: ArrayLike) -> Array:
            return xp.log(xp.where(used, positive, 1))  # type: ignore[return-value]

        gap = xp.where(self.logged, log_of(self.logged, x), x) - self.mean
        ends = self.above_low * log_of(self.above_low != 0, x - self.low)
        ends += self.below_high * log_of(self.below_high != 0, self.high - x)
        return 0.5 * self.precision * gap**2 - ends + self.rate * x + self.constant


def priors_of(stated: Sequence[tuple[int, Stated]]) -> Priors:
    """From pairs of an index and a line of the control file."""
    rows = [dict.fromkeys(Priors._fields, 0.0) | _terms(x) | {"indices": k} for k, x in stated]
    kinds = {"indices": int, "logged": bool}
    return Priors._make(np.array([x[k] for x in rows], kinds.get(k, float)) for k in Priors._fields)


def _terms(line: Stated) -> dict[str, float]:
    mean, sd, width = line.prior, line.prior_sd, line.high - line.low
    low, high = line.low - _MARGIN, line.high + _MARGIN
    if line.family == 1:
        constant = sd * (math.log(width / 4) + math.log(width))
        return {"low": low, "high": high, "above_low": sd, "below_high": sd, "constant": constant}
    if line.family == 2:
        size = (mean - line.low) * (line.high - mean) / sd**2 - 1
        left, right = (size * gap / width - 1 for gap in (mean - line.low, line.high - mean))
        peak = left * math.log(mean - low) + right * math.log(high - mean)
        return {"low": low, "high": high, "above_low": left, "below_high": right, "constant": peak}
    if line.family == 5:
        rate, shape = mean / sd**2, (mean / sd) ** 2
        constant = math.lgamma(shape) - shape * math.log(rate)
        return {"above_low": shape - 1, "rate": rate, "constant": constant}
    if line.family == 0:
        return {}
    mean -= 0.5 * sd**2 * (line.family == 4)
    return {"logged": line.family != 6, "mean": mean, "precision": sd**-2}


class Bounded:
    """One parameter's prior between its bounds, as a ``contract.Quantiles``."""

    def __init__(self, line: Stated) -> None:
        self.family, self.support = FAMILIES[line.family], (line.low, line.high)
        near = line.prior + line.prior_sd * np.linspace(-7, 7, _GRID)
        near = np.exp(near.clip(max=700)) if line.family in (3, 4) else near
        self._points = np.unique(np.r_[np.linspace(*self.support, _GRID), near].clip(*self.support))
        middles = (self._points[1:] + self._points[:-1]) / 2
        with np.errstate(all="ignore"):
            misfit = np.nan_to_num(priors_of([(0, line)]).each(middles[:, None])[:, 0], nan=np.inf)
        mass = np.append(0, np.cumsum(np.exp(misfit.min() - misfit) * np.diff(self._points)))
        self._levels = mass / mass[-1]

    def at_score(self, scores: ArrayLike) -> np.ndarray:
        return np.interp(ndtr(scores), self._levels, self._points)

    def score_of(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(ndtri(np.interp(values, self._points, self._levels).clip(1e-9, 1 - 1e-9)))
