"""A table as it was read, which gives checked columns with their row numbers."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxfish._io import numerals, suspects
from jaxfish._io.account import Account
from jaxfish._io.source import flag_hint
from jaxfish._io.stock_synthesis.data_file import DataFile
from jaxfish._io.stock_synthesis.extract import About
from jaxfish._runtime.errors import Findings, InputError, suggestion

_REPORTED_ROWS = 8
_WHOLE = re.compile(r"^(\d+)[.,]0+$")
_AN_ERROR = "is a spreadsheet's error. Correct its formula, or calculate the sheet and save it."
FORMULA_GUARD = re.compile(r"^'(?='*[=+\-@\t\r])")


def column_key(name: object) -> str:
    """A header without its case, padding and punctuation."""
    text = unicodedata.normalize("NFKC", cell_text(name)).casefold()
    return re.sub(r"[\s_.\-]+", "_", text.strip("#\"' \t")).strip("_")


@dataclass(frozen=True)
class Table:
    """Unparsed cells under a header.

    Reading a column as numbers or labels records its faults in ``findings``, and its use in
    ``account``.
    """

    name: str
    role: str
    headers: list[str]  # as written
    keys: list[str]  # as jaxfish names them
    cells: np.ndarray  # row, column
    rows: np.ndarray  # the row numbers a user sees
    findings: Findings
    account: Account
    delimiter: str | None = None
    decimal: str | None = None
    file: DataFile | None = None  # if it came from Stock Synthesis
    about: dict[str, About] = field(default_factory=dict)  # by column or index, what that says

    def __len__(self) -> int:
        return len(self.rows)

    def has(self, *columns: str) -> bool:
        return all(column_key(column) in self.keys for column in columns)

    def require(self, *columns: str) -> None:
        """Stop unless every column is there."""
        missing = [
            f"{self.name}: no column '{column}'. {suggestion(column, filter(None, self.headers))} "
            "Rename the column, or map it with the setting "
            f"columns{flag_hint(self.role, 'columns')} ({column}=YOUR_NAME)."
            for column in columns
            if not self.has(column)
        ]
        if missing:
            raise InputError(*missing)

    def header(self, column: str) -> str:
        return self.headers[self._position(column)]

    def use(self, *columns: str) -> None:
        """Put columns on the account as used."""
        self.account.used.update(self.header(column) for column in columns if self.has(column))

    def others(self, *known: str) -> list[str]:
        """The named columns apart from ``known``: as written, unless they were given our name."""
        skip = {"", *map(column_key, known)}
        named = zip(self.headers, self.keys, strict=True)
        return [h if column_key(h) == key else key for h, key in named if key not in skip]

    def single_columns(self, *apart_from: str) -> list[str]:
        """The keys of the columns that can be read: named, and named once."""
        skip = {"", *map(column_key, apart_from)}
        return [key for key in self.keys if key not in skip and self.keys.count(key) == 1]

    def where(self, column: str | None, rows: np.ndarray | None = None) -> str:
        """The start of a message about a column, or about some rows of it."""
        numbers = [] if rows is None else self.rows[rows]
        which = f", {suspects.rows_of(numbers)}" * (len(numbers) > 0)
        return f"{self.name}{which}" + (f", column '{self.header(column)}'" if column else "")

    def copying(self, column: str, key: str) -> "Table":
        """With a column under a second name as well. Messages still show its own header."""
        return self.adding(key, self.cells[:, self._position(column)], self.header(column))

    def adding(self, key: str, cells: np.ndarray, header: str) -> "Table":
        more = np.column_stack([self.cells, cells.astype(object)])
        return replace(self, headers=[*self.headers, header], keys=[*self.keys, key], cells=more)

    def subset(self, keep: np.ndarray) -> "Table":
        return replace(self, cells=self.cells[keep], rows=self.rows[keep])

    def refuse(self, bad: np.ndarray, column: str, reason: str | Callable[[int], str]) -> None:
        """Record a problem for each row where ``bad`` holds."""
        positions = np.flatnonzero(bad)
        for i in positions[:_REPORTED_ROWS]:
            cell = cell_text(self.cells[i, self._position(column)])
            shown = f"'{cell[:40]}'" if cell else "a blank"
            text = reason if isinstance(reason, str) else reason(i)
            self.findings.problem(
                f"{self.name}, row {self.rows[i]}, column '{self.header(column)}': {shown} {text}"
            )
        if len(positions) > _REPORTED_ROWS:
            self.findings.problem(
                f"{self.where(column)}: "
                f"{len(positions) - _REPORTED_ROWS} more rows have the same problem."
            )

    def numbers(
        self, column: str, missing: str | None = "Fill it in.", codes: bool = True
    ) -> np.ndarray:
        """Floats, NaN where unusable. ``missing`` is the remedy for a gap, or None to allow it.

        A column that mixes several series is searched for ``codes`` one series at a time instead.
        """
        cells = self.cells[:, self._position(column)]
        self.use(column)
        distinct = set(cells)
        decimal = self.decimal or self._decimal_mark(column, distinct)
        parsed = {cell: numerals.parse(cell, decimal) for cell in distinct}
        unreadable = np.array([parsed[cell] is None for cell in cells], bool)
        values = np.array([parsed[cell] for cell in cells], float)
        plain = "is not a number. Correct it, without units or symbols."
        self.refuse(
            unreadable, column, lambda i: _AN_ERROR if numerals.is_error(cells[i]) else plain
        )
        if missing is not None:
            self.refuse(np.isnan(values) & ~unreadable, column, f"is a missing value. {missing}")
        if codes:
            self.warn_of_codes(column, values)
        return values

    def warn_of_codes(self, column: str, values: np.ndarray) -> bool:
        """Whether any value looks like a code for a missing one, such as -9 or 9999."""
        suspected = suspects.missing_codes(values)
        for code in suspected:
            self.findings.warn(
                f"{self.where(column, values == code)}: {code:g} looks like a code for a missing "
                "value, but is used as a number. If it is a code, put the true value or remove "
                "those rows."
            )
        return bool(suspected)

    def whole_numbers(self, column: str, low: int, high: int) -> np.ndarray:
        """A column of integers, such as years. Stops if any is unusable."""
        before = len(self.findings.problems)
        values = self.numbers(column)
        bad = (values % 1 > 0) | (values < low) | (values > high)
        self.refuse(bad, column, f"is not a whole number from {low} to {high}. Correct it.")
        if len(self.findings.problems) > before:
            raise InputError(*self.findings.problems[before:])
        return values.astype(np.int64)

    def years(self, column: str = "year") -> np.ndarray:
        return self.whole_numbers(column, 0, 9999)

    def texts(self, column: str) -> np.ndarray:
        """A column as text, in which ``3.0`` is the same as ``3``."""
        cells = self.cells[:, self._position(column)]
        clean = {cell: _WHOLE.sub(r"\1", cell_text(cell)) for cell in set(cells)}
        return np.array([clean[cell] for cell in cells], object)

    def labels(self, column: str) -> np.ndarray:
        """A column of names. ``NA`` is a name here."""
        names = self.texts(column)
        self.use(column)
        self.refuse(names == "", column, "is not a name. Fill it in.")
        self.refuse_errors(column)
        spellings: dict[str, str] = {}
        for name in sorted(set(names)):
            if (other := spellings.setdefault(column_key(name) or name, name)) != name:
                self.findings.warn(
                    f"{self.where(column)}: '{other}' and '{name}' are "
                    "taken "
                    "as two names. If they are one, spell them alike."
                )
        return names

    def refuse_errors(self, column: str) -> None:
        """Record a problem for each spreadsheet error in a column of names."""
        cells = self.cells[:, self._position(column)]
        if errors := {cell for cell in set(cells) if numerals.is_error(cell) or cell == "#N/A"}:
            self.refuse(np.array([cell in errors for cell in cells]), column, _AN_ERROR)

    def blanks(self, column: str) -> np.ndarray:
        """Which cells stand for a missing number. One that cannot be read does not."""
        parsed = [numerals.parse(cell, ".") for cell in self.cells[:, self._position(column)]]
        return np.array([value is not None and np.isnan(value) for value in parsed], bool)

    def is_numeric(self, column: str) -> bool:
        """Whether most of a column's values are numbers."""
        return numerals.mostly_numbers(self.cells[:, self._position(column)])

    def refuse_repeats(
        self, column: str, *keys: Sequence[Any] | np.ndarray, remedy: str = "Keep one of them."
    ) -> None:
        """Record a problem for each row whose ``keys`` an earlier row has too."""
        first: dict[tuple[Any, ...], int] = {}
        original = [first.setdefault(key, i) for i, key in enumerate(zip(*keys, strict=True))]
        self.refuse(
            np.array(original) != np.arange(len(self)),
            column,
            lambda i: (
                f"is a duplicate of row {self.rows[original[i]]} "
                f"({', '.join(str(key[i]) for key in keys)}). {remedy}"
            ),
        )

    def heed_file(self, names: Iterable[str], remedy: str = "") -> None:
        """Pass on what the file says of these columns or indices. Stop if one cannot be used."""
        said = [self.about[name] for name in names if name in self.about]
        if reasons := [about.unusable for about in said if about.unusable]:
            raise InputError(*(f"{self.name}: {reason} {remedy}".strip() for reason in reasons))
        for warning in (warning for about in said for warning in about.warnings):
            self.findings.warn(warning)

    def _position(self, column: str) -> int:
        self.require(column)
        if self.keys.count(column_key(column)) > 1:
            raise InputError(f"{self.name}: two columns are named '{column}'. Rename one of them.")
        return self.keys.index(column_key(column))

    def _decimal_mark(self, column: str, cells: Iterable[object]) -> str:
        marks, ambiguous = numerals.decimal_marks(sorted(map(text_only, cells)))
        where = self.where(column)
        remedy = 'Set decimal to "." or "," to say which is the decimal mark.'
        if len(marks) == 2:
            raise InputError(f"{where}: both decimal points and decimal commas appear. {remedy}")
        if marks or ambiguous is None:
            return marks.pop() if marks else "."
        if self.delimiter == "," and "." in ambiguous:
            return "."
        marks, _ = numerals.decimal_marks(set(self.cells[:2000].ravel()))
        if len(marks) == 1:
            return marks.pop()
        if self.delimiter == ";" or ("," in ambiguous and self.delimiter != ","):
            raise InputError(f"{where}: '{ambiguous}' can be read in two ways. {remedy}")
        if self.delimiter is not None:
            value = numerals.parse(ambiguous, ".")
            self.findings.warn(f"{where}: '{ambiguous}' was read as {value:g}. If not so: {remedy}")
        return "."


def text_only(cell: object) -> str:
    return cell if isinstance(cell, str) else ""


def cell_text(cell: object) -> str:
    if isinstance(cell, str):
        return FORMULA_GUARD.sub("", unicodedata.normalize("NFC", cell).strip())
    if numerals.is_missing(cell):
        return ""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
