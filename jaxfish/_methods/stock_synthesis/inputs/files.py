"""Finding and reading a folder's files. Nothing is ever written there."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxfish._io.folder import STARTER
from jaxfish._io.source import read_bytes
from jaxfish._io.stock_synthesis.data_file import PREDATOR, DataFile
from jaxfish._io.stock_synthesis.words import Words
from jaxfish._methods.stock_synthesis.inputs.control import Control
from jaxfish._methods.stock_synthesis.inputs.forecast_file import ForecastFile
from jaxfish._methods.stock_synthesis.inputs.par_file import read_parameters
from jaxfish._methods.stock_synthesis.inputs.starter import Starter
from jaxfish._methods.stock_synthesis.inputs.weights import read_weights
from jaxfish._methods.stock_synthesis.schedule import Weights
from jaxfish._runtime import limits
from jaxfish._runtime.errors import Findings, InputError

_PARAMETER_FILES = ("ss3.par", "ss.par")
_MOST_FLEETS, _MOST_SUBSEASONS, _MOST_BYTES = 100, 24, 50_000_000


@dataclass(frozen=True)
class Files:
    folder: Path
    starter: Starter
    data: DataFile
    forecast: ForecastFile
    control: Control
    weights: Weights | None
    values: np.ndarray  # of every parameter, from the control file or else a parameter file
    digest: tuple[str, ...]  # the checksum of each file

    @property
    def last_year(self) -> int:
        """Of the data that are fitted."""
        return self.data.last + self.starter.peel


def holds_a_model(folder: Path) -> bool:
    return any(name.lower() == STARTER for name in _names(folder))


def read_files(folder: Path, findings: Findings, parameters: Path | bool = False) -> Files:
    """``parameters`` is a file of values, or True for the folder's own."""
    opened: list[Words] = []

    def words_of(name: str, named_at: str = "") -> Words:
        path = _find(folder, name, named_at)
        opened.append(Words(_text(path, findings), str(path)))
        return opened[-1]

    def refusals() -> list[str]:
        return [message for words in opened for message in words.unbuilt]

    try:
        starter = Starter(words_of(STARTER))
        data = DataFile(words_of(starter.data[0], starter.words.at(starter.data[1])))
        _check_dimensions(data, starter)
        forecast = ForecastFile(words_of("forecast.ss"), data)
        own = words_of(starter.control[0], starter.words.at(starter.control[1]))
        control = Control(own, starter, data, forecast, findings)
    except InputError as error:
        raise InputError(*refusals(), *error.problems) from None
    if refusals():
        raise InputError(*refusals())
    weights = None
    if control.biology.life.empirical:
        weighed = [k for k in control.catchabilities if data.index_scales[k].units == 1]
        needed = sorted({*control.landings.fleets, *weighed})
        weights = read_weights(words_of("wtatage.ss"), data, control.table.horizon, needed)
    values = np.array([line.initial for line in control.lines])
    if parameters or starter.from_parameters:
        path = (
            parameters
            if isinstance(parameters, Path)
            else _own_parameters(folder, starter, parameters)
        )
        values = read_parameters(_text(path, findings), str(path), control, findings)
    digest = tuple(findings.checksums.values())
    return Files(folder, starter, data, forecast, control, weights, values, digest)


def _names(folder: Path) -> list[str]:
    try:
        return [path.name for path in folder.iterdir()]
    except (OSError, ValueError):
        return []


def _find(folder: Path, name: str, named_at: str) -> Path:
    if os.path.isfile(path := folder / name):  # noqa: PTH113, as this one never raises
        return path
    where = (
        f"{named_at}: there is no {name} in {folder}"
        if named_at
        else f"{folder}: there is no {name}"
    )
    for other in (x for x in _names(path.parent) if x.lower() == path.name.lower()):
        raise InputError(f"{where}, only {other}. The case of a letter matters here: rename it.")
    raise InputError(f"{where}. The model needs it: copy it there.")


def _own_parameters(folder: Path, starter: Starter, asked: bool) -> Path:
    present = [folder / name for name in _PARAMETER_FILES if (folder / name).is_file()]
    if present:
        return present[0]
    if asked:
        raise InputError(f"{folder}: there is no ss3.par or ss.par. Give one with --parameters.")
    raise starter.words.wrong(
        "the starting values are to come from ss3.par, but there is none. Copy it there, or "
        "write 0 to start from the control file.",
        starter.source_line,
    )


def _text(path: Path, findings: Findings) -> str:
    if len(content := read_bytes(path, findings)) > _MOST_BYTES:
        raise InputError(f"{path}: larger than the limit of {_MOST_BYTES:,} bytes.")
    try:
        text = content.decode(
            "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        )
    except UnicodeError:
        text = content.decode("latin-1")
    text = re.sub(r"\r\n?", "\n", text).rstrip("\x1a")
    if (
        (version := re.match(r"\s*#\s*V(3\.\d\d)", text))
        and version[1] != "3.30"
        and path.suffix != ".par"
    ):
        line = text.count("\n", 0, version.end()) + 1
        raise InputError(
            f"{path}, line {line}: a file of Stock Synthesis {version[1]}, and only 3.30 is read. "
            "Convert the model with ss_trans. If it has been, remove this line."
        )
    return text


def _check_dimensions(data: DataFile, starter: Starter) -> None:
    words, lines = data.words, data.lines
    if len(data.season_months) > 1 or not data.yearly:
        words.refuse("seasons", lines["seasons"])
    if data.areas > 1:
        words.refuse(f"several areas ({data.areas})", lines["areas"])
    for fleet in (x for x in data.fleets if x.kind == PREDATOR):
        words.refuse(f"predators ({fleet.name})", lines[f"fleet {fleet.name}"])
    even = data.subseasons in range(2, _MOST_SUBSEASONS + 1, 2)
    if not (even and 1 <= data.spawning_month < 13 and data.sexes in (1, 2)):
        raise words.lost(
            "an even number of subseasons, a month of spawning, and 1 or 2 sexes", lines["sexes"]
        )
    if not 3 <= data.oldest_age <= limits.AGES or len(data.fleets) > _MOST_FLEETS:
        raise words.lost(
            f"an oldest age from 3 to {limits.AGES}, and at most {_MOST_FLEETS} fleets",
            lines["areas"],
        )
    if data.last + starter.peel <= data.first or starter.summary_age > data.oldest_age:
        raise starter.words.wrong(
            "the retrospective year or the summary age is outside the model's.", starter.peel_line
        )
