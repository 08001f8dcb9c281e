"""A data file's indices, with what each one counts and when."""

from collections import Counter, defaultdict
from typing import Any

import numpy as np

from jaxfish._io.stock_synthesis.data_file import DataFile, Fleet, Record, Scale
from jaxfish._io.stock_synthesis.extract import (
    About,
    Extract,
    fleet_of,
    note_other_sections,
    short_years,
    switched_on,
    where,
)
from jaxfish._runtime.errors import Findings

_UNITS: dict[float, dict[str, Any]] = {
    0: {"units": "numbers"},
    1: {},
    30: {"selectivity": "spawners"},
    33: {"selectivity": "recruits"},
}
_NORMAL, _LOGNORMAL = -1, 0
DATED = 1000  # added to a month, this dates an observation that would be a season's average
_SAME_TIME = 0.25  # of a year


def index_table(file: DataFile, findings: Findings) -> Extract:
    """A fleet that is observed in several months of one year gives an index for each month."""
    if file.indices is None:
        assert file.fault
        raise file.fault
    used = switched_on(file, file.indices, "index values", findings)
    repeats = Counter((r.fleet, r.year) for r in used)
    seasonal = {fleet for (fleet, _), count in repeats.items() if count > 1}
    series: dict[str, list[Record]] = defaultdict(list)
    rows = []
    for record in used:
        name = fleet_of(file, record).name
        name += f"_month_{record.when:g}" if record.fleet in seasonal else ""
        series[name].append(record)
        errors: tuple[Any, Any] = record.error, None
        if _scale(file, record).error == _NORMAL:
            errors = None, record.error / (record.value or 1)
        rows.append([record.year, name, record.value, *errors])
    about = {name: _about(file, name, records) for name, records in series.items()}
    for number in sorted(seasonal):
        findings.note(
            f"{file.name}: fleet '{file.fleets[int(number) - 1].name}' gives an index for each "
            "month, and each gets its own catchability."
        )
    if not file.yearly:
        findings.warn(short_years(file))
    note_other_sections(file, findings)
    return Extract(["year", "index", "value", "se_log", "cv"], [r.line for r in used], rows, about)


def _scale(file: DataFile, record: Record) -> Scale:
    """By position. Stock Synthesis passes over the fleet numbers of these rows."""
    return file.index_scales[int(abs(record.fleet)) - 1]


def _about(file: DataFile, name: str, records: list[Record]) -> About:
    fleet, scale = fleet_of(file, records[0]), _scale(file, records[0])
    if reason := _unusable(file, scale, records):
        return About(fleet.name, f"index '{name}' has {reason}.")
    settings, warnings = dict(_UNITS[scale.units]), []
    if "selectivity" not in settings:
        times = [_time(file, fleet, record.when) for record in records]
        settings["time"] = float(np.mean(times).round(6))
        if np.ptp(times) > _SAME_TIME:
            warnings.append(
                f"{where(file, records)}: index '{name}' is observed from month "
                f"{1 + 12 * min(times):.3g} to {1 + 12 * max(times):.3g}, but has one time of "
                f"year here: their mean, month {1 + 12 * settings['time']:.3g}."
            )
    if scale.error not in (_NORMAL, _LOGNORMAL):
        warnings.append(
            f"{file.name}, row {scale.line}: index '{name}' has error type {scale.error:g} "
            "(Student's t, or a bias correction), but is fitted as plain lognormal."
        )
    if scale.error == _NORMAL:
        warnings.append(
            f"{file.name}, row {scale.line}: index '{name}' has normal errors, but is fitted as "
            "lognormal with the same CVs."
        )
    if scale.fleet != records[0].fleet:
        warnings.append(
            f"{file.name}, row {scale.line}: this row is numbered {scale.fleet}, but by its "
            f"position it gives the units of '{fleet.name}', as in Stock Synthesis."
        )
    return About(fleet.name, settings=settings, warnings=warnings)


def _unusable(file: DataFile, scale: Scale, records: list[Record]) -> str | None:
    if scale.units not in _UNITS:
        return f"units {scale.units:g}, and is no index of abundance"
    if scale.error < _NORMAL:
        return f"error type {scale.error:g}, which Stock Synthesis does not fit either"
    # The rows that open and close a super-period are often switched off.
    own = [r for r in file.indices or () if abs(r.fleet) == records[0].fleet]
    if opening := [r for r in own if r.when < 0 and r.year >= file.first]:
        return f"a super-period (row {opening[0].line}), and is no yearly index"
    if late := [r for r in records if r.when % DATED >= 13 or r.when >= 2 * DATED]:
        return f"month {late[0].when:g} in row {late[0].line}, though a month is below 13"
    return None


def _time(file: DataFile, fleet: Fleet, month: float) -> float:
    """As a fraction of the year. The middle of a season stands for its average."""
    if not file.yearly:
        return 0.5
    time = max(month % DATED - 1, 0) / 12
    if month >= DATED or not fleet.whole_season:
        return time
    edges = np.r_[0, file.season_months.cumsum() / file.season_months.sum()]
    season = min(int(np.searchsorted(edges, time + 1e-9)), len(edges) - 1)
    return float(edges[season - 1 : season + 1].mean())
