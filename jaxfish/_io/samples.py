"""The checked table of compositions, and how its rows are grouped.

It has ``year, source``, ``age`` or ``length``, ``value`` and ``sample_size``. A sample's values add
up to 1. The columns ``sex``, ``ageing_error`` and ``layout`` are there only if samples differ in
them. Samples of one layout have the same bins, sexes and ageing error.
"""

from collections.abc import Mapping
from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import Float

Kind = Literal["age", "length"]
KINDS: tuple[Kind, Kind] = "age", "length"
POOLED = "both"  # the sex of a sample that was not sexed


def samples_of(tables: Mapping[str, pd.DataFrame]) -> list[tuple[Kind, str, pd.DataFrame]]:
    """Each source's rows of each kind."""
    return [
        (kind, str(name), own)
        for kind in KINDS
        if f"{kind}_compositions" in tables
        for name, own in tables[f"{kind}_compositions"].groupby("source")
    ]


def layouts_of(own: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """One source's rows of each layout, by a label, which is empty if it has only one."""
    if "layout" not in own or own["layout"].nunique() == 1:
        return {"": own}
    told = [key for key in ("sex", "ageing_error") if key in own and own[key].nunique() > 1]
    layouts: dict[str, pd.DataFrame] = {}
    for _, rows in own.groupby("layout"):
        years = "-".join(map(str, dict.fromkeys((rows["year"].min(), rows["year"].max()))))
        sexes_and_error = (" and ".join(map(str, rows[key].unique())) for key in told)
        label = ", ".join([years, *sexes_and_error])
        layouts[label + f" ({len(layouts) + 1})" * (label in layouts)] = rows
    return layouts


def first_sample(layout: pd.DataFrame) -> pd.DataFrame:
    """Its rows, which give the layout's bins in order."""
    return layout[layout["year"] == layout["year"].iloc[0]]


def widths_of(own: pd.DataFrame) -> tuple[int, ...]:
    """How many bins each of one source's layouts has."""
    return tuple(len(first_sample(rows)) for rows in layouts_of(own).values())


def counts_of(own: pd.DataFrame, years: np.ndarray) -> Float[np.ndarray, "year bin"]:
    """One source's fish in these years, with its layouts side by side. No sample is no fish."""
    counts = [np.zeros((len(years), width)) for width in widths_of(own)]
    for table, rows in zip(counts, layouts_of(own).values(), strict=True):
        fish = (rows["value"] * rows["sample_size"]).to_numpy()
        table[rows["year"].unique() - years[0]] = fish.reshape(-1, table.shape[1])
    return np.hstack(counts)
