"""How far the answer moves when each prior is changed, by reweighting the draws.

This is power-scaling of each prior's standard normal score. On the
parameter's own scale a power leaves a uniform prior as it is, and so cannot see its bounds. A
power also keeps a prior's center, so each prior is shifted as well.
"""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from jaxfish._io.checklist import Check, rounded, untested, warn_if
from jaxfish._workflows.contract import Stock

NAME = "prior_sensitivity"
_POWER, _SHIFT = 1.5, 0.5
# The log of the changed prior over the given one, at a score.
CHANGES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "lower": lambda z: -_SHIFT * z,
    "higher": lambda z: _SHIFT * z,
    "narrower": lambda z: (1 - _POWER) * z**2 / 2,
    "wider": lambda z: (1 - 1 / _POWER) * z**2 / 2,
}
_WORDS = {
    "depletion": "depletion",
    "ssb": "the last SSB",
    "ssb_over_ssb_msy": "SSB/SSBmsy",
    "f_over_f_msy": "F/Fmsy",
    "msy": "MSY",
    "ofl": "the overfishing limit",
    "abc": "the acceptable catch",
}
_PROBABILITIES = ("p_overfished", "p_overfishing")
_COLUMNS = ["prior", "change", "quantity", "value", "lower", "upper", "shift_in_sds", "ess"]
_LEAST_MOVE, _LEAST_LIMIT_MOVE = 1.2, 1.5  # factors
# A quantity that a prior alone determines moves by _SHIFT of its SD.
_LEAST_SHIFT, _LEAST_SHIFT_MOVE = 0.7 * _SHIFT, 1.02


def status_table(model: Stock, posterior: xr.Dataset) -> pd.DataFrame:
    last = posterior.isel(year=-1)
    draws = {q: last[q].to_numpy().ravel() for q in (*_WORDS, *_PROBABILITIES) if q in last}
    return reweighted(model.prior_scores(posterior), draws)


def reweighted(
    scores: Mapping[str, np.ndarray],
    draws: Mapping[str, np.ndarray],
    levels: Mapping[str, float] | None = None,
) -> pd.DataFrame:
    """Each quantity under each change, after a row with the change "none".

    ``value`` is the median, or for some quantities another of the ``levels``, or a probability.
    """
    weights = {("", "none"): np.ones(len(next(iter(draws.values()))))}
    weights |= {
        (p, c): np.exp(log(z.ravel().astype(float)))
        for p, z in scores.items()
        for c, log in CHANGES.items()
    }
    rows = []
    for quantity, values in draws.items():
        order = np.argsort(values)
        x, level = values[order].astype(float), (levels or {}).get(quantity)
        logs = np.log(x) if x[0] > 0 else x
        for (prior, change), unsorted in weights.items():
            w = unsorted[order] / unsorted.sum()
            value, *limits = np.interp([level or 0.5, 0.025, 0.975], w.cumsum() - w / 2, x)
            if level or quantity in _PROBABILITIES:
                value, limits = value if level else w @ x, [np.nan, np.nan]
            varies = np.ptp(logs) > 1e-5
            shift = (w @ logs - logs.mean()) / logs.std() if varies else 0.0
            rows.append((prior, change, quantity, value, *limits, shift, 1 / (w @ w)))
    return pd.DataFrame(rows, columns=_COLUMNS)


def sensitivity_checks(model: Stock, table: pd.DataFrame) -> list[Check]:
    base = table[table["change"] == "none"].set_index("quantity")
    changed = table[(table["change"] != "none") & table["quantity"].isin(_WORDS)]
    if changed.empty:
        return [untested(NAME, "Every parameter is fixed, so those values set the answer.")]
    moves = pd.DataFrame({k: changed[k] / changed["quantity"].map(base[k]) for k in _COLUMNS[3:6]})
    size = np.maximum(moves, 1 / moves).fillna(1)
    determined = changed["quantity"].isin(["depletion", "ssb"]) & (
        size["value"] > _LEAST_SHIFT_MOVE
    )
    determined &= changed["shift_in_sds"].abs() > _LEAST_SHIFT
    central = (size["value"] > _LEAST_MOVE) | determined
    flagged = central | (size[["lower", "upper"]].max(axis=1) > _LEAST_LIMIT_MOVE)

    def effect(rows: pd.Index, columns: list[str]) -> str:
        i, column = size.loc[rows, columns].stack().idxmax()
        row = changed.loc[i]
        what = f"the {column} limit of " * (column != "value") + _WORDS[row["quantity"]]
        before = base[column][row["quantity"]]
        return (
            f"a {row['change']} one moves {what} from {rounded(before)} to {rounded(row[column])}"
        )

    movers = []
    # The priors that move the stock's size and status most come first.
    by_prior = size["value"].map(np.log).groupby(changed["prior"]).mean()
    for prior in by_prior.sort_values(ascending=False).index:
        own = changed["prior"] == prior
        if (central & own).any():
            movers.append(f"{prior} ({effect(changed.index[central & own], ['value'])})")
        elif (flagged & own).any():
            movers.append(f"{prior} ({effect(changed.index[flagged & own], ['lower', 'upper'])})")
    most = size["value"].idxmax()
    largest = f"{changed['prior'][most]} ({effect(changed.index, ['value'])})"
    rest = f" Fixed, and so untested: {', '.join(model.fixed)}." * bool(model.fixed)
    blind = not model.informed_years.size and all(x.kind != "other" for x in model.sources)
    start = "No observation informs this fit. " * blind
    return [
        warn_if(
            NAME,
            movers or blind,
            f"{start}The answer hangs on the prior of {'; and of '.join(movers or [largest])}. The "
            f"data do not settle it: justify each such prior, and report the range in {NAME}.csv.",
            "Within its bounds, no prior moves the answer far. The one that matters most is that "
            f"of {largest}.{rest}",
        )
    ]
