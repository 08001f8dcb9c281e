"""Reading a table of compositions, from its cells to checked samples."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfish._io.reader import read_table
from jaxfish._io.samples import POOLED, Kind
from jaxfish._io.series import refuse_outside
from jaxfish._io.source import TableSource
from jaxfish._io.suspects import discard_fleets, listed
from jaxfish._io.table import Table
from jaxfish._methods.ssra.inputs.compositions import partitions, ranges
from jaxfish._methods.ssra.inputs.compositions.ageing_error import AgeingErrors, assigned
from jaxfish._methods.ssra.inputs.compositions.binning import binned
from jaxfish._methods.ssra.inputs.compositions.cells import (
    SAMPLE,
    in_rows,
    read_cells,
    refuse_strangers,
    with_our_names,
    without_codes,
)
from jaxfish._methods.ssra.inputs.compositions.sexes import with_samples
from jaxfish._methods.ssra.inputs.config import Config
from jaxfish._runtime.errors import Findings, InputError

_ROUNDING = 0.05  # of a sum of proportions


class Context(NamedTuple):
    """What compositions are checked against."""

    config: Config
    catch: pd.DataFrame  # by year and fleet
    indices: Collection[str]
    life: pd.DataFrame
    errors: AgeingErrors | None


def read_compositions(
    source: TableSource, kind: Kind, context: Context, findings: Findings
) -> pd.DataFrame:
    """The table that ``samples`` describes, sorted by source, layout, year, sex and bin."""
    expected = "year", "source", kind, "value", "sample_size", "sex", "partition"
    table = with_our_names(read_table(source, f"{kind} compositions", expected, findings))
    model, errors = context.config.model, context.errors if kind == "age" else None
    with _stage(findings):
        cells = read_cells(table, kind, errors is not None and errors.named)
        cells = partitions.named(table, cells)
        refuse_strangers(table, [*context.catch.columns, *context.indices])
    with _stage(findings):
        cells = _with_fish(table, cells)
        _check_years(table, cells, context)
        _check_plus_groups(table, cells, kind)
        cells = cells[~_idle_plus_groups(cells)]
    parts = context.config.parts_of_catches()
    with _stage(findings):
        cells = pd.concat(
            partitions.of_the_catch(table, own, _partition(context.config, str(name)))
            for name, own in partitions.apart(cells, parts).groupby("source")
        )
        _check_sums(table, cells)
        if kind == "age":
            cells = ranges.ages_within(table, cells, context.life, bool(model.younger_fish))
            cells = cells[cells.groupby(SAMPLE)["value"].transform("sum") > 0]
        _require_fish(table, cells)
        cells["size"] = _sample_sizes(table, cells)
        if errors:
            by_fleet = cells["source"].map(lambda x: parts.get(x, (x,))[0])
            cells["ageing_error"] = assigned(table, cells.assign(source=by_fleet), errors)
    absent = model.absent_ages if kind == "age" else model.absent_lengths
    sexes = sorted(set(context.life["sex"]))
    with _stage(findings):
        checked = _laid_out(
            pd.concat(
                binned(table, with_samples(table, own, sexes), kind, absent)
                for _, own in cells.groupby("source")
            ),
            kind,
        )
        if kind == "length":
            fleets = set(context.catch) - set(discard_fleets(context.catch, None))
            landed = {x for x in fleets if _partition(context.config, x) != "discarded"}
            ranges.check_unit(table, checked, context.life, landed)
    return checked


@contextmanager
def _stage(findings: Findings) -> Iterator[None]:
    """Stop after it if it finds a problem, which later stages would only echo."""
    before = len(findings.problems)
    yield
    if len(findings.problems) > before:
        raise InputError(*findings.problems[before:])


def _partition(config: Config, source: str) -> str | None:
    """An index that has a fleet's selectivity sees that fleet's part of the catch."""
    if source in (parts := config.parts_of_catches()):
        return parts[source][1]
    shared = config.indices[source].selectivity if source in config.indices else None
    name = shared if isinstance(shared, str) and source not in config.fleets else source
    if name in config.retentions():
        return "landed"
    stated = config.fleets[name].partition if name in config.fleets else None
    return stated or ("discarded" if discard_fleets([name], None) else None)


def _starts(table: Table, cells: pd.DataFrame, keys: list[str]) -> np.ndarray:
    """The first row of each group of these cells."""
    return in_rows(table, cells.sort_values("row").drop_duplicates(keys))


def _with_fish(table: Table, cells: pd.DataFrame) -> pd.DataFrame:
    """Without the samples that only hold a place: zeros of no size, blanks or codes."""
    by_sample = cells.assign(fish=cells["value"] > 0, zero=cells["value"] == 0).groupby(SAMPLE)
    empty = ~by_sample["fish"].transform("any")
    counted = by_sample["zero"].transform("all") & (by_sample["size"].transform("max") > 0)
    table.refuse(
        _starts(table, cells[empty & counted], SAMPLE),
        "year",
        "has a sample that is all zero, though its size is not. Give its fish, or a size of 0.",
    )
    for name, own in cells[empty & ~counted].groupby("source"):
        table.findings.note(
            f"{table.where(None, own['row'].to_numpy())}: {name} has no fish in "
            f"{listed(own['year'])}, so that is left out."
        )
    cells = cells[~empty & cells["bin"].notna()]
    cells = cells.assign(value=without_codes(cells["value"]))
    for column, own in cells[cells["value"] < 0].groupby("column", sort=False):
        table.refuse(in_rows(table, own), str(column), "is negative. Give a count or a proportion.")
    _require_fish(table, cells)
    return cells[cells.groupby([*SAMPLE, "sex"])["value"].transform("count") > 0]


def _require_fish(table: Table, cells: pd.DataFrame) -> None:
    if cells.empty:
        raise InputError(
            f"{table.name}: no sample is left to fit: each is empty, or of fish that the model "
            "does not have, such as discards. Add samples, or remove the table from [data]."
        )


def _check_years(table: Table, cells: pd.DataFrame, context: Context) -> None:
    catch, names, years = context.catch, table.texts("source"), table.years()
    first = _starts(table, cells, ["source", "year"])
    refuse_outside(table.subset(first), years[first], (catch.index[0], catch.index[-1]))
    idle = {(name, year) for name in catch for year in catch.index[catch[name] == 0]}
    discards = [name for name in catch if _partition(context.config, name) == "discarded"]
    discards += context.config.retentions()
    fitted = cells[cells["partition"].ne("discarded") | cells["source"].isin(discards)]
    table.refuse(
        _starts(table, fitted, ["source", "year"])
        & np.array([key in idle for key in zip(names, years, strict=True)]),
        "year",
        lambda i: (
            f"is a year in which {names[i]} has no catch to sample. Remove this sample, or "
            "give the catch."
        ),
    )


def _idle_plus_groups(cells: pd.DataFrame) -> pd.Series:
    """The cells of a wide table's column such as 5+, in samples that do not use it."""
    oldest = cells["bin"].where(cells["value"] > 0).groupby([cells[x] for x in SAMPLE])
    return cells["plus"] & ~(cells["value"] > 0) & (oldest.transform("max") > cells["bin"])


def _check_plus_groups(table: Table, cells: pd.DataFrame, kind: Kind) -> None:
    caught = cells[cells["value"] > 0]
    greatest = caught.groupby([*SAMPLE, "sex"])["bin"].transform("max")
    bad = caught[caught["plus"] & (caught["bin"] < greatest) & (caught["column"] != kind)]
    for column, own in bad.groupby("column"):
        table.refuse(
            in_rows(table, own),
            kind if column == "value" else str(column),
            "is a plus group, but its sample has fish above it. Add them to it, or drop the +.",
        )


def _check_sums(table: Table, cells: pd.DataFrame) -> None:
    sums = cells.groupby(SAMPLE)["value"].transform("sum")
    by_sex = cells.groupby([*SAMPLE, "sex"])["value"].transform("sum")
    for whole in (1, 100):
        off = ((sums / whole - 1).abs() > _ROUNDING) & ((by_sex / whole - 1).abs() > _ROUNDING)
        if 0 < off.mean() < 0.5 and (cells["value"][off] % 1 > 0).any():
            table.findings.warn(
                f"{table.where(None, _starts(table, cells[off], SAMPLE))}: these samples do not "
                f"add up to {whole} as the others do. They are rescaled: check for a missing or "
                "mistyped value."
            )


def _sample_sizes(table: Table, cells: pd.DataFrame) -> pd.Series:
    """By cell."""
    if not table.has("sample_size") and cells["size"].isna().all():
        sums = cells.groupby(SAMPLE)["value"].transform("sum")
        if (cells["value"] % 1 > 0).any() or (table.has("value") and sums.isin([1, 100]).all()):
            table.require("sample_size")
        table.findings.warn(
            f"{table.name}: there is no column 'sample_size', so each fish counts as a sample. "
            "Fish of one trip or tow are alike: give the number of those if it is known"
            + ", or a column 'trip' that names each."
            * bool(cells["column"].iloc[0] in ("age", "length"))
        )
        return sums
    if not table.has("sample_size"):
        return cells["size"]
    keys, cells = [*SAMPLE, "sex"], cells.sort_values("row")
    parts, filled = cells.groupby(keys), cells["value"].notna()
    caught = parts["value"].transform("sum") > 0
    table.refuse(
        _starts(table, cells[caught & filled & ~(cells["size"] > 0)], keys),
        "sample_size",
        "is not above zero. Give the number of trips or tows, or remove that sample.",
    )
    size, first = parts["size"].transform("first"), parts["row"].transform("first")
    first_of = dict(zip(cells["row"], first, strict=True))
    table.refuse(
        in_rows(table, cells[(cells["size"] > 0) & (cells["size"] != size)]),
        "sample_size",
        lambda i: (
            f"differs from row {table.rows[first_of[i]]}, of the same source and year. Give "
            "the whole sample's size in each row."
        ),
    )
    return size.where(caught, cells.groupby(SAMPLE)["size"].transform("max"))


def _laid_out(cells: pd.DataFrame, kind: Kind) -> pd.DataFrame:
    """With each source's layouts numbered, and without the columns that tell nothing."""
    cells = cells.sort_values(["source", "sample", "sex", "bin"], ignore_index=True)
    text = cells["sex"] + cells["bin"].astype(str) + cells["ageing_error"] + "\n"
    layout = text.groupby([cells["source"], cells["sample"]]).transform("sum")
    cells["layout"] = layout.groupby(cells["source"]).transform(lambda x: x.factorize()[0] + 1)
    cells = cells.astype({"layout": int, "bin": int if kind == "age" else float})
    cells = cells.sort_values(["source", "layout", "year", "sex", "bin"], ignore_index=True)
    plain = {"sex": POOLED, "ageing_error": "", "layout": 1}
    told = [key for key, usual in plain.items() if cells[key].ne(usual).any()]
    cells = cells.rename(columns={"bin": kind, "size": "sample_size"})
    return cells[["year", "source", kind, "value", "sample_size", *told]]
