"""The Lowestoft formats: a table by year and age, and a file of surveys."""

import codecs
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfish._io.source import read_bytes
from jaxfish._runtime.errors import Findings, InputError

MOST_YEARS, MOST_AGES = 2000, 100
_LARGEST = 1e100
_EVERY_CELL, _ONE_ROW, _ONE_NUMBER, _ONE_COLUMN = 1, 2, 3, 5


class Table(NamedTuple):
    """NaN is a gap."""

    name: str  # of its file
    years: np.ndarray
    ages: np.ndarray
    values: Float[np.ndarray, "year age"]
    lines: np.ndarray  # by year

    def at(self, year: int | None = None) -> str:
        """That of a year's row, or else of its range of years."""
        return f"{self.name}, line {3 if year is None else self.lines[year - self.years[0]]}"


class Survey(NamedTuple):
    """Its values are for a unit of effort. An index of biomass has one negative age."""

    label: str
    time: float
    table: Table
    where: str  # its name's file and line


class Lines:
    """Those of a file that are not blank, from its third on."""

    def __init__(self, path: Path, findings: Findings) -> None:
        self.name, self.findings = str(path), findings
        self.every = text_of(path, findings)
        self._left = [(k, x) for k, x in enumerate(self.every, 1) if k > 2 and x.strip(" \t,")]
        self._left.reverse()
        self.line = min(len(self.every), 2)

    def __bool__(self) -> bool:
        return bool(self._left)

    def wrong(self, fault: str, line: int | None = None) -> InputError:
        return InputError(f"{self.name}, line {line or max(self.line, 1)}: {fault}")

    def drop_comments(self) -> None:
        for number, text in self._left:
            if re.match(r"\s*#+'\s*@", text):
                raise self.wrong(
                    "jaxfish does not have attributes in R, such as weights or correlations.",
                    number,
                )
        self._left = [(k, x) for k, x in self._left if not x.lstrip().startswith("#")]

    def text(self, what: str) -> str:
        if not self:
            raise self.wrong(f"the file ends before {what}. Check that it is whole.")
        self.line, text = self._left.pop()
        return text

    def numbers(self, what: str, count: int | None = None) -> list[float]:
        """A line's, or its first so many, after which there may be anything."""
        text = self.text(what).partition("#")[0].strip(" \t,")
        if count is None and re.search(r"\d,\d", text) and re.search(r"[^\s,][\s;]+[^\s,]", text):
            raise self.wrong("a comma seems to be a decimal mark. Write a point instead.")
        words = re.split(r"\s*,\s*|\s+", text)[:count]
        if len(words) < (count or 0):
            raise self.wrong(f"expected {what}, which is {count} numbers.")
        return [self._number(word, what) for word in words]

    def span(self, what: str, low: int, high: int, most: int) -> np.ndarray:
        first, last = self.numbers(f"the first and last {what}", 2)
        if not low <= first <= last <= min(high, first + most - 1) or first % 1 or last % 1:
            raise self.wrong(
                f"expected the first and last {what}, in order and at most {most:,} apart, not "
                f"{first:g} and {last:g}."
            )
        return np.arange(int(first), int(last) + 1)

    def rows(
        self, count: int, width: int, what: str, exact: bool = False
    ) -> tuple[np.ndarray, ...]:
        """So many, with their lines. Unless ``exact``, all may have the same few more columns."""
        rows, lines = [], []
        for k in range(count):
            rows.append(row := self.numbers(f"row {k + 1} of the {count} of {what}"))
            lines.append(self.line)
            if len(row) < width or (exact and len(row) > width):
                raise self.wrong(
                    f"expected {width} for {what}, but the line has {len(row)} numbers."
                )
            if len(row) != len(rows[0]):
                raise self.wrong(
                    f"this row has {len(row)} numbers, and line {lines[0]} has {len(rows[0])}. "
                    "Write -1 or NA in a gap."
                )
        if more := len(rows[0]) - width:
            self.findings.note(
                f"{self.name}, line {lines[0]}: {what} has {more} more column{'s' * (more > 1)} "
                "than its ages, which as in SAM are not used."
            )
        return np.array(rows)[:, :width], np.array(lines)

    def _number(self, word: str, what: str) -> float:
        if word == "NA":
            return math.nan
        plain = re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", word, re.ASCII)
        if not plain or abs(float(word)) > _LARGEST:
            found = f"'{word[:30]}'" if word else "an empty cell"
            raise self.wrong(f"expected a number in {what}, not {found}. A gap is -1 or NA.")
        return float(word)


def text_of(path: Path, findings: Findings) -> list[str]:
    content = read_bytes(path, findings)
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("latin-1")
    return re.split(r"\r\n|\r|\n", text.rstrip("\x1a\r\n"))


def read_table(path: Path, findings: Findings) -> Table:
    lines = Lines(path, findings)
    lines.drop_comments()
    years, ages = lines.span("year", 0, 9999, MOST_YEARS), lines.span("age", 0, 999, MOST_AGES)
    (form,) = lines.numbers("the code of the table's form", 1)
    if form not in (_EVERY_CELL, _ONE_ROW, _ONE_NUMBER, _ONE_COLUMN):
        raise lines.wrong(f"expected the code of the table's form, 1, 2, 3 or 5, not {form:g}.")
    by_year, by_age = form in (_EVERY_CELL, _ONE_COLUMN), form in (_EVERY_CELL, _ONE_ROW)
    shape = len(years) if by_year else 1, len(ages) if by_age else 1
    values, places = lines.rows(*shape, f"a table of form {form:g}", exact=not by_age)
    if lines:
        lines.text("")
        raise lines.wrong(f"a table of form {form:g} and these years ends at line {places[-1]}.")
    whole = np.broadcast_to(values, (len(years), len(ages))).copy()
    return Table(lines.name, years, ages, whole, np.resize(places, len(years)))


def read_surveys(path: Path, findings: Findings) -> list[Survey]:
    lines, surveys = Lines(path, findings), list[Survey]()
    while lines or not surveys:
        label = " ".join(lines.text("a survey's name").strip(" \t,").split())
        where = f"{lines.name}, line {lines.line}"
        if re.fullmatch(r"([-+.\deE]+|NA)([\s,]+([-+.\deE]+|NA))+", label):
            raise lines.wrong("expected a survey's name, not numbers. Check the years before it.")
        years = lines.span(f"year of {label}", 0, 9999, MOST_YEARS)
        start, end = lines.numbers("the codes of sex and effort, and the survey's times", 4)[2:]
        if not 0 <= start <= end <= 1:
            raise lines.wrong("expected the survey's start and end, in order and from 0 to 1.")
        ages = lines.span(f"age of {label}", -9, 999, MOST_AGES)
        if ages[0] < 0 and len(ages) > 1:
            raise lines.wrong("an index of biomass has the ages -1 -1.")
        rows, places = lines.rows(len(years), 1 + len(ages), f"the effort and ages of {label}")
        effort, values = rows[:, :1], rows[:, 1:]
        if len(
            bad := np.flatnonzero(
                ((effort == 0) & (values > 0) | (effort < 0) & (values < 0)).any(1)
            )
        ):
            raise lines.wrong(
                f"an effort of {effort[bad[0], 0]:g} gives no index. For a gap, write an effort of "
                "1 and values of -1.",
                places[bad[0]],
            )
        rates = values / np.where(effort > 0, effort, np.nan)
        table = Table(lines.name, years, ages, np.where(rates > 0, rates, np.nan), places)
        surveys.append(Survey(label, (start + end) / 2, table, where))
    return surveys
