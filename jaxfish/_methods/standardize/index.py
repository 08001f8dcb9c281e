"""From draws of the effects to the tables of the index and the covariates."""

from typing import Any

import numpy as np
import pandas as pd

from jaxfish._io.summary import describe, index_table
from jaxfish._methods.standardize.layout import Layout
from jaxfish._methods.standardize.quantities import terms_by_part

_CAPPED = 0.999  # the quantile


def table(layout: Layout, years: Any, name: str, draws: np.ndarray) -> pd.DataFrame:
    """An indices table of medians, from draws of shape (chain, draw, year).

    A scarce species' CV would hang on its one largest draw, and so on the seed, so the largest few
    are capped. Flat priors can give a truly wild tail, which is left for the CV to show.
    """
    cap = np.inf if layout.design.paper_priors else np.quantile(draws, _CAPPED, (0, 1))
    return index_table(years, name, np.minimum(draws, cap), np.median(draws, (0, 1)))


def covariate_effects(layout: Layout, name: str, effects: Any) -> pd.DataFrame:
    """Each covariate's effect on each part's predictor, about its average over the tows."""
    frames = []
    for p, term, places in terms_by_part(layout):
        described = describe(effects.slopes[..., p, places] @ term.at_grid.T)
        keys = {"species": name, "covariate": term.name, "part": layout.design.parts[p]}
        where = {"level": "", "value": np.nan}
        where["level" if term.kind == "factor" else "value"] = term.grid
        frames.append(pd.DataFrame(keys | where | described))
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
