"""From effects to the index and the named parameters: for one draw in JAX, or many in NumPy."""

from typing import Any

import numpy as np

from jaxfish._methods.standardize.inputs.survey import Effects
from jaxfish._methods.standardize.inputs.terms import Term
from jaxfish._methods.standardize.layout import Layout, Species
from jaxfish.observations._delta import expected

_REFERENCE_TOWS = 128


def by_stratum(layout: Layout, species: Species, effects: Effects) -> Any:
    """Biomass by stratum and year, on the last two axes, for the average vessel.

    With covariates, density is averaged over the same tows of a stratum in every year.
    """
    xp, cells = effects.cells.__array_namespace__(), effects.cells.astype(float)
    scalars = {name: x[..., None] for name, x in effects.scalars.items() if name.startswith("ext")}
    area = species.unit * layout.strata["area"].to_numpy()[:, None]
    if not layout.terms:
        density = expected(list(xp.moveaxis(cells, -2, 0)), scalars)
    else:
        cells, means = cells - effects.slopes @ layout.cell_covariates.T, []
        x, years = layout.covariates + layout.cell_covariates[layout.cell], len(layout.years)
        for stratum in range(len(area)):
            reference, weights = _reference(x[layout.cell // years == stratum])
            shifts = effects.slopes @ reference.T
            for cell in range(stratum * years, (stratum + 1) * years):
                predictors = xp.moveaxis(cells[..., cell, None] + shifts, -2, 0)
                means.append(expected(list(predictors), scalars) @ weights)
        density = xp.stack(means, axis=-1)
    return density.reshape(*density.shape[:-1], *layout.shape) * species.counts * area


def parameters(layout: Layout, effects: Effects) -> dict[str, Any]:
    """The reported parameters by name."""
    parts, named = layout.design.parts, {}
    names = {f"random_sd_{k}": f"{kind}_sd" for k, kind in enumerate(layout.random_kinds)}
    for name, draws in effects.scalars.items():
        if draws.ndim == effects.cells.ndim - 2:
            named[name] = draws
        elif not name.startswith("smooth"):
            named |= {f"{names.get(name, name)}_{x}": draws[..., p] for p, x in enumerate(parts)}
    if "correlation" in named:
        named["p_correlation_positive"] = 1.0 * (named["correlation"] > 0)
    splines = [term.name for term, _ in layout.terms if term.kind == "smooth"]
    for p, term, places in terms_by_part(layout):
        for label, k in zip(term.labels, places, strict=False):
            named[f"slope_{parts[p]}_{label}"] = effects.slopes[..., p, k] / term.scale
        if term.name in splines:
            sds = effects.scalars[f"smooth_sd_{splines.index(term.name)}"]
            named[f"smooth_sd_{parts[p]}_{term.name}"] = sds[..., p]
    # A slash would split the name into groups in posterior.nc.
    return {name.replace("/", "_per_"): draws for name, draws in named.items()}


def _reference(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A stratum's distinct covariate values and their shares, or an even sample of many."""
    rows, counts = np.unique(x.round(9), axis=0, return_counts=True)
    if len(rows) <= _REFERENCE_TOWS:
        return rows, counts / counts.sum()
    ranks = (np.arange(_REFERENCE_TOWS) + 0.5) / _REFERENCE_TOWS * counts.sum()
    return rows[np.searchsorted(np.cumsum(counts), ranks)], np.full(
        _REFERENCE_TOWS, 1 / _REFERENCE_TOWS
    )


def terms_by_part(layout: Layout) -> list[tuple[int, Term, np.ndarray]]:
    return [
        (p, term, places)
        for p, enters in enumerate(layout.covariate_parts)
        for term, places in layout.terms
        if enters[places[0]]
    ]
