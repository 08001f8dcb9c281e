"""Simulated observations from a draw of the SSRA, with its catch series held fixed."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfish._kernels.baranov import total
from jaxfish._ssra.model import Data, Model, extra_sd_name
from jaxfish._ssra.replay import run_years


def observe(key: Array, data: Data, values: Array, *, model: Model) -> tuple[Data, Array]:
    """``data`` with every observation redrawn from one draw, and whether that draw is possible."""
    state, years, possible = run_years(model, data, values[:, None])
    by_year = jax.tree.map(lambda x: jnp.pad(x[:, 0], (model.lead_in - 1, 0), "edge"), years)
    observed, parameters = data.years, data.fixed | {k: x[0] for k, x in state.free.items()}
    shape = 2 + len(model.index_views), len(observed.z)
    noise = jax.random.normal(key, shape, observed.z.dtype)

    def noisy(truth: Array, error: Array, precision: Array) -> Array:
        return jnp.where(precision > 0, truth + error / jnp.sqrt(precision), 0)

    ratio = by_year.views[0] / jnp.roll(by_year.views[0], 1)
    log_index = jnp.zeros_like(observed.log_index)
    for i, view in enumerate(model.index_views):
        variance = observed.index_variance[:, i] + parameters[extra_sd_name(i)] ** 2
        column = noisy(
            jnp.log(by_year.views[view]), noise[2 + i], observed.index_seen[:, i] / variance
        )
        log_index = log_index.at[:, i].set(column)
    observed = observed._replace(
        gradient=noisy(ratio, noise[0], observed.gradient_precision),
        z=noisy(total(by_year.f) + data.reference_m, noise[1], observed.z_precision),
        log_index=log_index,
    )
    return data._replace(years=observed), possible[-1, 0]
