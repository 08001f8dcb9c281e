"""Simulate from a known truth, fit, and score the estimators."""

from argparse import ArgumentParser, Namespace
from functools import partial

import jaxfish
from jaxfish._cli.common import add_run_flags, chosen_flags, compute, count

BATCH_FLAGS = ("replicates", "scheduler", "batch_size", "out")


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG.toml", help="or the name of a shipped study")
    parser.add_argument(
        "--model",
        metavar="SOURCE",
        help="for a self-test: your own FILE.py:NAME, or an ICES folder",
    )
    add_batch_flags(parser)


def add_batch_flags(parser: ArgumentParser) -> None:
    parser.add_argument("--replicates", type=count, metavar="N", help="for each scenario")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    parser.add_argument("--batch-size", type=count, metavar="N", help="default: set by the device")
    add_run_flags(parser)


def execute(options: Namespace) -> int:
    run = partial(jaxfish.study, options.config, **chosen_flags(options, "model", *BATCH_FLAGS))
    return compute(
        options, run, lambda result: result.tables["results"], "results.csv", "replicates.csv"
    )
