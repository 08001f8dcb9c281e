"""What other machines do, as far as it can be imitated: Windows, and a full disk."""

import _thread
import os
import signal
import stat
import subprocess
import sys
import threading
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

import jaxfish
from jaxfish._io.folder import Contents, write_folder
from jaxfish._runtime.engine import Engine
from tests.helpers import files_in

OLD, NEW = ["a.csv", "figures/old.png", "summary.csv"], ["a.csv", "new/b.csv", "summary.csv"]


def write(folder, names, text, stages=("ssra",)):
    writers = {name: partial(Path.write_text, data=text) for name in names}
    contents = Contents(writers, {"format_version": 1, "command": "assess"})
    write_folder(folder, contents, dict.fromkeys(stages, contents))


def everything(folder):
    return files_in(folder), sorted(folder.rglob("*"))


@pytest.mark.parametrize("name", ["summary.csv", "figures/old.png", "run.json", "ssra/a.csv"])
@pytest.mark.parametrize("links", [True, False])
def test_a_file_that_is_open_in_excel_is_named_and_nothing_changes(
    name, links, tmp_path, monkeypatch
):
    write(tmp_path, OLD, "old")
    before = everything(tmp_path)

    def guarded(function, *paths, **options):
        if tmp_path / name in map(Path, paths) or function.__name__ == "link":
            raise PermissionError(13, "Access is denied")
        return function(*paths, **options)

    for function in ["replace", "unlink"] + ["link"] * (not links):
        monkeypatch.setattr(os, function, partial(guarded, getattr(os, function)))
    with pytest.raises(jaxfish.InputError, match="close it and run again") as caught:
        write(tmp_path, NEW, "new")
    assert str(tmp_path / name) in str(caught.value) and everything(tmp_path) == before
    monkeypatch.undo()
    write(tmp_path, NEW, "new")
    assert files_in(tmp_path)["ssra/a.csv"] == b"new" and not (tmp_path / "figures").exists()


def test_ctrl_c_while_files_are_moved_undoes_the_move(tmp_path, monkeypatch):
    write(tmp_path, OLD, "old")
    before, replace = everything(tmp_path), os.replace
    monkeypatch.setattr(os, "replace", lambda *x: (replace(*x), signal.raise_signal(signal.SIGINT)))
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path, NEW, "new")
    assert everything(tmp_path) == before


@pytest.mark.skipif(os.name != "posix", reason="reads POSIX permissions")
def test_files_are_made_in_a_folder_with_ordinary_permissions(tmp_path):
    """On Windows a file inherits its folder's, and keeps them when it is moved."""
    (tmp_path / "ordinary").mkdir()
    modes = []

    def writer(path):
        path.touch()
        modes.append(stat.S_IMODE(path.parent.stat().st_mode))

    write_folder(tmp_path, Contents({"a": writer}, {"command": "meta"}))
    assert modes == [stat.S_IMODE((tmp_path / "ordinary").stat().st_mode)]


def test_ctrl_c_ends_a_wait_for_threads():
    """As on Windows, this interrupt does not wake a thread that waits on a lock."""
    released, ended = threading.Event(), threading.Event()

    def task(_):
        released.wait(0.5)  # until the main thread is waiting
        _thread.interrupt_main()
        released.wait(20)
        ended.set()

    with pytest.raises(KeyboardInterrupt):
        Engine().map(task, [0])
    assert not ended.is_set()
    released.set()


def test_memory_is_asked_for_and_not_assumed(monkeypatch):
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=2**28))
    engine = Engine(device="cpu")
    assert engine.memory() * engine.workers == pytest.approx(0.7 * 2**28)


@pytest.mark.skipif(os.name != "posix", reason="limits the size of files")
def test_a_cache_that_cannot_be_written_does_not_stop_a_fit(tmp_path):
    code = """
import resource, signal, warnings, numpy as np, jaxfish
from jaxfish._runtime.engine import Engine
from jaxfish.inference._guide import skewed
warnings.simplefilter("error")
jaxfish.enable_cache()
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (50, 50))
print(Engine().call(skewed, np.float64(0.75), np.float64(0.5))[0])
"""
    environment = os.environ | {"JAXFISH_CACHE": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
    for _ in range(2):  # the second meets what the first left half written
        done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
        assert (done.stdout.strip(), done.stderr) == (b"1.375", b"")
