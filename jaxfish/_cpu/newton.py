"""Newton's method for Baranov's equation, for one stock or a last axis of particles.

With particles and one fleet, sums over classes are unrolled, so XLA compiles a step to one loop
with no reduction. With several fleets it would work out survival anew for each cell of the
Jacobian, so those sums are matrix products.
"""

import math
from collections.abc import Iterable
from functools import partial, reduce
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, DTypeLike, Float

from jaxfish._cpu.rows import MOST_UNROLLED, total

Vector = tuple[Array, ...]
_T = TypeVar("_T")

# Newton converges quadratically, so the error left after a step is about the step squared.
_LAST_STEP = {"float32": 3e-3, "float64": 2e-5}
_BOLD_STEPS = 6
_MAX_STEPS = 60
# Iterates may pass max_f a little: one that comes to rest there has no root at or below max_f.
_OVERSHOOT = 1.01
_TAYLOR_DEGREE = {"float32": 3, "float64": 6}
_HALVINGS = 5
_LARGEST_Z = 80.0


class Classes(NamedTuple):
    """The fish that a catch is taken from."""

    biomass: Float[Array, "group *draws"]  # at the start of the year
    selectivity: Float[Array, "fleet group *#draws"]
    mortality: Float[Array, "group *#draws"]  # above zero
    counted: Float[Array, "fleet group *#draws"] | None = None  # in each catch; else selectivity

    @property
    def unrolled(self) -> bool:
        return (
            self.biomass.ndim > 1
            and len(self.biomass) <= MOST_UNROLLED
            and len(self.selectivity) == 1
        )


_Problem = tuple[Vector, Classes, Array]


class Solution(NamedTuple):
    """Where ``solved`` is false the catch cannot be taken, and ``f`` sums to ``max_f``."""

    f: Vector  # by fleet
    solved: Array


def catch_at(f: Vector, classes: Classes) -> Vector:
    """The catch of each fleet at fishing mortalities ``f``."""
    mean_biomass, _ = _mean_biomass(f, classes)
    return tuple(a * b for a, b in zip(f, mean_biomass, strict=True))


@jax.custom_jvp
def solve_f(catch: Vector, classes: Classes, max_f: Array) -> Solution:
    """Find the fishing mortalities, at most ``max_f`` in all, that take each fleet's catch.

    The derivative is implicit, and zero where there is no solution.
    """
    dtype = classes.biomass.dtype
    problem = catch, classes, max_f * _OVERSHOOT
    # Most steps only have to get close, and float32 takes them several times faster.
    rough = _cast(problem, jnp.float32)
    if classes.unrolled:  # by row, or XLA would build the stacked array
        rows = jnp.stack(_cast(list(classes.biomass), jnp.float32))
        rough = rough[0], rough[1]._replace(biomass=rows), rough[2]
    f, settled = _newton(_pope(*rough), *rough)
    if dtype != jnp.float32:
        f, settled = _newton(_cast(f, dtype), *_cast(problem, dtype))
    overall = total(f)
    solved = settled & (overall <= max_f * (1 + float(jnp.finfo(dtype).eps) ** 0.6))
    if len(f) == 1:
        return Solution((jnp.where(solved, jnp.minimum(overall, max_f), max_f),), solved)
    return Solution(tuple(jnp.where(solved, x, x * max_f / overall) for x in f), solved)


@solve_f.defjvp
def _solve_f_jvp(primals: _Problem, tangents: _Problem) -> tuple[Solution, Solution]:
    _, classes, _ = primals
    catch_dot, classes_dot, _ = tangents
    f, solved = solution = solve_f(*primals)
    _, moved = jax.jvp(lambda c: catch_at(f, c), (classes,), (classes_dot,))
    mean_biomass, slopes = _mean_biomass(f, classes)
    f_dot = _eliminate(
        _jacobian(f, mean_biomass, slopes), [c - m for c, m in zip(catch_dot, moved, strict=True)]
    )
    no_tangent = jnp.zeros(solved.shape, jax.dtypes.float0)
    return solution, Solution(tuple(jnp.where(solved, x, 0) for x in f_dot), no_tangent)


def _cast(tree: _T, dtype: DTypeLike) -> _T:
    return jax.tree.map(lambda x: jnp.asarray(x, dtype), tree)


def decay(z: Array) -> tuple[Array, Array]:
    """``(1 - exp(-z)) / z`` and ``exp(-z)``: the share present on average, and at the year's end.

    A Taylor series at z / 32 is doubled five times. That takes no exponential and no division, has
    no cancellation at small z, and is good to 1e-11 in float64. XLA fuses it into its neighbours.
    """
    x = jnp.minimum(z, _LARGEST_Z) * -(0.5**_HALVINGS)
    degree = _TAYLOR_DEGREE[z.dtype.name]
    present = x / math.factorial(degree + 1) + 1 / math.factorial(degree)
    for k in range(degree - 1, 0, -1):
        present = present * x + 1 / math.factorial(k)
    alive = 1 + x * present
    for _ in range(_HALVINGS):
        present, alive = present + present * alive, alive * alive
    return present * 0.5**_HALVINGS, alive


@jax.jit
def _class_terms(
    f: Vector, biomass: Array, selectivity: Array, mortality: Array, counted: Array
) -> tuple[list[Array], list[list[Array]]]:
    """One class's part of ``_mean_biomass``. It is jitted so that all classes share one trace."""
    shares = list(selectivity)
    z = mortality + total(a * s for a, s in zip(f, shares, strict=True))
    present, alive = decay(z)
    slope = biomass * (alive - present) / z
    own = list(counted)
    return [biomass * c * present for c in own], [[slope * c * s for s in shares] for c in own]


def _mean_biomass(f: Vector, classes: Classes) -> tuple[list[Array], list[list[Array]]]:
    """Each fleet's vulnerable biomass averaged over the year, and its slope in each fleet's F."""
    if len(f) > 1:
        selected, fleets = classes.selectivity, len(f)
        own = selected if classes.counted is None else classes.counted
        z = classes.mortality + total(map(jnp.multiply, f, selected))
        present, alive = decay(z)
        pairs = (own[:, None] * selected).reshape(
            fleets**2, *jnp.broadcast_shapes(own.shape, selected.shape)[1:]
        )
        slopes = list(_summed(pairs, classes.biomass * (alive - present) / z))
        by_fleet = [slopes[k * fleets : (k + 1) * fleets] for k in range(fleets)]
        return list(_summed(own, classes.biomass * present)), by_fleet
    selectivity = classes.selectivity.swapaxes(0, 1)
    counted = selectivity if classes.counted is None else classes.counted.swapaxes(0, 1)
    by_class = classes.biomass, selectivity, classes.mortality, counted
    if not classes.unrolled:
        return jax.tree.map(lambda x: x.sum(0), jax.vmap(partial(_class_terms, f))(*by_class))
    rows = zip(*by_class, strict=True)
    return jax.tree.map(lambda *terms: total(terms), *(_class_terms(f, *row) for row in rows))


def _summed(weights: Float[Array, "n group *#draws"], x: Float[Array, "group *draws"]) -> Array:
    if weights[0].size == len(x):  # the draws share them
        return jnp.tensordot(weights.reshape(len(weights), -1), x, 1)
    return jnp.sum(weights * x, 1)


def _pope(catch: Vector, classes: Classes, cap: Array) -> Vector:
    """Pope's approximation, in which the whole catch is taken at mid-year."""

    def exposed(biomass: Array, share: Array, survive: Array) -> Array:
        return biomass * (share * survive)

    survival = jnp.exp(-0.5 * classes.mortality)
    start = []
    counted = classes.selectivity if classes.counted is None else classes.counted
    by_fleet = (
        [total(map(exposed, classes.biomass, counted[0], survival))]
        if classes.unrolled
        else list(_summed(counted, classes.biomass * survival))
    )
    for taken, vulnerable in zip(catch, by_fleet, strict=True):
        rate = taken / jnp.maximum(vulnerable - 0.5 * taken, taken / cap)
        start.append(jnp.where(taken > 0, rate, 0))
    return tuple(start)


def _jacobian(
    f: Iterable[Array], mean_biomass: list[Array], slopes: list[list[Array]]
) -> list[list[Array]]:
    """d(catch) / dF."""
    return [
        [x * slope + mean_biomass[k] if j == k else x * slope for j, slope in enumerate(slopes[k])]
        for k, x in enumerate(f)
    ]


def _eliminate(matrix: list[list[Array]], right: list[Array]) -> list[Array]:
    """Solve a small system elementwise. The Jacobian is an M-matrix, so it needs no pivoting."""
    if len(right) == 1:
        return [right[0] / matrix[0][0]]
    rows, x = jnp.stack(list(map(jnp.stack, matrix))), jnp.stack(right)
    for k in range(len(x)):  # Gauss-Jordan, dropping each column when it is done
        is_pivot = (np.arange(len(x)) == k).reshape(-1, *[1] * (x.ndim - 1))
        factors = jnp.where(is_pivot, -1, rows[:, 0]) / rows[k, 0]
        rows = jnp.where(is_pivot[:, None], 0, rows[:, 1:]) - factors[:, None] * rows[k, 1:]
        x = jnp.where(is_pivot, 0, x) - factors * x[k]
    return list(x)


def _within(cap: Array, f: Vector, new: Vector, needed: list[Array]) -> tuple[Vector, Array]:
    """Hold several fleets' sum at the cap, in the shares that their catches would need at ``f``.

    If each needs more than it has there, no root is below the cap. Without that test, a stock that
    cannot supply the catch would keep its whole batch waiting.
    """
    needed = [jnp.where(x > 0, jnp.minimum(x, 1e6), 0) for x in needed]
    lacking = reduce(jnp.logical_and, map(jnp.greater_equal, needed, f))
    hopeless = lacking & (total(f) > cap * (1 + _OVERSHOOT) / (2 * _OVERSHOOT))
    over, scale = hopeless | (total(new) >= cap), cap / total(needed)
    return tuple(jnp.where(over, x * scale, y) for x, y in zip(needed, new, strict=True)), hopeless


def _newton(start: Vector, catch: Vector, classes: Classes, cap: Array) -> tuple[Vector, Array]:
    """Iterate until no element moves. Returns the iterate, and which elements came to rest.

    With D the mean biomass, plain steps solve F D(F) = catch. That curve is concave, so they rise
    to the root from any start. With one fleet the first steps are bolder: they solve
    F = catch / D(F), which is nearly linear in F, and are at most four times a plain step.
    """
    tolerance = _LAST_STEP[start[0].dtype.name]

    def step(carry: tuple[Array, Vector, Array, Array]) -> tuple[Array, Vector, Array, Array]:
        count, f, _, _ = carry
        mean_biomass, slopes = _mean_biomass(f, classes)
        short = [c - x * d for c, x, d in zip(catch, f, mean_biomass, strict=True)]
        jacobian = _jacobian(f, mean_biomass, slopes)
        if len(f) == 1:
            plain, boldness = jacobian[0][0], (count < _BOLD_STEPS).astype(f[0].dtype)
            bold = plain + boldness * short[0] * slopes[0][0] / mean_biomass[0]
            jacobian = [[jnp.maximum(bold, 0.25 * plain)]]
        new = tuple(map(safeguard, f, _eliminate(jacobian, short), catch))
        moved = (jnp.abs(b - a) > tolerance * b for a, b in zip(f, new, strict=True))
        moving = reduce(jnp.logical_or, moved).astype(jnp.float32)
        if len(f) > 1:
            new, hopeless = _within(
                cap, f, new, [c / d for c, d in zip(catch, mean_biomass, strict=True)]
            )
            moving = jnp.where(hopeless, 0, moving)
        # A dot product is vectorized on the CPU, where ``any`` is not.
        return count + 1, new, moving, (count < _MAX_STEPS) & (jnp.vdot(moving, moving) > 0)

    def safeguard(f: Array, change: Array, taken: Array) -> Array:
        proposed = jnp.maximum(f + change, 0.25 * f)
        return jnp.where(taken > 0, jnp.where(proposed < cap, proposed, cap), 0)  # NaN goes to cap

    first = jnp.int32(0), start, jnp.ones(start[0].shape, jnp.float32), jnp.bool_(True)
    _, f, moving, _ = lax.while_loop(lambda carry: carry[3], step, first)
    return f, moving == 0
