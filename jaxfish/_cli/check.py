"""Validate a config or table without fitting, and list every problem."""

import sys
from argparse import ArgumentParser, Namespace

import jaxfish
from jaxfish._cli.reading import add_reading_flags, add_survey_flags, names, source, survey_settings


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="FILE", help="any config, a FOLDER, FILE.py:NAME, or indices, rates or tows"
    )
    add_survey_flags(parser)
    parser.add_argument("--species", type=names, default=["all"], metavar="NAME[,NAME...]")
    add_reading_flags(parser, indices=True)


def execute(options: Namespace) -> int:
    settings = survey_settings(options)
    checked = source(options, options.file)
    warnings = jaxfish.check(checked, species=options.species, quiet=False, **settings)
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)
    print(f"{options.file}: no problems found{', but see the warnings' if warnings else ''}.")
    return 0
