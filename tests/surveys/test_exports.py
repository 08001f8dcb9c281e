"""Each layout gives the tows that it was made from, or a refusal that names what is unclear."""

import numpy as np
import pandas as pd
import pytest

import jaxfish
from jaxfish import InputError, Source
from jaxfish._cli.main import main
from tests.surveys.tables import SPECIES, STRATA, assert_same, by_sex, long, read, wide

TOWS = wide()
HAULS = TOWS.drop(columns=SPECIES)
CAUGHT = TOWS[TOWS[SPECIES].any(axis=1)]


def shuffled(table):
    return table.sample(frac=1, random_state=0)


@pytest.mark.parametrize("species", [SPECIES, "all"])
def test_a_row_for_each_species(species):
    found, notes = read(shuffled(long(TOWS, zeros=True)), species=species)
    assert_same(found, TOWS)
    assert "432 tows" in notes and "missing" not in notes


def test_without_zeros_other_species_show_the_tow_and_the_rest_are_warned_of():
    found, notes = read(long(TOWS), species="ling")
    assert_same(found, CAUGHT.drop(columns="cod"))
    assert f"ling in {np.sum(CAUGHT['ling'] == 0)} of {len(CAUGHT)} tows" in notes
    assert "Tows that caught nothing listed are missing" in notes


def test_a_row_without_a_species_is_a_tow_that_caught_nothing():
    rows = pd.concat([long(TOWS), HAULS.drop(CAUGHT.index)])
    assert_same(read(rows)[0], TOWS)


@pytest.mark.parametrize(
    "catches",
    [
        long(TOWS)[["tow_id", "species", "weight"]],
        by_sex(long(TOWS), "weight").rename(columns={"tow_id": "Haul ID"}),
        CAUGHT[["tow_id", *SPECIES]],
        by_sex(CAUGHT[["tow_id", *SPECIES]], *SPECIES),
    ],
)
def test_hauls_supply_the_zeros(catches):
    found, notes = read(shuffled(catches), hauls=HAULS)
    assert_same(found, TOWS)
    assert "counts as zero" in notes and "missing" not in notes


@pytest.mark.parametrize("scope", ["year", "stratum", "vessel", "cruise"])
def test_tow_numbers_may_start_again(scope):
    tows = TOWS.assign(vessel=np.resize(["Ada", "Bea"], len(TOWS)), cruise=TOWS.index // 9)
    tows["tow_id"] = tows.groupby(list({"year", scope})).cumcount()
    for rows, hauls in (
        (tows, None),
        (long(tows, True), None),
        (long(tows), tows[tows.columns.drop(SPECIES)]),
    ):
        found, notes = read(rows, hauls=hauls)
        assert_same(found, TOWS)
        assert "share a" not in notes


def test_split_tows_are_added_up():
    for rows in (by_sex(TOWS, *SPECIES), by_sex(long(TOWS, True), "weight")):
        found, notes = read(shuffled(rows), species="all")
        assert_same(found, TOWS)
        assert "432 of 432 tows (by tow_id, year) have rows by sex, which are added up" in notes


def test_tows_without_names_are_known_by_place_or_by_a_full_list_of_species():
    placed = TOWS.assign(latitude=40 + TOWS.index / 1000).drop(columns="tow_id")
    assert_same(read(by_sex(placed, *SPECIES))[0], TOWS)
    alike = TOWS.assign(area_swept=2.0).drop(columns="tow_id")
    assert_same(read(long(alike, zeros=True))[0], alike)
    for rows in (long(alike), by_sex(alike, *SPECIES)):
        with pytest.raises(InputError, match=r"whether rows \d+ and \d+ are one tow or two"):
            read(rows)


def test_other_names_for_the_species_and_its_catch():
    rows = long(TOWS, zeros=True).rename(columns={"species": "Art"}).assign(number=1)
    with pytest.raises(InputError, match=r"could be weight or number.*catch=YOUR_NAME"):
        read(rows)
    rows["Art"] = rows["Art"].str.upper()
    assert_same(read(Source(rows, columns={"catch": "weight"}))[0], TOWS)
    assert (read(rows, family="negative_binomial")[0]["cod"] == 1).all()
    coded = long(TOWS, zeros=True).replace({"cod": 73.0, "ling": 74.0})
    assert read(coded, species="73")[0]["73"].sum() == pytest.approx(TOWS["cod"].sum())


def test_an_unknown_division_is_refused_and_the_remedies_work():
    rows = by_sex(TOWS, *SPECIES).rename(columns={"sex": "lot"})
    with pytest.raises(
        InputError, match=r"row 433, column 'tow_id'.*row 1, with another lot.*split_by"
    ):
        read(rows)
    assert_same(read(rows, split_by="lot")[0], TOWS)
    assert len(read(rows, tow_key=["tow_id", "lot"])[0]) == 2 * len(TOWS)


def test_a_column_that_only_describes_tows_divides_nothing():
    found, notes = read(TOWS.assign(size=np.resize([40, 80], len(TOWS))))
    assert_same(found, TOWS)
    assert not notes


def edited(table, row, **values):
    table = table.copy()
    table.loc[row, list(values)] = list(values.values())
    return table


SEXED = by_sex(long(TOWS), "weight")
REFUSALS = {
    "a row for each species, and tow_id repeats": {"tows": long(TOWS), "species": "weight"},
    "no row of 'codd'. Did you mean 'cod'": {"tows": long(TOWS), "species": "codd"},
    "row 433, column 'tow_id': '6' is a duplicate of row 6": {"tows": pd.concat([TOWS, TOWS[5:6]])},
    "repeats the tow_id, year of row 6, with another catch": {
        "tows": pd.concat([TOWS, TOWS[5:6].assign(cod=1.0)])
    },
    "is a duplicate of row 4": {"tows": pd.concat([SEXED, SEXED[3:4]])},
    "column 'area_swept': '7' differs from row": {"tows": edited(SEXED, 600, area_swept=7.0)},
    "column 'stratum': 'C' differs from row": {"tows": edited(SEXED, 600, stratum="C")},
    "'Total' looks like a total beside its own parts": {
        "tows": pd.concat([SEXED, long(TOWS).assign(sex="Total")])
    },
    "looks like the tow's total and not a part": {"tows": by_sex(long(TOWS))},
    "row 5, column 'weight': '-1' is a negative": {"tows": edited(SEXED, 4, weight=-1.0)},
    "row 5, column 'weight': a blank is a missing": {"tows": edited(SEXED, 4, weight=np.nan)},
    "a blank does not say which tow": {"tows": edited(SEXED.astype(object), 4, tow_id=None)},
    "has no row in the hauls table with the same tow_id": {"tows": SEXED, "hauls": HAULS[40:]},
    "hauls table, row 433, column 'tow_id': '1' is a duplicate": {
        "tows": SEXED,
        "hauls": pd.concat([HAULS, HAULS[:1]]),
    },
    "column 'year': '2002' is not what the hauls table has": {
        "tows": edited(SEXED, 0, year=2002),
        "hauls": HAULS,
    },
    "share no column that names a tow": {"tows": SEXED[["species", "weight"]], "hauls": HAULS},
    "is not a whole number, and the negative binomial": {
        "tows": TOWS,
        "family": "negative_binomial",
    },
    "the effort could be hooks or hours": {
        "tows": TOWS.rename(columns={"area_swept": "hooks"}).assign(hours=2)
    },
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_is_unclear_is_refused(message):
    with pytest.raises(InputError, match=message):
        read(**REFUSALS[message])


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y%m%d", "%d-%b-%Y", "%d%b%Y:%H:%M:%S"),
        *("%B %d, %Y", "%Y-%m-%dT%H:%M:%SZ", "%Y-%m", "%m/%d/%Y %I:%M %p", None),
    ],
)
def test_the_year_and_month_come_from_a_date(form):
    month = np.resize([5, 6, 7, 8, 9], len(TOWS))
    dates = pd.to_datetime({"year": TOWS["year"], "month": month, "day": 1 + TOWS.index % 28})
    tows = TOWS.drop(columns="year").assign(Date=dates.dt.strftime(form) if form else dates)
    found, notes = read(tows, factors="month")
    assert_same(found, TOWS.assign(month=month.astype(str)))
    assert "column 'Date': the year is taken from each date" in notes and "winter" not in notes


@pytest.mark.parametrize(
    ("years", "message"),
    [
        (["25/07/08", "26/07/09"], "does not show which number is the year"),
        (["2008-09", "2009-10"], "names two years"),
        (["2008/2009", "2009/2010"], "names two years"),
        ([39654, 40019], "spreadsheet's date"),
        ([2008, 2009, 9999], "'9999' is far from the other years"),
        ([2008, 2009, 98], "'98' is far from the other years"),
        ([98, 99, 0], "'0' is far from the other years"),
        (["2008-13-45", "2009-01-01"], "is not a number"),
    ],
)
def test_an_unclear_year_is_refused(years, message):
    with pytest.raises(InputError, match=message):
        read(TOWS.assign(year=np.resize(years, len(TOWS))))


def test_a_winter_survey_and_an_unclear_month():
    days = np.resize(["-12-20", "-01-15"], len(TOWS))
    assert "each winter is split" in read(TOWS.assign(year=TOWS["year"].astype(str) + days))[1]
    dates = np.resize(["03/04/", "05/06/"], len(TOWS)) + TOWS["year"].astype(str)
    with pytest.raises(InputError, match="the month of '03/04/2001' is not certain"):
        read(TOWS.drop(columns="year").assign(date=dates), factors="month")


def test_a_logbook_needs_no_strata():
    sets = TOWS.rename(columns={"area_swept": "Hooks"})
    found, notes = read(sets.drop(columns="stratum"), None)
    assert_same(found, TOWS.assign(stratum="all"))
    assert not notes
    assert "all 3 count equally" in read(sets, None)[1]


def test_check_and_assess_take_the_same_tables(tmp_path, capsys):
    paths = [str(tmp_path / name) for name in ("catches.csv", "hauls.csv", "strata.csv")]
    tables = long(TOWS)[["tow_id", "species", "weight"]], HAULS, STRATA
    for path, table in zip(paths, tables, strict=True):
        table.to_csv(path, index=False)
    assert main(["check", paths[0], "--hauls", paths[1], "--strata", paths[2]]) == 0
    assert "counts as zero" in capsys.readouterr().err
    section = {"tows": paths[0], "hauls": paths[1], "species": "cod"}
    assert any("counts as zero" in note for note in jaxfish.check({"standardize": section}))
