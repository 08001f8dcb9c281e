"""Compiled programs on disk.

JAX's own cache finds a program by its text, so it must trace and lower it first, which takes
seconds. On the CPU, programs are also stored under a digest of all that tracing depends on.
"""

import copyreg
import dataclasses
import hashlib
import os
import pickle
import platform
import shutil
import stat
import sys
import tempfile
import time
import uuid
import warnings
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxfish._runtime.code import source_digest

_TRACED_LIBRARIES = ("jax", "jaxlib", "blackjax", "numpyro", "numpy", "scipy")
_PROCESSOR_LINES = ("model name", "flags", "Features", "CPU part")
_KEPT_SECONDS = 500 * 24 * 3600  # since a program was last used, so it outlasts a yearly update
_LEAST_FREE_BYTES = 2**27  # the results may need what is left
_GENERATOR = "threefry2x32"
_folder: Path | None = None


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled programs on disk, so that later processes skip compilation.

    This changes JAX's settings for the whole process. The folder is ``folder``, else
    ``$JAXFISH_CACHE``, else ``jaxfish`` in the user's cache folder. Its contents are executed, so
    it is not used if anyone else can write to it. Returns the folder, or None if it is not used.
    """
    global _folder
    chosen = folder or os.environ.get("JAXFISH_CACHE")
    if chosen == "off":
        return None
    try:
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        path = Path(chosen or Path(home) / "jaxfish")
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status, free = path.stat(), shutil.disk_usage(path).free
    except (OSError, RuntimeError):
        return None
    shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    if hasattr(os, "geteuid") and (shared or status.st_uid != os.geteuid()):
        return None
    # On a full disk JAX leaves cut-off entries, and warns of each for ever after. XLA's own files
    # are written from within the compiler, where a failure is not caught.
    if free >= _LEAST_FREE_BYTES:
        jax.config.update("jax_compilation_cache_dir", str(path))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    copyreg.pickle(type(jax.random.key_dtype(_GENERATOR)), _pickled_key_type)
    _folder = path.resolve()
    return path


def stored_or_built(build: Callable[[str], Any], device: Any, *identity: Any) -> Any:
    """The program that ``build`` compiles for ``device``, which ``identity`` must determine.

    ``build`` takes a suffix for the program's name.
    """
    if _folder is None or device.platform != "cpu":
        return build("")
    try:
        settings = sorted((k, str(v)) for k, v in jax.config.values.items() if "cache" not in k)
        text = _spelled((_installation(), settings, device.id, identity))
    except _Unspellable:
        return build("")
    path = _folder / f"{hashlib.sha256(text.encode()).hexdigest()}.program"
    with suppress(Exception):  # a missing or damaged file is replaced
        payload, inputs, outputs = pickle.loads(zlib.decompress(path.read_bytes()))
        with suppress(OSError):
            path.touch()
        if b"lapack_" in payload:
            _link_lapack()
        return serialize_executable.deserialize_and_load(
            payload, inputs, outputs, backend=device.client, execution_devices=[device]
        )
    # A program from JAX's cache would be stored without its machine code. A new name is not there.
    suffix = f"_{uuid.uuid4().hex}"
    program = build(suffix)
    with suppress(Exception):  # a full disk only costs time
        _prune(_folder, suffix)
        if shutil.disk_usage(_folder).free >= _LEAST_FREE_BYTES:
            _write(path, zlib.compress(pickle.dumps(serialize_executable.serialize(program)), 1))
    return program


def _pickled_key_type(dtype: Any) -> Any:
    """By name. JAX would take up a loaded copy of its generator, and ``poisson`` refuses one."""
    if dtype == jax.random.key_dtype(_GENERATOR):
        return jax.random.key_dtype, (_GENERATOR,)
    return dtype.__reduce_ex__(pickle.DEFAULT_PROTOCOL)


class _Unspellable(Exception):
    """Two values of this kind could differ and yet read the same."""


def _spelled(value: object) -> str:
    """Text that is the same in any process, and only for values that trace alike."""
    if value is None or isinstance(value, bool | int | float | str | np.generic):
        return repr(value)
    if isinstance(value, tuple | list):
        return f"{type(value).__name__}({','.join(map(_spelled, value))})"
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return _spelled((type(value), fields))
    if isinstance(value, partial):
        return _spelled((value.func, value.args, sorted(value.keywords.items())))
    module, name = str(getattr(value, "__module__", "")), getattr(value, "__qualname__", "")
    if module.startswith("jaxfish.") and getattr(sys.modules[module], name, None) is value:
        return f"{module}.{name}"
    raise _Unspellable


@cache
def _installation() -> str:
    """A digest of this package's code, the libraries that it traces, and the processor."""
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else [platform.node()]
    processor = {line for line in lines if line.startswith(_PROCESSOR_LINES)} or set(lines)
    facts = sys.version, sorted(processor), os.environ.get("XLA_FLAGS")
    if not source_digest():
        raise _Unspellable
    libraries = list(map(metadata.version, _TRACED_LIBRARIES))
    return hashlib.sha256(repr((facts, libraries, source_digest())).encode()).hexdigest()


@cache
def _link_lapack() -> None:
    """JAX links LAPACK when it first lowers a call to it, which a stored program skips."""
    with jax.default_device(jax.devices("cpu")[0]):
        jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))


def _prune(folder: Path, suffix: str) -> None:
    """Remove JAX's copy of the program named with ``suffix``, and programs that are long unused."""
    stored = folder.glob("[0-9a-f]" * 64 + ".program")
    unused = [path for path in stored if time.time() - path.stat().st_mtime > _KEPT_SECONDS]
    for path in (*folder.glob(f"jit_*{suffix}-*"), *unused):
        path.unlink(missing_ok=True)


def _write(path: Path, content: bytes) -> None:
    with tempfile.TemporaryDirectory(dir=path.parent) as aside:
        (Path(aside) / path.name).write_bytes(content)
        (Path(aside) / path.name).replace(path)
