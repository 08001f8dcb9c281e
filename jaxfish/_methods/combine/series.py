"""What the two models see of the indices, and the shapes that their drifts may take."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfish._methods.combine.inputs import Design, Priors

_KNOT_YEARS = 5  # between the knots of the drift, which is linear in between


class Series(NamedTuple):
    """Arrays by index and year. In the gradient model, year t stands for the step to the next."""

    value: Array
    variance: Array
    seen: Array  # 1 or 0
    elapsed: Array  # by year alone: calendar years since the first. Idle years repeat the last


def levels(value: Any, se_log: Any, seen: Any, elapsed: Any, priors: Priors) -> Series:
    """Log indices, each scaled to mean 1, about the level that the priors expect."""
    xp = value.__array_namespace__()
    value = xp.where(seen > 0, value, 1)
    mean = (value * seen).sum(1, keepdims=True) / xp.maximum(seen.sum(1, keepdims=True), 1)
    centered = xp.log(value / mean) - priors.nu_mean - priors.chi_mean
    return Series(xp.where(seen > 0, centered, 0), xp.where(seen > 0, se_log**2, 1), seen, elapsed)


def gradients(value: Any, se_log: Any, seen: Any, elapsed: Any) -> Series:
    """Ratios between successive years, with their variance by the delta method."""
    xp = value.__array_namespace__()
    both, cv_squared = seen[:, 1:] * seen[:, :-1], xp.expm1(se_log**2)
    ratio = xp.where(both > 0, value[:, 1:] / value[:, :-1], 1)
    variance = xp.where(both > 0, ratio**2 * (cv_squared[:, 1:] + cv_squared[:, :-1]), 1)
    return Series(ratio, variance, both, elapsed[:-1])


def observed(design: Design, priors: Priors, arrays: tuple[Any, Any, Any, Any]) -> Series:
    """What the model sees of the ``arrays`` that ``levels`` takes, be they NumPy's or JAX's."""
    return gradients(*arrays) if design.gradient else levels(*arrays, priors)


def since_first(series: Series, index: int) -> Array:
    """Calendar years since an index began, and zero before then."""
    return jnp.maximum(series.elapsed - series.elapsed[jnp.argmax(series.seen[index])], 0)


def drift_design(series: Series, priors: Priors, design: Design) -> Array:
    """By year and standard normal step, the drift in the signal's prior mean. It averages zero."""
    years = len(series.elapsed)
    if design.gradient or priors.nu_drift_variance is None:
        return jnp.zeros((years, 0), series.value.dtype)
    elapsed = jnp.asarray(series.elapsed - series.elapsed[0])
    last = jnp.argmax(elapsed)
    room, steps = (-(-x // _KNOT_YEARS) for x in (years - 1, last))
    # Knots go by years that have data, so a long gap takes no more of them than a short one.
    knots = elapsed[jnp.round(jnp.minimum(jnp.arange(room + 1), steps) * last / steps).astype(int)]
    lengths = jnp.diff(knots)
    ramps = jnp.clip((elapsed[:, None] - knots[:-1]) / jnp.where(lengths > 0, lengths, 1), 0, 1)
    mean = ramps.mean(0, where=jnp.arange(years)[:, None] <= last)
    return (ramps - mean) * jnp.sqrt(priors.nu_drift_variance * lengths)


def offset_design(series: Series, design: Design) -> Array:
    """By index, year and coefficient: a level for each index, then trends, then walks' steps."""
    indices, years = series.value.shape
    own = np.eye(indices, dtype=series.value.dtype)[:, None]
    blocks = [jnp.broadcast_to(own, (indices, years, indices))]
    blocks += [own[..., [i]] * since_first(series, i)[:, None] for i in design.trends]
    taken = np.tri(years, years - 1, -1, dtype=series.value.dtype)
    blocks += [
        own[..., [i]] * taken * jnp.sqrt(jnp.diff(since_first(series, i))) for i in design.walks
    ]
    return jnp.concatenate(blocks, -1)


def scaled_index(design: Design, signal: Any, parts: np.ndarray) -> Any:
    """The index over the years in a linked part, with every part scaled to mean 1."""
    xp, own = signal.__array_namespace__(), parts[parts >= 0]
    if design.gradient:
        signal = xp.cumulative_sum(xp.log(signal), axis=-1, include_initial=True)
    index = xp.exp(signal[..., np.flatnonzero(parts >= 0)])
    means = [index[..., np.flatnonzero(own == part)].mean(-1) for part in range(own.max() + 1)]
    return index / xp.stack(means, axis=-1)[..., own]


def yearly_steps(years: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """The positions in that index from which the next year is linked."""
    return np.flatnonzero((np.diff(years[parts >= 0]) == 1) & (np.diff(parts[parts >= 0]) == 0))
