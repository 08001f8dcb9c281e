"""What a colleague would query in a table of tows: lost zeros, repeats, and stray names."""

import re
from difflib import SequenceMatcher

import numpy as np
import pandas as pd
from scipy.special import pdtr, pdtrc

from jaxfish._io.suspects import listed, missing_codes
from jaxfish._io.table import Table, column_key
from jaxfish._methods.standardize.inputs import columns
from jaxfish._methods.standardize.inputs.columns import present
from jaxfish._methods.standardize.inputs.identity import first_rows, numbered

_CHANCE = 0.01
_EXPECTED_EMPTY = 12
_ADD_ZEROS = (
    "If empty tows were left out, the index misses changes in how often a species is caught. "
    "Add them, or give the table of all tows with hauls."
)
_MOST_DIVISIONS = 50
_ALIKE = 0.88  # difflib's ratio between two names
_NO_LEVEL = ("na", "n/a", "#n/a", "null", "nan")


def warn_of_lost_zeros(table: Table, tows: pd.DataFrame, name: str) -> None:
    by_year = (tows[name] == 0).groupby(tows["year"]).agg(["mean", "size"])
    if not by_year["mean"].any():
        table.findings.warn(f"{table.where(name)}: no tow has a zero catch. {_ADD_ZEROS}")
        return
    # Years without a zero, beside one where zeros are so common that chance cannot explain it.
    share, size = by_year["mean"].to_numpy(), by_year["size"].to_numpy()
    run, odd = np.cumsum(np.r_[0, np.diff(share == 0)]), np.zeros(len(share), bool)
    for own in (run == k for k in np.unique(run[share == 0])):
        edges = np.flatnonzero(own)[[0, -1]] + [-1, 1]
        beside = share[edges[(edges >= 0) & (edges < len(share))]].min()
        odd |= own & (beside > 0.1) & ((1 - beside) ** min(size[own].sum(), 2 * size.max()) < 1e-5)
    if odd.any():
        table.findings.warn(
            f"{table.where(name)}: no tow of {listed(by_year.index[odd])} has a zero catch, but "
            f"{np.average(share[~odd], weights=size[~odd]):.0%} do in other years. {_ADD_ZEROS}"
        )


def warn_of_lost_empty_tows(table: Table, tows: pd.DataFrame, species: list[str]) -> None:
    """Each species has zeros, but no tow lacks them all, though chance would give many."""
    zeros = tows[species] == 0
    expected = zeros.groupby([tows["stratum"], tows["year"]]).transform("mean").prod(axis=1)
    if not zeros.all(axis=1).any() and expected.sum() > _EXPECTED_EMPTY:
        table.findings.warn(
            f"{table.name}: no tow has a zero catch of all of {listed(species)}, though about "
            f"{expected.sum():,.0f} would by chance. {_ADD_ZEROS}"
        )


def warn_of_missing_levels(table: Table, name: str, levels: np.ndarray) -> None:
    """A factor's level that stands for "not recorded" mixes the true levels."""
    numbers = pd.to_numeric(levels, errors="coerce").astype(float)
    odd = np.isin(numbers, missing_codes(numbers))
    odd |= np.isin(levels, [level for level in set(levels) if level.casefold() in _NO_LEVEL])
    if odd.any():
        table.findings.warn(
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
        repeats = np.sum(repeated & caught)
        if repeats <= 3 * expected or pdtrc(repeats - 1, 2 * expected) > _CHANCE:
            return
        repeated &= caught
    if repeated.any():
        i = np.argmax(repeated)
        table.findings.warn(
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
        pairs = _pairs(numbered(tow, level))
        if (
            level.max() < _MOST_DIVISIONS
            and pairs < 0.6 * by_chance
            and pdtr(pairs, by_chance) < 1e-6
        ):
            shared = np.bincount(tow)[tow] > 1
            table.findings.warn(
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
            table.findings.warn(
                f"{table.where(column, np.isin(texts, like))}: these are not counted as {name}: "
                f"{listed(map(repr, like))}. If they are the same species, spell them alike."
            )
    unnamed = table.subset(texts == "")
    if (caught := unnamed.numbers(amount, None) > 0).any():
        table.findings.warn(
            f"{unnamed.where(column, caught)}: a catch without a species, which is left out."
        )


def _pairs(number: np.ndarray) -> float:
    counts = np.bincount(number)
    return float(np.sum(counts * (counts - 1) / 2))
