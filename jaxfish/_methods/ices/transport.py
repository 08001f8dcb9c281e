"""A sampler's coordinates, in which the states are nearly independent of the fixed effects.

Given the states, a variance is known far better than it is in all, so a chain would creep along it.
Here the states' coordinates are the standard normals of their Laplace approximation, which is a
chain over years whose every part moves with the fixed effects. That is a change of variables, so
the posterior is exact.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish._methods.ices.design import Design, Transport
from jaxfish._workflows.contract import Position
from jaxfish.inference._blocks import Factor
from jaxfish.inference._marginal import Effects


def values_at(own: Transport, position: Position) -> tuple[Array, Float[Array, ""]]:
    """Also returns their log Jacobian."""
    fixed, z = jnp.split(position, [len(own.center)])
    moved = jnp.append(1, own.whitening @ (fixed - own.center))
    log_scale, mixing, gain = (jnp.tensordot(moved, x, 1) for x in own[3:])
    mode = jnp.tensordot(jnp.append(moved, moved[1:] ** 2), own.mode, 1)
    factor = Factor(jnp.exp(log_scale)[..., None] * mixing, gain)
    return jnp.append(fixed, mode + factor.spread(z.reshape(mode.shape))), log_scale.sum()


def blank(design: Design) -> Transport:
    count, (blocks, size) = design.fixed, design.blocks
    squares = np.zeros((1 + count, blocks, size, size))
    mode, scale = (np.zeros((k, blocks, size)) for k in (1 + 2 * count, 1 + count))
    return Transport._make([np.zeros(count), np.eye(count), mode, scale, squares, squares])


def fitted(center: np.ndarray, frame: np.ndarray, effects: Sequence[Effects]) -> Transport:
    """From the effects at the center, at the end of each axis of the frame, and at their others."""
    mode, root, gain = (
        np.stack(x) for x in zip(*((x.states, *x.factor) for x in effects), strict=True)
    )
    scale = np.diagonal(root, 0, 2, 3)

    def linear(x: np.ndarray) -> np.ndarray:
        up, down = np.split(x[1:], 2)
        return np.concatenate([x[:1], (up - down) / 2])

    bends = sum(np.split(mode[1:], 2)) / 2 - mode[0]
    arrays = linear(np.log(scale)), linear(root / scale[..., None]), linear(gain)
    return Transport._make(
        [center, np.linalg.inv(frame), np.concatenate([linear(mode), bends]), *arrays]
    )
