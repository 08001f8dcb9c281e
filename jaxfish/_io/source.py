"""Where a table comes from, and the settings that say how to read it."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, Union

from jaxfish._runtime import limits as _limits
from jaxfish._runtime.errors import Findings, InputError

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Source:
    """A table, with settings for the cases where it could be read in more than one way.

    Attributes:
        path: A text file, a workbook or a pandas table.
        sheet: The sheet of a workbook, by name or by number from 1.
        columns: Your column names, keyed by the names that jaxfish expects.
        decimal: The decimal mark, "." or ",".
        delimiter: The character between fields.
        encoding: The text encoding, such as "cp1250".
        se: For a wide table with a column for each index, as JABBA has: the table of their SEs.
        only: For indices: the names of those to keep.
        areas: For strata: nwfscDeltaGLM's table of subareas, to add up within their limits.
        cv: For indices: the CV to assume for every value that has no standard error.
    """

    __module__ = "jaxfish"

    path: Any
    sheet: str | int | None = field(default=None, kw_only=True)
    columns: Mapping[str, str] = field(default_factory=dict, kw_only=True)
    decimal: str | None = field(default=None, kw_only=True)
    delimiter: str | None = field(default=None, kw_only=True)
    encoding: str | None = field(default=None, kw_only=True)
    se: Any = field(default=None, kw_only=True)
    only: Sequence[str] | None = field(default=None, kw_only=True)
    areas: Any = field(default=None, kw_only=True)
    cv: float | None = field(default=None, kw_only=True)


TableSource: TypeAlias = Union[str, os.PathLike[str], "pd.DataFrame", Source]


def companion(source: Source, table: TableSource) -> Source:
    """Another table that was saved as ``source`` was, unless it says otherwise."""
    if isinstance(table, Source):
        return table
    return Source(table, decimal=source.decimal, encoding=source.encoding)


def flag_hint(role: str, setting: str) -> str:
    """For a remedy: the flag that gives a setting to a command's second table."""
    flagged = role in ("strata", "hauls") or (role, setting) == ("SE", "sheet")
    return f", which is --{role.lower()}-{setting} on the command line," if flagged else ""


def as_source(table: TableSource) -> Source:
    return table if isinstance(table, Source) else Source(table)


def is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def read_bytes(path: str | os.PathLike[str], findings: Findings) -> bytes:
    """A file's content. Its checksum goes on record."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(
                min(os.fstat(file.fileno()).st_size or 2**26, _limits.FILE_BYTES) + 1
            )
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read ({reason}). Check the path.") from None
    if len(content) > _limits.FILE_BYTES:
        raise InputError(f"{path}: larger than the limit of {_limits.FILE_BYTES:,} bytes.")
    findings.checksums[str(path)] = hashlib.sha256(content).hexdigest()
    return content
