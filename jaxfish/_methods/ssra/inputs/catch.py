"""The catch table: a column, or a sum of columns, for each fleet."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfish._io.reader import read_table
from jaxfish._io.source import TableSource
from jaxfish._io.stock_synthesis.data_file import BYCATCH, DataFile
from jaxfish._io.stock_synthesis.extract import short_years
from jaxfish._io.table import Table
from jaxfish._methods.ssra.inputs.config import Fleet
from jaxfish._runtime import limits as _limits
from jaxfish._runtime.errors import Findings, InputError

_SPLIT_YEAR = (
    "If the rows are parts of that year's catch, add them up, or give each fleet a column. If not, "
    "keep one of them."
)


class Catches(NamedTuple):
    table: pd.DataFrame  # year, and a column for each fleet
    fleet_of_column: dict[str, str]
    equilibrium: dict[str, float]  # by fleet, as far as the file gives it
    file: DataFile | None


def read_catch(source: TableSource, fleets: dict[str, Fleet], findings: Findings) -> Catches:
    columns = {name: fleet.catch or [name] for name, fleet in fleets.items()}
    wanted = [column for own in columns.values() for column in own]
    table = read_table(source, "catch", ("year", *wanted), findings)
    table.require("year")
    if table.file and not table.file.yearly:
        raise InputError(
            f"{short_years(table.file)} The model and its advice work in years: give yearly "
            "catches and indices as CSV."
        )
    if wanted == ["catch"] and not table.has("catch"):
        bycatch = [f.name for f in table.file.fleets if f.kind == BYCATCH] if table.file else []
        others = table.others("year", *bycatch) or bycatch
        if table.file and len(others) == 1:
            columns = {name: (wanted := others) for name in columns}
        elif len(others) > 1:
            raise InputError(
                f"{table.name}: no column 'catch', and columns are never added up unasked. Name "
                'the ones to add, as in [fleets.all] catch = ["a", "b"], or give each a fleet '
                f"of its own. The columns are: {', '.join(others)}."
            )
    table.require(*wanted)
    headers = [table.header(column) for column in wanted]
    if len(fleets) > _limits.FLEETS or "year" in fleets or len(set(headers)) < len(headers):
        raise InputError(
            f"fleets: give at most {_limits.FLEETS}, name none 'year', and use each column once."
        )
    table.heed_file(headers)
    table.account.catches.update(headers)
    _account_for_other_fleets(table, headers)
    table = _without_blank_ends(table, wanted)
    year = table.years()
    table.refuse_repeats("year", year, remedy=_SPLIT_YEAR)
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
    fleet_of = {table.header(column): name for name, own in columns.items() for column in own}
    equilibrium = dict.fromkeys(columns, 0.0)
    for header in fleet_of.keys() & table.about.keys():
        equilibrium[fleet_of[header]] += table.about[header].equilibrium_catch
    return Catches(frame.sort_values("year", ignore_index=True), fleet_of, equilibrium, table.file)


def _account_for_other_fleets(table: Table, headers: list[str]) -> None:
    """What the account of the columns cannot know of a Stock Synthesis file's fleets."""
    for fleet in table.file.fleets if table.file else ():
        if fleet.kind == BYCATCH:
            table.use(fleet.name)  # it has a warning of its own
        elif fleet.name in table.about.keys() - headers and (
            catch := table.about[fleet.name].equilibrium_catch
        ):
            table.findings.warn(
                f"{table.name}: no fleet of the config has '{fleet.name}', so its equilibrium "
                f"catch of {catch:g} is left out."
            )


def _without_blank_ends(table: Table, columns: list[str]) -> Table:
    """A table of several series may run on beyond the catches. A gap inside them is an error."""
    year = table.years()
    filled = year[np.any([~np.isnan(table.numbers(column, None)) for column in columns], 0)]
    inside = (year >= filled.min(initial=9999)) & (year <= filled.max(initial=0))
    if inside.all() or not inside.any():
        return table
    table.findings.warn(
        f"{table.name}: catches are given from {filled.min()} to {filled.max()} only, so the other "
        "years are left out."
    )
    return table.subset(inside)
