"""From a rates table and settings to the arrays of the fit."""

from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
from jax import Array
from pydantic import Field

from jaxfish._io.config import Positive, PriorSetting, Section
from jaxfish._io.reader import read_table
from jaxfish._io.source import TableSource
from jaxfish._io.table import Table
from jaxfish._runtime import limits as _limits
from jaxfish._runtime.errors import Findings, InputError
from jaxfish.inference._priors import Prior

_COLUMNS = ("stock", "rate", "se", "years", "r_max")
_LARGEST_TAU = 2.5
_LARGEST_R_MAX = 5.0
_USUAL_R_MAX = 2.0
_AS_FRACTION = "Give a yearly rate as a fraction: 4% is 0.04."


class Stocks(NamedTuple):
    rate: Array
    se: Array
    r_max: Array
    present: Array  # 1 or 0
    kind: Array  # which row of the three below applies
    tau: Array  # by kind
    rho: Array
    years: Array


class Settings(Section):
    tau: PriorSetting | None = None
    rho: PriorSetting | None = None
    upper: Annotated[Positive, Field(ge=0.1, le=200)] = 10.0
    r_max: Positive | None = None

    def environment(self) -> dict[str, Prior | float]:
        """``tau`` and ``rho``, where the settings replace the table's."""
        ranges = {"tau": (0.0, _LARGEST_TAU, "[]"), "rho": (-1.0, 1.0, "()")}
        chosen = {name: getattr(self, name) for name in ranges}
        return {name: x.resolve(name, *ranges[name]) for name, x in chosen.items() if x is not None}


def read_rates(source: TableSource, findings: Findings) -> pd.DataFrame:
    """One row per stock, sorted by name, with ``tau`` and ``rho`` filled in."""
    table = read_table(source, "rates", (*_COLUMNS, "tau", "rho"), findings)
    table.require(*_COLUMNS)
    if not 2 <= len(table) <= _limits.STOCKS:
        raise InputError(f"{table.name}: {len(table):,} stocks. Give from 2 to {_limits.STOCKS:,}.")
    frame = pd.DataFrame({"stock": table.labels("stock")})
    for column in ("rate", "se", "r_max", "tau", "rho"):
        remedy = "Fill it in." if column in _COLUMNS else "Fill it in, with 0 for none."
        frame[column] = table.numbers(column, remedy) if table.has(column) else 0.0
    table.refuse_repeats("stock", frame["stock"].to_numpy())
    for column, bad, reason in (
        ("rate", frame["rate"] <= -1, f"is a loss of the whole stock or more. {_AS_FRACTION}"),
        ("se", frame["se"] <= 0, "is not above zero. Give the rate's standard error."),
        ("r_max", frame["r_max"] <= 0, f"is not above zero. {_AS_FRACTION}"),
        ("r_max", frame["r_max"] > _LARGEST_R_MAX, f"looks like a percentage. {_AS_FRACTION}"),
        (
            "tau",
            (frame["tau"] < 0) | (frame["tau"] > _LARGEST_TAU),
            f"is not from 0 to {_LARGEST_TAU}. Correct it.",
        ),
        ("rho", frame["rho"].abs() >= 1, "is not between -1 and 1. Correct it."),
    ):
        table.refuse(bad.to_numpy(), column, reason)
    frame.insert(3, "years", table.whole_numbers("years", 1, _limits.YEARS))
    findings.stop_if_any()
    _warn_of_percentages(table, frame)
    return frame.sort_values("stock", ignore_index=True)


def _warn_of_percentages(table: Table, frame: pd.DataFrame) -> None:
    rate, se, r_max = (frame[name].to_numpy() for name in ("rate", "se", "r_max"))
    for column, odd, factor in (
        ("se", se > (1 if np.median(se / r_max) > 1 else 2.5) * r_max, se / r_max),
        ("rate", rate > np.maximum(3 * np.expm1(r_max), np.expm1(r_max) + 5 * se), rate / r_max),
    ):
        if odd.any():
            low, high = (
                f"{x:.2g}" if x < 10 else f"{x:.0f}" for x in np.sort(factor[odd])[[0, -1]]
            )
            table.findings.warn(
                f"{table.where(column, odd)}: {low if low == high else f'{low} to {high}'} times "
                f"r_max, so it looks like a percentage. {_AS_FRACTION}"
            )
    if (odd := r_max > _USUAL_R_MAX).any():
        table.findings.warn(
            f"{table.where('r_max', odd)}: above {_USUAL_R_MAX:g}, so it looks like a percentage. "
            + _AS_FRACTION
        )


def as_arrays(rates: pd.DataFrame, environment: dict[str, Prior | float]) -> Stocks:
    """Stocks that share tau, rho and length are of one kind, whose moments are found once."""
    rates = rates.assign(**{k: 0.0 if isinstance(v, Prior) else v for k, v in environment.items()})
    kinds, kind = np.unique(
        rates[["tau", "rho", "years"]].to_numpy(float), axis=0, return_inverse=True
    )
    columns: Any = [rates[name].to_numpy(float) for name in ("rate", "se", "r_max")]
    return Stocks._make([*columns, np.ones(len(rates)), kind.ravel(), *kinds.T])
