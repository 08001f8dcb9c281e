"""What a colleague would query is named with its column and rows, and ordinary data are not."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxfish
from jaxfish import InputError, Source
from jaxfish._io.suspects import missing_codes
from tests.surveys.tables import SPECIES, STRATA, by_sex, long, read, wide

TOWS = wide(25).assign(temperature=np.random.default_rng(1).normal(8, 2, 900).round(1))
NAMELESS = TOWS.drop(columns="tow_id")
YEAR, ROW = TOWS["year"], TOWS.index.to_series()
PLACED = TOWS.assign(latitude=40 + ROW / 1000, longitude=-124 + ROW % 17 / 10)


def scaled(column, where, factor):
    return TOWS.assign(**{column: TOWS[column] * np.where(where, factor, 1)})


def coded(column, code, rows=(3, 4, 70)):
    return TOWS.assign(**{column: TOWS[column].mask(ROW.isin(rows), code)})


WARNINGS = {
    "column 'cod': no tow has a zero catch": {"tows": TOWS[TOWS["cod"] > 0]},
    "column 'cod': no tow of 2001-2005 has a zero catch, but [23]\\d%": {
        "tows": TOWS[(TOWS["cod"] > 0) | (YEAR > 2005)]
    },
    r"rows 90\d.*: the same as an earlier row": {"tows": pd.concat([NAMELESS, NAMELESS[:40]])},
    r" 90\d.* more: the same as an earlier row": {
        "tows": pd.concat([NAMELESS] * 2).assign(area_swept=2.0, temperature=0)
    },
    r"row 901 repeats row 8\)": {"tows": pd.concat([PLACED, PLACED[7:8].assign(tow_id=0)])},
    "rows 8, 901, column 'tow_id': these share a tow_id": {
        "tows": pd.concat([TOWS, TOWS[7:8].assign(area_swept=1.0)])
    },
    "rows 4-5, 71, column 'cod': 9999 looks like a code": {"tows": coded("cod", 9999)},
    "rows 4-5, 71, column 'area_swept': 999.9 looks like": {"tows": coded("area_swept", 999.9)},
    "rows 4-5, 71, column 'temperature': -9 looks like a code": {
        "tows": coded("temperature", -9),
        "smooth": "temperature",
    },
    "rows 4-5, 71, column 'temperature': 99 looks like a code": {
        "tows": coded("temperature", 99),
        "encounter_covariates": "temperature",
    },
    "row 6, column 'month': -9 looks like a code.*level": {
        "tows": TOWS.assign(month=np.where(ROW == 5, -9, 4 + ROW % 5)),
        "factors": "month",
    },
    "rows 301-375, column 'area_swept': in 2005 it is about 1/(9.|1[01]0) of": {
        "tows": scaled("area_swept", YEAR == 2005, 0.01)
    },
    "column 'area_swept': in 2010-2012 it is about 3.\\d times": {
        "tows": scaled("area_swept", YEAR > 2009, 3.43)
    },
    "column 'area_swept': in stratum B it is about": {
        "tows": scaled("area_swept", TOWS["stratum"] == "B", 100)
    },
    "column 'area_swept': in vessel Bea it is about": {
        "tows": scaled("area_swept", ROW % 5 == 0, 60).assign(
            vessel=np.where(ROW % 5, "Ada", "Bea")
        )
    },
    "rows 11, 501, column 'area_swept': here it is about": {
        "tows": scaled("area_swept", ROW.isin([10, 500]), 1e4)
    },
    "column 'cod': in 2001-2002 it is about [\\d,]+ times": {
        "tows": scaled("cod", YEAR < 2003, 1e3)
    },
    "column 'area': for their area, strata C get about": {
        "tows": TOWS,
        "strata": STRATA.assign(area=STRATA["area"] * [1, 1, 0.01]),
    },
    "column 'power': year explains 99": {
        "tows": TOWS.assign(power=YEAR * 50 + TOWS["temperature"] * 5),
        "positive_covariates": "power",
    },
    "no vessel is in more than one of these sets of years: 2001-2006; 2007-2012": {
        "tows": TOWS.assign(vessel=2 * (YEAR > 2006) + ROW % 2),
        "vessel": True,
    },
    "column 'Art': rows that otherwise describe the same tow differ": {
        "tows": long(NAMELESS).rename(columns={"species": "Art"}),
        "species": "weight",
    },
    "column 'length': rows that otherwise describe the same tow differ": {
        "tows": by_sex(NAMELESS, *SPECIES).rename(columns={"sex": "length"})
    },
    "column 'temperature': in 2010 its values lie far outside": {
        "tows": TOWS.assign(
            temperature=TOWS["temperature"].where(YEAR < 2010, lambda x: 32 + 1.8 * x)
        ),
        "smooth": "temperature",
    },
    "rows 3, 5, column 'species': these are not counted as cod: 'Cods', 'cod juv.'": {
        "tows": long(TOWS).assign(
            species=lambda x: x["species"].mask(x.index == 2, "Cods").mask(x.index == 4, "cod juv.")
        )
    },
    "row 3, column 'species': a catch without a species": {
        "tows": long(TOWS).assign(species=lambda x: x["species"].mask(x.index == 2))
    },
    "no tow has a zero catch of all of cod, ling, though": {
        "tows": TOWS[TOWS[SPECIES].any(axis=1)]
    },
    "most years have one vessel": {"tows": TOWS.assign(vessel="Ada"), "vessel_year": True},
    "no stratum is in more than one of these sets of years": {
        "tows": TOWS[(TOWS["stratum"] == "A") == (YEAR < 2005)]
    },
}


@pytest.mark.parametrize("message", WARNINGS)
def test_what_is_suspect_is_named(message):
    assert re.search(message, read(**WARNINGS[message])[1])


@pytest.mark.parametrize(
    ("columns", "settings", "message"),
    [
        ({"a": YEAR**2}, {"smooth": "a"}, "column 'a': it is constant within each year"),
        ({"a": YEAR % 2}, {"factors": "a"}, "column 'a': it is constant within each year"),
        ({"a": np.where(YEAR == 2004, 2, ROW % 2)}, {"factors": "a"}, "marks certain years"),
        ({"a": YEAR + (TOWS["stratum"] == "A")}, {"positive_covariates": "a"}, "marks certain"),
        (
            {"a": ROW % 40, "b": YEAR - ROW % 40},
            {"positive_covariates": ["a", "b"]},
            "a together with b",
        ),
    ],
)
def test_a_covariate_that_is_the_year_in_disguise_is_refused(columns, settings, message):
    with pytest.raises(InputError, match=message):
        read(TOWS.assign(**columns), **settings)


@pytest.mark.parametrize("seed", range(20))
def test_ordinary_surveys_raise_no_alarm(seed):
    """Coarse counts, a fixed tow, longer tows later on, a collapse, and water near freezing."""
    rng = np.random.default_rng(seed)
    tows = wide(int(rng.integers(4, 40)), seed=seed).drop(columns="tow_id")
    year, size = tows["year"] - 2001, len(tows)
    tows["area_swept"] = [2.0, tows["area_swept"], 1 + 2.0 * (year > 5)][seed % 3]
    mean = tows["area_swept"] * np.exp(2 - 0.3 * year * (seed % 2))
    tows["cod"] = rng.poisson(rng.gamma(1, mean)) * (rng.random(size) < 0.7)
    tows["ling"] *= tows["area_swept"]
    tows["cold"], tows["month"] = rng.normal(2, 1.5, size).round(), rng.choice([5, 6, 9], size)
    tows["weather"] = rng.choice(["calm", "rough"], size)
    tows["depth"], tows["zone"] = rng.integers(20, 1100, size), tows["stratum"] == "A"
    settings = {"smooth": ["cold", "depth"], "factors": ["month", "zone", "year"]}
    assert read(tows, species=SPECIES[: 1 + seed % 2], **settings)[1] == ""
    assert read(tows.drop(columns=["depth", "month"]), species="cod")[1] == ""


def test_a_code_among_real_values_shows_as_a_spike():
    depths = np.random.default_rng(0).integers(20, 1300, 3000).astype(float)
    assert missing_codes(depths) == []
    assert missing_codes(np.r_[depths, [999] * 60]) == [999]


def test_the_real_surveys_raise_no_alarm(shared):
    folder, theirs = shared / "cases" / "west_coast_trawl", shared / "user_files" / "nwfscDeltaGLM"
    tables = folder / "tows.csv", folder / "strata.csv"
    settings = {"vessel": True, "vessel_year": True, "smooth": ["depth", "latitude"]}
    assert "\n" not in read(*tables, "all", factors="pass", **settings)[1]  # the list of species
    assert read(*tables, "cowcod")[1] == ""
    strata = Source(theirs / "defaultLimits.csv", areas=theirs / "SA3.txt")
    notes = jaxfish.check(theirs / "Example_Species.csv", strata=strata, species="EXPANDED_WT_KG")
    assert len(notes) == 2 and "hectares" in notes[0] and "lie in no stratum" in notes[1]
    files = [*shared.glob("cases/**/indices.csv"), *shared.glob("cases/*/ssra*.toml")]
    assert len(files) >= 15 and [note for file in files for note in jaxfish.check(file)] == []
