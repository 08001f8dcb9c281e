"""What a fit of an ICES stock has besides the usual: its residuals at age, and its own checks."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxfish._io.checklist import Check, rounded, untested, warn_if
from jaxfish._methods.ices import residuals
from jaxfish._methods.ices.history import OWN_CURVES
from jaxfish._results.result import Result
from jaxfish._runtime.engine import Engine
from jaxfish._workflows.fit import laplace_run, mode_run, outputs
from jaxfish._workflows.fit.sample import Sample

if TYPE_CHECKING:
    from jaxfish._methods.ices.stock_model import IcesModel

ESTIMATE, KEY = "estimate", "ices"
_SDS = ("logSdLogFsta", "logSdLogN", "logSdLogObs", "sepFlogSd")
_ZERO, _FLAT = 0.01, 2.0  # an SD that is as good as none, and an SE of a log that says nothing
_COMPARED = ("ssb", "f", "recruits", ESTIMATE)
_FAR = 0.5  # in posterior SDs
_LEVEL, _LEAST_RESIDUALS = 0.01, 20  # the first is for all fleets together
_ASSUMED = Check(
    "assumed_curve",
    "warn",
    "Depletion, MSY and forecasts rest on a curve that is not the model's: a hockey stick that "
    "bends at the least SSB, at the mean recruits of all years. SSB, F and recruits do not.",
)


def with_outputs(engine: Engine, model: "IcesModel", sample: Sample, result: Result) -> Result:
    method, tables, checks = result.run["settings"]["method"], dict(result.tables), []
    estimate = sample
    if method == "hmc":
        estimate = laplace_run.run_laplace(engine, model.for_laplace())
        tables["laplace_comparison"] = _beside_laplace(engine, model, estimate, tables["summary"])
        checks.append(_distance_check(tables["laplace_comparison"], estimate))
    elif method == "laplace":
        checks += _parameter_checks(model, tables["summary"])
    tables["residuals_at_age"] = _residual_table(engine, model, estimate.values[0, 0])
    if method != "evaluate":
        checks.append(_residual_check(tables["residuals_at_age"]))
    checks += [_ASSUMED] * (model.design.curve not in OWN_CURVES)
    ages = model.stock.ages[slice(*model.design.mean_f_ages)]
    run = result.run | {
        KEY: {"mean_f_ages": ages[[0, -1]].tolist(), "digest": model.for_laplace().digest}
    }
    return replace(result, tables=tables, checks=result.checks + checks, run=run)


def _parameter_checks(model: "IcesModel", summary: pd.DataFrame) -> list[Check]:
    own = summary[summary["quantity"] == ESTIMATE].set_index("label")
    is_sd = own.index.str.startswith(_SDS)
    vanishing = is_sd & (np.exp(own["mode"]) < _ZERO)
    names = ", ".join(f"{x} ({model.meaning(x)})" for x in own.index[vanishing])
    loose = ", ".join(
        own.index[~vanishing & (own["sd"] > _FLAT) & ~own.index.str.startswith("sigmaObs")]
    )
    return [
        warn_if(
            "variances",
            names,
            f"The variance runs to zero in {names}, so the intervals are too narrow. Couple it "
            "with another in model.cfg, or use --method hmc.",
            "No variance runs to zero.",
        ),
        warn_if(
            "identified",
            loose,
            f"The data hardly inform {loose}: each has a standard error above {_FLAT:g}. Simplify "
            "the model, and do not trust reference points that rest on rec_pars among them.",
            f"Every parameter has a standard error below {_FLAT:g}.",
        ),
    ]


def _beside_laplace(
    engine: Engine, model: "IcesModel", laplace: Sample, summary: pd.DataFrame
) -> pd.DataFrame:
    draws = outputs.named_draws(model, laplace)[list(_COMPARED)]
    own = mode_run.with_mode(outputs.rows_of(engine, draws, laplace), draws)
    keys = ["quantity", "label", "year"]
    table = own[keys].assign(laplace=own["mode"], laplace_sd=own["sd"])
    table = table.merge(summary[[*keys, "median", "sd"]], on=keys)
    gaps = (table["laplace"] - table["median"]) / table["sd"]
    return table.assign(gap_in_sds=gaps, sd_ratio=table["laplace_sd"] / table["sd"])


def _distance_check(table: pd.DataFrame, laplace: Sample) -> Check:
    if not laplace.details["mode_converged"]:
        return untested("laplace_distance", "Laplace's method reached no maximum to compare with.")
    stock = table[table["quantity"] != ESTIMATE]
    worst, last = (
        stock.loc[stock["gap_in_sds"].abs().idxmax()],
        stock[stock["quantity"] == "ssb"].iloc[-1],
    )
    text = (
        f"Laplace's last SSB is {last['laplace'] / last['median'] - 1:+.1%} from the posterior "
        f"median, with {last['sd_ratio']:.2f} times its SD. Its largest gap in SSB, F or recruits "
        f"is {abs(worst['gap_in_sds']):.2f} SDs, for {worst['quantity']} in {worst['year']}."
    )
    return warn_if(
        "laplace_distance", abs(worst["gap_in_sds"]) > _FAR, f"{text} Prefer this fit.", text
    )


def _residual_table(engine: Engine, model: "IcesModel", values: np.ndarray) -> pd.DataFrame:
    """An index of biomass has no age."""
    data = model.for_laplace().data
    linear = engine.call(residuals.linearized, *engine.cast((data, values)), form=model.form)
    frames = []
    for fleet, cells in zip(model.design.fleets, data.cells, strict=True):
        ages = model.stock.ages[slice(*fleet.ages)] if fleet.follows is None else [pd.NA]
        observed = np.full((len(ages), len(model.years)), np.nan)
        observed[:, slice(*fleet.years)] = np.where(cells.seen > 0, np.exp(cells.logs), np.nan)
        rows = {"year": np.tile(model.years, len(ages)), "age": np.repeat(ages, len(model.years))}
        frames.append(pd.DataFrame({"fleet": fleet.site, **rows, "observed": observed.ravel()}))
    table = pd.concat(frames, ignore_index=True).astype({"age": "Int64"})
    seen = table["observed"].notna().to_numpy().reshape(-1, len(model.years)).T
    table["fitted"] = np.exp(linear.predicted).T.ravel()
    table["residual"] = residuals.one_step_ahead(linear, seen).T.ravel()
    return table.dropna(subset="observed").reset_index(drop=True)


def _residual_check(table: pd.DataFrame) -> Check:
    """Of a bias, and of a correlation between neighbouring ages or years."""
    scores = {}
    for fleet, own in table.groupby("fleet", sort=False):
        x = own.fillna({"age": 0}).pivot(index="year", columns="age", values="residual")
        x = x.reindex(range(x.index[0], x.index[-1] + 1)).to_numpy()
        x = x / np.sqrt(np.nanmean(x**2))
        tests = {
            "biased": x,
            "alike across ages": x[:, 1:] * x[:, :-1],
            "alike across years": x[1:] * x[:-1],
        }
        for fault, terms in tests.items():
            if (count := np.isfinite(terms).sum()) >= _LEAST_RESIDUALS:
                scores[fleet, fault] = np.nansum(terms) / np.sqrt(count)
    if not scores:
        return untested("one_step_ahead", "There are too few residuals.")
    faults = [
        f"{fleet} are {fault.replace('alike', 'opposed') if z < 0 else fault} (z = {rounded(z, 2)})"
        for (fleet, fault), z in scores.items()
        if 2 * ndtr(-abs(z)) < _LEVEL / len(scores)
    ]
    return warn_if(
        "one_step_ahead",
        faults,
        f"The one-step-ahead residuals of {', and those of '.join(faults)}. The intervals may be "
        "too narrow. For a correlation across ages, set obsCorStruct.",
        "The one-step-ahead residuals show no bias, and no correlation across ages or years.",
    )
