"""Compiling a later stage's programs on a spare core, while an earlier stage runs."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, partial
from typing import Any, NoReturn, TypeVar

from jaxfish._runtime.engine import Engine

_T = TypeVar("_T")
_R = TypeVar("_R")


class _Over(Exception):
    pass


class _CompileOnly(Engine):
    """Compiles the first programs that it is asked for, and runs none."""

    def __init__(self, engine: Engine, over: threading.Event) -> None:
        vars(self).update(vars(engine), quiet=True, _compilations=[])
        self._over = over

    def compile(self, function: Callable[..., Any], *args: Any, **static: object) -> Any:
        if self._over.is_set():
            raise _Over
        return super().compile(function, *args, **static)

    def prepare(self, *calls: partial[Any]) -> NoReturn:
        super().prepare(*calls)
        raise _Over

    def run(self, function: Callable[..., _R], *args: Any, **static: object) -> NoReturn:
        self.prepare(partial(function, *args, **static))

    def map(
        self, task: Callable[[_T], _R], items: Sequence[_T], label: str | None = None
    ) -> list[_R]:
        return list(map(task, items))


@contextmanager
def precompiling(
    engine: Engine, stages: Sequence[Callable[[Engine], object]]
) -> Iterator[Callable[[], None]]:
    """Yield a function that starts it. Each stage works on stand-ins of its inputs' shapes.

    A wrong guess only wastes a core, and what fails here is left for the real stage to report.
    """
    over = threading.Event()

    def work() -> None:
        for stage in stages:
            with suppress(Exception):
                stage(_CompileOnly(engine, over))

    @cache
    def start() -> None:
        if engine.workers > 1 or not engine.on_cpu:
            threading.Thread(target=work).start()

    try:
        yield start
    finally:
        over.set()
