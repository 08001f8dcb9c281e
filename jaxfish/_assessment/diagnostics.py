"""Diagnostics that need refits: peels, hindcasts, profiles, and data left out."""

from typing import Annotated, Literal

import jax
import numpy as np
import pandas as pd
from pydantic import Field
from scipy.special import ndtr, ndtri

from jaxfish._assessment import leaving_out, refits, verdicts
from jaxfish._assessment.modes import Modes
from jaxfish._assessment.profiles import PARAMETERS, profiles
from jaxfish._assessment.refits import Refit
from jaxfish._assessment.sources import sources_of, without
from jaxfish._fits.ssra.outputs import index_predictions
from jaxfish._io.checklist import Check, untested
from jaxfish._io.config import Positive, Section, Whole
from jaxfish._io.summary import describe
from jaxfish._results.result import Result
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings
from jaxfish.models._ssra.problem import Problem, estimated

_QUANTITIES = ("ssb", "f", "depletion", "recruits")
_LEAST_YEARS = 3

_Values = Annotated[list[Positive], Field(min_length=2, max_length=100)]


class Settings(Section):
    peels: Annotated[Whole, Field(ge=0, le=20)] = 5
    stages: Annotated[Whole, Field(ge=4, le=500)] = 10
    leave_one_out: bool = True
    profiles: bool | None = None  # by default, of a catch-at-age model, or if values are given
    profile_values: dict[Literal[PARAMETERS], _Values] = {}  # type: ignore[valid-type]

    def check(self, problem: Problem, name: str, findings: Findings) -> None:
        most = np.inf if problem.model.recruitment == "ricker" else 1
        if not all(0.2 < x <= most for x in self.profile_values.get("steepness", ())):
            findings.problem(
                f"{name}, key 'diagnostics.profile_values.steepness': give values above 0.2, and "
                "for Beverton-Holt at most 1."
            )


def diagnose(
    problem: Problem, fit: Result, settings: Settings, engine: Engine
) -> tuple[dict[str, pd.DataFrame], list[Check]]:
    years = problem.recorded_years
    ends = [
        int(years[-1]) - p for p in range(1, min(settings.peels, len(years) - _LEAST_YEARS) + 1)
    ]
    sources = sources_of(problem)
    sources = sources if settings.leave_one_out and len(sources) > 1 else []
    runs: dict[str, leaving_out.Run] = {}
    if problem.model.at_age:
        method, prior = fit.run["settings"]["method"], None
        peels = [refits.at_age(engine, problem, end, method, settings.stages) for end in ends]
    else:
        others = [without(problem.data, source).years for source in sources]
        prior, *rest = refits.by_smc(engine, problem, ends, settings.stages, others)
        peels, whole = rest[: len(ends)], {str(k): x.to_numpy() for k, x in fit.posterior.items()}
        runs[leaving_out.NOTHING] = whole, fit.converged
        for source, one in zip(sources, rest[len(ends) :], strict=True):
            runs[source.label] = one.yearly, bool(one.ess >= verdicts.LEAST_ESS)
    tables = {"prior_posterior": _prior_posterior(problem, fit, prior)}
    sizes = [one.ess for one in (prior, *peels) if one]
    checks = [verdicts.refit_check(sizes)] if sizes else []
    if ends:
        tables["retrospective"] = _retrospective(fit, dict(zip(ends, peels, strict=True)), years)
        tables["mohns_rho"] = mohns_rho(tables["retrospective"])
        tables["hindcast"] = _hindcast(problem, dict(zip(ends, peels, strict=True)))
        tables["mase"] = mase(tables["hindcast"], problem.inputs.index_names)
        reliable = fit.converged and not any(one.ess < verdicts.LEAST_ESS for one in peels)
        priors = [prior.year for prior in problem.inputs.config.priors.depletion]
        gaps = _gaps(tables["retrospective"])["ssb"]
        checks += [
            verdicts.retrospective_check(gaps, problem.informed_years, priors, reliable),
            verdicts.hindcast_check(tables["mase"], reliable),
        ]
    elif settings.peels:
        checks.append(untested("retrospective", f"{len(years)} years are too few to peel."))
    usual = bool(problem.model.at_age or settings.profile_values)
    if profiled := usual if settings.profiles is None else settings.profiles:
        modes = Modes(engine, problem)
        tables["profiles"], verdict = profiles(modes, fit, settings.profile_values)
        checks.append(verdict)
    if sources:
        runs = runs or leaving_out.by_mode(modes if profiled else Modes(engine, problem))
        table = tables["leave_one_out"] = leaving_out.table(runs, years)
        if not problem.model.at_age:
            _take_from_summary(table, table["left_out"] == leaving_out.NOTHING, "value", fit)
        checks.append(leaving_out.check(tables["leave_one_out"]))
    return tables, checks


def mohns_rho(retrospective: pd.DataFrame) -> pd.DataFrame:
    """The mean over peels of the relative gap to the full fit, in each peel's last year."""
    rho = _gaps(retrospective).groupby("quantity", sort=False).agg(["mean", "count"])
    return rho.set_axis(["mohns_rho", "peels"], axis=1).reset_index()


def _gaps(retrospective: pd.DataFrame) -> pd.Series:
    """By quantity and last year."""
    peeled = retrospective["peel"] > 0
    tips = retrospective[peeled & (retrospective["year"] == retrospective["last_year"])]
    both = tips.merge(retrospective[~peeled], on=["quantity", "year"], suffixes=("", "_full"))
    both = both.set_index(["quantity", "last_year"])
    return both["median"] / both["median_full"] - 1


def mase(hindcast: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """The mean absolute error of the logs, over that of carrying the last observation forward."""
    rows = []
    for name in dict.fromkeys([*names, *hindcast["label"]]):
        own = hindcast[hindcast["label"] == name]
        errors = [
            np.abs(np.log((own[c] / own["observed"]).astype(float))).mean()
            for c in ("predicted", "naive")
        ]
        rows.append((name, errors[0] / errors[1] if errors[1] > 0 else np.nan, len(own)))
    return pd.DataFrame(rows, columns=["label", "mase", "predictions"]).astype(
        {"mase": float, "predictions": int}
    )


def _retrospective(fit: Result, peels: dict[int, Refit], years: np.ndarray) -> pd.DataFrame:
    frames = []
    for end, draws in {
        int(years[-1]): {q: fit.posterior[q].to_numpy() for q in _QUANTITIES},
        **{end: one.yearly for end, one in peels.items()},
    }.items():
        for quantity in _QUANTITIES:
            found = describe(draws[quantity][..., years <= end])
            keys = {
                "peel": years[-1] - end,
                "last_year": end,
                "quantity": quantity,
                "year": years[years <= end],
            }
            frames.append(pd.DataFrame(keys | {k: found[k] for k in ("median", "lower", "upper")}))
    table = pd.concat(frames, ignore_index=True)
    _take_from_summary(table, table["peel"] == 0, "median", fit)
    return table


def _take_from_summary(table: pd.DataFrame, whole: pd.Series, median: str, fit: Result) -> None:
    """The rows of the ``whole`` fit. Its summary rests on every draw, and not only those kept."""
    rows = table.loc[whole, ["quantity", "year"]].merge(fit.summary, how="left")
    table.loc[whole, [median, "lower", "upper"]] = rows[["median", "lower", "upper"]].to_numpy()


def _hindcast(problem: Problem, peels: dict[int, Refit]) -> pd.DataFrame:
    """Each peel's prediction of the next year's observations, given that year's catch."""
    observed = jax.tree.map(lambda x: x[problem.model.lead_in - 1 :], problem.data.years)
    rows = []
    for end, draws in peels.items():
        t = end + 1 - problem.recorded_years[0]
        seen = (observed.index_seen > 0) & (problem.recorded_years <= end)[:, None]
        for i in np.flatnonzero(observed.index_seen[t] * seen.any(0)):
            predicted = index_predictions(problem, draws.abundances, draws.parameters, seen)[
                ..., t, i
            ]
            logs = (
                observed.log_index[t, i],
                np.median(predicted),
                observed.log_index[seen[:, i], i][-1],
            )
            rows.append((problem.inputs.index_names[i], end + 1, *np.exp(logs)))
        if observed.gradient_precision[t]:
            ratio = np.median(draws.abundances[..., t, 0] / draws.abundances[..., t - 1, 0])
            rows.append(("gradients", end + 1, observed.gradient[t], ratio, 1.0))
    table = pd.DataFrame(rows, columns=["label", "year", "observed", "predicted", "naive"])
    types = {"year": int} | dict.fromkeys(table.columns[2:], float)
    return table.astype(types).sort_values(["label", "year"], ignore_index=True)


def _prior_posterior(problem: Problem, fit: Result, filtered: Refit | None) -> pd.DataFrame:
    """Percentiles of each parameter: its prior, that given the catches alone, and its posterior."""
    levels, frames = np.arange(0.005, 1, 0.01).round(3), []
    for k, label, prior in estimated(problem):
        scores = {
            "catch_filtered": filtered.scores[..., k] if filtered else np.nan,
            "posterior": fit.posterior["score"][..., k],
        }
        shares = {"prior": levels} | {
            key: np.quantile(ndtr(np.asarray(x, float)), levels) for key, x in scores.items()
        }
        values = {key: prior.at_score(ndtri(x)) for key, x in shares.items()}
        frames.append(pd.DataFrame({"parameter": label, "probability": levels, **values}))
    columns = ["parameter", "probability", "prior", "catch_filtered", "posterior"]
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=columns)
