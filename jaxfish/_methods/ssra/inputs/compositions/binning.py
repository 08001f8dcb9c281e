"""Putting one source's cells in each sample's own bins, and saying what was taken."""

from collections import defaultdict
from typing import Literal

import numpy as np
import pandas as pd

from jaxfish._io.samples import Kind
from jaxfish._io.suspects import listed
from jaxfish._io.table import Table
from jaxfish._methods.ssra.inputs.compositions import bins
from jaxfish._methods.ssra.inputs.compositions.cells import in_rows
from jaxfish._runtime.errors import InputError

Absent = Literal["zero", "merged"] | None

_MOST_BINS = 500
_MOST_FISH = 40  # that a sample counts as, since fish that are caught together are alike


def binned(table: Table, cells: pd.DataFrame, kind: Kind, absent: Absent) -> pd.DataFrame:
    """A row for each ``sample``, sex and bin of one source. Samples are numbered by year."""
    name, filled = cells["source"].iloc[0], cells.dropna(subset="value")
    edges = _grid(filled, kind)
    if not 2 <= len(edges) <= _MOST_BINS:
        where = table.where(None, cells["row"].to_numpy()[:1])
        raise InputError(f"{where}: {name} has {len(edges)} bins. Give from 2 to {_MOST_BINS}.")
    samples = cells.groupby("sample").first()

    def by_bin(rows: pd.DataFrame, how: str) -> np.ndarray:
        wide = rows.groupby(["sample", "bin"])["value"].agg(how).unstack()
        return wide.reindex(index=samples.index, columns=edges).fillna(0).to_numpy(float)

    is_listed = by_bin(filled, "size") > 0
    listing = bins.Listing(edges, is_listed, _fish(by_bin(filled, "sum")))
    last = filled[filled["plus"]].groupby("sample")["bin"].min().reindex(samples.index)
    within = ~(edges > last.to_numpy()[:, None])
    blank = (by_bin(cells, "size") > 0) & ~is_listed
    own, guessed = _own_bins(listing, within, blank, absent)
    _tell(table, kind, name, samples["year"].to_numpy(), edges, own, guessed)
    used = _filled(cells, samples, edges, own)
    gaps = cells[cells["value"].isna()].merge(used[["sample", "sex", "bin"]])
    gaps = gaps.merge(filled[["sample", "sex", "bin"]].drop_duplicates(), "left", indicator=True)
    _heed_blanks(table, gaps[gaps["_merge"] == "left_only"], filled, kind, absent)
    return used


def _grid(filled: pd.DataFrame, kind: Kind) -> np.ndarray:
    """Those that are listed, and those that a table without its zeros could have skipped."""
    edges = np.unique(filled["bin"])
    counts = filled.groupby("sample")["bin"].nunique()
    # Cells from the column of ages or lengths itself are single fish, which list no empty bin.
    if len(edges) < 2 or ((counts == len(edges)).all() and filled["column"].ne(kind).all()):
        return edges
    step = 1.0 if kind == "age" else np.diff(edges).min()
    steps = (edges - edges[0]) / step
    if np.abs(steps - steps.round()).max() > 1e-6 or steps[-1] >= _MOST_BINS:
        return edges
    if kind == "length" and (filled["value"] == 0).any():
        return edges
    every = edges[0] + step * np.arange(round(steps[-1]) + 1)
    every[steps.round().astype(int)] = edges
    return every


def _fish(values: np.ndarray) -> np.ndarray:
    """The fewest that could give each sample's shares. Its stated size may be anything."""
    shares, counts = values / values.sum(1, keepdims=True), np.arange(1, _MOST_FISH + 1)
    fish = shares[:, None] * counts[:, None]
    fits = (np.abs(fish - fish.round()) < 0.02).all(2) | (counts == _MOST_FISH)
    return shares * counts[fits.argmax(1), None]


def _own_bins(
    listing: bins.Listing, within: bins.Edges, blank: bins.Edges, absent: Absent
) -> tuple[bins.Edges, np.ndarray]:
    """And which samples' bins are a guess. ``within`` holds up to a stated plus group."""
    guessed = np.zeros(len(within), bool)
    if absent:
        return within & (listing.listed | (absent == "zero")), guessed
    own, stated = listing.listed & within, bins.evident(listing, blank)
    for grid in np.unique(within[~stated], axis=0):
        alike = ~stated & (within == grid).all(1)
        # Samples with wider bins of their own may add edges that the others never had.
        if stated.any() and (listing.fish[alike][listing.listed[alike]] == 0).any():
            grid = grid & ~(listing.listed[stated].any(0) & ~listing.listed[alike].any(0))
        part = bins.Listing(listing.edges, listing.listed[alike] & grid, listing.fish[alike])
        own[alike] = bins.inferred(part, grid)
        guessed[alike] = (own[alike] != grid).any(1)
    return own, guessed


def _filled(
    cells: pd.DataFrame, samples: pd.DataFrame, edges: np.ndarray, own: bins.Edges
) -> pd.DataFrame:
    """A row for each sample's sexes and bins, with its shares."""
    rows, columns = np.nonzero(own)
    kept = pd.DataFrame({"sample": samples.index[rows], "bin": edges[columns]})
    placed = pd.merge_asof(
        cells[["sample", "sex", "bin", "value"]].sort_values("bin"),
        kept.assign(edge=kept["bin"]).sort_values("bin"),
        on="bin",
        by="sample",
    )
    first = placed["sample"].map(kept.groupby("sample")["bin"].min())
    sums = placed.assign(bin=placed["edge"].fillna(first)).groupby(["sample", "sex", "bin"]).sum()
    complete = cells[["sample", "sex"]].drop_duplicates().merge(kept)
    complete = complete.join(sums["value"], ["sample", "sex", "bin"]).fillna({"value": 0})
    complete["value"] /= complete.groupby("sample")["value"].transform("sum")
    return complete.join(samples[["source", "year", "ageing_error", "size"]], "sample")


def _tell(
    table: Table,
    kind: Kind,
    name: str,
    years: np.ndarray,
    edges: np.ndarray,
    own: bins.Edges,
    guessed: np.ndarray,
) -> None:
    groups = defaultdict(list)
    for year, kept, is_guess in zip(years, own, guessed, strict=True):
        groups[tuple(edges[kept]), is_guess, kept[: kept.sum()].all()].append(year)
    for (kept, is_guess, only_shorter), when in groups.items():
        grouped = kind == "age" and np.diff(kept).max(initial=1) > 1
        whose = f"{table.name}: the samples of {name} in {listed(when)}"
        if len(kept) == len(edges) and not grouped:
            continue
        if only_shorter and not grouped:
            text = f"{whose} stop at {kind} {kept[-1]:g}, which is taken as their plus group"
        else:
            shown = [f"{x:g}" for x in kept]
            shown = shown if len(shown) < 10 else [*shown[:5], "...", *shown[-2:]]
            text = (
                f"{whose} are taken to have the {kind} bins {', '.join(shown)}, each of which "
                "reaches the next"
            )
        if is_guess:
            table.findings.warn(
                f"{text}: the other bins are unlikely to be empty by chance. If "
                f'each sample lists all its bins, set model.absent_{kind}s = "merged". If the '
                f'others are empty, set model.absent_{kind}s = "zero".'
            )
        else:
            table.findings.note(f"{text}.")


def _heed_blanks(
    table: Table, gaps: pd.DataFrame, filled: pd.DataFrame, kind: Kind, absent: Absent
) -> None:
    """A blank in one of a sample's bins is a zero only where no zero is written out."""
    if gaps.empty or absent:
        return
    if (filled["value"] > 0).all():
        where = table.where(None, gaps["row"].to_numpy())
        table.findings.note(f"{where}: blanks are read as no fish, as there is no 0.")
        return
    for column, own in gaps.groupby("column", sort=False):
        table.refuse(
            in_rows(table, own),
            str(column),
            "is a missing value. Give 0 if no fish were found. If the sample has no such bin, set "
            f'model.absent_{kind}s = "merged".',
        )
