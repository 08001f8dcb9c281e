"""The sections of a data file, as numbers with their line numbers."""

import itertools
import re
from typing import NamedTuple

from jaxfish._io.stock_synthesis.sections import Sections
from jaxfish._io.stock_synthesis.words import END, Rows, Words, words_of
from jaxfish._runtime import limits as _limits
from jaxfish._runtime.errors import InputError

FISHERY, BYCATCH, SURVEY, PREDATOR = 1, 2, 3, 4
_LEAST_YEAR = 11.9  # months. Seasons that add up to less make each "year" a shorter time step
_FIVE_FIELDS = "five fields in each row, with a whole year and fleet"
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
    top = [words for line in text[:_TOP].split("\n")[:-1] if (words := words_of(line))]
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
        return DataFile(Words(text, name, model=False))
    except InputError:
        if marked:
            raise
        return None


class DataFile:
    """To serve as tables, its catches must be whole, and a later fault is kept in ``fault``.

    In the file of a whole model every fault is raised.

    Attributes:
        sections: Those that follow the discards.
        lines: Where some of its settings are.
    """

    def __init__(self, words: Words) -> None:
        self.name, self.words = words.name, words
        self.lines: dict[str, int] = {}
        self._read_dimensions()
        self.fleets = [self._fleet() for _ in range(self._whole(1, 1000, "the number of fleets"))]
        if len({fleet.name for fleet in self.fleets}) < len(self.fleets):
            raise words.lost("fleets with distinct names")
        count = sum(fleet.kind == BYCATCH for fleet in self.fleets)
        self.bycatch: Rows = words.table(count, 6, "the settings of a bycatch fleet" * words.model)
        self.catches = self._records("catches")
        self.index_scales: list[Scale] = []
        self.indices: list[Record] | None = None
        self.discard_scales: list[Scale] = []
        self.discards: list[Record] | None = None
        self.sections = Sections(words, len(self.fleets), self.sexes, self.oldest_age + 1)
        self.fault: InputError | None = None
        try:
            self._read_observations()
        except InputError as error:
            if words.model:
                raise
            self.fault = error

    @property
    def line(self) -> int:
        return self.words.line

    @property
    def yearly(self) -> bool:
        return bool(self.season_months.sum() >= _LEAST_YEAR)

    def covers(self, record: Record) -> bool:
        return self.first <= record.year <= self.last

    def _read_dimensions(self) -> None:
        words = self.words
        self.first, self.last = (self._whole(0, 9999, f"the {x} year") for x in ("first", "last"))
        seasons, self.lines["seasons"] = self._whole(1, 366, "the number of seasons"), words.line
        self.season_months = words.numbers(seasons)
        if not 0 <= self.last - self.first < _limits.YEARS or self.season_months.min() <= 0:
            raise words.lost("years in order, and seasons of some length")
        self.subseasons, self.spawning_month, sexes = words.numbers(3)
        self.lines["sexes"], self.sexes = words.line, int(abs(sexes))
        self.counts_females = bool(sexes < 0)  # whether one sex's SSB is only the females' share
        self.oldest_age = self._whole(0, 9999, "the oldest age")
        self.areas, self.lines["areas"] = self._whole(1, 1000, "the number of areas"), words.line

    def _read_observations(self) -> None:
        words = self.words
        for _ in self.fleets:
            self.index_scales.append(self._scale("an index"))
            while words.in_mid_line:  # later versions add a column
                words.word()
        self.indices = self._records("indices")
        if not words and not words.model:
            self.discards = []
            return
        count = self._whole(0, len(self.fleets), "the number of fleets with discards")
        self.discard_scales = [self._scale("discards") for _ in range(count)]
        self.discards = self._records("discards") if self.discard_scales else []
        if words or words.model:
            self.sections.read()

    def _whole(self, low: int, high: int, what: str) -> int:
        return self.words.whole(low, high, what * self.words.model)

    def _fleet(self) -> Fleet:
        kind = self._whole(1, 4, "a fleet's type")
        timing, _, units, multiplier = self.words.numbers(
            4, "a fleet's settings" * self.words.model
        )
        whole_season = kind == PREDATOR or (timing < 0 and kind != SURVEY)
        fleet = Fleet(kind, whole_season, units == 2, multiplier > 0, self.words.word())
        self.lines[f"fleet {fleet.name}"] = self.line
        return fleet

    def _scale(self, what: str) -> Scale:
        fleet = self._whole(1, 1000, f"a fleet's number, for the units of {what}")
        return Scale(self.line, fleet, *self.words.numbers(2).tolist())

    def _records(self, what: str) -> list[Record]:
        def ends(year: float) -> bool:
            if year % 1:  # a missing field puts every later one out of step
                raise self.words.lost(_FIVE_FIELDS)
            return year == END

        rows = self.words.rows(5, f"a row of {what}" * self.words.model, ends)
        if len(broken := rows.lines[rows.values[:, 2] % 1 != 0]):
            raise self.words.lost(_FIVE_FIELDS, broken[0])
        return [Record(line, *row) for line, row in zip(*(x.tolist() for x in rows), strict=True)]
