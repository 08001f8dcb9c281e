"""Result tables as CSV files that spreadsheets open safely, and that read back exactly."""

from pathlib import Path
from typing import Any, TextIO

import pandas as pd

from jaxfish._io.table import FORMULA_GUARD

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def column_types(table: pd.DataFrame) -> dict[str, str]:
    """What ``read_csv`` needs to restore a table."""
    numeric = pd.api.types.is_numeric_dtype
    return {str(name): str(kind) if numeric(kind) else "str" for name, kind in table.dtypes.items()}


def write_csv(table: pd.DataFrame, path: Path | TextIO, missing: str = "") -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    texts = {name: table[name].map(guard) for name, k in column_types(table).items() if k == "str"}
    safe = table.copy()
    for name, column in texts.items():
        safe[name] = column
    safe.to_csv(
        path,
        header=list(map(guard, table.columns)),
        index=False,
        lineterminator="\n",
        na_rep=missing,
    )


def read_csv(path: Path, types: dict[str, str]) -> pd.DataFrame:
    """With Python's own conversions, since some versions of pandas lose the last digit."""
    table = pd.read_csv(path, header=0, names=list(types), dtype=object, na_filter=False)
    for name, kind in types.items():
        if kind == "str":
            values: list[Any] = [FORMULA_GUARD.sub("", text) for text in table[name]]
        elif kind == "bool":
            values = [text == "True" for text in table[name]]
        else:
            convert = int if "int" in kind.lower() else float
            values = [convert(text) if text else None for text in table[name]]
        table[name] = pd.Series(values, dtype=kind)
    return table


def guard(text: object) -> Any:
    risky = isinstance(text, str) and text.lstrip("'").startswith(_FORMULA_STARTS)
    return f"'{text}" if risky else text
