"""The records of the delta-GLMM: its structure, one species' data, and one draw.

A cell is one stratum in one year, and a group is the tows that share their predictors. An axis of
parts holds the encounter part and then the positive part. Counts have only the second. Densities
are in units of the species' mean positive density.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from jax import Array

from jaxfish.observations import _delta as delta
from jaxfish.observations._delta import Sums

Interaction = Literal["absent", "fixed", "uncorrelated", "correlated"]
Family = Literal[delta.Family, "negative_binomial"]
Dispersion = Literal["constant", "stratum"]

_MOST_DENSE_LEVELS = 600


@dataclass(frozen=True)
class Design:
    """What the compiled fit is specialized on."""

    interaction: Interaction = "correlated"
    paper_priors: bool = False
    family: Family = "gamma"
    mixture: bool = False
    by_cell: bool = True  # whether the likelihood's groups are the cells themselves
    shape: tuple[int, int] = (0, 0)  # strata, years
    random_levels: tuple[int, ...] = ()  # for each kind of random effect, from fewest to most
    smooth_columns: tuple[int, ...] = ()  # for each spline; they are the last covariates
    dispersion: Dispersion = "constant"

    @property
    def counted(self) -> bool:
        return self.family == "negative_binomial"

    @property
    def parts(self) -> tuple[str, ...]:
        return ("count",) if self.counted else ("encounter", "positive")

    @property
    def dense_kinds(self) -> int:
        """How many kinds of random effect are small enough to share the sampler's dense metric."""
        levels = self.random_levels
        return sum(sum(levels[: k + 1]) <= _MOST_DENSE_LEVELS for k in range(len(levels)))


class Counts(NamedTuple):
    """For the negative binomial, where each group is one tow."""

    catch: Array  # [group]
    log_effort: Array  # [group], times the unit of density
    distinct: Array  # [value]: the counts that occur
    times: Array  # [value]: how often each does
    by_cell: Array  # [3, cell]: the count, a typical count for one tow, and the log mean effort


class Scaling(NamedTuple):
    """Roughly what the data say about each effect. It sets the sampler's coordinates alone."""

    smooth_information: tuple[Array, ...]  # by spline: [part, column]
    level_information: tuple[Array, ...]  # by kind: [part, level]
    level_pulls: tuple[Array, ...]  # likewise: information times estimate, but zero if dense
    covariate_means: Array  # [part, cell, covariate]: over the tows that inform the part
    level_shares: tuple[Array, ...]  # by dense kind: [part, cell, level]
    offset: Array  # [part, cell]: what their spread within the cell adds


class Survey(NamedTuple):
    """One species. Cells that do not count have all their sums at zero."""

    sums: Sums  # [group]
    cell: Array  # [group]
    levels: Array  # [kind, group], of each random effect
    covariates: Array  # [group, covariate], about the mean of its cell
    cell_sums: Sums  # [cell]
    cell_design: Array  # [cell, column]: intercept, strata, years, mean covariates
    prior_precision: Array  # [part, coefficient]: zero for a flat prior. Splines have none here
    used: Array  # [part, column]: 1 or 0
    typical_logit: Array  # [cell]: where to linearize the encounter likelihood
    counts: Counts | None = None
    # The fit fills in the rest.
    cell_weights: Array | None = None  # [cell], of the positive likelihood
    group_weights: Array | None = None  # [group]: the same
    scaling: Scaling | None = None


class Effects(NamedTuple):
    """One draw. Parts of the model that are off are absent from ``scalars``."""

    cells: Array  # [part, cell]: the linear predictor at the cell's mean covariates
    slopes: Array  # [part, covariate]
    random: tuple[Array, ...]  # by kind: [part, level]
    scalars: dict[str, Array]
