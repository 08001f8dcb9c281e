"""Fit any stock model: a config, a Stock Synthesis or ICES folder, or a model of your own."""

from argparse import ArgumentParser, Namespace
from functools import partial

import jaxfish
from jaxfish._cli.common import chosen_flags, compute, in_words
from jaxfish._cli.ssra import SAMPLING_FLAGS, add_sampling_flags


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("config", metavar="SOURCE", help="CONFIG.toml, FOLDER or FILE.py:NAME")
    parser.add_argument(
        "--method",
        choices=("smc", "bootstrap", "hmc", "mode", "laplace", "evaluate"),
        help="default: smc for a config that it can fit, laplace for an ICES stock, and else hmc",
    )
    parser.add_argument(
        "--parameters",
        metavar="FILE",
        help="evaluate: a table of parameter and value, or a .par file",
    )
    add_sampling_flags(parser)


def execute(options: Namespace) -> int:
    run = partial(
        jaxfish.fit, options.config, **chosen_flags(options, "parameters", *SAMPLING_FLAGS)
    )
    return compute(options, run, in_words, "likelihood.csv", "parameters.csv")
