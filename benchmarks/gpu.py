"""The shipped examples on a GPU and on the CPU: whether their answers agree, and their times."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxfish
from benchmarks.common import EXAMPLES, SIMULATED, timed
from jaxfish._commands.doctor import examine

_MOST_GAP = 5.0  # in Monte Carlo errors
_AT_A_POINT = 0.01  # of a standard error: what stands for such an error where nothing is drawn
_WATCHED = "r0", "steepness", "sigma_r", "msy", "ssb", "depletion", "index", "alpha", "beta"
_SURVEY = [EXAMPLES / "assessment" / name for name in ("tows.csv", "strata.csv")]


_with_ages = partial(jaxfish.ssra, EXAMPLES / "catch_at_age" / "assess.toml")


JOBS: dict[str, Callable[..., jaxfish.Result]] = {
    "SMC": partial(jaxfish.ssra, SIMULATED),
    "Bootstrap filter": partial(jaxfish.ssra, SIMULATED, method="bootstrap"),
    "Catch at age, hmc": _with_ages,
    "Catch at age, mode": partial(_with_ages, method="mode"),
    "Catch at age, laplace": partial(_with_ages, method="laplace"),
    "Stock Synthesis, mode": partial(jaxfish.fit, EXAMPLES / "stock_synthesis", method="mode"),
    "ICES, laplace": partial(jaxfish.fit, EXAMPLES / "ices"),
    "standardize": partial(jaxfish.standardize, *_SURVEY, "rockfish"),
    "combine": partial(jaxfish.combine, EXAMPLES / "mackerel_indices" / "indices.csv"),
    "meta": partial(jaxfish.meta, EXAMPLES / "simulated_rates" / "rates.csv"),
    "Closed loop": partial(jaxfish.mse, EXAMPLES / "strategies" / "mse.toml"),
}


def largest_gap(one: jaxfish.Result, other: jaxfish.Result) -> float:
    """Between their means, in Monte Carlo errors. It is NaN if only one has some quantity."""
    (ours, error), (theirs, their_error) = _estimates(one), _estimates(other)
    gaps = abs(ours - theirs) / np.hypot(error, their_error).clip(lower=1e-9 * abs(ours) + 1e-300)
    return float(gaps.max(skipna=False))


def _estimates(result: jaxfish.Result) -> tuple[pd.Series, pd.Series]:
    if (table := result.tables.get("performance")) is not None:
        table = table.dropna(subset=["value", "mc_error"])
        table = table.set_index(["scenario", "procedure", "metric"])
        # Its futures start from a fit, whose own error is not in theirs.
        return table["value"], table["mc_error"] * np.sqrt(2)
    table = result.summary[result.summary["quantity"].isin(_WATCHED)]
    table = table.fillna({"year": 0}).set_index(["quantity", "label", "year"])
    if "mode" in table:
        return table["mode"], _AT_A_POINT * table["sd"]
    return table["mean"], table["sd"] * (table["ess"] ** -0.5).fillna(_AT_A_POINT)


def rows(device: str, names: Iterable[str] = JOBS) -> Iterator[dict[str, Any]]:
    """Each job runs twice on each side, and the first time includes compiling."""
    kernels = examine(device)
    yield {"job": "Kernels, in both precisions", "agrees": bool(kernels["agrees"].all())}
    for name in names:
        row: dict[str, Any] = {"job": name}
        try:
            results = {}
            for side, own in (("cpu", "cpu"), ("device", device)):
                for run in ("cold", "warm"):
                    results[side], row[f"{side}_{run}"] = timed(partial(JOBS[name], device=own))
            row["gap"] = largest_gap(results["cpu"], results["device"])
            sound = results["device"].converged or not results["cpu"].converged
            row["agrees"] = bool(row["gap"] < _MOST_GAP and sound)
            if (sizes := [x.summary.get("ess") for x in results.values()])[0] is not None:
                row["cpu_ess"], row["device_ess"] = (x.min() for x in sizes)
        except Exception as error:  # the table is most wanted when something fails
            row |= {"agrees": False, "error": f"{type(error).__name__}: {error}".splitlines()[0]}
        yield row


_COLUMNS = {
    "gap": "largest gap, in errors",
    "cpu_cold": "CPU: first run, s",
    "cpu_warm": "second",
    "cpu_ess": "least ESS",
    "device_cold": "GPU: first run, s",
    "device_warm": "second",
    "device_ess": "least ESS",
}
HEADING = f"| job | agrees | {' | '.join(_COLUMNS.values())} |\n" + "| --- " * 9 + "|"


def as_markdown(row: dict[str, Any]) -> str:
    verdict = "yes" if row["agrees"] else f"NO {row.get('error', '')}".replace("|", " ").strip()
    numbers = (row.get(key, np.nan) for key in _COLUMNS)
    cells = ["" if np.isnan(x) else f"{x:,.{1 if x < 100 else 0}f}" for x in numbers]
    return f"| {' | '.join([row['job'], verdict, *cells])} |"
