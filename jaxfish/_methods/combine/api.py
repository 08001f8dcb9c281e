"""``jaxfish.combine``."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array

from jaxfish._io.checklist import convergence_checks
from jaxfish._io.indices import read_indices
from jaxfish._io.source import TableSource
from jaxfish._io.summary import (
    describe,
    index_table,
    posterior_of,
    probability_rows,
    summarize,
    tidy,
)
from jaxfish._methods.combine import gibbs
from jaxfish._methods.combine import series as combine_series
from jaxfish._methods.combine.checks import linkage, trend_checks
from jaxfish._methods.combine.gibbs import Draw
from jaxfish._methods.combine.inputs import (
    Design,
    Layout,
    Priors,
    Settings,
    lay_out,
    linked_parts,
    read_settings,
    warn_of_recruits,
)
from jaxfish._results.result import Result, make_result
from jaxfish._runtime.engine import Engine, compile_quickly, room_for
from jaxfish._runtime.errors import Findings
from jaxfish.inference._diagnostics import autocorrelation_ess, r_hat

_GROUPS = 2  # of chains, which run side by side
_LEAST_ESS = 1000
_MOST_R_HAT = 1.02
_MOST_THINNING = 64


def combine(
    indices: TableSource,
    *,
    model: str = "level",
    priors: str | Mapping[str, Any] | None = None,
    trend: Sequence[str] = (),
    random_walk: Sequence[str] = (),
    uninformative: float = 0.0,
    leave_one_out: bool = False,
    draws: int | None = None,
    seed: int = 0,
    precision: int = 64,
    device: str = "auto",
    quiet: bool = True,
) -> Result:
    """Combine noisy indices of abundance into one.

    Args:
        indices: A path, pandas table or ``Source``: ``year, index, value``, ``cv`` or ``se_log``.
            Or a column for each index.
        model: "level" (Conn 2010) or "gradient" (Conn 2008).
        priors: "default", "paper" for Conn's, or changes such as ``{"process_sd_max": 2}``. Those
            are to the default, unless they include ``"preset": "paper"``.
        trend: The indices whose log catchability has a linear trend.
        random_walk: The indices whose log catchability is a random walk.
        uninformative: The prior probability that an index says nothing about abundance.
        leave_one_out: Whether to refit without each index in turn.
        draws: About how many draws to keep.

    Raises:
        InputError: If the table or a setting is wrong.
    """
    keys: dict[str, Any] = {"model": model, "priors": priors or {}, "uninformative": uninformative}
    keys |= {"trend": trend, "random_walk": random_walk}
    keys |= {"leave_one_out": leave_one_out} | ({} if draws is None else {"draws": draws})
    settings, findings = read_settings(keys), Findings()
    table = read_indices(indices, findings, need_errors=False)
    findings.stop_if_any()
    warn_of_recruits(table, findings)
    return fit(table, settings, Engine(seed, precision, device, quiet), findings)


def fit_arrays(
    key: Array,
    value: Array,
    se_log: Array,
    seen: Array,
    years: Array,
    priors: Priors,
    **static: Any,
) -> gibbs.Draw:
    """The whole fit as a pure function, from arrays by index and year. See ``gibbs.sample``."""
    series = combine_series.observed(
        static["design"], priors, (value, se_log, seen, years - years[0])
    )
    return gibbs.sample(key, series, priors, **static)


def _fit_masks(
    key: Array,
    masks: Array,
    arrays: Any,
    thin: Array,
    *,
    design: Design,
    chains: int,
    draws: int,
    known_thin: int | None,
) -> gibbs.Draw:
    """``fit_arrays`` for a batch of choices of which observations count."""
    value, se_log, years, priors = arrays
    one = partial(fit_arrays, design=design, chains=chains, draws=draws, thin=known_thin or thin)
    keys = jax.random.split(key, len(masks))
    return jax.vmap(one, (0, None, None, 0, None, None))(keys, value, se_log, masks, years, priors)


compile_quickly(_fit_masks, seldom_run=True)


def fit(table: pd.DataFrame, settings: Settings, engine: Engine, findings: Findings) -> Result:
    layout = lay_out(table, settings, findings)
    parts, thin = linked_parts(layout.seen, layout.design.gradient), 1
    while True:
        draws = _sample(engine, layout, layout.seen[None], settings.draws, thin)[0]
        posterior = _named_draws(layout, draws, parts)
        names = [str(name) for name in posterior.data_vars]
        rows = partial(summarize, posterior, ess=autocorrelation_ess, r_hat=r_hat)
        summary = tidy(engine.map(rows, [[name] for name in names]))
        least = min(_LEAST_ESS, settings.draws // 4)
        checks = convergence_checks(summary, least, _MOST_R_HAT, "Raise --draws.")
        if thin >= _MOST_THINNING or all(check.status == "pass" for check in checks):
            break
        thin *= 4
    used = parts >= 0
    labels = [f"combined_{k + 1}" if parts.max() else "combined" for k in parts[used]]
    index = posterior["index"].to_numpy()
    rates = summary[summary["quantity"] == "lambda"]
    tables = {
        "summary": probability_rows(summary, "p_uninformative"),
        "index": index_table(layout.years[used], labels, index, index.mean((0, 1), dtype=float)),
        "gradients": rates[["year", "mean", "sd"]]
        .set_axis(["year", "lambda", "se"], axis=1)
        .reset_index(drop=True),
        "residuals": _residuals(layout, draws),
        "inputs/indices": table,
    }
    if layout.seen.all():
        mean = (layout.value / layout.value.mean(1, keepdims=True)).mean(0)
        tables["arithmetic_mean"] = pd.DataFrame({"year": layout.years, "value": mean})
    if settings.leave_one_out:
        tables["sensitivity"] = _leave_one_out(engine, layout, draws, settings.draws // 4, thin)
    if len(layout.names) > 1 or parts.max():
        checks.append(linkage(layout, parts))
    checks += trend_checks(layout, draws, parts, np.log(index))
    record = {"settings": settings.model_dump(), "sampler": {"thinning": thin}}
    return make_result("combine", tables, posterior, checks, findings, **record, **engine.record())


def _sample(engine: Engine, layout: Layout, masks: np.ndarray, draws: int, thin: int) -> list[Any]:
    """For each mask, draws of shape (chain, draw, ...)."""
    chains = min(32, max(4, draws // 800)) if engine.on_cpu else 128
    draws = max(draws, 200 * chains * _GROUPS)  # a GPU has room for more than were asked for
    shape: dict[str, object] = {
        "design": layout.design,
        "chains": chains,
        "draws": math.ceil(draws / chains / _GROUPS),
    }
    idle = room_for(len(layout.years)) - len(layout.years)

    def padded(x: np.ndarray, mode: Literal["edge", "constant"] = "edge") -> np.ndarray:
        return np.pad(x * 1.0, [(0, 0)] * (x.ndim - 1) + [(0, idle)], mode)

    given = map(padded, (layout.value, layout.se_log, layout.years))
    arrays = engine.cast((padded(masks, "constant"), (*given, layout.priors)))
    # A GPU would wait for the host at each sweep, unless their number is compiled in.
    shape["known_thin"] = None if engine.on_cpu else thin
    groups = engine.map(
        lambda g: engine.call(_fit_masks, engine.key(g), *arrays, np.int32(thin), **shape),
        range(_GROUPS),
    )
    joined = [
        np.concatenate(x, 2).swapaxes(1, 2) for x in zip(*(g[:-1] for g in groups), strict=True)
    ]
    offsets = np.mean([group.offset for group in groups], 0)
    real = np.s_[..., : offsets.shape[-1] - idle]
    by_chain = (gibbs.Draw(*one) for one in zip(*joined, offsets, strict=True))
    return [one._replace(signal=one.signal[real], offset=one.offset[real]) for one in by_chain]


def _named_draws(layout: Layout, draws: Draw, parts: np.ndarray) -> xr.Dataset:
    design, names, years = layout.design, np.array(layout.names), layout.years[parts >= 0]
    index = combine_series.scaled_index(design, draws.signal, parts)
    steps = combine_series.yearly_steps(layout.years, parts)
    informs = (layout.seen[:, 1:] & layout.seen[:, :-1]).any(1) | (not design.gradient)
    variables: dict[str, tuple[Any, ...]] = {"index": (index, "year")}
    if len(steps):
        variables["lambda"] = index[..., steps + 1] / index[..., steps], "lambda_year"
    variables["process_sd"] = np.exp(draws.log_process_sd[..., informs]), "series"
    if design.trends:
        variables["catchability_trend"] = draws.trend, "trend_series"
    if design.walks:
        variables["catchability_walk_sd"] = np.exp(draws.log_walk_sd), "walk_series"
    if design.mixture:
        variables["p_uninformative"] = (1 - draws.informative).astype(np.int8), "series"
    return posterior_of(
        variables,
        year=years,
        lambda_year=years[steps],
        series=names[informs],
        trend_series=names[list(design.trends)],
        walk_series=names[list(design.walks)],
    )


def _residuals(layout: Layout, draws: Any) -> pd.DataFrame:
    """Each observation against its posterior mean, in units of its total SD."""
    priors, signal = layout.priors, draws.signal.reshape(-1, draws.signal.shape[-1])
    series = combine_series.observed(
        layout.design, priors, (layout.value, layout.se_log, layout.seen, layout.years)
    )
    observed, variance, seen = map(np.asarray, series[:3])
    if layout.design.gradient:
        fitted = np.broadcast_to(signal.mean(0), seen.shape)
        error = observed - fitted
    else:
        loadings = draws.informative.reshape(len(signal), -1)
        fitted = draws.offset + loadings.T @ signal / len(signal)
        error = observed - fitted
        observed, fitted = np.exp(priors.nu_mean + priors.chi_mean + np.stack([observed, fitted]))
    sd = np.sqrt(variance + np.exp(2 * np.median(draws.log_process_sd, (0, 1)))[:, None])
    i, t = np.nonzero(seen)
    columns = {"observed": observed, "fitted": fitted, "sd": sd, "residual": error / sd}
    keys = {"index": np.array(layout.names)[i], "year": layout.years[t]}
    return pd.DataFrame(keys | {name: x[seen] for name, x in columns.items()})


def _leave_one_out(
    engine: Engine, layout: Layout, full: Draw, draws: int, thin: int
) -> pd.DataFrame:
    """The index without each series, beside the full one scaled over the same years."""
    masks = layout.seen & ~np.eye(len(layout.names), dtype=bool)[..., None]
    frames = []
    for name, mask, refit in zip(
        layout.names, masks, _sample(engine, layout, masks, draws, thin), strict=True
    ):
        parts = linked_parts(mask, layout.design.gradient)
        if (parts >= 0).any():
            index = combine_series.scaled_index(layout.design, refit.signal, parts)
            fit = describe(index)
            everything = combine_series.scaled_index(layout.design, full.signal, parts).mean((0, 1))
            keys = {
                "left_out": name,
                "year": layout.years[parts >= 0],
                "part": parts[parts >= 0] + 1,
            }
            values = {"value": fit["mean"], "lower": fit["lower"], "upper": fit["upper"]}
            values |= {"with_all": everything, "change": fit["mean"] / everything - 1}
            frames.append(pd.DataFrame(keys | values | {"ess": autocorrelation_ess(index)}))
    return pd.concat(frames, ignore_index=True)
