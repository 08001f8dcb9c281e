"""The sections of a data file, as numbers with their line numbers."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxfish._runtime import limits as _limits
from jaxfish._runtime.errors import InputError

FISHERY, BYCATCH, SURVEY, PREDATOR = 1, 2, 3, 4
_END = -9999
_LEAST_YEAR = 11.9  # months. Seasons that add up to less make each "year" a shorter time step
_TOP = 50_000  # characters in which a file shows what it is


class Fleet(NamedTuple):
    kind: int
    whole_season: bool  # whether its observations are averages over a season
    in_numbers: bool
    multiplied: bool
    name: str


class Record(NamedTuple):
    """A catch, an index value or a discard. ``when`` is a season for a catch, and else a month."""

    line: int
    year: float
    when: float
    fleet: float
    value: float
    error: float


class Scale(NamedTuple):
    """How a fleet's index or discards are given."""

    line: int
    fleet: int
    units: float
    error: float


def open_data_file(text: str, name: str) -> "DataFile | None":
    """None for any other text. Its structure marks a data file: a title or an extension cannot."""
    version = re.search(r"(?im)^\s*#\s*V(3\.\d\d)", text[:_TOP])
    marked = version or re.search(r"(?i)#_?\s*(styr|startyr)\b|\n\s*-9999(\s+\S+){4}", text)
    top = [words for line in text[:_TOP].split("\n")[:-1] if (words := _words_of(line))]
    first = list(itertools.islice(itertools.chain(*top), 2))
    if len(first) < 2 or not all(re.fullmatch(r"\d+(\.0*)?", word) for word in first):
        return None
    if len({len(words) for words in top}) == 1 and len(top[0]) > 1:  # a table with a # header
        return None
    if version and version[1] != "3.30":
        raise InputError(
            f"{name}: a Stock Synthesis {version[1]} file, and only 3.30 is read. Convert it "
            "with Stock Synthesis, or save its catches and indices as CSV."
        )
    try:
        return DataFile(text, name)
    except InputError:
        if marked:
            raise
        return None


class DataFile:
    """The catches must be whole. A fault further on is kept in ``fault``, and ends the reading.

    Attributes:
        others: For each section that jaxfish has no use for, how much it holds.
    """

    def __init__(self, text: str, name: str) -> None:
        self.name, self.line = name, 1
        numbered = enumerate(map(_words_of, text.split("\n")), 1)
        self._words = [(number, word) for number, words in numbered for word in words][::-1]
        self.first, self.last = self._whole(0, 9999), self._whole(0, 9999)
        self.season_months = np.array(self._numbers(self._whole(1, 366)))
        if not 0 <= self.last - self.first < _limits.YEARS or self.season_months.min() <= 0:
            raise self._lost("years in order, and seasons of some length")
        _, self.spawning_month, sexes = self._numbers(3)
        self.sexes, self.oldest_age = int(abs(sexes)), self._whole(0, 9999)
        self.areas = self._whole(1, 1000)
        self.fleets = [self._fleet() for _ in range(self._whole(1, 1000))]
        if len({fleet.name for fleet in self.fleets}) < len(self.fleets):
            raise self._lost("fleets with distinct names")
        self._numbers(6 * sum(fleet.kind == BYCATCH for fleet in self.fleets))
        self.catches = self._records()
        self.index_scales: list[Scale] = []
        self.indices: list[Record] | None = None
        self.discard_scales: list[Scale] = []
        self.discards: list[Record] | None = None
        self.others: list[str] = []
        self.fault: InputError | None = None
        try:
            self._read_observations()
        except InputError as error:
            self.fault = error

    @property
    def yearly(self) -> bool:
        return bool(self.season_months.sum() >= _LEAST_YEAR)

    def covers(self, record: Record) -> bool:
        return self.first <= record.year <= self.last

    def _read_observations(self) -> None:
        for _ in self.fleets:
            self.index_scales.append(self._scale())
            while self._words and self._words[-1][0] == self.line:  # later versions add a column
                self._words.pop()
        self.indices = self._records()
        if not self._words:
            self.discards = []
            return
        self.discard_scales = [self._scale() for _ in range(self._whole(0, len(self.fleets)))]
        self.discards = self._records() if self.discard_scales else []
        if self._words:
            self._count_the_rest()

    def _count_the_rest(self) -> None:
        if self._whole(0, 1):
            self._numbers(1)  # degrees of freedom
            # A column was added in version 3.30.12.
            self._count("mean body sizes", 6 if self._next_line_holds(6) else 7)
        method = self._whole(1, 3)  # of making the population's length bins
        self._numbers(self._whole(1, 9999) if method == 3 else 3 * (method == 2))
        if layout := self._whole(0, 2):
            self._composition_controls(listed=layout == 2)
            bins = len(self._numbers(self._whole(1, 9999)))
            self._count("length compositions", 6 + self.sexes * bins)
        if bins := len(self._numbers(self._whole(0, 9999))):
            self._numbers(2 * (self.oldest_age + 1) * self._whole(0, 9999))  # ageing errors
            self._composition_controls(listed=False)
            self._numbers(1)  # how lengths are named
            self._count("age compositions", 9 + self.sexes * bins)
        if self._whole(0, 1):
            self._count("mean sizes at age", 7 + 2 * self.sexes * bins)
        if self._whole(0, 9999):
            self._count("environmental data", 3)
        for section in ("size frequencies", "tags", "morph compositions", "selectivity priors"):
            if self._numbers(1)[0]:
                self.others.append(f"{section} and all that follows row {self.line}")
                return

    def _composition_controls(self, listed: bool) -> None:
        if listed:
            list(self._rows(9))
        else:
            self._numbers(7 * len(self.fleets))

    def _count(self, section: str, width: int) -> None:
        if rows := len(list(self._rows(width))):
            self.others.append(f"{section} ({rows:,} row{'s' * (rows > 1)})")

    def _next_line_holds(self, count: int) -> bool:
        ahead = [line for line, _ in self._words[-count - 1 :]]
        return bool(ahead) and ahead.count(ahead[-1]) == count

    def _lost(self, wanted: str) -> InputError:
        return InputError(
            f"{self.name}, row {self.line}: expected {wanted}. Only Stock Synthesis 3.30 data "
            "files are read: check the version, and that the file is whole."
        )

    def _word(self) -> str:
        if not self._words:
            raise self._lost("more lines")
        self.line, word = self._words.pop()
        return word

    def _numbers(self, count: int) -> list[float]:
        numbers = []
        for _ in range(count):
            word = self._word()
            try:
                numbers.append(float(word))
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

    def _fleet(self) -> Fleet:
        kind, (timing, _, units, multiplier) = self._whole(1, 4), self._numbers(4)
        whole_season = kind == PREDATOR or (timing < 0 and kind != SURVEY)
        return Fleet(kind, whole_season, units == 2, multiplier > 0, self._word())

    def _scale(self) -> Scale:
        fleet = self._whole(1, 1000)
        return Scale(self.line, fleet, *self._numbers(2))

    def _rows(self, width: int) -> Iterator[list[float]]:
        while (row := self._numbers(width))[0] != _END:
            yield row

    def _records(self) -> list[Record]:
        records = []
        for row in self._rows(5):
            if row[0] % 1 or row[2] % 1:  # a missing field puts every later one out of step
                raise self._lost("five fields in each row, with a whole year and fleet")
            records.append(Record(self.line, *row))
        return records


def _words_of(line: str) -> list[str]:
    return line.partition("#")[0].split()
