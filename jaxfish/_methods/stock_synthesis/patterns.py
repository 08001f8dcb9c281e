"""Stock Synthesis's numbered patterns of selectivity, for one sex.

Each takes its parameters along the last axis, and gives a curve along that axis instead.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish import dynamics

SAME_AGAIN, NONE = -999, -1000  # codes in the place of a parameter
_FAR = 1e6  # where the end of a limb is put, to leave it a plain normal curve
_LEAST = 1e-6

Values = Float[Array, "*batch parameter"]
Curve = Float[Array, "*batch bin"]


@dataclass(frozen=True)
class Pattern:
    """Fleets that agree in this are worked out together."""

    number: int
    by_age: bool
    special: int = 0
    first_bin: int = 0  # the first length with data, or the youngest age that is selected
    settings: tuple[float, ...] = ()  # the parameters that set its form, and NaN's stand-in 0


class Bins(NamedTuple):
    middles: Float[np.ndarray, " bin"]
    edges: Float[np.ndarray, " bin"]
    step: float  # the least width of a double normal's plateau


def curve(pattern: Pattern, bins: Bins, values: Values, offsets: Values | None = None) -> Curve:
    """``offsets`` are those of the other sex, for the patterns that take them."""
    parts = list(jnp.unstack(values[..., None], axis=-2))
    changes = [] if offsets is None else list(jnp.unstack(offsets[..., None], axis=-2))
    if pattern.number in DOUBLE_NORMALS[pattern.by_age]:
        return _double_normal(pattern, bins, parts, changes)
    if changes:  # of a logistic
        return changes[2] * _logistic(pattern, bins, [parts[0] + changes[0], parts[1] + changes[1]])
    shaped = FORMS[pattern.by_age][pattern.number](pattern, bins, parts)
    return jnp.broadcast_to(shaped, (*values.shape[:-1], len(bins.middles))).astype(values.dtype)


def _places(bins: Bins) -> np.ndarray:
    return np.arange(len(bins.middles))


def _from_first_age(pattern: Pattern, bins: Bins) -> np.ndarray:
    return _places(bins) >= pattern.first_bin * pattern.by_age


def _all(pattern: Pattern, bins: Bins, _: list[Array]) -> Curve:
    return jnp.asarray(_places(bins) >= (pattern.number == 10), float)


def _range(pattern: Pattern, bins: Bins, _: list[Array]) -> Curve:
    (low, high), places = pattern.settings, _places(bins) + (not pattern.by_age)
    return jnp.where((places >= low) & (places <= high), 1, 0 if pattern.by_age else 1e-10)


def _logistic(pattern: Pattern, bins: Bins, parts: list[Array]) -> Curve:
    rising = dynamics.logistic(bins.middles, parts[0], parts[0] + parts[1])
    return rising * _from_first_age(pattern, bins)


def _double_normal(pattern: Pattern, bins: Bins, parts: list[Array], changes: list[Array]) -> Curve:
    """The last two parameters may be codes: for a plain limb, or for bins that are left flat."""
    peak, top, rise, fall, start, end = parts
    x, places, height, final = bins.middles, _places(bins), jnp.ones_like(peak), end
    if changes:
        peak, rise, fall, final = (
            a + b for a, b in zip((peak, rise, fall, end), changes, strict=False)
        )
        height = changes[4]
    by_length = not pattern.by_age
    final = jnp.where(end > SAME_AGAIN, final, 0)
    last_bin = jnp.where(end < NONE, NONE - jnp.trunc(end) - by_length, len(x) - 1).astype(int)
    last_x, first_x = jnp.asarray(x)[last_bin], x[pattern.first_bin * by_length]
    plateau_end = peak + bins.step + (0.99 * last_x - peak - bins.step) * jax.nn.sigmoid(top)
    level = {23: final, 24: height * jax.nn.sigmoid(final)}.get(
        pattern.number, jax.nn.sigmoid(final)
    )

    def point(code: Array, where: Array | float, selected: Array) -> tuple[Array, Array]:
        used = code > SAME_AGAIN
        return jnp.where(used, where, _FAR), jnp.where(used, selected / height, 0)

    ends = (
        point(start, first_x, jax.nn.sigmoid(start)),
        point(end, last_x if by_length else x[-1], level),
    )
    cut, at = start < NONE, jnp.minimum(x, last_x)
    young = ~cut & (places < pattern.first_bin)
    at = jnp.where(young, first_x, at)
    shaped = height * dynamics.double_normal(
        at, peak, plateau_end, jnp.exp(rise), jnp.exp(fall), *ends
    )
    shaped *= jnp.where(young, (x / first_x) ** 2 if by_length else 0, 1)
    return jnp.where(cut & (places + by_length <= NONE - 1 - jnp.trunc(start)), _LEAST, shaped)


def _plain_double_normal(pattern: Pattern, bins: Bins, parts: list[Array]) -> Curve:
    peak, top, rise, fall = parts
    end, x = peak + (0.99 * bins.edges[-1] - peak) * jax.nn.sigmoid(top), bins.middles
    below, beyond = jnp.minimum(x - peak, 0), jnp.maximum(x - end, 0)
    return jnp.exp(-(below**2) / jnp.exp(rise) - beyond**2 / jnp.exp(fall))


def _double_logistic(pattern: Pattern, bins: Bins, parts: list[Array]) -> Curve:
    up, up_slope, down, down_slope, first, is_offset = parts
    x, inside = bins.middles, _places(bins) + (not pattern.by_age) >= jnp.trunc(first)
    rising, fallen = up_slope * (x - up), down_slope * (x - up * is_offset - down)
    shaped = inside * jax.nn.sigmoid(rising) * jax.nn.sigmoid(-fallen) + _LEAST * (
        not pattern.by_age
    )
    shaped /= shaped.max(-1, keepdims=True)
    return jnp.where(inside, shaped, _LEAST) if pattern.by_age else shaped


def _exponential_logistic(pattern: Pattern, bins: Bins, parts: list[Array]) -> Curve:
    (rate, place, dome), x = parts, bins.middles
    before = rate * (x[0] + place * (x[-1] - x[0]) - x)
    return jnp.exp(dome * before) / (1 + dome * jnp.expm1(before)) * _from_first_age(pattern, bins)


def _half_normal(pattern: Pattern, bins: Bins, parts: list[Array]) -> Curve:
    below = jnp.minimum(bins.middles - bins.middles[-1] * jax.nn.sigmoid(parts[0]), 0)
    return jnp.exp(-(below**2) / jnp.exp(parts[1])) * _from_first_age(pattern, bins)


def _each_age(pattern: Pattern, bins: Bins, parts: list[Array]) -> Curve:
    """Logits, of which the largest is made 9."""
    logits = jnp.concatenate(parts, -1)
    own = np.maximum.accumulate(_places(bins) * (np.array(pattern.settings) > SAME_AGAIN))
    shaped = jax.nn.sigmoid(logits[..., own] + 9 - logits.max(-1, keepdims=True))
    return shaped * _from_first_age(pattern, bins)


def _walk(pattern: Pattern, bins: Bins, parts: list[Array]) -> Curve:
    """Each age's step in log selectivity from the age before."""
    skipped, ages = 2 * (pattern.number == 41), _places(bins)
    steps, codes = jnp.concatenate(parts[skipped:], -1), np.array(pattern.settings[skipped:])
    count = len(codes)
    own = np.maximum.accumulate(np.arange(count) * (codes > SAME_AGAIN))
    taken = (own[:, None] == np.arange(count)) & (own[:, None] > 0)
    logs = steps @ np.cumsum(taken, 0)[np.minimum(ages, count - 1)].T.astype(float)
    dropped = np.logical_and.accumulate(codes == NONE)[np.minimum(ages, count - 1)]
    dropped |= (ages >= count) & (pattern.special < 0)
    return jnp.exp(logs - _reference(pattern, logs, skipped)) * ~dropped


def _straight_lines(pattern: Pattern, bins: Bins, parts: list[Array]) -> Curve:
    """In log selectivity, between evenly spaced lengths."""
    skipped, x = 2 * (pattern.number == 43), bins.middles
    first, last = pattern.settings[skipped : skipped + 2]
    points = np.r_[x[0], np.linspace(first, last, pattern.special)]
    points[0] = min(points[0], points[1] - _LEAST)
    values = jnp.concatenate([jnp.full_like(parts[0], -10), *parts[skipped + 2 :]], -1)
    logs = values @ np.array([np.interp(x, points, unit) for unit in np.eye(len(points))])
    return jnp.exp(logs - _reference(pattern, logs, skipped))


def _through_points(pattern: Pattern, bins: Bins, parts: list[Array]) -> Curve:
    zero, count = jnp.zeros_like(parts[0]), pattern.special
    places, values = (jnp.concatenate([zero, *x], -1) for x in (parts[:count], parts[count:]))
    joined = jnp.vectorize(lambda *x: jnp.interp(bins.edges, *x), signature="(k),(k)->(n)")
    return joined(places, values)


def _spline(pattern: Pattern, bins: Bins, parts: list[Array]) -> Curve:
    """In log selectivity. It is flat from the first bin beyond the last knot."""
    skipped, x, places = 2 * (pattern.number == 42), bins.middles, _places(bins)
    first = skipped + 3
    knots = np.array(pattern.settings[first : first + pattern.special])
    values, slopes = (
        jnp.concatenate(some, -1)
        for some in (parts[first + pattern.special :], parts[first - 2 : first])
    )
    logs = dynamics.spline(x, knots, values, slopes)
    before, beyond = np.sum(x < knots[0]), min(np.sum(x <= knots[-1]), len(x) - 1)
    closed = before if pattern.settings[skipped] >= 10 else 0
    searched = logs if skipped else logs[..., max(closed - 1, 0) : beyond + 1]
    shaped = jnp.exp(logs[..., np.minimum(places, beyond)] - _reference(pattern, searched, skipped))
    return shaped * (places >= closed) * _from_first_age(pattern, bins)


def _reference(pattern: Pattern, logs: Curve, by_mean: int) -> Float[Array, "*batch 1"]:
    """What is scaled to 1: the peak, or else the mean over the bins that two parameters name."""
    if not by_mean:
        return logs.max(-1, keepdims=True)
    low, high = (max(int(x) - (not pattern.by_age), 0) for x in pattern.settings[:2])
    return logs[..., low : max(low, high) + 1].mean(-1, keepdims=True)


_Form = Callable[[Pattern, Bins, list[Array]], Curve]
# Each of these is by whether the pattern is of ages.
DOUBLE_NORMALS = {False: (2, 23, 24), True: (20,)}
MIRRORS = {False: (5, 15), True: (15,)}
FORMS: dict[bool, dict[int, _Form]] = {
    False: {0: _all, 1: _logistic, 9: _double_logistic, 11: _range, 21: _through_points}
    | {6: _straight_lines, 43: _straight_lines, 27: _spline, 42: _spline}
    | {22: _plain_double_normal, 25: _exponential_logistic},
    True: {0: _all, 10: _all, 11: _range, 12: _logistic, 14: _each_age, 16: _half_normal}
    | {17: _walk, 41: _walk, 27: _spline, 42: _spline}
    | {19: _double_logistic, 26: _exponential_logistic},
}
