"""Test management procedures on a stock's simulated futures."""

from argparse import ArgumentParser, Namespace
from functools import partial
from typing import TYPE_CHECKING

import jaxfish
from jaxfish._cli.common import compute, given
from jaxfish._cli.study import BATCH_FLAGS, add_batch_flags

if TYPE_CHECKING:
    import pandas as pd

_SHOWN = ["p_green", "p_ever_below_limit", "mean_catch", "catch_variability"]


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG.toml")
    add_batch_flags(parser)


def execute(options: Namespace) -> int:
    run = partial(jaxfish.mse, options.config, **given(options, *BATCH_FLAGS))
    return compute(options, run, _headline, "performance.csv", "trajectories.csv")


def _headline(result: "jaxfish.Result") -> "pd.DataFrame":
    wide = result.summary.pivot_table("value", ["scenario", "procedure"], "metric", sort=False)
    return (
        wide[_SHOWN]
        .round(dict.fromkeys(set(_SHOWN) - {"mean_catch"}, 3))
        .reset_index()
        .rename_axis(columns=None)
    )
