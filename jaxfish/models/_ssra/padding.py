"""Idle years after the last, so that one more year of data seldom needs a new program.

They have no catch and no observation, so their innovations follow the prior and tell nothing.
"""

from typing import TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfish._runtime.engine import room_for
from jaxfish.models._ssra.design import Data, Design, Years
from jaxfish.models._ssra.replay import History
from jaxfish.models._ssra.trajectory import stored_sizes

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


def with_draws(data: Data, values: np.ndarray) -> tuple[Data, np.ndarray]:
    """``padded``, and stored draws by row and particle to go with that."""
    return padded(data), extended(values, idle_years(data))


def with_blank_draws(design: Design, data: Data, count: int) -> tuple[Data, PyTree]:
    """``with_draws`` of so many zeros, from which to compile."""
    rows = sum(stored_sizes(design, data)) + data.years.catch.size * bool(design.at_age)
    return with_draws(data, np.zeros((rows, count)))


def without_idle(data: Data, history: History) -> History:
    return history._replace(past=trimmed(history.past, idle_years(data)))


def extended(tree: _T, count: int) -> _T:
    """With so many more rows, of zeros."""
    return jax.tree.map(
        lambda x: np.concatenate([x, np.zeros((count, *x.shape[1:]), x.dtype)]), tree
    )


def trimmed(tree: _T, count: int) -> _T:
    """Without so many last rows."""
    return jax.tree.map(lambda x: x[: len(x) - count], tree)
