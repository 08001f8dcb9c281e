"""Samples of landed fish, of discarded fish or of all: which of them describe a fleet's catch."""

from collections.abc import Mapping

import pandas as pd

from jaxfish._io.suspects import discard_fleets, listed
from jaxfish._io.table import Table
from jaxfish._methods.ssra.inputs.compositions.cells import in_rows

_WORDS = {
    "all": ("", "0", "all", "total", "whole", "catch", "both", "combined"),
    "discarded": ("1", "d", "discarded", "discard", "discards"),
    "landed": ("2", "l", "r", "landed", "landing", "landings", "retained", "kept"),
}
_PARTITIONS = {word: name for name, words in _WORDS.items() for word in words}


def named(table: Table, cells: pd.DataFrame) -> pd.DataFrame:
    """With each partition by its name. The numbers are those of Stock Synthesis."""
    partition = cells["partition"].str.casefold().map(_PARTITIONS)
    if partition.isna().any():
        table.refuse(
            in_rows(table, cells[partition.isna()].drop_duplicates("partition")),
            "partition",
            "is not a partition. Write landed, discarded or all.",
        )
    return cells.assign(partition=partition)


def apart(cells: pd.DataFrame, parts: Mapping[str, tuple[str, str]]) -> pd.DataFrame:
    """With each of the ``parts`` of a fleet's catch as a source of its own."""
    source = cells["source"].astype(object)
    for name, (fleet, partition) in parts.items():
        own = cells["source"] == fleet
        if (cells["partition"][own] != "all").any():  # or else that is only the default code
            source = source.mask(own & (cells["partition"] == partition), name)
    return cells.assign(source=source)


def of_the_catch(table: Table, cells: pd.DataFrame, stated: str | None) -> pd.DataFrame:
    """One source's cells, without those of another part of the catch than the ``stated``."""
    name, partition = cells["source"].iloc[0], cells["partition"]
    there = set(partition)
    usual = "all" if "all" in there and "landed" not in there else "landed"
    own = stated or ("discarded" if discard_fleets([name], None) else usual)
    kept = partition == own
    if len(there - {"all"} | {own} - {"all"}) <= 1 and own != "all":
        # With no other part in sight, "all" is only the default code.
        kept |= ~cells["year"].isin(cells["year"][kept])
    for other, rows in cells[~kept].groupby("partition"):
        fish = {"all": "the whole catch"}
        table.findings.warn(
            f"{table.where(None, rows['row'].to_numpy())}: the samples of {name} in "
            f"{listed(rows['year'])} are left out. They are of "
            f"{fish.get(str(other), f'{other} fish')}, and {name} is fitted to "
            f"{fish.get(own, f'{own} fish')}. To fit them, give that catch as a fleet with "
            f'partition = "{other}", and name that fleet as their source.'
        )
    return cells[kept]
