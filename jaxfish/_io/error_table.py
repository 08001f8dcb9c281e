"""JABBA's second table, with a column of standard errors for each index."""

import re
from dataclasses import replace

from jaxfish._io.dates import date_as_year
from jaxfish._io.reader import read_table
from jaxfish._io.source import Source, companion
from jaxfish._io.table import Table, column_key
from jaxfish._runtime.errors import InputError

_AFFIX = re.compile(r"^(se_log|log_?se|se|sd|cv)_?|_?(se_log|log_?se|se|sd|cv)$")
_CV = re.compile(r"^cv_|_cv$")


def read_errors(
    indices: Table, source: Source, names: list[str]
) -> tuple[Table, dict[str, tuple[str, bool]]]:
    """The table, and for each index its column and whether that holds CVs."""
    expected = ("year", indices.header("year"), *map(indices.header, names))
    errors = date_as_year(
        read_table(companion(source, source.se), "SE", expected, indices.findings)
    )
    if not errors.has("year") and errors.has(indices.header("year")):
        errors = errors.copying(indices.header("year"), "year")
    if not errors.has("year"):
        raise InputError(f"{errors.name}: no column 'year'. Give its column of years that name.")
    skipped = {"", "year", "date", column_key(indices.header("year"))}
    places = [k for k, key in enumerate(errors.keys) if key not in skipped]
    matched = _by_name(indices, errors, names, places)
    needed = [n for n in names if not source.only or n in source.only]
    if lacking := [name for name in needed if name not in matched]:
        in_order = dict(zip(names, places, strict=False))
        if len(places) != len(names) or any(in_order[name] != k for name, k in matched.items()):
            raise InputError(
                f"{errors.name}: no column '{indices.header(lacking[0])}', and its columns do not "
                f"line up with those of {indices.name}. Give each the name of its index."
            )
        matched = in_order
    keys = list(errors.keys)
    renamed = [n for n, k in matched.items() if keys[k] != column_key(indices.header(n))]
    if pairs := [f"'{errors.headers[matched[n]]}' for {n}" for n in renamed if n in needed]:
        errors.findings.warn(
            f"{errors.name}: its columns are not named as the indices are, and are matched by "
            f"{'position, as in JABBA' if lacking else 'likeness'}: {', '.join(pairs)}."
        )
    columns = {
        n: (f"error_{k}", n in renamed and bool(_CV.search(keys[k]))) for n, k in matched.items()
    }
    for k in matched.values():
        keys[k] = f"error_{k}"
    return replace(errors, keys=keys), columns


def _by_name(indices: Table, errors: Table, names: list[str], places: list[int]) -> dict[str, int]:
    """The one column with an index's name, or else with that name and a word such as ``se``."""
    matched = {}
    for name in names:
        own = {column_key(name), column_key(indices.header(name))}
        same = [k for k in places if errors.keys[k] in own]
        alike = [k for k in places if _without_affix(errors.keys[k]) & own]
        if len(matches := same or alike) == 1:
            matched[name] = matches[0]
    return matched


def _without_affix(key: str) -> set[str]:
    return {key[: word.start()] + key[word.end() :] for word in _AFFIX.finditer(key)}
