"""The strata table, and the stratum of each tow."""

import numpy as np
import pandas as pd

from jaxfish._io.reader import read_table
from jaxfish._io.source import TableSource, as_source, companion
from jaxfish._io.table import Table
from jaxfish._methods.standardize.inputs import nwfsc
from jaxfish._runtime.errors import Findings, InputError, suggestion

LIMITS = ("min_latitude", "max_latitude", "min_depth", "max_depth")


def read_strata(source: TableSource, findings: Findings) -> pd.DataFrame:
    source = as_source(source)
    table = nwfsc.with_our_names(
        read_table(source, "strata", ("stratum", "area", *LIMITS, *nwfsc.NAMES), findings)
    )
    if source.areas is None and table.has(*LIMITS) and not table.has("area"):
        raise InputError(
            f"{table.name}: no column 'area'. Add one, or name a table of subareas (SA3.txt) with "
            "areas."
        )
    table.require("stratum", *(["area"] if source.areas is None else LIMITS))
    frame = pd.DataFrame({"stratum": table.labels("stratum")})
    table.refuse_repeats("stratum", frame["stratum"].to_numpy())
    for low, high in (LIMITS[:2], LIMITS[2:]):
        if table.has(low) or table.has(high):
            frame[low], frame[high] = table.numbers(low, None), table.numbers(high, None)
            reversed_limits = (frame[low] >= frame[high]).to_numpy()
            table.refuse(reversed_limits, low, f"is not below {high}. Put the lower limit first.")
    if source.areas is None:
        frame["area"] = table.numbers("area")
        table.refuse(
            frame["area"].to_numpy() <= 0, "area", "is not above zero. Give the stratum's area."
        )
    else:
        frame["area"] = nwfsc.stratum_areas(companion(source, source.areas), frame, findings)
        table.refuse(
            frame["area"].to_numpy() == 0, "stratum", "holds no subarea. Check its limits."
        )
    frame.attrs["name"] = table.name
    return frame


def equal_strata(table: Table) -> pd.DataFrame:
    """The strata that the tows name, or else a single one, with areas that add up to 1."""
    names = sorted(set(table.labels("stratum"))) if table.has("stratum") else ["all"]
    if len(names) > 1:
        table.findings.warn(
            f"{table.where('stratum')}: no table of strata gives their areas, so all {len(names)} "
            "count equally. If their trends differ, so would an index weighted by area."
        )
    return pd.DataFrame({"stratum": names, "area": 1 / len(names)})


def assign(table: Table, strata: pd.DataFrame) -> np.ndarray:
    """Each tow's stratum, or an empty name if it lies in none."""
    names = strata["stratum"].to_numpy(object)
    if table.has("stratum"):
        stated = table.labels("stratum")
        table.refuse(
            ~pd.Series(stated).isin([*names, ""]).to_numpy(),
            "stratum",
            lambda i: (
                f"is an unknown stratum. {suggestion(stated[i], names)} Or add it to the strata "
                "table."
            ),
        )
        return stated
    axes = [axis for axis in ("latitude", "depth") if f"min_{axis}" in strata]
    if not axes:
        raise InputError(
            f"{table.name}: no column 'stratum'. Add one, or give the tows latitude and depth, "
            f"and the strata {', '.join(LIMITS)}."
        )
    inside = np.ones((len(table), len(names)), bool)
    for axis in axes:
        x = table.numbers(axis, "It is needed to find the tow's stratum.")[:, None]
        inside &= (strata[f"min_{axis}"].to_numpy() < x) & (x <= strata[f"max_{axis}"].to_numpy())
    table.refuse(
        inside.sum(1) > 1,
        axes[0],
        lambda i: (
            f"is in strata {' and '.join(names[inside[i]])}. Give them limits that do not overlap."
        ),
    )
    if not inside.any():
        raise InputError(
            f"{table.name}: no tow lies in any stratum. Check the sign and unit of "
            f"{' and '.join(axes)}."
        )
    return np.where(inside.any(1), names[inside.argmax(1)], "")
