"""The checklist that says whether to trust a result."""

from dataclasses import dataclass
from typing import Literal

import pandas as pd

Status = Literal["pass", "warn", "fail"]


@dataclass(frozen=True)
class Check:
    """One line of the checklist. Only a failed ``convergence`` check makes a command exit 3."""

    __module__ = "jaxfish"

    name: str
    status: Status
    message: str
    convergence: bool = False


def warn_if(name: str, tripped: object, problem: str, fine: str) -> Check:
    return Check(name, "warn", problem) if tripped else Check(name, "pass", fine)


def untested(name: str, reason: str) -> Check:
    """For a check that these data cannot put to the test. It neither passes nor fails."""
    return Check(name, "warn", f"No verdict, as this is untested. {reason}".rstrip())


def rounded(value: float, figures: int = 3) -> str:
    """For a message: with digit groups, and not an exponent."""
    return f"{float(f'{value:.{figures}g}'):,.10g}"


def convergence_checks(
    rows: pd.DataFrame, least_ess: float, most_r_hat: float, remedy: str, prefix: str = ""
) -> list[Check]:
    """Check the worst effective sample size and R-hat among some rows of a summary."""
    checks = []
    if rows["mean"].isna().any():
        what = _describe(rows[rows["mean"].isna()].iloc[0])
        checks.append(
            Check(f"{prefix}finite", "fail", f"{what} has undefined draws. {remedy}", True)
        )
    if rows["ess"].notna().any():
        row = rows.loc[rows["ess"].idxmin()]
        text = f"The smallest effective sample size is {row['ess']:,.0f}, for {_describe(row)}"
        failure = f"{text}; at least {least_ess:,.0f} is needed. {remedy}"
        checks.append(_verdict(f"{prefix}ess", row["ess"] >= least_ess, text, failure))
    if rows["r_hat"].notna().any():
        row = rows.loc[rows["r_hat"].idxmax()]
        text = f"The largest R-hat is {row['r_hat']:.3f}, for {_describe(row)}"
        failure = f"{text}; it must be at most {most_r_hat:g}. {remedy}"
        checks.append(_verdict(f"{prefix}r_hat", row["r_hat"] <= most_r_hat, text, failure))
    return checks


def _verdict(name: str, passed: bool, text: str, failure: str) -> Check:
    return Check(name, "pass", f"{text}.", True) if passed else Check(name, "fail", failure, True)


def _describe(row: pd.Series) -> str:
    label = f" of {row['label']}" if row["label"] else ""
    return f"{row['quantity']}{label}" + ("" if pd.isna(row["year"]) else f" in {row['year']}")
