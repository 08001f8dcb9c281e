"""Standardize survey tows into an index with a delta-GLMM."""

from argparse import ArgumentParser, Namespace
from functools import partial
from typing import Any

import jaxfish
from jaxfish._cli.common import add_run_flags, compute, count, given
from jaxfish._cli.reading import add_reading_flags, add_strata_flags, names, source, strata_source

_SWITCHES = {
    "mixture": "give extraordinary catches a component of their own",
    "vessel": "add random effects of vessel",
    "vessel_year": "add random effects of vessel by year",
    "compare": "also fit all four interactions, and rank them by PSIS-LOO",
}
_NAMES = "NAME[,NAME...]"


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("tows", metavar="TOWS.csv")
    add_strata_flags(parser, required=True)
    add("--species", required=True, type=names, metavar=_NAMES, help="catch columns, or all")
    add(
        "--interaction",
        choices=("absent", "fixed", "uncorrelated", "correlated"),
        help="stratum-by-year effects (default: correlated)",
    )
    add("--priors", choices=("default", "paper"), help="paper: the flat priors of Thorson and Ward")
    add(
        "--family",
        choices=("gamma", "lognormal", "inverse_gaussian"),
        help="of positive catches (default: gamma)",
    )
    for name, meaning in _SWITCHES.items():
        add(f"--{name.replace('_', '-')}", action="store_true", help=meaning)
    for part in ("encounter", "positive"):
        add(f"--{part}-covariates", type=names, metavar=_NAMES, help=f"columns for the {part} part")
    add("--ess", type=count, metavar="N", help="the effective sample size to reach")
    add_reading_flags(parser)
    add_run_flags(parser)


def execute(options: Namespace) -> int:
    settings = given(options, "species", "interaction", "priors", "family", "ess", *_SWITCHES)
    settings |= given(options, "encounter_covariates", "positive_covariates")
    strata = strata_source(options)
    run = partial(jaxfish.standardize, source(options, options.tows), strata, **settings)
    return compute(options, run, _headline, "index.csv", "residuals.csv")


def _headline(result: "jaxfish.Result") -> Any:
    if "comparison" in result.tables:
        return result.tables["comparison"]
    index = result.tables["index"]
    many = index["index"].nunique() > 4
    return index.groupby("index", sort=False).tail(1) if many else index
