"""Standardize survey tows or logbook sets into an index with a delta-GLMM."""

from argparse import ArgumentParser, Namespace
from functools import partial
from typing import Any

import jaxfish
from jaxfish._cli.common import add_run_flags, chosen_flags, compute, count
from jaxfish._cli.reading import add_reading_flags, add_survey_flags, names, source, survey_settings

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
    add(
        "--species",
        required=True,
        type=names,
        metavar=_NAMES,
        help="columns, names in rows, or all",
    )
    add(
        "--interaction",
        choices=("absent", "fixed", "uncorrelated", "correlated"),
        help="stratum-by-year effects (default: correlated)",
    )
    add("--priors", choices=("default", "paper"), help="paper: the flat priors of Thorson and Ward")
    add(
        "--family",
        choices=("gamma", "lognormal", "inverse_gaussian", "negative_binomial"),
        help="of positive catches (default: gamma), or the last for counts",
    )
    add(
        "--dispersion",
        choices=("stratum", "constant"),
        help="of the gamma (default: by stratum, but constant under the paper's priors)",
    )
    for name, meaning in _SWITCHES.items():
        add(f"--{name.replace('_', '-')}", action="store_true", help=meaning)
    for part in ("encounter", "positive"):
        add(f"--{part}-covariates", type=names, metavar=_NAMES, help=f"columns for the {part} part")
    add("--factors", type=names, metavar=_NAMES, help="columns whose values are levels")
    add("--smooth", type=names, metavar=_NAMES, help="columns with a penalized spline")
    add("--ess", type=count, metavar="N", help="the effective sample size to reach")
    add_survey_flags(parser)
    add_reading_flags(parser)
    add_run_flags(parser)


def execute(options: Namespace) -> int:
    settings = chosen_flags(
        options, "species", "interaction", "priors", "family", "ess", *_SWITCHES
    )
    settings |= chosen_flags(
        options, "encounter_covariates", "positive_covariates", "factors", "smooth"
    )
    settings |= chosen_flags(options, "dispersion") | survey_settings(options)
    run = partial(jaxfish.standardize, source(options, options.tows), **settings)
    return compute(options, run, _headline, "index.csv", "residuals.csv")


def _headline(result: "jaxfish.Result") -> Any:
    if "comparison" in result.tables:
        return result.tables["comparison"]
    index = result.tables["index"]
    many = index["index"].nunique() > 4
    return index.groupby("index", sort=False).tail(1) if many else index
