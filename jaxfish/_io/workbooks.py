"""A workbook's sheets as rows of cells, with its error cells kept as their text."""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

from jaxfish._runtime.errors import Findings, InputError, suggestion

_ZIP, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_UNCALCULATED = "#UNCALCULATED!"
_MAY_HAVE_ERRORS = re.compile(rb"""t=["']e["']|[<:]f[ >]""")

Fault = tuple[int, int, str]  # the row and column from 0, and the text


def is_workbook(content: bytes) -> bool:
    return content.startswith((_ZIP, _XLS))


def read_sheets(
    content: bytes, name: str, wanted: str | int | None, findings: Findings
) -> dict[str, list[list[Any]]]:
    """Every sheet by name, or only the one that is wanted."""
    from python_calamine import CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = book.sheet_names if wanted is None else [_chosen(book.sheet_names, wanted, name)]
        sheets = {n: book.get_sheet_by_name(n).to_python(skip_empty_area=False) for n in names}
        # Calamine gives a blank for an error, which would pass for a gap in the data.
        for sheet, rows in sheets.items():
            for row, column, text in _faults(content, name, sheet, findings):
                rows += [[] for _ in range(row + 1 - len(rows))]
                rows[row] += [""] * (column + 1 - len(rows[row]))
                rows[row][column] = text
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException as error:  # a damaged file can make the native reader panic
        raise InputError(f"{name}: not a readable workbook ({error}). Save it as CSV.") from None
    return sheets


def _chosen(names: list[str], wanted: str | int, name: str) -> str:
    by_name = {str(k + 1): n for k, n in enumerate(names)}
    by_name |= {n.strip().casefold(): n for n in names}
    if (match := by_name.get(str(wanted).strip().casefold())) is None:
        raise InputError(f"{name}: no sheet '{wanted}'. {suggestion(str(wanted), names)}")
    return match


def _faults(content: bytes, name: str, sheet: str, findings: Findings) -> Iterator[Fault]:
    if content.startswith(_XLS):
        yield from _xls_faults(content, sheet)
        return
    with zipfile.ZipFile(io.BytesIO(content)) as book:
        if "xl/workbook.xml" in book.namelist():
            yield from _xlsx_faults(book.read(_member(book, sheet)))
        else:
            findings.warn(
                f"{name}: in this format a cell with an error may read as a blank. Save it as "
                ".xlsx to have such cells found."
            )


def _xls_faults(content: bytes, sheet: str) -> Iterator[Fault]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), on_demand=True)
    for row, cells in enumerate(book.sheet_by_name(sheet).get_rows()):
        for column, cell in enumerate(cells):
            if cell.ctype == xlrd.XL_CELL_ERROR:
                yield row, column, xlrd.error_text_from_code.get(cell.value, "#VALUE!")


def _member(book: zipfile.ZipFile, sheet: str) -> str:
    """Where a sheet is kept in the archive."""
    sheets = ElementTree.fromstring(book.read("xl/workbook.xml")).findall(".//{*}sheet")
    entry = next(entry for entry in sheets if entry.get("name") == sheet)
    link = next(value for key, value in entry.items() if key.endswith("}id"))
    links = ElementTree.fromstring(book.read("xl/_rels/workbook.xml.rels"))
    target = next(entry.attrib["Target"] for entry in links if entry.get("Id") == link)
    return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")


def _xlsx_faults(xml: bytes) -> Iterator[Fault]:
    """Errors, and formulas that a program wrote and no spreadsheet has calculated."""
    if not _MAY_HAVE_ERRORS.search(xml):
        return
    row = 0
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if element.tag.rpartition("}")[2] != "row":
            continue
        row, column = int(element.get("r", row + 1)), 0
        for cell in element:
            letters = cell.get("r", "").rstrip("0123456789")
            stated = sum(26**k * (ord(x) - ord("@")) for k, x in enumerate(reversed(letters)))
            column, value = stated or column + 1, cell.findtext("{*}v")
            if cell.get("t") == "e":
                yield row - 1, column - 1, value or "#VALUE!"
            elif not value and cell.get("t", "n") == "n" and cell.find("{*}f") is not None:
                yield row - 1, column - 1, _UNCALCULATED
        element.clear()
