"""From the sites of a user's model to its sources of data, and the axes of its parameters."""

from typing import Any

import numpy as np
import pandas as pd

from jaxfish import observations
from jaxfish._methods.own.prior_draws import PriorDraws, Site
from jaxfish._runtime.errors import Findings, InputError
from jaxfish._workflows.contract import Source


def years_of(name: str, site: Site, years: np.ndarray) -> np.ndarray | None:
    """Those along its first axis: as stated, or else the model's if there are as many."""
    if site.years is None:
        return years if site.shape[:1] == years.shape else None
    stated = np.asarray(site.years)
    if stated.shape != site.shape[:1] or stated.dtype.kind not in "iuf" or (stated % 1).any():
        raise InputError(
            f"'{name}' has values of shape {site.shape}, and years of shape {stated.shape}. Give a "
            "whole year for each row."
        )
    if site.role == "observed" and len(outside := np.setdiff1d(stated, years)):
        raise InputError(f"'{name}' has data of {outside[0]:g}, outside {years[0]}-{years[-1]}.")
    return stated.astype(int)


def read(
    draws: PriorDraws, years: np.ndarray, findings: Findings
) -> tuple[list[Source], dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The sources, and by site their values and which rows are observations."""
    sources, observed, seen, priors = [], {}, {}, []
    for name, site in draws.sites.items():
        if site.role not in ("observed", "factor"):
            continue
        if site.role == "factor" or not is_constant(draws.values[name]):
            priors.append(name)
            continue
        observed[name], seen[name] = _without_gaps(name, site, draws)
        own = years_of(name, site, years) if site.has_rows else None
        sources.append(_source(name, site, draws, observed[name], seen[name], own))
    if priors:
        findings.note(
            f"These sites count as priors, so peels and self-tests keep them as they are: "
            f"{', '.join(priors)}. Any data belong in numpyro.sample(..., obs=...)."
        )
    return sources, observed, seen


def is_constant(draws: np.ndarray) -> bool:
    return np.array_equal(draws, np.broadcast_to(draws[0], draws.shape), equal_nan=True)


def labelled(
    draws: np.ndarray, years: np.ndarray | None, number: int
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """A site's draws with any axis of years and one of labels, and the coordinates of those."""
    dated = years is not None and len(set(years)) == len(years)
    axes: dict[str, Any] = {f"year_{number}": years} if dated else {}
    kept, rest = draws.shape[: 2 + dated], draws.shape[2 + dated :]
    if np.prod(rest) > 1:
        axes[f"element_{number}"] = [", ".join(map(str, place)) for place in np.ndindex(rest)]
    return (draws.reshape(kept + (-1,) * (len(axes) > dated)), *axes), axes


def _without_gaps(name: str, site: Site, draws: PriorDraws) -> tuple[np.ndarray, np.ndarray]:
    """A row of NaN is a gap. Another row stands in for it, and is masked."""
    values = draws.values[name][0]
    rows = values.reshape(len(values) if site.has_rows else 1, -1)
    gaps = np.isnan(rows).all(1)
    if gaps.all() or not np.isfinite(rows[~gaps]).all():
        remedy = "Only a whole row may be NaN, for a gap" if site.has_rows else "Leave those out"
        raise InputError(f"the data of '{name}' have values that are NaN or infinite. {remedy}.")
    if site.law is observations.Index and site.has_rows:
        gaps |= np.isnan(draws.precision[name][0])  # as where the model has masked it
        if (values[~gaps] <= 0).any():
            raise InputError(f"the index '{name}' is not above zero. Write NaN for a gap.")
    filled = np.where(gaps[:, None], rows[np.argmin(gaps)], rows).reshape(values.shape)
    return filled, ~gaps if site.has_rows else np.array(True)


def _source(
    name: str,
    site: Site,
    draws: PriorDraws,
    values: np.ndarray,
    seen: np.ndarray,
    years: np.ndarray | None,
) -> Source:
    rows = np.flatnonzero(seen)
    table = pd.DataFrame({"year": np.nan if years is None else years[rows], "row": rows})
    table["value"] = values[rows] if values.ndim == 1 and site.has_rows else np.nan
    yearly = years is not None and table["year"].is_unique
    if yearly and site.law is observations.Index:
        se = draws.precision[name]  # one that is estimated is all extra SD
        table["se"] = se[0, rows] if is_constant(se) else 0.0
        return Source("index", name, table.sort_values("year"), (name,))
    if yearly and site.law is observations.Composition and values.ndim == 2:
        return _composition(name, draws, values, table) or Source("other", name, table, (name,))
    return Source("other", name, table, (name,))


def _composition(
    name: str, draws: PriorDraws, values: np.ndarray, samples: pd.DataFrame
) -> Source | None:
    """Only one with a bin for each of the model's ages has bins that are known."""
    stock, sizes = draws.history.stock, draws.precision[name]
    if values.shape[1] != len(stock.biology.weight) or not is_constant(sizes):
        return None
    samples = samples[(values.sum(1) * sizes[0] > 0)[samples["row"]]].sort_values("year")
    ages = pd.DataFrame({"age": stock.first_age + np.arange(values.shape[1])})
    table, fish = samples.merge(ages, how="cross"), values[samples["row"]]
    table["value"] = (fish / fish.sum(1, keepdims=True)).ravel()
    return Source("age", name, table.assign(sample_size=sizes[0, table["row"]]), (name,))
