"""Writing a result folder all at once, without touching files that jaxfish did not write."""

import json
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jaxfish._errors import InputError

MANIFEST = "run.json"

Writer = Callable[[Path], object]


def read_manifest(folder: Path) -> dict[str, Any] | None:
    """The folder's ``run.json``, if jaxfish wrote it."""
    try:
        manifest = json.loads((folder / MANIFEST).read_text("utf-8"))
    except (OSError, ValueError):
        return None
    ours = isinstance(manifest, dict) and {"format_version", "files", "command"} <= manifest.keys()
    return manifest if ours else None


def check_writable(folder: Path, names: Iterable[str] = ()) -> None:
    """Refuse a folder that cannot be written, or where a result would replace someone's file."""
    existing = next(p for p in (folder, *folder.absolute().parents) if os.path.lexists(p))
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"{existing}: not a folder that can be written to. Choose another --out.")
    manifest = read_manifest(folder)
    ours = {MANIFEST, *manifest["files"], *manifest.get("earlier_files", ())} if manifest else ()
    taken = [n for n in (MANIFEST, *names) if os.path.lexists(folder / n) and n not in ours]
    if taken:
        raise InputError(
            f"{folder / taken[0]}: jaxfish did not write this file, and will not replace it. "
            "Move it, or choose another --out."
        )


def write_folder(folder: Path, writers: Mapping[str, Writer], manifest: dict[str, Any]) -> None:
    """Write all files aside and then move them in, so a failure leaves the old result whole."""
    check_writable(folder, writers)
    stale, kept = _leftovers(folder, writers, manifest)
    manifest = manifest | {"files": sorted(writers), "earlier_files": kept}
    text = json.dumps(manifest, indent=2, ensure_ascii=False, allow_nan=False) + "\n"
    everything = {**writers, MANIFEST: lambda path: path.write_text(text, "utf-8")}
    created, staging = not folder.exists(), None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        staging = Path(tempfile.mkdtemp(prefix=".jaxfish-", dir=folder))
        for name, write in everything.items():
            (staging / name).parent.mkdir(parents=True, exist_ok=True)
            write(staging / name)
            with (staging / name).open("rb+") as file:
                os.fsync(file.fileno())
        with _uninterrupted():
            for name in everything:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
            for name in everything:
                (staging / name).replace(folder / name)
            for name in stale:
                (folder / name).unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be written ({error.strerror or error}). Earlier results there are "
            "unchanged. Free some space, or choose another --out."
        ) from None
    finally:
        if staging:
            shutil.rmtree(staging, ignore_errors=True)
        if created and folder.is_dir() and not any(folder.iterdir()):
            folder.rmdir()


def _leftovers(
    folder: Path, writers: Mapping[str, Writer], manifest: dict[str, Any]
) -> tuple[list[str], list[str]]:
    """The last run's files that this one does not replace: those to remove, and those to keep.

    One from the same command would pass for part of the new result, so it goes, unless it was an
    input. One from another command stays.
    """
    old = read_manifest(folder) or {"files": [], "command": None}
    inputs = {Path(name).resolve() for name in manifest.get("input_checksums", ())}
    stale: list[str] = []
    kept: list[str] = []
    for name in sorted({*old["files"], *old.get("earlier_files", ())} - set(writers)):
        path = (folder / name).resolve()
        if path.is_file() and path.is_relative_to(folder.resolve()):
            outdated = old["command"] == manifest["command"] and name in old["files"]
            (stale if outdated and path not in inputs else kept).append(name)
    return stale, kept


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and termination until the block ends."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []
    numbers = signal.SIGINT, signal.SIGTERM
    before = [signal.signal(number, lambda n, _: caught.append(n)) for number in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler or signal.SIG_DFL)
        if caught:
            signal.raise_signal(caught[0])
