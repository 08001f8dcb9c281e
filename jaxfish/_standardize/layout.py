"""From checked tables to the arrays of the fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxfish._kernels.delta import Sums, tow_sums
from jaxfish._standardize import model
from jaxfish._standardize.inputs import Inputs, Settings
from jaxfish._standardize.model import Design, Survey


@dataclass(frozen=True)
class Layout:
    """What all species share. Cell ``s * years + y`` is stratum s in year y."""

    tows: pd.DataFrame
    strata: pd.DataFrame
    years: np.ndarray
    cell: np.ndarray  # by tow
    vessels: np.ndarray  # kind, tow
    vessel_kinds: list[str]
    covariates: np.ndarray  # tow, covariate: about the mean of its cell
    cell_covariates: np.ndarray
    covariate_names: list[str]
    covariate_scales: np.ndarray
    covariate_parts: np.ndarray  # part, covariate
    group: np.ndarray  # by tow
    design: Design

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.strata), len(self.years)

    @property
    def first_of_group(self) -> np.ndarray:
        """A tow from each group."""
        groups = self.shape[0] * self.shape[1] if self.design.by_cell else self.group.max() + 1
        first = np.zeros(groups, int)
        first[self.group] = np.arange(len(self.group))
        return first

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.cell, values, self.shape[0] * self.shape[1]).reshape(self.shape)

    def density(self, species: str) -> np.ndarray:
        return (self.tows[species] / self.tows["area_swept"]).to_numpy()


@dataclass(frozen=True)
class Species:
    name: str
    unit: float  # the mean positive density, which the model calls 1
    counts: np.ndarray  # by stratum and year: whether the cell enters the index
    survey: Survey


def lay_out(inputs: Inputs, settings: Settings) -> Layout:
    tows, strata = _canonical_order(inputs)
    years, year = np.unique(tows["year"], return_inverse=True)
    cell = pd.Index(strata["stratum"]).get_indexer(tows["stratum"]) * len(years) + year
    cells = len(strata) * len(years)
    kinds = {"vessel": ["vessel"]} if settings.vessel else {}
    kinds |= {"vessel_year": ["vessel", "year"]} if settings.vessel_year else {}
    levels = [tows.groupby(keys, sort=False).ngroup() for keys in kinds.values()]
    vessels = np.array(levels, np.int32).reshape(len(kinds), len(tows))
    raw, parts = _covariate_columns(tows, settings)
    scales = np.array([x.std() if x.dtype != bool else 1.0 for x in raw.values()])
    x = np.array([x - x.mean() for x in raw.values()]).reshape(len(raw), len(tows)).T / scales
    means = np.zeros((cells, len(raw)))
    np.add.at(means, cell, x / np.bincount(cell)[cell, None])
    if raw or settings.mixture:
        group = np.arange(len(tows))
    else:
        group = (
            np.unique(np.vstack([cell, vessels]), axis=1, return_inverse=True)[1].ravel()
            if kinds
            else cell
        )
    design = Design(
        settings.interaction,
        settings.priors == "paper",
        settings.family,
        settings.mixture,
        by_cell=group is cell,
        shape=(len(strata), len(years)),
        vessel_levels=tuple(int(level.max()) + 1 for level in vessels),
    )
    covariates = x - means[cell], means, list(raw), scales, parts
    return Layout(tows, strata, years, cell, vessels, list(kinds), *covariates, group, design)


def prepare(layout: Layout, design: Design, name: str) -> Species:
    density = layout.density(name)
    unit, positives = float(density[density > 0].mean()), layout.by_cell(1.0 * (density > 0))
    counts = counted_cells(positives, design)
    # Rounding makes the fit identical, and not just alike, in any unit.
    each = tow_sums((density / unit).astype(np.float32).astype(float))
    each = Sums(*(x * counts.ravel()[layout.cell] for x in each))
    first = layout.first_of_group
    cell_sums = Sums(*(layout.by_cell(x).ravel() for x in each))
    fields = (
        Sums(*(np.bincount(layout.group, x, len(first)) for x in each)),
        *(x.astype(np.int32) for x in (layout.cell[first], layout.vessels[:, first])),
        layout.covariates[first].astype(np.float32).astype(float),
        cell_sums,
        *coefficient_arrays(
            layout.shape, design, cell_sums, layout.cell_covariates, layout.covariate_parts
        ),
    )
    return Species(name, unit, counts, Survey._make(fields))


def counted_cells(positives: Any, design: Design) -> Any:
    """A stratum where the species was never caught contributes zero, and is not fitted.

    Under flat priors the same goes for every effect that no positive tow informs.
    """
    counts = positives.any(1, keepdims=True) & np.ones(positives.shape, bool)
    if design.paper_priors:
        return counts & (positives > 0 if design.interaction == "fixed" else positives.any(0))
    return counts


def coefficient_arrays(
    shape: tuple[int, int], design: Design, sums: Sums, covariates: Any, parts: Any
) -> tuple[Any, Any, Any, Any]:
    """The last four fields of a ``Survey``. ``sums`` may be traced."""
    xp, (strata, years) = sums.tows.__array_namespace__(), shape
    tows, positives = sums.tows.reshape(shape), sums.positives.reshape(shape)
    indicators = np.repeat(np.eye(strata), years, 0), np.tile(np.eye(years), (strata, 1))
    matrix = np.hstack([np.ones((strata * years, 1)), *indicators, np.float32(covariates)])
    sds = [model.INTERCEPT_SD, *[model.STRATUM_SD] * strata, *[model.YEAR_SD] * years]
    precision = np.transpose(sds + [model.COVARIATE_SD] * parts.shape[1]) ** -2.0
    main = xp.concatenate([xp.ones(1, bool), tows.any(1), tows.any(0)])
    if design.paper_priors:
        # No intercept, and no effect for the stratum that best tells presence from absence.
        baseline = xp.argmax(xp.minimum(positives.sum(1), (tows - positives).sum(1)) + tows.any(1))
        slots = np.arange(len(main))
        main = main & (slots > 0) & (slots != 1 + baseline) & (design.interaction != "fixed")
    used = xp.concatenate([xp.stack([main, main]), xp.asarray(parts)], axis=1)
    precision = xp.where(used, 0.0 if design.paper_priors else precision, 1.0)
    in_stratum = (positives.sum(1, keepdims=True) + 0.5) / (tows.sum(1, keepdims=True) + 1)
    share = ((positives + 10 * in_stratum) / (tows + 10)).ravel()
    return matrix, precision, used * 1.0, xp.log(share / (1 - share))


def _canonical_order(inputs: Inputs) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Strata and tows in an order that their names, units and rows do not affect."""
    tows = inputs.tows
    effort = np.float32(tows["area_swept"] / tows["area_swept"].mean())
    grouped = tows.assign(area_swept=np.float64(effort)).groupby("stratum")
    keys = grouped.agg(count=("year", "size"), years=("year", "sum"), effort=("area_swept", "sum"))
    strata = inputs.strata.join(keys.round(3), on="stratum")
    strata = strata.sort_values(["count", "years", "area", "effort", "stratum"], ignore_index=True)
    position = pd.Index(strata["stratum"]).get_indexer(tows["stratum"])
    others = tows.columns.drop(["row", "year", "stratum", "area_swept"])
    ranks = [pd.factorize(tows[name], sort=True)[0] for name in others]
    order = np.lexsort([*ranks[::-1], effort, tows["year"], position])
    return tows.iloc[order].reset_index(drop=True), strata[inputs.strata.columns]


def _covariate_columns(
    tows: pd.DataFrame, settings: Settings
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Numbers as they are, and text as an indicator for each level but the first."""
    columns: dict[str, np.ndarray] = {}
    parts: list[tuple[bool, bool]] = []
    for name in settings.covariates:
        values = tows[name].to_numpy()
        numeric = pd.api.types.is_numeric_dtype(tows[name])
        own = (
            {name: values}
            if numeric
            else {f"{name}={v}": values == v for v in sorted(set(values))[1:]}
        )
        columns |= own
        parts += [
            (name in settings.encounter_covariates, name in settings.positive_covariates)
        ] * len(own)
    return columns, np.array(parts, bool).reshape(-1, 2).T
