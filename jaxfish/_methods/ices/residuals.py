"""One-step-ahead residuals: each observation against what all before it predict.

They are those of a Kalman filter of the model linearized at the estimate, in SAM's order of years,
fleets and ages. The residuals of the fit itself are correlated through the states; these are not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish._methods.ices.design import Data
from jaxfish._methods.ices.model import StateSpace
from jaxfish._methods.ices.observing import fleets_of
from jaxfish._runtime.engine import compile_quickly

_WIDE = 10.0  # the SD of the first states


class Linear(NamedTuple):
    """Standardized errors by year. A slope is in a state of the year that has that remainder."""

    process: Float[Array, "year state"]  # from the second year
    observed: Float[Array, "year cell"]
    process_slopes: Float[Array, "remainder by_state year state"]
    observed_slopes: Float[Array, "remainder by_state year cell"]
    predicted: Float[Array, "year cell"]


def linearized(data: Data, values: Float[Array, " row"], *, form: StateSpace) -> Linear:
    design, own = form.design, fleets_of(form.population(data, values))

    def by_year(parts: list[Array]) -> Array:
        spans = ((first, design.years - end) for first, end in (x.years for x in design.fleets))
        return jnp.vstack(
            [jnp.pad(x, ((0, 0), span)) for x, span in zip(parts, spans, strict=True)]
        ).T

    def errors(moves: Array) -> tuple[Array, Array]:
        by_row = moves[np.arange(design.blocks[0] * design.reach) % len(moves)]
        stock = form.population(data, values.at[design.fixed :].add(by_row.ravel()))
        observed = [x.errors(y.log_sd).standard for x, y in zip(fleets_of(stock), own, strict=True)]
        return jnp.vstack([stock.n_errors().standard, stock.f_errors().standard]).T, by_year(
            observed
        )

    still = jnp.zeros((design.reach + 1, design.width), values.dtype)
    slopes = (jnp.moveaxis(x, (2, 3), (0, 1)) for x in jax.jacfwd(errors)(still))
    return Linear._make([*errors(still), *slopes, by_year([x.predicted for x in own])])


compile_quickly(linearized, seldom_run=True)


def one_step_ahead(own: Linear, seen: np.ndarray) -> Float[np.ndarray, "year cell"]:
    """NaN where nothing is ``seen``."""
    colours, width = own.process_slopes.shape[:2]
    size, residuals = (colours - 1) * width, np.full(seen.shape, np.nan)
    mean, covariance = (
        np.zeros(size),
        _WIDE**2 * np.eye(size),
    )  # of the latest years, less their mode
    for year in range(len(seen)):
        if year:
            slopes = [
                own.process_slopes[(year - k) % colours, :, year - 1].T for k in range(colours)
            ]
            noise = np.eye(size, width) @ np.linalg.inv(slopes[0])
            step = np.eye(size, k=-width) - noise @ np.hstack(slopes[1:])
            mean = step @ mean - noise @ own.process[year - 1]
            covariance = step @ covariance @ step.T + noise @ noise.T
        cells = np.flatnonzero(seen[year])
        rows = own.observed_slopes[year % colours, :, year][:, cells].T @ np.eye(width, size)
        lower = np.linalg.cholesky(rows @ covariance @ rows.T + np.eye(len(cells)))
        standard = np.linalg.solve(lower, own.observed[year, cells] + rows @ mean)
        gain = np.linalg.solve(lower, rows @ covariance).T
        mean, covariance = mean - gain @ standard, covariance - gain @ gain.T
        residuals[year, cells] = standard
    return residuals
