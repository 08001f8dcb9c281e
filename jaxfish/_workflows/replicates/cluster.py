"""Running batches on a Dask cluster, which gives a lost worker's batches to another."""

import itertools
import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from jaxfish._runtime.cache import enable_cache
from jaxfish._runtime.code import code_version
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import InputError
from jaxfish._runtime.progress import say
from jaxfish._workflows.replicates.checkpoints import Batch
from jaxfish._workflows.replicates.runner import Task, run_task

_CONNECT_SECONDS = 20
_LEAST_QUEUED = 256  # tasks. Each carries its arrays, so they are not all sent at once
_POLL_SECONDS, _ROLL_CALL_SECONDS, _REMINDER_SECONDS = 0.05, 2.0, 60.0
_RESUME = (
    "Finished batches are kept in the result folder, if there is one: run the same command again "
    "to resume, with the new scheduler's address or without --scheduler."
)

Device = tuple[str, str, int]  # a worker's platform, kind of device and their number


def run_on_cluster(
    address: str,
    engine: Engine,
    device: str,
    tasks: Sequence[Task],
    finished: Callable[[Task, Batch], None],
) -> dict[str, Any]:
    """Returns the entries of ``run.json`` on the devices. Only this process touches the disk."""
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise InputError("--scheduler needs Dask. Install the extra jaxfish[cluster].") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Check the address."
        ) from None
    settings, devices = (engine.seed, engine.precision, device, code_version()), {}
    with _without_tracebacks(), client:
        workers = _Workers(client, address)
        try:
            workers.call_roll()
            # An adaptive cluster starts its workers only once there are tasks.
            futures: dict[Any, Task] = {}
            waiting = enumerate(tasks)
            done = as_completed(loop=client.loop)

            def top_up() -> None:
                room = _LEAST_QUEUED + 4 * len(workers.checked) - len(futures)
                for k, task in itertools.islice(waiting, room):
                    future = client.submit(_on_worker, settings, task, pure=False, priority=-k)
                    futures[future] = task
                    done.add(future)

            top_up()
            while futures:
                for future in done.next_batch(block=False):
                    if future.status == "error":
                        workers.call_roll(now=True)  # another version would explain it
                    batch, worker, devices[worker] = future.result()
                    finished(futures.pop(future), batch)
                top_up()
                if futures:
                    workers.call_roll()
                    time.sleep(_POLL_SECONDS)
        except KilledWorker:
            raise InputError(
                "A batch killed every worker that tried it, most likely for want of memory. Lower "
                f"--batch-size. {_RESUME}"
            ) from None
        except Exception as error:
            lost = isinstance(error, OSError | CancelledError) or client.status != "running"
            if isinstance(error, InputError) or not lost:
                raise
            raise InputError(f"The Dask scheduler at {address} was lost. {_RESUME}") from None
    return _record(devices)


class _Workers:
    """Checks each worker's version as it joins, and says when there is none."""

    def __init__(self, client: Any, address: str) -> None:
        self.client, self.address = client, address
        self.checked: set[str] = set()
        self.called = self.reminded = -float("inf")

    def call_roll(self, now: bool = False) -> None:
        if not now and time.monotonic() - self.called < _ROLL_CALL_SECONDS:
            return
        self.called = time.monotonic()
        present = set(self.client.nthreads())
        if not present and self.called - self.reminded >= _REMINDER_SECONDS:
            self.reminded = self.called
            say(
                f"The Dask scheduler at {self.address} has no workers. Waiting for one: start it "
                f"with 'dask worker {self.address}', or stop with Ctrl-C.",
                False,
            )
        if new := sorted(present - self.checked):
            # A worker that dies meanwhile is passed over.
            versions = self.client.run(_version_probe(), workers=new, on_error="ignore")
            for worker, version in versions.items():
                _refuse_other_version(worker, version, code_version())
            self.checked |= set(versions)


def _version_probe() -> Callable[[], str]:
    """A nested function is sent by value, so it also runs where this module is missing."""

    def probe() -> str:
        try:
            import jaxfish
        except ImportError:
            return "none"
        try:
            from jaxfish._runtime.code import code_version
        except ImportError:
            return f"an earlier {jaxfish.__version__}"
        return code_version()

    return probe


def _refuse_other_version(worker: str, theirs: str, ours: str) -> None:
    if theirs != ours:
        raise InputError(
            f"The Dask worker {worker} has another version of jaxfish: {theirs}, against {ours} "
            "here. Install this one on every worker, and restart them."
        )


def _on_worker(settings: tuple[int, int, str, str], task: Task) -> tuple[Batch, str, Device]:
    from distributed import get_worker

    seed, precision, device, version = settings
    worker = get_worker().address
    _refuse_other_version(worker, code_version(), version)  # it may have joined a moment ago
    enable_cache()
    engine = Engine(seed, precision, device)
    first = engine.devices[0]
    return run_task(engine, task), worker, (first.platform, first.device_kind, len(engine.devices))


def _record(devices: dict[str, Device]) -> dict[str, Any]:
    counts = sorted(Counter(devices.values()).items())
    return {
        "device": "+".join(sorted({platform for platform, _, _ in devices.values()})),
        "device_kind": "+".join(sorted({kind for _, kind, _ in devices.values()})),
        "device_count": sum(count for _, _, count in devices.values()),
        "workers": [
            {"device": platform, "device_kind": kind, "device_count": count, "workers": workers}
            for (platform, kind, count), workers in counts
        ],
    }


@contextmanager
def _without_tracebacks() -> Iterator[None]:
    """Dask's client logs them when it loses its scheduler, which is reported here in words."""
    loggers = [logging.getLogger(f"distributed.{name}") for name in ("client", "batched", "utils")]

    def plain(record: logging.LogRecord) -> bool:
        return not record.exc_info

    for logger in loggers:
        logger.addFilter(plain)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(plain)
