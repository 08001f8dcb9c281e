"""From checked tables to the arrays of the fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxfish._methods.standardize import posterior as model
from jaxfish._methods.standardize.inputs.settings import Settings
from jaxfish._methods.standardize.inputs.survey import Counts, Design, Survey
from jaxfish._methods.standardize.inputs.terms import Term, random_effects, terms_of
from jaxfish._methods.standardize.inputs.tows import Inputs
from jaxfish.observations._delta import Sums, tow_sums

_TREND_ROOM = 6.0  # the years' prior SD is at least this many times the SD of the data's trend


@dataclass(frozen=True)
class Layout:
    """What all species share. Cell ``s * years + y`` is stratum s in year y."""

    tows: pd.DataFrame
    strata: pd.DataFrame
    years: np.ndarray
    cell: np.ndarray  # [tow]
    levels: np.ndarray  # [kind, tow], of each random effect
    random_kinds: list[str]
    covariates: np.ndarray  # [tow, covariate], about the mean of its cell
    cell_covariates: np.ndarray  # [cell, covariate]
    terms: list[tuple[Term, np.ndarray]]  # each with its places among the covariates
    covariate_parts: np.ndarray  # [part, covariate]
    group: np.ndarray  # [tow]
    design: Design
    species: list[str]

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

    def effort(self, unit: float) -> np.ndarray:
        """By tow, the catch that a density of one ``unit`` would give."""
        return unit * self.tows["area_swept"].to_numpy()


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
    kinds, terms = random_effects(tows, settings), terms_of(tows, settings)
    by_kind = [tows.groupby(keys, sort=False).ngroup() for keys in kinds.values()]
    levels = np.array(by_kind, np.int32).reshape(len(kinds), len(tows))
    counted = settings.family == "negative_binomial"
    places = _places(terms)
    x = np.zeros((len(tows), sum(map(len, places))))
    parts = np.zeros((1 if counted else 2, x.shape[1]), bool)
    for term, own in zip(terms, places, strict=True):
        x[:, own], parts[:, own] = term.columns, np.c_[list(settings.parts_of(term.name))]
    means = np.zeros((len(strata) * len(years), x.shape[1]))
    np.add.at(means, cell, x / np.bincount(cell)[cell, None])
    group = cell
    if terms or settings.mixture or counted:
        group = np.arange(len(tows))
    elif kinds:
        group = np.unique(np.vstack([cell, levels]), axis=1, return_inverse=True)[1].ravel()
    design = Design(
        # One part has nothing to be correlated with.
        "uncorrelated"
        if counted and settings.interaction == "correlated"
        else settings.interaction,
        settings.priors == "paper",
        settings.family,
        settings.mixture,
        by_cell=group is cell,
        shape=(len(strata), len(years)),
        random_levels=tuple(int(level.max()) + 1 for level in levels),
        smooth_columns=tuple(t.columns.shape[1] - 1 for t in terms if t.kind == "smooth"),
        dispersion=settings.dispersion,
    )
    covariates = x - means[cell], means, list(zip(terms, places, strict=True)), parts
    return Layout(
        tows, strata, years, cell, levels, list(kinds), *covariates, group, design, inputs.species
    )


def prepare(layout: Layout, design: Design, name: str) -> Species:
    density = layout.density(name)
    unit, positives = float(density[density > 0].mean()), layout.by_cell(1.0 * (density > 0))
    counts = counted_cells(positives, design)
    # Rounding makes the fit identical, and not just alike, in any unit.
    each = tow_sums(_rounded(density / unit))
    each = Sums(*(x * counts.ravel()[layout.cell] for x in each))
    first = layout.first_of_group
    cell_sums = Sums(*(layout.by_cell(x).ravel() for x in each))
    fields = (
        Sums(*(np.bincount(layout.group, x, len(first)) for x in each)),
        *(x.astype(np.int32) for x in (layout.cell[first], layout.levels[:, first])),
        _rounded(layout.covariates[first]),
        cell_sums,
        *coefficient_arrays(design, cell_sums, layout.cell_covariates, layout.covariate_parts),
    )
    tally = _tally(layout, name, unit, each.tows) if design.counted else None
    return Species(name, unit, counts, Survey(*fields, tally))  # type: ignore[arg-type,call-arg]


def counted_cells(positives: Any, design: Design) -> Any:
    """A stratum where the species was never caught contributes zero, and is not fitted.

    Under flat priors the same goes for every effect that no positive tow informs.
    """
    counts = positives.any(1, keepdims=True) & np.ones(positives.shape, bool)
    if design.paper_priors:
        return counts & (positives > 0 if design.interaction == "fixed" else positives.any(0))
    return counts


def coefficient_arrays(
    design: Design, sums: Sums, covariates: Any, parts: Any
) -> tuple[Any, Any, Any, Any]:
    """A ``Survey``'s fields from ``cell_design`` to ``typical_logit``. ``sums`` may be traced."""
    xp, (strata, years) = sums.tows.__array_namespace__(), design.shape
    tows, positives = sums.tows.reshape(design.shape), sums.positives.reshape(design.shape)
    indicators = np.repeat(np.eye(strata), years, 0), np.tile(np.eye(years), (strata, 1))
    matrix = np.hstack([np.ones((strata * years, 1)), *indicators, np.float32(covariates)])
    sds = [model.INTERCEPT_SD, *[model.STRATUM_SD] * strata, *[model.YEAR_SD] * years]
    sds += [model.COVARIATE_SD] * (parts.shape[1] - sum(design.smooth_columns))
    of_years = (np.arange(len(sds)) > strata) & (np.arange(len(sds)) <= strata + years)
    wide = _TREND_ROOM * _trend_sds(sums, design)[:, None] * of_years
    precision = xp.maximum(np.transpose(sds)[-len(parts) :], wide) ** -2.0
    main = xp.concatenate([xp.ones(1, bool), tows.any(1), tows.any(0)])
    if design.paper_priors:
        # No intercept, and no effect for the stratum that best tells presence from absence.
        baseline = xp.argmax(xp.minimum(positives.sum(1), (tows - positives).sum(1)) + tows.any(1))
        slots = np.arange(len(main))
        main = main & (slots > 0) & (slots != 1 + baseline) & (design.interaction != "fixed")
    used = xp.concatenate([xp.stack([main] * len(parts)), xp.asarray(parts)], axis=1)
    precision = xp.where(used[:, : len(sds)], 0.0 if design.paper_priors else precision, 1.0)
    in_stratum = (positives.sum(1, keepdims=True) + 0.5) / (tows.sum(1, keepdims=True) + 1)
    share = ((positives + 10 * in_stratum) / (tows + 10)).ravel()
    return matrix, precision, used * 1.0, xp.log(share / (1 - share))


def count_cells(tows: Any, count: Any, effort: Any) -> Any:
    """``Counts.by_cell``, from totals by stratum and year. They may be traced."""
    xp, in_year = tows.__array_namespace__(), tows.sum(0) + 1
    by_stratum = (count.sum(1) + 0.5) / (tows.sum(1) + 1)
    by_year = (count.sum(0) + 0.5) / in_year / ((count.sum() + 0.5) / in_year.sum())
    typical = (count + 2 * by_stratum[:, None] * by_year) / (tows + 2)
    mean_effort = xp.where(tows > 0, effort / xp.maximum(tows, 1), 1)
    return xp.stack([count, typical, xp.log(mean_effort)]).reshape(3, -1)


def _trend_sds(sums: Sums, design: Design) -> Any:
    """By part, the SD of whatever in the yearly data carries over from one year to the next.

    That is the root of their lag-1 autocovariance, less what sampling noise might add by chance.
    """
    xp = sums.tows.__array_namespace__()
    tows, positives, logs = (x.reshape(design.shape) for x in (sums.tows, sums.positives, sums.log))
    seen = positives.sum(0)
    usual_share, usual_log = (
        x.sum(1) / xp.maximum(count.sum(1), 1)
        for x, count in ((positives, tows), (logs, positives))
    )

    def logit(encounters: Any) -> Any:
        return xp.log((encounters + 0.5) / (tows.sum(0) - encounters + 0.5))

    by_year = xp.stack(
        [
            logit(seen) - logit(usual_share @ tows),
            (logs.sum(0) - usual_log @ positives) / xp.maximum(seen, 1),
        ]
    )
    noise = xp.stack([1 / (seen + 0.5) + 1 / (tows.sum(0) - seen + 0.5), 2 / xp.maximum(seen, 1)])
    if design.counted:
        by_year, noise = by_year.sum(0, keepdims=True), noise.sum(0, keepdims=True)
    by_year = by_year - by_year.mean(1, keepdims=True)
    carried = (by_year[:, 1:] * by_year[:, :-1]).sum(1) / max(design.shape[1] - 1, 1)
    carried -= noise.mean(1) / design.shape[1] ** 0.5
    return xp.sqrt(xp.maximum(carried, 0)).astype(np.float32).astype(tows.dtype)


def _tally(layout: Layout, name: str, unit: float, fitted: np.ndarray) -> Counts:
    count, effort = layout.tows[name].to_numpy(float), layout.effort(unit)
    distinct, which = np.unique(count, return_inverse=True)
    times = np.bincount(which, fitted)
    # All species share one compiled fit, and so one length.
    room = 2 ** int(layout.tows[layout.species].nunique().max()).bit_length()
    totals = (layout.by_cell(fitted * x) for x in (1, count, _rounded(effort)))
    padded = (np.pad(x, (0, room - len(x))) for x in (distinct, times))
    return Counts._make((count, np.log(_rounded(effort)), *padded, count_cells(*totals)))


def _places(terms: list[Term]) -> list[np.ndarray]:
    """Each term's columns among the covariates, where the penalized ones of all terms come last."""
    sizes = [len(t.labels) for t in terms] + [t.columns.shape[1] - len(t.labels) for t in terms]
    blocks = np.split(np.arange(sum(sizes)), np.cumsum(sizes, dtype=int))
    return [np.r_[blocks[k], blocks[len(terms) + k]] for k in range(len(terms))]


def _rounded(x: np.ndarray) -> np.ndarray:
    return x.astype(np.float32).astype(float)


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
