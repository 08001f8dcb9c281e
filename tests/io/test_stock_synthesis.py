"""Each field of a Stock Synthesis data file means what it does in that program's source."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxfish
from jaxfish._io import export
from jaxfish._io.indices import read_indices
from jaxfish._methods.ssra.inputs.stock import read_inputs
from jaxfish._runtime.errors import Findings
from tests.helpers import config_of, edit

FISHERY, SURVEY = "1 -1 1 1 0 longline", "3 1 1 1 0 survey"


def read(config="ssra.toml"):
    findings = Findings()
    inputs = read_inputs(config, findings)
    findings.settle()
    return inputs, "\n".join(findings.warnings), "\n".join(findings.notes)


@pytest.mark.parametrize("name", ["indices.csv", "start_year.csv", "indices.dat"])
def test_a_table_is_not_taken_for_a_data_file(name, enter):
    enter("csv_taken_for_ss3")
    assert len(read_indices(name, Findings())) == 40


def test_structure_and_not_a_mark_decides(enter):
    enter("ss3_catch_multiplier")
    Path("plain.txt").write_text(Path("data.ss").read_text().replace("#V3.30", ""))
    Path("table.ss").write_text("#V3.30 input\n#year a b\n2001 3000 1\n2002 2500 2\n2003 2000 3\n")
    assert len(read_indices("plain.txt", Findings())) == 20
    assert len(read_indices("table.ss", Findings(), need_errors=False)) == 6


def test_quarters_are_not_fitted_as_years(enter):
    enter("ss3_quarters_as_years")
    with pytest.raises(jaxfish.InputError, match="3 months, so each of its years is a time step"):
        read()
    assert "time step" in "".join(jaxfish.check("data.ss"))


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ("discards_ignored", "discards of fleet 'longline', which add up to 8,577,"),
        ("catch_multiplier", "'longline' has a catch multiplier, which is in the control file"),
        ("survey_catch", "fleet 'survey' is a survey, so its catch of 1.5 is left out"),
        ("repeated_catch_rows", "which gives 1,220 in 2010"),
    ],
)
def test_catch_is_as_in_the_base_stock_with_a_warning(case, words, enter):
    enter(f"ss3_{case}")
    inputs, warnings, _ = read()
    np.testing.assert_allclose(inputs.catch["catch"], pd.read_csv("../base/catch.csv")["catch"])
    assert words in warnings and words in "".join(jaxfish.check("data.ss"))
    assert len(warnings.splitlines()) == 1


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("1 # areas", "3 # areas", "3 areas are pooled"),
        (SURVEY, "4 1 1 1 0 survey", "'survey' is a predator"),
        (SURVEY, "2 1 1 1 0 survey\n2 1 1 0 0 0", "'survey' is bycatch only"),
        ("2010 1 1 1220 0.01", "2010 1 1 1220 0.5", "SE of up to 0.5, but is taken as exact"),
        ("\n2 1 0 0", "\n2 1 4 0", "error type 4"),
        ("\n2 1 0 0", "\n2 1 -1 0", "normal errors"),
        ("1 1 0 0\n2 1 0 0", "2 1 0 0\n1 1 0 0", "by its position"),
        ("2001 7 2", "2001 1 2", "from month 1 to 7"),
        ("1 1 -2", "1 1 oops", "any discards that it holds are left out"),
        ("1 # spawning month", "7 # spawning month", "model.spawning_time is 0.5"),
    ],
)
def test_each_flag_that_would_change_the_answer_is_named(old, new, words, enter):
    enter("ss3_discards_ignored")
    edit("data.ss", old, new)
    inputs, warnings, _ = read()
    assert words in warnings and inputs.config.model.spawning_time == 0.5 * ("spawn" in old)


def test_an_index_of_age_0_moves_to_the_first_age(enter):
    enter("ss3_recruit_index_year")
    inputs, warnings, _ = read()
    pd.testing.assert_frame_equal(
        inputs.tables["indices"], read("shifted.toml")[0].tables["indices"]
    )
    assert "'age0' counts age 0, and the model starts at age 1" in warnings
    life = pd.read_csv("../base/life_history.csv")
    for first_age, years in ((0, range(2001, 2020)), (3, range(2004, 2021))):
        data = {"life_history": life.assign(age=life["age"] - 1 + first_age)}
        inputs, warnings, _ = read(config_of("ssra.toml", data=data))
        assert list(inputs.tables["indices"].query("index == 'age0'")["year"]) == list(years)
    assert "leaves out 2018-2019" in warnings


@pytest.mark.parametrize(
    ("seasons", "timing", "month", "time"),
    [
        ("1\n12", -1, 1, 0.5),
        ("1\n12", -1, 1001, 0),
        ("1\n12", 1, 4, 0.25),
        ("1\n12", 1, 1010, 0.75),
        ("2\n3 9", -1, 2, 0.125),
        ("2\n3 9", -1, 4, 0.625),
        ("2\n6 18", -1, 12.9, 0.625),  # seasons are scaled to a year
    ],
)
def test_the_timing_of_a_fishery_index(seasons, timing, month, time, enter):
    enter("ss3_fishery_cpue_timing")
    assert [
        read(n)[0].config.indices["longline"].time for n in ("ssra.toml", "month_1001.toml")
    ] == [0.5, 0]
    edit("month_1001.ss", "1 # seasons in a year\n12", seasons)
    edit("month_1001.ss", FISHERY, FISHERY.replace("-1", str(timing)))
    edit("month_1001.ss", " 1001 1 ", f" {month} 1 ")
    assert read("month_1001.toml")[0].config.indices["longline"].time == time


def test_a_fishery_index_has_its_own_fleets_selectivity(enter):
    enter("ss3_equilibrium_catch_by_fleet")
    edit("data.ss", " 7 3 ", " 7 2 ")
    assert read()[0].config.indices["seine"].selectivity == "seine"


def test_a_super_period_is_seen_though_its_ends_are_switched_off(enter):
    enter("ss3_discards_ignored")
    edit("data.ss", "2001 7 2", "2001 -7 -2")
    edit("data.ss", "2003 7 2", "2003 -7 -2")
    with pytest.raises(jaxfish.InputError, match="'survey' has a super-period"):
        read()


def test_check_reads_the_catches_too(enter):
    enter("ss3_check_skips_catch")
    with pytest.raises(jaxfish.InputError, match=r"row 26.*negative catch"):
        jaxfish.check("data.ss")


def test_real_files_are_followed_to_their_end(shared, capsys):
    folder = shared / "user_files" / "stock_synthesis"
    assert jaxfish.check(folder / "2018hake_data.SS", quiet=False) == []
    north, south = jaxfish.check(folder / "petrale_data.ss", quiet=False)
    assert "discards of fleet 'North'" in north and "discards of fleet 'South'" in south
    notes = capsys.readouterr().err
    assert notes.count("age compositions") == 2 and "length compositions" in notes
    assert "cannot be followed" not in notes


@pytest.mark.parametrize("month", [99, 0, 13, np.nan, -3, 1000, 1013])
def test_export_refuses_a_month_that_is_none(month):
    index = pd.DataFrame({"year": [2000], "index": "a", "value": 1.0, "se_log": 0.1})
    with pytest.raises(jaxfish.InputError, match="--month"):
        export.stock_synthesis_rows(index, 1, month)
    assert "2000 1012.999 1 " in export.stock_synthesis_rows(index, 1, 1012.999)
