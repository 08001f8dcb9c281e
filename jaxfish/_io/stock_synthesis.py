"""The catches and indices of a Stock Synthesis 3.30 data file."""

import re
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxfish import _limits
from jaxfish._errors import InputError

_END, _EQUILIBRIUM = -9999, -999
_INDEX_KINDS: dict[float, dict[str, Any]] = {
    0: {"units": "numbers"},
    1: {},
    30: {"selectivity": "spawners"},
    33: {"selectivity": "recruits"},
}


class Extract(NamedTuple):
    """A table in jaxfish's layout, with the file's own line numbers."""

    headers: list[str]
    lines: list[int]
    rows: list[list[Any]]
    # By column or index: its equilibrium catch or settings, or a sentence on why it is unusable.
    about: dict[str, Any]


class _Fleet(NamedTuple):
    kind: float
    in_numbers: bool
    name: str


def recognize(text: str, name: str) -> bool:
    marked = re.search(r"(?im)^\s*#\s*V[23]\.\d|#_?\s*(styr|startyr)\b", text[:20_000])
    return bool(
        marked or (Path(name).suffix.lower() in (".ss", ".dat", ".ss_new") and "-9999" in text)
    )


class DataFile:
    """Reads as far as the indices. What follows them is of no use here."""

    def __init__(self, text: str, name: str) -> None:
        self.name, self.line = name, 1
        version = re.search(r"(?im)^\s*#\s*V(\d\.\d+)", text[:20_000])
        if version and version[1] != "3.30":
            raise InputError(
                f"{name}: a Stock Synthesis {version[1]} file, and only 3.30 is read. Convert it "
                "with Stock Synthesis, or save its catches and indices as CSV."
            )
        numbered = enumerate((line.partition("#")[0].split() for line in text.split("\n")), 1)
        self._words = [(number, word) for number, words in numbered for word in words][::-1]
        self.first, self.last = self._whole(0, 9999), self._whole(0, 9999)
        seasons = self._whole(1, 12)
        self._numbers(seasons + 5)  # months, subseasons, spawning month, sexes, ages, areas
        self.fleets = [self._fleet() for _ in range(self._whole(1, 1000))]
        self._numbers(6 * sum(fleet.kind == 2 for fleet in self.fleets))
        if not 0 <= self.last - self.first < _limits.YEARS or len(
            {f.name for f in self.fleets}
        ) < len(self.fleets):
            raise self._lost("years in order, and fleets with distinct names")
        self._catches = self._records()

    def catches(self) -> Extract:
        """A column for each fishery, with its seasons added up. A year with no row has no catch."""
        fisheries = [k for k, fleet in enumerate(self.fleets) if fleet.kind in (1, 2)]
        years = np.arange(self.first, self.last + 1)
        totals, lines = np.zeros((len(years) + 1, len(self.fleets))), np.zeros(len(years) + 1, int)
        seen: dict[tuple[float, ...], int] = {}
        for line, (year, season, fleet, catch, _) in self._catches:
            if fleet < 0 or not (year == _EQUILIBRIUM or self.first <= year <= self.last):
                continue
            where = f"{self.name}, row {line}"
            if fleet - 1 not in fisheries and catch:
                raise InputError(f"{where}: fleet {fleet:g} is not a fishery. Correct its number.")
            if catch < 0:
                raise InputError(
                    f"{where}, column 'catch': {catch:g} is a negative catch. Correct it."
                )
            if seen.setdefault((year, season, fleet), line) != line:
                raise InputError(
                    f"{where}: a duplicate of row {seen[year, season, fleet]}. Keep one of them."
                )
            if catch:
                row = -1 if year == _EQUILIBRIUM else int(year) - self.first
                totals[row, int(fleet) - 1] += catch
                lines[row] = line
        about: dict[str, Any] = {}
        for k in fisheries:
            fleet_of = self.fleets[k]
            about[fleet_of.name] = totals[-1, k]
            if fleet_of.in_numbers or fleet_of.kind == 2:
                about[fleet_of.name] = (
                    f"fleet '{fleet_of.name}' gives "
                    f"{'its catch in numbers' if fleet_of.in_numbers else 'bycatch only'}, "
                    "and the model needs catch in weight. Convert it, and give the catches as CSV."
                )
        rows = np.column_stack([years, totals[:-1, fisheries]]).tolist()
        return Extract(["year", *about], lines[:-1].tolist(), rows, about)

    def indices(self) -> Extract:
        """A fleet that is observed in several months of one year gives an index for each month."""
        kinds = {}
        for _ in self.fleets:
            number, units, error = self._whole(1, len(self.fleets)), *self._numbers(2)
            kinds[number] = units, error
            while self._words and self._words[-1][0] == self.line:  # later versions add a column
                self._words.pop()
        used = [
            (line, *row)
            for line, row in self._records()
            if row[2] > 0 and self.first <= row[0] <= self.last
        ]
        repeats = Counter((fleet, year) for _, year, _, fleet, _, _ in used)
        seasonal = {fleet for (fleet, _), count in repeats.items() if count > 1}
        about: dict[str, Any] = {}
        rows, months = [], defaultdict(set)
        for line, year, month, fleet, value, se in used:
            self.line = int(line)
            if fleet not in kinds:
                raise self._lost("the number of a fleet")
            units, error = kinds[int(fleet)]
            name = self.fleets[int(fleet) - 1].name + (
                f"_month_{month:g}" if fleet in seasonal else ""
            )
            months[name].add(month)
            about[name] = dict(_INDEX_KINDS.get(units, {}))
            if len(months[name]) == 1 and 1 <= month < 13 and "selectivity" not in about[name]:
                about[name]["time"] = (month - 1) / 12
            if units not in _INDEX_KINDS or min(months[name]) < 0:
                what = "a super-period" if units in _INDEX_KINDS else f"units {units:g}"
                about[name] = (
                    f"index '{name}' has {what}, and is no yearly index of abundance. Leave it "
                    "out with the setting only."
                )
            rows.append(
                [
                    year,
                    name,
                    value,
                    *((None, se / value if value else se) if error == -1 else (se, None)),
                ]
            )
        return Extract(
            ["year", "index", "value", "se_log", "cv"], [int(row[0]) for row in used], rows, about
        )

    def _lost(self, wanted: str) -> InputError:
        return InputError(
            f"{self.name}, row {self.line}: expected {wanted}. Only Stock Synthesis 3.30 data "
            "files "
            "are read: check the version, and that the file is whole."
        )

    def _word(self) -> str:
        if not self._words:
            raise self._lost("more lines")
        self.line, word = self._words.pop()
        return word

    def _numbers(self, count: int) -> list[float]:
        try:
            numbers = [float(self._word()) for _ in range(count)]
        except InputError:
            raise
        except ValueError:
            raise self._lost("a number") from None
        if not np.isfinite(numbers).all():
            raise self._lost("a number")
        return numbers

    def _whole(self, low: int, high: int) -> int:
        (value,) = self._numbers(1)
        if value % 1 or not low <= value <= high:
            raise self._lost(f"a whole number from {low} to {high}")
        return int(value)

    def _fleet(self) -> _Fleet:
        kind, (_, _, units, _) = self._whole(1, 4), self._numbers(4)
        return _Fleet(kind, units == 2, self._word())

    def _records(self) -> list[tuple[int, list[float]]]:
        records = []
        while (row := self._numbers(5))[0] != _END:
            records.append((self.line, row))
        return records
