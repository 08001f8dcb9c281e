"""Idle years after the last, so that one more year of data seldom needs a new program.

They have no catch and no observation, so their innovations follow the prior and tell nothing.
"""

from typing import TypeVar

import jax
import numpy as np

from jaxfish._methods.ssra.design import Data, Years
from jaxfish._runtime.engine import room_for

_T = TypeVar("_T")


def idle_years(data: Data) -> int:
    """How many ``padded`` adds."""
    return 0 if data.at_age else room_for(len(data.years.z)) - len(data.years.z)


def padded(data: Data) -> Data:
    count = idle_years(data)
    years: Years = extended(data.years, count)
    years.f_high[len(data.years.z) :] = data.max_f  # type: ignore[index]
    years.index_variance[len(data.years.z) :] = 1  # type: ignore[index]
    return data._replace(
        years=years,
        reference_years=extended(data.reference_years, count),
        last_year=np.int32(len(data.years.z) - 1),
    )


def extended(tree: _T, count: int) -> _T:
    """With so many more rows, of zeros."""
    return jax.tree.map(
        lambda x: np.concatenate([x, np.zeros((count, *x.shape[1:]), x.dtype)]), tree
    )


def trimmed(tree: _T, count: int) -> _T:
    """Without so many last rows."""
    return jax.tree.map(lambda x: x[: len(x) - count], tree)
