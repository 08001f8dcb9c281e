"""What the tables that are taken from a data file share."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxfish._io.stock_synthesis.data_file import DataFile, Fleet, Record
from jaxfish._io.suspects import rows_of
from jaxfish._runtime.errors import Findings, InputError


class About(NamedTuple):
    """What the file says of a catch column or an index."""

    fleet: str
    unusable: str | None = None  # the reason, and the remedy
    equilibrium_catch: float = 0.0
    settings: Mapping[str, Any] = {}  # as in a config's [indices.NAME]
    warnings: Sequence[str] = ()  # that apply if it is used


class Extract(NamedTuple):
    """A table in jaxfish's layout, with the file's own line numbers."""

    headers: list[str]
    lines: list[int]
    rows: list[list[Any]]
    about: dict[str, About]


def fleet_of(file: DataFile, record: Record) -> Fleet:
    if not 1 <= abs(record.fleet) <= len(file.fleets):
        raise InputError(
            f"{file.name}, row {record.line}: there is no fleet {record.fleet:g}. Give a number "
            f"from 1 to {len(file.fleets)}."
        )
    return file.fleets[int(abs(record.fleet)) - 1]


def where(file: DataFile, records: Sequence[Record]) -> str:
    return f"{file.name}, {rows_of([record.line for record in records])}"


def switched_on(
    file: DataFile, records: Sequence[Record], what: str, findings: Findings
) -> list[Record]:
    """The records that Stock Synthesis would fit. The others go on account."""
    off = [r for r in records if r.fleet < 0 or r.year < 0]
    outside = [r for r in records if r.fleet >= 0 and r.year >= 0 and not file.covers(r)]
    if off:
        findings.note(f"{where(file, off)}: these {what} are switched off, and left out.")
    if outside:
        findings.note(
            f"{where(file, outside)}: these {what} lie outside the file's years, {file.first}-"
            f"{file.last}, and are left out as in Stock Synthesis."
        )
    return [r for r in records if r.fleet >= 0 and file.covers(r)]


def short_years(file: DataFile) -> str:
    return (
        f"{file.name}: its seasons add up to {file.season_months.sum():g} months, so each of its "
        "years is a time step of that length, and not a year."
    )


def note_other_sections(file: DataFile, findings: Findings) -> None:
    if file.sections.present:
        findings.note(
            f"{file.name}: these sections are not used: {', '.join(file.sections.present)}."
        )
    if file.fault and file.discards is not None:
        findings.note(
            f"{file.name}: the sections after the discards are not used, and from row {file.line} "
            "they cannot be followed."
        )
