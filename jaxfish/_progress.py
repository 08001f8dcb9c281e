"""Progress on standard error: a bar on a terminal, and an occasional line in a log."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SECONDS_BETWEEN_LINES = 5.0
_LEAST_SHARE = 0.05  # for an estimate of the time left. Before that, compilation would dominate it


@contextmanager
def progress_bar(label: str | None, total: float, quiet: bool) -> Iterator[Callable[[float], None]]:
    """Yield a function that reports so much more of ``total`` done. It may be called by threads."""
    if quiet or label is None:
        yield lambda _: None
    elif sys.stderr.isatty():
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(escape(label), total=total)
            yield lambda amount: bar.advance(task, amount)
    else:
        yield _Lines(label, total).advance


def say(message: str, quiet: bool) -> None:
    if not quiet:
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
