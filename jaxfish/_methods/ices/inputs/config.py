"""SAM's ``model.cfg``: keys that start with a dollar sign, each over its rows of values."""

import re
from collections.abc import Collection
from pathlib import Path

import numpy as np

from jaxfish._methods.ices.inputs.lowestoft import text_of
from jaxfish._runtime.errors import Findings, InputError, suggestion

_BUILT = (
    *("minAge", "maxAge", "maxAgePlusGroup", "keyLogFsta", "corFlag", "keyLogFpar", "keyQpow"),
    *("keyVarF", "keyVarLogN", "keyVarObs", "obsCorStruct", "keyCorObs", "fbarRange"),
    *("stockRecruitmentModelCode", "constRecBreaks", "noScaledYears", "keyScaledYears"),
    *("keyParScaledYA", "keyBiomassTreat", "obsLikelihoodFlag", "predVarObsLink", "keyXtraSd"),
)
# Any value but zero turns these on.
_UNBUILT = {
    "fracMixF": "heavy tails in F",
    "fracMixN": "heavy tails in N",
    "fracMixObs": "heavy tails in the observations",
    "stockWeightModel": "a process for stock weights",
    "catchWeightModel": "a process for catch weights",
    "matureModel": "a process for maturity",
    "mortalityModel": "a process for natural mortality",
    "logNMeanAssumption": "a process about the mean or the mode of N",
    "initState": "estimated initial states",
}
# These act only on what is refused.
_IDLE = (
    *("fixVarToWeight", "keyVarLogP", "keyStockWeightMean", "keyStockWeightObsVar"),
    *("keyCatchWeightMean", "keyCatchWeightObsVar", "keyMatureMean", "keyMortalityMean"),
    "keyMortalityObsVar",
)
_MOST_KEY = 9999


class Config:
    """A key that is absent takes the default that its reader is given. NA is read as -1.

    Attributes:
        unbuilt: A message for each option so far that jaxfish does not have.
    """

    def __init__(self, path: Path | None, findings: Findings) -> None:
        self.name, self.unbuilt = str(path or "SAM's default configuration"), list[str]()
        self._findings, self._lines = findings, dict[str, int]()
        self._rows: dict[str, list[tuple[int, list[str]]]] = {}
        key = None
        for number, text in enumerate(text_of(path, findings) if path else (), 1):
            words, where = text.partition("#")[0].split(), f"{self.name}, line {number}"
            if words and words[0].startswith("$"):
                if (key := words[0][1:]) in self._rows:
                    raise InputError(
                        f"{where}: ${key} is at line {self._lines[key]} too. Keep one."
                    )
                if words[1:]:
                    raise InputError(f"{where}: put the values of ${key} on the lines below it.")
                self._lines[key], self._rows[key] = number, []
            elif words and key is None:
                raise InputError(f"{where}: expected a key, such as $minAge.")
            elif words and key is not None:
                self._rows[key].append((number, words))
        if path and not self._rows:
            raise InputError(f"{path}, line 1: it has no key. For SAM's defaults, remove the file.")
        self._check_keys(findings)

    def at(self, key: str, row: int | None = None) -> str:
        if key not in self._rows:
            return f"{self.name}, in the default of ${key}"
        rows = self._rows[key]
        line = self._lines[key] if row is None or row >= len(rows) else rows[row][0]
        return f"{self.name}, line {line}, ${key}"

    def wrong(self, key: str, fault: str, row: int | None = None) -> InputError:
        return InputError(f"{self.at(key, row)}: {fault}")

    def refuse(self, key: str, option: str) -> None:
        self.unbuilt.append(f"{self.at(key, 0)}: jaxfish does not have {option}.")

    def numbers(self, key: str) -> list[float]:
        return [x for k in range(len(self._rows.get(key, ()))) for x in self._row(key, k)]

    def vector(self, key: str, default: Collection[int], least: int | None = None) -> np.ndarray:
        """As long as its default. With a ``least``, it may be that short and end as its default."""
        given, usual = self.numbers(key), list(default)
        if key in self._rows and len(given) not in (len(usual), least):
            raise self.wrong(key, f"expected {len(usual)} values, not {len(given)}.", 0)
        return self._whole(key, np.array(given + usual[len(given) :]))

    def whole(self, key: str, default: int) -> int:
        return int(self.vector(key, [default])[0])

    def matrix(self, key: str, default: np.ndarray, any_rows: bool = False) -> np.ndarray:
        if key not in self._rows:
            return default
        rows, (count, width) = (
            [self._row(key, k) for k in range(len(self._rows[key]))],
            default.shape,
        )
        for k, row in enumerate(rows):
            if len(row) < width or len(row) != len(rows[0]):
                raise self.wrong(key, f"expected {width} values in a row, not {len(row)}.", k)
        if len(rows) != count and not any_rows:
            raise self.wrong(
                key, f"expected {count} rows, not {len(rows)}. Check it against the data."
            )
        if rows and len(rows[0]) > width:
            self._findings.warn(
                f"{self.at(key, 0)}: its rows have {len(rows[0])} values, of which as in SAM the "
                f"first {width} are used. Check that it was made for these ages."
            )
        return self._whole(key, np.reshape([row[:width] for row in rows], (len(rows), width)))

    def choices(self, key: str, count: int, allowed: tuple[str, ...]) -> list[str]:
        """By fleet. The first that is ``allowed`` is the default."""
        words = [x.strip("\"'") for _, row in self._rows.get(key, ()) for x in row]
        if key in self._rows and (len(words) != count or set(words) - {*allowed}):
            raise self.wrong(
                key, f"give each of the {count} fleets one of {', '.join(allowed)}.", 0
            )
        return words or [allowed[0]] * count

    def _row(self, key: str, row: int) -> list[float]:
        words = self._rows[key][row][1]
        for word in words:
            if not re.fullmatch(r"NA|[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?", word, re.ASCII):
                raise self.wrong(key, f"expected a number, not '{word[:30]}'.", row)
        return [-1.0 if word == "NA" else float(word) for word in words]

    def _whole(self, key: str, values: np.ndarray) -> np.ndarray:
        if (values % 1).any() or (abs(values) > _MOST_KEY).any():
            raise self.wrong(key, f"expected whole numbers up to {_MOST_KEY}.", 0)
        return values.astype(int)

    def _check_keys(self, findings: Findings) -> None:
        known = (*_BUILT, *_UNBUILT, *_IDLE)
        for key in self._rows:
            if key in _UNBUILT and any(self.numbers(key)):
                self.refuse(key, _UNBUILT[key])
            elif key == "hockeyStickCurve":
                findings.note(f"{self.at(key)}: as in SAM's later versions, this is not used.")
            elif key not in known:
                hint = suggestion(key, known)
                hint = hint if hint.startswith("Did") else "If it is not in use, remove it."
                self.unbuilt.append(f"{self.at(key)}: jaxfish does not have this key. {hint}")
