"""From what a survey database exports to one row for each tow, with a column for each species.

Rows are added up, and zeros filled in, only where the meaning is certain. The rest is refused.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfish._io.suspects import listed
from jaxfish._io.table import Table, column_key
from jaxfish._methods.standardize.inputs import columns, identity, suspects
from jaxfish._methods.standardize.inputs.catches import Catches, find_catches
from jaxfish._methods.standardize.inputs.columns import present
from jaxfish._methods.standardize.inputs.identity import Identity, first_rows, numbered
from jaxfish._methods.standardize.inputs.settings import Settings, among
from jaxfish._runtime.errors import InputError

_TOTALS = ("all", "total", "both", "combined", "sum")


class Records(NamedTuple):
    table: Table
    species: list[str]
    every_tow: bool  # whether a table of hauls vouches for the tows that caught nothing


def one_row_each(table: Table, hauls: Table | None, settings: Settings) -> Records:
    catches = find_catches(table, settings)
    species = list(catches.places)
    if hauls is not None:
        tows, ids = hauls, identity.match(table, hauls, settings)
    else:
        ids = identity.identify(table, settings)
        if not catches.dividing:
            if ids.named:
                table.use(*ids.key)
                _judge_repeated_names(table, ids, catches, settings)
            else:
                known = [*ids.key, *species, *columns.WEIGHTS, *columns.COUNTS]
                suspects.warn_of_hidden_divisions(table, ids.tow, known)
            return Records(table, species, False)
        if not ids.named:
            ids = _counted_through(table, ids, catches)
        _refuse_disagreement(table, ids, settings)
        tows = table.subset(np.unique(ids.tow, return_index=True)[1])
    table.use(*ids.key, *catches.dividing)
    tows.use(*ids.key)
    totals = [_add_up(table, ids, catches, name, len(tows)) for name in species]
    table.findings.stop_if_any()
    _say_what_was_done(table, hauls, ids, catches, len(tows))
    amounts = {column_key(column) for _, column in catches.places.values()}
    keep = [k for k, key in enumerate(tows.keys) if key not in amounts]
    wide = replace(
        tows,
        headers=[tows.headers[k] for k in keep] + species,
        keys=[tows.keys[k] for k in keep] + list(map(column_key, species)),
        cells=np.column_stack([tows.cells[:, keep], *(x.astype(object) for x in totals)]),
    )
    return Records(wide, species, hauls is not None)


def _counted_through(table: Table, ids: Identity, catches: Catches) -> Identity:
    """Tows without names, told apart by their order where every one lists the same rows."""
    part = numbered(*map(table.texts, catches.dividing))
    both = numbered(ids.tow, part)
    counts = np.bincount(both)
    if counts.max() == 1:
        return ids
    whole = counts[both] * (part.max() + 1) == np.bincount(ids.tow)[ids.tow]
    if catches.divisions or not whole.all():
        i = np.argmax(first_rows(both) != np.arange(len(table)))
        raise InputError(
            f"{table.name}: catches are divided by "
            f"{', '.join(map(table.header, catches.dividing))}, but nothing says whether rows "
            f"{table.rows[first_rows(both)[i]]} and {table.rows[i]} are one tow or two. Add a "
            "column 'tow_id', or name what identifies a tow with tow_key."
        )
    turn = pd.Series(both).groupby(both).cumcount().to_numpy()
    return ids._replace(tow=numbered(ids.tow, turn))


def _refuse_disagreement(table: Table, ids: Identity, settings: Settings) -> None:
    first = first_rows(ids.tow)
    table.refuse(table.texts(ids.key[0]) == "", ids.key[0], "does not say which tow. Fill it in.")
    described = ("stratum", "vessel", *columns.MEASURES, *settings.covariates)
    for column in present(table, dict.fromkeys(described), ids.key):
        texts = table.texts(column)
        table.refuse(
            texts != texts[first],
            column,
            lambda i, texts=texts: (  # type: ignore[misc]
                f"differs from row {table.rows[first[i]]}, which has '{texts[first[i]][:40]}' and "
                f"the same {_key_text(table, ids)}. Correct it, or name what identifies a tow "
                "with tow_key."
            ),
        )
    table.findings.stop_if_any()


def _judge_repeated_names(
    table: Table, ids: Identity, catches: Catches, settings: Settings
) -> None:
    """Nothing known divides the catches, so rows with one name are two tows, or else a fault."""
    if ids.tow.max() + 1 == len(table):
        return
    measures = [table.texts(column) for column in present(table, columns.MEASURES)]
    first = first_rows(numbered(ids.tow, *measures))
    whole = first_rows(numbered(ids.tow, *(table.texts(c) for c in table.single_columns())))
    is_name = bool(settings.tow_key) or ids.key[0] in columns.IDS
    refused = (first if is_name else whole) != np.arange(len(table))
    _refuse_repeats(
        table, ids, catches, refused, np.where(whole != np.arange(len(table)), whole, first)
    )
    if not refused.any():
        shared = np.bincount(ids.tow)[ids.tow] > 1
        table.findings.warn(
            f"{table.where(ids.key[0], shared)}: these share a {_key_text(table, ids)} with "
            "another row, and are taken as separate tows. If they are parts of one tow, name the "
            "column that divides it with split_by."
        )


def _refuse_repeats(
    table: Table, ids: Identity, catches: Catches, repeated: np.ndarray, first: np.ndarray
) -> None:
    amounts = [column for _, column in catches.places.values()]

    def reason(i: int) -> str:
        earlier, same = table.rows[first[i]], _key_text(table, ids, *catches.dividing)
        if not identity.differing(table, i, first[i]):
            return f"is a duplicate of row {earlier}. Keep one of them."
        others = identity.differing(
            table, i, first[i], (*amounts, *columns.WEIGHTS, *columns.COUNTS)
        )
        return (
            f"repeats the {same} of row {earlier}, with another "
            f"{', '.join(others[:4]) or 'catch'}. Keep one of them, or name the column that tells "
            "them apart: with split_by to add them up, with tow_key if they are two tows, or with "
            "columns (species=YOUR_NAME)."
        )

    table.refuse(repeated, ids.key[0], reason)


def _add_up(table: Table, ids: Identity, catches: Catches, name: str, tows: int) -> np.ndarray:
    mine, column = catches.places[name]
    rows, tow = table.subset(mine), ids.tow[mine]
    catch = rows.numbers(column, "Write 0 if the species was not caught.")
    rows.refuse(catch < 0, column, "is a negative catch. Correct it.")
    first = first_rows(numbered(tow, *map(rows.texts, catches.divisions)))
    _refuse_repeats(rows, ids, catches, first != np.arange(len(rows)), first)
    for division in catches.divisions:
        others = [rows.texts(x) for x in catches.divisions if x != division]
        texts, part = rows.texts(division), numbered(tow, *others)
        total = np.isin(texts, [text for text in set(texts) if among(text, _TOTALS)])
        # A total over this division alone, or a grand total.
        beside = (np.bincount(part)[part] > 1) | (np.bincount(tow, ~total, tows)[tow] > 0)
        rows.refuse(
            total & beside & (catch > 0),
            division,
            "looks like a total beside its own parts, which would count twice. Remove one or the "
            "other, or rename it if it is a part too.",
        )
    _refuse_copied_totals(rows, column, tow, catch)
    return np.bincount(tow, catch, tows)


def _refuse_copied_totals(rows: Table, column: str, tow: np.ndarray, catch: np.ndarray) -> None:
    """Some databases give a tow's whole catch on each of its rows. Single fish are 1 on each."""
    tow = numbered(tow)
    first = first_rows(tow)
    divided = (np.bincount(tow)[tow] > 1) & (first == np.arange(len(tow))) & ~np.isin(catch, (0, 1))
    copied = divided & (np.bincount(tow, catch != catch[first])[tow] == 0)
    if copied.sum() >= 3 and copied.sum() > 0.8 * divided.sum():
        rows.findings.problem(
            f"{rows.where(column, copied)}: every row of the tow has this same catch, so it looks "
            "like the tow's total and not a part. Keep one row for each tow and species."
        )


def _say_what_was_done(
    table: Table, hauls: Table | None, ids: Identity, catches: Catches, tows: int
) -> None:
    warn, key = table.findings.warn, _key_text(table, ids)
    counts = {n: np.bincount(ids.tow[mine], None, tows) for n, (mine, _) in catches.places.items()}
    if catches.species_column:
        amount = table.header(next(iter(catches.places.values()))[1])
        warn(
            f"{table.name}: the rows are {tows:,} tows (by {key}), with the species in "
            f"'{table.header(catches.species_column)}' and its catch in '{amount}'."
        )
    if split := int(np.any([count > 1 for count in counts.values()], 0).sum()):
        by = ", ".join(map(table.header, catches.divisions))
        warn(
            f"{table.name}: {split:,} of {tows:,} tows (by {key}) have rows by {by}, which are "
            "added up."
        )
    if gaps := [f"{name} in {np.sum(x == 0):,}" for name, x in counts.items() if not x.all()]:
        text = f"a tow without a row counts as zero: {listed(gaps)} of {tows:,} tows."
        warn(
            f"{hauls.name}: {text}"
            if hauls is not None
            else f"{table.name}: {text} Tows that caught nothing listed are missing, which would "
            "hide a decline. If there were any, give the table of all tows with hauls."
        )


def _key_text(table: Table, ids: Identity, *more: str) -> str:
    return ", ".join(dict.fromkeys(map(table.header, (*ids.key, *more))))
