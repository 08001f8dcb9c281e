"""The keys of the advice, and their check against a stock."""

from collections.abc import Iterable
from typing import Annotated, Literal, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import PyTree
from pydantic import AfterValidator, Field, model_validator

from jaxfish._io.config import Fraction, Names, NonNegative, Positive, Section, Whole, one_form
from jaxfish._io.suspects import discard_fleets
from jaxfish._runtime.errors import Findings, suggestion
from jaxfish._workflows.advice.targets import Averaged, Terms
from jaxfish._workflows.contract import FittedStock, Stock

_MOST_YEARS = 200


def _in_order(span: tuple[int, int]) -> tuple[int, int]:
    if span[0] > span[1]:
        raise ValueError("the years are reversed. Put the first one first")
    return span


Span = Annotated[tuple[Whole, Whole], AfterValidator(_in_order)]
ByFleet = dict[str, NonNegative]
InterimCatch = dict[int, Annotated[NonNegative | ByFleet, one_form(NonNegative, ByFleet)]]


class Settings(Section):
    years: Annotated[Whole, Field(ge=1, le=_MOST_YEARS)] = 10
    p_star: Annotated[Positive, Field(le=0.5)] = 0.4
    catches: Annotated[list[NonNegative], Field(min_length=1, max_length=50)] | None = None
    f_multipliers: Annotated[list[NonNegative], Field(max_length=20)] = [0.75, 1.0]
    spr: Annotated[list[Annotated[Positive, Field(lt=1)]], Field(max_length=10)] = [0.3, 0.4]
    overfished_threshold: Annotated[Positive, Field(le=2)] = 1.0
    control_rule: tuple[Fraction, Fraction] = (0.1, 0.4)
    basis: str = "msy"
    least_sigma: Annotated[Positive, Field(le=3)] | None = None
    advice_years: Annotated[Whole, Field(ge=1, le=20)] = 1
    taken: Literal["abc", "control_rule_catch", "ofl"] = "abc"
    interim_catch: InterimCatch = {}
    fleet_shares: ByFleet = {}
    fixed_catch: ByFleet = {}
    discard_fleets: Names | None = None  # those with "discard" in their names
    rebuild_by: Whole | None = None
    rebuild_probability: Annotated[Positive, Field(lt=1)] = 0.5
    selectivity_years: Span | None = None
    biology_years: Span | None = None
    recruitment_years: Span | None = None
    forecast_selectivity_years: Span | None = None
    forecast_biology_years: Span | None = None
    forecast_recruitment_years: Span | None = None
    catch_options_year: Whole | None = None
    f_msy: Annotated[Positive, Field(le=3)] | None = None
    msy_b_trigger: Positive | None = None
    b_lim: Positive | None = None
    advice_error: Annotated[NonNegative, Field(le=1)] = 0.2

    @model_validator(mode="after")
    def _consistent(self) -> "Settings":
        if self.control_rule[0] >= self.control_rule[1]:
            raise ValueError("control_rule is reversed. Put the lower depletion first")
        if self.basis not in self.bases:
            raise ValueError(f"basis is '{self.basis}'. Choose from {', '.join(self.bases)}")
        if self.fleet_shares and abs((whole := sum(self.fleet_shares.values())) - 1) > 0.011:
            raise ValueError(f"fleet_shares add up to {whole:g}. Give fractions that add up to 1")
        if both := sorted(self.fleet_shares.keys() & self.fixed_catch.keys()):
            raise ValueError(f"'{both[0]}' has both a share and a fixed_catch. Keep one")
        if self.b_lim and self.msy_b_trigger and self.msy_b_trigger < self.b_lim:
            raise ValueError("msy_b_trigger is below b_lim. Check them")
        return self

    @property
    def has_options(self) -> bool:
        return any((self.catch_options_year, self.f_msy, self.msy_b_trigger, self.b_lim))

    @property
    def bases(self) -> list[str]:
        return ["msy", *(f"spr_{100 * x:g}" for x in self.spr)]

    def first_year(self, last: int) -> int:
        """Of the advice, for a stock whose catches are recorded up to ``last``."""
        return last + 1 + len(self.interim_catch)

    def horizon(self, last: int) -> int:
        """How many years are projected, from the first of the advice."""
        return max(self.years, (self.rebuild_by or 0) - self.first_year(last) + 1)

    def discards(self, fleets: Iterable[str]) -> list[str]:
        return discard_fleets(fleets, self.discard_fleets)


class Interim(NamedTuple):
    """A year's catch: in all, or else by fleet."""

    total: float
    fixed: PyTree  # by fleet, or None


def check(model: Stock, settings: Settings, name: str, findings: Findings) -> None:
    """``name`` goes before each key in a message."""
    _check_fleets(list(model.catch), model, settings, name, findings)
    years, fished = model.years, model.catch.sum(axis=1)
    for key, span in settings:
        if not (key.endswith("_years") and isinstance(span, tuple)):
            continue
        first = years[0] + ("recruitment" in key)  # the first year's recruits have no deviation
        if span[0] < first or span[1] > years[-1]:
            findings.problem(f"{name}{key}': give years from {first} to {years[-1]}.")
        elif "selectivity" in key and not fished.loc[span[0] : span[1]].any():
            findings.problem(f"{name}{key}': these years have no catch. Choose others.")
    wanted = list(range(years[-1] + 1, settings.first_year(years[-1])))
    if sorted(settings.interim_catch) != wanted:
        findings.problem(
            f"{name}interim_catch': the recorded catches end in {years[-1]}. Give every year from "
            f"{years[-1] + 1} up to the one before the advice."
        )
    ahead = settings.first_year(years[-1])
    if (year := settings.catch_options_year) is not None and not years[-1] < year < ahead + 10:
        findings.problem(
            f"{name}catch_options_year': give a year from {years[-1] + 1} to {ahead + 9}."
        )
    if settings.rebuild_by is not None and not ahead < settings.rebuild_by < ahead + _MOST_YEARS:
        findings.problem(
            f"{name}rebuild_by': give a year from {ahead + 1} to {ahead + _MOST_YEARS - 1}."
        )


def idle_keys(model: FittedStock, settings: Settings) -> list[str]:
    """Those that are given, and that have nothing to act on in this stock."""
    idle = {f"{kind}_years": True for kind in model.constant} | {
        "rebuild_probability": settings.rebuild_by is None,
        "advice_error": not settings.has_options or settings.f_msy is not None,
        "taken": settings.advice_years == 1,
    }
    changed = settings.model_dump(exclude_defaults=True)
    return [key for key in changed if idle.get(key.removeprefix("forecast_"))]


def terms_of(model: FittedStock, settings: Settings) -> Terms:
    """For the model's padded data."""
    catch = model.catch

    def weights(span: tuple[int, int] | None) -> np.ndarray | None:
        if not span:
            return None
        inside = (model.years >= span[0]) & (model.years <= span[1])
        return np.pad(inside / inside.sum(), (0, model.idle_years))

    def averaged(*prefixes: str) -> Averaged:
        spans = ([getattr(settings, f"{x}{k}_years") for x in prefixes] for k in Averaged._fields)
        return Averaged._make(weights(next(filter(None, own), None)) for own in spans)

    allocation = None
    if settings.fleet_shares:
        first, last = settings.selectivity_years or model.reference_years
        usual = catch.loc[first:last].sum()
        kept = (usual / max(usual.sum(), 1e-30)).where(usual.index.isin(settings.fixed_catch), 0)
        asked = pd.Series(settings.fleet_shares).reindex(catch.columns, fill_value=0)
        allocation = (kept + max(1 - kept.sum(), 1e-6) * asked / asked.sum()).to_numpy()
    fixed = _by_fleet(model, settings.fixed_catch, np.nan) if settings.fixed_catch else None
    own = np.array(settings.spr, float), model.max_f, weights(model.reference_years)
    in_numbers = None if model.in_numbers is None else model.in_numbers[:, None]
    return Terms._make(
        [*own, averaged(""), averaged("forecast_", ""), allocation, fixed, in_numbers]
    )


def interim_of(model: FittedStock, catch: float | dict[str, float]) -> Interim:
    if isinstance(catch, dict):
        return Interim(0.0, _by_fleet(model, catch, 0))
    return Interim(catch, None)


def _by_fleet(model: FittedStock, amounts: dict[str, float], missing: float) -> np.ndarray:
    return np.array([[amounts.get(name, missing)] for name in model.catch], float)


def _check_fleets(
    fleets: list[str], model: Stock, settings: Settings, name: str, findings: Findings
) -> None:
    first, last = (
        settings.forecast_selectivity_years or settings.selectivity_years or model.reference_years
    )
    active = [x for x in fleets if model.catch[x].loc[first:last].any()]
    by_year = {
        f"interim_catch.{year}": catch
        for year, catch in settings.interim_catch.items()
        if isinstance(catch, dict)
    }
    named: dict[str, Iterable[str]] = {
        "fleet_shares": settings.fleet_shares,
        "fixed_catch": settings.fixed_catch,
        "discard_fleets": settings.discard_fleets or (),
        **by_year,
    }
    for key, names in named.items():
        for fleet in (fleet for fleet in names if fleet not in fleets):
            findings.problem(f"{name}{key}': no fleet '{fleet}'. {suggestion(fleet, fleets)}")
    if settings.fleet_shares:
        by_year["fleet_shares"] = settings.fleet_shares | settings.fixed_catch
    for key, amounts in by_year.items():
        if missing := [fleet for fleet in active if fleet not in amounts]:
            findings.problem(
                f"{name}{key}': {', '.join(missing)} fished in {first}-{last}, and must be given "
                "too. Write 0 for a fleet that is closed."
            )
    if (
        settings.fixed_catch
        and not settings.fleet_shares
        and set(active) <= {*settings.fixed_catch}
    ):
        findings.problem(
            f"{name}fixed_catch': no fleet is left to take the rest of the advice. Leave one out, "
            "or project a constant catch with catches."
        )
