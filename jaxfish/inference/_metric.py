"""The change of coordinates that stands in for HMC's mass matrix, and how it is learned.

With hundreds of coordinates, a warm-up has too few draws for their covariance, which is what
BlackJAX and Stan adapt to. The geometric mean of that and the inverse covariance of the gradients
is exact for a normal density, from as many draws as it has coordinates.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfish.inference._ascent import ascend, whitening

_TRUST = 0.1  # the draws that the metric so far is worth, for each dense coordinate
_PASSES = 12  # uphill, for each Hessian
_ROWS_AT_ONCE = 4

Matrix = Float[Array, "dense dense"]
Rows = Float[Array, "row chain coordinate"]


class Frame(NamedTuple):
    center: Float[Array, " coordinate"]
    dense: Matrix  # for the leading coordinates
    scale: Float[Array, " rest"]

    def outward(self, x: Float[Array, "*many coordinate"]) -> Float[Array, "*many coordinate"]:
        """From coordinates that should be nearly standard normal to a position."""
        head, rest = x[..., : len(self.dense)], x[..., len(self.dense) :]
        head, rest = head @ self.dense.T, self.scale * rest
        return self.center + head.__array_namespace__().concatenate([head, rest], -1)


def from_hessian(log_density: Callable[[Array], Array], frame: Frame) -> tuple[Frame, Array]:
    """One round of Newton's method: fit the dense part to the Hessian, then move the center.

    The rest keep their scales. Also returns how far the center moved, in the new frame's SDs.
    """
    head, origin = len(frame.dense), jnp.zeros_like(frame.center)
    _, curvature = jax.linearize(jax.grad(lambda x: -log_density(frame.outward(x))), origin)
    hessian = lax.map(
        lambda k: curvature(origin.at[k].set(1))[:head],
        jnp.arange(head + -head % _ROWS_AT_ONCE),  # a short last batch would be compiled apart
        batch_size=_ROWS_AT_ONCE,
    )[:head]
    hessian = jnp.where(jnp.isfinite(hessian).all(), hessian, jnp.eye(head, dtype=origin.dtype))
    scaled = frame._replace(dense=frame.dense @ whitening(hessian)[0])
    x = ascend(lambda x: log_density(scaled.outward(x)), origin, _PASSES, 0.0).position
    return scaled._replace(center=scaled.outward(x)), jnp.linalg.norm(x)


def refitted(
    frame: Frame, x: Array, draws: Rows, gradients: Rows, counted: Float[Array, " row"]
) -> tuple[Frame, Array]:
    """The frame that whitens the ``counted`` rows, and the points ``x`` restated in it."""
    head, trust = len(frame.dense), _TRUST * len(frame.dense)
    count = draws.shape[1] * counted.sum()

    def spread(rows: Rows) -> tuple[Matrix, Array]:
        flat = _centered(rows, counted).reshape(-1, rows.shape[2]).astype(float)
        dense = (flat[:, :head].T @ flat[:, :head] + trust * jnp.eye(head)) / (count + trust)
        return dense, (jnp.sum(flat[:, head:] ** 2, 0) + 1) / (count + 1)

    (covariance, variance), (precision, steepness) = spread(draws), spread(gradients)
    root, inverse_root = _powers(precision, 0.5, -0.5)
    (middle,) = _powers(root @ covariance @ root, 0.5)
    changes = (
        *_powers(inverse_root @ middle @ inverse_root, 0.5, -0.5),
        (variance / steepness) ** 0.25,
    )
    forward, backward, stretch = (change.astype(x.dtype) for change in changes)
    restated = jnp.concatenate([x[:, :head] @ backward, x[:, head:] / stretch], 1)
    return Frame(frame.center, frame.dense @ forward, frame.scale * stretch), restated


def largest_correlation(rows: Rows, counted: Float[Array, " row"]) -> Float[Array, ""]:
    """Between one row and the next, over the coordinates."""
    x = _centered(rows, counted)
    return jnp.max(jnp.sum(x[1:] * x[:-1], (0, 1)) / jnp.sum(x * x, (0, 1)))


def _centered(rows: Rows, counted: Array) -> Rows:
    weights = counted[:, None, None]
    return (rows - jnp.sum(weights * rows.mean(1, keepdims=True), 0) / counted.sum()) * weights


def _powers(matrix: Matrix, *exponents: float) -> list[Matrix]:
    values, vectors = jnp.linalg.eigh(matrix)
    return [vectors * jnp.maximum(values, 1e-6) ** x @ vectors.T for x in exponents]
