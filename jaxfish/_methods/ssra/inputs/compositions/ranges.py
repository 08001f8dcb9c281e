"""Ages and lengths that lie outside those of the life history."""

import numpy as np
import pandas as pd

from jaxfish._io.suspects import listed
from jaxfish._io.table import Table

_OLDEST = 250  # no fish lives longer, so such an age is a code or a length
_SMALL, _LARGE = 0.45, 0.25  # of the greatest mean length; of a source's fish


def ages_within(
    table: Table, cells: pd.DataFrame, life: pd.DataFrame, leave_out: bool
) -> pd.DataFrame:
    """Older fish join the plus group. Younger ones are refused, unless they are to be left out."""
    low, high, age = life["age"].min(), life["age"].max(), cells["bin"]
    odd = (age % 1 > 0) | (age < 0) | (age > max(_OLDEST, high))
    for value, own in cells[odd].groupby("bin"):
        table.findings.problem(
            f"{table.where(None, own['row'].to_numpy())}: age {value:g} is outside the model, "
            f"whose ages are the whole numbers from {low} to {high}. Correct it."
        )

    def some(rows: pd.DataFrame) -> str:
        where = table.where(None, rows["row"].to_numpy())
        return f"{where}: fish of {listed(rows['source'])} aged {listed(rows['bin'].astype(int))}"

    caught = cells[~odd & (cells["value"] > 0)]
    if len(young := caught[caught["bin"] < low]) and leave_out:
        table.findings.note(f"{some(young)} are left out, as the model starts at age {low}.")
    elif len(young):
        table.findings.problem(
            f"{some(young)} are younger than the model, which starts at age {low}. To leave them "
            'out, set model.younger_fish = "leave_out". To fit them, extend the life history down '
            f"to age {young['bin'].min():g}."
        )
    if len(old := caught[caught["bin"] > high]):
        table.findings.note(f"{some(old)} are counted in the model's plus group, age {high}.")
    codes = (age > high) & age.isin([99, 88]) & (cells["value"] > 0) & (high < 40)
    if codes.any():
        table.findings.warn(
            f"{some(cells[codes])} are counted in the plus group. If that is a code for fish that "
            "were not aged, remove them."
        )
    return cells.assign(bin=age.clip(upper=high))[age >= low]


def check_unit(table: Table, samples: pd.DataFrame, life: pd.DataFrame, landed: set[str]) -> None:
    """``found`` is the checked table of lengths, and ``landed`` names the fleets that land fish."""
    length, sd = life["length"], life["length_sd"]
    span = f"{length.min():.3g} to {length.max():.3g}"
    all_small = samples["length"][samples["value"] > 0].max() < _SMALL * length.max()
    for name, own in samples.groupby("source"):
        weights = own["value"] * own["sample_size"]
        mean = np.average(own["length"], weights=weights)
        middle = mean + np.median(np.diff(np.unique(own["length"]))) / 2
        above = np.average(own["length"] > (length + 3 * sd).max(), weights=weights)
        start = f"{table.name}: the fish of {name} average {middle:.3g} in length"
        ask = "Are both in one unit, and not one in inches and one in cm?"
        if not 0.5 * (length - sd).min() < mean < (length + 3 * sd).max():
            table.findings.problem(
                f"{start}, but the life history's are {span}. Give both in one unit."
            )
        elif middle < (length - sd).min() or (all_small and name in landed):
            than = "almost any" if middle < length.min() else "most"
            table.findings.warn(
                f"{start}, so they are smaller than {than} in the life history, "
                f"whose ages average {span}. {ask}"
            )
        elif above > _LARGE:
            table.findings.warn(
                f"{start}, and {above:.0%} are larger than almost any in the life history, "
                f"whose ages average {span}. {ask}"
            )
