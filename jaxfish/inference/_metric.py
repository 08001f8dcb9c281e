"""The change of coordinates that stands in for HMC's mass matrix, and how it is learned.

With hundreds of coordinates, a warm-up has too few draws for their covariance, which is what
BlackJAX and Stan adapt to. The geometric mean of that and the inverse covariance of the gradients
is exact for a normal density, from as many draws as it has coordinates.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfish.inference._ascent import ascend, whitening
from jaxfish.inference._flow import namespace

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
        flat = head.reshape(-1, head.shape[-1]) if isinstance(head, np.ndarray) else head
        head, rest = (flat @ self.dense.T).reshape(head.shape), self.scale * rest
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
    flat = (_centered(rows, counted).reshape(-1, rows.shape[2]) for rows in (draws, gradients))
    count = draws.shape[1] * counted.sum()
    return whitened(frame, x, next(flat), next(flat), count, _TRUST * len(frame.dense), 1)


def whitened(
    frame: Frame, x: Any, draws: Any, gradients: Any, count: Any, trust: float, rest_trust: float
) -> tuple[Frame, Any]:
    """The same for ``count`` centered points. The frame so far is worth ``trust`` more of them."""
    xp, head = namespace(x), len(frame.dense)

    def spread(rows: Any) -> tuple[Matrix, Array]:
        dense, rest = rows[:, :head].astype(float), rows[:, head:].astype(float)
        covariance = (dense.T @ dense + trust * xp.eye(head)) / (count + trust)
        return covariance, ((rest**2).sum(0) + rest_trust) / (count + rest_trust)

    (covariance, variance), (precision, steepness) = spread(draws), spread(gradients)
    root = xp.linalg.cholesky(covariance)
    values, vectors = xp.linalg.eigh(root.T @ precision @ root)
    values, axes = xp.maximum(values, 1e-12), root @ vectors
    changes = axes / values**0.25, precision @ axes / values**0.75, (variance / steepness) ** 0.25
    forward, backward, stretch = (change.astype(x.dtype) for change in changes)
    restated = xp.concatenate([x[:, :head] @ backward, x[:, head:] / stretch], 1)
    return Frame(frame.center, frame.dense @ forward, frame.scale * stretch), restated


def largest_correlation(rows: Any, counted: Any) -> Any:
    """Between one row and the next, over the coordinates."""
    x = _centered(rows, counted)
    return ((x[1:] * x[:-1]).sum((0, 1)) / ((x * x).sum((0, 1)) + 1e-30)).max()


def _centered(rows: Rows, counted: Array) -> Rows:
    weights = counted[:, None, None]
    return (rows - (weights * rows.mean(1, keepdims=True)).sum(0) / counted.sum()) * weights
