"""The harvest rules that ship."""

from collections.abc import Iterable, Sequence

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxfish._cpu.logarithm import log
from jaxfish._cpu.rows import total
from jaxfish.management._seen import Seen

Scalar = Float[Array, ""]


def constant_catch(seen: Seen, catch: ArrayLike) -> Scalar:
    """The same catch, whatever has been seen."""
    return jnp.asarray(catch, seen.last_advice.dtype)


def index_slope(
    seen: Seen, gain: ArrayLike = 1.0, window: int = 5, indices: Sequence[str] | None = None
) -> Scalar:
    """The last advice times ``1 + gain * slope``, as in Geromont and Butterworth's Islope.

    The slope is that of the log index over the last ``window`` years. It is averaged over those
    ``indices``, by default all, that have two values there. If none has, the result is NaN.
    """

    def slope(values: Array) -> Scalar:
        logs = list(log(values[-window:]))
        middle = _mean(k + 0 * x for k, x in enumerate(logs))
        rise = _mean((k - middle) * x for k, x in enumerate(logs))
        return rise / _mean((k - middle) ** 2 + 0 * x for k, x in enumerate(logs))

    trend = _mean(slope(seen.indices[name]) for name in indices or seen.indices)
    return seen.last_advice * jnp.maximum(1 + gain * trend, 0)


def index_target(
    seen: Seen,
    catch: ArrayLike,
    target: ArrayLike = 1.5,
    threshold: ArrayLike = 0.8,
    window: int = 5,
    indices: Sequence[str] | None = None,
) -> Scalar:
    """A catch that follows the index's level, as in Geromont and Butterworth's Itarget.

    The level is the mean of the last ``window`` years, over that of twice as many years before
    ``seen.first_year``. It is averaged over those ``indices`` that have both. The line through
    half of ``catch`` at the ``threshold`` and all of it at the ``target`` gives the advice, which
    below the threshold falls with the level's square.
    """
    rows = seen.first_year - seen.years[0] - jnp.arange(1, 2 * window + 1)
    inside = (rows >= 0) & (rows < len(seen.years))

    def level_of(values: Array) -> Scalar:
        before = jnp.where(inside, jnp.take(values, rows, mode="clip"), jnp.nan)
        return _mean(values[-window:]) / _mean(before)

    level = _mean(level_of(seen.indices[name]) for name in indices or seen.indices)
    above = 1 + (level - threshold) / jnp.subtract(target, threshold)
    return jnp.where(level < threshold, (level / threshold) ** 2, above) * catch / 2


def hockey_stick(
    status: Float[ArrayLike, "*draws"], limit: ArrayLike = 0.1, trigger: ArrayLike = 0.4
) -> Float[Array, "*draws"]:
    """The share of the target F: none up to the ``limit``, and all from the ``trigger`` on."""
    return jnp.clip((jnp.asarray(status) - limit) / (jnp.asarray(trigger) - limit), 0, 1)


def _mean(values: Iterable[Array]) -> Array:
    """Of those that are not NaN. Adding rows is far faster for many futures than ``nanmean``."""
    rows = list(values)
    count = total((~jnp.isnan(x)).astype(x.dtype) for x in rows)
    return total(jnp.where(jnp.isnan(x), 0, x) for x in rows) / count
