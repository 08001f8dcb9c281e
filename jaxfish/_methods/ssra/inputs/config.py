"""The keys of an SSRA config."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, model_validator

from jaxfish._io.config import (
    Extended,
    Fraction,
    Names,
    NonNegative,
    Number,
    Positive,
    PriorSetting,
    Section,
    SourceSetting,
    Whole,
)

CatchCV = Annotated[Number, Field(ge=0.005, le=1)]


class DataFiles(Extended):
    later_keys = ("discards",)

    catch: SourceSetting
    life_history: SourceSetting | None = None
    indices: SourceSetting | None = None
    gradients: SourceSetting | None = None
    mortality: SourceSetting | None = None
    age_compositions: SourceSetting | None = None
    length_compositions: SourceSetting | None = None
    ageing_error: SourceSetting | None = None
    life_history_by_year: SourceSetting | None = None
    discards: SourceSetting | None = None


class DepletionPrior(PriorSetting):
    year: Whole


class CurvePriors(Section):
    """Of growth. A parameter that is left out keeps its value in the life history."""

    l_inf: PriorSetting | None = None
    k: PriorSetting | None = None
    t0: PriorSetting | None = None


class GrowthPriors(CurvePriors):
    length_cv: PriorSetting | None = None


class Priors(Extended):
    later_keys = "growth", "male_growth", "sigma_survival"

    r0: PriorSetting
    steepness: PriorSetting
    sigma_r: PriorSetting
    m_multiplier: PriorSetting = Field(default=1.0, validate_default=True)  # type: ignore[assignment]
    autocorrelation: PriorSetting | None = None
    initial_depletion: PriorSetting | None = None
    depletion: list[DepletionPrior] = []
    composition_theta: PriorSetting | None = None
    growth: GrowthPriors | None = None
    male_growth: CurvePriors | None = None
    sigma_survival: PriorSetting | None = None

    def of_growth(self) -> dict[str, CurvePriors]:
        sections = {"growth": self.growth, "male_growth": self.male_growth}
        return {k: x for k, x in sections.items() if x and any(dict(x).values())}


class FBounds(Section):
    years: tuple[Whole, Whole]
    bounds: tuple[NonNegative, Annotated[Positive, Field(le=20)]]

    @model_validator(mode="after")
    def _ordered(self) -> "FBounds":
        if self.years[0] > self.years[1] or self.bounds[0] >= self.bounds[1]:
            raise ValueError("the years or the bounds are reversed. Put the lower one first")
        return self


class ModelSettings(Extended):
    later_keys = "absent_ages", "absent_lengths", "younger_fish", "ageing_means"

    bias_correction: bool = True
    index_extra_sd: PriorSetting = Field(default={"normal": (0.0, 0.3)}, validate_default=True)  # type: ignore[assignment]
    gradient_se_floor: NonNegative = 0.0
    reference_m: NonNegative | None = None
    mortality_ages: tuple[Whole, Whole] | None = None
    ramp_from: Whole | None = None
    max_f: Annotated[Positive, Field(le=20)] = 3.0
    f_bounds: list[FBounds] = []
    recruitment: Literal["beverton_holt", "ricker"] = "beverton_holt"
    spawning_time: Annotated[NonNegative, Field(lt=1)] = 0.0
    equilibrium_catch: Positive | None = None
    reference_years: tuple[Whole, Whole] | None = None
    catch_cv: CatchCV | None = None
    initial_deviations: bool | None = None
    composition_likelihood: Literal["dirichlet_multinomial", "multinomial"] | None = None
    absent_ages: Literal["zero", "merged"] | None = None
    absent_lengths: Literal["zero", "merged"] | None = None
    younger_fish: Literal["leave_out"] | None = None
    ageing_means: Literal["whole_years", "half_years"] | None = None


class Logistic(Section):
    """The ages, or the lengths, at which an ogive reaches 50% and 95%."""

    at_50: Number
    at_95: Number
    by: Literal["age", "length"] = "age"
    falls_at_50: Number | None = None
    falls_at_95: Number | None = None

    @model_validator(mode="after")
    def _ordered(self) -> "Logistic":
        if self.at_95 <= self.at_50:
            raise ValueError("at_95 must be above at_50")
        if (self.falls_at_50 is None) != (self.falls_at_95 is None):
            raise ValueError("a dome needs both falls_at_50 and falls_at_95")
        if self.falls_at_50 is not None and (self.falls_at_95 or 0) <= self.falls_at_50:
            raise ValueError("falls_at_95 must be above falls_at_50")
        return self


class Growth(Section):
    l_inf: Positive
    k: Positive
    t0: Number = 0.0


class LengthWeight(Section):
    a: Positive
    b: Positive


class SexParameters(Section):
    natural_mortality: Positive | None = None
    growth: Growth | None = None
    length_weight: LengthWeight | None = None
    selectivity: Logistic | None = None


class LifeHistoryParameters(Section):
    ages: tuple[Whole, Whole]
    natural_mortality: Positive
    growth: Growth
    length_weight: LengthWeight
    maturity: Logistic
    selectivity: Logistic | None = None
    selectivities: dict[str, Logistic] = {}
    male: SexParameters | None = None
    length_cv: Positive | None = None


class Estimated(Extended):
    """A selectivity to estimate. A parameter that is left out has a prior scaled to the stock."""

    later_keys = ("walk",)

    shape: Literal["logistic", "dome"]
    by: Literal["age", "length"] = "age"
    blocks: list[Whole] = []
    at_50: PriorSetting | None = None
    width: PriorSetting | None = None
    plateau: PriorSetting | None = None
    fall_width: PriorSetting | None = None
    walk: Positive | None = None  # the SD of each year's step in at_50

    @model_validator(mode="after")
    def _consistent(self) -> "Estimated":
        if self.blocks != sorted(set(self.blocks)):
            raise ValueError("give the first year of each new block once, in order")
        if self.blocks and self.walk:
            raise ValueError("blocks and walk each say how it changes by year. Keep one")
        if self.shape == "logistic" and (self.plateau or self.fall_width):
            raise ValueError('plateau and fall_width belong to shape = "dome"')
        return self


def _name_or_curve(value: object) -> object:
    """Chosen here, so that a mistake is reported for the form that was meant."""
    return value if isinstance(value, str) else Estimated.model_validate(value)


Selectivity = Annotated[Estimated | str, BeforeValidator(_name_or_curve)]


class Retention(Section):
    """The share of a fleet's catch that it lands, and what becomes of the rest."""

    by: Literal["age", "length"]
    discard_mortality: Fraction
    at_50: PriorSetting | None = None
    width: PriorSetting | None = None
    asymptote: PriorSetting | None = None


class Fleet(Extended):
    later_keys = "partition", "retention"

    catch: Names | None = None  # the columns to add up; the fleet's name, if left out
    selectivity: Selectivity = "selectivity"
    equilibrium_catch: NonNegative | None = None
    weight: str | None = None  # a column of the life history
    units: Literal["weight", "numbers"] | None = None
    catch_cv: CatchCV | None = None
    partition: Literal["landed", "discarded", "all"] | None = None  # which fish its catch is
    retention: Retention | None = None

    @model_validator(mode="after")
    def _consistent(self) -> "Fleet":
        if self.retention and (self.units == "numbers" or self.partition not in (None, "landed")):
            raise ValueError(
                "with a retention, the catch is the weight that is landed. Remove units and "
                "partition, or give the discards as a fleet of their own"
            )
        return self


class IndexSettings(Section):
    selectivity: Selectivity | None = None  # the fishery's, if left out
    units: Literal["weight", "numbers"] | None = None
    time: Fraction | None = None
    extra_sd: PriorSetting | None = None


class Config(Section):
    title: str | None = None
    catch_unit: str | None = None
    data: DataFiles
    priors: Priors
    model: ModelSettings = ModelSettings()
    life_history: LifeHistoryParameters | None = None
    fleets: dict[str, Fleet] = {}
    indices: dict[str, IndexSettings] = {}

    @model_validator(mode="after")
    def _consistent(self) -> "Config":
        if (self.data.life_history is None) == (self.life_history is None):
            raise ValueError("give either data.life_history or a [life_history] section")
        if self.data.mortality and self.model.reference_m is None and not self.model.mortality_ages:
            raise ValueError(
                "data.mortality needs model.mortality_ages, the first and last age that Z is "
                "estimated from, or else model.reference_m, the M in Z = F + M"
            )
        if len(starts := self.starts()) > 1:
            raise ValueError(
                f"{' and '.join(starts)} each say how the stock was fished before the first year. "
                "Keep one"
            )
        if self.model.initial_deviations and self.model.ramp_from is not None:
            raise ValueError(
                "model.initial_deviations would act before the ramp, where no data can see them. "
                "Remove one of the two keys"
            )
        if self.data.discards and not self.retentions():
            raise ValueError("data.discards needs a fleet with a retention")
        if taken := sorted(self.parts_of_catches().keys() & {*self.fleets, *self.indices}):
            raise ValueError(f"'{taken[0]}' names samples of a fleet with a retention. Rename it")
        in_numbers = any(fleet.units == "numbers" for fleet in self.fleets.values())
        if in_numbers and any(key.endswith("equilibrium_catch") for key in starts):
            raise ValueError(
                "an equilibrium_catch cannot start a stock with a catch in numbers. Use "
                "priors.initial_depletion"
            )
        return self

    @property
    def has_compositions(self) -> bool:
        return bool(self.data.age_compositions or self.data.length_compositions)

    def at_age_keys(self) -> list[str]:
        """The keys that need the methods hmc, laplace or mode."""
        tables = "age_compositions", "length_compositions", "life_history_by_year"
        keys = [f"data.{key}" for key in tables if getattr(self.data, key)]
        keys += [f"model.{k}" for k in ("catch_cv", "initial_deviations") if getattr(self.model, k)]
        keys += [f"priors.{key}" for key in self.priors.of_growth()]
        keys += ["priors.sigma_survival"] * (self.priors.sigma_survival is not None)
        for name, fleet in self.fleets.items():
            own: dict[str, object] = {
                "weight": fleet.weight not in (None, "weight"),
                "catch_cv": fleet.catch_cv,
            }
            own |= {"units": fleet.units == "numbers", "retention": fleet.retention}
            keys += [f"fleets.{name}.{key}" for key, is_set in own.items() if is_set]
        return keys + [f"{key}.selectivity" for key in self.estimated()]

    def estimated(self) -> dict[str, Estimated]:
        """The selectivities to estimate, by their section, such as ``fleets.trawl``."""
        sections: dict[str, Fleet | IndexSettings] = {
            **{f"fleets.{name}": fleet for name, fleet in self.fleets.items()},
            **{f"indices.{name}": index for name, index in self.indices.items()},
        }
        return {
            k: x.selectivity for k, x in sections.items() if isinstance(x.selectivity, Estimated)
        }

    def retentions(self) -> dict[str, Retention]:
        return {name: x.retention for name, x in self.fleets.items() if x.retention}

    def parts_of_catches(self) -> dict[str, tuple[str, str]]:
        """The fleet and the partition of each source of samples that are not of landings."""
        parts = {"discards": "discarded", "whole catch": "all"}
        return {f"{k} {word}": (k, x) for k in self.retentions() for word, x in parts.items()}

    def starts(self) -> list[str]:
        """The keys that say how the stock was fished before the first year."""
        by_fleet = [f.equilibrium_catch for f in self.fleets.values()]
        stated = {
            "priors.initial_depletion": self.priors.initial_depletion,
            "model.equilibrium_catch": self.model.equilibrium_catch,
            "fleets.NAME.equilibrium_catch": next((x for x in by_fleet if x is not None), None),
            "model.ramp_from": self.model.ramp_from,
        }
        return [key for key, value in stated.items() if value is not None]
