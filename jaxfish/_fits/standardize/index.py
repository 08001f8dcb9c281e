"""From draws of the effects to the index and the reported parameters."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxfish._inputs.standardize.terms import Term
from jaxfish._io.summary import describe, index_table
from jaxfish.models._standardize.layout import Layout, Species

_REFERENCE_TOWS = 128
_CAPPED = 0.999  # the quantile


def by_stratum(layout: Layout, species: Species, effects: Any) -> np.ndarray:
    """Biomass by chain, draw, stratum and year, for the average vessel.

    With covariates, density is averaged over the same tows of a stratum in every year.
    """
    cells = effects.cells.astype(float)
    if layout.terms:
        cells = cells - effects.slopes @ layout.cell_covariates.T
    cells = cells.reshape(*cells.shape[:-1], *layout.shape)
    density = np.exp(cells[:, :, -1]) * (1 if layout.design.counted else expit(cells[:, :, 0]))
    if layout.terms:
        x = layout.covariates + layout.cell_covariates[layout.cell]
        for stratum in np.flatnonzero(species.counts.any(1)):
            reference, weights = _reference(x[layout.cell // len(layout.years) == stratum])
            shifts = np.exp(effects.slopes @ reference.T)
            for year in range(len(layout.years)):
                *odds, mean = np.moveaxis(np.exp(cells[..., stratum, year, None]) * shifts, 2, 0)
                present = odds[0] / (1 + odds[0]) if odds else 1
                density[..., stratum, year] = (present * mean) @ weights
    if layout.design.mixture:
        lift = effects.scalars["extreme_share"] * (effects.scalars["extreme_ratio"] - 1)
        density *= 1 + lift[..., None, None]
    return density * species.counts * (species.unit * layout.strata["area"].to_numpy()[:, None])


def table(layout: Layout, years: Any, name: str, draws: np.ndarray) -> pd.DataFrame:
    """An indices table of medians, from draws of shape (chain, draw, year).

    A scarce species' CV would hang on its one largest draw, and so on the seed, so the largest few
    are capped. Flat priors can give a truly wild tail, which is left for the CV to show.
    """
    cap = np.inf if layout.design.paper_priors else np.quantile(draws, _CAPPED, (0, 1))
    return index_table(years, name, np.minimum(draws, cap), np.median(draws, (0, 1)))


def parameters(layout: Layout, effects: Any) -> dict[str, np.ndarray]:
    """The reported parameters by name, each of shape (chain, draw)."""
    parts, named = layout.design.parts, {}
    names = {f"random_sd_{k}": f"{kind}_sd" for k, kind in enumerate(layout.random_kinds)}
    for name, draws in effects.scalars.items():
        if draws.ndim == 2:
            named[name] = draws
        elif not name.startswith("smooth"):
            named |= {f"{names.get(name, name)}_{x}": draws[..., p] for p, x in enumerate(parts)}
    if "correlation" in named:
        named["p_correlation_positive"] = 1.0 * (named["correlation"] > 0)
    splines = [term.name for term, _ in layout.terms if term.kind == "smooth"]
    for p, term, places in _terms_by_part(layout):
        for label, k in zip(term.labels, places, strict=False):
            named[f"slope_{parts[p]}_{label}"] = effects.slopes[..., p, k] / term.scale
        if term.name in splines:
            sds = effects.scalars[f"smooth_sd_{splines.index(term.name)}"]
            named[f"smooth_sd_{parts[p]}_{term.name}"] = sds[..., p]
    # A slash would split the name into groups in posterior.nc.
    return {name.replace("/", "_per_"): draws for name, draws in named.items()}


def covariate_effects(layout: Layout, name: str, effects: Any) -> pd.DataFrame:
    """Each covariate's effect on each part's predictor, about its average over the tows."""
    frames = []
    for p, term, places in _terms_by_part(layout):
        found = describe(effects.slopes[..., p, places] @ term.at_grid.T)
        keys = {"species": name, "covariate": term.name, "part": layout.design.parts[p]}
        where = {"level": "", "value": np.nan}
        where["level" if term.kind == "factor" else "value"] = term.grid
        frames.append(pd.DataFrame(keys | where | found))
    return pd.concat(frames, ignore_index=True)


def design_based(layout: Layout, name: str) -> pd.DataFrame:
    """The stratified mean and its SE by cell: empty without a tow, and the SE without two."""
    density, area = layout.density(name), layout.strata["area"].to_numpy()[:, None]
    tows = layout.by_cell(np.ones(len(density)))
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = layout.by_cell(density) / tows
        variance = layout.by_cell((density - mean.ravel()[layout.cell]) ** 2) / (tows - 1) / tows
    columns = {
        "tows": tows.astype(int),
        "positive_tows": layout.by_cell(1.0 * (density > 0)).astype(int),
    }
    columns |= {"design_based": area * mean, "design_based_se": area * np.sqrt(variance)}
    keys = {"stratum": np.repeat(layout.strata["stratum"].to_numpy(), len(layout.years))}
    keys["year"] = np.tile(layout.years, len(area))
    return pd.DataFrame({"species": name, **keys, **{k: x.ravel() for k, x in columns.items()}})


def _reference(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A stratum's distinct covariate values and their shares, or an even sample of many."""
    rows, counts = np.unique(x.round(9), axis=0, return_counts=True)
    if len(rows) <= _REFERENCE_TOWS:
        return rows, counts / counts.sum()
    ranks = (np.arange(_REFERENCE_TOWS) + 0.5) / _REFERENCE_TOWS * counts.sum()
    return rows[np.searchsorted(np.cumsum(counts), ranks)], np.full(
        _REFERENCE_TOWS, 1 / _REFERENCE_TOWS
    )


def _terms_by_part(layout: Layout) -> list[tuple[int, Term, np.ndarray]]:
    return [
        (p, term, places)
        for p, enters in enumerate(layout.covariate_parts)
        for term, places in layout.terms
        if enters[places[0]]
    ]
