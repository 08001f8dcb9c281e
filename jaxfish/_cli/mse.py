"""Test management procedures on a stock's simulated futures."""

from argparse import ArgumentParser, Namespace
from functools import partial
from typing import TYPE_CHECKING

import jaxfish
from jaxfish._cli.common import chosen_flags, compute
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
    run = partial(jaxfish.mse, options.config, **chosen_flags(options, *BATCH_FLAGS))
    return compute(options, run, _headline, "performance.csv", "trajectories.csv")


def _headline(result: "jaxfish.Result") -> "pd.DataFrame":
    import pandas as pd

    from jaxfish._results.report.strategies import shown

    table = pd.DataFrame({title: shown(result, metric) for metric, title in _SHOWN.items()})
    return table.rename_axis(index=["Scenario", "Procedure"]).reset_index()
