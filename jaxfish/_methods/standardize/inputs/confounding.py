"""Effects that cannot be told from those of year, and so would take the trend for their own."""

import numpy as np
import pandas as pd

from jaxfish._io.suspects import listed
from jaxfish._io.table import Table
from jaxfish._methods.standardize.inputs.settings import Settings
from jaxfish._methods.standardize.inputs.terms import random_effects, terms_of

_WHOLLY = 1 - 1e-7  # the share of a covariate's variance within strata that year explains
_NEARLY = 0.95


def check_confounding(table: Table, tows: pd.DataFrame, settings: Settings) -> None:
    year, stratum = (pd.factorize(tows[name], sort=True)[0] for name in ("year", "stratum"))
    if year.max() == 0:
        return
    terms = terms_of(tows, settings)
    # A spline's bends are shrunk, so only its slope could take a trend freely.
    blocks = {term.name: term.columns[:, : len(term.labels)] for term in terms}
    shares = {name: _explained_by_year(x, year, stratum) for name, x in blocks.items()}
    if len(blocks) > 1 and max(shares.values()) < _NEARLY:
        together = _explained_by_year(np.hstack(list(blocks.values())), year, stratum)
        shares = {" together with ".join(blocks): together}
    for name, share in shares.items():
        where = table.where(name) if name in blocks else f"{table.name}, columns {name}"
        if share > _WHOLLY:
            constant = name in blocks and (tows.groupby("year")[name].nunique() == 1).all()
            how = (
                "it is constant within each year" if constant else "it marks certain years exactly"
            )
            table.findings.problem(
                f"{where}: {how}, so its effect cannot be told from a change in abundance. Leave "
                "it out. To correct for a change of gear, scale the effort by a calibration factor."
            )
        elif share > _NEARLY:
            table.findings.warn(
                f"{where}: year explains {min(share, 0.999):.1%} of it, so its effect can hardly "
                "be told from a change in abundance. Compare with a fit that leaves it out."
            )
    for name, keys in (random_effects(tows, settings) | {"stratum": ["stratum"]}).items():
        if name == "vessel_year":
            _warn_of_lone_vessels(table, tows)
        elif len(groups := _linked_years(tows, keys[0])) > 1:
            table.findings.warn(
                f"{table.name}, column '{name}': no {name} is in more than one of these sets of "
                f"years: {'; '.join(map(listed, groups[:8]))}. Only the prior links them, so a "
                f"change of {name} cannot be told from a change in abundance."
            )


def _explained_by_year(x: np.ndarray, year: np.ndarray, stratum: np.ndarray) -> float:
    """The greatest share that year explains of any blend of x's columns, within strata."""
    x = x - pd.DataFrame(x).groupby(stratum).transform("mean").to_numpy()
    variances, axes = np.linalg.eigh(x.T @ x)
    varying = variances > 1e-9 * len(x)
    if not varying.any():
        return 0.0
    x = x @ (axes[:, varying] / np.sqrt(variances[varying]))
    counts = pd.crosstab(stratum, year).to_numpy(float)
    among_years = np.diag(counts.sum(0)) - counts.T / counts.sum(1) @ counts
    totals = pd.DataFrame(x).groupby(year).sum().to_numpy()
    inverse = np.linalg.pinv(among_years, 1e-10, hermitian=True)
    return float(np.linalg.eigvalsh(totals.T @ inverse @ totals)[-1])


def _linked_years(tows: pd.DataFrame, column: str) -> list[set[int]]:
    groups: list[set[int]] = []
    for years in {frozenset(x) for x in tows.groupby(column)["year"].unique()}:
        joined = set(years).union(*(group for group in groups if group & years))
        groups = [group for group in groups if not group & years] + [joined]
    return sorted(groups, key=min)


def _warn_of_lone_vessels(table: Table, tows: pd.DataFrame) -> None:
    if tows.groupby("year")["vessel"].nunique().median() < 2:
        table.findings.warn(
            f"{table.where('vessel')}: most years have one vessel, so its effect in that year "
            "cannot be told from a change in abundance. Leave out vessel_year."
        )
