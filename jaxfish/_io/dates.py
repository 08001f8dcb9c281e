"""The year of an observation, from a year, a fractional year or a date."""

import re
from typing import NamedTuple

import numpy as np

from jaxfish._io.table import Table
from jaxfish._runtime.errors import InputError

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_YEAR, _TIME = r"(?P<year>(?:1[6-9]|2[01])\d\d)", r"(?:[ t:,]+\d\d?:\d\d.*)?"
_WORD = r"(?P<word>[^\W\d_]{3,})"
_FORMS = [
    re.compile(form + _TIME)
    for form in (
        rf"{_YEAR}([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",
        rf"{_YEAR}(?P<month>0\d|1[0-2])(?P<day>[0-3]\d)(?:\d{{4}}|\d{{6}})?",
        rf"{_YEAR}[-/](?P<month>\d\d)",
        rf"(?P<first>\d\d?)([-/.]) ?(?P<second>\d\d?)\2 ?{_YEAR}",
        rf"(?:\w+, )?(?:(?P<day>\d\d?)(?:st|nd|rd|th)?[-/. ]*)?{_WORD}[-/., ]*{_YEAR}",
        rf"(?:\w+, )?{_WORD}[-/. ]*(?P<day>\d\d?)(?:st|nd|rd|th)?[-/., ]+{_YEAR}",
        rf"{_YEAR}[-/. ]{_WORD}(?:[-/. ](?P<day>\d\d?))?",
    )
]
_SEASON = re.compile(r"(\d{4}) ?[-/\u2013] ?(\d\d|\d{4})")
_SHORT_DATE = re.compile(r"\d\d?([-/.])(\d\d?|[^\W\d_]+)\1\d\d" + _TIME)
_SERIAL_DAYS = 10_000, 80_000  # how a spreadsheet holds the dates of 1927 to 2119
_LONGEST_GAP = 200


class _Date(NamedTuple):
    """The month is 0 if it is not known. Both readings are the same unless it could be the day."""

    year: int
    month_if_day_first: int
    month_if_month_first: int


def date_as_year(table: Table) -> Table:
    """A table without years takes them from its column ``date``."""
    return table if table.has("year") or not table.has("date") else table.copying("date", "year")


def read_years(table: Table) -> np.ndarray:
    """The calendar year of each row. Stops if any is unusable."""
    texts, before = table.texts("year"), len(table.findings.problems)
    table.use("year")
    _refuse_unclear(table, texts)
    dates = {text: _parse(text) for text in set(texts)}
    dated = np.array([dates[text] is not None for text in texts], bool)
    values = np.array([(dates[text] or (0,))[0] for text in texts], float)
    if len(table.findings.problems) == before and not dated.all():
        values[~dated] = table.subset(~dated).numbers("year")
    serial = (values >= _SERIAL_DAYS[0]) & (values < _SERIAL_DAYS[1])
    table.refuse(serial, "year", "is not a year. If it is a spreadsheet's date, format it as one.")
    outside = ~serial & ((values < 0) | (values >= 10_000))
    table.refuse(outside, "year", "is not a year from 0 to 9999. Correct it.")
    if len(table.findings.problems) > before:
        raise InputError(*table.findings.problems[before:])
    years = np.floor(values.round(6)).astype(np.int64)
    _refuse_stragglers(table, years)
    if (fractional := values.round(6) != years).any():
        first = np.argmax(fractional)
        table.findings.warn(
            f"{table.where('year')}: fractions of a year are dropped, so {texts[first]} is read "
            f"as {years[first]}."
        )
    if dated.any():
        table.findings.warn(f"{table.where('year')}: the year is taken from each date.")
        _warn_of_split_winters(table, _months([dates[text] for text in texts[dated]]))
    return years


def read_months(table: Table, column: str) -> np.ndarray:
    """The month of each date, from 1 to 12. Stops if it cannot be known."""
    table.use(column)
    texts = table.texts(column)
    dates = {text: _parse(text) for text in set(texts)}
    months = _months([dates[text] for text in texts])
    if not months.all():
        raise InputError(
            f"{table.where(column)}: the month of '{texts[np.argmin(months)]}' is not certain. "
            "Write dates as 2008-07-25, or add a column 'month'."
        )
    return months


def _parse(text: str) -> _Date | None:
    match = next(filter(None, (form.fullmatch(text.casefold()) for form in _FORMS)), None)
    if match is None:
        return None
    fields = match.groupdict()
    year = int(fields["year"])
    if "first" in fields:
        first, second = int(fields["first"]), int(fields["second"])
        real = 1 <= min(first, second) <= 12 and max(first, second) <= 31
        return _Date(year, second, first) if real else None
    if "word" in fields:
        known = fields["word"][:3] in _MONTHS
        if not (known or fields["day"]):
            return None
        month = _MONTHS.index(fields["word"][:3]) + 1 if known else 0
    elif not 1 <= (month := int(fields["month"])) <= 12:
        return None
    return _Date(year, month, month) if 1 <= int(fields.get("day") or 1) <= 31 else None


def _months(dates: list[_Date | None]) -> np.ndarray:
    """By the one reading that fits every date, and otherwise zero where the two differ."""
    readings = np.array([date[1:] if date else (0, 0) for date in dates]).T
    fitting = readings[(readings <= 12).all(1)]
    if len(fitting) == 1:
        return fitting[0]
    return np.where(readings[0] == readings[1], readings[0], 0)


def _refuse_unclear(table: Table, texts: np.ndarray) -> None:
    distinct = set(texts)
    pairs = {text: match for text in distinct if (match := _SEASON.fullmatch(text))}
    # 2008-09 is a month only if other cells, such as 2008-05, cannot be seasons.
    if all((int(pair[1]) + 1) % 100 == int(pair[2]) % 100 for pair in pairs.values()):
        seasons = np.array([text in pairs for text in texts], bool)
        table.refuse(seasons, "year", "names two years. Write the one that it should count for.")
    short = {text for text in distinct if _SHORT_DATE.fullmatch(text.casefold())}
    table.refuse(
        np.array([text in short for text in texts], bool),
        "year",
        "does not show which number is the year. Write the year with four digits.",
    )


def _refuse_stragglers(table: Table, years: np.ndarray) -> None:
    """Years such as 9999, or 98 among 1999 and 2000, or 98 and 99 among 0 and 1."""
    distinct = np.unique(years)
    gaps = np.diff(distinct)
    if gaps.size and gaps.max() > (50 if distinct[-1] < 100 else _LONGEST_GAP):
        early = years <= distinct[np.argmax(gaps)]
        table.refuse(
            early if early.mean() < 0.5 else ~early,
            "year",
            "is far from the other years. Write every year with four digits, and none as a code.",
        )


def _warn_of_split_winters(table: Table, months: np.ndarray) -> None:
    if {1, 2} & set(months) and {11, 12} & set(months) and not {6, 7} & set(months):
        table.findings.warn(
            f"{table.where('year')}: the dates gather about New Year, so each winter is split "
            "between two years. To keep it whole, give a column 'year' with the season's year."
        )
