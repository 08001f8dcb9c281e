"""The data that a future has yielded, and the part of them that a procedure is shown."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxfish._inputs.ssra.compositions.samples import samples_of
from jaxfish._mse.config import MOST_LAG
from jaxfish._mse.monitoring import Monitoring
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
    whole, given = monitoring.whole, monitoring.whole.data.years
    assert whole.model.at_age and whole.data.at_age
    past = np.arange(len(whole.years)) < len(monitoring.past.years)

    def where(seen: PyTree, values: PyTree) -> PyTree:
        return np.where((past & (seen > 0)).T, values.T, np.nan).T

    samples: dict[str, Samples] = {"age": {}, "length": {}}
    for (kind, name, _), source, own in zip(
        samples_of(whole.inputs.tables),
        whole.model.at_age.sources,
        whole.data.at_age.samples,
        strict=True,
    ):
        counts = np.pad(own.counts, ((source.years[0], len(past) - source.years[1]), (0, 0)))
        samples[kind][name] = where(counts.sum(1), counts)
    return Records(
        where(1, catch.reindex(whole.years).to_numpy()),
        {name: where(1, x) for name, x in zip(whole.inputs.catch, given.catch.T, strict=True)},
        {
            one.name: where(given.index_seen[:, i], np.exp(given.log_index[:, i]))
            for i, one in enumerate(monitoring.indices)
        },
        where(given.gradient_precision, given.gradient),
        where(given.z_precision, given.z),
        *samples.values(),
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
