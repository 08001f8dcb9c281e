"""Whatever a reader is given and does not use is named. An ordinary file raises no alarm."""

import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

import jaxfish
from jaxfish._cli.main import main
from jaxfish._io.indices import read_indices
from jaxfish._methods.ssra.inputs.stock import read_inputs
from jaxfish._runtime.errors import Findings
from tests.helpers import EXAMPLES, config_of


@pytest.fixture
def said(capsys):
    """The warnings and the notes of ``check``, each as one text."""

    def run(given, **settings):
        warnings = jaxfish.check(given, quiet=False, **settings)
        return "\n".join(warnings), capsys.readouterr().err

    return run


def with_columns(role, **columns):
    config = config_of("ssra.toml")
    config["data"][role] = pd.read_csv(config["data"][role]).assign(**columns)
    return config


def test_a_catch_column_that_no_fleet_uses(enter, said):
    enter("catch_column_dropped")
    assert "'discards' (8,577 in all)" in said("ssra.toml")[0]
    assert "'gillnet' (10,719 in all)" in said("fleets.toml")[0]
    assert not said("both.toml")[0]


@pytest.mark.parametrize(
    ("role", "name", "values", "warned"),
    [
        ("catch", "SE", 300.0, True),  # Sweden
        ("catch", "discard_mortality", 30.0, True),
        ("catch", "", 30.0, True),
        ("catch", "catch_se", 0.05, False),
        ("catch", "Total TAC", 900.0, False),
        ("catch", "closed_fleet", 0.0, False),
        ("catch", "source", "logbooks", False),
        ("catch", "X", np.arange(1, 21), False),
        ("indices", "month", 4, True),
        ("indices", "n_tows", 40, False),
        ("life_history", "fecundity", 1e4, True),
        ("life_history", "weight_male", 0.002, True),
        ("life_history", "length", 30.0, False),
    ],
)
def test_every_unused_column_is_named(role, name, values, warned, enter, said):
    enter("base")
    warnings, notes = said(with_columns(role, **{name: values}))
    label = f"'{name}'" if name else "3 (it has no name)"
    assert (label in warnings, label in notes) == (warned, not warned)


def test_a_total_or_its_parts_is_not_lost_catch(enter, said):
    enter("base")
    parts = {"north": lambda t: 0.3 * t["catch"], "south": lambda t: 0.7 * t["catch"]}
    config = with_columns("catch", **parts)
    assert not said(config)[0]
    assert not said(config | {"fleets": {"north": {}, "south": {}}})[0]
    assert "'south'" in said(config | {"fleets": {"north": {}}})[0]


def test_one_table_in_two_roles_has_one_account(enter, said):
    enter("base")
    survey = pd.read_csv("indices.csv")["value"]
    pd.read_csv("catch.csv").assign(survey=survey, other=50.0).to_csv("all.csv", index=False)
    indices = {"path": "all.csv", "only": ["survey"], "cv": 0.2}
    warnings, _ = said(config_of("ssra.toml", data={"catch": "all.csv", "indices": indices}))
    assert "nothing uses column 'other' (1,000 in all)." in warnings


def test_rows_and_settings_that_are_passed_over(enter, said):
    enter("base")
    header, first, *rest = Path("catch.csv").read_text().splitlines()
    Path("late.csv").write_text("\n".join([first, header, *rest, "# provisional"]))
    catch = {"path": "late.csv", "only": ["a"]}
    data = {"catch": catch, "indices": None}
    warnings, notes = said(config_of("ssra.toml", data=data, model={"reference_m": 1}))
    assert "late.csv, row 1: these numbers stand above the header" in warnings
    assert "the setting only is for indices" in warnings
    assert "row 22: taken for a comment" in notes and "model.reference_m" in notes
    assert "sheet: ignored" in said(jaxfish.Source("ssra.toml", sheet="a"))[0]


def test_tows_name_the_columns_that_the_model_leaves_out(said):
    tows = pd.read_csv(EXAMPLES / "assessment" / "tows.csv").assign(temperature=8.5)
    warnings, notes = said(tows, strata=EXAMPLES / "assessment" / "strata.csv", species="rockfish")
    assert "'temperature'" in notes and "'rockfish'" not in notes and not warnings


def test_error_cells_are_refused_as_in_a_text_file(enter):
    enter("xlsx_error_cells")
    for name in ("indices.xlsx", "same_cells.csv"):
        with pytest.raises(jaxfish.InputError) as caught:
            jaxfish.check(name)
        found = re.findall(r"row (\d+), column 'value': '(.*?)'", str(caught.value))
        assert found == [("19", "#DIV/0!"), ("21", "#REF!")]
    with pytest.raises(jaxfish.InputError, match=r"row 21, column 'catch': '#REF!'"):
        jaxfish.check("ssra.toml")


@pytest.mark.parametrize(
    ("cell", "content", "message"),
    [
        ("AC4", "#VALUE!", "row 4, column 'value': '#VALUE!'"),
        ("AC3", "=1+1", "row 3, column 'value'.*calculate the sheet"),
        ("AB4", "#NAME?", "row 4, column 'index'.*spreadsheet's error"),
    ],
)
def test_errors_anywhere_in_a_workbook(cell, content, message, tmp_path):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("data")
    for row in (["year", "index", "value", "cv"], *([2000 + k, "a", 1.5, 0.2] for k in range(5))):
        sheet.append([None] * 26 + row)
    sheet[cell] = content
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(jaxfish.InputError, match=message):
        jaxfish.check(tmp_path / "a.xlsx")


def test_an_error_in_the_old_excel_format(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for i, row in enumerate([["year", "a"], [2000, 1.0], [2001, 2.0], [2002]]):
        for k, cell in enumerate(row):
            sheet.write(i, k, cell)
    sheet.row(3).set_cell_error(1, "#REF!")
    book.save(tmp_path / "a.xls")
    with pytest.raises(jaxfish.InputError, match="row 4, column 'a': '#REF!'"):
        jaxfish.check(tmp_path / "a.xls")


@pytest.mark.parametrize("name", ["one_unit.toml", "indices.csv"])
def test_a_row_with_a_single_unit_is_skipped(name, enter, said):
    enter("units_row")
    assert "row 2: this has no number" in said(name)[0]


@pytest.mark.parametrize(
    ("header", "survey", "how"),
    [
        ("Year,survey_se,longline_se", 0.1, "likeness"),
        ("Year,se.longline,se.survey", 0.15, "likeness"),
        ("Yr,SE1,SE2", 0.1, "position"),
        ("Year,se,se", 0.1, "position"),
        ("Year,longline,other", None, None),  # by position the longline's would be the survey's
    ],
)
def test_jabbas_errors_under_other_names(header, survey, how, enter):
    enter("jabba_se_names")
    Path("se.csv").write_text("\n".join([header, *Path("se.csv").read_text().splitlines()[1:]]))
    source, findings = jaxfish.Source("cpue.csv", se="se.csv"), Findings()
    if survey is None:
        with pytest.raises(jaxfish.InputError, match="do not line up"):
            read_indices(source, findings)
        return
    assert set(read_indices(source, findings).query("index == 'survey'")["se_log"]) == {survey}
    assert f"matched by {how}" in findings.warnings[0] and not findings.problems


def test_the_account_is_printed_stored_and_in_the_report(tmp_path, capsys):
    rates = pd.DataFrame({"stock": list("abcd"), "rate": 0.04, "se": 0.01, "years": 20})
    rates.assign(r_max=0.1, **{"<b>": "x"}).to_csv(tmp_path / "r.csv", index=False)
    assert main(["meta", str(tmp_path / "r.csv"), "--out", str(tmp_path / "out")]) == 0
    assert "not used: column '<b>'" in capsys.readouterr().err
    assert "column '<b>'" in jaxfish.load(tmp_path / "out").run["notes"][0]
    assert "column &#39;&lt;b&gt;&#39;.</li>" in (tmp_path / "out" / "report.html").read_text()


def test_the_real_cases_raise_no_warning(shared, said):
    configs = [
        p for p in (shared / "cases").rglob("*.toml") if "compositions.csv" not in p.read_text()
    ]
    assert len(configs) >= 9
    assert {path: text for path in configs if (text := said(path)[0])} == {}


@pytest.mark.parametrize(
    ("before", "first", "after", "warned"),
    [
        ("```csv\n", "401", "```\n", False),
        ("", "\x1b[32m401\x1b[0m", "", False),
        ("", "\uff14\uff10\uff11", "", False),
        ("", "401", "Total,21439\n", True),
    ],
)
def test_what_comes_along_with_a_pasted_table(before, first, after, warned, enter):
    enter("base")
    text, findings = Path("catch.csv").read_text(), Findings()
    Path("catch.csv").write_text(before + text.replace(",401", f",{first}") + after, "utf-8")
    assert read_inputs("ssra.toml", findings).catch["catch"].sum() == 21439
    assert ("totals of the rows above" in "".join(findings.warnings)) == warned


def test_a_mistyped_first_value_is_not_a_row_of_units():
    strata = pd.DataFrame({"stratum": ["north", "south"], "area": ["about 300", 200]})
    with pytest.raises(jaxfish.InputError, match="row 1, column 'area': 'about 300' is not a"):
        jaxfish.check(EXAMPLES / "assessment" / "tows.csv", strata=strata, species="rockfish")
