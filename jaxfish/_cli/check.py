"""Validate a config or table without fitting, and list every problem."""

import sys
from argparse import ArgumentParser, Namespace

import jaxfish
from jaxfish._cli.reading import add_reading_flags, add_strata_flags, names, source, strata_source


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="any config, or indices, rates or tows")
    add_strata_flags(parser, required=False)
    parser.add_argument("--species", type=names, default=["all"], metavar="NAME[,NAME...]")
    add_reading_flags(parser, indices=True)


def execute(options: Namespace) -> int:
    strata = strata_source(options) if options.strata else None
    for note in jaxfish.check(
        source(options, options.file), strata=strata, species=options.species
    ):
        print(f"warning: {note}", file=sys.stderr)
    print(f"{options.file}: no problems found.")
    return 0
