"""A simulated survey, and the layouts in which databases export it."""

import numpy as np
import pandas as pd

from jaxfish._methods.standardize.inputs.settings import Settings
from jaxfish._methods.standardize.inputs.tows import read_inputs
from jaxfish._runtime.errors import Findings

STRATA = pd.DataFrame({"stratum": list("ABC"), "area": [4e4, 2e4, 6e4]})
SPECIES = ["cod", "ling"]


def wide(per_cell=12, years=12, seed=0):
    rng, size = np.random.default_rng(seed), 3 * years * per_cell
    year, stratum = np.divmod(np.arange(size) // per_cell, 3)
    tows = pd.DataFrame({"tow_id": 1 + np.arange(size), "year": 2001 + year})
    tows["stratum"] = STRATA["stratum"].to_numpy()[stratum]
    tows["area_swept"] = rng.uniform(1.5, 2.5, size).round(2)
    for name, present in zip(SPECIES, (0.7, 0.4), strict=True):
        tows[name] = (rng.random(size) < present) * (0.1 + rng.gamma(2, 10, size).round(1))
    return tows


def long(tows, zeros=False):
    rows = tows.melt(tows.columns.drop(SPECIES), var_name="species", value_name="weight")
    return (rows if zeros else rows[rows["weight"] > 0]).reset_index(drop=True)


def by_sex(rows, *columns):
    parts = [
        rows.assign(sex=sex, **{name: rows[name] * share for name in columns})
        for sex, share in (("F", 0.75), ("M", 0.25))
    ]
    return pd.concat(parts, ignore_index=True)


def read(tows, strata=STRATA, species=SPECIES, hauls=None, **settings):
    """The checked tows in a fixed order, and the notes as one text."""
    findings = Findings()
    inputs = read_inputs(tows, strata, Settings(species=species, **settings), findings, hauls)
    return ordered(inputs.tows.drop(columns="row")), "\n".join(findings.warnings)


def ordered(tows):
    first = [name for name in ("year", "stratum", "area_swept", *SPECIES) if name in tows]
    return tows.round(9).sort_values(first, ignore_index=True)


def assert_same(found, tows):
    pd.testing.assert_frame_equal(found, ordered(tows)[found.columns], check_dtype=False)
