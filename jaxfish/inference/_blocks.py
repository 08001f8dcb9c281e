"""Symmetric block-tridiagonal matrices, such as the Hessian of a Markov chain over years.

Everything here takes time in proportion to the number of blocks. One block is a dense matrix.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

States = Float[Array, "block state"]
Squares = Float[Array, "block state state"]


class Band(NamedTuple):
    diagonal: Squares
    above: Squares  # each block's rows in the next one's columns. The last is zero


class Factor(NamedTuple):
    """The normal of which the matrix is the precision, as a chain that runs backwards.

    A block is ``root @ z - gain @ next``, for a standard normal ``z``.
    """

    root: Squares  # upper triangular
    gain: Squares

    def log_volume(self) -> Float[Array, ""]:
        """Half the log determinant of the inverse. It is NaN if that is not positive definite."""
        return jnp.sum(jnp.log(jnp.diagonal(self.root, 0, 1, 2)))

    def spread(self, z: Float[Array, "block state *many"]) -> Float[Array, "block state *many"]:
        """From standard normals to draws."""
        return self._backwards(jnp.einsum("tij,tj...->ti...", self.root, z))

    def sketch(self, key: PRNGKeyArray, axes: int) -> Float[Array, "block state axis"]:
        """A root of the inverse with few columns, which is exact within the band.

        Beyond that its correlations have the error of so many draws.
        """

        def back(later: Array, own: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            basis = jnp.linalg.qr(jnp.vstack([later, own[2]]).T)[0]
            x = own[0] @ basis[:, len(later) :].T - own[1] @ later
            return x, x

        noise = jax.random.normal(
            key, (len(self.root) + 1, self.root.shape[1], axes), self.root.dtype
        )
        return lax.scan(back, noise[0], (self.root, self.gain, noise[1:]), reverse=True)[1]

    def solve(self, y: States) -> States:
        def forwards(passed: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
            left = own[0] - passed
            return _times(own[1].T, left), left

        left = lax.scan(forwards, jnp.zeros_like(y[0]), (y, self.gain))[1]
        return self._backwards(_times(self.root, _times(self.root.mT, left)))

    def inverse(self) -> Band:
        """Its blocks within the band."""

        def back(later: Array, own: tuple[Array, Array]) -> tuple[Array, Band]:
            above = -own[1] @ later
            diagonal = own[0] - above @ own[1].T
            return diagonal, Band(diagonal, above)

        alone = self.root @ self.root.mT
        return lax.scan(back, jnp.zeros_like(alone[0]), (alone, self.gain), reverse=True)[1]

    def _backwards(self, own: Array) -> Array:
        def back(later: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            x = now[0] - (_times(now[1], later) if later.ndim == 1 else now[1] @ later)
            return x, x

        return lax.scan(back, jnp.zeros_like(own[0]), (own, self.gain), reverse=True)[1]


def unit_factor(like: States) -> Factor:
    root = jnp.broadcast_to(jnp.eye(like.shape[1], dtype=like.dtype), (*like.shape, like.shape[1]))
    return Factor(root, jnp.zeros_like(root))


def factored(band: Band, damping: ArrayLike = 0.0) -> Factor:
    """With ``damping`` added to the diagonal."""
    unit = jnp.eye(band.diagonal.shape[1], dtype=band.diagonal.dtype)

    def eliminate(taken: Array, own: Band) -> tuple[Array, Factor]:
        lower = lax.linalg.cholesky(own.diagonal - taken + damping * unit, symmetrize_input=False)
        inverse = solve_triangular(lower, unit, lower=True)
        half = inverse @ own.above
        return half.T @ half, Factor(inverse.T, inverse.T @ half)

    return lax.scan(eliminate, 0 * unit, band)[1]


def curvature(log_density: Callable[[States], Array], states: States) -> Band:
    """The negative Hessian, from twice as many products with it as a block has states.

    A product probes one state in every other block. In those blocks it gives a column of the
    diagonal, and in each block between them the sum of a column from either side.
    """
    count, size = states.shape
    colours = np.eye(2)[np.arange(count) % 2].T[:count]
    probes = np.einsum("ct,ij->citj", colours, np.eye(size)).reshape(-1, count, size)
    product = jax.linearize(jax.grad(lambda x: -log_density(x)), states)[1]
    columns = jax.vmap(product)(probes.astype(states.dtype)).reshape(-1, size, count, size)
    even, odd = (jnp.moveaxis(columns[k], 0, -1) for k in (0, -1))
    if count == 1:
        return Band(even, jnp.zeros_like(even))
    is_even = colours[0, :, None, None] > 0
    # A sum is its own block above plus the transpose of the last one, so they alternate.
    above = jnp.cumsum(jnp.where(is_even, odd, -even.mT), 0)
    above = jnp.where(is_even, above, -above.mT).at[-1].set(0)
    return Band(jnp.where(is_even, even, odd), above)


def _times(matrix: Array, vector: Array) -> Array:
    """For a small matrix, a fused loop is quicker than a call to a library."""
    return jnp.sum(matrix * vector[..., None, :], -1)
