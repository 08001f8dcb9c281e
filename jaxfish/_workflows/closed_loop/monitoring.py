"""Which data the future will bring, how often and how good."""

import difflib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfish._runtime.errors import Findings, suggestion
from jaxfish._workflows.closed_loop.config import Config, IndexPlan, SamplePlan
from jaxfish._workflows.contract import SPECIAL_SELECTIVITIES, FittedStock, Source

_RECENT = 5  # observations, which set a series' usual gap and error
_LEAST_SILENCE = 3  # years without one, after which a series may count as ended
_NEW_INDEX_YEARS = 10
_TABLES = {"index": "indices", "gradient": "gradients", "mortality": "mortality"}
_TABLES |= {"age": "age_compositions", "length": "length_compositions"}


class Series(NamedTuple):
    """A source, whose table goes on with stand-ins. Their SEs and sample sizes hold."""

    source: Source
    last_year: int  # of a real observation
    usual_gap: int
    every: int  # years, or 0 if it has ended
    precision: float  # its standard error, or its sample size
    new: bool = False

    @property
    def data(self) -> str:
        """The name of its kind's table."""
        return _TABLES[self.source.kind]

    @property
    def name(self) -> str:
        return self.source.name

    def by_year(self, column: str, years: np.ndarray) -> np.ndarray:
        """NaN without an observation. A gradient goes in the later of its two years."""
        table = self.source.table
        own = table[column].set_axis(table["year"] + (self.source.kind == "gradient"))
        return own.reindex(years).to_numpy(float)


@dataclass(frozen=True)
class Monitoring:
    model: FittedStock  # with any new indices
    years: np.ndarray  # from the first that is modelled to the end of the future
    series: list[Series]

    def of(self, *kinds: str) -> list[Series]:
        """In the model's order."""
        return [one for one in self.series if one.source.kind in kinds]

    @property
    def continued_indices(self) -> list[str]:
        return [one.name for one in self.of("index") if one.every]


def plan(model: FittedStock, config: Config, name: str, findings: Findings) -> Monitoring:
    fitted = [source.name for source in model.sources if source.kind == "index"]
    new = {index: own for index, own in config.indices.items() if index not in fitted}
    _check(model, config, fitted, name, findings)
    findings.stop_if_any()
    if new:
        model = model.with_indices({k: (x.selectivity, _past(model, x)) for k, x in new.items()})
    programme, last = model.programme, int(model.years[-1])
    simulated = {("gradient", ""), ("mortality", ""), *(x[:2] for x in programme.compositions)}
    simulated |= {("index", index) for index in programme.indices}
    series = []
    for source in model.sources:
        if source[:2] in simulated:
            is_new = source.kind == "index" and source.name in new
            series.append(_carried_on(model, source, config, is_new))
        else:
            findings.note(_not_simulated(source))
    for one in (one for one in series if not one.every):
        label = f"{one.data} {one.name}".strip()
        findings.note(f"{label}: none are simulated after {one.last_year}.")
    years = np.arange(model.reported_catch.index[0], last + config.years + 1)
    return Monitoring(model, years, series)


def active_fleets(model: FittedStock) -> pd.Series:
    """By fleet, whether it fishes in the future."""
    active = model.catch.loc[slice(*model.reference_years)].sum() > 0
    return active | (not active.any())


def _carried_on(model: FittedStock, source: Source, config: Config, new: bool) -> Series:
    """One has ended if it has a single year, or has missed more than two of its turns."""
    every, precision = _asked(model, source, config, new)
    column, table = "sample_size" if source.is_composition else "se", source.table
    now = int(model.years[-1]) - (source.kind == "gradient")  # which needs the year after its own
    recent = table.groupby("year")[column].first().tail(_RECENT)
    last = int(recent.index[-1])
    gap = int(np.median(np.diff(recent.index))) if len(recent) > 1 else 1
    if every is None:
        every = gap * (len(recent) > 1 and now - last <= max(2 * gap, _LEAST_SILENCE))
    usual = float(recent.median()) if precision is None else precision
    latest = table[table["year"] == last]
    # Several samples of one year keep their sizes in proportion.
    relative = latest[column] / latest[column].iloc[0] if "layout" in table else 1
    latest = latest.assign(**{column: usual * relative})
    years = range(last, now + config.years + 1, every) if every else ()
    whole = pd.concat([table, *(latest.assign(year=year) for year in years if year > now)])
    return Series(source._replace(table=whole), last, gap, int(every), usual, new)


def _asked(
    model: FittedStock, source: Source, config: Config, new: bool
) -> tuple[int | None, float | None]:
    """How often a source is to be observed, and how precisely, if that is settled."""
    if source.kind == "index":
        own = config.indices.get(source.name, IndexPlan())
        return 1 if new and own.every is None else own.every, own.se_log
    if source.is_composition:
        asked = config.compositions.get(source.name, SamplePlan())
        return asked.every if active_fleets(model).get(source.name, True) else 0, asked.sample_size
    return None, None


def _past(model: FittedStock, own: IndexPlan) -> pd.DataFrame:
    """The years of a new index so far, with stand-ins for its values."""
    years = model.years[::-1][: own.past_years or _NEW_INDEX_YEARS : own.every or 1]
    return pd.DataFrame({"year": years[::-1], "value": 1.0, "se": own.se_log})


def _not_simulated(source: Source) -> str:
    text = f"{source.label}: none are simulated, and no procedure is shown the real ones."
    remedy = " To carry an index on, make it with observations.Index.of, over all of the years."
    return text + remedy * (source.kind == "index")


def _check(
    model: FittedStock, config: Config, fitted: list[str], name: str, findings: Findings
) -> None:
    known = [*SPECIAL_SELECTIVITIES, *model.catch]
    for index, own in config.indices.items():
        where = f"{name}, key 'indices.{index}'"
        if index in fitted:
            if index not in model.programme.indices:
                findings.problem(
                    f"{where}: the model does not say which fish this index counts. Make it with "
                    "observations.Index.of, and fit again."
                )
            if own.selectivity or own.past_years:
                findings.problem(
                    f"{where}: this index is in the fit, which sets its selectivity and its past. "
                    "Remove those keys."
                )
        elif not own.se_log:
            findings.problem(
                f"{where}: the fit has no such index. {suggestion(index, fitted)} To add a new "
                "one, give it an se_log above zero."
            )
        elif own.selectivity and own.selectivity not in known:
            findings.problem(f"{where}: no such selectivity. {suggestion(own.selectivity, known)}")
        elif like := difflib.get_close_matches(index, fitted, 1):
            findings.warn(f"{where}: simulated as a new index. Did you mean the fit's '{like[0]}'?")
    sources = {sampled.name for sampled in model.programme.compositions}
    for source in config.compositions.keys() - sources:
        findings.problem(
            f"{name}, key 'compositions.{source}': the fit has no such source. "
            f"{suggestion(source, sorted(sources))}"
        )
