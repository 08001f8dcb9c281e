"""An assessment as the long table of NOAA's R packages stockplotr and asar."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxfish._io.record import Record
from jaxfish._io.suspects import discard_fleets

# In the order of stockplotr's convert_output().
COLUMNS = (
    *("module_name", "label", "time", "era", "year", "month", "season", "subseason", "birthseas"),
    *("initial", "estimate", "uncertainty", "uncertainty_label", "likelihood", "fleet", "platoon"),
    *("area", "age", "sex", "growth_pattern", "bio_pattern", "settlement", "morph", "type"),
    *("factor", "part", "kind", "nsim", "bin", "age_a", "len_bins", "count", "block"),
)
# Its plots look for labels in the modules that Stock Synthesis gives them.
_DERIVED = "DERIVED_QUANTITIES"
_LABELS = {
    "ssb": (_DERIVED, "spawning_biomass"),
    "ssb0": (_DERIVED, "spawning_biomass_unfished"),
    "ssb_msy": (_DERIVED, "spawning_biomass_msy"),
    "f": (_DERIVED, "fishing_mortality"),
    "f_msy": (_DERIVED, "fishing_mortality_msy"),
    "msy": (_DERIVED, "msy"),
    "r0": (_DERIVED, "recruitment_unfished"),
    "recruits": ("TIME_SERIES", "recruitment"),
    "recruitment_deviation": ("SPAWN_RECRUIT", "recruitment_deviations"),
    "steepness": ("PARAMETERS", "steepness"),
    "sigma_r": ("PARAMETERS", "sigma_r"),
}
_ADVISED = {
    "ssb_target": "spawning_biomass_target",
    "f_target": "fishing_mortality_target",
    "ofl": "overfishing_limit",
    "abc": "acceptable_biological_catch",
}


def long_table(result: Record) -> pd.DataFrame:
    """An estimate is a posterior median, and its "se" the posterior SD."""
    table = pd.concat(_parts(result), ignore_index=True).reindex(columns=COLUMNS)
    table["year"], last = table["year"].astype("Int64"), result.tables["inputs/catch"]["year"].max()
    table["era"] = table["year"].dropna().gt(last).map({False: "time", True: "fore"})
    table["uncertainty_label"] = table["uncertainty"].dropna().map(lambda _: "se")
    return table


def _parts(result: Record) -> Iterator[pd.DataFrame]:
    tables, fleets = result.tables, result.run["settings"].get("fleets", {})
    for quantity, (module, label) in _LABELS.items():
        rows = result.summary[result.summary["quantity"] == quantity]
        yield _part(module, label, rows["median"], year=rows["year"], uncertainty=rows["sd"])
    settings = result.run.get("advice", {}).get("settings", {})
    if "advice" in tables:
        rows = tables["advice"][tables["advice"]["basis"] == settings.get("basis", "msy")]
        rows = rows[rows["quantity"].isin(_ADVISED)]
        yield _part(_DERIVED, rows["quantity"].map(_ADVISED), rows["value"], year=rows["year"])
    catch = tables["inputs/catch"].set_index("year")
    discards = discard_fleets(catch, settings.get("discard_fleets"))
    for fleet, taken in catch.items():
        unit = fleets.get(fleet, {}).get("units") or "weight"
        label = f"{'discard' if fleet in discards else 'landings'}_observed_{unit}"
        yield _part("CATCH", label, taken, year=taken.index, fleet=fleet)
    if "fitted" in tables:
        rows = tables["fitted"][tables["fitted"]["data"] == "index"]
        keys = {"year": rows["year"], "fleet": rows["label"]}
        yield _part("INDEX_2", "index_observed", rows["observed"], uncertainty=rows["se"], **keys)
        yield _part("INDEX_2", "index_predicted", rows["fitted"], **keys)


def _part(module: str, label: object, estimate: pd.Series, **columns: object) -> pd.DataFrame:
    frame = {"module_name": module, "label": label, "estimate": estimate.astype(np.float64)}
    return pd.DataFrame(frame | columns)
