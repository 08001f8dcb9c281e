"""A log likelihood summed over many rows, with a gradient that stays in a CPU's cache."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

BLOCK = 8192  # rows


def sum_over_rows(
    by_row: Callable[[PyTree, PyTree], Array], parameters: PyTree, rows: PyTree
) -> Array:
    """``by_row(parameters, rows).sum()``, for derivatives with respect to the parameters alone.

    A plain gradient passes over all rows a dozen times, and slows down by half once they outgrow
    the cache. So a CPU takes the value and gradient of one block at a time.
    """

    def whole(parameters: PyTree, rows: PyTree) -> Array:
        return jnp.sum(by_row(parameters, rows))

    if len(jax.tree.leaves(rows)[0]) <= 2 * BLOCK:
        return whole(parameters, rows)
    return lax.platform_dependent(parameters, rows, cpu=partial(_blocked, by_row), default=whole)


def _value_and_gradient(by_row: PyTree, parameters: PyTree, rows: PyTree) -> PyTree:
    count, dtype = len(jax.tree.leaves(rows)[0]), jax.tree.leaves(parameters)[0].dtype

    def add(totals: Any, first: Array) -> Any:
        start = jnp.minimum(first, count - BLOCK)  # the last block overlaps the one before
        block = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, BLOCK), rows)
        new = start + jnp.arange(BLOCK) >= first
        of_block = jax.value_and_grad(lambda x: jnp.sum(jnp.where(new, by_row(x, block), 0)))
        return jax.tree.map(jnp.add, totals, of_block(parameters)), None

    zeros = jnp.zeros((), dtype), jax.tree.map(jnp.zeros_like, parameters)
    return lax.scan(add, zeros, jnp.arange(0, count, BLOCK))[0]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _blocked(by_row: PyTree, parameters: PyTree, rows: PyTree) -> Array:
    return _value_and_gradient(by_row, parameters, rows)[0]


@_blocked.defjvp
def _blocked_derivative(by_row: PyTree, primals: PyTree, tangents: PyTree) -> tuple[Array, PyTree]:
    value, gradient = _value_and_gradient(by_row, *primals)
    return value, sum(jax.tree.leaves(jax.tree.map(jnp.vdot, gradient, tangents[0])))
