"""Several fits side by side."""

from collections.abc import Mapping

import pandas as pd

from jaxfish._io.checklist import Check
from jaxfish._results.report.sentences import advice_rows, last_estimates
from jaxfish._results.result import Result
from jaxfish._workflows.advice.checks import agreement_checks
from jaxfish._workflows.diagnostics.leaving_out import QUANTITIES

POOLED = "pooled"
_SINGLE = ["depletion", "ssb_over_ssb_msy", "f_over_f_msy", "msy", "r0", "steepness"]
_ADVISED = ["p_overfished", "p_overfishing", "ofl", "abc"]
_COLUMNS = ["quantity", "year", "value", "lower", "upper", "mc_error"]


def tables_of(runs: Mapping[str, Result]) -> dict[str, pd.DataFrame]:
    rows, paths = [], []
    for name, run in runs.items():
        own = last_estimates(run)
        is_probability = own["quantity"].isin(_ADVISED)
        parts = [
            own.set_index("quantity")
            .loc[[x for x in _SINGLE if x in set(own["quantity"])]]
            .reset_index()
        ]
        parts.append(advised_rows(run) if "advice" in run.tables else own[is_probability])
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
    return [verdict, *agreement_checks(table)]
