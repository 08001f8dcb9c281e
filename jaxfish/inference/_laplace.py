"""A normal approximation at a posterior's mode, as the frame from which HMC starts."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jaxfish.inference._hmc import Frame

_STEPS = 12  # uphill, for each Hessian
_ROWS_AT_ONCE = 4
_LEAST_CURVATURE = 0.05  # so a frame grows at most 4.5 times wider in one round


def improve(log_density: Callable[[Array], Array], frame: Frame) -> tuple[Frame, Array]:
    """One round of Newton's method: fit the dense part to the Hessian, then move the center.

    The rest keep their scales. A step that is not uphill is dropped, and the next is shorter.
    Also returns how far the center moved, in the new frame's SDs.
    """
    head, origin = len(frame.dense), jnp.zeros_like(frame.center)
    _, curvature = jax.linearize(jax.grad(lambda x: -log_density(frame.outward(x))), origin)
    hessian = lax.map(
        lambda k: curvature(origin.at[k].set(1))[:head],
        jnp.arange(head + -head % _ROWS_AT_ONCE),  # a short last batch would be compiled apart
        batch_size=_ROWS_AT_ONCE,
    )[:head]
    usable = jnp.isfinite(hessian).all()
    values, vectors = jnp.linalg.eigh(jnp.where(usable, hessian, jnp.eye(head, dtype=origin.dtype)))
    root = vectors * lax.rsqrt(jnp.maximum(jnp.abs(values), _LEAST_CURVATURE)) @ vectors.T
    scaled = frame._replace(dense=frame.dense @ root)

    def climb(_: Array, state: PyTree) -> Any:
        x, height, slope, length = state
        trial = x + length * slope
        new, gradient = jax.value_and_grad(lambda x: log_density(scaled.outward(x)))(trial)
        better = (new > height) & jnp.isfinite(gradient).all()
        taken = trial, new, gradient, jnp.minimum(2 * length, 1)
        return jax.tree.map(
            lambda a, b: jnp.where(better, a, b), taken, (x, height, slope, length / 4)
        )

    first = origin, jnp.asarray(-jnp.inf, origin.dtype), origin, jnp.ones((), origin.dtype)
    x = lax.fori_loop(0, _STEPS, climb, first)[0]
    return scaled._replace(center=scaled.outward(x)), jnp.linalg.norm(x)
