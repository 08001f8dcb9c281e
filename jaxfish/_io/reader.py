"""The one table reader: from any source to its header and rows. What it skips goes on account."""

import hashlib
import itertools
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxfish._io import numerals
from jaxfish._io.account import Account
from jaxfish._io.grid import Grid, Row, grids
from jaxfish._io.source import Source, TableSource, as_source, flag_hint, is_path, read_bytes
from jaxfish._io.stock_synthesis.catches import catch_table
from jaxfish._io.stock_synthesis.data_file import DataFile
from jaxfish._io.stock_synthesis.indices import index_table
from jaxfish._io.suspects import rows_of
from jaxfish._io.table import Table, cell_text, column_key, text_only
from jaxfish._runtime import limits as _limits
from jaxfish._runtime.errors import Findings, InputError, choose, suggestion

_HEADER_SEARCH = 100
_MOST_UNNAMED = 100
_NO_UNIT = re.compile(r"(?i)^#|^-?inf$|(^|[\s~<>])\d[\d.,]*$")  # but a value gone wrong
_ALIASES = {"yr": "year", "years": "year"}
_ROLE_OF_SETTING = {"se": "indices", "only": "indices", "cv": "indices", "areas": "strata"}


def read_table(table: TableSource, role: str, expected: Sequence[str], findings: Findings) -> Table:
    """Read a path, pandas table or ``Source``. The header is the row most like ``expected``."""
    source = as_source(table)
    if source.decimal is not None:
        choose(f"{role}: decimal", source.decimal, ".,")
    candidates: list[Grid] | DataFile
    if isinstance(source.path, pd.DataFrame):
        name, candidates = f"the {role} table", [_frame_grid(source.path, role, findings)]
    elif is_path(source.path):
        name = str(source.path)
        candidates = grids(read_bytes(source.path, findings), source, findings)
    else:
        raise InputError(
            f"{role}: got a {type(source.path).__name__}. Give a path or pandas table."
        )
    for setting, own in _ROLE_OF_SETTING.items():
        if getattr(source, setting) is not None and role != own:
            findings.warn(f"{name}: the setting {setting} is for {own} only, and is ignored here.")
    if isinstance(candidates, DataFile):
        return _extract(candidates, role, source, findings)
    wanted = {*map(column_key, expected), *map(column_key, source.columns.values())}
    grid, above, (_, header) = _best_grid(candidates, wanted, name, role)
    if others := [
        f"'{other.sheet}'" for other in candidates if other.sheet not in (grid.sheet, None)
    ]:
        findings.note(f"{name}: the {role} table is sheet '{grid.sheet}', not {', '.join(others)}.")
    name += f", sheet '{grid.sheet}'" if grid.sheet else ""
    headers = [cell_text(cell) for cell in header]
    rows, cells = _body(grid, headers, name, findings)
    headers = (headers + [""] * cells.shape[1])[: cells.shape[1]]
    keys = _keys(headers, source, wanted, name)
    _account_for_top(above, len(header), name, findings)
    if skipped := _subheadings(cells):
        findings.warn(
            f"{name}, row {rows[0]}: this has no number, and is taken for part of the header."
        )
        rows, cells = rows[skipped:], cells[skipped:]
    if _ends_with_totals(cells):
        findings.warn(
            f"{name}, row {rows[-1]}: this holds totals of the rows above, and is left out."
        )
        rows, cells = rows[:-1], cells[:-1]
    account = _account(name, name, role, headers, cells, findings)
    return Table(
        name, role, headers, keys, cells, rows, findings, account, grid.delimiter, source.decimal
    )


def _extract(file: DataFile, role: str, source: Source, findings: Findings) -> Table:
    if role not in ("catch", "indices"):
        raise InputError(
            f"{file.name}: a Stock Synthesis file gives only catches and indices. Give the {role} "
            "as CSV."
        )
    headers, lines, rows, about = (catch_table if role == "catch" else index_table)(file, findings)
    if not rows:
        raise InputError(f"{file.name}: no {role} are switched on. Leave this table out.")
    keys, cells = _keys(headers, source, set(), file.name), np.array(rows, object)
    account = _account(f"{file.name}, {role}", file.name, role, headers, cells, findings)
    columns = headers, keys, cells, np.array(lines)
    return Table(file.name, role, *columns, findings, account, file=file, about=about)


def _account(
    key: str, name: str, role: str, headers: list[str], cells: np.ndarray, findings: Findings
) -> Account:
    fresh = Account(name, headers, list(map(column_key, headers)), cells)
    known = findings.accounts.get(key)
    if known is not None and known.headers != headers:  # a second table in one file
        key, known = f"{key}, {role}", None
    account: Account = known or fresh
    findings.accounts[key] = account
    account.roles.add(role)
    return account


def _account_for_top(above: list[Row], width: int, name: str, findings: Findings) -> None:
    filled = [(number, cells) for number, cells in above if any(map(cell_text, cells))]
    if data := [number for number, cells in filled if _looks_like_data(cells, width)]:
        findings.warn(
            f"{name}, {rows_of(data)}: these numbers stand above the header, and are not read. If "
            "they are data, move them below it."
        )
    elif filled:
        findings.note(f"{name}, {rows_of(n for n, _ in filled)}: above the header, and not read.")


def _looks_like_data(cells: list[object], width: int) -> bool:
    filled = [cell for cell in cells if not numerals.is_missing(cell)]
    numbers = sum(any(numerals.parse(c, mark) is not None for mark in ".,") for c in filled)
    return len(cells) == width and numbers >= max(2, len(filled) / 2)


def _frame_grid(frame: pd.DataFrame, role: str, findings: Findings) -> Grid:
    if frame.index.name is not None and frame.index.name not in frame.columns:
        frame = frame.reset_index()
    findings.checksums[f"<{role} table>"] = hashlib.sha256(frame.to_csv().encode()).hexdigest()
    body = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    body = [[c if c is None or np.isscalar(c) else str(c) for c in row] for row in body]
    return Grid(enumerate([list(frame.columns), *body]))


def _best_grid(
    candidates: list[Grid], wanted: set[str], name: str, role: str
) -> tuple[Grid, list[Row], Row]:
    """The grid, the rows above its header, and the header: the row with the most wanted names."""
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
                scored.append((rank, grid._replace(rows=rest), top[: k + 1]))
    if failures and not any(rank[0] > 1 for rank, _, _ in scored):
        raise failures[0]
    if not scored:
        raise InputError(f"{name}: the table is empty. Give it a header and at least one row.")
    rank, grid, top = max(scored, key=lambda entry: entry[0])
    rivals = list(dict.fromkeys(g.sheet for r, g, _ in scored if r[0] == rank[0] and g.sheet))
    if len(rivals) > 1:
        raise InputError(
            f"{name}: set sheet{flag_hint(role, 'sheet')} to say which to read. Choose from: "
            f"{', '.join(rivals)}."
        )
    return grid, top[:-1], top[-1]


def _body(
    grid: Grid, headers: list[str], name: str, findings: Findings
) -> tuple[np.ndarray, np.ndarray]:
    """Row numbers and cells, without empty rows, comments, repeated headers or R's row names."""
    written, comments = len(headers), []
    width = max(k for k, header in enumerate(headers, 1) if header)

    def is_data(number: int, cells: list[object]) -> bool:
        nonblank = (cell for cell in cells if text_only(cell).strip() or _is_value(cell))
        filled = list(itertools.islice(nonblank, 2))
        if len(filled) == 1 and text_only(filled[0]).startswith("#"):
            comments.append(number)
            return False
        heading = cells[width - 1 : width] == [headers[width - 1]]
        return bool(filled) and not (heading and cells[:width] == headers[:width])

    body = list(itertools.islice((row for row in grid.rows if is_data(*row)), _limits.ROWS + 1))
    if not body:
        raise InputError(f"{name}: there are no rows under the header. Add the data.")
    if len(body) > _limits.ROWS:
        raise InputError(f"{name}: more than the limit of {_limits.ROWS:,} rows. Split the table.")
    if comments:
        findings.note(f"{name}, {rows_of(comments)}: taken for a comment, and not read.")
    if grid.delimiter and _has_row_names(body, written):
        body = [(number, cells[1:]) for number, cells in body]
    # Cells to the right of the last name are kept, so that they are accounted for.
    extra = (k for _, row in body for k in range(width, len(row)) if cell_text(row[k]))
    widest = min(max(extra, default=width - 1) + 1, width + _MOST_UNNAMED)
    cells = np.full((len(body), widest), "", object)
    for i, (number, row) in enumerate(body):
        too_long = grid.delimiter and any(map(cell_text, row[written:]))
        if too_long or (grid.delimiter == " " and len(row) < width):
            raise InputError(
                f"{name}, row {number}: {len(row)} fields under {width} column names. Quote fields "
                "that hold the delimiter, write NA for missing values, or set delimiter."
            )
        cells[i, : len(row)] = row[:widest]
    return np.array([number for number, _ in body]), cells


def _subheadings(cells: np.ndarray) -> int:
    """How many rows of words, such as units, lie between the header and the first number."""
    for count, row in enumerate(cells[:3]):
        words = [cell for cell in row if not numerals.is_missing(cell)]
        if any(numerals.parse(cell, mark) is not None for cell in words for mark in ".,"):
            return count
        # A lone word in the first column could be a slip there. Further along it is a unit.
        lone = len(words) < 2 and not (words and numerals.is_missing(row[0]))
        if lone or any(_NO_UNIT.search(cell_text(cell)) for cell in words):
            break
    return 0


def _ends_with_totals(cells: np.ndarray) -> bool:
    """A last row that is called a total, and in some column is one."""
    if len(cells) < 3 or not {"total", "totals", "sum"} & {column_key(x) for x in cells[-1]}:
        return False
    for column, mark in itertools.product(cells.T, ".,"):
        values = np.array([numerals.parse(cell, mark) for cell in column], float)
        if values[-1] and np.isclose(np.nansum(values[:-1]), values[-1], rtol=0.005):
            return True
    return False


def _is_value(cell: object) -> bool:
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
