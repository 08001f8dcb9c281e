"""Choosing between a CPU's form of a computation and that for other devices."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from jax import lax
from jaxtyping import PyTree

_T = TypeVar("_T")
_for_cpu = ContextVar("for_cpu", default=False)


def by_device(*args: PyTree, cpu: Callable[..., _T], default: Callable[..., _T]) -> _T:
    """``lax.platform_dependent``, which takes twice as long to trace if the device is not known.

    Not for use inside a ``jit`` of its own, whose trace other devices would share.
    """
    return cpu(*args) if _for_cpu.get() else lax.platform_dependent(*args, cpu=cpu, default=default)


@contextmanager
def tracing_for(on_cpu: bool) -> Iterator[None]:
    token = _for_cpu.set(on_cpu)
    try:
        yield
    finally:
        _for_cpu.reset(token)
