"""The keys of a strategy evaluation's config."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, Field, model_validator

from jaxfish._io.config import (
    Fraction,
    Names,
    NonNegative,
    Number,
    Positive,
    Section,
    Whole,
    as_pair,
)
from jaxfish._runtime import limits as _limits
from jaxfish._workflows.advice.settings import InterimCatch

MOST_LAG = 10
MOST_LEVELS = 32
PROBABILITIES = ("p_green", "p_green_final", "p_below_limit", "p_ever_below_limit", "p_rebuilt")

Basis = Literal["ssb0", "ssb_msy"]
Correlation = Annotated[Number, Field(ge=0, lt=1)]
Every = Annotated[Whole, Field(ge=0, le=50)]
Window = Annotated[Whole, Field(ge=1, le=30)]


class Tune(Section):
    parameter: str
    range: tuple[Number, Number]
    metric: Literal[PROBABILITIES] = "p_green"  # type: ignore[valid-type]
    probability: Annotated[Number, Field(gt=0, lt=1)]
    scenario: str = "base"
    levels: Annotated[Whole, Field(ge=3, le=MOST_LEVELS)] = 16

    @model_validator(mode="after")
    def _ordered(self) -> "Tune":
        if self.range[0] >= self.range[1]:
            raise ValueError("range is reversed or empty. Put the lower end first")
        return self


class Procedure(Section):
    """What every rule takes."""

    numbers: ClassVar[tuple[str, ...]] = ()  # the keys that can be tuned, and need no compiling
    rule: str
    interval: Annotated[Whole, Field(ge=1, le=50)] = 1
    lag: Annotated[Whole, Field(ge=0, le=MOST_LAG)] = 0
    max_change: Annotated[tuple[Fraction, NonNegative], BeforeValidator(as_pair)] | None = None
    decision_years: Annotated[list[Whole], Field(min_length=1)] | None = None
    catch_bounds: tuple[NonNegative, Annotated[float, Field(gt=0, strict=True)]] | None = None
    tune: Tune | None = None

    @model_validator(mode="after")
    def _consistent(self) -> "Procedure":
        if self.decision_years and self.interval != 1:
            raise ValueError("interval and decision_years both say when to decide. Keep one")
        if self.decision_years and self.decision_years != sorted(set(self.decision_years)):
            raise ValueError("give each of the decision_years once, in order")
        if self.catch_bounds and self.catch_bounds[0] > self.catch_bounds[1]:
            raise ValueError("catch_bounds is reversed. Put the least catch first")
        return self

    def values(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in self.numbers}


class ConstantCatch(Procedure):
    numbers = ("catch",)
    catch: NonNegative


class ConstantF(Procedure):
    numbers: ClassVar[tuple[str, ...]] = ("f_multiplier",)
    f_multiplier: NonNegative = 1.0


class IndexSlope(Procedure):
    numbers = ("gain",)
    gain: NonNegative = 1.0
    window: Annotated[Window, Field(ge=2)] = 5
    indices: Annotated[Names, Field(min_length=1)] | None = None


class IndexTarget(Procedure):
    numbers = ("catch", "target", "threshold")
    catch: NonNegative | None = None  # the mean of the last ``window`` recorded years
    target: Positive = 1.5
    threshold: Positive = 0.8
    window: Window = 5
    indices: Annotated[Names, Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _ordered(self) -> "IndexTarget":
        if self.target <= self.threshold:
            raise ValueError(f"target must be above threshold, which is {self.threshold:g}")
        return self


class Refit(ConstantF):
    numbers: ClassVar[tuple[str, ...]] = ("f_multiplier", "limit", "trigger")
    limit: NonNegative = 0.1
    trigger: Positive = 0.4
    basis: Basis = "ssb0"

    @model_validator(mode="after")
    def _ordered(self) -> "Refit":
        if self.trigger <= self.limit:
            raise ValueError(f"trigger must be above limit, which is {self.limit:g}")
        return self


class Assessment(Refit):
    method: Literal["laplace", "mode"] = "laplace"


class HockeyStick(Refit):
    numbers = (*Refit.numbers, "assessment_sd", "assessment_autocorrelation", "assessment_bias")
    assessment_sd: Annotated[NonNegative, Field(le=2)] = 0.3
    assessment_autocorrelation: Correlation = 0.7
    assessment_bias: Positive = 1.0


class Own(Procedure):
    """One that calls a user's function."""

    parameters: dict[str, Number] = {}

    def values(self) -> dict[str, float]:
        return dict(self.parameters)


RULES: Mapping[str, type[Procedure]] = {
    "constant_catch": ConstantCatch,
    "constant_f": ConstantF,
    "index_slope": IndexSlope,
    "index_target": IndexTarget,
    "hockey_stick": HockeyStick,
    "refit": Assessment,
}


class Scenario(Section):
    """How the future differs from what was fitted."""

    recruitment: Positive = 1.0
    sigma_r: Annotated[NonNegative, Field(le=5)] | None = None
    natural_mortality: Annotated[Positive, Field(le=10)] = 1.0
    catchability_creep: Annotated[Number, Field(ge=-0.5, le=0.5)] = 0.0
    hyperstability: Annotated[NonNegative, Field(le=3)] = 1.0
    indices: Annotated[Names, Field(min_length=1)] | None = None  # that those two act on
    implementation_bias: Positive = 1.0
    implementation_sd: Annotated[NonNegative, Field(le=2)] = 0.0


class IndexPlan(Section):
    every: Every | None = None
    se_log: Annotated[NonNegative, Field(le=3)] | None = None
    autocorrelation: Correlation | None = None
    # Of a new index:
    selectivity: str | None = None
    past_years: Annotated[Whole, Field(ge=1, le=_limits.YEARS)] | None = None


class SamplePlan(Section):
    every: Every | None = None
    sample_size: Annotated[Number, Field(ge=1, le=1e6)] | None = None


class Performance(Section):
    years: tuple[Whole, Whole] | None = None
    short_term: Annotated[Whole, Field(ge=1)] = 5
    limit: Annotated[Positive, Field(le=2)] = 0.5
    basis: Basis = "ssb_msy"


class Config(Section):
    title: str | None = None
    fit: Any = None  # a folder, or a Result
    stock: Any = None  # an SSRA config without observations
    years: Annotated[Whole, Field(ge=1, le=200)] = 30
    replicates: Annotated[Whole, Field(ge=2, le=_limits.FUTURES)] = 1000
    seed: Annotated[Whole, Field(ge=0, le=_limits.SEED)] = 0
    interim_catch: InterimCatch = {}
    procedures: dict[str, dict[str, Any]] = {}
    scenarios: dict[str, Scenario] = {}
    indices: dict[str, IndexPlan] = {}
    compositions: dict[str, SamplePlan] = {}
    performance: Performance = Performance()

    @model_validator(mode="after")
    def _one_stock(self) -> "Config":
        if (self.fit is None) == (self.stock is None):
            raise ValueError(
                "give either fit, the folder of a finished fit, ssra or assess, or stock, an SSRA "
                "config with priors alone"
            )
        return self
