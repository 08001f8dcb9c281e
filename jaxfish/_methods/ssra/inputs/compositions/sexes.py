"""Samples by sex: added up for a model of one sex, and kept apart for a model of two."""

import numpy as np
import pandas as pd

from jaxfish._io.samples import POOLED
from jaxfish._io.table import Table
from jaxfish._methods.ssra.inputs.compositions.cells import SAMPLE
from jaxfish._runtime.errors import InputError

_SPELLINGS = {"f": "f", "female": "f", "females": "f", "m": "m", "male": "m", "males": "m"}
_UNSEXED = {"", "0", "u", "na", "unsexed", "unknown", "both", "all", "combined", "pooled"}
_ROUNDING = 0.02


def with_samples(table: Table, cells: pd.DataFrame, sexes: list[str]) -> pd.DataFrame:
    """One source's cells, with the model's ``sex``, and the number and size of their ``sample``.

    A size that every sex of a year repeats is the whole sample's. Otherwise each sex has its own.
    """
    cells = cells.assign(sex=cells["sex"].str.casefold())
    parts = cells.groupby([*SAMPLE, "sex"])
    total, years = parts["value"].transform("sum"), cells.groupby(SAMPLE)
    shared = years["sex"].transform("nunique") > 1
    one_size = (years["size"].transform("nunique") == 1).all()
    scaled = shared.any() and any(
        np.allclose(total[shared & (total > 0)], whole, _ROUNDING) for whole in (1, 100)
    )
    name = cells["source"].iloc[0]
    if len(sexes) == 1:
        if shared.any() and (scaled or not one_size):
            size = cells["size"].where(total > 0, 0)
            cells["value"] *= (size / total).fillna(0) if scaled else 1
            sums = (size / parts["size"].transform("size")).groupby(years.ngroup()).transform("sum")
            cells["size"] = cells["size"] if one_size else sums.round(9)
        if set(cells["sex"]) - _UNSEXED:
            table.findings.note(
                f"{table.name}: the sexes of {name} are added up, as the model has one."
                + " So are their sample sizes." * (not one_size)
                + " Each sex counts by its sample size." * bool(scaled)
            )
        cells["sex"], apart = POOLED, cells["sex"] * 0
    else:
        cells["sex"] = cells["sex"].map({x: _sex(table, x, sexes) for x in set(cells["sex"])})
        together = one_size and not scaled
        apart = cells["sex"].where(cells["sex"].eq(POOLED) | (not together), "")
        own = cells.groupby([*SAMPLE, apart])["value"].transform("sum")
        if together:  # the sexed and the unsexed fish share the size
            cells["size"] *= own / years["value"].transform("sum")
        cells, apart = cells[own > 0], apart[own > 0]
        if cells["sex"].ne(POOLED).any():
            how = "with their ratio" if together and shared.any() else "each as its own sample"
            table.findings.note(f"{table.name}: the sexes of {name} are fitted apart, {how}.")
    return cells.assign(sample=cells.groupby(["year", "ageing_error", apart]).ngroup())


def _sex(table: Table, written: str, sexes: list[str]) -> str:
    if written in sexes:
        return written
    if written in _UNSEXED:
        return POOLED
    alike = [sex for sex in sexes if _SPELLINGS.get(sex, sex) == _SPELLINGS.get(written)]
    if not alike:
        raise InputError(
            f"{table.name}: the sex '{written}' is not in the life history"
            + ", and programs differ in how they number the sexes" * written.isdigit()
            + f". Write {sexes[0]}, {sexes[1]} or unsexed."
        )
    return alike[0]
