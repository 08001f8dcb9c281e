"""Age or length compositions: a table that is long or wide, of counts or proportions."""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxfish._io.reader import read_table
from jaxfish._io.series import refuse_outside
from jaxfish._io.source import TableSource
from jaxfish._io.table import Table
from jaxfish._runtime.errors import Findings, InputError, suggestion

Kind = Literal["age", "length"]
KINDS: tuple[Kind, Kind] = "age", "length"

_BIN = re.compile(r"(?i)(?:x|a|age|l|len|length)?[ _.]?(\d+(?:[.,]\d+)?) ?(?:\+|\.|_?plus)?")
_MOST_BINS = 500
_ROUNDING = 0.05  # of a sum of proportions


class Context(NamedTuple):
    """What compositions are checked against."""

    catch: pd.DataFrame  # by year and fleet
    indices: Collection[str]
    life: pd.DataFrame


def read_compositions(
    source: TableSource, kind: Kind, context: Context, findings: Findings
) -> pd.DataFrame:
    """A row for each source, year and bin, sorted. Each sample's ``value`` adds up to 1."""
    expected = "year", "source", kind, "value", "sample_size"
    table = read_table(source, f"{kind} compositions", expected, findings)
    table.require("year", "source")
    before = len(findings.problems)
    cells = _long(table, kind) if table.has(kind) or table.has("value") else _wide(table, kind)
    rows = cells["row"].to_numpy()
    names, years = table.labels("source"), table.years()
    sizes = table.numbers("sample_size", codes=False) if table.has("sample_size") else None
    _check_sources(table, names, years, context)
    cells = cells.assign(source=names[rows], year=years[rows])
    if len(findings.problems) == before:
        _check_bins(table, cells, kind, context.life)
        cells["sample_size"] = _sample_sizes(table, cells, sizes)
    if len(findings.problems) > before:
        raise InputError(*findings.problems[before:])
    cells["value"] /= cells.groupby(["source", "year"])["value"].transform("sum")
    whole = pd.concat([_filled(table, own, kind) for _, own in cells.groupby("source")])
    return whole.rename(columns={"bin": kind})[list(expected)].reset_index(drop=True)


def bin_columns(table: Table, *apart_from: str) -> dict[str, float]:
    """The columns that are named for an age or a length, such as 3, a3, X3 or 12+."""
    found = {
        header: float(match[1].replace(",", "."))
        for header in table.others(*apart_from)
        if (match := _BIN.fullmatch(header.strip()))
    }
    if len(set(found.values())) < len(found):
        raise InputError(
            f"{table.name}: two columns are named for one bin. Add up the sexes, or rename one."
        )
    return found


def _long(table: Table, kind: Kind) -> pd.DataFrame:
    table.require(kind, "value")
    cells, k = table.cells.copy(), table.keys.index(kind)
    cells[:, k] = [x.strip().removesuffix("+") if isinstance(x, str) else x for x in cells[:, k]]
    bins = replace(table, cells=cells).numbers(kind, codes=False)
    value = _values(table, "value", "Give 0 if no fish were found.")
    remedy = "Add up the sexes or the samples of a year, or keep one of them."
    table.refuse_repeats(kind, table.texts("source"), table.texts("year"), bins, remedy=remedy)
    return pd.DataFrame({"row": np.arange(len(table)), "column": kind, "bin": bins, "value": value})


def _wide(table: Table, kind: Kind) -> pd.DataFrame:
    """A column that is blank throughout a source is not one of its bins."""
    columns, names = bin_columns(table, "year", "source", "sample_size"), table.texts("source")
    if not columns:
        raise InputError(
            f"{table.name}: no column '{kind}'. Give the columns {kind} and value, or a column "
            f"for each {kind}, named by its number."
        )
    remedy = "Add up the sexes or the samples of a year, or keep one of them."
    table.refuse_repeats("year", names, table.texts("year"), remedy=remedy)
    frames, in_use = [], np.zeros(len(table), bool)
    for column, edge in columns.items():
        value, blank = _values(table, column, None), table.blanks(column)
        used = np.isin(names, names[~blank])
        table.refuse(blank & used, column, "is a missing value. Give 0 if no fish were found.")
        cells = {"row": np.flatnonzero(used), "column": column, "bin": edge, "value": value[used]}
        frames.append(pd.DataFrame(cells))
        in_use |= used
    table.refuse(~in_use, "source", "has no values. Add them, or remove the row.")
    return pd.concat(frames, ignore_index=True)


def _values(table: Table, column: str, missing: str | None) -> np.ndarray:
    value = table.numbers(column, missing, codes=False)
    table.refuse(value < 0, column, "is negative. Give a count or a proportion.")
    return value


def _check_sources(table: Table, names: np.ndarray, years: np.ndarray, context: Context) -> None:
    catch, known = context.catch, [*context.catch.columns, *context.indices]
    first = ~pd.DataFrame({"source": names, "year": years}).duplicated().to_numpy()
    table.refuse(
        ~np.isin(names, known) & ~pd.Series(names).duplicated().to_numpy(),
        "source",
        lambda i: f"is neither a fleet nor an index. {suggestion(names[i], known)}",
    )
    refuse_outside(table.subset(first), years[first], (catch.index[0], catch.index[-1]))
    idle = [x in catch and catch[x].get(year) == 0 for x, year in zip(names, years, strict=True)]
    table.refuse(
        first & np.array(idle, bool),
        "year",
        lambda i: (
            f"is a year in which {names[i]} has no catch to sample. Remove this sample, or "
            "give the catch."
        ),
    )


def _check_bins(table: Table, cells: pd.DataFrame, kind: Kind, life: pd.DataFrame) -> None:
    low, high = life["age"].min(), life["age"].max()
    if kind == "age":
        bad = cells[(cells["bin"] % 1 > 0) | (cells["bin"] < low) | (cells["bin"] > high)]
        for age, own in bad.groupby("bin"):
            table.findings.problem(
                f"{table.where(own['column'].iloc[0], own['row'].to_numpy())}: age {age:g} is "
                f"outside the model, whose ages are the whole numbers from {low} to {high}. Add "
                "those fish to the nearest age, or extend the life history."
            )
    for name, own in cells.groupby("source"):
        where, count = table.where(None, own["row"].to_numpy()[:1]), own["bin"].nunique()
        if not 2 <= count <= _MOST_BINS:
            table.findings.problem(
                f"{where}: {name} has {count} bins. Give from 2 to {_MOST_BINS}."
            )
        if kind == "length" and own["value"].any():
            mean, (length, sd) = (
                np.average(own["bin"], weights=own["value"]),
                (life["length"], life["length_sd"]),
            )
            if not 0.5 * (length - sd).min() < mean < (length + 3 * sd).max():
                table.findings.problem(
                    f"{where}: the fish of {name} average {mean:.3g} in length, but the life "
                    f"history's are {length.min():.3g} to {length.max():.3g}. Give both in one "
                    "unit."
                )


def _sample_sizes(table: Table, cells: pd.DataFrame, sizes: np.ndarray | None) -> np.ndarray:
    """By cell."""
    samples, rows = cells.groupby(["source", "year"]), cells["row"].to_numpy()
    sums, first = samples["value"].transform("sum"), samples["row"].transform("min").to_numpy()

    def in_rows(bad: np.ndarray | pd.Series) -> np.ndarray:
        return np.isin(np.arange(len(table)), first[bad])

    table.refuse(in_rows(sums == 0), "year", "has a sample that is all zero. Remove that sample.")
    for whole in (1, 100):
        off = (sums / whole - 1).abs() > _ROUNDING
        if 0 < off.mean() < 0.5 and (cells["value"][off] % 1 > 0).any():
            table.findings.warn(
                f"{table.where(None, in_rows(off))}: these samples do not add up to {whole} as the "
                "others do. They are rescaled: check for a missing or mistyped value."
            )
    if sizes is None:
        if (cells["value"] % 1 > 0).any() or sums.isin([1, 100]).all():
            table.require("sample_size")
        table.findings.warn(
            f"{table.name}: there is no column 'sample_size', so each fish counts as a sample. "
            "Fish of one trip or tow are alike: give the number of those if it is known."
        )
        return sums.to_numpy()
    table.refuse(
        in_rows(sizes[first] <= 0),
        "sample_size",
        "is not above zero. Give the number of trips or tows, or remove that sample.",
    )
    first_of = dict(zip(rows, first, strict=True))
    table.refuse(
        np.isin(np.arange(len(table)), rows[sizes[rows] != sizes[first]]),
        "sample_size",
        lambda i: (
            f"differs from row {table.rows[first_of[i]]}, of the same source and year. Give "
            "the whole sample's size in each row."
        ),
    )
    return sizes[rows]


def _filled(table: Table, own: pd.DataFrame, kind: Kind) -> pd.DataFrame:
    """One source, with a zero for each bin that a sample does not list."""
    name, bins = own["source"].iloc[0], np.unique(own["bin"])
    steps, sparse = np.diff(bins), len(own) < len(bins) * own["year"].nunique()
    if kind == "age" and (sparse or (own["value"] > 0).all()):
        bins = np.arange(bins[0], bins[-1] + 1)
    elif sparse and np.ptp(steps) > 1e-6 * steps.min():
        table.findings.warn(
            f"{table.name}: the samples of {name} list different bins, of uneven width. Each bin "
            "is taken to reach the next that any sample lists: add a row of 0 for an empty one."
        )
    values = own.pivot(index="year", columns="bin", values="value").reindex(columns=bins).fillna(0)
    long = values.stack().rename("value").reset_index()
    long["sample_size"] = long["year"].map(own.groupby("year")["sample_size"].first())
    return long.assign(source=name).astype({"bin": int if kind == "age" else float})
