"""Replacing several files of a folder together, or else none of them."""

import os
import shutil
import signal
import threading
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxfish._runtime.errors import InputError

Writer = Callable[[Path], object]


@contextmanager
def staged(folder: Path, writers: Mapping[str, Writer]) -> Iterator[Path]:
    """A hidden folder within ``folder`` that holds the new files, written through to the disk."""
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    staging = _hidden(folder)
    try:
        for name, write in writers.items():
            (staging / name).parent.mkdir(parents=True, exist_ok=True)
            write(staging / name)
            with (staging / name).open("rb+") as file:
                os.fsync(file.fileno())
        yield staging
    finally:
        shutil.rmtree(staging, ignore_errors=True)
        for path in created:
            with suppress(OSError):  # unless it is empty
                path.rmdir()


def swap_in(staging: Path, folder: Path, names: Sequence[str], stale: Sequence[str]) -> None:
    """Remove ``stale`` and move ``names`` in, in that order. A failure or Ctrl-C undoes it all.

    Windows can neither replace nor remove a file that a program has open.
    """
    earlier, done, name, keep = _hidden(folder), [], "", False
    with _interrupts_held() as interrupts:
        try:
            for name in (*stale, *names):
                _back_up(folder / name, earlier / name)
            for name in stale:
                (folder / name).unlink()
                done.append(name)
            for name in names:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (staging / name).replace(folder / name)
                done.append(name)
            if interrupts:
                raise KeyboardInterrupt
        except BaseException as error:
            if lost := _roll_back(earlier, folder, done):
                keep = True
                raise InputError(
                    f"{folder / name} could not be written, and {lost[0]} could not be put back. "
                    f"Copy the earlier result back from {earlier}, and run again."
                ) from None
            if isinstance(error, OSError):
                raise InputError(
                    f"{folder / name}: cannot be replaced ({error.strerror or error}). If a "
                    "program such as Excel has it open, close it and run again. Earlier results "
                    "are unchanged."
                ) from None
            raise
        finally:
            if not keep:
                shutil.rmtree(earlier, ignore_errors=True)
            _remove_empty_folders(folder, [*stale, *names])


def _hidden(folder: Path) -> Path:
    """Not by ``mkdtemp``: on Windows, files made there stay closed to everyone but their owner."""
    return folder / f".jaxfish-{uuid.uuid4().hex[:8]}"


def _back_up(path: Path, copy: Path) -> None:
    if path.exists():
        copy.parent.mkdir(parents=True, exist_ok=True)
        try:
            os.link(path, copy, follow_symlinks=False)
        except (OSError, NotImplementedError):
            shutil.copy2(path, copy)


def _roll_back(earlier: Path, folder: Path, done: list[str]) -> list[str]:
    """Returns the files that could not be put back."""
    lost = []
    for name in reversed(done):
        try:
            if (earlier / name).exists():
                (earlier / name).replace(folder / name)
            else:
                (folder / name).unlink()
        except OSError:
            lost.append(name)
    return lost


def _remove_empty_folders(folder: Path, names: list[str]) -> None:
    for inner in sorted({p for name in names for p in Path(name).parents[:-1]}, reverse=True):
        with suppress(OSError):
            (folder / inner).rmdir()


@contextmanager
def _interrupts_held() -> Iterator[list[int]]:
    """Hold back Ctrl-C and termination until the block ends. It is shown those that come."""
    caught: list[int] = []
    if threading.current_thread() is not threading.main_thread():
        yield caught
        return
    numbers = signal.SIGINT, signal.SIGTERM
    before = [signal.signal(number, lambda n, _: caught.append(n)) for number in numbers]
    try:
        yield caught
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler or signal.SIG_DFL)
        if caught:
            signal.raise_signal(caught[0])
