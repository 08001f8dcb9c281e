"""Give catch advice from a finished fit, without refitting it."""

from argparse import ArgumentParser, Namespace
from functools import partial

import jaxfish
from jaxfish._cli.advice_flags import add_advice_flags, advice_settings
from jaxfish._cli.common import add_run_flags, compute, in_words


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="a result of fit, ssra or assess")
    add_advice_flags(parser)
    add_run_flags(parser, out=None)


def execute(options: Namespace) -> int:
    options.out = options.out or options.folder
    run = partial(jaxfish.advise, options.folder, **advice_settings(options))
    return compute(options, run, in_words, "advice.csv")
