"""Taking rows of an array, with a gradient that a CPU takes in one kernel."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

_MOST_CELLS = 10**5  # of a matrix of picks, beyond which a loop is quicker


def picked(
    table: Float[Array, "row *rest"], rows: Int[ArrayLike, "*pick"], apart: bool = False
) -> Array:
    """``table[rows]``. The gradient of that is a scatter, which is a loop of five kernels a row.

    A slope that is not a number spreads to every row, unless they are kept ``apart``.
    """
    small = len(table) * jnp.size(rows) <= _MOST_CELLS
    return _picked(apart, table, jnp.asarray(rows)) if small else jnp.asarray(table)[rows]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _picked(_: bool, table: Array, rows: Array) -> Array:
    return table[rows]


@_picked.defjvp
def _picked_jvp(
    apart: bool, primals: tuple[Array, Array], changes: tuple[Array, Array]
) -> tuple[Array, Array]:
    table, rows = primals
    picks = jax.nn.one_hot(
        jnp.where(rows < 0, rows + len(table), rows), len(table), dtype=table.dtype
    )
    if not apart:
        return _picked(apart, table, rows), jnp.tensordot(picks, changes[0], 1)
    chosen = jnp.expand_dims(picks > 0, range(1 - table.ndim, 0))
    return _picked(apart, table, rows), jnp.where(chosen, changes[0], 0).sum(rows.ndim)
