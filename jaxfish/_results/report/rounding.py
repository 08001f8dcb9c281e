"""Numbers as a reader wants them, with no digit that Monte Carlo error makes meaningless."""

import math
import numbers

import pandas as pd

_TAIL = 2.1  # the error of a 2.5% quantile, over a median's
MEDIAN_ERROR = 1.25  # over a mean's
_FORECAST_ERROR = 0.005  # of a median of a forecast, as a share of it


def number(value: object) -> str:
    """Three significant figures, with digit groups rather than exponents where that is short."""
    if pd.isna(value):
        return ""
    if isinstance(value, bool | numbers.Integral) or not isinstance(value, numbers.Real):
        return str(value)
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if 1000 <= abs(rounded) < 1e12 else f"{rounded:.3g}"


def to_error(value: float, error: float) -> str:
    """From one to three figures. The last is the first that twice the error could change."""
    if not (math.isfinite(value) and 1e-6 < abs(value) < 1e12 and 0 < error < math.inf):
        return number(value)
    first = math.floor(math.log10(abs(value)))
    last = min(max(math.floor(math.log10(2 * error)), first - 2), first)
    return f"{round(value, -last):,.{max(-last, 0)}f}"


def interval(value: float, lower: float, upper: float, error: float) -> str:
    """``error`` is that of the median. A longer tail has a larger one."""
    if pd.isna(lower) or not upper - lower > 1e-6 * abs(upper):
        return ""
    ends = (
        to_error(x, _TAIL * error * max(2 * abs(x - value) / (upper - lower), 1) ** 2)
        for x in (lower, upper)
    )
    return " to ".join(ends)


def percent(probability: float) -> str:
    if probability > 0.99:
        return "over 99%"
    return "under 1%" if probability < 0.01 else f"{probability:.0%}"


def forecast_amount(x: float) -> str:
    """A forecast's median."""
    return to_error(x, _FORECAST_ERROR * x)
