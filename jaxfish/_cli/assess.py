"""From tows to catch advice: run every stage of an assessment."""

from argparse import ArgumentParser, Namespace
from functools import partial
from typing import Any

import jaxfish
from jaxfish._cli.common import add_run_flags, compute, in_words


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("config", metavar="SOURCE", help="CONFIG.toml, FOLDER or FILE.py:NAME")
    parser.add_argument(
        "--settings",
        metavar="FILE.toml",
        help="for FOLDER or FILE.py:NAME: [advice], [diagnostics] and so on",
    )
    add_run_flags(parser)


def execute(options: Namespace) -> int:
    run = partial(
        jaxfish.assess,
        options.config,
        settings=options.settings,
        out=options.out,
        report=not options.no_report,
        overwrite=options.overwrite,
    )
    return compute(options, run, headline, "advice.csv", "retrospective.csv", saves_itself=True)


def headline(result: "jaxfish.Result") -> Any:
    return in_words(result) if "inputs/catch" in result.tables else result.tables["index"]
