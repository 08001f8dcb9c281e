"""The one table reader: finds the header, and gives checked columns with their row numbers."""

import hashlib
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfish import _limits
from jaxfish._errors import Findings, InputError, choose, suggestion
from jaxfish._io import numerals, suspects
from jaxfish._io.grid import Grid, Row, grids
from jaxfish._io.source import Source, as_source, is_path, read_bytes
from jaxfish._io.stock_synthesis import DataFile

_HEADER_SEARCH = 100
_REPORTED_ROWS = 8
_ALIASES = {"yr": "year", "years": "year"}
_WHOLE = re.compile(r"^(\d+)[.,]0+$")
FORMULA_GUARD = re.compile(r"^'(?='*[=+\-@\t\r])")


def column_key(name: Any) -> str:
    """A header without its case, padding and punctuation."""
    text = unicodedata.normalize("NFKC", _text(name)).casefold()
    return re.sub(r"[\s_.\-]+", "_", text.strip("#\"' \t")).strip("_")


@dataclass(frozen=True)
class Table:
    """Unparsed cells under a header. Reading a column records its faults in ``findings``."""

    name: str
    headers: list[str]  # as written
    keys: list[str]  # as jaxfish names them
    cells: np.ndarray  # row, column
    rows: np.ndarray  # the row numbers a user sees
    findings: Findings
    delimiter: str | None = None
    decimal: str | None = None
    about: dict[str, Any] = field(default_factory=dict)  # see stock_synthesis.Extract

    def __len__(self) -> int:
        return len(self.rows)

    def has(self, *columns: str) -> bool:
        return all(column_key(column) in self.keys for column in columns)

    def require(self, *columns: str) -> None:
        """Stop unless every column is there."""
        missing = [
            f"{self.name}: no column '{column}'. {suggestion(column, filter(None, self.headers))} "
            f"Rename the column, or map it with the setting columns ({column}=YOUR_NAME)."
            for column in columns
            if not self.has(column)
        ]
        if missing:
            raise InputError(*missing)

    def header(self, column: str) -> str:
        return self.headers[self._position(column)]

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
        which = f", row{'s' * (len(numbers) > 1)} {suspects.listed(numbers)}" * (len(numbers) > 0)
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
            cell = _text(self.cells[i, self._position(column)])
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
        distinct = set(cells)
        decimal = self.decimal or self._decimal_mark(column, distinct)
        parsed = {cell: numerals.parse(cell, decimal) for cell in distinct}
        unreadable = np.array([parsed[cell] is None for cell in cells], bool)
        values = np.array([parsed[cell] for cell in cells], float)
        self.refuse(unreadable, column, "is not a number. Correct it, without units or symbols.")
        if missing is not None:
            self.refuse(np.isnan(values) & ~unreadable, column, f"is a missing value. {missing}")
        if codes:
            self.warn_of_codes(column, values)
        return values

    def warn_of_codes(self, column: str, values: np.ndarray) -> bool:
        """Whether any value looks like a code for a missing one, such as -9 or 9999."""
        found = suspects.missing_codes(values)
        for code in found:
            self.findings.note(
                f"{self.where(column, values == code)}: {code:g} looks like a code for a missing "
                "value, but is used as a number. If it is a code, put the true value or remove "
                "those rows."
            )
        return bool(found)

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
        clean = {cell: _WHOLE.sub(r"\1", _text(cell)) for cell in set(cells)}
        return np.array([clean[cell] for cell in cells], object)

    def labels(self, column: str) -> np.ndarray:
        """A column of names. ``NA`` is a name here."""
        names = self.texts(column)
        self.refuse(names == "", column, "is not a name. Fill it in.")
        spellings: dict[str, str] = {}
        for name in sorted(set(names)):
            if (other := spellings.setdefault(column_key(name) or name, name)) != name:
                self.findings.note(
                    f"{self.where(column)}: '{other}' and '{name}' are "
                    "taken "
                    "as two names. If they are one, spell them alike."
                )
        return names

    def is_numeric(self, column: str) -> bool:
        """Whether most of a column's values are numbers."""
        cells = [c for c in self.cells[:1000, self._position(column)] if not numerals.is_missing(c)]
        read = [any(numerals.parse(c, mark) is not None for mark in ".,") for c in cells]
        return 2 * sum(read) >= len(read)

    def refuse_repeats(self, column: str, *keys: Sequence[Any] | np.ndarray) -> None:
        """Record a problem for each row whose ``keys`` an earlier row has too."""
        first: dict[tuple[Any, ...], int] = {}
        original = [first.setdefault(key, i) for i, key in enumerate(zip(*keys, strict=True))]
        self.refuse(
            np.array(original) != np.arange(len(self)),
            column,
            lambda i: (
                f"is a duplicate of row {self.rows[original[i]]} "
                f"({', '.join(str(key[i]) for key in keys)}). Keep one of them."
            ),
        )

    def refuse_unusable(self, names: Iterable[str]) -> None:
        """Stop if the file itself says that one of these columns or indices cannot be used."""
        if reasons := [self.about[name] for name in names if isinstance(self.about.get(name), str)]:
            raise InputError(*(f"{self.name}: {reason}" for reason in reasons))

    def _position(self, column: str) -> int:
        self.require(column)
        if self.keys.count(column_key(column)) > 1:
            raise InputError(f"{self.name}: two columns are named '{column}'. Rename one of them.")
        return self.keys.index(column_key(column))

    def _decimal_mark(self, column: str, cells: Iterable[Any]) -> str:
        marks, ambiguous = numerals.decimal_marks(sorted(map(_text_only, cells)))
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
            self.findings.note(f"{where}: '{ambiguous}' was read as {value:g}. If not so: {remedy}")
        return "."


def read_table(table: Any, role: str, expected: Sequence[str], findings: Findings) -> Table:
    """Read a path, pandas table or ``Source``. The header is the row most like ``expected``."""
    source = as_source(table)
    if source.decimal is not None:
        choose(f"{role}: decimal", source.decimal, ".,")
    candidates: list[Grid] | DataFile
    if isinstance(source.path, pd.DataFrame):
        name, candidates = f"the {role} table", [_frame_grid(source.path, role, findings)]
    elif is_path(source.path):
        name, candidates = (
            str(source.path),
            grids(read_bytes(source.path, findings), source, findings),
        )
    else:
        raise InputError(
            f"{role}: got a {type(source.path).__name__}. Give a path or pandas table."
        )
    if isinstance(candidates, DataFile):
        return _extract(candidates, role, source, findings)
    wanted = {*map(column_key, expected), *map(column_key, source.columns.values())}
    grid, (_, header) = _best_grid(candidates, wanted, name)
    name += f", sheet '{grid.sheet}'" if grid.sheet else ""
    headers = [_text(cell) for cell in header]
    while headers and not headers[-1]:
        headers.pop()
    rows, cells = _body(grid, headers, len(header), name)
    keys = _keys(headers, source, wanted, name)
    if skipped := _subheadings(cells):
        findings.note(
            f"{name}, row {rows[0]}: this has no number, and is taken for part of the header."
        )
        rows, cells = rows[skipped:], cells[skipped:]
    return Table(name, headers, keys, cells, rows, findings, grid.delimiter, source.decimal)


def _extract(file: DataFile, role: str, source: Source, findings: Findings) -> Table:
    if role not in ("catch", "indices"):
        raise InputError(
            f"{file.name}: a Stock Synthesis file gives only catches and indices. Give the {role} "
            "as CSV."
        )
    headers, lines, rows, about = file.catches() if role == "catch" else file.indices()
    if not rows:
        raise InputError(f"{file.name}: no {role} are switched on. Leave this table out.")
    keys, cells = _keys(headers, source, set(), file.name), np.array(rows, object)
    return Table(file.name, headers, keys, cells, np.array(lines), findings, about=about)


def _text_only(cell: Any) -> str:
    return cell if isinstance(cell, str) else ""


def _text(cell: Any) -> str:
    if isinstance(cell, str):
        return FORMULA_GUARD.sub("", unicodedata.normalize("NFC", cell).strip())
    if numerals.is_missing(cell):
        return ""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def _frame_grid(frame: pd.DataFrame, role: str, findings: Findings) -> Grid:
    if frame.index.name is not None and frame.index.name not in frame.columns:
        frame = frame.reset_index()
    findings.checksums[f"<{role} table>"] = hashlib.sha256(frame.to_csv().encode()).hexdigest()
    body = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    body = [[c if c is None or np.isscalar(c) else str(c) for c in row] for row in body]
    return Grid(enumerate([list(frame.columns), *body]))


def _best_grid(candidates: list[Grid], wanted: set[str], name: str) -> tuple[Grid, Row]:
    """The grid and row that hold the most of the wanted names. The grid goes on below that row."""
    scored, failures = [], []
    for grid in candidates:
        top: list[Row] = []
        try:
            top.extend(itertools.islice(grid.rows, _HEADER_SEARCH))
        except InputError as error:
            failures.append(error)
            continue
        for k, (_, cells) in enumerate(top):
            keys = {column_key(cell) for cell in cells} - {""}
            hits = len(wanted & (keys | {_ALIASES.get(key) for key in keys}))
            below = next((len(row) for _, row in top[k + 1 :] if len(row) > 1), 0)
            is_heading = len(keys) > 1 and not any(numerals.parse(c, ".") for c in cells)
            rank = hits, is_heading and below - len(cells) in (0, 1), grid.delimiter != " "
            if keys:
                rest = itertools.chain(top[k + 1 :], grid.rows)
                scored.append((rank, grid._replace(rows=rest), top[k]))
    if failures and not any(rank[0] > 1 for rank, _, _ in scored):
        raise failures[0]
    if not scored:
        raise InputError(f"{name}: the table is empty. Give it a header and at least one row.")
    rank, grid, header = max(scored, key=lambda entry: entry[0])
    rivals = list(dict.fromkeys(g.sheet for r, g, _ in scored if r[0] == rank[0] and g.sheet))
    if len(rivals) > 1:
        raise InputError(
            f"{name}: set sheet to say which to read. Choose from: {', '.join(rivals)}."
        )
    return grid, header


def _body(grid: Grid, headers: list[str], written: int, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Row numbers and cells, without empty rows, comments, repeated headers or R's row names."""
    width = len(headers)

    def is_data(cells: list[Any]) -> bool:
        given = (cell for cell in cells if _text_only(cell).strip() or _is_value(cell))
        filled = list(itertools.islice(given, 2))
        comment = len(filled) == 1 and _text_only(filled[0]).startswith("#")
        heading = cells[width - 1 : width] == headers[-1:] and cells[:width] == headers
        return bool(filled) and not comment and not heading

    body = list(itertools.islice((row for row in grid.rows if is_data(row[1])), _limits.ROWS + 1))
    if not body:
        raise InputError(f"{name}: there are no rows under the header. Add the data.")
    if len(body) > _limits.ROWS:
        raise InputError(f"{name}: more than the limit of {_limits.ROWS:,} rows. Split the table.")
    if grid.delimiter and _has_row_names(body, written):
        body = [(number, cells[1:]) for number, cells in body]
    cells = np.full((len(body), width), "", object)
    for i, (number, row) in enumerate(body):
        too_long = grid.delimiter and any(map(_text, row[written:]))
        if too_long or (grid.delimiter == " " and len(row) < width):
            raise InputError(
                f"{name}, row {number}: {len(row)} fields under {width} column names. Quote fields "
                "that hold the delimiter, write NA for missing values, or set delimiter."
            )
        cells[i, : len(row)] = row[:width]
    return np.array([number for number, _ in body]), cells


def _subheadings(cells: np.ndarray) -> int:
    """How many rows of words, such as units, lie between the header and the first number."""
    for count, row in enumerate(cells[:3]):
        words = [cell for cell in row if not numerals.is_missing(cell)]
        if any(numerals.parse(cell, mark) is not None for cell in words for mark in ".,"):
            return count
        # A lone word in the first column could be a slip there. Further along it is a unit.
        lone = len(words) < 2 and not (words and numerals.is_missing(row[0]))
        if lone or any(_text(cell).startswith("#") for cell in words):
            break
    return 0


def _is_value(cell: Any) -> bool:
    return not isinstance(cell, str) and not numerals.is_missing(cell)


def _has_row_names(body: list[Row], width: int) -> bool:
    """R's write.table leaves the row names' column out of the header."""
    if any(len(cells) != width + 1 for _, cells in body) or not any(c[-1] for _, c in body):
        return False
    names = [cells[0] for _, cells in body]
    # Years are distinct too: there the extra field comes from an unquoted comma in a number.
    look_like_years = all(re.fullmatch(r"(1[6-9]|20)\d\d", name) for name in names)
    return len(set(names)) == len(names) and not look_like_years


def _keys(headers: list[str], source: Source, wanted: set[str], name: str) -> list[str]:
    written = [column_key(header) for header in headers]
    mapped = {column_key(theirs): column_key(ours) for ours, theirs in source.columns.items()}
    for ours, theirs in source.columns.items():
        if column_key(theirs) not in written:
            raise InputError(
                f"{name}: columns maps {ours} to '{theirs}', which is not a column. "
                + suggestion(theirs, filter(None, headers))
            )
    # A column that has one of our names gives way to the column mapped onto that name.
    keys = [mapped.get(key, "" if key in mapped.values() else key) for key in written]
    for alias, key in _ALIASES.items():
        if key in wanted and key not in keys and alias in keys and alias not in wanted:
            keys[keys.index(alias)] = key
    return keys
