"""Loops and branches for searches that run both inside a compiled program and on the host.

On NumPy's arrays a search calls a gradient that is compiled once, and that all searches share. On
JAX's it compiles whole, which is what a batch of replicates needs. What is carried decides which.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax
from jaxtyping import PyTree

_T = TypeVar("_T")


def namespace(tree: PyTree) -> Any:
    return jnp if any(isinstance(x, jax.Array) for x in jax.tree.leaves(tree)) else np


def while_loop(going: Callable[[_T], Any], step: Callable[[_T], _T], carry: _T) -> _T:
    if namespace(carry) is jnp:
        return lax.while_loop(going, step, carry)
    with np.errstate(all="ignore"):  # as in JAX, a search deals with what is not finite
        while going(carry):
            carry = step(carry)
    return carry


def scan(step: Callable[[_T, Any], tuple[_T, Any]], carry: _T, rows: Any) -> tuple[_T, Any]:
    if namespace(carry) is jnp:
        return lax.scan(step, carry, rows)
    outputs = []
    for row in rows:
        carry, output = step(carry, row)
        outputs.append(output)
    return carry, np.stack(outputs)


def cond(condition: Any, then: Callable[[], _T], otherwise: _T) -> _T:
    if namespace(condition) is jnp:
        return lax.cond(condition, then, lambda: otherwise)
    return then() if condition else otherwise


def chosen(condition: Any, then: PyTree, otherwise: PyTree) -> PyTree:
    """The condition's axes are the first of every array."""
    xp, axes = namespace(condition), np.ndim(condition)
    if xp is np and np.all(condition == np.ravel(condition)[0]):
        return then if np.all(condition) else otherwise

    def either(a: Any, b: Any) -> Any:
        rest = max(np.ndim(a), np.ndim(b), axes) - axes
        return xp.where(condition.reshape(condition.shape + (1,) * rest), a, b)

    return jax.tree.map(either, then, otherwise)


def inverse_root(matrix: Any) -> Any:
    """The inverse of Cholesky's lower factor. It is NaN unless the matrix is positive definite."""
    unit = namespace(matrix).eye(len(matrix), dtype=matrix.dtype)
    if namespace(matrix) is jnp:
        return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(matrix), unit, lower=True)
    try:
        lower = np.linalg.cholesky((matrix + matrix.T) / 2)
        return scipy.linalg.solve_triangular(lower, unit, lower=True)
    except ValueError:  # as a ``LinAlgError`` is too
        return np.nan * unit
