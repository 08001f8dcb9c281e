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


def write_csv(table: pd.DataFrame, path: Path | TextIO) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    texts = {name: table[name].map(guard) for name, k in column_types(table).items() if k == "str"}
    safe = table.copy()
    for name, column in texts.items():
        safe[name] = column
    safe.to_csv(path, header=list(map(guard, table.columns)), index=False, lineterminator="\n")


def read_csv(path: Path, types: dict[str, str]) -> pd.DataFrame:
    blanks = {name: [""] for name, kind in types.items() if kind != "str"}
    table = pd.read_csv(
        path,
        header=0,
        names=list(types),
        dtype=types,
        keep_default_na=False,
        na_values=blanks,
        float_precision="round_trip",
    )
    for name in types.keys() - blanks.keys():
        table[name] = table[name].map(lambda text: FORMULA_GUARD.sub("", text)).astype("str")
    return table


def guard(text: Any) -> Any:
    risky = isinstance(text, str) and text.lstrip("'").startswith(_FORMULA_STARTS)
    return f"'{text}" if risky else text
