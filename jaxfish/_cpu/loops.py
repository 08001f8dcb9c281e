"""Loops that a CPU and a GPU take differently, to the same end.

A GPU launches each kernel of each pass, and waits for the host at each test of the data. So it
takes every pass, unrolled where that is short. A CPU pays for the arithmetic and for compiling it.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from jaxfish._runtime.forms import by_device

_T = TypeVar("_T")

# The next iterate, and which of its elements are still moving.
Iteration = Callable[[_T], tuple[_T, Bool[Array, "..."]]]


def every_pass(step: Iteration[_T], start: _T, passes: int, unroll: bool = True) -> _T:
    return lax.fori_loop(0, passes, lambda _, x: step(x)[0], start, unroll=unroll)


def until_still(step: Iteration[_T], start: _T, passes: int) -> _T:
    def counted(carry: tuple[Array, _T, Array]) -> tuple[Array, _T, Array]:
        count, (x, moving) = carry[0] + 1, step(carry[1])
        # A dot product is vectorized on the CPU, where ``any`` is not.
        moving = moving.astype(jnp.float32)
        return count, x, (count < passes) & (jnp.vdot(moving, moving) > 0)

    first = jnp.int32(0), start, jnp.bool_(True)
    return lax.while_loop(lambda carry: carry[2], counted, first)[1]


def scan(
    step: Callable[[_T, PyTree], tuple[_T, PyTree]],
    start: _T,
    rows: PyTree,
    unroll: int,
) -> tuple[_T, PyTree]:
    """``lax.scan``, with ``unroll`` passes to a kernel on a GPU."""
    plain = partial(lax.scan, step)
    return by_device(start, rows, cpu=plain, default=partial(plain, unroll=unroll))


def scan_first(
    count: Array | None, step: Callable[[_T, PyTree], tuple[_T, PyTree]], start: _T, rows: PyTree
) -> tuple[_T, PyTree]:
    """``lax.scan`` over the first ``count`` rows, or all. The other rows' outputs are zero."""
    if count is None:
        return lax.scan(step, start, rows)

    def one(number: Array, carry: tuple[_T, PyTree]) -> tuple[_T, PyTree]:
        state, output = traced_once(carry[0], jax.tree.map(lambda x: x[number], rows))
        put = partial(lax.dynamic_update_index_in_dim, index=number, axis=0)
        return state, jax.tree.map(put, carry[1], output)

    traced_once = jax.jit(step)
    shapes = jax.eval_shape(lambda: lax.scan(traced_once, start, rows)[1])
    return lax.fori_loop(0, count, one, (start, jax.tree.map(jnp.zeros_like, shapes)))
