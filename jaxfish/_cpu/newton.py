"""Newton's method for Baranov's equation, for one stock or a last axis of particles.

It takes a fixed number of steps, of which a CPU skips those that would move nothing.

Sums over classes are unrolled, so XLA compiles a step to one loop with no reduction. With
several fleets a CPU would work out survival anew for each cell of the Jacobian, so there those sums
are matrix products.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, DTypeLike, Float, PyTree

from jaxfish._cpu.loops import Iteration, every_pass, until_still
from jaxfish._cpu.rows import MOST_UNROLLED, total
from jaxfish._runtime.forms import by_device

Vector = tuple[Array, ...]
_T = TypeVar("_T")

# Newton converges quadratically, so the error left after a step is about the step squared.
_LAST_STEP = {"float32": 3e-3, "float64": 2e-5}
# The steps in float32 that reach any root up to each F. One more follows, in the run's precision.
_STEPS = {3.0: 4, 6.0: 6, 20.0: 12}
_POLISH = 3  # or so many, beyond an F of 3, where the catch may barely respond to it
MOST_STEPS = max(_STEPS.values())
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
_Repeat = Callable[[Iteration[PyTree], PyTree, int], PyTree]


class Solution(NamedTuple):
    """Where ``solved`` is false the catch cannot be taken, and ``f`` sums to ``max_f``."""

    f: Vector  # by fleet
    solved: Array


def steps_for(max_f: float) -> int:
    return next((steps for f, steps in _STEPS.items() if max_f <= f), MOST_STEPS)


def catch_at(f: Vector, classes: Classes) -> Vector:
    """The catch of each fleet at fishing mortalities ``f``."""
    mean_biomass, _ = _mean_biomass(f, classes, classes.unrolled)
    return tuple(a * b for a, b in zip(f, mean_biomass, strict=True))


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def solve_f(catch: Vector, classes: Classes, max_f: Array, steps: int = MOST_STEPS) -> Solution:
    """Find the fishing mortalities, at most ``max_f`` in all, that take each fleet's catch.

    What ``steps`` leave unsettled is not ``solved``. The derivative is implicit, and zero where
    there is no solution.
    """
    dtype = classes.biomass.dtype
    f, settled = by_device(
        _cast((catch, classes, max_f * _OVERSHOOT), dtype),
        cpu=partial(_newton, steps, until_still, classes.unrolled),
        default=partial(_newton, steps, every_pass, len(classes.biomass) <= MOST_UNROLLED),
    )
    overall = total(f)
    solved = settled & (overall <= max_f * (1 + float(jnp.finfo(dtype).eps) ** 0.6))
    if len(f) == 1:
        return Solution((jnp.where(solved, jnp.minimum(overall, max_f), max_f),), solved)
    return Solution(tuple(jnp.where(solved, x, x * max_f / overall) for x in f), solved)


@solve_f.defjvp
def _solve_f_jvp(steps: int, primals: _Problem, tangents: _Problem) -> tuple[Solution, Solution]:
    _, classes, _ = primals
    catch_dot, classes_dot, _ = tangents
    f, solved = solution = solve_f(*primals, steps)
    _, moved = jax.jvp(lambda c: catch_at(f, c), (classes,), (classes_dot,))
    mean_biomass, slopes = _mean_biomass(f, classes, classes.unrolled)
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


def _mean_biomass(
    f: Vector, classes: Classes, unrolled: bool
) -> tuple[list[Array], list[list[Array]]]:
    """Each fleet's vulnerable biomass averaged over the year, and its slope in each fleet's F."""
    if len(f) > 1 and not unrolled:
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
    if not unrolled:
        return jax.tree.map(lambda x: x.sum(0), jax.vmap(partial(_class_terms, f))(*by_class))
    rows = zip(*by_class, strict=True)
    return jax.tree.map(lambda *terms: total(terms), *(_class_terms(f, *row) for row in rows))


def _summed(weights: Float[Array, "n group *#draws"], x: Float[Array, "group *draws"]) -> Array:
    if weights[0].size == len(x):  # the draws share them
        return jnp.tensordot(weights.reshape(len(weights), -1), x, 1)
    return jnp.sum(weights * x, 1)


def _pope(catch: Vector, classes: Classes, cap: Array, unrolled: bool) -> Vector:
    """Pope's approximation, in which the whole catch is taken at mid-year."""

    def exposed(biomass: Array, share: Array, survive: Array) -> Array:
        return biomass * (share * survive)

    survival = jnp.exp(-0.5 * classes.mortality)
    start = []
    counted = classes.selectivity if classes.counted is None else classes.counted
    by_fleet = (
        [total(map(exposed, classes.biomass, own, survival)) for own in counted]
        if unrolled
        else list(_summed(counted, classes.biomass * survival))
    )
    for taken, vulnerable in zip(catch, by_fleet, strict=True):
        rate = taken / jnp.maximum(vulnerable - 0.5 * taken, taken / cap)
        start.append(jnp.where(taken > 0, rate, 0))
    if len(start) == 1:
        return tuple(start)
    return tuple(x * jnp.minimum(cap / total(start), 1) for x in start)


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
    (pivot, *top), first = matrix[0], right[0]
    if not top:
        return [first / pivot]
    top, first = [x / pivot for x in top], first / pivot
    rest = _eliminate(
        [[x - row[0] * y for x, y in zip(row[1:], top, strict=True)] for row in matrix[1:]],
        [x - row[0] * first for x, row in zip(right[1:], matrix[1:], strict=True)],
    )
    return [first - total(map(jnp.multiply, top, rest)), *rest]


def _newton(steps: int, repeat: _Repeat, unrolled: bool, problem: _Problem) -> tuple[Vector, Array]:
    """The last iterate, and which of its elements came to rest."""
    # Most steps only have to get close, and float32 takes them several times faster.
    catch, classes, cap = _cast(problem, jnp.float32)
    if unrolled:  # by row, or XLA would build the stacked array
        classes = classes._replace(biomass=jnp.stack(_cast(list(problem[1].biomass), jnp.float32)))
    start = _pope(catch, classes, cap, unrolled)
    f = repeat(partial(_step, catch, classes, cap, unrolled), start, steps)

    def exact(carry: tuple[Vector, Array]) -> tuple[tuple[Vector, Array], Array]:
        stepped = _step(*problem, unrolled, carry[0])
        return stepped, stepped[1]

    last = _cast(f, problem[2].dtype), jnp.ones(f[0].shape, bool)
    f, moving = repeat(exact, last, _POLISH) if steps > _STEPS[3.0] else exact(last)[0]
    return f, ~moving


def _step(
    catch: Vector, classes: Classes, cap: Array, unrolled: bool, f: Vector
) -> tuple[Vector, Array]:
    """The next iterate, and which elements are still moving.

    With D the mean biomass, it solves F = catch / D(F), which is far closer to linear than
    F D(F) = catch. Far below the root, it is held to four times a step for the latter.
    """
    mean_biomass, slopes = _mean_biomass(f, classes, unrolled)
    mean_biomass = [jnp.maximum(d, 1e-30) for d in mean_biomass]
    needed = list(map(jnp.divide, catch, mean_biomass))
    bold = []
    for x, d, wanted, row in zip(f, mean_biomass, needed, slopes, strict=True):
        crowding = jnp.maximum(-total(map(jnp.multiply, row, f)), 1e-30)
        bold.append(jnp.minimum(wanted, x * (0.75 * d / crowding + 0.25)))
    short = [c - x * d for c, x, d in zip(catch, f, mean_biomass, strict=True)]
    changes = _eliminate(_jacobian(bold, mean_biomass, slopes), short)

    def safeguard(f: Array, change: Array, taken: Array) -> Array:
        proposed = jnp.maximum(f + change, 0.25 * f)
        return jnp.where(taken > 0, jnp.where(proposed < cap, proposed, cap), 0)  # NaN goes to cap

    new, tolerance = tuple(map(safeguard, f, changes, catch)), _LAST_STEP[f[0].dtype.name]
    moving = reduce(
        jnp.logical_or,
        (jnp.abs(b - a) > tolerance * b + 1e-30 for a, b in zip(f, new, strict=True)),
    )
    if len(f) == 1:
        return new, moving
    new, hopeless = _within(cap, f, new, needed)
    return new, moving & ~hopeless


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
