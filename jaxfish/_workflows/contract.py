"""What the workflows may ask of a stock model.

A model is a NumPyro function that returns a ``dynamics.History``. A method wraps that in two
objects. Its ``Form`` is what compiled programs call, with the data as an argument. Its
``StockModel`` holds the data and what is known of them on the host. Once it is fitted, a
``FittedStock`` and a ``ForecastForm`` take their places, and these need only the stored result.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxfish import dynamics
from jaxfish._io.checklist import Check
from jaxfish._results.result import Result
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import InputError
from jaxfish._workflows.sites import Prediction
from jaxfish._workflows.state import Recorded
from jaxfish.inference._blocks import States

if TYPE_CHECKING:
    from jaxfish._workflows.closed_loop.config import Assessment
    from jaxfish._workflows.closed_loop.deciding import FromData
    from jaxfish._workflows.closed_loop.monitoring import Monitoring
    from jaxfish._workflows.closed_loop.records import Records
    from jaxfish._workflows.diagnostics.refits import Refits
    from jaxfish._workflows.fit.mode_search import Peak
    from jaxfish._workflows.fit.programs import Programs
    from jaxfish._workflows.fit.sample import Sample
    from jaxfish._workflows.fit.settings import Sampling
    from jaxfish._workflows.fit.target import Target

Position = Float[Array, " coordinate"]  # in the coordinates that suit a gradient sampler
Positions = Float[np.ndarray, "point coordinate"]
Values = Float[np.ndarray, "row draw"]  # the numbers that determine each draw, as they are stored
Variables = dict[str, tuple[Any, ...]]  # by name: draws, and then the names of their other axes

SPECIAL_SELECTIVITIES = ("recruits", "spawners", "all")  # that an index may have besides a fleet's
_LABELS = {"index": "{} index", "gradient": "gradients", "mortality": "estimates of Z"}
_LABELS |= {"age": "{} ages", "length": "{} lengths"}


class Reported(NamedTuple):
    """The reference points of a model that has its own rules for them, and its other outputs."""

    msy: Float[Array, ""]
    f_msy: Float[Array, ""]
    ssb_msy: Float[Array, ""]
    others: dict[str, Array]  # which join its parameters


class Surveyed(NamedTuple):
    """How an index follows the stock."""

    counted: Float[Array, "age sex"]  # what a fish adds to it in the last year
    abundance: Float[Array, " year"]
    extra_sd: Float[Array, ""]


class Draw(NamedTuple):
    """One run of a model."""

    history: dynamics.History
    values: Float[Array, " row"]
    parameters: dict[str, Array]
    violation: Float[ArrayLike, ""] = 0.0  # how far it is beyond the model's hard limits
    log_jacobian: Float[ArrayLike, ""] = 0.0  # of the sites' values in the position
    details: Mapping[str, Array] = {}  # for the model's own use, which gets those of a few draws
    # These are called only by the programs that need them.
    reported: Callable[[], Reported] | None = None
    predicted: Callable[[], dict[str, Prediction]] | None = None  # if its sites cannot say
    surveyed: Callable[[], dict[str, Surveyed]] | None = None  # likewise, by index


class ForecastForm(Hashable, Protocol):
    """It holds only what compilation depends on."""

    def recorded(self, data: PyTree, values: Float[Array, "row draw"]) -> Recorded: ...


class Form(Hashable, Protocol):
    """The first two are NumPyro functions: one model, in two sets of coordinates."""

    def at_position(self, data: PyTree, position: Position) -> Draw: ...

    def at_values(self, data: PyTree, values: Float[Array, " row"]) -> Draw: ...

    def simulated(self, key: PRNGKeyArray, data: PyTree, values: Float[Array, " row"]) -> PyTree:
        """The data, with every observation drawn anew from that draw."""

    @property
    def has_limits(self) -> bool:
        """Whether a small ``violation`` is possible, so that a chain has to be kept from one."""

    @property
    def is_large(self) -> bool:
        """Whether one draw's arrays fill a CPU's vectors, so that a batch only spills its cache."""


@runtime_checkable
class MarkovForm(Form, Protocol):
    """Its values are some fixed effects, and then states that depend only on their neighbours."""

    def joint(self, data: PyTree, fixed: Array, states: States) -> tuple[Array, Array]:
        """As ``inference._marginal.Joint``."""


class Source(NamedTuple):
    """One series of data.

    Its table has a ``year``, and the ``row`` of its sites that holds that year. A composition's is
    otherwise as in ``_io.samples``. The others have a ``value``, and may have its ``se``.
    """

    kind: str  # "index", "gradient", "mortality", "age", "length" or "other"
    name: str
    table: pd.DataFrame
    sites: tuple[str, ...]  # a composition has one for each layout
    has_scale: bool = False  # whether what is predicted of an index includes its catchability

    @property
    def label(self) -> str:
        return _LABELS.get(self.kind, "{}").format(self.name)

    @property
    def is_composition(self) -> bool:
        return self.kind in ("age", "length")


class Sampled(NamedTuple):
    """Where and when one source of compositions takes its fish."""

    kind: str
    name: str
    fleet: int | None  # whose catch is sampled
    time: float | None  # or else when the survey is
    widths: tuple[int, ...]  # how many bins each of its layouts has


class Programme(NamedTuple):
    """The data that a closed loop can simulate, in the order of ``state.Surveys``."""

    fleets: tuple[str, ...]
    indices: tuple[str, ...]
    index_abundances: tuple[int, ...]  # which abundance each index follows
    abundance_times: tuple[float, ...]
    compositions: tuple[Sampled, ...] = ()


class Quantiles(Protocol):
    """A prior, by the standard normal scores of its quantiles."""

    @property
    def family(self) -> str: ...

    @property
    def support(self) -> tuple[float, float]: ...

    def at_score(self, scores: ArrayLike) -> np.ndarray: ...


class Stock:
    """What is known of any stock on the host."""

    name: str
    data: PyTree
    catch: pd.DataFrame  # by recorded year and fleet, in weight
    reference_years: tuple[int, int]
    max_f: float
    sources: list[Source]
    catch_unit: str | None = None
    idle_years = 0  # that ``padded`` adds
    fixed: Sequence[str] = ()  # the parameters that have one value and no prior

    @property
    def years(self) -> np.ndarray:
        return self.catch.index.to_numpy()

    @property
    def informed_years(self) -> np.ndarray:
        """The years with an observation. An index's first only sets its catchability."""
        each = (
            x.table["year"].dropna().to_numpy(int)[int(x.kind == "index") :]
            + (x.kind == "gradient")
            for x in self.sources
        )
        return np.unique(np.concatenate([np.zeros(0, int), *each]))

    def padded(self, values: Values) -> tuple[PyTree, Values]:
        """The data and some draws, with any idle years that let a compiled program be reused."""
        return self.data, values

    def prior_scores(self, posterior: xr.Dataset) -> dict[str, np.ndarray]:
        """By prior, each draw's standard normal score under it."""
        if "score" not in posterior:
            return {}
        scores = posterior["score"]
        return {str(x.item()): scores.sel(parameter=x).to_numpy() for x in scores["parameter"]}


class FittedStock(Stock, ABC):
    """What advice and the closed loop need. A stored result is enough to make one."""

    in_numbers: np.ndarray | None = None  # by fleet, whether its own catch is a count of fish
    constant: frozenset[str] = frozenset()  # which of selectivity, biology and recruitment are

    @property
    @abstractmethod
    def forecast_form(self) -> ForecastForm: ...

    @property
    @abstractmethod
    def programme(self) -> Programme: ...

    @abstractmethod
    def stored_values(self, result: Result) -> Values:
        """As ``forecast_form`` takes them."""

    @abstractmethod
    def identity(self) -> tuple[Any, ...]:
        """What the closed loop's checkpoints are filed under, besides the draws."""

    @abstractmethod
    def with_indices(self, tables: Mapping[str, tuple[str | None, pd.DataFrame]]) -> "FittedStock":
        """With new indices: by name, each one's selectivity, and its ``year, value, se``."""

    @property
    def reported_catch(self) -> pd.DataFrame:
        """In each fleet's own unit, from the first year that is modelled."""
        return self.catch

    def assessor(self, monitoring: "Monitoring", procedure: "Assessment") -> "FromData":
        """What refits this model within a closed loop."""
        raise InputError(
            "the rule refit needs a model that can be run over future years, which only that of "
            "a config can. Use hockey_stick, which stands in for an assessment, or give a rule of "
            "your own that fits one."
        )

    def assessor_arrays(
        self, engine: Engine, monitoring: "Monitoring", past: "Records", method: str
    ) -> PyTree:
        """Those that an ``assessor`` is handed."""
        return ()


class StockModel(Stock, ABC):
    """What fits and refits need. The methods that have a body are offers, and optional."""

    form: Form
    classes: pd.DataFrame  # the ``sex`` and ``age`` of each class, as the arrays run
    priors: dict[str, Quantiles]  # of the single parameters, by the names that users see
    parameter_keys: dict[str, str]  # by those names, theirs in a ``Draw``
    value_names: list[str]  # of the rows of its values
    profiled: dict[str, tuple[float, float]]  # the parameters that can be held, and their ranges
    ricker: bool
    shows: frozenset[str] = frozenset()  # which of catch and apical_f are worth reporting
    prior_years: Sequence[int] = ()  # those with a prior on the stock, which a peel removes
    divergence_remedy: str
    # If it is climbed in phases: the one in which each coordinate starts to move, or -1 for none.
    phases: np.ndarray | None = None
    coordinate_names: Sequence[str] = ()  # of the leading ones, if each is one parameter
    index_times: Mapping[str, float] = {}  # of the indices that a stored record can carry on
    advice_defaults: Mapping[str, Any] = {}  # settings of the advice that its own files imply

    def later_calls(self, engine: Engine, method: str) -> list[partial[Any]]:
        """Those that follow a fit, if they take long enough to be compiled beside its first."""
        return []

    def smoothed(self, data: PyTree) -> PyTree | None:
        """In the same shapes, the data of a density that is like the posterior but has no walls."""
        return None

    @abstractmethod
    def first_target(self) -> "Target":
        """With sigma_r held at its prior's median, since a joint mode cannot estimate it."""

    @abstractmethod
    def starts(self, target: "Target", count: int, seed: int) -> Positions:
        """Twice so many, from which to seek the mode. The earlier ones are preferred."""

    @abstractmethod
    def restarts(self, target: "Target") -> Positions:
        """A few far from the mode, which is the target's center."""

    @abstractmethod
    def impossible(self, started: bool) -> InputError:
        """For when no start has a density, or else no draw is within the model's limits."""

    @abstractmethod
    def variables(self, sample: "Sample") -> tuple[Variables, Variables, dict[str, Any]]:
        """Its parameters' draws, those that are only stored, and the labels of their axes."""

    @abstractmethod
    def scores(self, sample: "Sample") -> dict[str, np.ndarray]:
        """Under each of its ``priors``."""

    @abstractmethod
    def parameters_at(self, engine: Engine, values: Values) -> dict[str, np.ndarray]:
        """Those that the values set directly, by draw."""

    @abstractmethod
    def natural(self, engine: Engine, values: np.ndarray, inverse: bool = False) -> np.ndarray:
        """One draw's values on their own scales, as ``value_names`` has them, or the reverse."""

    @abstractmethod
    def finished(self, engine: Engine, sample: "Sample", result: Result) -> Result:
        """With whatever a later command needs in order to rebuild the ``FittedStock``."""

    @abstractmethod
    def peeled(self, last_year: int) -> "StockModel":
        """Without the data of later years, in the same shapes. It raises if it cannot."""

    @abstractmethod
    def without(self, data: PyTree, source: Source) -> PyTree:
        """The data without that source, in the same shapes."""

    @abstractmethod
    def holding(self, data: PyTree, name: str, value: float) -> tuple[PyTree, int | None]:
        """The data with one of ``profiled`` at a value, and any coordinate that is then idle."""

    @abstractmethod
    def draw_values(self, result: Result) -> Values:
        """Those of a fit of this model, as ``form`` takes them."""

    @property
    def digest(self) -> str:
        """What changes if the model or its data do, for a model without a config."""
        raise NotImplementedError

    def trimmed(self, values: Values) -> Values:
        """Some draws from its ``form``, without the rows that ``padded`` adds."""
        return values

    def without_idle_years(self) -> "StockModel":
        """For a study, whose programs serve one stock alone."""
        return self

    def logged_rows(self) -> np.ndarray:
        """Which of its values are nearer to normal as logarithms."""
        return np.zeros(len(self.value_names), bool)

    def recentered(
        self, programs: "Programs", target: "Target", positions: Positions, best: int
    ) -> tuple["Target", Positions]:
        """Coordinates that suit the best of the positions, and all of them in those."""
        return target, positions

    def for_gradients(self) -> "StockModel":
        """The model as ``hmc`` and ``mode`` fit it."""
        return self

    def for_sampling(self) -> "StockModel":
        """The model as ``hmc`` fits it, if that is not as ``mode`` does."""
        return self

    def for_laplace(self) -> "StockModel":
        return self.for_sampling()

    @property
    @abstractmethod
    def variances(self) -> Sequence[int]:
        """The coordinates that Laplace's method maximizes over. It integrates over the others."""

    def first_states(self) -> np.ndarray:
        """Of a ``MarkovForm``, whose first target's center holds the fixed effects."""
        raise NotImplementedError

    def eased(self, data: PyTree) -> list[PyTree]:
        """In the same shapes, the data of smoother models whose marginals are climbed first."""
        return []

    def sampler_peak(self, engine: Engine) -> "Peak | None":
        """Where ``hmc`` starts, if not at the joint mode."""
        return None

    def own_sample(self, engine: Engine, sampling: "Sampling") -> "Sample":
        """By a method that only this model has."""
        raise NotImplementedError

    def own_checks(self, sample: "Sample", summary: pd.DataFrame, by: "Sampling") -> list[Check]:
        """Of an ``own_sample``."""
        raise NotImplementedError

    def own_refits(
        self, engine: Engine, ends: list[int], left_out: list[Source], stages: int
    ) -> "Refits | None":
        """By its own method, if it was fitted by one."""
        return None

    def jittered(self, target: "Target", count: int, seed: int) -> Positions:
        """Starts about its own, for a model with ``phases``."""
        raise NotImplementedError

    def component_of(self, site: str) -> str | None:
        """The row of ``likelihood.csv`` that a site adds to, if not its source's or its own."""
        return None

    def own_tables(self, details: Mapping[str, np.ndarray]) -> dict[str, pd.DataFrame]:
        """From the ``details`` of a few draws."""
        return {}

    def next_catch_calls(self, engine: Engine, draws: int) -> list[partial[Any]]:
        """Any that ``with_next_catch`` makes of so many draws."""
        return []

    def with_next_catch(self, engine: Engine, values: Values, last_year: int) -> Values:
        """A peel's draws, made to take the real catch of the year after their last."""
        return values
