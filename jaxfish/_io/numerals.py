"""Numbers as people write them: either decimal mark, digit groups, and words for missing."""

import math
import numbers
import re
from collections.abc import Iterable, Sequence

import numpy as np

_MISSING_WORDS = frozenset({"", "na", "n/a", "#n/a", "<na>", "null", "nan", "none", "."})
_MISSING_CODE = -999.0
# The minus sign, and the full-width digits and signs of East Asian keyboards.
_PLAIN = {0x2212: "-"} | {0xFEE0 + ord(x): x for x in "0123456789+-.,"}
_SPREADSHEET_ERROR = re.compile(r"#(\w+[!?]|DIV/0!)|Err:\d+|#{3,}")


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    groups = rf"[1-9]\d{{0,2}}(?:[{group} '\u2019\u00a0\u202f\u2009]\d{{3}})+"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if group == "," else ""
    mantissa = rf"(?:\d+|{groups}{lakhs})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[+-]?(?:{mantissa})(?:[eE][+-]?\d+)?", re.ASCII)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


def is_missing(cell: object) -> bool:
    if isinstance(cell, str):
        return cell.strip().casefold() in _MISSING_WORDS
    return cell is None or (isinstance(cell, numbers.Real) and math.isnan(cell))


def is_error(cell: object) -> bool:
    """Whether a cell is a spreadsheet's error, such as ``#REF!``. ``#N/A`` is a missing value."""
    return isinstance(cell, str) and bool(_SPREADSHEET_ERROR.fullmatch(cell.strip()))


def mostly_numbers(cells: Sequence[object] | np.ndarray) -> bool:
    filled = [cell for cell in cells[:1000] if not (is_missing(cell) or is_error(cell))]
    read = [any(parse(cell, mark) is not None for mark in ".,") for cell in filled]
    return 2 * sum(read) >= len(read)


def parse(cell: object, decimal: str) -> float | None:
    """A cell's value: NaN if it is missing, and None if it is not a finite number."""
    if is_missing(cell):
        return math.nan
    if isinstance(cell, str):
        text = cell.strip().translate(_PLAIN)
        if not _GRAMMARS[decimal].fullmatch(text):
            return None
        value = float(re.sub(rf"[^\d{decimal}eE+-]", "", text).replace(",", "."))
    elif isinstance(cell, numbers.Real) and not isinstance(cell, bool):
        value = float(cell)
    else:
        return None
    if value == _MISSING_CODE:
        return math.nan
    return value if math.isfinite(value) else None


def decimal_marks(cells: Iterable[object]) -> tuple[set[str], str | None]:
    """The marks that some cell can only be read with, and a cell that reads both ways."""
    marks, ambiguous = set(), None
    for cell in cells:
        text = cell.strip().translate(_PLAIN) if isinstance(cell, str) else ""
        if "." in text or "," in text:
            fits = [mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(text)]
            if len(fits) == 1:
                marks.add(fits[0])
            elif fits and ambiguous is None:
                ambiguous = text
    return marks, ambiguous
