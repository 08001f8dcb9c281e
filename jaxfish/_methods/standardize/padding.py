"""Idle years and groups, so that one more year of tows seldom needs a new program.

They hold no tow, so their effects follow the prior and tell nothing. They do cost time in each run,
and so a job that computes for longer than it compiles has none.
"""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxfish._methods.standardize.inputs.survey import Design, Survey
from jaxfish._methods.standardize.layout import Species
from jaxfish._runtime.engine import room_for

_MOST_SPECIES, _MOST_GROUPS = 4, 2**14
_SHORT_SURVEY = 16  # years, up to which they are padded four at a time
_SIZES_TO_A_DOUBLING = 4
_IDLE_COUNTS = np.c_[[0, 1, 0]]  # of ``Counts.by_cell``


@dataclass(frozen=True)
class Room:
    design: Design  # without padding
    years: int
    groups: int

    def fill(self, survey: Survey) -> Survey:
        (strata, years), idle = self.design.shape, self.years - self.design.shape[1]
        by_group = self._cells if self.design.by_cell else self._groups
        cell = np.asarray(survey.cell) + np.asarray(survey.cell) // years * idle

        def columns(x: Any, value: float = 0) -> Any:
            return np.insert(x, [1 + strata + years] * idle, value, axis=1)

        counts = survey.counts and survey.counts._replace(
            catch=by_group(survey.counts.catch),
            log_effort=by_group(survey.counts.log_effort),
            by_cell=self._cells(np.asarray(survey.counts.by_cell) - _IDLE_COUNTS) + _IDLE_COUNTS,
        )
        return survey._replace(
            sums=jax.tree.map(by_group, survey.sums),
            cell=by_group(cell),
            levels=by_group(survey.levels),
            covariates=by_group(survey.covariates.T).T,
            cell_sums=jax.tree.map(self._cells, survey.cell_sums),
            cell_design=columns(self._cells(survey.cell_design.T).T),
            prior_precision=columns(survey.prior_precision, 1),
            used=columns(survey.used),
            typical_logit=self._cells(survey.typical_logit),
            counts=counts,
        )

    def real_cells(self, x: Any) -> Any:
        """Of a last axis of cells."""
        strata, years = self.design.shape
        return x.reshape(*x.shape[:-1], strata, -1)[..., :years].reshape(*x.shape[:-1], -1)

    def _cells(self, x: Any) -> Any:
        by_year = x.reshape(*x.shape[:-1], *self.design.shape)
        longer = _lengthened(by_year, self.years)
        return longer.reshape(*x.shape[:-1], self.design.shape[0] * self.years)

    def _groups(self, x: Any) -> Any:
        return _lengthened(x, self.groups)


def room_of(design: Design, everyone: list[Species]) -> Room:
    years, groups = design.shape[1], len(everyone[0].survey.cell)
    if len(everyone) > _MOST_SPECIES or groups > _MOST_GROUPS:
        return Room(design, years, groups)
    room = room_for(years, 4) if years <= _SHORT_SURVEY else room_for(years)
    # The groups that there will be once those years are filled, rounded up to one of a few sizes.
    expected = -(-groups * room // years)
    step = max(2 ** (expected.bit_length() - 1) // _SIZES_TO_A_DOUBLING, 1)
    return Room(design, room, room_for(expected, step))


def _lengthened(x: Any, length: int) -> Any:
    return np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, length - x.shape[-1])])
