"""Diagnostics that need refits: peels, hindcasts, profiles, and data left out."""

from collections.abc import Mapping
from functools import cache, partial
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.special import ndtr, ndtri

from jaxfish._io.checklist import Check, untested
from jaxfish._io.config import Number, Section, Whole
from jaxfish._results.result import Result
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings, InputError, suggestion
from jaxfish._workflows.contract import MarkovForm, Source, StockModel
from jaxfish._workflows.diagnostics import leaving_out, retrospective, verdicts
from jaxfish._workflows.diagnostics.jitters import jitters
from jaxfish._workflows.diagnostics.marginals import fitter
from jaxfish._workflows.diagnostics.modes import Modes
from jaxfish._workflows.diagnostics.profiles import profiles
from jaxfish._workflows.diagnostics.refits import Refit, Refits, peels

_LEAST_YEARS = 3
_JITTERS = 10

_Values = Annotated[list[Number], Field(min_length=2, max_length=100)]
Outcome = tuple[dict[str, pd.DataFrame], list[Check]]


class Settings(Section):
    peels: Annotated[Whole, Field(ge=0, le=20)] = 5
    stages: Annotated[Whole, Field(ge=4, le=500)] = 10
    leave_one_out: bool = True
    jitters: Annotated[Whole, Field(ge=0, le=1000)] | None = None
    profiles: bool | None = None  # by default, of a fit by gradients, or if values are given
    method: Literal["laplace", "mode"] | None = None  # of those, and of leaving data out
    profile_values: dict[str, _Values] = {}

    def check(self, model: StockModel, name: str, findings: Findings) -> None:
        if self.jitters and model.phases is None:
            findings.problem(
                f"{name}, key 'diagnostics.jitters': this model's mode is always sought from many "
                "starts. Remove the key."
            )
        if self.method == "mode" and isinstance(model.form, MarkovForm):
            findings.problem(
                f"{name}, key 'diagnostics.method': this model has no joint mode. Remove the key."
            )
        for parameter, values in self.profile_values.items():
            where = f"{name}, key 'diagnostics.profile_values.{parameter}'"
            if parameter not in model.profiled:
                known = suggestion(parameter, model.profiled)
                findings.problem(f"{where}: no such parameter can be profiled. {known}")
                continue
            low, high = model.profiled[parameter]
            if not all(low < x <= high for x in values):
                most = f", and at most {high:g}" * bool(np.isfinite(high))
                findings.problem(f"{where}: give values above {low:g}{most}.")


def calls_for(model: StockModel, engine: Engine) -> list[partial[Any]]:
    """For ``Engine.prepare``, after a fit by gradients."""
    return [
        *model.next_catch_calls(engine, retrospective.HINDCAST_DRAWS),
        *Modes.calls(engine, model),
    ]


def diagnose(model: StockModel, fit: Result, settings: Settings, engine: Engine) -> Outcome:
    ends, unpeeled = _ends(model, settings.peels)
    sources = [source for source in model.sources if source.sites != ("catch",)]
    sources = sources if settings.leave_one_out and len(sources) > 1 else []
    own = model.own_refits(engine, ends, sources, settings.stages)
    refits = own or Refits(
        peels(engine, model, ends, fit.run["settings"]["method"], settings.stages)
    )
    tables = {"prior_posterior": _prior_posterior(model, fit, refits.blind_scores)}
    sizes = [x for x in (refits.blind_ess, *(one.ess for one in refits.peels)) if x is not None]
    checks = [verdicts.refit_check(sizes)] if sizes else []
    by_mode = fit.run["settings"]["method"] == "mode" or model.phases is not None
    method = settings.method or ("mode" if by_mode else "laplace")
    fitters = cache(partial(fitter, engine, model))
    outcomes, modes = [(tables, checks + unpeeled)], partial(fitters, method)
    if ends:
        outcomes.append(_peeled(engine, model, fit, dict(zip(ends, refits.peels, strict=True))))
    usual = not own or bool(settings.profile_values)
    if usual if settings.profiles is None else settings.profiles:
        profiled, verdict = profiles(modes(), fit, settings.profile_values)
        outcomes.append((profiled, [verdict]))
    if model.phases is not None and settings.jitters != 0:
        outcomes.append(jitters(fitters("mode"), settings.jitters or _JITTERS))
    if sources:
        table = _left_out(fit, sources, own, model.years) if own else _by_mode(modes(), sources)
        relative = not isinstance(model.form, MarkovForm)  # whose SSBmsy may rest on no curve
        verdict = leaving_out.check(table, *() if own else (modes().name, relative))
        outcomes.append(({"leave_one_out": table}, [verdict]))
    return (
        {name: table for some, _ in outcomes for name, table in some.items()},
        [check for _, some in outcomes for check in some],
    )


def _ends(model: StockModel, peels: int) -> tuple[list[int], list[Check]]:
    """Each peel's last year, or else why there is none."""
    count = len(model.years)
    ends = [int(model.years[-1]) - k for k in range(1, min(peels, count - _LEAST_YEARS) + 1)]
    if not ends:
        return [], [untested("retrospective", f"{count} years are too few to peel.")] * bool(peels)
    try:
        model.peeled(ends[0])
    except InputError as reason:
        return [], [untested("retrospective", str(reason))]
    return ends, []


def _peeled(engine: Engine, model: StockModel, fit: Result, peels: Mapping[int, Refit]) -> Outcome:
    paths = retrospective.trajectories(fit, peels, model.years)
    hindcast = retrospective.hindcast(engine, model, peels)
    mase = retrospective.mase(hindcast, [x.name for x in model.sources if x.kind == "index"])
    tables = {"retrospective": paths, "mohns_rho": retrospective.mohns_rho(paths)}
    reliable = fit.converged and not any(one.ess < verdicts.LEAST_ESS for one in peels.values())
    gaps = retrospective.gaps(paths)["ssb"]
    return tables | {"hindcast": hindcast, "mase": mase}, [
        verdicts.retrospective_check(gaps, model.informed_years, model.prior_years, reliable),
        verdicts.hindcast_check(mase, reliable),
    ]


def _by_mode(modes: Modes, sources: list[Source]) -> pd.DataFrame:
    return leaving_out.table(leaving_out.by_mode(modes, sources), modes.model.years)


def _left_out(fit: Result, sources: list[Source], own: Refits, years: np.ndarray) -> pd.DataFrame:
    runs = {
        source.label: (one.yearly, bool(one.ess >= verdicts.LEAST_ESS))
        for source, one in zip(sources, own.left_out, strict=True)
    }
    others = leaving_out.table(runs, years)
    whole = retrospective.summarized(fit, leaving_out.QUANTITIES).rename(
        columns={"median": "value"}
    )
    whole = whole.assign(left_out=leaving_out.NOTHING, converged=fit.converged)
    return pd.concat([whole[others.columns], others], ignore_index=True)


def _prior_posterior(
    model: StockModel, fit: Result, blind: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    """Percentiles of each parameter: its prior, that given the catches alone, and its posterior."""
    levels, frames = np.arange(0.005, 1, 0.01).round(3), []
    posterior = model.prior_scores(fit.posterior)
    for label, prior in model.priors.items():
        scores = {"catch_filtered": blind.get(label, np.nan), "posterior": posterior[label]}
        shares = {"prior": levels} | {
            key: np.quantile(ndtr(np.asarray(x, float)), levels) for key, x in scores.items()
        }
        values = {key: prior.at_score(ndtri(x)) for key, x in shares.items()}
        frames.append(pd.DataFrame({"parameter": label, "probability": levels, **values}))
    columns = ["parameter", "probability", "prior", "catch_filtered", "posterior"]
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=columns)
