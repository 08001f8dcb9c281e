"""The catches of a data file, and the fishing mortality and catchability of a control file."""

from typing import NamedTuple

import numpy as np

from jaxfish._io.stock_synthesis.data_file import BYCATCH, FISHERY, DataFile
from jaxfish._io.stock_synthesis.words import no_rows
from jaxfish._methods.stock_synthesis.inputs.table import Table
from jaxfish._methods.stock_synthesis.parameters import ZERO
from jaxfish._runtime.errors import Findings

NEVER = 99  # the phase of an F that stays with the hybrid method
_EQUILIBRIUM, _AS_BEFORE, _WITH_DETAILS = -999, -999, -9998
_MOST_TUNINGS = 20
DEPLETION, PARAMETER_DEVIATION = 34, 35  # units of an index


class Landings:
    """Arrays are by row, from the initial equilibrium, and by the ``fleets`` that take a catch."""

    def __init__(self, data: DataFile, findings: Findings) -> None:
        self._data = data
        self.fleets = tuple(k for k, x in enumerate(data.fleets) if x.kind in (FISHERY, BYCATCH))
        if not self.fleets:
            raise data.words.wrong("no fleet takes a catch.", data.lines["areas"])
        shape = data.last - data.first + 2, len(self.fleets)
        self.observed, self.sd = np.zeros(shape), np.full(shape, 0.01)
        self._equilibria: set[tuple[float, float]] = set()
        unused, repeated = [], []
        for record in data.catches:
            if not 1 <= record.fleet <= len(data.fleets):
                raise data.words.wrong(f"there is no fleet {record.fleet:g}.", record.line)
            initial, fleet = record.year == _EQUILIBRIUM, int(record.fleet) - 1
            if fleet not in self.fleets or not (initial or data.covers(record)):
                unused += [record.line] * bool(record.value)
                continue
            cell = 0 if initial else int(record.year) - data.first + 1, self.fleets.index(fleet)
            repeated += [record.line] * bool(self.observed[cell] and len(data.season_months) == 1)
            self.observed[cell] += record.value
            self.sd[cell] = record.error if record.when > 0 else self.sd[cell]
            if record.value < 0 or (
                record.value and record.error <= 0 and data.fleets[fleet].kind == FISHERY
            ):
                raise data.words.wrong(
                    "a catch cannot be negative, and needs an SE above zero.", record.line
                )
            if initial and record.value:
                self._equilibria.add((record.when, fleet))
        if unused:
            findings.note(
                f"{data.words.at(unused[0])}: {len(unused)} catches of a survey, or outside the "
                "model's years, are not used."
            )
        if repeated:
            findings.warn(
                f"{data.words.at(repeated[0])}: {len(repeated)} catches are added to an earlier "
                "one of their year and fleet."
            )
        self.sd = np.where(self.sd > 0, self.sd, 1)

    def read(self, table: Table) -> None:
        """The control file's method of fishing, and its parameters."""
        words, data = table.words, self._data
        self.ballpark, self.ballpark_year = (
            words.number("a ballpark F"),
            words.whole(-9999, 9999, "its year"),
        )
        self.method, self.max_f = (
            words.whole(1, 4, "the method of F"),
            words.number("the highest F"),
        )
        if self.max_f <= 0 or (self.method == 1 and not 0.2 < self.max_f < 1):
            raise words.lost("a highest F above 0, or for Pope's method from 0.2 to 1")
        starts, phases = np.full(self.sd.shape, 0.05), np.full(self.sd.shape, NEVER)
        self.tunings, details = 4, no_rows(6)
        if self.method == 2:
            starts[:], phases[:] = (
                words.number("the first F"),
                words.whole(-9999, 9999, "its phase"),
            )
            details = words.table(
                words.whole(0, 10**6, "the number of details of F"), 6, "a detail of F"
            )
        elif self.method == 4:
            rows = words.rows(3, "a fleet, its first F and its phase", lambda fleet: fleet < 0)
            words.require(
                rows, np.isin(rows.values[:, 0] - 1, self.fleets), "this fleet takes no catch."
            )
            for fleet, start, phase in rows.values:
                column = self.fleets.index(int(fleet) - 1)
                starts[:, column], phases[:, column] = start, np.clip(phase, -1, NEVER)
        more = self.method == 4 and words.last_row[0] == _WITH_DETAILS
        if self.method > 2:
            self.tunings = words.whole(1, _MOST_TUNINGS, "the number of tunings of F")
        if more:
            details = words.rows(6, "a detail of F", lambda fleet: fleet < 0)
        bycatch = np.array([data.fleets[k].kind == BYCATCH for k in self.fleets])
        if bycatch.any() and self.method in (1, 3):
            raise words.wrong("a bycatch fleet needs F method 2 or 4.")
        phases = np.where(bycatch, 1, np.where(phases == 0, NEVER, phases))
        words.require(
            details, np.isin(details.values[:, 0] - 1, self.fleets), "this fleet takes no catch."
        )
        years = data.first - 1 + np.arange(len(phases))
        for fleet, year, _, start, sd, phase in details.values:
            cells = (
                ((years >= -year) if year < 0 else years == year) & (years >= data.first),
                self.fleets.index(int(fleet) - 1),
            )
            starts[cells] = start
            self.sd[cells] = self.sd[cells] if sd == _AS_BEFORE else sd
            phases[cells] = phases[cells] if phase == _AS_BEFORE else np.clip(phase, -1, NEVER)
        self.phases = np.where(self.observed > 0, phases, -1)
        self._add_parameters(table, starts)

    def _add_parameters(self, table: Table, starts: np.ndarray) -> None:
        data, self.indices = self._data, np.full(self.sd.shape, ZERO)
        one_season = len(data.season_months) == 1
        equilibria = {(1.0 if one_season else x, int(k)) for x, k in self._equilibria}
        for season, fleet in sorted(equilibria):
            label = f"InitF_seas_{season:g}_flt_{fleet + 1}{data.fleets[fleet].name}"
            (self.indices[0, self.fleets.index(fleet)],) = table.read([label], "init_F", long=False)
        for column, row in np.argwhere(self.observed.T > 0) if self.method in (2, 4) else ():
            if row:
                label = f"F_fleet_{self.fleets[column] + 1}_YR_{data.first + row - 1}_s_1"
                numbers, phase = (0, self.max_f, starts[row, column]), int(self.phases[row, column])
                (self.indices[row, column],) = table.add(
                    [label], "F_rate", *numbers, phase=-1 if phase >= NEVER else phase
                )


class Catchability(NamedTuple):
    line: int
    link: int
    other: int  # the fleet that it mirrors, or the deviations that it follows, from 1
    biased: bool
    floats: bool
    base: int
    q_offset: int = ZERO
    offset: int = ZERO
    power: int = ZERO
    extra_sd: int = ZERO


def read_catchabilities(table: Table, data: DataFile, source: int) -> dict[int, Catchability]:
    """By fleet, for those with an index."""
    words = table.words
    rows = words.rows(6, "a fleet's catchability", lambda fleet: fleet <= 0)
    surveyed = sorted({abs(int(x.fleet)) - 1 for x in data.indices or () if x.year >= data.first})
    words.require(rows, np.isin(rows.values[:, 0] - 1, surveyed), "this fleet has no index.")
    words.require(rows, np.isin(rows.values[:, 1], range(1, 7)), "there is no such link.")
    setups = {int(row[0]) - 1: (line, *map(int, row[1:])) for line, row in zip(*rows, strict=True)}
    own: dict[int, Catchability] = {}
    for fleet in surveyed:
        if not 0 <= fleet < len(data.fleets):
            continue  # its row is refused with the indices
        if fleet not in setups:
            raise words.lost(f"the catchability of fleet {fleet + 1}, which has an index")
        (line, link, other, extra, biased, floats), scale = setups[fleet], data.index_scales[fleet]
        kinds = {3: ["power"], 4: ["mirror_scale"], 5: ["offset"], 6: ["offset", "power"]}.get(
            link, []
        )
        kinds += ["extraSD"] * (extra > 0)
        names = ["Q_base" if scale.error < 0 else "LnQ_base", *(f"Q_{kind}" for kind in kinds)]
        base, *rest = table.read(
            (f"{x}_{data.fleets[fleet].name}({fleet + 1})" for x in names), "Q_parm"
        )
        table.hold_constant(rest)
        by_kind = dict(zip(kinds, rest, strict=True))
        indices = (by_kind.get(x, ZERO) for x in ("mirror_scale", "offset", "power", "extraSD"))
        floats = floats > 0 and scale.units != DEPLETION
        own[fleet] = Catchability(line, link, other, biased != 0, floats, base, *indices)
        if link in (2, 4) and (other - 1 not in own or other > fleet or own[other - 1].floats):
            raise words.wrong(
                "a mirrored fleet must be an earlier one, whose catchability does not float.", line
            )
        if link in (2, 4) and own[other - 1].link in (2, 4):
            words.refuse("a catchability that mirrors a mirror", line)
        if floats and scale.error < 0:
            raise words.wrong("a catchability cannot float where the errors are normal.", line)
        if scale.units == DEPLETION and other == 1:
            words.refuse("a fit of R0 to depletion alone (link info 1)", line)
        table.lines[base].set_by_data = floats or link in (2, 4)
        if floats or scale.units == DEPLETION:
            table.lines[base].phase = -1
    table.read_variations((x.base for x in own.values()), source)
    return own
