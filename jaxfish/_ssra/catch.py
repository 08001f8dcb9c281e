"""The catch table: a column, or a sum of columns, for each fleet."""

from typing import Any

import numpy as np
import pandas as pd

from jaxfish import _limits
from jaxfish._errors import Findings, InputError
from jaxfish._io.table import Table, read_table
from jaxfish._ssra.config import Fleet


def read_catch(
    source: Any, fleets: dict[str, Fleet], findings: Findings
) -> tuple[pd.DataFrame, float]:
    """``year`` and a column for each fleet, and any equilibrium catch that the file gives."""
    columns = {name: fleet.catch or [name] for name, fleet in fleets.items()}
    wanted = [column for own in columns.values() for column in own]
    table = read_table(source, "catch", ("year", *wanted), findings)
    table.require("year")
    if wanted == ["catch"] and not table.has("catch"):
        others = table.others("year")
        if len(table.about) == 1:  # a Stock Synthesis file with one fishery
            columns = {name: (wanted := others) for name in columns}
        elif len(others) > 1:
            raise InputError(
                f"{table.name}: no column 'catch', and columns are never added up unasked. Name "
                "the "
                'ones to add, as in [fleets.all] catch = ["a", "b"], or give each a fleet of its '
                f"own. The columns are: {', '.join(others)}."
            )
    table.require(*wanted)
    headers = [table.header(column) for column in wanted]
    if len(fleets) > _limits.FLEETS or "year" in fleets or len(set(headers)) < len(headers):
        raise InputError(
            f"fleets: give at most {_limits.FLEETS}, name none 'year', and use each column once."
        )
    table.refuse_unusable(headers)
    table = _without_blank_ends(table, wanted)
    year = table.years()
    table.refuse_repeats("year", year)
    if gaps := sorted(set(range(year.min(), year.max())) - set(year)):
        findings.problem(
            f"{table.name}, column '{table.header('year')}': the series has no row for "
            f"{', '.join(map(str, gaps[:10]))}{' and more' if len(gaps) > 10 else ''}. "
            "Add every missing year, with 0 if nothing was caught."
        )
    if not 2 <= len(year) <= _limits.YEARS:
        findings.problem(f"{table.name}: {len(year)} years. Give from 2 to {_limits.YEARS}.")
    frame = pd.DataFrame({"year": year} | dict.fromkeys(columns, 0.0))
    for name, own in columns.items():
        for column in own:
            catch = table.numbers(column, "Give the catch, or 0 if nothing was caught.")
            table.refuse(
                catch < 0, column, lambda i: f"is a negative catch, in {year[i]}. Correct it."
            )
            frame[name] += catch
    return frame.sort_values("year", ignore_index=True), sum(
        table.about.get(h, 0.0) for h in headers
    )


def _without_blank_ends(table: Table, columns: list[str]) -> Table:
    """A table of several series may run on beyond the catches. A gap inside them is an error."""
    year = table.years()
    given = year[np.any([~np.isnan(table.numbers(column, None)) for column in columns], 0)]
    inside = (year >= given.min(initial=9999)) & (year <= given.max(initial=0))
    if inside.all() or not inside.any():
        return table
    table.findings.note(
        f"{table.name}: catches are given from {given.min()} to {given.max()} only, so the other "
        "years are left out."
    )
    return table.subset(inside)
