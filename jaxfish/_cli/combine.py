"""Combine noisy indices of abundance into one."""

from argparse import ArgumentParser, Namespace
from functools import partial
from typing import Any

import jaxfish
from jaxfish._cli.common import add_run_flags, chosen_flags, compute, count
from jaxfish._cli.reading import add_reading_flags, names, pair, source


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("indices", metavar="INDICES.csv")
    parser.add_argument("--model", choices=("level", "gradient"), help="default: level")
    parser.add_argument(
        "--priors", choices=("default", "paper"), help="paper: Conn's, which flatten a steep trend"
    )
    parser.add_argument(
        "--prior",
        type=_prior,
        action="append",
        default=[],
        metavar="KEY=NUMBER",
        help="change a prior",
    )
    for flag, shape in (("--trend", "a linear trend"), ("--random-walk", "a random walk")):
        parser.add_argument(
            flag, type=names, metavar="NAME[,NAME...]", help=f"indices with {shape} in catchability"
        )
    parser.add_argument(
        "--uninformative",
        type=float,
        metavar="P",
        help="the prior probability that an index is noise",
    )
    parser.add_argument("--leave-one-out", action="store_true", help="refit without each index")
    parser.add_argument("--draws", type=count, metavar="N", help="how many draws to keep")
    add_reading_flags(parser, indices=True)
    add_run_flags(parser)


def execute(options: Namespace) -> int:
    settings = chosen_flags(
        options, "model", "trend", "random_walk", "uninformative", "leave_one_out", "draws"
    )
    priors = {"preset": options.priors or "default", **dict(options.prior)}
    run = partial(jaxfish.combine, source(options, options.indices), priors=priors, **settings)
    return compute(options, run, _headline, "index.csv", "gradients.csv", "residuals.csv")


def _prior(text: str) -> tuple[str, float]:
    key, value = pair(text)
    return key, float(value)


def _headline(result: "jaxfish.Result") -> Any:
    rows = result.summary[result.summary["quantity"] != "lambda"]
    return rows.drop(columns="median").round({"ess": 0})
