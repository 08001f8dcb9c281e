"""An assessment as the long table of NOAA's R packages stockplotr and asar."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxfish._io.record import Record
from jaxfish._io.suspects import discard_fleets
from jaxfish._runtime.progress import say

# In the order of stockplotr's convert_output().
COLUMNS = (
    *("module_name", "label", "time", "era", "year", "month", "season", "subseason", "birthseas"),
    *("initial", "estimate", "uncertainty", "uncertainty_label", "likelihood", "fleet", "platoon"),
    *("area", "age", "sex", "growth_pattern", "bio_pattern", "settlement", "morph", "beg_mid"),
    *("type", "factor", "part", "kind", "nsim", "bin", "age_a", "length_bins", "count", "block"),
)
# The labels and modules that it gives to Stock Synthesis's output. A plot takes only the first
# module in which any label contains its word, so a series must not come after a namesake.
_DERIVED = "DERIVED_QUANTITIES"
_LABELS = {
    "ssb": (_DERIVED, "spawning_biomass"),
    "recruits": (_DERIVED, "recruitment"),
    "f": (_DERIVED, "fishing_mortality"),
    "ssb0": (_DERIVED, "spawning_biomass_unfished"),
    "r0": (_DERIVED, "recruitment_unfished"),
    "ssb_msy": (_DERIVED, "spawning_biomass_msy"),
    "f_msy": (_DERIVED, "fishing_mortality_msy"),
    "msy": (_DERIVED, "dead_catch_msy"),
    "total_biomass": ("TIME_SERIES", "biomass"),
    "spr": ("SPR_SERIES", "spawning_potential_ratio"),
    "dynamic_ssb0": ("Dynamic_Bzero", "dynamic_biomass_zero"),
    "recruitment_deviation": ("SPAWN_RECRUIT", "recruitment_deviations"),
    "steepness": ("PARAMETERS", "beverton_holt_steepness"),
    "sigma_r": ("PARAMETERS", "sigma_recruitment"),
}
_AT_AGE = {"numbers": ("NUMBERS_AT_AGE", "abundance"), "f": ("F_AT_AGE", "fishing_mortality")}
_ADVISED = {
    "ssb_target": "spawning_biomass_target",
    "f_target": "fishing_mortality_target",
    "ofl": "catch_ofl",
    "abc": "acceptable_biological_catch",
}


def long_table(result: Record) -> pd.DataFrame:
    """An estimate is a posterior median, and its "se" the posterior SD."""
    parts = [*_estimates(result), *_catches(result), *_indices(result)]
    table = pd.concat(parts, ignore_index=True).reindex(columns=COLUMNS)
    table["year"], last = table["year"].astype("Int64"), result.tables["inputs/catch"]["year"].max()
    table["era"] = table["year"].dropna().gt(last).map({False: "time", True: "fore"})
    return table.astype({"age": "Int64"})


def _estimates(result: Record) -> Iterator[pd.DataFrame]:
    tables, settings = result.tables, result.run["settings"]
    labels = list(_LABELS.items())
    if settings.get("model", {}).get("recruitment") == "ricker":
        labels = list((_LABELS | {"steepness": ("PARAMETERS", "ricker_steepness")}).items())
    if not _discards(result):  # then all that dies is landed
        labels.append(("msy", (_DERIVED, "catch_msy")))
    for quantity, (module, label) in labels:
        rows = result.summary[result.summary["quantity"] == quantity]
        errors = {"uncertainty": rows["sd"], "uncertainty_label": "se"}
        yield _part(module, label, rows["median"], year=rows["year"], **errors)
    if "advice" in tables:
        basis = result.run.get("advice", {}).get("settings", {}).get("basis", "msy")
        rows = tables["advice"][tables["advice"]["basis"] == basis]
        rows = rows[rows["quantity"].isin(_ADVISED)]
        yield _part(_DERIVED, rows["quantity"].map(_ADVISED), rows["value"], year=rows["year"])
    for quantity, (module, label) in _AT_AGE.items() if "at_age" in tables else ():
        rows = tables["at_age"][tables["at_age"]["quantity"] == quantity]
        sex = rows["sex"] if rows["sex"].nunique() > 1 else None
        yield _part(module, label, rows["median"], year=rows["year"], age=rows["age"], sex=sex)


def _discards(result: Record) -> list[str]:
    fleets = result.tables["inputs/catch"].columns.drop("year")
    return discard_fleets(fleets, result.run["settings"].get("discard_fleets"))


def _catches(result: Record) -> Iterator[pd.DataFrame]:
    """Its plots show one label. So every fleet has its weight, if only as the fit estimates it."""
    catch = result.tables["inputs/catch"].set_index("year")
    fleets, counted = result.run["settings"].get("fleets", {}), []
    discards = _discards(result)
    for fleet, taken in catch.items():
        kind = "discard" if fleet in discards else "landings"
        keys = {"year": catch.index, "fleet": fleet}
        if fleets.get(fleet, {}).get("units") == "numbers":
            counted.append(_part("CATCH_IN_NUMBERS", f"{kind}_observed_numbers", taken, **keys))
            rows = result.summary[result.summary["quantity"] == "fleet_catch"]
            if rows.empty:
                say(
                    f"warning: the catch of {fleet} is in numbers, and this result of an earlier "
                    "release lacks its weight. So plots of the catch leave it out: fit it again.",
                    False,
                )
                continue
            taken = rows["median"][rows["label"] == fleet].set_axis(catch.index)
        yield _part("CATCH", f"{kind}_observed_weight", taken, **keys)
    yield from counted


def _indices(result: Record) -> Iterator[pd.DataFrame]:
    if (fitted := result.tables.get("fitted")) is not None:
        rows = fitted[fitted["data"] == "index"]
        keys = {"year": rows["year"], "fleet": rows["label"]}
        errors = {"uncertainty": np.sqrt(np.expm1(rows["se"] ** 2)), "uncertainty_label": "cv"}
        yield _part("INDEX_2", "index_observed", rows["observed"], **errors, **keys)
        yield _part("INDEX_2", "index_predicted", rows["fitted"], **keys)


def _part(module: str, label: object, estimate: pd.Series, **columns: object) -> pd.DataFrame:
    frame = {"module_name": module, "label": label, "estimate": estimate.astype(np.float64)}
    return pd.DataFrame(frame | columns)
