"""Where and how a fit runs: device, precision, compilation, threads and progress."""

import copy
import queue
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
import psutil

from jaxfish._runtime import limits as _limits
from jaxfish._runtime.cache import stored_or_built
from jaxfish._runtime.errors import InputError, choose, whole_number
from jaxfish._runtime.forms import tracing_for
from jaxfish._runtime.helpers import cores
from jaxfish._runtime.lapack import lower_for_cpu
from jaxfish._runtime.meeting import Meeting
from jaxfish._runtime.progress import activity, progress_bar

_T = TypeVar("_T")
_R = TypeVar("_R")

_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # Hoisting makes a kernel of every scalar in a loop, and each takes 30 ms to compile. Splitting
    # kernels between cores only gets in the way of ``Engine.map``, which keeps them all busy.
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,cpu-parallel-task-assigner",
}
# By haste. Each compiles a quarter faster than the one before, and its programs may run slower.
_HASTY_OPTIONS = ("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", 1)
_haste: dict[Callable[..., Any], int] = {}
_short_sums: set[Callable[..., Any]] = set()
_reused: dict[Callable[..., Any], int] = {}
_KEPT_PROGRAMS = 128
_PATIENCE = 0.2  # seconds
_programs: dict[Any, Any] = {}
_registry = threading.Lock()


def compile_quickly(*functions: Callable[..., Any], seldom_run: bool = False) -> None:
    """Mark functions that XLA's slower code generator would not make enough faster to pay."""
    _haste.update(dict.fromkeys(functions, 1 + seldom_run))


def sum_directly(function: Callable[..., Any]) -> None:
    """Mark a function with many short sums, each of which XLA would split into two kernels.

    In float32 it still does, since that is the more accurate.
    """
    _short_sums.add(function)


def overwrites(function: Callable[..., Any], argument: int) -> None:
    """Let ``Engine.run`` write the function's result over this argument, which is then gone."""
    _reused[function] = argument


def room_for(count: int, at_a_time: int = 8) -> int:
    """The length to which years are padded, so that most yearly updates compile nothing."""
    return count + -count % at_a_time


def wait_for(future: Future[_R]) -> _R:
    """Its result. On Windows, Ctrl-C does not end a wait that has no time limit."""
    while not wait([future], _PATIENCE).done:
        pass
    return future.result()


def _in_threads(task: Callable[[_T], _R], items: Sequence[_T], count: int) -> list[_R]:
    pool = ThreadPoolExecutor(count)
    try:
        return [wait_for(future) for future in [pool.submit(task, item) for item in items]]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


class Engine:
    """Runs pure functions of arrays on the chosen devices, and keeps time.

    JAX's settings change only inside a call, and only for the calling thread. Float64 is always
    available there: the precision of a run is the type of the arrays that it is given.
    """

    def __init__(
        self, seed: int = 0, precision: int = 64, device: str = "auto", quiet: bool = True
    ) -> None:
        whole_number("seed", seed, 0, _limits.SEED)
        choose("precision", precision, (64, 32))
        choose("device", device, ("auto", "cpu", "gpu"))
        try:
            self.devices = jax.local_devices(backend=None if device == "auto" else device)
        except RuntimeError:
            raise InputError(
                f"device is '{device}', but JAX finds no such device. Install the CUDA extra "
                "(jaxfish[cuda13] or jaxfish[cuda12]) and check the driver, or use --device cpu."
            ) from None
        self.seed, self.precision, self.quiet = int(seed), precision, quiet
        self.dtype = np.dtype(f"float{precision}")
        self.workers = max(len(self.devices), cores() if self.on_cpu else 1)
        self._local = threading.local()
        self._started = time.perf_counter()
        self._compilations: list[tuple[float, float]] = []

    @property
    def on_cpu(self) -> bool:
        return bool(self.devices[0].platform == "cpu")

    def part(self) -> "Engine":
        """An engine for one stage of this run, with a clock of its own that starts now."""
        engine = copy.copy(self)
        engine._started = time.perf_counter()
        return engine

    def key(self, *path: int) -> jax.Array:
        """The random key that the seed and ``path`` determine."""
        return self._as_keys(self._words(path))

    def keys(self, paths: Iterable[tuple[int, ...]]) -> jax.Array:
        """An array with the key of each path."""
        return self._as_keys(np.array(list(map(self._words, paths))))

    def generator(self, *path: int) -> np.random.Generator:
        """NumPy's, for what is drawn on the host."""
        return np.random.default_rng(self._words(path))

    def cast(self, tree: _T) -> _T:
        """Host arrays, with every floating-point one in the run's precision."""

        def convert(leaf: object) -> np.ndarray:
            array = np.asarray(leaf)
            return array.astype(self.dtype) if array.dtype.kind == "f" else array

        return jax.tree.map(convert, tree)

    def compile(self, function: Callable[..., Any], *args: Any, **static: object) -> Any:
        """The program for these shapes and static arguments, compiled once per process."""
        tree: Any
        leaves, tree = jax.tree.flatten(args)
        shapes = tuple((x.shape, x.dtype) for x in leaves)
        name = function, tree, shapes, tuple(sorted(static.items())), self._device
        with _registry:
            lock, slot = _programs.setdefault(name, (threading.Lock(), []))
            if len(_programs) > _KEPT_PROGRAMS:
                del _programs[next(iter(_programs))]

        def build(suffix: str) -> Any:
            def program(*args: Any) -> Any:
                return function(*args, **static)

            program.__name__ = getattr(function, "__name__", "program") + suffix
            place = jax.sharding.make_single_device_sharding(self._device)
            blanks = tree.unflatten(jax.ShapeDtypeStruct(*x, sharding=place) for x in shapes)
            direct = function in _short_sums and self.precision == 64
            options = _known_cpu_options(_haste.get(function, 0), direct) if self.on_cpu else None
            with tracing_for(self.on_cpu):
                traced = jax.jit(
                    program, donate_argnums=_reused.get(function), compiler_options=options
                ).trace(*blanks)
            return (lower_for_cpu(traced) if self.on_cpu else traced.lower()).compile()

        if not slot:
            started, identity = time.perf_counter(), (function, f"{tree} {shapes}", name[3])
            with lock, self.settings(), activity("compiling"):
                slot[:] = slot or [stored_or_built(build, self._device, *identity)]
            self._compilations.append((started, time.perf_counter()))
        return slot[0]

    def prepare(self, *calls: partial[Any]) -> None:
        """Compile several calls side by side. Their arguments may be shapes alone."""
        self.map(lambda call: self.compile(call.func, *call.args, **call.keywords), calls)

    def run(self, function: Callable[..., _R], *args: Any, **static: object) -> _R:
        """Run ``function`` and leave its result on the device. Keyword arguments are static."""
        program = self.compile(function, *args, **static)
        place = jax.sharding.make_single_device_sharding(self._device)

        def moved(x: Any) -> Any:
            elsewhere = isinstance(x, jax.Array) and x.sharding != place
            return jax.device_put(x, place) if elsewhere else x

        # The program fetches host arrays itself, several times as fast as ``device_put`` does.
        with self.settings(), jax.transfer_guard_host_to_device("allow"):
            result = program(*jax.tree.map(moved, args))
        # A GPU queues its work. On a CPU the thread must stay with it, to keep a task to a core.
        return jax.block_until_ready(result) if self.on_cpu else result

    def placed(self, tree: _T) -> _T:
        """``cast``, and on this thread's device. Each thread remembers the last that it placed."""
        source, device, own = getattr(self._local, "placed", (None, None, tree))
        if source is not tree or device is not self._device:
            with self.settings():
                own = jax.device_put(self.cast(tree), self._device)
            self._local.placed = tree, self._device, own
        return own

    def bound(self, like: partial[_R]) -> Callable[..., _R]:
        """For many quick calls from this thread, with the same first argument. None waits."""
        program = self.compile(like.func, *like.args, **like.keywords)

        def moved(x: Any) -> Any:
            """Putting takes time even for an array that is there already."""
            return x if isinstance(x, jax.Array) else jax.device_put(x, self._device)

        with self.settings():
            placed = jax.tree.map(moved, like.args[0])

        def run(*rest: Any) -> _R:
            with jax.enable_x64(True), jax.transfer_guard_host_to_device("allow"):
                return program(placed, *rest)  # type: ignore[no-any-return]

        return run

    def call(self, function: Callable[..., _R], *args: Any, **static: object) -> Any:
        """``run``, with the result brought to the host as NumPy arrays."""
        return jax.device_get(self.run(function, *args, **static))

    def map(
        self, task: Callable[[_T], _R], items: Sequence[_T], label: str | None = None
    ) -> list[_R]:
        """Run independent tasks side by side, one on each device or CPU core.

        XLA does not share small arrays' work between cores, so threads do it instead.
        """
        if hasattr(self._local, "device"):  # already inside a task
            return [task(item) for item in items]
        free: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for worker in range(self.workers):
            free.put(self.devices[worker % len(self.devices)])

        with progress_bar(label, len(items), self.quiet) as advance:

            def run(item: _T) -> _R:
                self._local.device = free.get()
                try:
                    return task(item)
                finally:
                    free.put(self._local.device)
                    advance(len(items) > self.workers)  # else they all end together

            return _in_threads(run, items, self.workers)

    def together(
        self, task: Callable[[_T], _R], items: Sequence[_T], label: str | None = None
    ) -> list[_R]:
        """``map``, of fits. Those on one GPU share a ``Meeting``, and one alone has every core."""
        if len(items) == 1:
            return [task(items[0])]
        if self.on_cpu or not len(items) or hasattr(self._local, "device"):
            return self.map(task, items, label)

        def on_one_device(numbers: np.ndarray) -> list[_R]:
            meeting, device = Meeting(len(numbers)), self._device

            def run(number: int) -> _R:
                self._local.device = device
                with meeting.attended():
                    return task(items[number])

            with closing(meeting):
                return _in_threads(run, numbers.tolist(), meeting.size)

        shares = np.array_split(np.arange(len(items)), min(len(self.devices), len(items)))
        return [x for some in self.map(on_one_device, shares, label) for x in some]

    def memory(self) -> int:
        """The bytes that one worker may use."""
        limit = (self.devices[0].memory_stats() or {}).get("bytes_limit")
        if limit:
            return int(0.9 * limit)
        total = psutil.virtual_memory().total
        group = Path("/sys/fs/cgroup/memory.max")
        if group.exists() and (text := group.read_text().strip()).isdigit():
            total = min(total, int(text))
        return int(0.7 * total / self.workers)

    def record(self) -> dict[str, Any]:
        """The entries of ``run.json`` that say how the run was made."""
        elapsed, compiling, reached = time.perf_counter() - self._started, 0.0, self._started
        for start, end in sorted(self._compilations):  # they may overlap
            compiling += max(end - max(start, reached), 0)
            reached = max(reached, end)
        return {
            "device": self.devices[0].platform,
            "device_kind": self.devices[0].device_kind,
            "device_count": len(self.devices),
            "precision": self.precision,
            "seed": self.seed,
            "seconds": {"compile": compiling, "sample": elapsed - compiling},
        }

    def _words(self, path: tuple[int, ...]) -> Any:
        return np.random.SeedSequence(self.seed, spawn_key=path).generate_state(2)

    def _as_keys(self, words: np.ndarray) -> jax.Array:
        return jax.random.wrap_key_data(jax.device_put(words, self._device), impl="threefry2x32")

    @property
    def _device(self) -> Any:
        return getattr(self._local, "device", self.devices[0])

    @contextmanager
    def settings(self) -> Iterator[None]:
        """The JAX settings under which the kernels are traced."""
        # GPUs would otherwise multiply float32 matrices with 10-bit mantissas.
        with jax.enable_x64(True), jax.default_matmul_precision("highest"):
            yield


@cache
def _known_cpu_options(haste: int, direct_sums: bool = False) -> dict[str, Any]:
    """They only tune, and XLA retires options without notice, so one that it refuses is dropped."""
    trial = jax.jit(
        lambda: None, out_shardings=jax.sharding.make_single_device_sharding(jax.devices("cpu")[0])
    ).lower()
    known: dict[str, Any] = _CPU_OPTIONS | dict(_HASTY_OPTIONS[:haste])
    known["xla_disable_hlo_passes"] += ",tree_reduction_rewriter" * direct_sums
    while known:
        try:
            trial.compile(known)
            break
        except jax.errors.JaxRuntimeError as error:
            refused = [name for name in known if name in str(error)] or list(known)
            known = {name: value for name, value in known.items() if name not in refused}
    return known
