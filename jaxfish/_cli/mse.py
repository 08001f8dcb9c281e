"""Test management procedures on a stock's simulated futures."""

from argparse import ArgumentParser, Namespace
from functools import partial
from typing import TYPE_CHECKING

import jaxfish
from jaxfish._cli.common import compute, given
from jaxfish._cli.study import BATCH_FLAGS, add_batch_flags

if TYPE_CHECKING:
    import pandas as pd

_SHOWN = {
    "p_green": "Green, %",
    "p_ever_below_limit": "Ever below limit, %",
    "mean_catch": "Mean catch",
    "catch_variability": "Yearly change, %",
}


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG.toml")
    add_batch_flags(parser)


def execute(options: Namespace) -> int:
    run = partial(jaxfish.mse, options.config, **given(options, *BATCH_FLAGS))
    return compute(options, run, _headline, "performance.csv", "trajectories.csv")


def _headline(result: "jaxfish.Result") -> "pd.DataFrame":
    from jaxfish._report.rounding import to_error

    wide, errors = (
        result.summary.pivot_table(column, ["scenario", "procedure"], "metric", sort=False)
        for column in ("value", "mc_error")
    )
    shares = {name: (100 * wide[name]).round() for name in _SHOWN if name != "mean_catch"}
    catches = list(map(to_error, wide["mean_catch"], errors["mean_catch"]))
    shown = wide.assign(**shares, mean_catch=catches)[list(_SHOWN)].rename(columns=_SHOWN)
    return shown.rename_axis(index=["Scenario", "Procedure"], columns=None).reset_index()
