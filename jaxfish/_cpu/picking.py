"""Taking rows of an array, with a gradient that a CPU takes in one kernel."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

_MOST_CELLS = 10**5  # of a matrix of picks, beyond which a loop is quicker


def picked(table: Float[Array, "row *rest"], rows: Int[ArrayLike, "*pick"]) -> Array:
    """``table[rows]``. The gradient of that is a scatter, which is a loop of five kernels a row."""
    small = len(table) * jnp.size(rows) <= _MOST_CELLS
    return _picked(table, jnp.asarray(rows)) if small else jnp.asarray(table)[rows]


@jax.custom_jvp
def _picked(table: Array, rows: Array) -> Array:
    return table[rows]


@_picked.defjvp
def _picked_jvp(primals: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[Array, Array]:
    table, rows = primals
    picks = jax.nn.one_hot(
        jnp.where(rows < 0, rows + len(table), rows), len(table), dtype=table.dtype
    )
    return _picked(table, rows), jnp.tensordot(picks, changes[0], 1)
