"""A model in two parts: the ``Design`` that compilation depends on, and the ``Data``.

An index is a place among the fixed effects, where ``NONE`` stands for zero. Arrays have their years
last, along which a CPU vectorizes.
"""

from dataclasses import dataclass
from typing import NamedTuple

from jaxtyping import Array, Float, Int

NONE = -1
OTHER_SITES = ("numbers at age", "F at age", "priors")
INDEPENDENT, EQUAL, DECAYING, SEPARABLE, PARALLEL = range(5)  # F across ages, as in corFlag
# What an index of biomass follows, as in keyBiomassTreat.
SSB, CATCH, FISHABLE, TOTAL_CATCH, LANDINGS, BIOMASS, NUMBERS, MEAN_F = 0, 1, 2, 3, 4, 5, 6, 10

ByAge = Float[Array, "age year"]
Indices = tuple[int, ...]


@dataclass(frozen=True)
class Fleet:
    """The catch or a survey. Its indices are by its own ages. An index of biomass has one."""

    site: str  # its name
    ages: tuple[int, int]  # its first row among the model's, and the end of its last
    years: tuple[int, int]  # likewise
    time: float | None  # of a survey
    follows: int | None  # if it is an index of biomass
    plus_group: bool
    catchability: Indices
    power: Indices
    sd: Indices
    link: Indices  # of its variance to its prediction
    correlation: str  # "ID", "AR" or "US"
    correlating: Indices


@dataclass(frozen=True)
class Design:
    years: int
    first_age: int
    plus_group: bool
    f_states: tuple[int, ...]  # by age, or NONE where there is no fishing
    f_correlation: int
    f_sd: Indices  # by state. If it is separable, those of the ages' pattern and of the level
    f_shape: Indices  # its correlation. If it is separable, two of them and then the drifts
    n_sd: Indices
    curve: int
    curve_indices: Indices
    reach: int  # the most years back on which a state depends
    mean_f_ages: tuple[int, int]
    fleets: tuple[Fleet, ...]
    fixed: int  # how many fixed effects there are
    spawning_time: float  # of a forecast

    @property
    def ages(self) -> int:
        return len(self.f_states)

    @property
    def width(self) -> int:
        """Of a year's states: log numbers by age, and then log F."""
        return self.ages + max(self.f_states) + 1

    @property
    def blocks(self) -> tuple[int, int]:
        """The shape of the states, with ``reach`` years in a row. Idle years fill the last."""
        return -(-self.years // self.reach), self.reach * self.width


class Biology(NamedTuple):
    mortality: ByAge
    weight: ByAge
    maturity: ByAge
    f_before: ByAge  # the share of it that comes before spawning
    m_before: ByAge
    catch_weight: ByAge
    landed_weight: ByAge  # of each fish that is caught


class Cells(NamedTuple):
    """One fleet's observations, by its own ages and years."""

    logs: ByAge
    seen: ByAge
    gaps: ByAge  # 1 where one is missing
    patterns: Float[Array, "pattern age"]  # each way in which a year's are seen
    pattern: Int[Array, " year"]
    scale: Int[Array, "age year"]  # the index of the log of what its catch has to be multiplied by
    extra_sd: Int[Array, "age year"]


class Normal(NamedTuple):
    """Priors. A precision of zero is flat."""

    mean: Float[Array, " n"]
    precision: Float[Array, " n"]


class Transport(NamedTuple):
    """The Laplace approximation of the states, as it moves with the fixed effects."""

    center: Float[Array, " fixed"]
    whitening: Float[Array, "fixed fixed"]
    # Each of these has its value, and then its slope in each whitened fixed effect.
    mode: Float[Array, "1+2*fixed block state"]  # and then its curvatures
    log_scale: Float[Array, "1+fixed block state"]
    mixing: Float[Array, "1+fixed block state state"]
    gain: Float[Array, "1+fixed block state state"]


class Data(NamedTuple):
    biology: Biology
    cells: tuple[Cells, ...]
    periods: Int[Array, " year"]  # of constant mean recruitment
    priors: Normal  # of the fixed effects
    first_priors: Normal  # of the first year's states
    walls: Float[Array, "2 fixed"]  # beyond which each has no more effect, and is turned back
    corner: Float[Array, ""]  # over how much log SSB a hockey stick bends
    held: Float[Array, " fixed"]  # NaN, or the value at which one is
    as_sam: Float[Array, ""]  # 1 where gaps count as the random effects that they are in SAM
    transport: Transport | None = None
