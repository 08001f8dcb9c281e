"""The layouts of nwfscDeltaGLM: its tow table, its strata limits, and its table of subareas."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxfish._io.reader import read_table
from jaxfish._io.source import TableSource
from jaxfish._io.table import Table
from jaxfish._runtime.errors import Findings

_SQUARE_METRES = "area_swept_msq"
NAMES = {
    "best_lat_dd": "latitude",
    "best_depth_m": "depth",
    "project_cycle": "year",
    _SQUARE_METRES: "area_swept",
    "strata": "stratum",
    "slat": "min_latitude",
    "nlat": "max_latitude",
    "mindepth": "min_depth",
    "maxdepth": "max_depth",
}
NOT_SPECIES = ("op_code", "survey", "number_fish", "best_lon_dd")
_SUBAREA_COLUMNS = {
    "latitude": ("min_lat_dd", "max_lat_dd"),
    "depth": ("min_depth_m", "max_depth_m"),
}


def with_our_names(table: Table) -> Table:
    return replace(
        table,
        keys=[key if NAMES.get(key) in table.keys else NAMES.get(key, key) for key in table.keys],
    )


def area_swept(table: Table) -> np.ndarray:
    """Square metres become hectares, the unit of that program's stratum areas."""
    if table.header("area_swept").casefold() != _SQUARE_METRES:
        return table.numbers("area_swept")
    table.findings.warn(
        f"{table.name}: area swept is converted to hectares. Stratum areas must be in hectares too."
    )
    return table.numbers("area_swept") / 1e4


def stratum_areas(source: TableSource, strata: pd.DataFrame, findings: Findings) -> np.ndarray:
    """The hectares of the subareas (SA3.txt) within each stratum's limits."""
    expected = ["area_hectares", *(name for pair in _SUBAREA_COLUMNS.values() for name in pair)]
    table = read_table(source, "subareas", expected, findings)
    table.require(*expected)
    shares = np.ones((len(strata), len(table)))
    for axis, names in _SUBAREA_COLUMNS.items():
        low, high = (table.numbers(name) for name in names)
        table.refuse(low >= high, names[0], f"is not below {names[1]}. Put the lower limit first.")
        limits = strata[[f"min_{axis}", f"max_{axis}"]].to_numpy()
        if (
            axis == "depth"
        ):  # limits in fathoms, such as 182.88 m, are whole metres among the subareas
            limits = np.where(np.isin(limits.round(), [low, high]), limits.round(), limits)
        with np.errstate(divide="ignore", invalid="ignore"):
            shares *= np.clip(
                (np.minimum(limits[:, 1:], high) - np.maximum(limits[:, :1], low)) / (high - low),
                0,
                1,
            )
    cut = strata["stratum"][((shares > 0) & (shares < 1)).any(1)]
    if len(cut):
        findings.warn(
            f"The limits of strata {', '.join(cut)} cut through subareas, whose area is shared in "
            "proportion."
        )
    return shares @ table.numbers("area_hectares")
