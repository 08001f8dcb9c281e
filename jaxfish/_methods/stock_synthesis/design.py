"""A model in two parts: the ``Design`` that compilation depends on, and the ``Data``."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float, Int

from jaxfish._methods.stock_synthesis.feedback import Gains
from jaxfish._methods.stock_synthesis.fishing import Fishery
from jaxfish._methods.stock_synthesis.life import Life
from jaxfish._methods.stock_synthesis.parameters import Variations, Varying
from jaxfish._methods.stock_synthesis.priors import Priors
from jaxfish._methods.stock_synthesis.recruitment import Deviations, Recruiting
from jaxfish._methods.stock_synthesis.schedule import Weights
from jaxfish._methods.stock_synthesis.selectivity import Gear

Scalar = Float[Array, ""]
YearWeights = Float[Array, " year"]  # that add up to 1


@dataclass(frozen=True)
class Site:
    """Some neighbouring samples of one fleet, which are scored together."""

    name: str
    count: int
    sexes: int = 0  # as a composition's row has it
    has_theta: bool = False


@dataclass(frozen=True)
class Block:
    """Samples of one kind, which are worked out together."""

    kind: str
    sites: tuple[Site, ...]
    features: tuple[str, ...] = ()  # those that some sample has, and that cost time


@dataclass(frozen=True)
class Survey:
    """An index of numbers or of biomass, as a closed loop carries it on."""

    name: str
    fleet: int
    in_numbers: bool
    time: float
    extra_sd_index: int


@dataclass(frozen=True)
class Management:
    """Options are numbered as in the starter and forecast files."""

    benchmarks: int
    msy: int
    moves_curve: bool  # whether the benchmarks' biology redefines the curve's unfished SSB
    targets_virgin: bool  # whether the target SSB is a share of the virgin one
    shares_as_forecast: bool
    forecast: int
    years: int
    loops: int
    first_random_loop: int
    rule: int
    anchor: int
    catch_basis: int
    recent_shares: bool  # whether the forecast's mix of fleets is that of some years
    averages_selectivity: bool
    averages_mortality: bool
    depletion_basis: int
    spr_basis: int
    f_basis: int


@dataclass(frozen=True)
class Design:
    first_year: int
    years: int
    life: Life
    gear: Gear
    fishery: Fishery
    recruiting: Recruiting
    varying: Varying
    blocks: tuple[Block, ...]
    surveys: tuple[Survey, ...]
    management: Management
    age_bins: tuple[float, ...]
    counts_log_sd: bool  # whether densities include the logs of their SDs
    ballpark_year: int | None  # counted from the first


class Coordinates(NamedTuple):
    """An estimated parameter lies ``link(location + position)`` of the way between its bounds."""

    start: Float[Array, " value"]  # of every parameter
    indices: Int[Array, " coordinate"]
    low: Float[Array, " coordinate"]
    high: Float[Array, " coordinate"]
    location: Float[Array, " coordinate"]
    by_sine: Bool[Array, " coordinate"]  # or else by a logistic
    moves: Bool[Array, " coordinate"]  # or else it is held at its start
    centered: Float[Array, " coordinate"]  # 1 for those that sum to zero


class Catches(NamedTuple):
    """The first row is the initial equilibrium's. The fleets are those that take a catch."""

    observed: Float[Array, "row fleet"]
    sd: Float[Array, "row fleet"]
    weight: Float[Array, "row fleet"]  # in the likelihood
    f_indices: Int[Array, "row fleet"]
    tuned: Bool[Array, "row fleet"]
    slack: Float[Array, ""]  # 1 to put a gentle penalty in the place of the limit on F, and else 0


class Events(NamedTuple):
    """The distinct occasions on which fish are sampled."""

    year: Int[Array, " event"]
    fleet: Int[Array, " event"]
    time: Float[Array, " event"]  # negative for the whole year
    subseason: Float[Array, "event subseason"]  # 1 for its own, among those that are used
    settled: Float[Array, "event age"]
    # How much it has of the selected fish, of the retained, and of all.
    by_length: Float[Array, "event 3"]
    by_age: Float[Array, "event 2"]


class Lambdas(NamedTuple):
    recruitment: Scalar
    priors: Scalar
    deviations: Scalar
    crash: Scalar
    ballpark: Scalar
    regime: Scalar


class Terms(NamedTuple):
    """The numbers of a forecast file. The fleets are those that take a catch."""

    spr: Scalar
    depletion: Scalar  # the target
    limit: Scalar  # as a share of SSBmsy, or if negative of the unfished SSB
    biology_years: YearWeights
    selectivity_years: YearWeights
    share_years: YearWeights
    scaled: Float[Array, " fleet"]  # 1 if its F moves with the others'
    set_f: Float[Array, " fleet"]
    set_f_years: Float[Array, "year fleet"]  # whose mean F is added to that
    counted: Float[Array, " fleet"]  # 1 if its dead catch is part of the yield
    forecast_f: Scalar
    forecast_selectivity_years: YearWeights
    forecast_mortality_years: YearWeights
    forecast_share_years: YearWeights
    shares: Float[Array, " fleet"]
    least_shares: Float[Array, " fleet"]
    rule: Float[Array, " 3"]  # where it bends, where it closes, and any higher closure
    buffer: Float[Array, " future"]
    inputs: Float[Array, "future fleet"]
    input_basis: Int[Array, "future fleet"]  # 0 for none, 2 dead, 3 retained or 99 for an F
    caps: Float[Array, "future fleet"]  # infinite for none
    total_cap: Float[Array, " future"]
    groups: Float[Array, "group fleet"]
    allocation: Float[Array, "future group"]  # zero where there is none
    error_indices: Int[Array, " future"]
    error_sd: Scalar  # of the log of a catch over that which was set
    depletion_level: Scalar


class Data(NamedTuple):
    coordinates: Coordinates
    variations: Variations
    period_rows: Int[Array, " period"]  # one row of each set of years in which nothing differs
    periods: Int[Array, " year"]
    changing_growth: Bool[Array, " row"]
    grows_on: Bool[Array, " row"]  # until then, every year starts with the first one's lengths
    new_mortality: Bool[Array, " row"]  # whether M follows a change of growth
    weights: Weights | None  # by row, and for every fleet
    surfaces: tuple[Float[Array, "row year"], ...]
    informed_years: Float[Array, " surface"]
    deviations: Deviations
    catches: Catches
    events: Events
    ageing: Float[Array, "definition 2 age"]  # NaN for the one that has parameters
    samples: tuple[Any, ...]  # for each of the design's blocks
    priors: Priors
    soft_bounds: Priors
    ballpark: Scalar
    lambdas: Lambdas
    terms: Terms
    gains: Gains | None = None  # of a sampler's coordinates
