"""An assessment's stages: running each or reusing it, and keeping it aside until all are done."""

import hashlib
import json
import shutil
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from jaxfish._io.folder import read_manifest, write_folder
from jaxfish._results.result import Result, contents_of, load, packed
from jaxfish._runtime.code import code_version
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import InputError
from jaxfish._runtime.progress import activity, say

_ASIDE = ".unfinished"


class Chain:
    """Until ``finish``, nothing in ``out`` changes but its hidden folder of finished stages.

    ``look_ahead`` is called before each stage that has to be run.
    """

    def __init__(self, out: Path | None, engine: Engine, look_ahead: Callable[[], None]) -> None:
        self.out, self.engine, self._look_ahead = out, engine, look_ahead
        self.results: dict[str, Result] = {}
        self.reused: set[str] = set()
        self._in_place: set[str] = set()
        self._trunk: dict[str, Result] = {}
        self._files: dict[int, tuple[xr.Dataset, bytes]] = {}

    def branch(self) -> "Chain":
        """For a variant of this assessment, which reuses its stages and stores none."""
        chain = Chain(None, self.engine, lambda: None)
        chain._trunk = self.results
        return chain

    def run(
        self,
        stage: str,
        settings: Any,
        tables: Iterable[pd.DataFrame],
        compute: Callable[[Engine], Result],
    ) -> Result:
        engine = self.engine.part()
        texts = [table.to_csv(index=False) for table in tables]
        identity = [code_version(), engine.seed, engine.precision, settings, texts]
        fingerprint = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()
        if (result := self._stored(stage, fingerprint)) is not None:
            say(f"{stage}: unchanged, so not run again", engine.quiet)
            self.reused.add(stage)
        else:
            say(f"{stage}: running", engine.quiet)
            self._look_ahead()
            result = compute(engine)
            result.run["fingerprint"] = fingerprint
            if self.out:
                write_folder(self.out / _ASIDE / stage, contents_of(result, False, self._packed))
        return self.results.setdefault(stage, result)

    def record(self) -> dict[str, Any]:
        """The entry ``stages`` of ``run.json``."""
        return {
            stage: {"reused": stage in self.reused}
            | {key: result.run.get(key) for key in ("settings", "fingerprint")}
            for stage, result in self.results.items()
        }

    def finish(self, whole: Result, report: bool) -> None:
        """Put the result and its stages in the place of the earlier ones, all at once."""
        if self.out is None:
            return
        stages = {
            stage: contents_of(result, False, self._packed)
            for stage, result in self.results.items()
            if stage not in self._in_place
        }
        with activity("writing the results"):
            write_folder(self.out, contents_of(whole, report, self._packed), stages)
        shutil.rmtree(self.out / _ASIDE, ignore_errors=True)

    def _packed(self, draws: xr.Dataset) -> bytes:
        """A stage's draws are written aside, in place, and again as those of the whole."""
        if id(draws) not in self._files:
            self._files[id(draws)] = draws, packed(draws)
        return self._files[id(draws)][1]

    def _stored(self, stage: str, fingerprint: str) -> Result | None:
        if stage in self._trunk and self._trunk[stage].run["fingerprint"] == fingerprint:
            return self._trunk[stage]
        for parent in (self.out, self.out / _ASIDE) if self.out else ():
            if (read_manifest(parent / stage) or {}).get("fingerprint") == fingerprint:
                with suppress(InputError):
                    result = load(parent / stage)
                    self._in_place |= {stage} if parent == self.out else set()
                    return result
        return None
