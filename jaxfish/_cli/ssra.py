"""Stock status from catch, indices and compositions, by stochastic stock reduction analysis."""

from argparse import ArgumentParser, Namespace
from functools import partial

import jaxfish
from jaxfish._cli.common import add_run_flags, chosen_flags, compute, count, in_words

SAMPLING_FLAGS = ("method", "particles", "ess", "max_moves", "resampling", "chains")


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG.toml")
    parser.add_argument(
        "--method",
        choices=("smc", "bootstrap", "hmc", "mode", "laplace"),
        help="default: smc, or hmc if the model needs it",
    )
    add_sampling_flags(parser)


def add_sampling_flags(parser: ArgumentParser) -> None:
    parser.add_argument("--particles", type=count, metavar="N", help="default: set by the device")
    parser.add_argument("--chains", type=count, metavar="N", help="hmc: default set by the device")
    parser.add_argument(
        "--ess", type=count, metavar="N", help="smc, hmc: the effective size to reach"
    )
    parser.add_argument(
        "--max-moves", type=count, metavar="N", help="smc, hmc: the budget of moves"
    )
    parser.add_argument(
        "--resampling",
        choices=("systematic", "stratified", "multinomial", "residual"),
        help="bootstrap: the resampling scheme",
    )
    add_run_flags(parser)


def execute(options: Namespace) -> int:
    settings = chosen_flags(options, *SAMPLING_FLAGS)
    return compute(options, partial(jaxfish.ssra, options.config, **settings), in_words)
