"""Turn many stocks' rates of increase into a distribution for an unknown stock."""

from argparse import ArgumentParser, Namespace
from functools import partial
from typing import Any

import jaxfish
from jaxfish._cli.common import add_run_flags, chosen_flags, compute
from jaxfish._cli.reading import add_reading_flags, source


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("rates", metavar="RATES.csv")
    for name, meaning in (
        ("tau", "the SD of environmental variation"),
        ("rho", "its autocorrelation"),
    ):
        parser.add_argument(
            f"--{name}",
            type=prior,
            metavar="PRIOR",
            help=f"{meaning}: a number, or as in uniform:0,0.9",
        )
    parser.add_argument(
        "--upper", type=float, metavar="X", help="the bound of alpha's and beta's priors"
    )
    parser.add_argument("--r-max", type=float, metavar="X", help="the unknown stock's maximum rate")
    add_reading_flags(parser)
    add_run_flags(parser)


def execute(options: Namespace) -> int:
    settings = chosen_flags(options, "tau", "rho", "upper", "r_max")
    return compute(
        options, partial(jaxfish.meta, source(options, options.rates), **settings), _headline
    )


def prior(text: str) -> Any:
    family, colon, numbers = text.partition(":")
    return {family: [float(x) for x in numbers.split(",")]} if colon else float(text)


def _headline(result: "jaxfish.Result") -> Any:
    return result.summary[~result.summary["quantity"].str.startswith("stock_")]
