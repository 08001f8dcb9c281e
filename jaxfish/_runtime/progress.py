"""Progress on standard error: a bar on a terminal, and an occasional line in a log."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SECONDS_BETWEEN_LINES = 5.0
_LEAST_SHARE = 0.05  # for an estimate of the time left. Before that, compilation would dominate it
_FIRST_SIGN, _LONGEST_SILENCE = 1.5, 10.0  # seconds

_activities: list[str] = []  # what is under way in any thread, with the latest last
_bars: list[object] = []  # those on the terminal
_spoken = threading.Event()


@contextmanager
def activity(name: str) -> Iterator[None]:
    """Name what the block does, for ``signs_of_life``."""
    _activities.append(name)
    try:
        yield
    finally:
        _activities.remove(name)


@contextmanager
def signs_of_life(command: str) -> Iterator[None]:
    """Say what is under way soon after the start, and whenever nothing has been said for long.

    Imports, compilation and a compiled fit cannot report on themselves, so a thread does it.
    """
    started, done = time.monotonic(), threading.Event()

    def watch() -> None:
        patience = _FIRST_SIGN
        while not done.wait(patience):
            if not (_spoken.is_set() or _bars):
                doing = "".join(_activities[-1:]) or "working"
                say(f"{command}: {doing}, {time.monotonic() - started:.0f} s so far", False)
            _spoken.clear()
            patience = _LONGEST_SILENCE

    _spoken.clear()
    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()


@contextmanager
def progress_bar(label: str | None, total: float, quiet: bool) -> Iterator[Callable[[float], None]]:
    """Yield a function that reports so much more of ``total`` done. It may be called by threads."""
    if quiet or label is None or _bars:  # a terminal has room for one
        yield lambda _: None
    elif sys.stderr.isatty():
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress, TimeElapsedColumn

        shown = *Progress.get_default_columns(), TimeElapsedColumn()
        with Progress(*shown, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(escape(label), total=total)
            _bars.append(bar)
            try:
                yield lambda amount: bar.advance(task, amount)
            finally:
                _bars.remove(bar)
    else:
        with activity(label[:1].lower() + label[1:]):
            yield _Lines(label, total).advance


def say(message: str, quiet: bool) -> None:
    if not quiet:
        _spoken.set()
        print(message, file=sys.stderr, flush=True)


class _Lines:
    def __init__(self, label: str, total: float) -> None:
        self.label, self.total, self.done = label, total, 0.0
        self.started = self.printed = time.monotonic()
        self.lock = threading.Lock()

    def advance(self, amount: float) -> None:
        with self.lock:
            self.done += amount
            now = time.monotonic()
            if now - self.printed >= _SECONDS_BETWEEN_LINES and 0 < self.done < self.total:
                share = self.done / self.total
                left = f", about {(now - self.started) * (1 / share - 1):.0f} s left"
                say(f"{self.label}: {share:.0%}{left if share >= _LEAST_SHARE else ''}", False)
                self.printed = now
