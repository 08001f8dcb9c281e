"""Simulated observations of one run of the SSRA."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfish.dynamics._baranov import total
from jaxfish.models._ssra.sequential import Data, Model, Year, extra_sd_name


def observations(
    key: Array,
    data: Data,
    model: Model,
    parameters: dict[str, Array],
    years: Year,
    noisy: Any = 1.0,
) -> Data:
    """``data`` with every observation redrawn about ``years``, a run of one particle.

    With ``noisy`` at zero the observations are the true values.
    """
    by_year = jax.tree.map(lambda x: jnp.pad(x[:, 0], (model.lead_in - 1, 0), "edge"), years)
    observed = data.years
    noise = noisy * jax.random.normal(
        key, (2 + len(model.index_views), len(observed.z)), observed.z.dtype
    )

    def observe(truth: Array, error: Array, precision: Array) -> Array:
        return jnp.where(precision > 0, truth + error / jnp.sqrt(precision), 0)

    log_index = jnp.zeros_like(observed.log_index)
    for i, view in enumerate(model.index_views):
        variance = observed.index_variance[:, i] + parameters[extra_sd_name(i)] ** 2
        column = observe(
            jnp.log(by_year.views[view]), noise[2 + i], observed.index_seen[:, i] / variance
        )
        log_index = log_index.at[:, i].set(column)
    ratio = by_year.views[0] / jnp.roll(by_year.views[0], 1)
    observed = observed._replace(
        gradient=observe(ratio, noise[0], observed.gradient_precision),
        z=observe(total(by_year.f) + data.reference_m, noise[1], observed.z_precision),
        log_index=log_index,
    )
    return data._replace(years=observed)
