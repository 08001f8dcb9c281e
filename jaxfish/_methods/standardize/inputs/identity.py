"""Which rows belong to the same tow."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfish._io.dates import read_years
from jaxfish._io.table import Table
from jaxfish._methods.standardize.inputs import columns
from jaxfish._methods.standardize.inputs.columns import present
from jaxfish._methods.standardize.inputs.settings import Settings
from jaxfish._runtime.errors import InputError

_RESTARTING = 0.3  # the share of a year's tow numbers that must recur under a column


class Identity(NamedTuple):
    tow: np.ndarray  # [row], numbered from 0 in order of first appearance
    key: list[str]  # the columns that tell tows apart, with any name of the tow first
    named: bool  # whether the table names its tows


def numbered(*keys: np.ndarray) -> np.ndarray:
    """A number for each distinct combination of the keys, in order of first appearance."""
    number = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        codes, distinct = pd.factorize(key)
        number = pd.factorize(number * len(distinct) + codes)[0]
    return number


def first_rows(number: np.ndarray) -> np.ndarray:
    """For each row, the position of the first with the same number."""
    return np.unique(number, return_index=True)[1][number]


def values(table: Table, column: str) -> np.ndarray:
    return read_years(table) if column == "year" else table.texts(column)


def name_column(table: Table) -> str | None:
    return next(iter(present(table, (*columns.IDS, *columns.COUNTERS))), None)


def identify(table: Table, settings: Settings) -> Identity:
    """By the stated key, or a tow's name with whatever it restarts under, or its description."""
    if settings.tow_key:
        table.require(*settings.tow_key)
        key = [*settings.tow_key, *present(table, ["year"], settings.tow_key)]
        tow = numbered(*(values(table, column) for column in key))
    elif (name := name_column(table)) is None:
        key = present(table, ("year", *columns.SCOPES, *columns.MEASURES, *settings.covariates))
        return Identity(numbered(*(values(table, column) for column in key)), key, False)
    else:
        key, year = [name, "year"], read_years(table)
        tow = numbered(year, table.texts(name))
        for column in present(table, (*columns.SCOPES, *columns.COUNTERS), key):
            finer = numbered(tow, table.texts(column))
            if _restarts(tow, finer, year):
                key, tow = [*key, column], finer
    # Rows without a name are not thereby the same tow.
    blank = np.where(table.texts(key[0]) == "", np.arange(len(table)), -1)
    return Identity(numbered(tow, blank), key, True)


def match(catches: Table, hauls: Table, settings: Settings) -> Identity:
    """The row of ``hauls`` for each row of ``catches``, by as few shared columns as are needed."""
    for table in (catches, hauls):
        table.require(*settings.tow_key)
    names = name_column(catches), name_column(hauls)
    if not settings.tow_key and all(names) and names[0] not in hauls.keys:
        hauls = hauls.copying(str(names[1]), str(names[0]))
    candidates = (*columns.IDS, *columns.COUNTERS, "year", *columns.SCOPES)
    shared = settings.tow_key or present(hauls, present(catches, candidates))
    if not shared:
        raise InputError(
            f"{catches.name} and {hauls.name} share no column that names a tow. Give both a "
            "column 'tow_id', map it with columns, or name the shared columns with tow_key."
        )
    key: list[str] = []
    both = np.zeros(len(hauls) + len(catches), np.int64)
    for column in shared:
        finer = numbered(both, np.r_[values(hauls, column), values(catches, column)])
        if not key or settings.tow_key or finer[: len(hauls)].max() > both[: len(hauls)].max():
            key, both = [*key, column], finer
    hauls.refuse_repeats(key[0], *(values(hauls, column) for column in key))
    hauls.findings.stop_if_any()
    tow = both[len(hauls) :]
    catches.refuse(
        tow >= len(hauls),
        key[0],
        f"has no row in {hauls.name} with the same {', '.join(key)}. Add the tow there, or remove "
        "its catch.",
    )
    catches.findings.stop_if_any()
    for column in present(hauls, present(catches, ("year", "stratum", "vessel"), key)):
        theirs = values(hauls, column)[tow]
        catches.refuse(
            values(catches, column) != theirs,
            column,
            f"is not what {hauls.name} has for this tow. Correct one of them.",
        )
    return Identity(tow, key, True)


def differing(table: Table, i: int, j: int, apart_from: Sequence[str] = ()) -> list[str]:
    """The named columns in which two rows differ."""
    pair = table.subset(np.array([i, j]))
    single = table.single_columns(*apart_from)
    return [table.header(key) for key in single if len(set(pair.texts(key))) > 1]


def _restarts(tow: np.ndarray, finer: np.ndarray, year: np.ndarray) -> bool:
    """Whether a column tells many rows of one number apart. A few would be slips of the pen."""
    first = np.unique(tow, return_index=True)[1]
    split = np.bincount(tow[np.unique(finer, return_index=True)[1]]) > 1
    by_year = pd.Series(split).groupby(year[first]).agg(["mean", "sum"])
    return bool(((by_year["mean"] > _RESTARTING) & (by_year["sum"] >= 2)).any())
