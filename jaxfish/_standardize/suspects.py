"""What a colleague would query in a table of tows: lost zeros, repeats, and mixed units."""

import re
from difflib import SequenceMatcher

import numpy as np
import pandas as pd
from scipy.special import pdtr, pdtrc

from jaxfish._errors import Findings
from jaxfish._io.suspects import in_another_unit, listed, missing_codes, shifts, times
from jaxfish._io.table import Table, column_key
from jaxfish._standardize import columns
from jaxfish._standardize.columns import present
from jaxfish._standardize.identity import first_rows, numbered

_SURELY_A_UNIT = 8.0  # a change in effort between years, or a gap between tows
_MAYBE_A_UNIT = 2.2  # square nautical miles are 3.4 square km, and hectares 2.5 acres
_CATCH_UNIT = 50.0
_COVERAGE_GAP = 15.0, 50.0  # between strata: in a survey, and where fishers choose the place
_CHANCE = 0.01
_MOST_DIVISIONS = 50
_ALIKE = 0.88  # difflib's ratio between two names
_NO_LEVEL = ("na", "n/a", "#n/a", "null", "nan")


def warn_of_lost_zeros(table: Table, tows: pd.DataFrame, name: str) -> None:
    by_year = (tows[name] == 0).groupby(tows["year"]).agg(["mean", "size"])
    remedy = (
        "If empty tows were left out, the index misses every change in how often it is caught. "
        "Add them, or give the table of all tows with hauls."
    )
    if not by_year["mean"].any():
        table.findings.note(f"{table.where(name)}: no tow has a zero catch. {remedy}")
        return
    # Years without a zero, beside one where zeros are so common that chance cannot explain it.
    share, size = by_year["mean"].to_numpy(), by_year["size"].to_numpy()
    run, odd = np.cumsum(np.r_[0, np.diff(share == 0)]), np.zeros(len(share), bool)
    for own in (run == k for k in np.unique(run[share == 0])):
        edges = np.flatnonzero(own)[[0, -1]] + [-1, 1]
        beside = share[edges[(edges >= 0) & (edges < len(share))]].min()
        odd |= own & (beside > 0.1) & ((1 - beside) ** min(size[own].sum(), 2 * size.max()) < 1e-5)
    if odd.any():
        table.findings.note(
            f"{table.where(name)}: no tow of {listed(by_year.index[odd])} has a zero catch, but "
            f"{np.average(share[~odd], weights=size[~odd]):.0%} do in other years. {remedy}"
        )


def warn_of_missing_levels(table: Table, name: str, levels: np.ndarray) -> None:
    """A factor's level that stands for "not recorded" mixes the true levels."""
    numbers = pd.to_numeric(levels, errors="coerce").astype(float)
    odd = np.isin(numbers, missing_codes(numbers))
    odd |= np.isin(levels, [level for level in set(levels) if level.casefold() in _NO_LEVEL])
    if odd.any():
        table.findings.note(
            f"{table.where(name, odd)}: {listed(levels[odd])} looks like a code for a missing "
            "value, but is used as a level. If it is a code, put the true level or remove those "
            "rows."
        )


def warn_of_repeats(table: Table, tows: pd.DataFrame, species: list[str]) -> None:
    """Rows that are the same apart from any name, more often than coarse numbers explain."""
    described = table.single_columns(*species, *columns.IDS, *columns.COUNTERS, "x", "id", "row")
    cell = numbered(tows["year"].to_numpy(), tows["stratum"].to_numpy())
    description = numbered(cell, *map(table.texts, described))
    catch = numbered(*(tows[name].to_numpy() for name in species))
    first = first_rows(numbered(description, catch))
    repeated, caught = first != np.arange(len(tows)), tows[species].to_numpy().any(1)
    placed = len(present(table, ("latitude", "longitude", "lat", "lon"))) >= 2
    if not (placed and description.max() + 1 > 0.9 * np.sum(~repeated)):
        # Equal catches in different years show how often tows that are described alike would match.
        stratum = numbered(tows["stratum"].to_numpy())
        pairs = [
            _pairs(numbered(*keys)[caught])
            for keys in ([stratum], [cell], [stratum, catch], [cell, catch], [description])
        ]
        expected = pairs[4] * (pairs[2] - pairs[3] + 1) / (pairs[0] - pairs[1] + 1)
        found = np.sum(repeated & caught)
        if found <= 3 * expected or pdtrc(found - 1, 2 * expected) > _CHANCE:
            return
        repeated &= caught
    if repeated.any():
        i = np.argmax(repeated)
        table.findings.note(
            f"{table.where(None, repeated)}: the same as an earlier row (row "
            f"{table.rows[i]} repeats row {table.rows[first[i]]}), but taken as separate tows. "
            "If a tow was entered twice, remove the duplicate."
        )


def warn_of_hidden_divisions(table: Table, tow: np.ndarray, known: list[str]) -> None:
    """Rows that are described alike, and that one column of few values nearly always tells apart.

    Chance would repeat its values among them, so it probably names species or parts of a catch.
    """
    alike = _pairs(tow)
    for column in table.single_columns(*known) if alike >= 10 else ():
        level = numbered(table.texts(column))
        by_chance = alike * _pairs(level) / _pairs(np.zeros_like(level))
        found = _pairs(numbered(tow, level))
        if (
            level.max() < _MOST_DIVISIONS
            and found < 0.6 * by_chance
            and pdtr(found, by_chance) < 1e-6
        ):
            shared = np.bincount(tow)[tow] > 1
            table.findings.note(
                f"{table.where(column, shared)}: rows that otherwise describe the same tow differ "
                "in this column, but are taken as separate tows. If it divides a tow's catch, name "
                "it with split_by. If it holds the species, name one of them as the species."
            )


def warn_of_stray_species(table: Table, column: str, amount: str, wanted: list[str]) -> None:
    """Rows that may hold a wanted species under another spelling or none, and so count as zero."""
    texts, keys = table.texts(column), set(map(column_key, wanted))
    plain = {text: column_key(text) for text in set(texts) if column_key(text) not in keys}
    for name in wanted:
        key = column_key(name)
        word = re.compile(rf"(?<![^\W\d_]){re.escape(key)}s?(?![^\W\d_])")
        like = [
            text
            for text, other in plain.items()
            if not key.isdigit()
            and (word.search(other) or SequenceMatcher(None, key, other).ratio() > _ALIKE)
        ]
        if like:
            table.findings.note(
                f"{table.where(column, np.isin(texts, like))}: these are not counted as {name}: "
                f"{listed(map(repr, like))}. If they are the same species, spell them alike."
            )
    unnamed = table.subset(texts == "")
    if (caught := unnamed.numbers(amount, None) > 0).any():
        table.findings.note(
            f"{unnamed.where(column, caught)}: a catch without a species, which is left out."
        )


def warn_of_covariate_units(table: Table, tows: pd.DataFrame, name: str) -> None:
    """Years whose values lie far outside those of the years beside, as Fahrenheit would."""
    by_year = tows.groupby("year")[name]
    low, high = (by_year.quantile(q)[by_year.size() >= 10] for q in (0.05, 0.95))
    width = (high - low).to_numpy()
    gaps = np.maximum(
        low.to_numpy()[1:] - high.to_numpy()[:-1], low.to_numpy()[:-1] - high.to_numpy()[1:]
    )
    steps = gaps > np.maximum(width[1:], width[:-1])
    if steps.any() and steps.mean() < 0.5:
        after = low.index[1:][steps]
        table.findings.note(
            f"{table.where(name, tows['year'].isin(after).to_numpy())}: in {listed(after)} its "
            "values lie far outside those of the year before. Check that its unit is the same "
            "throughout."
        )


def warn_of_effort_units(table: Table, tows: pd.DataFrame, species: list[str]) -> None:
    """Effort that is out of line in some years, strata or rows."""
    logs, odd = np.log(tows["area_swept"]), np.zeros(len(tows), bool)
    by_year = logs.groupby(tows["year"]).quantile([0.1, 0.5, 0.9]).unstack()
    low, middle, high = by_year.to_numpy().T
    steps, apart = np.diff(middle), (low[1:] > high[:-1]) | (high[1:] < low[:-1])
    # Longer tows catch more. So a small step is one of unit only if the catches do not follow it.
    catch = tows[species].sum(axis=1).groupby(tows["year"])
    mean = catch.mean().clip(lower=1e-100).to_numpy()
    change, error = np.diff(np.log(mean)), catch.sem().to_numpy() / mean
    unfollowed = np.abs(change - steps) > np.maximum(
        2 * np.abs(steps) / 3, 3 * np.hypot(error[1:], error[:-1])
    )
    jumps = np.abs(steps) > np.where(apart & unfollowed, *np.log([_MAYBE_A_UNIT, _SURELY_A_UNIT]))
    shift = tows["year"].map(dict(zip(by_year.index, shifts(middle, jumps), strict=True)))
    if (odd := shift.to_numpy() != 0).any():
        where, size = f"in {listed(tows['year'][odd])}", shift[odd].iloc[0]
        return _say_unit(table, "area_swept", odd, where, size, "other years")
    for column in ("stratum", "vessel", None):
        groups = table.texts(column) if column and table.has(column) else None
        groups = tows["stratum"].to_numpy() if column == "stratum" else groups
        usual = logs if groups is None else logs.groupby(groups).transform("median")
        gap = _SURELY_A_UNIT * (2 if column else 3)
        if (column is None or groups is not None) and (
            odd := in_another_unit(usual.to_numpy(), gap)
        ).any():
            where = "here" if groups is None else f"in {column} {listed(groups[odd])}"
            size = usual[odd].iloc[0] - usual[~odd].median()
            return _say_unit(table, "area_swept", odd, where, size, "the other tows")


def warn_of_catch_units(table: Table, tows: pd.DataFrame, name: str) -> None:
    """Years whose positive catches are wholly out of line with those of the years beside."""
    caught = tows[tows[name] > 0]
    caught = caught[caught.groupby("year")["year"].transform("size") >= 8]
    if caught["year"].nunique() < 2:
        return
    by_year = np.log(caught[name]).groupby(caught["year"]).quantile([0.25, 0.5, 0.75]).unstack()
    low, middle, high = by_year.to_numpy().T
    apart = np.maximum(low[1:] - high[:-1], low[:-1] - high[1:]) > np.log(5)
    jumps = apart & (np.abs(np.diff(middle)) > np.log(_CATCH_UNIT))
    shift = tows["year"].map(dict(zip(by_year.index, shifts(middle, jumps), strict=True))).fillna(0)
    if (odd := shift.to_numpy() != 0).any():
        where = f"in {listed(tows['year'][odd])}"
        _say_unit(table, name, odd, where, shift[odd].iloc[0], "other years")


def warn_of_area_units(
    name: str, tows: pd.DataFrame, strata: pd.DataFrame, swept: bool, findings: Findings
) -> None:
    """Strata that are sampled far more densely than others, or more than wholly."""
    yearly = tows.groupby(["stratum", "year"])["area_swept"].sum().groupby("stratum")
    areas = strata.set_index("stratum")["area"]
    share = (yearly.mean() / areas).dropna()
    if (odd := in_another_unit(np.log(share.to_numpy()), _COVERAGE_GAP[not swept])).any():
        dense = share > np.sqrt(share[odd].iloc[0] * share[~odd].median())
        factor = np.log(share[dense].median() / share[~dense].median())
        findings.note(
            f"{name}, column 'area': for their area, strata {listed(share.index[dense])} get "
            f"{times(factor)} the sampling of {listed(share.index[~dense])}. If their areas are in "
            "different units, the index weights the strata wrongly, and so has the wrong trend."
        )
    elif swept and (yearly.max() / areas > 1).any():
        findings.note(
            "A year's tows swept more than their stratum's area, so area and area_swept are "
            "probably in different units. The index's trend is unaffected, but its scale is wrong."
        )


def _say_unit(
    table: Table, column: str, odd: np.ndarray, where: str, size: float, others: str
) -> None:
    table.findings.note(
        f"{table.where(column, odd)}: {where} it is {times(size)} that of {others}. If the unit "
        "differs, the index is wrong by as much: give the whole column in one unit."
    )


def _pairs(number: np.ndarray) -> float:
    counts = np.bincount(number)
    return float(np.sum(counts * (counts - 1) / 2))
