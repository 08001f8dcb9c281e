"""The warnings about a species' data and fit, by year and for the checklist."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxfish._io.checklist import Check
from jaxfish._methods.standardize.layout import Layout, Species

_FEW_POSITIVES = 20
_LARGEST_CV = 2.0
_OUTLIER = 50  # times the mean of the other positive tows
_DESIGN_RATIO = 5.0
_BINS = 10
_BENT_SHARE = 0.01  # of the residuals' variance


def year_flags(
    layout: Layout, species: Species, totals: pd.DataFrame, cells: pd.DataFrame
) -> dict[str, Any]:
    """For each flag of ``index.csv``, the years that carry it, and what it means."""
    tows, positives = (
        cells[name].to_numpy().reshape(layout.shape) for name in ("tows", "positive_tows")
    )
    gaps = (tows == 0) & positives.any(1, keepdims=True)
    filled = (
        "have no estimate, and count as zero"
        if (gaps & ~species.counts).any()
        else "are predicted by the model"
    )
    resting = (
        "are left out of the index" if layout.design.paper_priors else "rest largely on the prior"
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.abs(np.log(totals["value"] / totals["design_based"]))
    apart = (ratio > np.log(_DESIGN_RATIO)) & positives.any(0)
    return {
        "no_positive_tow": (~positives.any(0), f"have no positive tow, and {resting}"),
        "unsampled_stratum": (gaps.any(0), f"have unsampled strata, which {filled}"),
        "imprecise": (
            totals["cv"] > _LARGEST_CV,
            f"have a CV above {_LARGEST_CV:g}: do not use them. Pool with the default priors, or "
            "merge strata",
        ),
        "far_from_design_based": (
            apart,
            f"differ from the design-based estimate by a factor above {_DESIGN_RATIO:g}",
        ),
    }


def data_checks(
    layout: Layout, species: Species, flags: dict[str, Any], tables: dict[str, pd.DataFrame]
) -> list[Check]:
    density, strata = layout.density(species.name), layout.strata["stratum"].to_numpy()
    positives, warnings = layout.by_cell(1.0 * (density > 0)).sum(1), {}
    if (positives == 0).any():
        warnings["empty_strata"] = (
            f"Never caught in strata {_listed(strata[positives == 0])}, which count as zero."
        )
    if (positives == 1).any():
        warnings["thin_strata"] = (
            f"Strata {_listed(strata[positives == 1])} have a single positive tow each."
        )
    if positives.sum() < _FEW_POSITIVES:
        warnings["few_positives"] = (
            f"Only {positives.sum():.0f} tows are positive, so the priors shape the index."
        )
    top = int(np.argmax(density))
    others = (density.sum() - density[top]) / max(positives.sum() - 1, 1)
    if others and density[top] > _OUTLIER * others:
        warnings["extreme_tow"] = (
            f"The tow in row {layout.tows['row'][top]} ({layout.tows['year'][top]}) has "
            f"{density[top] / others:,.0f} times the mean density of the other positive tows. "
            "Check it, and compare with --mixture."
        )
    for name, (years, meaning) in flags.items():
        if years.any():
            warnings[name] = f"Years {_listed(layout.years[years])} {meaning}."
    warnings |= _bent_covariates(layout, tables["residuals"])
    predictive = tables["predictive_checks"]
    odd = predictive["statistic"][np.abs(predictive["p_value"] - 0.5) > 0.494]
    if len(odd):
        warnings["predictive"] = (
            f"Simulated surveys almost never match the observed {', '.join(odd)}. "
            "Compare with another --family, or --mixture."
        )
    checks = [Check(f"{species.name}: {name}", "warn", text) for name, text in warnings.items()]
    return checks or [
        Check(f"{species.name}: data", "pass", "Nothing awkward in the data or the fit.")
    ]


def _bent_covariates(layout: Layout, residuals: pd.DataFrame) -> dict[str, str]:
    """Warnings of the covariates with a single slope whose residuals depend on their value."""
    warnings = {}
    # All tows show the first part best, and those with a catch the second.
    chosen = [residuals] + [residuals[residuals["positive"]]] * (not layout.design.counted)
    for term, places in layout.terms:
        for own, enters in zip(chosen, layout.covariate_parts[:, places[0]], strict=True):
            if term.kind == "linear" and enters and _bends(term.columns[own.index, 0], own):
                warnings[f"bent_{term.name}"] = (
                    f"One slope does not describe the effect of {term.name}, so its changes "
                    f"between years may pass for abundance. Add --smooth {term.name}, or "
                    f"--factors {term.name} if its values are categories."
                )
    return warnings


def _bends(x: np.ndarray, residuals: pd.DataFrame) -> bool:
    """Whether residuals' means in bins of x leave a straight line, clearly and by enough."""
    y, edges = residuals["residual"].to_numpy(), np.quantile(x, np.linspace(0, 1, _BINS + 1)[1:-1])
    bins = np.unique(np.searchsorted(edges, x), return_inverse=True)[1]
    count = np.bincount(bins)
    if len(count) < 3 or len(x) < 5 * _BINS:
        return False
    left = y - np.polyval(np.polyfit(x, y, 1), x)
    explained = np.sum(np.bincount(bins, left) ** 2 / count) / left.var()
    return bool(chdtrc(len(count) - 1, explained) < 1e-4 and explained > _BENT_SHARE * len(x))


def _listed(items: Iterable[Any]) -> str:
    return ", ".join(map(str, sorted(items)))
