"""Any of Stock Synthesis's files, as a stream of words that know their lines."""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfish._runtime.errors import InputError

END = -9999
_LARGEST = 1e100  # so that a product of a few cannot overflow


class Rows(NamedTuple):
    lines: Int[np.ndarray, " row"]
    values: Float[np.ndarray, "row column"]

    def where(self, chosen: np.ndarray) -> "Rows":
        return Rows(self.lines[chosen], self.values[chosen])


def no_rows(width: int) -> Rows:
    return Rows(np.zeros(0, int), np.zeros((0, width)))


def words_of(line: str) -> list[str]:
    return line.partition("#")[0].split()


class Words:
    """Stock Synthesis pays no heed to lines, so one missing number shifts all that follow it.

    In the file of a whole ``model``, a row of a table must therefore end where a line does.

    Attributes:
        line: That of the last word.
        unbuilt: A message for each option so far that jaxfish does not have.
    """

    def __init__(self, text: str, name: str, model: bool = True) -> None:
        self.name, self.line, self.model = name, 1, model
        self.unbuilt: list[str] = []
        by_line = list(map(words_of, text.split("\n")))
        self._lengths = [0, *map(len, by_line)]
        self._words = [(k, word) for k, words in enumerate(by_line, 1) for word in words][::-1]

    def __bool__(self) -> bool:
        return bool(self._words)

    @property
    def next_line_length(self) -> int:
        """How many words are on the line of the next one."""
        return self._lengths[self._words[-1][0]] if self else 0

    @property
    def next_word(self) -> str:
        return self._words[-1][1] if self else ""

    @property
    def in_mid_line(self) -> bool:
        return bool(self) and self._words[-1][0] == self.line

    def at(self, line: int | None = None) -> str:
        return f"{self.name}, {'line' if self.model else 'row'} {line or self.line}"

    def lost(self, wanted: str, line: int | None = None) -> InputError:
        if self.model:
            remedy = "Check that the file is whole, and that no number before this is missing."
        else:
            remedy = (
                "Only Stock Synthesis 3.30 data files are read: check the version, and that the "
                "file is whole."
            )
        return InputError(f"{self.at(line)}: expected {wanted}. {remedy}")

    def wrong(self, fault: str, line: int | None = None) -> InputError:
        return InputError(f"{self.at(line)}: {fault}")

    def refuse(self, option: str, line: int | None = None) -> None:
        self.unbuilt.append(f"{self.at(line)}: jaxfish does not have {option}.")

    def require(self, rows: Rows, sound: np.ndarray, fault: str) -> None:
        if not np.all(sound):
            raise self.wrong(fault, rows.lines[np.argmin(sound)])

    def word(self, what: str = "") -> str:
        if not self._words:
            raise self.lost(f"{what}, but the file ends" if what else "more lines")
        self.line, word = self._words.pop()
        return word

    def number(self, what: str = "") -> float:
        word = self.word(what)
        try:
            value = float(word)
        except ValueError:
            value = math.nan
        if not abs(value) < _LARGEST or "_" in word:
            raise self.lost(f"{what}, not '{word[:30]}'" if what else "a number")
        return value

    def numbers(self, count: int, what: str = "") -> Float[np.ndarray, " count"]:
        return np.array([self.number(what) for _ in range(count)])

    def whole(self, low: int, high: int, what: str = "") -> int:
        value = self.number(what)
        if value % 1 or not low <= value <= high:
            wanted = f"a whole number from {low} to {high}"
            raise self.lost(f"{what}, {wanted}, not {value:g}" if what else wanted)
        return int(value)

    def choice(self, allowed: Collection[int], what: str) -> int:
        if (value := self.number(what)) not in allowed:
            raise self.lost(f"{what}, one of {', '.join(map(str, allowed))}, not {value:g}")
        return int(value)

    def row(self, width: int, what: str = "") -> Float[np.ndarray, " width"]:
        first, count = self._words[-1][0] if self else self.line, self.next_line_length
        values = self.numbers(width, what)
        ends_early = self.model and width and self.in_mid_line
        if ends_early and (self.line != first or self._lengths[self.line] % width):
            raise self.lost(f"{what} with {width} numbers, but the line has {count}", first)
        return values

    def table(self, count: int, width: int, what: str) -> Rows:
        rows = [(self.row(width, what), self.line) for _ in range(count)]
        return _stacked(rows, width)

    def rows(
        self, width: int, what: str = "", ends: Callable[[float], bool] = lambda x: x == END
    ) -> Rows:
        """Up to the one whose first number ``ends`` the list."""
        rows = []
        while not ends((row := self.row(width, what))[0]):
            rows.append((row, self.line))
        self.last_row = row
        return _stacked(rows, width)


def _stacked(rows: list[tuple[np.ndarray, int]], width: int) -> Rows:
    if not rows:
        return no_rows(width)
    return Rows(np.array([line for _, line in rows]), np.array([row for row, _ in rows]))
