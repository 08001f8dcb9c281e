"""How much each stratum-year's positive catches should count, given how much they scatter.

The gamma's CV is fitted mostly to the smallest catches, but the error of a mean comes from the
largest. Real catches have a heavier tail than the gamma, so its intervals are too narrow. As in
quasi-likelihood, each cell's likelihood is therefore weighted to give its mean the variance that
the squared catches show. If catches are gamma, the weights are near 1.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import digamma

from jaxfish.observations._delta import Sums

_LOG_CVS = np.linspace(np.log(0.02), np.log(12), 65)
_STRATUM_TOWS, _CELL_TOWS = 20, 5  # with this many positive tows, each goes half by its own scatter


def likelihood_weights(sums: Sums, shape: tuple[int, int]) -> Array:
    """By cell, from sums by cell of densities that have the covariates' effects taken out."""
    n, total, squared, logs = (
        x.reshape(shape) for x in (sums.positives, sums.density, sums.squared, sums.log)
    )
    spare, grid = jnp.maximum(n - 1, 0), _LOG_CVS.astype(n.dtype)
    count, total = jnp.maximum(n, 1), jnp.where(n > 0, total, 1)
    shapes, size = np.exp(-2 * grid), count[..., None]
    # Two measures of a cell's scatter, and their expectations for a gamma of each CV on the grid.
    # Under the gamma neither depends on the cell's mean, so large catches may be given more say.
    squares = jnp.where(n > 1, n * squared / total**2 - 1, 0)
    expected_squares = spare[..., None] / (size * shapes + 1)
    gaps = jnp.where(n > 1, n * jnp.log(total / count) - logs, 0)
    expected_gaps = size * (digamma(size * shapes) - jnp.log(size) - digamma(shapes))

    def matching(say: Array, observed: Array, expected: Array) -> Array:
        """The log CV at which a weighted sum of measures is as expected."""
        return jnp.interp(jnp.vdot(say, observed), jnp.tensordot(say, expected, say.ndim), grid)

    def pooled(own: Array, others: Array, tows: Array, half: int = _STRATUM_TOWS) -> Array:
        return others + (own - others) * tows / (tows + half)

    caught = total * (n > 0)
    say = caught * (n.sum(1) / jnp.maximum(caught.sum(1), 1e-30))[:, None]
    of_gamma = matching(1.0 * (n > 1).astype(n.dtype), gaps, expected_gaps)
    of_survey = pooled(matching(say, squares, expected_squares), of_gamma, spare.sum())
    of_stratum = pooled(jax.vmap(matching)(say, squares, expected_squares), of_survey, spare.sum(1))
    # A cell whose own tows scatter more than its stratum's is believed, as far as they are many.
    variance, own = jnp.exp(2 * of_stratum)[:, None], squares * n / jnp.maximum(spare, 1)
    variance = jnp.maximum(variance, pooled(own, variance, spare, _CELL_TOWS))
    # The squared CV that n tows can show is at most n. Beyond that a cell would say so little
    # that its year would be drawn far from anything that was caught.
    variance = jnp.minimum(variance, jnp.maximum(n, jnp.exp(2 * of_gamma)))
    fitted = matching((n > 1) / variance, gaps, expected_gaps)  # as the weighted fit will find it
    return (jnp.exp(2 * fitted) / variance).ravel()
