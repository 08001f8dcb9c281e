"""From an SSRA sample to named draws, the summary, and the fit to each observation."""

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, ArrayLike
from scipy.special import ndtri

from jaxfish._fits.ssra.sample import Sample
from jaxfish._inputs.ssra.parameters import extra_sd_name, with_own_errors
from jaxfish._inputs.ssra.stock import fleets_of
from jaxfish._io.summary import describe, posterior_of, probability_rows, summarize, tidy
from jaxfish._runtime.engine import Engine
from jaxfish.inference._priors import Prior
from jaxfish.models._ssra.design import Parameters
from jaxfish.models._ssra.problem import Problem, parameter_labels, parameter_names
from jaxfish.models._ssra.trajectory import stored_sizes
from jaxfish.observations._index import fitted_log_q

BOTH = "p_overfished_and_overfishing"
_NOT_SUMMARIZED = ("score", "innovation", "initial_innovation", "ramp_f")
_AXES = {"index_extra_sd": "index", "composition_theta": "composition"}
_AXES |= dict.fromkeys(("selectivity_plateau", "selectivity_fall_width"), "dome")


def named_draws(problem: Problem, sample: Sample) -> xr.Dataset:
    history, labels, at_age = sample.history, parameter_labels(problem), problem.data.at_age
    f, ssb = history.past.fleet_f.sum(-1), history.past.ssb
    shown = [name for name in problem.stated_priors if name not in labels]
    if problem.priors["m_multiplier"] == 1:
        shown.remove("m_multiplier")
    variables: dict[str, tuple] = {name: (history.parameters[name],) for name in shown}
    axes = {}
    for quantity in dict.fromkeys(quantity for quantity, _ in labels.values()):
        own = {label: history.parameters[k] for k, (q, label) in labels.items() if q == quantity}
        axes[axis := _AXES.get(quantity, "block")] = list(own)
        variables[quantity] = np.stack(list(own.values()), -1), axis
    variables |= {name: (getattr(history, name),) for name in ("ssb0", "msy", "f_msy", "ssb_msy")}
    variables["p_overfished"] = ((ssb[..., -1] < history.ssb_msy).astype(np.int8),)
    variables["p_overfishing"] = ((f[..., -1] > history.f_msy).astype(np.int8),)
    yearly: dict[str, object] = {
        "ssb": ssb,
        "f": f,
        "recruits": history.past.recruits,
        "depletion": ssb / history.ssb0[..., None],
        "ssb_over_ssb_msy": ssb / history.ssb_msy[..., None],
        "f_over_f_msy": f / history.f_msy[..., None],
        "recruitment_deviation": history.past.deviations,
    }
    selectivity = problem.data.biology.selectivity
    if at_age and np.any(at_age.in_numbers):
        yearly["catch"] = sample.catch
    if at_age or len(selectivity) > 1 or selectivity.max() != 1:  # else it is f itself
        yearly["apical_f"] = history.past.apical_f
    variables |= {name: (draws, "year") for name, draws in yearly.items()}
    if history.past.fleet_f.shape[-1] > 1:
        variables["fleet_f"] = np.swapaxes(history.past.fleet_f, -1, -2), "fleet", "year"
    # These determine a draw, with any F, so that it can be projected or simulated from later.
    scores, innovations, initial, every_f = np.split(
        sample.values, np.cumsum(stored_sizes(problem.model, problem.data)), -1
    )
    ramp_f = every_f[..., : (problem.model.lead_in - 1) * len(selectivity)]
    stored = {
        "score": (scores, "parameter"),
        "innovation": (innovations, "innovation_year"),
        "initial_innovation": (initial, "initial_age"),
        "ramp_f": (ramp_f, "ramp_year_and_fleet"),
    }
    variables |= {name: pair for name, pair in stored.items() if pair[0].size}
    return posterior_of(
        variables,
        year=problem.recorded_years,
        innovation_year=problem.recorded_years[1:],
        initial_age=problem.model.first_age + np.arange(initial.shape[-1]),
        fleet=list(fleets_of(problem.inputs.config)),
        parameter=problem.model.free,
        **axes,
    )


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
    names = [str(name) for name in draws.data_vars if name not in _NOT_SUMMARIZED]
    rows = engine.map(lambda name: summarize(draws, [name], sample.ess, sample.r_hat), names)
    return probability_rows(tidy(rows), "p_overfished", "p_overfishing", BOTH)


def summary_of(engine: Engine, posterior: xr.Dataset, sample: Sample) -> pd.DataFrame:
    rows = [rows_of(engine, posterior, sample)]
    evidence = {
        "quantity": "log_evidence",
        "mean": sample.log_evidence,
        "sd": sample.log_evidence_error,
    }
    rows += [pd.DataFrame([evidence])] * (sample.log_evidence is not None)
    return tidy(rows)


def index_predictions(
    problem: Problem, abundances: Array | np.ndarray, parameters: Parameters, seen: np.ndarray
) -> np.ndarray:
    """By chain, draw, year and index, log(q * abundance), with q fitted where ``seen``."""
    years, first = problem.data.years, problem.model.lead_in - 1
    found = np.full((*seen.shape, *abundances.shape[:2]), np.nan)
    for i, k in enumerate(problem.model.index_abundances):
        rows, own = np.flatnonzero(seen[:, i]), np.moveaxis(np.log(abundances[..., k]), -1, 0)
        if years.index_loadings is not None:
            own = own + years.shared_errors(parameters)[first:, i]
        observed, variance = (
            x[first + rows, i, None, None] for x in (years.log_index, years.index_variance)
        )
        if len(rows):
            weight = 1 / (variance + parameters[extra_sd_name(i)] ** 2)
            found[:, i] = own + fitted_log_q(observed - own[rows], weight, 0)
    return np.moveaxis(found, (0, 1), (2, 3))


def fitted_table(problem: Problem, sample: Sample) -> pd.DataFrame:
    """Every observation beside the posterior of what the model predicts for it."""
    tables, history, first = problem.inputs.tables, sample.history, problem.recorded_years[0]
    frames = []

    def add(kind: str, table: pd.DataFrame, column: str, se: object, draws: ArrayLike) -> None:
        fit = describe(np.asarray(draws))
        scale = np.log if kind == "index" else np.asarray
        frame = {"data": kind, "label": table.get("index", ""), "year": table["year"]}
        frame |= {"observed": table[column], "se": se, "fitted": fit["median"]}
        frame |= {"lower": fit["lower"], "upper": fit["upper"]}
        residual = (scale(table[column]) - scale(fit["median"])) / se
        frames.append(pd.DataFrame(frame | {"residual": residual}))

    if (table := tables.get("indices")) is not None:
        seen = np.asarray(problem.data.years.index_seen[problem.model.lead_in - 1 :]) > 0
        which = pd.Index(problem.inputs.index_names).get_indexer(table["index"])
        extra = np.array(
            [np.median(history.parameters[extra_sd_name(i)]) for i in range(seen.shape[1])]
        )
        draws = np.exp(
            index_predictions(problem, history.past.abundances, history.parameters, seen)[
                ..., table["year"] - first, which
            ]
        )
        add(
            "index", table, "value", np.hypot(with_own_errors(table)["se_log"], extra[which]), draws
        )
    if (table := tables.get("gradients")) is not None:
        biomass, rows = history.past.abundances[..., 0], table["year"].to_numpy() - first
        se = np.maximum(table["se"], problem.inputs.config.model.gradient_se_floor)
        add("gradient", table, "lambda", se, biomass[..., rows + 1] / biomass[..., rows])
    if (table := tables.get("mortality")) is not None:
        z = np.asarray(history.past.mortality)[..., table["year"] - first]
        add("mortality", table, "z", table["se"], z)
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()


def prior_record(problem: Problem) -> dict[str, object]:
    """Each prior as it was understood, for ``run.json``."""

    def record(prior: Prior) -> dict[str, object]:
        lower, median, upper = prior.at_score(ndtri([0.025, 0.5, 0.975]))
        percentiles = prior.at_score(ndtri(np.linspace(0, 1, 101).clip(1e-3, 1 - 1e-3)))
        return {
            "family": prior.family,
            "lower": lower,
            "median": median,
            "upper": upper,
            "percentiles": percentiles,
        }

    names, priors = parameter_names(problem, problem.priors), problem.stated_priors
    return {names[k]: record(p) if isinstance(p, Prior) else p for k, p in priors.items()}
