"""The object that every method returns, and its folder on disk."""

import math
import os
import platform
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxfish import __version__
from jaxfish._io import csv_files
from jaxfish._io.checklist import Check
from jaxfish._io.folder import MANIFEST, Contents, check_kind, read_manifest, write_folder
from jaxfish._io.record import Record
from jaxfish._io.stock_synthesis.writing import synthesis_files
from jaxfish._io.swap import Writer
from jaxfish._results import stored_inputs
from jaxfish._runtime.errors import Findings, InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
_POSTERIOR = "posterior.nc"
_PACKED = {"zlib": True, "complevel": 1, "shuffle": True}
_BOOKKEEPING = ("checks", "tables", "files", "earlier_files")


@dataclass(frozen=True, eq=False, repr=False)
class Result(Record):
    """What a command computed.

    Attributes:
        tables: Each CSV file of the result folder, by its name without ``.csv``.
        posterior: The draws, with dimensions ``chain`` and ``draw`` first.
        checks: The checklist.
        run: The content of ``run.json``: versions, settings, checksums and timings.
    """

    __module__ = "jaxfish"

    def save(
        self, folder: str | os.PathLike[str], *, report: bool = True, overwrite: bool = False
    ) -> None:
        """Write the result folder. If that fails, what was there before is left whole.

        A result of another kind that is there already is replaced only if ``overwrite`` is true.
        """
        if not overwrite:
            check_kind(Path(folder), self.run["command"], self.run.get("input_checksums", {}))
        write_folder(Path(folder), contents_of(self, report))

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT converged"
        return f"<jaxfish.Result of {self.run['command']}, {verdict}: {', '.join(self.tables)}>"


def packed(posterior: xr.Dataset) -> bytes:
    """``posterior.nc``. HDF5 copes badly with a full disk, so the file is built in memory."""
    stamped = posterior.drop_encoding().assign_attrs(
        inference_library="jaxfish", format_version=FORMAT_VERSION
    )
    encoding = {str(name): _PACKED for name, x in posterior.data_vars.items() if _packs(x)}
    return bytes(stamped.to_netcdf(engine="h5netcdf", group="posterior", encoding=encoding))


def contents_of(
    result: Result, report: bool, pack: Callable[[xr.Dataset], bytes] = packed
) -> Contents:
    writers: dict[str, Writer] = {
        f"{name}.csv": partial(csv_files.write_csv, table) for name, table in result.tables.items()
    }
    if result.posterior:
        writers[_POSTERIOR] = partial(_write_draws, partial(pack, result.posterior))
    for name, text in synthesis_files(result).items():
        writers[name] = partial(Path.write_bytes, data=text.encode())
    if report:
        from jaxfish._results.report.page import report_files

        writers |= {
            name: partial(Path.write_bytes, data=x) for name, x in report_files(result).items()
        }
    manifest = result.run | {
        "checks": [asdict(check) for check in result.checks],
        "tables": {name: csv_files.column_types(table) for name, table in result.tables.items()},
    }
    return Contents(writers, _plain(manifest))


def make_result(
    command: str,
    tables: dict[str, pd.DataFrame],
    posterior: xr.Dataset,
    checks: Iterable[Check],
    findings: Findings,
    **run: object,
) -> Result:
    """A result with the entries of ``run.json`` that all commands share."""
    findings.settle()
    header = {
        "format_version": FORMAT_VERSION,
        "command": command,
        "versions": versions(),
        "input_checksums": findings.checksums,
        "notes": findings.notes,
    }
    if stored := stored_inputs.checksums(tables):
        run[stored_inputs.KEY] = stored
    warnings = [Check("input", "warn", warning) for warning in findings.warnings]
    return Result(tables, posterior, [*checks, *warnings], _plain(header | run))


def versions() -> dict[str, str]:
    libraries = {
        name: metadata.version(name) for name in ("jax", "jaxlib", "blackjax", "numpy", "pandas")
    }
    return {"jaxfish": __version__, "python": platform.python_version(), **libraries}


def load(folder: str | os.PathLike[str]) -> Result:
    """Read a result folder that this or an earlier release wrote."""
    path = Path(folder)
    manifest = read_manifest(path)
    if manifest is None:
        raise InputError(f"{path}: no {MANIFEST} of jaxfish's is here. Give a folder from --out.")
    if manifest["format_version"] != FORMAT_VERSION:
        raise InputError(
            f"{path / MANIFEST}: format_version {manifest['format_version']} is not one that this "
            f"release knows (up to {FORMAT_VERSION}). Upgrade jaxfish."
        )
    try:
        tables = {
            n: csv_files.read_csv(path / f"{n}.csv", t) for n, t in manifest["tables"].items()
        }
        posterior = xr.Dataset()
        if _POSTERIOR in manifest["files"]:
            posterior = xr.load_dataset(path / _POSTERIOR, engine="h5netcdf", group="posterior")
        checks = [Check(**check) for check in manifest["checks"]]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: the result is damaged ({error}). Run the fit again.") from None
    return Result(
        tables, posterior, checks, {k: v for k, v in manifest.items() if k not in _BOOKKEEPING}
    )


def figures(result: Result | str | os.PathLike[str]) -> dict[str, "Figure"]:
    """The report's Matplotlib figures by name, from a result or its folder."""
    from jaxfish._results.report.plates import figures_of

    return figures_of(result if isinstance(result, Result) else load(result))


def _write_draws(content: Callable[[], bytes], path: Path) -> None:
    path.write_bytes(content())


def _packs(draws: xr.DataArray) -> bool:
    """Series with all their digits would take long to pack, and hardly shrink."""
    if draws.ndim < 3 or not draws.size or draws.dtype != np.float64:
        return False
    return not (draws.to_numpy().flat[-64:].view(np.uint64) & 0xFFFFFFF).any()


def _plain(value: object) -> Any:
    """``value`` in the types of strict JSON, where a number that is not finite is null."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, os.PathLike) else value
