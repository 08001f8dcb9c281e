"""From an indices table and settings to the arrays of the sampler."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from jaxfish._io.config import Growing, Names, NonNegative, Number, Positive, Section, validate
from jaxfish._runtime import limits as _limits
from jaxfish._runtime.errors import Findings, InputError, choose, suggestion


class Priors(NamedTuple):
    """The defaults here are the papers'."""

    nu_mean: float = np.log(100)
    nu_variance: float = 1.0
    chi_mean: float = np.log(0.01)
    chi_variance: float = 0.5
    process_sd_max: float = 5.0
    trend_sd: float = 0.05
    walk_sd_max: float = 0.3
    precision_shape: float = 0.01
    precision_rate: float = 0.01
    lambda_min: float = 0.1
    lambda_max: float = 10.0
    uninformative: float = 0.0
    nu_drift_variance: Any = None  # a year, of a random walk in the prior mean of nu


@dataclass(frozen=True)
class Design:
    gradient: bool = False
    trends: tuple[int, ...] = ()  # the indices whose log catchability has a linear trend
    walks: tuple[int, ...] = ()  # and those where it is a random walk
    mixture: bool = False  # whether an index may be uninformative


_PAPER = Priors()
_PRESETS = {"default": {"chi_variance": 100.0, "nu_drift_variance": 1.0}, "paper": {}}


class PriorSettings(Growing):
    """A preset's name, or changes to one, which the key ``preset`` then names."""

    usual_preset: ClassVar[str] = "default"

    nu_mean: Number = float(_PAPER.nu_mean)
    nu_variance: Positive = _PAPER.nu_variance
    chi_mean: Number = float(_PAPER.chi_mean)
    chi_variance: Positive = _PAPER.chi_variance
    process_sd_max: Positive = _PAPER.process_sd_max
    trend_sd: Positive = _PAPER.trend_sd
    walk_sd_max: Positive = _PAPER.walk_sd_max
    precision_shape: Positive = _PAPER.precision_shape
    precision_rate: Positive = _PAPER.precision_rate
    lambda_min: Positive = _PAPER.lambda_min
    lambda_max: Positive = _PAPER.lambda_max
    nu_drift_variance: Positive | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_preset(cls, setting: object) -> Any:
        if not isinstance(setting, str | Mapping):
            return setting
        changes = {"preset": setting} if isinstance(setting, str) else dict(setting)
        if (name := changes.pop("preset", cls.usual_preset)) not in list(_PRESETS):
            raise ValueError(f"{name!r} names no priors. Choose from: {', '.join(_PRESETS)}")
        # Whoever states the variance of nu means a plain normal, unless they state a drift too.
        plain = {"nu_drift_variance": None} if "nu_variance" in changes else {}
        return {**_PRESETS[name], **plain, **changes}

    @model_validator(mode="after")
    def _ordered(self) -> "PriorSettings":
        if self.lambda_min >= self.lambda_max:
            raise ValueError("lambda_min and lambda_max are reversed. Put the lower one first")
        return self


class Settings(Section):
    model: str = "level"
    priors: PriorSettings = Field(default_factory=PriorSettings)
    trend: Names = []
    random_walk: Names = []
    uninformative: Annotated[NonNegative, Field(lt=1)] = 0.0
    leave_one_out: bool = False
    draws: Annotated[int, Field(ge=1000, le=_limits.DRAWS)] = 12_800


@dataclass(frozen=True)
class Layout:
    """The indices as arrays by index and year. The years are those with any data."""

    names: list[str]
    years: np.ndarray
    value: np.ndarray
    se_log: np.ndarray
    seen: np.ndarray
    design: Design
    priors: Priors


def read_settings(keys: Mapping[str, Any]) -> Settings:
    settings = validate(keys, Settings, "combine")
    choose("model", settings.model, ("level", "gradient"))
    return settings


def lay_out(table: pd.DataFrame, settings: Settings, findings: Findings) -> Layout:
    gradient = settings.model == "gradient"
    if gradient and (settings.trend or settings.random_walk or settings.uninformative):
        raise InputError(
            "trend, random_walk and uninformative need the level model. Use --model level."
        )
    value, se_log = (
        table.pivot(index="index", columns="year", values=c) for c in ("value", "se_log")
    )
    names, seen = value.index.tolist(), value.notna().to_numpy()
    if not 2 <= seen.shape[1] <= _limits.YEARS:
        raise InputError(
            f"The indices cover {seen.shape[1]} years. Give from 2 to {_limits.YEARS}."
        )
    if gradient:
        paired = (seen[:, 1:] & seen[:, :-1]).any(1)
        if not paired.any():
            raise InputError(
                "No index has two successive years, so there is no gradient. Use --model level."
            )
        for name in np.array(names)[~paired]:
            findings.warn(f"Index '{name}' has no two successive years, so it gives no gradient.")
    drifting = {*settings.trend, *settings.random_walk}
    for name in sorted(drifting - set(names)):
        findings.problem(
            f"trend or random_walk names '{name}', which is not an index. {suggestion(name, names)}"
        )
    if drifting >= set(names):
        findings.problem(
            "Every index has a trend or random walk in catchability, so none is left to tell that "
            "from a change in abundance. Keep catchability constant for at least one."
        )
    if len(names) == 1:
        findings.warn("With one index, process error cannot be told from change in abundance.")
        if settings.leave_one_out or settings.uninformative:
            findings.problem("leave_one_out and uninformative need at least two indices.")
    findings.stop_if_any()
    return Layout(
        names=names,
        years=value.columns.to_numpy(),
        value=value.fillna(1).to_numpy(),
        se_log=se_log.fillna(1).to_numpy(),
        seen=seen,
        design=Design(
            gradient,
            _positions(settings.trend, names),
            _positions(settings.random_walk, names),
            settings.uninformative > 0,
        ),
        priors=Priors(**dict(settings.priors), uninformative=settings.uninformative),
    )


def linked_parts(seen: np.ndarray, gradient: bool) -> np.ndarray:
    """For each year, the number of the part whose levels are linked to it, or -1 if it has none."""
    if gradient:
        steps = np.flatnonzero((seen[:, 1:] & seen[:, :-1]).any(0))
        seen = (
            np.eye(seen.shape[1], dtype=bool)[steps] | np.eye(seen.shape[1], dtype=bool)[steps + 1]
        )
    part = np.where(seen.any(0), np.arange(seen.shape[1]), -1)
    for years in seen[seen.any(1)]:
        part[np.isin(part, part[years])] = part[years].min()
    return np.where(part < 0, -1, np.searchsorted(np.unique(part[part >= 0]), part))


def _positions(chosen: Sequence[str], names: list[str]) -> tuple[int, ...]:
    return tuple(sorted({names.index(name) for name in chosen}))


def warn_of_recruits(indices: pd.DataFrame, findings: Findings) -> None:
    """Where a Stock Synthesis file says that some of the indices count recruits, and some not."""
    about = indices.attrs.get("about", {})
    names = [name for name in about if about[name].settings.get("selectivity") == "recruits"]
    if 0 < len(names) < len(about):
        findings.warn(
            f"{', '.join(names)}: an index of recruits, but combined as if it followed the whole "
            "stock. Leave it out with the setting only."
        )
