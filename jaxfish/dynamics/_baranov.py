"""Baranov's catch equation, solved for the fishing mortality of each fleet."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxfish._cpu import newton


class Solution(NamedTuple):
    """Fishing mortalities, and whether they take the catch.

    Attributes:
        f: By fleet. Where the catch cannot be taken, they add up to ``max_f``.
        solved: False where it cannot.
    """

    f: Float[Array, "fleet *draws"]
    solved: Bool[Array, "*draws"]


def solve_f(
    catch: Float[ArrayLike, " fleet"],
    numbers: Float[ArrayLike, " age"],
    natural_mortality: Float[ArrayLike, " age"],
    selectivity: Float[ArrayLike, "fleet age"],
    weight: Float[ArrayLike, "*fleet age"],
    max_f: ArrayLike = 3.0,
) -> Solution:
    """Find each fleet's F such that ``catch = sum(N w (F s / Z) (1 - exp(-Z)))``.

    Z is natural mortality, which must be above zero, plus F times selectivity of every fleet.
    ``weight`` is by age, or by fleet and age. The Fs add up to at most ``max_f``. Their derivative
    is implicit, and zero where there is no solution.
    """
    arrays = [
        jnp.asarray(x) for x in (catch, numbers, natural_mortality, selectivity, weight, max_f)
    ]
    dtype = jnp.result_type(float, *arrays)
    c, n, m, s, w, limit = (x.astype(dtype) for x in arrays)
    if (
        n.ndim != 1
        or c.ndim != 1
        or s.shape != c.shape + n.shape
        or w.shape not in (n.shape, s.shape)
    ):
        raise ValueError(
            f"catch, numbers, selectivity and weight have shapes {c.shape}, {n.shape}, {s.shape} "
            f"and {w.shape}. Give (fleet,), (age,), (fleet, age), and (age,) or (fleet, age). Use "
            "jax.vmap for a batch."
        )
    return solve_for(c, newton.Classes(n, s, jnp.broadcast_to(m, n.shape), s * w), limit)


def solve_for(
    catch: Float[Array, "fleet *#draws"],
    classes: newton.Classes,
    max_f: Array,
    steps: int = newton.MOST_STEPS,
) -> Solution:
    f, solved = newton.solve_f(tuple(catch), classes, max_f, steps)
    return Solution(jnp.stack(f), solved)
