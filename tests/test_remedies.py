"""Each remedy is taken from the message that prints it, and followed."""

import re
import tomllib
from pathlib import Path

import pandas as pd
import pytest

import jaxfish
from jaxfish._cli.main import main
from jaxfish._commands.assess.config import Stages
from jaxfish._commands.assess.remedies import in_keys
from tests.helpers import EXAMPLES, config_of, edit


@pytest.fixture
def refusal(capsys):
    def run(*command):
        assert main(list(command)) == 2
        return capsys.readouterr().err

    return run


def test_mapping_a_column_of_the_first_table_or_the_second(tmp_path, monkeypatch, refusal):
    monkeypatch.chdir(tmp_path)
    for name, column in (("tows", "year"), ("strata", "area")):
        table = pd.read_csv(EXAMPLES / "assessment" / f"{name}.csv")
        table.rename(columns={column: "mine"}).to_csv(f"{name}.csv", index=False)
    command = ["check", "tows.csv", "--strata", "strata.csv", "--species", "rockfish"]
    found = re.findall(r"columns(?:, which is (\S+) on.*,)? \((\w+)=YOUR_NAME", refusal(*command))
    assert (
        main(command + [x for flag, ours in found for x in (flag or "--columns", f"{ours}=mine")])
        == 0
    )


def test_a_mapping_of_the_years_serves_jabbas_second_table_too(enter, refusal):
    enter("jabba_se_names")
    for name in ("cpue.csv", "se.csv"):
        edit(name, "Year", "Anno")
    command = ["check", "cpue.csv", "--se", "se.csv"]
    assert "(year=YOUR_NAME)" in refusal(*command)
    assert main([*command, "--columns", "year=Anno"]) == 0


def test_choosing_the_sheet_of_jabbas_second_table(enter, refusal):
    enter("jabba_se_names")
    with pd.ExcelWriter("both.xlsx") as book:
        for name in ("cpue", "se"):
            table = pd.read_csv(f"{name}.csv").set_axis(["Year", "a", "b"], axis=1)
            table.to_excel(book, sheet_name=name, index=False)
    command = ["check", "both.xlsx", "--sheet", "cpue", "--se", "both.xlsx"]
    flag = re.search(r"which is (\S+)", refusal(*command))[1]
    assert main([*command, flag, "se"]) == 0


def test_leaving_out_an_index_that_is_none(enter, refusal):
    enter("ss3_recruit_index_year")
    edit("data.ss", " 33 0 0", " 31 -1 0")
    only = re.search(r"setting only \((.*)\)", refusal("check", "data.ss"))[1]
    assert main(["check", "data.ss", "--only", only]) == 0


def test_adding_up_columns_and_counting_a_surveys_catch(enter, refusal):
    enter("catch_column_dropped")
    edit("catch.csv", "catch,", "landings,")
    section, columns = re.search(
        r"as in (\[\S+\]).*are: (.*)\.", refusal("check", "ssra.toml")
    ).groups()
    fleets = tomllib.loads(f"{section}\ncatch = {columns.split(', ')}")
    assert jaxfish.check(config_of("ssra.toml", **fleets)) == []
    enter("ss3_survey_catch")
    assert "make its fleet type 1" in jaxfish.check("ssra.toml")[0]
    edit("data.ss", "3 1 1 1 0 survey", "1 1 1 1 0 survey")
    assert (
        jaxfish.check(config_of("ssra.toml", fleets={"all": {"catch": ["longline", "survey"]}}))
        == []
    )


def test_a_year_in_two_rows_is_not_told_to_lose_one(enter, refusal):
    enter("base")
    edit("catch.csv", "2010,1220", "2010,1000\n2010,220")
    assert "add them up" in refusal("check", "ssra.toml")


def test_an_assessments_config_is_sent_to_assess(enter, refusal):
    enter("catch_only_retrospective_fails")
    assert "Run it with jaxfish assess" in refusal("ssra", "assess.toml")


def test_assess_words_every_flag_as_a_key_that_it_takes():
    package = Path(jaxfish.__file__).parent
    sources = [
        p for stage in ("_methods", "_workflows/fit") for p in (package / stage).rglob("*.py")
    ]
    flags = {flag for path in sources for flag in re.findall(r'[ "](--[a-z-]+)', path.read_text())}
    flags -= {"--upper", "--parameters"}  # of meta and of evaluate, which are no stages
    assert len(flags) >= 9
    for flag in flags:
        section, key = re.match(r"Use (\w+)\.(\w+)", in_keys(f"Use {flag}.")).groups()
        schema = Stages.model_fields[section].annotation
        assert key in getattr(schema, "__args__", [schema])[0].model_fields
    assert in_keys("Add --smooth depth, or --factors depth if so.") == (
        'Add standardize.smooth = "depth", or standardize.factors = "depth" if so.'
    )


@pytest.mark.long
def test_a_collapsed_filter_in_an_assessment(enter):
    enter("base")
    config = config_of("ssra.toml", advice=False, diagnostics=False)
    failed = jaxfish.assess(config | {"sampling": {"method": "bootstrap", "particles": 200}})
    assert not failed.converged
    line = re.search(r"Use (.*?),", failed.checks[0].message)[1]
    assert jaxfish.assess(config | tomllib.loads(line)).converged
