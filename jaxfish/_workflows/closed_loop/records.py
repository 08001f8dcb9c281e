"""The data that a future has yielded, and the part of them that a procedure is shown."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxfish._io.samples import counts_of
from jaxfish._workflows.closed_loop.config import MOST_LAG
from jaxfish._workflows.closed_loop.monitoring import Monitoring
from jaxfish.management import Seen

Series = Float[Array, "year *future"]
Samples = dict[str, Float[Array, "year bin *future"]]


class Records(NamedTuple):
    """The series of ``Seen``, over the model's years. Those of one year have no first axis."""

    catch: Series
    fleet_catch: dict[str, Series]
    indices: dict[str, Series]
    gradients: Series
    mortality: Series
    age_compositions: Samples
    length_compositions: Samples


BY_FUTURE: PyTree = Seen._make([None, None, -1, None] + [-1] * len(Records._fields))  # for vmap


def recorded(monitoring: Monitoring, catch: pd.Series) -> Records:
    """The real data, with NaN in the years to come. ``catch`` is the total in weight."""
    years, model = monitoring.years, monitoring.model
    real = np.where(years <= model.years[-1], 1, np.nan)
    values = {
        one.source[:2]: real * one.by_year("value", years)
        for one in monitoring.of("index", "gradient", "mortality")
    }
    samples: dict[str, dict[str, np.ndarray]] = {"age": {}, "length": {}}
    for one in monitoring.of(*samples):
        counts = counts_of(one.source.table, years)
        samples[one.source.kind][one.name] = counts * np.where(counts.any(1), real, np.nan)[:, None]
    return Records._make(
        [
            catch.reindex(years).to_numpy(),
            {name: x.to_numpy() for name, x in model.reported_catch.reindex(years).items()},
            {name: values["index", name] for name in model.programme.indices},
            *(values.get((kind, ""), np.nan * real) for kind in ("gradient", "mortality")),
            *samples.values(),
        ]
    )


def opened(records: Records, years: int) -> Records:
    """With enough padding in front for ``shown`` to reach back in each of so many ``years``."""

    def padded(x: Array) -> Array:
        return jnp.concatenate([jnp.full((years + MOST_LAG, *x.shape[1:]), jnp.nan, x.dtype), x])

    return jax.tree.map(padded, records)


def added(records: Records, ahead: Int[Array, ""], year: Records) -> Records:
    """With a year's data. ``ahead`` counts the years from that one to the end."""
    return jax.tree.map(
        lambda x, new: lax.dynamic_update_index_in_dim(x, new, len(x) - ahead, 0), records, year
    )


def shown(records: Records, years: int, step: Int[Array, ""], lag: Int[Array, ""]) -> Records:
    """What is in before the future year ``step``, which counts from 0."""
    length = len(records.catch) - years - MOST_LAG
    return jax.tree.map(
        lambda x: lax.dynamic_slice_in_dim(x, MOST_LAG + step - lag, length), records
    )
