"""The model's columns for each covariate: a slope, a factor's indicators, or a penalized spline."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from jaxfish._methods.standardize.inputs.settings import Settings, among

MOST_FIXED_LEVELS = 50  # a factor with more is a random effect
FEWEST_KNOTS = 4
_KNOTS = 10
_GRID = 41  # values at which a numeric covariate's effect is reported


@dataclass(frozen=True)
class Term:
    """Columns average zero over the tows. A spline's first is its slope, and the rest bend it."""

    name: str
    kind: Literal["linear", "factor", "smooth"]
    columns: np.ndarray  # [tow, column]
    labels: list[str]  # of the columns that are not penalized
    scale: float  # of the covariate, in one unit of those columns
    grid: np.ndarray  # [value]: the levels, or values across the range
    at_grid: np.ndarray  # [value, column]


def terms_of(tows: pd.DataFrame, settings: Settings) -> list[Term]:
    terms, random = [], random_effects(tows, settings)
    for name in settings.covariates:
        if pd.api.types.is_numeric_dtype(tows[name]):
            terms.append(_numeric(name, tows[name].to_numpy(float), among(name, settings.smooth)))
        elif [name] not in random.values():
            terms.append(_factor(name, tows[name].to_numpy(object)))
    return terms


def random_effects(tows: pd.DataFrame, settings: Settings) -> dict[str, list[str]]:
    """By name, the columns whose combinations are its levels, from the fewest levels to most."""
    kinds = {"vessel": ["vessel"]} if settings.vessel else {}
    kinds |= {"vessel_year": ["vessel", "year"]} if settings.vessel_year else {}
    for name in settings.covariates:
        if among(name, settings.factors) and tows[name].nunique() > MOST_FIXED_LEVELS:
            kinds[name] = [name]
    return dict(sorted(kinds.items(), key=lambda kind: tows.groupby(kind[1]).ngroups))


def _factor(name: str, values: np.ndarray) -> Term:
    """An indicator for each level but the first. Levels that are numbers go in their order."""
    levels = np.array(sorted(set(values)), object)
    if pd.notna(numbers := pd.to_numeric(levels, errors="coerce")).all():
        levels = levels[np.argsort(numbers, kind="stable")]
    level, indicators = pd.Index(levels).get_indexer(values), np.eye(len(levels))[:, 1:]
    indicators = indicators - np.bincount(level)[1:] / len(level)
    labels = [f"{name}={value}" for value in levels[1:]]
    return Term(name, "factor", indicators[level], labels, 1.0, levels, indicators)


def _numeric(name: str, values: np.ndarray, smooth: bool) -> Term:
    grid = np.linspace(values.min(), values.max(), _GRID)
    x = (np.r_[values, grid] - values.mean()) / values.std()
    columns = np.column_stack([x, spline_columns(x, len(values))]) if smooth else x[:, None]
    at_tows, at_grid = np.split(columns, [len(values)])
    return Term(
        name, "smooth" if smooth else "linear", at_tows, [name], values.std(), grid, at_grid
    )


def spline_columns(x: np.ndarray, observed: int) -> np.ndarray:
    """A natural cubic spline without its straight line, for the first ``observed`` values of x.

    The sum of the squared coefficients is proportional to the integrated squared second derivative,
    so one normal prior on them is the usual penalty. Over the observed values the columns are
    orthogonal to each other and to a line (Demmler and Reinsch), and their variances add up to 1.
    """
    from scipy.interpolate import CubicSpline  # slow to import, and seldom needed

    distinct = np.unique(x[:observed])
    knots = np.quantile(distinct, np.linspace(0, 1, min(_KNOTS, len(distinct))))
    basis = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    # Second derivatives are linear between knots, so Simpson's rule integrates their products.
    gaps, middles = np.diff(knots), (knots[1:] + knots[:-1]) / 2
    bends = basis(np.r_[knots[:-1], middles, knots[1:]], 2)
    roughness, shapes = np.linalg.eigh(bends.T * np.r_[gaps, 4 * gaps, gaps] @ bends)
    columns = basis(x) @ (shapes[:, 2:] / np.sqrt(roughness[2:]))
    line = np.column_stack([np.ones_like(x), x])
    columns -= line @ np.linalg.lstsq(line[:observed], columns[:observed])[0]
    variances, axes = np.linalg.eigh(columns[:observed].T @ columns[:observed] / observed)
    columns = columns @ axes[:, ::-1] / np.sqrt(variances.sum())
    return columns * np.where(columns[np.argmax(x)] < 0, -1, 1)  # whatever signs LAPACK chose
