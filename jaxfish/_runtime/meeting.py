"""Tasks that take turns on one device, so that their like requests can be served as one batch.

Each runs until it makes a request. When all have made one, the most urgent are served.
"""

import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

_T = TypeVar("_T")
_R = TypeVar("_R")

MOST_PRESENT = 32
_local = threading.local()


class _Request(NamedTuple):
    rank: float
    kind: tuple[Callable[[Sequence[Any]], Sequence[Any]], Hashable]
    content: Any
    reply: Future[Any]


class Meeting:
    """Of so many tasks in all, which need ``size`` threads."""

    def __init__(self, tasks: int) -> None:
        self.size, self._unfinished = min(tasks, MOST_PRESENT), tasks
        self._turn, self._closed = threading.Condition(), False
        self._waiting: list[_Request] = []

    @contextmanager
    def attended(self) -> Iterator[None]:
        """Around a task, in its own thread."""
        with self._turn:
            _local.meeting = self
            try:
                yield
            finally:
                del _local.meeting
                self._unfinished -= 1
                self._turn.notify_all()

    def close(self) -> None:
        """Those that still wait are cancelled."""
        with self._turn:
            self._closed = True
            self._turn.notify_all()

    def answer(self, request: _Request) -> Any:
        self._waiting.append(request)
        while not request.reply.done():
            if self._closed:
                raise CancelledError
            if len(self._waiting) < min(self.size, self._unfinished):
                self._turn.wait()
            else:
                self._serve(min(self._waiting, key=lambda x: x.rank))
        return request.reply.result()

    def _serve(self, first: _Request) -> None:
        alike = [x for x in self._waiting if x[:2] == first[:2]]
        self._waiting = [x for x in self._waiting if x[:2] != first[:2]]
        self._turn.notify_all()
        try:
            replies = first.kind[0]([x.content for x in alike])
        except Exception as error:
            for request in alike:
                request.reply.set_exception(error)
        else:
            for request, reply in zip(alike, replies, strict=True):
                request.reply.set_result(reply)


def present() -> int:
    """How many tasks share the device with this one, itself included."""
    return _local.meeting.size if hasattr(_local, "meeting") else 1


def jointly(
    serve: Callable[[Sequence[_T]], Sequence[_R]], content: _T, kind: Hashable, rank: float
) -> _R:
    """The reply to one of the requests of this kind and rank. The lowest rank is served first.

    So tasks that are ahead wait for the others, if later requests have higher ranks.
    """
    if not hasattr(_local, "meeting"):
        return serve([content])[0]
    reply: _R = _local.meeting.answer(_Request(rank, (serve, kind), content, Future()))
    return reply
