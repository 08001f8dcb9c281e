"""Several fits side by side."""

from collections.abc import Mapping

import pandas as pd

from jaxfish._assessment.leaving_out import QUANTITIES
from jaxfish._io.checklist import Check, rounded, warn_if
from jaxfish._io.summary import latest
from jaxfish._report.rounding import MEDIAN_ERROR
from jaxfish._report.sentences import advice_rows
from jaxfish._results.result import Result

POOLED = "pooled"
_SINGLE = ["depletion", "ssb_over_ssb_msy", "f_over_f_msy", "msy", "r0", "steepness"]
_ADVISED = ["p_overfished", "p_overfishing", "ofl", "abc"]
_COLUMNS = ["quantity", "year", "value", "lower", "upper", "mc_error"]
_MOST_SPREAD = 1.5  # the factor by which an acceptable catch may differ from the first run's


def tables_of(runs: Mapping[str, Result]) -> dict[str, pd.DataFrame]:
    rows, paths = [], []
    for name, run in runs.items():
        own = latest(run.summary).reset_index()
        is_chance = own["quantity"].str.startswith("p_")
        own["value"] = own["median"].mask(is_chance, own["mean"])
        own["mc_error"] = MEDIAN_ERROR * own["sd"] / own["ess"] ** 0.5
        parts = [own.set_index("quantity").loc[_SINGLE].reset_index()]
        parts.append(advised_rows(run) if "advice" in run.tables else own[is_chance])
        rows.append(pd.concat(x[_COLUMNS] for x in parts).assign(run=name, converged=run.converged))
        yearly = run.summary[run.summary["quantity"].isin(QUANTITIES)]
        paths.append(yearly[["quantity", "year", "median", "lower", "upper"]].assign(run=name))
    joined = pd.concat(rows, ignore_index=True), pd.concat(paths, ignore_index=True)
    named = zip(("comparison", "comparison_trajectories"), joined, strict=True)
    return {name: x[["run", *x.columns.drop("run")]] for name, x in named}


def advised_rows(result: Result) -> pd.DataFrame:
    """Of the first year, on the basis that was chosen."""
    return advice_rows(result).loc[_ADVISED].reset_index()[_COLUMNS]


def checks(table: pd.DataFrame, fatal: bool) -> list[Check]:
    """A run that has not converged is ``fatal`` where the comparison is the whole result."""
    failed = table["run"][~table["converged"]].unique()
    count = table["run"].nunique()
    verdict = Check("runs", "pass", f"All {count} runs converged.", fatal)
    if len(failed):
        text = f"These runs did not converge, and must not be used: {', '.join(failed)}."
        verdict = Check("runs", "fail" if fatal else "warn", text, fatal)
    sound = table[table["converged"]].pivot_table("value", "run", "quantity", sort=False)
    if len(sound) < 2:
        return [verdict]
    low, high = sound["depletion"].agg(["min", "max"])
    text = f"Over the runs, the last depletion goes from {rounded(low, 2)} to {rounded(high, 2)}"
    doubt = (sound["p_overfished"] > 0.5).nunique() > 1
    if "abc" in sound and (abc := sound["abc"].dropna()).size:
        text += f", and the acceptable catch from {rounded(abc.min())} to {rounded(abc.max())}"
        doubt |= not abc.between(abc.iloc[0] / _MOST_SPREAD, abc.iloc[0] * _MOST_SPREAD).all()
    problem = f"{text}. They disagree on status or advice, which no one run's intervals show."
    return [verdict, warn_if("agreement", doubt, problem, f"{text}.")]
