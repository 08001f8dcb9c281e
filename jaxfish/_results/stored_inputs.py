"""A result's own copy of its inputs, which its draws hold for only as long as it is unchanged."""

import hashlib
from collections.abc import Mapping

import pandas as pd

from jaxfish._io.record import Record
from jaxfish._runtime.errors import InputError

KEY = "stored_input_checksums"  # in run.json


def checksums(tables: Mapping[str, pd.DataFrame]) -> dict[str, str]:
    """Of what the tables say, so that another line ending or number format changes nothing."""

    def text(column: pd.Series) -> str:
        form = "{:.10g}".format if column.dtype.kind in "fiu" else str
        return "\n".join("" if pd.isna(x) else form(x) for x in column.tolist())

    return {
        name: hashlib.sha256(repr([(k, text(x)) for k, x in table.items()]).encode()).hexdigest()
        for name, table in tables.items()
        if name.startswith("inputs/")
    }


def refuse_edited(result: Record) -> None:
    """Results of the first releases have no such checksums."""
    stored, now = result.run.get(KEY, {}), checksums(result.tables)
    if names := [f"{name}.csv" for name, checksum in stored.items() if now.get(name) != checksum]:
        raise edited(" and ".join(names))


def edited(what: str) -> InputError:
    return InputError(
        f"The result's {what} changed after the fit, so its draws no longer belong to its data. "
        "Undo the change, or fit the new data from the start."
    )
