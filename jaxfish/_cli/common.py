"""The flags and the steps that every computing command shares."""

import os
import sys
import tomllib
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxfish
from jaxfish._runtime.progress import activity

if TYPE_CHECKING:
    import pandas as pd

_USUAL_FILES = ("summary.csv", "posterior.nc", "report.html")
_TABLE_ARGUMENTS = ("indices", "se", "tows", "strata", "hauls", "areas", "rates", "parameters")


def count(text: str) -> int:
    """A whole number, which may be written 1e6 or 1_000_000."""
    try:
        if float(text).is_integer():
            return int(text) if text.isdigit() else int(float(text))
    except ValueError:
        pass
    raise ArgumentTypeError(f"'{text}' is not a whole number")


def add_run_flags(parser: ArgumentParser, out: str | None = "jaxfish-out") -> None:
    group = parser.add_argument_group("running")
    group.add_argument(
        "--out", default=out, metavar="DIR", help=f"default: {out or 'the same folder'}"
    )
    group.add_argument(
        "--overwrite", action="store_true", help="replace a result of another kind that is there"
    )
    group.add_argument("--seed", type=count, metavar="N", help="the same seed repeats a run")
    group.add_argument(
        "--precision", type=int, choices=(64, 32), help="bits of a float (default 64)"
    )
    group.add_argument(
        "--device", choices=("auto", "cpu", "gpu"), help="auto takes a GPU if present"
    )
    group.add_argument("--no-report", action="store_true", help="skip report.html and the figures")
    group.add_argument("--quiet", action="store_true", help="show no progress or passed checks")


def chosen_flags(options: Namespace, *names: str) -> dict[str, Any]:
    """The flags that the user set. The Python functions hold the defaults."""
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}


def compute(
    options: Namespace,
    function: Callable[..., "jaxfish.Result"],
    headline: Callable[["jaxfish.Result"], "pd.DataFrame"],
    *files: str,
    saves_itself: bool = False,
) -> int:
    """Run, save, print the checklist and a short table, and return the exit code."""
    with activity("starting"):
        from jaxfish._io.folder import MANIFEST, STARTER, check_kind, check_writable

        tables = list(filter(None, (getattr(options, name, None) for name in _TABLE_ARGUMENTS)))
        named = list(_named_in_config(options))
        fits = [str(path / MANIFEST) for path in named if path.is_dir()]
        if (starter := Path(getattr(options, "config", None) or os.devnull, STARTER)).is_file():
            tables, files = [*tables, str(starter)], (*files, "ss3.par", "ss_summary.sso")
        check_writable(Path(options.out), (*_USUAL_FILES, *files), dict.fromkeys(tables + fits))
        if not options.overwrite:
            command = "ssra" if options.command == "advise" else options.command
            check_kind(Path(options.out), command, tables + named)
        jaxfish.enable_cache()
    result = function(**chosen_flags(options, "seed", "precision", "device"), quiet=options.quiet)
    if not saves_itself:
        with activity("writing the results"):
            result.save(options.out, report=not options.no_report, overwrite=options.overwrite)
    print(format_table(headline(result)), flush=True)
    for note in () if options.quiet else result.run.get("notes", ()):
        print(f"{'note':8}{note}", file=sys.stderr)
    for status, label in (("warn", "warning"), ("fail", "FAIL")):
        for check in (check for check in result.checks if check.status == status):
            print(f"{label:8}{check.name}: {check.message}", file=sys.stderr)
    if not result.converged:
        print(f"Not converged: do not use the results in {options.out}.", file=sys.stderr)
        return 3
    if not options.quiet:
        passed = sum(check.status == "pass" for check in result.checks)
        page = "" if options.no_report else f" The report is {Path(options.out, 'report.html')}"
        count = f"{passed} of {len(result.checks)} checks pass."
        print(f"{count} Results are in {options.out}.{page}", file=sys.stderr)
    return 0


def _named_in_config(options: Namespace) -> Iterator[Path]:
    """The files and folders that a config names. Its faults are for its own reader to report."""
    with suppress(AttributeError, OSError, TypeError, ValueError):
        path = Path(options.config)
        values = [tomllib.loads(path.read_text("utf-8-sig"))]
        while values:
            if isinstance(value := values.pop(), dict):
                values += value.values()
            elif isinstance(value, str) and value and (path.parent / value).exists():
                yield path.parent / value


def in_words(result: "jaxfish.Result") -> "pd.DataFrame":
    """A stock's status and advice, or those of several runs."""
    from jaxfish._results.report.tables import headline

    cells = headline(result)
    names = cells.iloc[:, 0]
    width = max(names.str.len().max(), len(names.name))
    cells[names.name] = names.str.ljust(width)
    return cells.rename(columns={names.name: names.name.ljust(width)})


def format_table(table: "pd.DataFrame") -> str:
    """Four significant figures, without the columns that are empty."""
    import pandas as pd

    def cell(value: object) -> str:
        if pd.isna(value):
            return ""
        if isinstance(value, float):
            return f"{value:.0f}" if 1000 <= abs(value) < 1e6 else f"{value:.4g}"
        return "".join(c if c.isprintable() else " " for c in str(value))

    text = table.astype(object).map(cell)
    return str(text.loc[:, (text != "").any()].to_string(index=False))
