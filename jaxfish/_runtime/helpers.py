"""Other processes, for work in pure Python, which threads cannot share.

Only the command line starts any. They import what they need while the command computes.
"""

import gc
import os
import pickle
import subprocess
import sys
from collections import ChainMap
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

_R = TypeVar("_R")
Claim = Callable[[int], bool]

_MOST = 3
_PROGRAM = (
    f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import serve; serve(sys.argv[1])"
)
_waiting: list["subprocess.Popen[bytes]"] = []


def cores() -> int:
    """How many CPU cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def start(module: str) -> None:
    """One for each spare core. Each helps once, or else ends when this process does."""
    command, pipe = [sys.executable, "-P", "-c", _PROGRAM, module, *sys.path], subprocess.PIPE
    with suppress(OSError):
        for _ in range(min(cores() - 1, _MOST)):
            own = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
            _waiting.append(own)


def shared(work: Callable[[Any, Claim], dict[int, _R]], given: object) -> list[_R]:
    """Every process does ``work``, and finishes those numbered items that it can claim.

    If a helper fails, all is done again here.
    """
    helpers, _waiting[:] = _waiting[:], []
    done: dict[int, _R] = {}
    if helpers:
        with suppress(OSError), TemporaryDirectory(prefix="jaxfish") as folder:
            claim = partial(_claimed, folder)
            for helper in helpers:
                assert helper.stdin
                pickle.dump((work, given, claim), helper.stdin, pickle.HIGHEST_PROTOCOL)
                helper.stdin.flush()
            own, answers = work(given, claim), [helper.communicate()[0] for helper in helpers]
            if not any(helper.returncode for helper in helpers):
                done = dict(ChainMap(own, *map(pickle.loads, answers)))
    done = done or work(given, lambda _: True)
    return [done[number] for number in sorted(done)]


def _claimed(folder: str, number: int) -> bool:
    with suppress(FileExistsError):
        Path(folder, str(number)).mkdir()
        return True
    return False


def serve(module: str) -> None:
    gc.disable()  # it ends too soon to need that
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    sys.modules["dask"] = None  # type: ignore[assignment]  # or else xarray imports it
    import_module(module)
    work, *arguments = pickle.load(sys.stdin.buffer)
    pickle.dump(work(*arguments), answers)
    answers.flush()
    os._exit(0)
