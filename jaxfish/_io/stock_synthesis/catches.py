"""A data file's catches, and a warning of each removal that they leave out."""

from collections import defaultdict

import numpy as np

from jaxfish._io.stock_synthesis.data_file import (
    BYCATCH,
    FISHERY,
    PREDATOR,
    DataFile,
    Fleet,
    Record,
)
from jaxfish._io.stock_synthesis.extract import (
    About,
    Extract,
    fleet_of,
    note_other_sections,
    switched_on,
    where,
)
from jaxfish._io.suspects import listed
from jaxfish._runtime.errors import Findings, InputError

_EQUILIBRIUM = -999
_EXACT = 0.1  # the largest SE of a log catch that passes for none


def catch_table(file: DataFile, findings: Findings) -> Extract:
    """A column for each fishery, with its seasons added up. A year with no row has no catch."""
    before = [r for r in file.catches if r.year == _EQUILIBRIUM and r.fleet >= 0]
    dated = switched_on(file, [r for r in file.catches if r not in before], "catches", findings)
    by_fleet: dict[Fleet, list[Record]] = defaultdict(list)
    for record in before + dated:
        if record.value < 0:
            findings.problem(
                f"{where(file, [record])}, column 'catch': {record.value:g} is a negative catch. "
                "Correct it."
            )
        elif record.value:
            by_fleet[fleet_of(file, record)].append(record)
    fisheries = [fleet for fleet in file.fleets if fleet.kind in (FISHERY, BYCATCH)]
    if not fisheries:
        raise InputError(f"{file.name}: no fleet is a fishery. Give the catches as CSV.")
    years = np.arange(file.first, file.last + 1)
    totals, lines = np.zeros((len(years) + 1, len(fisheries))), np.zeros(len(years) + 1, int)
    for k, fleet in enumerate(fisheries):
        for record in by_fleet[fleet]:
            row = -1 if record.year == _EQUILIBRIUM else int(record.year) - file.first
            totals[row, k] += record.value
            lines[row] = record.line
    about = {
        fleet.name: About(
            fleet.name,
            _unusable(fleet),
            float(totals[-1, k]),
            warnings=_caveats(file, fleet, by_fleet[fleet]),
        )
        for k, fleet in enumerate(fisheries)
    }
    _warn_of_other_removals(file, by_fleet, findings)
    note_other_sections(file, findings)
    rows = np.column_stack([years, totals[:-1]]).tolist()
    return Extract(["year", *about], lines[:-1].tolist(), rows, about)


def _unusable(fleet: Fleet) -> str | None:
    if fleet.kind == BYCATCH:
        reason = "is bycatch only, so its catch rows are placeholders. Work out its dead catch"
    elif fleet.in_numbers:
        reason = "gives its catch in numbers, and the model needs catch in weight. Convert it"
    else:
        return None
    return f"fleet '{fleet.name}' {reason}, and give the catches as CSV."


def _caveats(file: DataFile, fleet: Fleet, records: list[Record]) -> list[str]:
    """Where this fleet's catch column is not all that Stock Synthesis would make of it."""
    caveats, seasons = [], len(file.season_months)
    cells: dict[tuple[float, float], list[Record]] = defaultdict(list)
    for record in records:
        cells[record.year, min(record.when, seasons) if record.when > 0 else 1].append(record)
    if repeated := [r for cell in cells.values() if len(cell) > 1 for r in cell]:
        years = sorted({int(r.year) for r in repeated})
        amount = sum(r.value for r in records if r.year == years[0])
        caveats.append(
            f"{where(file, repeated)}: fleet '{fleet.name}' has several rows for one season of "
            f"{listed(years)}. They are added up as in Stock Synthesis, which gives {amount:,.6g} "
            f"in {years[0]}. If a row was entered twice, remove it."
        )
    if fleet.multiplied:
        caveats.append(
            f"{file.name}: fleet '{fleet.name}' has a catch multiplier, which is in the control "
            "file and is not applied. Unless it is 1, give the true catches as CSV."
        )
    if vague := [r for r in records if r.error > _EXACT and r.year != _EQUILIBRIUM]:
        caveats.append(
            f"{where(file, vague)}: the catch of fleet '{fleet.name}' has an SE of up to "
            f"{max(r.error for r in vague):g}, but is taken as exact."
        )
    return caveats + _discards(file, fleet)


def _discards(file: DataFile, fleet: Fleet) -> list[str]:
    number = file.fleets.index(fleet) + 1
    records = [r for r in file.discards or () if abs(r.fleet) == number and file.covers(r)]
    if not records:
        return []
    values = np.abs([r.value for r in records])
    units = next((scale.units for scale in file.discard_scales if scale.fleet == number), 0)
    amount = {
        1: f", which add up to {values.sum():,.6g},",
        2: f", on average {values.mean():.0%} of what it takes,",
    }.get(int(units), "")
    return [
        f"{where(file, records)}: the discards of fleet '{fleet.name}'{amount} are left out, so "
        "only its landings are removed from the stock. Add those that die, and give the catches "
        "as CSV."
    ]


def _warn_of_other_removals(
    file: DataFile, by_fleet: dict[Fleet, list[Record]], findings: Findings
) -> None:
    for fleet in file.fleets:
        if fleet.kind in (BYCATCH, PREDATOR):
            findings.warn(
                f"{file.name}: fleet '{fleet.name}' is "
                f"{'bycatch only' if fleet.kind == BYCATCH else 'a predator'}, and the deaths that "
                "Stock Synthesis estimates for it are left out."
            )
        elif fleet.kind != FISHERY and (records := by_fleet[fleet]):
            findings.warn(
                f"{where(file, records)}: fleet '{fleet.name}' is a survey, so its catch of "
                f"{sum(r.value for r in records):,.6g} is left out, as in Stock Synthesis. To "
                "count it, make its fleet type 1."
            )
    if file.discards is None:
        findings.warn(
            f"{file.name}: it cannot be followed from row {file.line}, so any discards that it "
            "holds are left out."
        )
    if file.areas > 1:
        findings.warn(f"{file.name}: its {file.areas} areas are pooled as one stock.")
