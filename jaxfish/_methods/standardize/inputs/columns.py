"""The names that survey databases and logbooks give their columns, in order of preference."""

from collections.abc import Iterable

from jaxfish._io.table import Table, column_key

_TOWS = ("tow", "haul", "set", "trawl", "event", "fishing_event")


def _endings(*endings: str) -> tuple[str, ...]:
    return tuple(f"{tow}{gap}{end}" for end in endings for gap in ("_", "") for tow in _TOWS)


# Names of a tow, and numbers that count tows within something else.
IDS = (*_endings("id", "code", "key"), "hauljoin", "op_code")
COUNTERS = ("tow", "haul", "set", *_endings("no", "nr", "num", "number"))
# What such a number may start again with.
SCOPES = (
    *("survey", "country", "cruise", "cruise_id", "cruise6", "vessel", "ship", "trip", "trip_id"),
    *("leg", "pass", "season", "quarter", "month", "stratum", "station", "station_id", "site"),
    *("gear", "date", "day", "time"),
)
# What tells two tows apart, and must agree between the rows of one.
MEASURES = ("area_swept", "latitude", "longitude", "depth", "lat", "lon")
SPECIES = (
    *("species", "common_name", "species_name", "scientific_name", "species_code", "taxon"),
    *("comname", "sciname", "spp", "svspp", "speccode"),
)
WEIGHTS = (
    *("weight", "wt", "kg", "biomass", "catch_weight", "catch_wt", "catch_kg", "weight_kg"),
    *("total_catch_wt_kg", "expcatchwt"),
)
COUNTS = ("count", "number", "numbers", "catch_number", "total_catch_numbers", "expcatchnum")
# Columns that divide a catch. The vague ones could also describe a tow: its length, or its mesh.
DIVISIONS = (
    *("sex", "catchsex", "size_class", "length_class", "size_group", "length_bin", "lngtclass"),
    *("size_category", "age_class", "stage", "life_stage", "maturity"),
)
VAGUE_DIVISIONS = ("size", "length", "length_cm", "age", "category", "grade", "subsample", "basket")
EFFORTS = ("effort", "hooks", "hours", "hours_fished", "soak_time", "traps", "pots")


def present(table: Table, names: Iterable[str], apart_from: Iterable[str] = ()) -> list[str]:
    skipped = set(map(column_key, apart_from))
    return [name for name in names if table.has(name) and column_key(name) not in skipped]
