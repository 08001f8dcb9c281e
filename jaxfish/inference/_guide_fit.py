"""Fitting a guide to weighted paths, by three small regressions for each row.

There are about as many coefficients as independent paths. But most are near zero, or near those of
the neighbouring steps, so each is drawn toward these by as much as noise could explain.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import gamma

from jaxfish._cpu.rows import total
from jaxfish.inference import _guide as guides
from jaxfish.inference._guide import Guide, Rows
from jaxfish.inference._settings import SETTINGS

_T = TypeVar("_T")
_Denoise = Callable[[Array], Array]

_FLOOR = 1e-5  # features are float32 logarithms: variation below this is rounding
_RIDGED = np.diag([0, 1, 0, 1, 1, 0, 0])  # every term but the constant and the prediction
_TAILS = np.linspace(0, 1, 21)


def fit(values: Array, features: Array, weights: Array, parameters: int) -> Guide:
    """``values`` is by row and particle, and ``features`` by row, feature and particle."""
    d, weights = parameters, weights.astype(jnp.float64)
    weights /= jnp.sum(weights)
    center, spread, upper = _moments(values, features, weights, d)
    window = _window(len(values), d)
    # Remembered stages share particles, so there are at most half as many as the weights say.
    noise = jnp.maximum(_roughness(window, upper), 2 * jnp.sum(weights**2))
    denoise = partial(_denoise, window, noise)

    raw = upper[:, :-1, -1] / upper[:, -1, -1:]
    effects = denoise(raw)
    explained = jnp.sum(effects**2, 1)
    gain = _solve(upper[:, :-1, :-1], effects) * lax.rsqrt(explained + 1e-12)[:, None]
    trusted = jnp.minimum(explained / (jnp.abs(jnp.sum(effects * raw, 1)) + 1e-30), 1)
    center, middle, gain, width, per_driver = _single(
        (center[:, :-1], center[:, -1], gain, SETTINGS.skew_width * spread[:, -1], 1 / spread[:, d])
    )
    prediction = jax.vmap(lambda c, g, state: guides.predict(c, g, [*values[:d], *state]))(
        center, gain, features
    )
    driver = (features[:, 0] - center[:, d, None]) * per_driver[:, None]
    x = (values - middle[:, None]) / width[:, None]

    shift, skew = _fit_shift(prediction, driver, x, weights, trusted, denoise)
    residual = guides.skewed(x, skew[:, None])[0] - _weighted(
        shift, guides.terms(prediction, driver)
    )
    terms = guides.scale_terms(prediction, driver)[1:]
    log_scale, tails = _fit_scale(residual, terms, _single(weights), d, denoise)
    return Guide(Rows(center, gain, per_driver, shift, log_scale, middle, width, skew), tails)


def _moments(values: Array, features: Array, weights: Array, d: int) -> tuple[Array, Array, Array]:
    """For each row's regressors and then its value: the means, the SDs and ``_triangular``."""

    def one(row: tuple[Array, Array, Array]) -> Array:
        value, state, earlier = row
        columns = [jnp.ones_like(value), *(values[:d] * earlier[:, None]), *state, value]
        return _products(columns, weights)

    products = lax.map(one, (values, features, np.arange(d) < np.arange(len(values))[:, None]))
    center = products[:, 0, 1:]
    covariance = products[:, 1:, 1:] - center[..., None] * center[:, None]
    variance = jnp.maximum(jnp.diagonal(covariance, axis1=1, axis2=2), 0)
    return center, jnp.sqrt(variance + _FLOOR**2), _triangular(covariance)


def _fit_shift(
    prediction: Array, driver: Array, x: Array, weights: Array, trusted: Array, denoise: _Denoise
) -> tuple[Array, Array]:
    """The skew of highest likelihood, and the regression of the skewed value on ``terms``."""
    skews = np.linspace(-SETTINGS.most_skew, SETTINGS.most_skew, 33)
    orders = np.arange(1, 7)  # of a series for the log of the skew's slope

    def one(row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        prediction, driver, x = row
        radius = jnp.sqrt(1 + x * x)
        leans = jnp.stack([(x / radius) ** k / k for k in orders.tolist()]) @ _single(weights)
        return _products([*guides.terms(prediction, driver), x, radius], weights), leans

    products, leans = lax.map(one, (prediction, driver, x))
    upper = _triangular(products + SETTINGS.ridge * _RIDGED)
    variance = jnp.sum((upper[:, -2:, -2:] @ np.stack([np.ones_like(skews), skews])) ** 2, 1)
    cost = 0.5 * jnp.log(variance) + leans @ (-skews) ** orders[:, None]
    skew = SETTINGS.skew_error * denoise(
        jnp.asarray(skews / SETTINGS.skew_error)[jnp.argmin(cost, 1), None]
    )
    skew = jnp.clip(skew, skews[0], skews[-1])
    raw = upper[..., -2] + skew * upper[..., -1]
    error = jnp.linalg.norm(raw[:, -2:], axis=1, keepdims=True)
    # The mean is not in doubt, and the prediction has been shrunk once: refitting would undo that.
    effects = error * denoise(raw[:, :-2] / error)
    effects = effects.at[:, 0].set(raw[:, 0]).at[:, 2].set(trusted * raw[:, 2])
    return _single((_solve(upper[:, :-2, :-2], effects), skew[:, 0]))


def _fit_scale(
    residual: Array, terms: list[Array], weights: Array, d: int, denoise: _Denoise
) -> tuple[Array, Array]:
    """The coefficients of the log scale, and the parameters' tails.

    To first order, relative changes in the absolute residual are changes in the log scale. The
    terms have about unit variance, and are taken to be unrelated.
    """
    change = jnp.abs(residual) / (jnp.abs(residual) @ weights + _FLOOR)[:, None] - 1
    slopes = jnp.column_stack([(change * term) @ weights for term in terms])
    slopes = _single(denoise(slopes))
    residual *= jnp.exp(-_weighted(slopes, terms))
    scale = jnp.sqrt(residual**2 @ weights) + _FLOOR
    widening, tails = _tails(residual[:d] / scale[:d, None], weights)
    return jnp.column_stack([jnp.log(scale.at[:d].multiply(widening)), slopes]), tails


def _weighted(coefficients: Array, terms: list[Array]) -> Array:
    return total(coefficients[:, k, None] * term for k, term in enumerate(terms))


def _single(tree: _T) -> _T:
    return jax.tree.map(lambda x: x.astype(jnp.float32), tree)


def _products(columns: list[Array], weights: Array) -> Array:
    table = jnp.stack([x.astype(weights.dtype) * jnp.sqrt(weights) for x in columns])
    return table @ table.T


@jax.vmap
def _triangular(products: Array) -> Array:
    """The upper Cholesky factor: each variable's effect on later ones, given the earlier ones.

    Unlike LAPACK's, it cannot fail on a constant or repeated column.
    """
    position = jnp.arange(len(products))

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        pivot = jnp.sqrt(jnp.maximum(rest[k, k], 0) + _FLOOR**2)
        row = jnp.where(position > k, rest[k] / pivot, jnp.where(position == k, pivot, 0))
        return rest - row[:, None] * row, row

    return lax.scan(eliminate, products, position)[1]


@jax.vmap
def _solve(upper: Array, effects: Array) -> Array:
    def substitute(rest: Array, k: Array) -> tuple[Array, Array]:
        coefficient = rest[k] / upper[k, k]
        return rest - coefficient * upper[:, k], coefficient

    return lax.scan(substitute, effects, jnp.arange(len(effects)), reverse=True)[1]


def _window(rows: int, parameters: int) -> np.ndarray:
    """Weights that average a row with its neighbours. A parameter has none."""
    position = np.arange(rows) + SETTINGS.neighbours * np.minimum(np.arange(rows), parameters)
    near = np.maximum(SETTINGS.neighbours + 1 - np.abs(position - position[:, None]), 0)
    return near / near.sum(1, keepdims=True)


def _roughness(window: np.ndarray, upper: Array) -> Array:
    """The variance of an effect's error, from how effects typically differ between neighbours.

    That counts what the weights alone do not: paths that share an ancestor.
    """
    effects, share = upper[:, :-1, -1] / upper[:, -1, -1:], 1 - np.diag(window)[:, None]
    informative = (jnp.diagonal(upper, axis1=1, axis2=2)[:, :-1] > 100 * _FLOOR) & (share > 0)
    logs = jnp.log((effects - window @ effects) ** 2 / (share + 1e-9) + 1e-30)
    mean = jnp.sum(jnp.where(informative, logs, 0)) / jnp.maximum(jnp.sum(informative), 1)
    # A squared normal has a geometric mean of 0.28.
    return jnp.where(jnp.any(informative), jnp.exp(mean) / 0.28, 0)


def _denoise(window: np.ndarray, noise: Array, effects: Array) -> Array:
    """James-Stein shrinkage of each column's local means, and of what is left over."""
    smooth = window @ effects
    parts = jnp.stack([smooth, effects - smooth])
    share = np.sum(window**2, 1, keepdims=True)
    variance = noise * np.stack([share, 1 - share])
    return jnp.sum(
        parts * jnp.maximum(1 - SETTINGS.shrinkage * variance / (window @ parts**2 + 1e-30), 0), 0
    )


def _half_moment(order: int, tail: np.ndarray) -> np.ndarray:
    """E[(z (1 + tail z)) ** order] for a half-normal z."""
    k = np.arange(order + 1)
    normal = 2 ** ((order + k) / 2) * gamma((order + k + 1) / 2) / np.sqrt(np.pi)
    ways = gamma(order + 1) / gamma(k + 1) / gamma(order - k + 1)
    return tail[:, None] ** k @ (ways * normal)


def _tails(residual: Array, weights: Array) -> tuple[Array, Array]:
    """The scale and tails that match the mean absolute residual, and each side's fourth moment."""
    size = jnp.abs(residual) @ weights + _FLOOR
    sides = jnp.stack([jnp.minimum(residual, 0), jnp.maximum(residual, 0)], 1)
    reach = (2 * sides**4 @ weights) ** 0.25 / size[:, None]
    reaches = _half_moment(4, _TAILS) ** 0.25 / _half_moment(1, _TAILS)
    tails = _TAILS[1] * jnp.sum(reach[..., None] > reaches[1:], -1) + SETTINGS.extra_tail
    return _single((SETTINGS.wider * size / (np.sqrt(2 / np.pi) + tails.mean(1)), tails))
