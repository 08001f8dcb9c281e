"""Running scenarios from their checkpoints, and reducing each as soon as it is whole."""

import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from jaxfish._runtime.errors import Findings
from jaxfish._runtime.progress import say
from jaxfish._workflows.replicates import checkpoints
from jaxfish._workflows.replicates.checkpoints import Batch
from jaxfish._workflows.replicates.dispatch import Dispatch
from jaxfish._workflows.replicates.experiment import Scenario

_T = TypeVar("_T")


class Store:
    """Only the scenarios that are running are in memory."""

    def __init__(self, dispatch: Dispatch, out: Path | None, noun: str = "replicates") -> None:
        self.dispatch, self.out, self.noun = dispatch, out, noun
        self.fingerprints: set[str] = set()
        self.reused = 0
        self.devices: dict[str, Any] = {}
        self._lock = threading.Lock()

    def run(
        self, scenarios: Sequence[tuple[Scenario, int]], kept: int, reduce: Callable[[Batch], _T]
    ) -> list[_T]:
        """What ``reduce`` makes of so many replicates of each. The first ``kept`` have paths."""
        distinct = {scenario.fingerprint: (scenario, count) for scenario, count in scenarios}
        missing = {k: checkpoints.missing(self._stored(k), n) for k, (_, n) in distinct.items()}
        left = {k: len(numbers) for k, numbers in missing.items()}
        fresh: dict[str, list[Batch]] = {k: [] for k in distinct}
        reduced: dict[str, _T] = {}
        if reused := sum(count - left[k] for k, (_, count) in distinct.items()):
            say(f"Resuming: {reused:,} {self.noun} are already done.", self.dispatch.engine.quiet)

        def finish(key: str) -> None:
            count = distinct[key][1]
            batches = fresh.pop(key) if len(missing[key]) == count else self._stored(key)
            fresh.pop(key, None)
            reduced[key] = reduce(_joined(batches, count))

        def keep(scenario: Scenario, batch: Batch) -> None:
            key, rows = scenario.fingerprint, np.sum(batch["replicate"] <= kept)
            batch = {
                k: x[:rows].copy() if _is_path(k) and rows < len(x) else x for k, x in batch.items()
            }
            if self.out:
                checkpoints.write_batch(checkpoints.folder_of(self.out, key), batch)
            with self._lock:
                fresh[key].append(batch)
                left[key] -= len(batch["replicate"])
                whole = not left[key]
            if whole:
                finish(key)

        self.dispatch.engine.map(finish, [key for key in distinct if not left[key]])
        work = [(scenario, missing[key]) for key, (scenario, _) in distinct.items()]
        self.devices |= self.dispatch.run(work, max((n for _, n in scenarios), default=0), keep)
        self.fingerprints |= distinct.keys()
        self.reused += reused
        return [reduced[scenario.fingerprint] for scenario, _ in scenarios]

    def warn_of_others(self, findings: Findings) -> None:
        folders = checkpoints.folder_of(self.out).glob("*") if self.out else ()
        if {path.name for path in folders} - self.fingerprints:
            findings.warn(
                f"{self.out} also holds batches of another config or seed. They are kept, and not "
                "used."
            )

    def _stored(self, key: str) -> list[Batch]:
        return checkpoints.read_batches(checkpoints.folder_of(self.out, key)) if self.out else []


def _is_path(name: str) -> bool:
    return name.startswith("path/")


def _joined(batches: list[Batch], count: int) -> Batch:
    """The first so many replicates in order, each once. A batch's paths are of its first rows."""

    def joined(name: str) -> np.ndarray:
        numbers = np.concatenate([one["replicate"][: len(one[name])] for one in batches])
        rows = np.unique(numbers, return_index=True)[1][:count]
        every = np.concatenate([one[name] for one in batches])
        return every[: len(rows)] if np.array_equal(rows, np.arange(len(rows))) else every[rows]

    batches = sorted(batches, key=lambda one: one["replicate"][0])
    return {name: joined(name) for name in batches[0] if all(name in x for x in batches)}
