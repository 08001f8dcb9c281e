"""Which data the future will bring, how often and how good."""

import difflib
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfish._inputs.ssra.compositions.samples import samples_of
from jaxfish._inputs.ssra.config import IndexSettings
from jaxfish._inputs.ssra.parameters import with_own_errors
from jaxfish._inputs.ssra.stock import SPECIAL_SELECTIVITIES, Inputs
from jaxfish._mse.config import Config, IndexPlan, SamplePlan
from jaxfish._runtime.errors import Findings, suggestion
from jaxfish.models._ssra.at_age_problem import CATCH_CV
from jaxfish.models._ssra.problem import Problem, build_problem

_RECENT = 5  # observations, which set a series' usual gap and error
_LEAST_SILENCE = 3  # years without one, after which a series may count as ended
_NEW_INDEX_YEARS = 10
_TRACE = 1e-12  # of a catch, which marks a fleet as active and changes no mix of fleets


class Series(NamedTuple):
    data: str  # its table
    name: str
    last_year: int
    usual_gap: int
    every: int  # years, or 0 if it has ended
    precision: float  # its standard error, or its sample size
    new: bool = False


@dataclass(frozen=True)
class Monitoring:
    """Observations that have yet to be simulated have stand-ins, but their SEs and sizes hold."""

    past: Problem  # the fitted model, with any new indices
    whole: Problem  # with the future too, in the form that ``--method mode`` fits
    series: list[Series]

    @property
    def indices(self) -> list[Series]:
        """In the model's order."""
        return [one for one in self.series if one.data == "indices"]

    @property
    def continued_indices(self) -> list[str]:
        return [one.name for one in self.indices if one.every]


def plan(inputs: Inputs, config: Config, name: str, findings: Findings) -> Monitoring:
    if (indices := inputs.tables.get("indices")) is not None:
        inputs = replace(inputs, tables=inputs.tables | {"indices": with_own_errors(indices)})
    new = [index for index in config.indices if index not in inputs.index_names]
    _check(inputs, config, new, name, findings)
    findings.stop_if_any()
    inputs = _with_new_indices(inputs, {index: config.indices[index] for index in new})
    last, tables, series = int(inputs.catch.index[-1]), dict(inputs.tables), []
    end, (first_year, last_year) = last + config.years, inputs.reference_years
    active = inputs.catch.loc[first_year:last_year].sum() > 0
    active |= not active.any()

    def carry_on(
        role: str, label: str, rows: pd.DataFrame, column: str, *given: float | None
    ) -> None:
        lead = role == "gradients"  # which needs the year after its own
        one = _series(role, label, rows, column, last - lead, *given)
        if role.endswith("compositions") and not active.get(label, True):
            one = one._replace(every=0)
        series.append(one._replace(new=role == "indices" and label in new))
        years = range(one.last_year, end - lead + 1, one.every) if one.every else ()
        latest = rows[rows["year"] == one.last_year]
        # Several samples of one year keep their sizes in proportion.
        relative = latest[column] / latest[column].iloc[0] if "layout" in rows else 1
        latest = latest.assign(**{column: one.precision * relative})
        ahead = (latest.assign(year=year) for year in years if year > last - lead)
        tables[role] = pd.concat([tables[role], *ahead], ignore_index=True)

    for index in inputs.index_names:
        own, table = config.indices.get(index, IndexPlan()), inputs.tables["indices"]
        every = 1 if index in new and own.every is None else own.every
        carry_on("indices", index, table[table["index"] == index], "se_log", every, own.se_log)
    for role in ("gradients", "mortality"):
        if role in inputs.tables:
            carry_on(role, "", inputs.tables[role], "se", None, None)
    for kind, source, rows in samples_of(inputs.tables):
        asked = config.compositions.get(source, SamplePlan())
        role = f"{kind}_compositions"
        carry_on(role, source, rows, "sample_size", asked.every, asked.sample_size)
    for one in series:
        if not one.every:
            findings.note(
                f"{one.data} {one.name}".strip() + f": none are simulated after {one.last_year}."
            )
    ahead = np.arange(last + 1, end + 1)
    catch = pd.DataFrame({"year": ahead, **(_TRACE * active * inputs.catch.to_numpy().max())})
    catch[active.index[active]] += np.finfo("float32").tiny
    tables["catch"] = pd.concat([tables["catch"], catch], ignore_index=True)
    if (by_year := tables.get("life_history_by_year")) is not None:
        usual = by_year[by_year["year"].between(first_year, last_year)]
        mean = usual.groupby(["age", "sex"], sort=False, as_index=False).mean()
        tables["life_history_by_year"] = pd.concat([by_year, *(mean.assign(year=y) for y in ahead)])
    model = inputs.config.model
    kept = {"reference_years": inputs.reference_years, "catch_cv": model.catch_cv or CATCH_CV}
    settings = inputs.config.model_copy(update={"model": model.model_copy(update=kept)})
    whole = replace(inputs, config=settings, tables=tables)
    return Monitoring(build_problem(inputs), build_problem(whole), series)


def _series(
    role: str,
    name: str,
    rows: pd.DataFrame,
    column: str,
    latest: int,
    every: float | None,
    precision: float | None,
) -> Series:
    """One has ended if it has a single year, or has missed more than two of its turns."""
    recent = rows.groupby("year")[column].first().tail(_RECENT)
    last = int(recent.index[-1])
    gap = int(np.median(np.diff(recent.index))) if len(recent) > 1 else 1
    if every is None:
        every = gap * (len(recent) > 1 and latest - last <= max(2 * gap, _LEAST_SILENCE))
    usual = float(recent.median()) if precision is None else precision
    return Series(role, name, last, gap, int(every), usual)


def _check(inputs: Inputs, config: Config, new: list[str], name: str, findings: Findings) -> None:
    known = [*SPECIAL_SELECTIVITIES, *inputs.config.fleets]
    for index, own in config.indices.items():
        where = f"{name}, key 'indices.{index}'"
        if index not in new:
            if own.selectivity or own.past_years:
                findings.problem(
                    f"{where}: this index is in the fit, which sets its selectivity and its past. "
                    "Remove those keys."
                )
        elif not own.se_log:
            findings.problem(
                f"{where}: the fit has no such index. {suggestion(index, inputs.index_names)} To "
                "add a new one, give it an se_log above zero."
            )
        elif own.selectivity and own.selectivity not in known:
            findings.problem(f"{where}: no such selectivity. {suggestion(own.selectivity, known)}")
        elif like := difflib.get_close_matches(index, inputs.index_names, 1):
            findings.warn(f"{where}: simulated as a new index. Did you mean the fit's '{like[0]}'?")
    sources = {source for _, source, _ in samples_of(inputs.tables)}
    for source in config.compositions.keys() - sources:
        findings.problem(
            f"{name}, key 'compositions.{source}': the fit has no such source. "
            f"{suggestion(source, sorted(sources))}"
        )


def _with_new_indices(inputs: Inputs, new: dict[str, IndexPlan]) -> Inputs:
    """Their extra SD is fixed at zero, so the fit's draws still have a row for each parameter."""
    if not new:
        return inputs
    years = inputs.catch.index[::-1]
    frames, settings = [inputs.tables.get("indices")], dict(inputs.config.indices)
    for name, own in new.items():
        seen = sorted(years[: own.past_years or _NEW_INDEX_YEARS : own.every or 1])
        frames.append(
            pd.DataFrame({"year": seen, "index": name, "value": 1.0, "se_log": own.se_log})
        )
        settings[name] = IndexSettings.model_validate(
            {"selectivity": own.selectivity, "extra_sd": 0}
        )
    return replace(
        inputs,
        config=inputs.config.model_copy(update={"indices": settings}),
        tables=inputs.tables | {"indices": pd.concat(frames, ignore_index=True)},
    )
