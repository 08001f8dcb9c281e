"""Finding a user's model, and naming the line of it that fails."""

import os
import re
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import jax

from jaxfish._io.source import is_path, read_bytes
from jaxfish._runtime.errors import Findings, InputError, suggestion

_IN_A_FILE = re.compile(r"(?P<file>.+\.py)(:(?P<name>.*))?", re.IGNORECASE)
_MODULE = "_jaxfish_model"
_LIBRARIES = ("jax", "jaxfish", "numpyro", "numpy", "pandas", "contextlib", "functools")


def names_a_model(source: Any) -> bool:
    return callable(source) or (is_path(source) and bool(_IN_A_FILE.fullmatch(os.fspath(source))))


def load_function(source: Any, findings: Findings) -> tuple[Callable[[], Any], str]:
    """From a function or from ``FILE.py:NAME``. Also returns its name, for messages."""
    if callable(source):
        return source, f"the model {getattr(source, '__name__', '')}".rstrip()
    if not names_a_model(source):
        raise InputError(f"{source}: not a model. Give a function, or FILE.py:NAME.")
    parts = _IN_A_FILE.fullmatch(os.fspath(source))
    assert parts
    module = _imported(Path(parts["file"]), findings)
    if not callable(function := getattr(module, parts["name"] or "", None)):
        own = [k for k, x in vars(module).items() if getattr(x, "__module__", "") == _MODULE]
        fault = f"no function '{parts['name']}'" if parts["name"] else "write FILE.py:NAME"
        raise InputError(f"{parts['file']}: {fault}. {suggestion(parts['name'] or '', own)}")
    return function, os.fspath(source)


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Turn what a user's code raises into a message with the line that raised it."""
    try:
        yield
    except InputError as error:
        raise InputError(*(f"{name}: {problem}" for problem in error.problems)) from None
    except (Exception, SystemExit) as error:
        lines = [
            f" at line {line} of {Path(frame.f_code.co_filename).name}"
            for frame, line in traceback.walk_tb(error.__traceback__)
            if frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES
        ]
        cause = str(error).partition("\n")[0]
        text = f"{name}: {type(error).__name__}{''.join(lines[-1:])}: {cause}"
        if isinstance(error, jax.errors.JAXTypeError):
            text += " A model is compiled: write it in jax.numpy, with jnp.where in place of if."
        raise InputError(text) from error


def _imported(path: Path, findings: Findings) -> ModuleType:
    """As a module beside its neighbours, with arrays in float64. It is not run as a script."""
    code, module = read_bytes(path, findings), ModuleType(_MODULE)
    module.__file__, sys.modules[_MODULE] = str(path), module
    sys.path.insert(0, folder := str(path.resolve().parent))
    try:
        with blaming(str(path)), jax.enable_x64(True):
            exec(compile(code, path, "exec"), vars(module))
    finally:
        sys.path.remove(folder)
    return module
