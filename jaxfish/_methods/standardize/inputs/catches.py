"""Where a table keeps each species' catch: in a column of its own, or in some of its rows."""

from typing import NamedTuple

import numpy as np

from jaxfish._io.suspects import listed
from jaxfish._io.table import Table, column_key
from jaxfish._methods.standardize.inputs import columns, identity, nwfsc, suspects
from jaxfish._methods.standardize.inputs.columns import present
from jaxfish._methods.standardize.inputs.settings import Settings
from jaxfish._runtime.errors import InputError, suggestion

_NOT_SPECIES = (
    *("year", "x", "row", *columns.IDS, *columns.COUNTERS, *columns.SCOPES, *columns.MEASURES),
    *(*columns.SPECIES, *columns.DIVISIONS, *columns.EFFORTS, *nwfsc.NOT_SPECIES),
)


class Catches(NamedTuple):
    """Where each species' catches are in the table as it was given."""

    places: dict[str, tuple[np.ndarray, str]]  # by species: a mask of its rows, and their column
    species_column: str | None
    divisions: list[str]

    @property
    def dividing(self) -> list[str]:
        return [*filter(None, [self.species_column]), *self.divisions]


def find_catches(table: Table, settings: Settings) -> Catches:
    table.require(*settings.split_by)
    roles = (*settings.covariates, *settings.species, *settings.tow_key)
    named = settings.tow_key or identity.name_column(table)
    known = (*columns.DIVISIONS, *(columns.VAGUE_DIVISIONS if named else ()))
    divisions = present(table, known, (*roles, *settings.split_by))
    divisions = settings.split_by + [name for name in divisions if len(set(table.texts(name))) > 1]
    if (column := _species_column(table, settings)) is not None:
        return Catches(_species_rows(table, column, settings), column, divisions)
    if settings.species == ["all"] and not table.has("all"):
        others = table.others(*_NOT_SPECIES, *roles, *divisions)
        names = [name for name in others if table.is_numeric(name)]
        if not names:
            raise InputError(f"{table.name}: no column of catches. Add one for each species.")
        table.findings.warn(f"Columns taken as species: {', '.join(names)}.")
    else:
        names = list({column_key(name): name for name in settings.species}.values())
    if missing := [name for name in names if not table.has(name)]:
        others = table.others("year")
        raise InputError(
            *(f"{table.name}: no column '{x}'. {suggestion(x, others)}" for x in missing)
        )
    if divisions and not settings.split_by and named and not _recurs(table, settings):
        divisions = []  # each tow has one row, so these only describe it
    return Catches({name: (np.ones(len(table), bool), name) for name in names}, None, divisions)


def _recurs(table: Table, settings: Settings) -> bool:
    if not table.has("year"):  # the hauls have the years
        return True
    return bool(identity.identify(table, settings).tow.max() + 1 < len(table))


def _species_column(table: Table, settings: Settings) -> str | None:
    """The column that names each row's species, if the table has a row for each."""
    known = present(table, columns.SPECIES, (*settings.covariates, *settings.species))
    if table.has(*settings.species):
        for column in known:
            if len(names := sorted(set(table.texts(column)) - {""})) > 1:
                name = identity.name_column(table)
                repeats = f", and {table.header(name)} repeats" if name else ""
                raise InputError(
                    f"{table.where(column)}: the table has a row for each species{repeats}, so "
                    f"'{settings.species[0]}' would pool them. Name the species instead, from: "
                    f"{listed(names)}. Or name all. If the column only describes each tow, rename "
                    "it."
                )
        return None
    if settings.species == ["all"]:
        return next(iter(known), None)
    wanted = set(map(column_key, settings.species))
    texts = [name for name in table.single_columns(*_NOT_SPECIES) if not table.is_numeric(name)]
    holding = [c for c in known + texts if wanted & set(map(column_key, set(table.texts(c))))]
    return next(iter(holding + known), None)


def _species_rows(
    table: Table, column: str, settings: Settings
) -> dict[str, tuple[np.ndarray, str]]:
    table.refuse_errors(column)
    texts = table.texts(column)
    spelled = {column_key(text): text for text in sorted(set(texts) - {""})}
    names = list(spelled.values()) if settings.species == ["all"] else settings.species
    if unknown := [name for name in names if column_key(name) not in spelled]:
        raise InputError(
            *(
                f"{table.where(column)}: no row of '{name}'. {suggestion(name, spelled.values())}"
                for name in unknown
            )
        )
    weights, counts = (
        present(table, x, settings.covariates) for x in (columns.WEIGHTS, columns.COUNTS)
    )
    counted = settings.family == "negative_binomial"
    amounts = present(table, ["catch"]) or (counts if counted and counts else weights + counts)
    if len(amounts) != 1:
        choices = " or ".join(map(table.header, amounts)) or "none of its columns"
        raise InputError(
            f"{table.name}: the table has a row for each species, and its catch could be "
            f"{choices}. Say which column with the setting columns (catch=YOUR_NAME)."
        )
    suspects.warn_of_stray_species(table, column, amounts[0], names)
    keys = {text: column_key(text) for text in set(texts)}
    of_row = np.array([keys[text] for text in texts], object)
    distinct = {column_key(name): name for name in names}
    return {name: (of_row == key, amounts[0]) for key, name in distinct.items()}
