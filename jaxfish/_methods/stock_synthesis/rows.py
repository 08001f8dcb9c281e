"""Arrays with a first axis of years or periods, which has one row if nothing varies along it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxfish._cpu.picking import picked

Vector = Float[Array, " n"]


def at(rows: Int[Array, " row"] | np.ndarray | slice, tree: PyTree) -> PyTree:
    """Some rows of what varies."""

    def some(x: Array) -> Array:
        return x if len(x) == 1 else x[rows] if isinstance(rows, slice) else picked(x, rows)

    return jax.tree.map(some, tree)


def one(row: int, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[row if len(x) > 1 else 0], tree)


def mean(weights: Float[Array, " row"], tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[0] if len(x) == 1 else jnp.tensordot(weights, x, 1), tree)


def over_rows(function: Callable[..., PyTree], *trees: PyTree) -> PyTree:
    """``vmap``."""
    axes = jax.tree.map(lambda x: 0 if len(x) > 1 else None, trees)
    shared = jax.tree.map(lambda x: x if len(x) > 1 else x[0], trees)
    if not jax.tree.leaves(axes):
        return jax.tree.map(lambda x: x[None], function(*shared))
    return jax.vmap(function, axes)(*shared)


def scan(
    step: Callable[[Any, Any], tuple[Any, Any]], start: PyTree, rows: PyTree, count: int
) -> Any:
    """``lax.scan``."""

    def whole(state: PyTree, varying: list[Array | None]) -> tuple[PyTree, PyTree]:
        now = (x[0] if own is None else own for x, own in zip(leaves, varying, strict=True))
        return step(state, jax.tree.unflatten(structure, now))

    leaves, structure = jax.tree.flatten(rows)
    varying = [x if len(x) > 1 else None for x in leaves]
    return lax.scan(jax.checkpoint(whole, prevent_cse=False), start, varying, count)


class Recursion(NamedTuple):
    """A step in two parts, neither of which may close over a traced value.

    Attributes:
        decide: From the state and a row, a few numbers.
        advance: From the state, those numbers and the row, the next state. With the numbers held,
            each element of the state feeds only one of the next.
        onward: Moves each element to the place that it feeds.
    """

    decide: Callable[[Vector, PyTree], Vector]
    advance: Callable[[Vector, Vector, PyTree], Vector]
    onward: Callable[[Vector], Vector]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def unfolded(own: Recursion, count: int, first: Vector, rows: PyTree) -> tuple[Array, ...]:
    """The last state, and by row the state before it and what was decided.

    The derivative of a ``scan`` launches a hundred small kernels a row. Here the slopes of all rows
    are taken at once, which leaves a linear recursion of a few.
    """

    def step(state: Vector, row: PyTree) -> tuple[Vector, tuple[Vector, Vector]]:
        decided = own.decide(state, row)
        return own.advance(state, decided, row), (state, decided)

    last, (states, decided) = scan(step, first, rows, count)
    return last, states, decided


@unfolded.defjvp
def _unfolded_jvp(own: Recursion, count: int, primals: PyTree, changes: PyTree) -> PyTree:
    rows, (_, states, decided) = primals[1], (outputs := unfolded(own, count, *primals))

    def direct(state: Vector, decided: Vector, row: PyTree) -> tuple[Vector, Vector]:
        return own.decide(state, row), own.advance(state, decided, row)

    def slopes(state: Vector, decided: Vector, row: PyTree) -> tuple[Array, Array, Vector]:
        effects = jax.jacfwd(own.advance, 1)(state, decided, row).T
        kept = jax.grad(lambda x: own.advance(x, decided, row).sum())(state)
        return jax.jacrev(own.decide)(state, row), effects, kept

    def linear(change: Vector, row: PyTree) -> tuple[Vector, tuple[Vector, Vector]]:
        (responses, effects, kept), (of_decided, of_next) = row
        of_decided += jnp.sum(responses * change, 1)
        of_next += own.onward(kept * change) + jnp.sum(effects * of_decided[:, None], 0)
        return of_next, (change, of_decided)

    by_row = jax.jvp(partial(over_rows, direct, states, decided), (rows,), (changes[1],))[1]
    last, rest = lax.scan(linear, changes[0], (over_rows(slopes, states, decided, rows), by_row))
    return outputs, (last, *rest)
