"""Set finished SSRAs side by side, and pool them into one set of advice."""

from argparse import ArgumentParser, Namespace
from functools import partial

import jaxfish
from jaxfish._cli.advice_flags import add_advice_flags, advice_settings
from jaxfish._cli.common import add_run_flags, compute, in_words


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("folders", nargs="+", metavar="DIR", help="results of fit, ssra or assess")
    parser.add_argument(
        "--weights", type=float, nargs="+", metavar="X", help="one for each folder, to pool them"
    )
    add_advice_flags(parser)
    add_run_flags(parser)


def execute(options: Namespace) -> int:
    settings = advice_settings(options)
    run = partial(jaxfish.compare, options.folders, weights=options.weights, **settings)
    return compute(options, run, in_words, "comparison.csv")
