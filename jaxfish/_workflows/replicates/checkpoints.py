"""Finished batches on disk, so that a study can resume or grow.

A batch is ``checkpoints/FINGERPRINT/FIRST-LAST.npz``, with the arrays ``format_version``,
``replicate`` and one for each ``ESTIMATOR/METRIC``. A changed scenario has another fingerprint, so
it never meets the old batches.
"""

import zipfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from jaxfish._io.swap import staged
from jaxfish._runtime.errors import InputError

FORMAT_VERSION = 1

Batch = dict[str, np.ndarray]


def folder_of(out: Path, fingerprint: str = "") -> Path:
    return out / "checkpoints" / fingerprint


def read_batches(folder: Path) -> list[Batch]:
    """Every whole batch. A damaged one is passed over, and so computed again."""
    batches = []
    for path in sorted(folder.glob("*-*.npz")):
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                batch = dict(arrays)
            version = batch.pop("format_version")
        except (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile):
            continue
        if version != FORMAT_VERSION:
            raise InputError(
                f"{path}: format_version {version} is not one that this release knows. Upgrade "
                "jaxfish."
            )
        batches.append(batch)
    return batches


def missing(batches: Iterable[Batch], replicates: int) -> np.ndarray:
    """Those of the first so many replicates that are in none of the batches."""
    done = [batch["replicate"] for batch in batches]
    return np.setdiff1d(np.arange(1, replicates + 1), np.concatenate([[0], *done]))


def write_batch(folder: Path, batch: Batch) -> None:
    name = f"{batch['replicate'][0]:08}-{batch['replicate'][-1]:08}.npz"

    def write(path: Path) -> None:
        np.savez(path, format_version=FORMAT_VERSION, **batch)  # type: ignore[arg-type]

    try:
        folder.mkdir(parents=True, exist_ok=True)
        with staged(folder, {name: write}) as staging:
            (staging / name).replace(folder / name)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be written ({error.strerror}). Finished batches are kept: free "
            "some space and run again."
        ) from None
