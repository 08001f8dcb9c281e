"""Likelihood profiles: the fit to each source of data, with one parameter held at each value."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxfish._io.checklist import Check, untested, warn_if
from jaxfish._results.result import Result
from jaxfish._workflows.diagnostics.modes import Mode, Modes, Variant, better
from jaxfish._workflows.fit.estimate import components

_USUAL = ("r0", "m_multiplier", "natural_mortality", "steepness")
_POINTS = 11
_LEAST_REACH = 1.3  # of the profile of R0, as a factor either side of its median


def profiles(
    modes: Modes, fit: Result, asked: Mapping[str, Sequence[float]]
) -> tuple[dict[str, pd.DataFrame], Check]:
    """All values of all parameters in one batch, and then again from their neighbours' ends."""
    names = [x for x in modes.model.profiled if x in asked or x in _USUAL]
    grids = {x: asked.get(x) or _grid(fit, x, modes.model.ricker) for x in names}
    points = [(name, value) for name, grid in grids.items() for value in sorted(set(grid))]
    if not points:
        reason = f"The model has none of {', '.join(_USUAL)}: give diagnostics.profile_values."
        return {}, untested("profiles", reason)
    variants = [_held(modes, *point) for point in points]
    best = modes.of(variants)
    for side in (-1, 1):
        beside = np.clip(np.arange(len(points)) + side, 0, len(points) - 1)
        starts = [best[j if points[j][0] == points[k][0] else k] for k, j in enumerate(beside)]
        best = list(map(better, best, modes.of(variants, [x.end.position for x in starts])))
    idle = [modes.model.holding(modes.unchanged.data, *point)[1] for point in points]
    best = modes.finished(variants, best, idle)
    rows = [
        (*point, source, -float(value), float(mode.yearly["depletion"][-1]), modes.reached(mode))
        for point, mode in zip(points, best, strict=True)
        for source, value in _by_source(modes, mode).items()
    ]
    columns = ["parameter", "value", "source", "change", "depletion", "converged"]
    table = pd.DataFrame(rows, columns=columns)
    sound = table["change"].where(table["converged"])
    table["change"] -= sound.groupby([table["parameter"], table["source"]]).transform("min")
    failed = sum(not modes.reached(mode) for mode in best)
    return {"profiles": table}, warn_if(
        "profiles",
        failed,
        f"{failed} of {len(best)} points of the profiles found no mode. They are marked in "
        "profiles.csv, and are not drawn.",
        f"All {len(best)} points of the profiles found their modes.",
    )


def _grid(fit: Result, name: str, ricker: bool) -> Sequence[float]:
    if name == "r0":
        low, middle, high = np.quantile(fit.posterior["r0"], [0.005, 0.5, 0.995])
        ends = min(low, middle / _LEAST_REACH), max(high, middle * _LEAST_REACH)
        return [float(f"{x:.3g}") for x in np.geomspace(*ends, _POINTS)]
    middle = float(fit.posterior[name].median()) if name in fit.posterior else 1.0
    if name == "natural_mortality":
        return [float(f"{x:.3g}") for x in middle * np.linspace(0.7, 1.3, _POINTS)]
    if name == "m_multiplier":
        return (round(middle, 2) * np.linspace(0.5, 1.5, _POINTS)).round(3).tolist()
    return np.linspace(0.3, max(1.0, 2 * middle * ricker), _POINTS).round(3).tolist()


def _held(modes: Modes, name: str, value: float) -> Variant:
    data, held = modes.unchanged
    data, idle = modes.model.holding(data, name, value)
    return Variant._make([data, np.maximum(held, np.arange(len(held)) == idle)])


def _by_source(modes: Modes, mode: Mode) -> dict[str, float]:
    terms, whole = components(modes.model, mode.terms), float(mode.end.log_density)
    shown = [source.label for source in modes.model.sources] + ["catch", "recruitment"]
    parts = {name: terms[name] for name in shown if name in terms}
    return {"total": whole, **parts, "other priors": whole - sum(parts.values())}
