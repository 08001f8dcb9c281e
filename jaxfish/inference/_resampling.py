"""Log-space weights and four resampling schemes.

Weights become whole numbers held in float64, whatever the precision of the run. Their sums are then
exact in any order, so the cumulative sum is flat across a particle of zero weight and that particle
cannot be picked, at any population size.
"""

import math
from collections.abc import Callable
from functools import partial, wraps
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxfish._runtime.errors import choose

Resampler = Callable[[Array, Array], Array]
_P = ParamSpec("_P")
_R = TypeVar("_R")
_ROW = 16


def _with_float64(function: Callable[_P, _R]) -> Callable[_P, _R]:
    @wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


@_with_float64
@jax.jit
def log_mean_weight(log_weights: Array) -> Array:
    """The log of the mean weight: minus infinity if all are zero. NaN counts as zero weight."""
    weights, top = _relative(log_weights)
    return (top + jnp.log(jnp.mean(weights))).astype(log_weights.dtype)


@_with_float64
@jax.jit
def effective_size(log_weights: Array) -> Array:
    """Kish's effective number of particles: zero if all weights are."""
    weights, _ = _relative(log_weights)
    size = jnp.sum(weights) ** 2 / jnp.maximum(jnp.sum(weights**2), 1)
    return size.astype(log_weights.dtype)


@_with_float64
@partial(jax.jit, static_argnames="count")
def systematic(key: Array, log_weights: Array, count: int | None = None) -> Array:
    """Sorted ancestors from evenly spaced points with one random offset."""
    count = count or log_weights.size
    return _ancestors(jnp.floor(_edges(log_weights, count) + _offsets(key, ())), count)


@_with_float64
@partial(jax.jit, static_argnames="count")
def stratified(key: Array, log_weights: Array, count: int | None = None) -> Array:
    """Sorted ancestors from one random point in each of ``count`` equal strata."""
    count = count or log_weights.size
    edges = _edges(log_weights, count)
    stratum = jnp.minimum(edges.astype(jnp.int32), count - 1)
    return _ancestors(jnp.floor(edges + _offsets(key, (count,))[stratum]), count)


@_with_float64
@partial(jax.jit, static_argnames="count")
def multinomial(key: Array, log_weights: Array, count: int | None = None) -> Array:
    """Sorted ancestors from independent points."""
    count = count or log_weights.size
    return _ancestors(_points_below(key, _edges(log_weights, 1), count, count), count)


@_with_float64
@partial(jax.jit, static_argnames="count")
def residual(key: Array, log_weights: Array, count: int | None = None) -> Array:
    """Sorted ancestors: the whole part of each expected count, and the rest multinomial."""
    count = count or log_weights.size
    weights = _whole(_relative(log_weights)[0])
    # The nudge keeps an expected count that is whole from being rounded down.
    expected = weights / jnp.maximum(jnp.sum(weights), 1) * (count * (1 + 1e-15))
    sure = _cumulative(jnp.floor(expected))
    edges = _shares(_whole(expected - jnp.floor(expected)), 1)
    return _ancestors(sure + _points_below(key, edges, count, count - sure[-1]), count)


SCHEMES: dict[str, Resampler] = {
    "systematic": systematic,
    "stratified": stratified,
    "multinomial": multinomial,
    "residual": residual,
}


def resample(
    key: PRNGKeyArray, log_weights: Float[ArrayLike, " particle"], scheme: str = "systematic"
) -> Int[Array, " particle"]:
    """As many indices as weights, in ascending order. Each comes up in proportion to its weight.

    ``scheme`` may also be "stratified", "multinomial" or "residual". The weights need not add up to
    one. A log weight of minus infinity or NaN is never picked, unless all are.
    """
    log_weights = lax.stop_gradient(jnp.asarray(log_weights))
    if log_weights.ndim != 1 or not log_weights.size:
        raise ValueError(f"log_weights has shape {log_weights.shape}. Give a vector, or use vmap.")
    return scheme_named(scheme)(key, log_weights.astype(jnp.result_type(float, log_weights)))


def scheme_named(name: str) -> Resampler:
    choose("scheme", name, SCHEMES)
    return SCHEMES[name]


def _relative(log_weights: Array) -> tuple[Array, Array]:
    """Weights in float64 with the largest at one, and the log of that scale."""
    clean = jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)
    top = jnp.max(clean)
    top = jnp.where(jnp.isfinite(top), top, 0)
    return jnp.exp(clean - top).astype(jnp.float64), top.astype(jnp.float64)


def _whole(weights: Array) -> Array:
    """Weights of at most one as whole numbers whose sum stays below 2 ** 53."""
    return jnp.round(weights * 2.0 ** (52 - math.ceil(math.log2(weights.size))))


def _edges(log_weights: Array, count: int) -> Array:
    return _shares(_whole(_relative(log_weights)[0]), count)


def _shares(whole: Array, count: int) -> Array:
    """Cumulative weights that end at exactly ``count``."""
    sums = _cumulative(whole)
    return jnp.where(sums < sums[-1], sums * (count / sums[-1]), count)


def _cumulative(values: Array) -> Array:
    """The cumulative sum of whole numbers. XLA's own is slow on the CPU."""
    return lax.platform_dependent(values, cpu=_by_products, default=jnp.cumsum)


def _by_products(values: Array) -> Array:
    if values.size <= _ROW:
        return jnp.sum(values * np.tri(values.size, dtype=values.dtype), 1)
    rows = jnp.pad(values, (0, -values.size % _ROW)).reshape(-1, _ROW)
    triangle = jnp.triu(jnp.ones((_ROW, _ROW), values.dtype))
    totals = jnp.matmul(rows, triangle[0], precision=lax.Precision.HIGHEST)
    # Ending on a product keeps this index arithmetic out of the kernels that use the result.
    rows += (_by_products(totals) - totals)[:, None] * triangle[:, 0]
    return jnp.matmul(rows, triangle, precision=lax.Precision.HIGHEST).ravel()[: values.size]


def _offsets(key: Array, shape: tuple[int, ...]) -> Array:
    """Uniforms of 53 bits. JAX cannot lower its own float64 ones unless 64-bit mode is on."""
    high, low = jax.random.bits(key, (2, *shape), jnp.uint32).astype(jnp.float64)
    return (high + jnp.floor(low * 2.0**-11) * 2.0**-21) * 2.0**-32


def _points_below(key: Array, edges: Array, size: int, used: Array | int) -> Array:
    """How many of ``used`` independent uniform points lie below each edge."""
    points = jnp.where(jnp.arange(size) < used, _offsets(key, (size,)), 2)
    owner = jnp.searchsorted(edges, points, side="right")
    return _cumulative(jnp.zeros_like(edges).at[owner].add(1, mode="drop"))


def _ancestors(offspring_so_far: Array, count: int) -> Array:
    """Turn cumulative offspring counts into one ancestor per offspring."""
    size = offspring_so_far.size
    marks = jnp.zeros(count, jnp.float32 if size <= 2**24 else jnp.float64)
    ends = offspring_so_far.astype(jnp.int32)
    marks = marks.at[ends].add(1, mode="drop", indices_are_sorted=True)
    return jnp.minimum(_cumulative(marks).astype(jnp.int32), size - 1)
