"""From the bytes of a text file or workbook to candidate grids of cells."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxfish._io.source import Source
from jaxfish._io.stock_synthesis.data_file import DataFile, open_data_file
from jaxfish._io.workbooks import is_workbook, read_sheets
from jaxfish._runtime.errors import Findings, InputError

Row = tuple[int, list[Any]]  # the number a user sees, and the cells

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What comes along when text is copied: a terminal's colours, and the fence of a code block.
_PASTED = re.compile(r"(?m)\x1b\[[\d;]*m|^```\w* *$")
_DELIMITERS = (",", ";", "\t", "|", " ")
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


class Grid(NamedTuple):
    """One way to read a source. Rows are produced on demand, since most candidates are dropped."""

    rows: Iterator[Row]
    delimiter: str | None = None
    sheet: str | None = None


def grids(content: bytes, source: Source, findings: Findings) -> list[Grid] | DataFile:
    """A workbook's sheets, a text split at each likely delimiter, or a Stock Synthesis file."""
    name = str(source.path)
    if is_workbook(content):
        sheets = read_sheets(content, name, source.sheet, findings)
        return [Grid(enumerate(rows, 1), sheet=sheet) for sheet, rows in sheets.items()]
    if source.sheet is not None:
        raise InputError(f"{name}: a sheet is named, but this is not a workbook. Leave sheet out.")
    text = decode(content, name, source.encoding, findings)
    if data_file := open_data_file(text, name):
        return data_file
    delimiter = _DELIMITER_NAMES.get(source.delimiter or "", source.delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(f"{name}: delimiter is {delimiter!r}. Give one character, tab or space.")
    return [Grid(_split(text, d, name), d) for d in ([delimiter] if delimiter else _DELIMITERS)]


def decode(content: bytes, name: str, encoding: str | None, findings: Findings) -> str:
    """Text with plain line feeds, from any Unicode encoding or a code page."""
    marked = next((codec for mark, codec in _MARKS if content.startswith(mark)), None)
    head = content[:400]
    if not (marked or encoding) and head.count(0) > len(head) // 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    codec = marked or encoding or "utf-8"
    try:
        text = content.decode(codec)
    except LookupError:
        raise InputError(f"{name}: encoding '{codec}' is not known. Try cp1252.") from None
    except ValueError:
        if marked or encoding:
            raise InputError(
                f"{name}: not valid {codec} text. Save it as CSV (UTF-8), or set encoding."
            ) from None
        text = "".join(map(_either_encoding, content.splitlines(keepends=True)))
        findings.warn(
            f"{name} is not Unicode, and was read as Windows-1252. "
            "If names look wrong, set encoding (for example to cp1250)."
        )
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{name}: neither text nor a workbook. Save it as CSV or .xlsx.")
    text = re.sub(r"\r+\n|\r", "\n", text.replace("\ufeff", "")).rstrip("\0\x1a")
    return _PASTED.sub("", text) if "\x1b" in text or "```" in text else text


def _either_encoding(line: bytes) -> str:
    """Rows pasted together from several files need not share an encoding."""
    try:
        return line.decode()
    except ValueError:
        return line.decode("cp1252", errors="replace")


def _split(text: str, delimiter: str, name: str) -> Iterator[Row]:
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and any(delimiter in c and "\n" in c for c in cells):
                _refuse_swallowed_rows(cells, delimiter, name, line)
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, row {line}: {error}. Look for an unclosed quote.") from None


def _refuse_swallowed_rows(cells: list[str], delimiter: str, name: str, line: int) -> None:
    """A quoted field may hold line breaks, but not what look like whole rows of numbers."""
    row = re.compile(rf"\n[^\n]*\d\s*{re.escape(delimiter)}\s*[\d.]")
    if any(row.search(cell) for cell in cells):
        raise InputError(
            f"{name}, row {line}: a quote opens here and swallows the next rows. Close or remove "
            "it."
        )
