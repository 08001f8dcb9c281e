"""Diagnostics that need refits: retrospective peels, hindcasts and the catch-filtered prior."""

from typing import Annotated, Any

import jax
import numpy as np
import pandas as pd
from jax import Array, lax
from pydantic import Field
from scipy.special import ndtr, ndtri

from jaxfish._assessment import verdicts
from jaxfish._cpu.rows import total
from jaxfish._fits.ssra.outputs import index_predictions
from jaxfish._io.checklist import Check, untested
from jaxfish._io.config import Section, Whole
from jaxfish._io.summary import describe
from jaxfish._results.result import Result
from jaxfish._runtime.engine import Engine
from jaxfish.inference import _smc_driver as smc_driver
from jaxfish.inference._diagnostics import island_ess
from jaxfish.models._ssra.design import Data, Years
from jaxfish.models._ssra.problem import Problem, parameter_names
from jaxfish.models._ssra.replay import run_years
from jaxfish.models._ssra.sequential import Model

_QUANTITIES = ("ssb", "f", "depletion", "recruits")
_PARTICLES = 384
_LEAST_YEARS = 3


class Settings(Section):
    peels: Annotated[Whole, Field(ge=0, le=20)] = 5
    stages: Annotated[Whole, Field(ge=4, le=500)] = 10


def refit_batch(
    keys: Array,
    batch: Years,
    data: Data,
    *,
    model: Model,
    particles: int,
    stages: int,
    lanes: int | None,
) -> Any:
    """Fit each set of ``Years`` in ``batch``, and run its draws through all the real catches."""

    def one(inputs: Any) -> Any:
        key, years = inputs
        chains = smc_driver.sample(
            key, data._replace(years=years), model=model, particles=particles, stages=stages
        )

        def history(values: Array) -> dict[str, Any]:
            state, run = run_years(model, data, values)
            found = {
                "ssb": run.ssb,
                "f": total(run.fleet_f.swapaxes(0, 1)),
                "depletion": run.ssb / state.ssb0,
                "recruits": run.recruits,
            }
            return found | {
                "abundances": run.abundances,
                "free": state.free,
                "score": values[: model.parameters],
            }

        return lax.map(history, chains.values), chains.reached_posterior

    return lax.map(one, (keys, batch), batch_size=lanes)


def diagnose(
    problem: Problem, fit: Result, settings: Settings, engine: Engine
) -> tuple[dict[str, pd.DataFrame], list[Check]]:
    years = problem.recorded_years
    ends = [
        int(years[-1]) - p for p in range(1, min(settings.peels, len(years) - _LEAST_YEARS) + 1)
    ]
    prior, *peels = _refit(
        engine,
        problem,
        [_without_data(problem, -1), *(_peeled(problem, end) for end in ends)],
        settings,
    )
    tables = {"prior_posterior": _prior_posterior(problem, fit, prior)}
    sizes = [
        np.nanmin(island_ess(r["ssb"][..., years <= end], 2), initial=np.inf)
        if r["finished"]
        else 0
        for r, end in zip([prior, *peels], [years[-1], *ends], strict=True)
    ]
    checks = [verdicts.refit_check(sizes)]
    if ends:
        tables["retrospective"] = _retrospective(fit, dict(zip(ends, peels, strict=True)), years)
        tables["mohns_rho"] = mohns_rho(tables["retrospective"])
        tables["hindcast"] = _hindcast(problem, dict(zip(ends, peels, strict=True)))
        tables["mase"] = mase(tables["hindcast"], problem.inputs.index_names)
        reliable = fit.converged and min(sizes[1:]) >= verdicts.LEAST_ESS
        priors = [prior.year for prior in problem.inputs.config.priors.depletion]
        gaps = _gaps(tables["retrospective"])["ssb"]
        checks += [
            verdicts.retrospective_check(gaps, problem.informed_years, priors, reliable),
            verdicts.hindcast_check(tables["mase"], reliable),
        ]
    elif settings.peels:
        checks.append(untested("retrospective", f"{len(years)} years are too few to peel."))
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


def _without_data(problem: Problem, after: int) -> Years:
    years, kept = problem.data.years, problem.years <= after
    return years._replace(
        gradient_precision=years.gradient_precision * kept,
        z_precision=years.z_precision * kept,
        index_seen=years.index_seen * kept[:, None],
    )


def _peeled(problem: Problem, end: int) -> Years:
    """The years after ``end`` have no catch, bounds or data, so that every peel has one shape."""
    years, kept = _without_data(problem, end), problem.years <= end
    return years._replace(
        catch=years.catch * kept[:, None],
        f_low=years.f_low * kept,
        depletion_seen=years.depletion_seen * kept[:, None],
    )


def _refit(
    engine: Engine, problem: Problem, sets: list[Years], settings: Settings
) -> list[dict[str, Any]]:
    """For each set, draws of shape (chain, draw, ...). Each worker takes one batch."""
    size = -(-len(sets) // engine.workers)
    batches = np.resize(np.arange(len(sets)), (-(-len(sets) // size), size))
    static = {
        "model": problem.model,
        "particles": _PARTICLES,
        "stages": settings.stages,
        "lanes": None if engine.on_cpu else size,
    }

    def run(numbers: np.ndarray) -> Any:
        arrays = jax.tree.map(lambda *x: np.stack(x), *(sets[k] for k in numbers)), problem.data
        return engine.call(
            refit_batch, engine.keys((6, int(k)) for k in numbers), *engine.cast(arrays), **static
        )

    draws, finished = jax.tree.map(lambda *x: np.concatenate(x), *engine.map(run, list(batches)))
    return [
        jax.tree.map(lambda x, k=k: np.moveaxis(x[k], -1, 0), draws) | {"finished": finished[k]}
        for k in range(len(sets))
    ]


def _retrospective(fit: Result, peels: dict[int, Any], years: np.ndarray) -> pd.DataFrame:
    frames = []
    for end, draws in {
        int(years[-1]): {q: fit.posterior[q].to_numpy() for q in _QUANTITIES},
        **peels,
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
    return pd.concat(frames, ignore_index=True)


def _hindcast(problem: Problem, peels: dict[int, Any]) -> pd.DataFrame:
    """Each peel's prediction of the next year's observations, given that year's catch."""
    observed = jax.tree.map(lambda x: x[problem.model.lead_in - 1 :], problem.data.years)
    rows = []
    for end, draws in peels.items():
        t = end + 1 - problem.recorded_years[0]
        seen = (observed.index_seen > 0) & (problem.recorded_years <= end)[:, None]
        for i in np.flatnonzero(observed.index_seen[t] * seen.any(0)):
            predicted = index_predictions(
                problem, draws["abundances"], problem.data.fixed | draws["free"], seen
            )[..., t, i]
            logs = (
                observed.log_index[t, i],
                np.median(predicted),
                observed.log_index[seen[:, i], i][-1],
            )
            rows.append((problem.inputs.index_names[i], end + 1, *np.exp(logs)))
        if observed.gradient_precision[t]:
            ratio = np.median(draws["abundances"][..., t, 0] / draws["abundances"][..., t - 1, 0])
            rows.append(("gradients", end + 1, observed.gradient[t], ratio, 1.0))
    table = pd.DataFrame(rows, columns=["label", "year", "observed", "predicted", "naive"])
    types = {"year": int} | dict.fromkeys(table.columns[2:], float)
    return table.astype(types).sort_values(["label", "year"], ignore_index=True)


def _prior_posterior(problem: Problem, fit: Result, filtered: dict[str, Any]) -> pd.DataFrame:
    """Percentiles of each parameter: its prior, that given the catches alone, and its posterior."""
    levels, frames = np.arange(0.005, 1, 0.01).round(3), []
    for k, (name, label) in enumerate(parameter_names(problem, problem.model.free).items()):
        scores = {
            "catch_filtered": filtered["score"][..., k],
            "posterior": fit.posterior["score"][..., k],
        }
        shares = {"prior": levels} | {
            key: np.quantile(ndtr(np.asarray(x, float)), levels) for key, x in scores.items()
        }
        values = {key: problem.priors[name].at_score(ndtri(x)) for key, x in shares.items()}  # type: ignore[union-attr]
        frames.append(pd.DataFrame({"parameter": label, "probability": levels, **values}))
    columns = ["parameter", "probability", "prior", "catch_filtered", "posterior"]
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=columns)
