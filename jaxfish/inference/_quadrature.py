"""Gauss-Legendre quadrature on a box that closes in on the posterior."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_DEPTH = 11.0  # of log density below the peak, which the box must cover
_ROUNDS = 40

LogDensity = Callable[[list[Array]], Array]  # from each axis's nodes to values on their grid


class Rule(NamedTuple):
    """By axis: the nodes, and the edges of cells whose widths are the weights."""

    nodes: list[Array]
    edges: list[Array]

    @property
    def log_weights(self) -> Array:
        widths = jnp.meshgrid(*(jnp.log(jnp.diff(x)) for x in self.edges), indexing="ij")
        return jnp.sum(jnp.stack(widths), 0)


def gauss_legendre(box: Array, size: int) -> Rule:
    """The product rule with ``size`` nodes an axis on ``box``, of shape (axis, 2)."""
    nodes, weights = np.polynomial.legendre.leggauss(size)
    shares = (nodes + 1) / 2, np.r_[0, np.cumsum(weights) / 2]
    return Rule(*([low + (high - low) * share for low, high in box] for share in shares))


def find_box(log_density: LogDensity, limits: Array, size: int) -> tuple[Array, Array]:
    """A box within ``limits`` that the density fills, and whether the search came to rest.

    A coarse grid can mislead, so a side that the density reaches is pushed out again.
    """
    axes, centers = range(len(limits)), (np.arange(size) + 0.5) / size

    def refine(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, box, _ = carry
        low, width = box[:, :1], box[:, 1:] - box[:, :1]
        values = jnp.nan_to_num(log_density(list(low + width * centers)), nan=-jnp.inf)
        high = values >= values.max() - _DEPTH
        reached = jnp.stack([high.any(tuple(j for j in axes if j != k)) for k in axes])
        first, last = jnp.argmax(reached, 1), size - 1 - jnp.argmax(reached[:, ::-1], 1)
        touches = jnp.stack([first == 0, last == size - 1], 1) & (box != limits)
        filled = jnp.all(last - first >= 0.35 * size)
        shares = jnp.stack([first - 0.5, last + 1.5], 1) / size
        # A box that is filled may only grow, or shrinking one side could undo growing another.
        shares = jnp.where(filled & touches.any(), np.array([0, 1]), shares)
        shares = jnp.where(touches, np.array([-0.3, 1.3]), shares)
        new = jnp.clip(low + width * shares, limits[:, :1], limits[:, 1:])
        return count + 1, new, filled & ~touches.any()

    first = jnp.int32(0), limits, jnp.bool_(False)
    _, box, rested = lax.while_loop(lambda c: (c[0] < _ROUNDS) & ~c[2], refine, first)
    return box, rested
