"""An index in the layouts that Stock Synthesis and JABBA read."""

import pandas as pd

from jaxfish._io.stock_synthesis.indices import DATED
from jaxfish._runtime.errors import InputError, whole_number


def stock_synthesis_rows(index: pd.DataFrame, first_fleet: int, month: float) -> str:
    """Rows for the index section of a 3.30 data file. Each index takes the next fleet number."""
    if not (1 <= month < 13 or DATED + 1 <= month < DATED + 13):
        raise InputError(
            f"--month is {month:g}. Give at least 1 and below 13, or that plus {DATED} to date a "
            "fishery's index."
        )
    whole_number("--fleet", first_fleet, 1, 1000)
    fleets = first_fleet + pd.factorize(index["index"])[0]
    rows = zip(index["year"], fleets, index["value"], index["se_log"], index["index"], strict=True)
    lines = [
        f"{y} {month:.10g} {k} {x:.6g} {se:.6g} #_ {' '.join(name.split())}"
        for y, k, x, se, name in rows
    ]
    return "\n".join(["#_year month fleet obs se_log", *lines, ""])


def jabba_table(index: pd.DataFrame, column: str, years: tuple[int, int] | None) -> pd.DataFrame:
    """A row for every year, blank where there is no value. JABBA wants the years of its catch."""
    first, last = years or (index["year"].min(), index["year"].max())
    if not index["year"].between(first, last).all():
        raise InputError(f"years {first}-{last} leave out part of the index. Widen them.")
    wide = index.pivot(index="year", columns="index", values=column).reindex(range(first, last + 1))
    return wide.rename_axis(index="Year", columns=None).reset_index()
