"""The ``jaxfish`` command."""

import argparse
import gc
import os
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from importlib.machinery import ModuleSpec, PathFinder
from typing import Any, NoReturn

from jaxfish import __version__
from jaxfish._cli import (
    advise,
    assess,
    check,
    combine,
    compare,
    doctor,
    example,
    export,
    fit,
    meta,
    mse,
    report,
    ssra,
    standardize,
    study,
)
from jaxfish._runtime import helpers
from jaxfish._runtime.errors import InputError
from jaxfish._runtime.progress import signs_of_life

_COMMANDS = (
    ssra,
    fit,
    combine,
    standardize,
    meta,
    study,
    assess,
    advise,
    compare,
    mse,
    report,
    export,
    check,
    example,
    doctor,
)
_EXIT_CODES = """exit codes:
  0  done, and the convergence checks pass
  2  the input is wrong or impossible; nothing is written
  3  results are written, but a convergence check failed"""


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxfish",
        description="Bayesian fisheries stock assessment on JAX.",
        epilog=_EXIT_CODES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"jaxfish {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for module in _COMMANDS:
        name, summary = module.__name__.rpartition(".")[2], module.__doc__
        # An abbreviation that works today would break when a later flag shares it.
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        module.configure(command)
        command.set_defaults(execute=module.execute)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    return _execute(build_parser().parse_args(arguments), nullcontext())


def _execute(options: argparse.Namespace, progress: AbstractContextManager[None]) -> int:
    try:
        with progress:
            return int(options.execute(options))
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted. Earlier results are unchanged.", file=sys.stderr)
        return 130


class _WithoutDask(PathFinder):
    """Finds modules as if Dask were not installed. xarray would spend seconds importing it."""

    @classmethod
    def find_spec(cls, fullname: str, *args: Any, **kwargs: Any) -> ModuleSpec | None:
        hidden = fullname in ("dask", "distributed")
        return None if hidden else super().find_spec(fullname, *args, **kwargs)


def run() -> NoReturn:
    """``main`` as the whole of a process, which may then skip what a library could not."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    # OpenBLAS's idle threads would otherwise spin on the cores that the chains need.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    gc.set_threshold(200_000)  # the default spends a quarter of the imports' time collecting
    on_cluster = any(argument.startswith("--scheduler") for argument in sys.argv)
    study = sys.argv[1:2] == ["study"] or on_cluster
    if not study:
        sys.meta_path[:] = [_WithoutDask if f is PathFinder else f for f in sys.meta_path]
    try:
        options = build_parser().parse_args()
        quiet = getattr(options, "quiet", False)
        if not getattr(options, "no_report", True):
            helpers.start("jaxfish._results.report.plates")
        code = _execute(options, nullcontext() if quiet else signs_of_life(options.command))
        sys.stdout.flush()
        sys.stderr.flush()
    except BrokenPipeError:
        code = 141
    if (study or any(".py:" in argument for argument in sys.argv)) and code < 128:
        # It may have run a user's code, which is owed an orderly exit.
        sys.exit(code)
    os._exit(code)  # tearing JAX down takes half a second, and a worker may be deep in a kernel
