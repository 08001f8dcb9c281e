"""Length at age: its mean, and its spread over length bins."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Float
from scipy import special


def von_bertalanffy(
    years: Float[ArrayLike, "*n"],
    length: ArrayLike,
    asymptote: ArrayLike,
    k: ArrayLike,
    shape: ArrayLike | None = None,
) -> Float[Array, "*n"]:
    """The length of a fish so many ``years`` after it had this ``length``.

    For the usual curve, give ``age - t0`` and a length of zero. With a ``shape`` it is Richards's
    curve, in which that power of the length follows von Bertalanffy's.
    """
    if shape is not None:
        powers = jnp.power(length, shape), jnp.power(asymptote, shape)
        return von_bertalanffy(years, *powers, k) ** (1 / jnp.asarray(shape))
    return jnp.subtract(length, asymptote) * jnp.exp(-jnp.multiply(k, years)) + asymptote


def age_length_key(
    edges: Float[ArrayLike, " bin"],
    mean: Float[ArrayLike, "*age"],
    sd: Float[ArrayLike, "*#age"],
    cdf: Callable[[Any], Any] | None = None,
) -> Float[Array, "*age bin"]:
    """The share of each age in each length bin, where length at age is normal.

    The ``edges`` are the bins' lower ones, and the first and last bins are open. Another ``cdf``
    gives another distribution of ``(length - mean) / sd``. Without one, NumPy's arrays give
    a NumPy array.
    """
    on_host = cdf is None and all(isinstance(x, np.ndarray) for x in (edges, mean, sd))
    xp: Any = np if on_host else jnp
    scores = (xp.asarray(edges)[1:] - xp.asarray(mean)[..., None]) / xp.asarray(sd)[..., None]
    below = (cdf or (special.ndtr if on_host else ndtr))(scores)
    none = xp.zeros((*below.shape[:-1], 1), below.dtype)
    return xp.concatenate([below, none + 1], -1) - xp.concatenate([none, below], -1)
