"""The keys of the advice, and their check against a stock."""

from collections.abc import Iterable
from typing import Annotated, Literal, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import PyTree
from pydantic import AfterValidator, Field, model_validator

from jaxfish._advice.outlook import Averaged, Terms
from jaxfish._io.config import Fraction, Names, NonNegative, Positive, Section, Whole, one_form
from jaxfish._io.suspects import discard_fleets
from jaxfish._runtime.errors import Findings, suggestion
from jaxfish.models._ssra.padding import idle_years
from jaxfish.models._ssra.problem import Problem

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
        return self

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


def check(problem: Problem, settings: Settings, name: str, findings: Findings) -> None:
    """``name`` goes before each key in a message."""
    _check_fleets(list(problem.inputs.catch), problem, settings, name, findings)
    years, fished = problem.recorded_years, problem.inputs.catch.sum(axis=1)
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
    if settings.rebuild_by is not None and not ahead < settings.rebuild_by < ahead + _MOST_YEARS:
        findings.problem(
            f"{name}rebuild_by': give a year from {ahead + 1} to {ahead + _MOST_YEARS - 1}."
        )


def idle_keys(problem: Problem, settings: Settings) -> list[str]:
    """Those that are given, and that have nothing to act on in this stock."""
    blocks = problem.model.at_age and len(problem.model.at_age.periods) > 1
    idle = {
        "selectivity_years": problem.inputs.catch.shape[1] == 1 and not blocks,
        "biology_years": "life_history_by_year" not in problem.inputs.tables,
        "recruitment_years": problem.priors["sigma_r"] == 0,
        "rebuild_probability": settings.rebuild_by is None,
        "taken": settings.advice_years == 1,
    }
    given = settings.model_dump(exclude_defaults=True)
    return [key for key in given if idle.get(key.removeprefix("forecast_"))]


def terms_of(problem: Problem, settings: Settings) -> Terms:
    """For the problem's padded data."""
    years, catch = problem.recorded_years, problem.inputs.catch

    def averaged(*prefixes: str) -> Averaged:
        weights = []
        for kind in Averaged._fields:
            span = next(filter(None, (getattr(settings, f"{x}{kind}_years") for x in prefixes)), ())
            inside = np.isin(years, range(span[0], span[1] + 1)) if span else None
            weights.append(
                None
                if inside is None
                else np.pad(inside / inside.sum(), (0, idle_years(problem.data)))
            )
        return Averaged._make(weights)

    allocation = None
    if settings.fleet_shares:
        first, last = settings.selectivity_years or problem.inputs.reference_years
        usual = catch.loc[first:last].sum()
        kept = (usual / max(usual.sum(), 1e-30)).where(usual.index.isin(settings.fixed_catch), 0)
        given = pd.Series(settings.fleet_shares).reindex(catch.columns, fill_value=0)
        allocation = (kept + max(1 - kept.sum(), 1e-6) * given / given.sum()).to_numpy()
    fixed = _by_fleet(problem, settings.fixed_catch, np.nan) if settings.fixed_catch else None
    sprs = np.array(settings.spr, float)
    return Terms._make([sprs, averaged(""), averaged("forecast_", ""), allocation, fixed])


def interim_of(problem: Problem, catch: float | dict[str, float]) -> Interim:
    if isinstance(catch, dict):
        return Interim(0.0, _by_fleet(problem, catch, 0))
    return Interim(catch, None)


def _by_fleet(problem: Problem, amounts: dict[str, float], missing: float) -> np.ndarray:
    return np.array([[amounts.get(name, missing)] for name in problem.inputs.catch], float)


def _check_fleets(
    fleets: list[str], problem: Problem, settings: Settings, name: str, findings: Findings
) -> None:
    first, last = (
        settings.forecast_selectivity_years
        or settings.selectivity_years
        or problem.inputs.reference_years
    )
    active = [x for x in fleets if problem.inputs.catch[x].loc[first:last].any()]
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
    for key, given in by_year.items():
        if missing := [fleet for fleet in active if fleet not in given]:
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
