"""From a sample to named draws, the summary, and the fit to each observation."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from scipy.special import ndtri

from jaxfish._io.summary import describe, posterior_of, probability_rows, summarize, tidy
from jaxfish._runtime.engine import Engine
from jaxfish._workflows.contract import Quantiles, Source, StockModel, Variables
from jaxfish._workflows.fit.sample import Sample
from jaxfish._workflows.sites import Prediction
from jaxfish.observations._index import fitted_log_q

BOTH = "p_overfished_and_overfishing"
PROBABILITIES = ("p_overfished", "p_overfishing", BOTH)
# The quantities and axes that every fit may have, whatever its model.
STANDARD_NAMES = {
    *("ssb0", "msy", "f_msy", "ssb_msy", "log_evidence", *PROBABILITIES),
    *("ssb", "f", "recruits", "depletion", "ssb_over_ssb_msy", "f_over_f_msy"),
    *("recruitment_deviation", "catch", "apical_f", "fleet_f", "fleet_catch"),
    *("total_biomass", "spr", "dynamic_ssb0", "vulnerable_biomass"),
    *("chain", "draw", "year", "fleet", "score", "parameter", "coordinate"),
}


def named_draws(model: StockModel, sample: Sample, stored: bool = False) -> xr.Dataset:
    """Those of the summary, and if ``stored`` those too that only rebuild a draw."""
    status, (parameters, others, labels) = sample.status, model.variables(sample)
    yearly = status.yearly() | {"recruitment_deviation": status.past.deviations}
    yearly |= {
        name: getattr(status.past, name) for name in ("catch", "apical_f") if name in model.shows
    }
    variables: Variables = {x: (getattr(status, x),) for x in ("ssb0", "msy", "f_msy", "ssb_msy")}
    variables["p_overfished"] = ((yearly["ssb"][..., -1] < status.ssb_msy).astype(np.int8),)
    variables["p_overfishing"] = ((yearly["f"][..., -1] > status.f_msy).astype(np.int8),)
    variables |= {name: (draws, "year") for name, draws in yearly.items()}
    if model.catch.shape[1] > 1:
        variables["fleet_f"] = np.swapaxes(status.past.fleet_f, -1, -2), "fleet", "year"
    variables = parameters | variables | (others if stored else {})
    return posterior_of(variables, year=model.years, fleet=list(model.catch), **labels)


def in_chains(posterior: xr.Dataset, chains: int) -> xr.Dataset:
    """With a chain for each island, along which each particle's draws follow one another.

    Other programs take chains to be independent, and particles with one ancestor are not.
    """
    variables = {
        str(name): (x.to_numpy().reshape(chains, -1, *x.shape[2:]), *x.dims[2:])
        for name, x in posterior.data_vars.items()
    }
    labels = {
        str(k): x.to_numpy() for k, x in posterior.coords.items() if k not in ("chain", "draw")
    }
    return posterior_of(variables, **labels)


def rows_of(engine: Engine, draws: xr.Dataset, sample: Sample) -> pd.DataFrame:
    names = [str(name) for name in draws.data_vars]
    rows = engine.map(lambda name: summarize(draws, [name], sample.ess, sample.r_hat), names)
    return probability_rows(tidy(rows), *PROBABILITIES)


def least_ess(engine: Engine, draws: xr.Dataset, sample: Sample) -> float:
    """Of all but the probabilities. It is zero if nothing varies."""
    arrays = [x.to_numpy() for name, x in draws.data_vars.items() if name not in PROBABILITIES]
    with np.errstate(invalid="ignore", over="ignore"):
        sizes = np.concatenate(engine.map(lambda x: np.ravel(sample.ess(x)), arrays))
    return float(np.nan_to_num(np.fmin.reduce(sizes)))


def summary_of(engine: Engine, posterior: xr.Dataset, sample: Sample) -> pd.DataFrame:
    rows = [rows_of(engine, posterior, sample)]
    evidence = {
        "quantity": "log_evidence",
        "mean": sample.log_evidence,
        "sd": sample.log_evidence_error,
    }
    rows += [pd.DataFrame([evidence])] * (sample.log_evidence is not None)
    return tidy(rows)


def fitted_values(
    source: Source, predicted: Prediction, known: np.ndarray | slice = slice(None)
) -> Float[np.ndarray, "draw observation"]:
    """Each draw's prediction of a source. An index's catchability is fitted where ``known``."""
    rows = source.table["row"].to_numpy()
    expected = np.asarray(predicted.mean)[:, rows]
    if source.kind != "index" or source.has_scale:
        return expected
    residuals = np.log(source.table["value"].to_numpy() / expected)
    precision = 1 / np.asarray(predicted.variance)[:, rows]
    return expected * np.exp(fitted_log_q(residuals[:, known], precision[:, known]))[:, None]


def fitted_table(model: StockModel, predicted: Mapping[str, Prediction]) -> pd.DataFrame:
    """Every yearly observation beside the posterior of what the model predicts for it."""
    frames = []
    for source in model.sources:
        own, table = predicted.get(source.sites[0]), source.table
        if own is None or own.variance is None or table["year"].isna().any():
            continue
        fit = describe(fitted_values(source, own)[None])
        se = np.sqrt(np.median(np.asarray(own.variance)[:, table["row"]], 0), dtype=float)
        scale = np.log if source.kind == "index" else np.asarray
        frame = {"data": source.kind, "label": source.name, "year": table["year"]}
        frame |= {"observed": table["value"], "se": se, "fitted": fit["median"]}
        frame |= {"lower": fit["lower"], "upper": fit["upper"]}
        residual = (scale(table["value"]) - scale(fit["median"])) / se
        frames.append(pd.DataFrame(frame | {"residual": residual}))
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()


def prior_record(prior: Quantiles) -> dict[str, object]:
    """A prior as it was understood, for ``run.json``."""
    lower, median, upper = prior.at_score(ndtri([0.025, 0.5, 0.975]))
    percentiles = prior.at_score(ndtri(np.linspace(0, 1, 101).clip(1e-3, 1 - 1e-3)))
    bands = {"lower": lower, "median": median, "upper": upper, "percentiles": percentiles}
    return {"family": prior.family, **bands}
