"""Likelihood profiles: the fit to each source of data, with one parameter held at each value."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxfish._assessment.modes import Mode, Modes, Variant, better
from jaxfish._assessment.sources import sources_of
from jaxfish._io.checklist import Check, warn_if
from jaxfish._results.result import Result

PARAMETERS = ("r0", "m_multiplier", "steepness")
_POINTS = 11
_LEAST_REACH = 1.3  # of the profile of R0, as a factor either side of its median


def profiles(
    modes: Modes, fit: Result, given: Mapping[str, Sequence[float]]
) -> tuple[pd.DataFrame, Check]:
    """All values of all parameters in one batch, and then again from their neighbours' ends."""
    points = [
        (name, x) for name in PARAMETERS for x in sorted(set(given.get(name) or _grid(fit, name)))
    ]
    variants = [_held(modes, *point) for point in points]
    found = modes.of(variants)
    for side in (-1, 1):
        beside = np.clip(np.arange(len(points)) + side, 0, len(points) - 1)
        starts = [found[j if points[j][0] == points[k][0] else k] for k, j in enumerate(beside)]
        found = list(map(better, found, modes.of(variants, [x.end.position for x in starts])))
    rows = [
        (*point, source, -float(value), float(mode.yearly["depletion"][-1]), modes.reached(mode))
        for point, mode in zip(points, found, strict=True)
        for source, value in _by_source(modes, mode).items()
    ]
    columns = ["parameter", "value", "source", "change", "depletion", "converged"]
    table = pd.DataFrame(rows, columns=columns)
    sound = table["change"].where(table["converged"])
    table["change"] -= sound.groupby([table["parameter"], table["source"]]).transform("min")
    failed = sum(not modes.reached(mode) for mode in found)
    return table, warn_if(
        "profiles",
        failed,
        f"{failed} of {len(found)} points of the profiles found no mode. They are marked in "
        "profiles.csv, and are not drawn.",
        f"All {len(found)} points of the profiles found their modes.",
    )


def _grid(fit: Result, name: str) -> Sequence[float]:
    if name == "r0":
        low, middle, high = np.quantile(fit.posterior["r0"], [0.005, 0.5, 0.995])
        ends = min(low, middle / _LEAST_REACH), max(high, middle * _LEAST_REACH)
        return [float(f"{x:.3g}") for x in np.geomspace(*ends, _POINTS)]
    middle = float(fit.posterior[name].median()) if name in fit.posterior else 1.0
    if name == "m_multiplier":
        return (round(middle, 2) * np.linspace(0.5, 1.5, _POINTS)).round(3).tolist()
    ricker = fit.run["settings"]["model"]["recruitment"] == "ricker"
    return np.linspace(0.3, max(1.0, 2 * middle * ricker), _POINTS).round(3).tolist()


def _held(modes: Modes, name: str, value: float) -> Variant:
    """A parameter that is estimated gets a prior of one value, and its score is held."""
    (data, held), free = modes.unchanged, modes.problem.model.free
    if name not in free:
        return Variant(data._replace(fixed=data.fixed | {name: np.float64(value)}), held)  # type: ignore[arg-type]
    own = np.arange(len(held)) == free.index(name)
    tables = np.where(own[: len(free), None], value, data.tables)
    return Variant._make([data._replace(tables=tables), np.maximum(held, own)])  # type: ignore[arg-type]


def _by_source(modes: Modes, mode: Mode) -> dict[str, float]:
    terms = {name: np.atleast_1d(x) for name, x in mode.terms.items()}
    parts = {x.label: terms[x.term][x.place] for x in sources_of(modes.problem)}
    parts |= {name: terms[name].sum() for name in ("catch", "recruitment")}
    whole = float(mode.end.log_density)
    return {"total": whole, **parts, "other priors": whole - sum(parts.values())}
