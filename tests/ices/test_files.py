"""Lowestoft files as groups save them, and what is wrong with some."""

import re

import jax
import numpy as np
import pytest

import jaxfish
from jaxfish._methods.ices.inputs.stock import read_stock
from jaxfish._methods.ices.stock_model import IcesModel
from jaxfish._runtime.errors import Findings
from scripts.ices_example import EXAMPLE
from scripts.ices_variants import edited
from tests.helpers import edit


def model_in(folder):
    return IcesModel(read_stock(folder, Findings()), Findings())


def assert_is_the_example(folder):
    own, usual = model_in(folder), model_in(EXAMPLE)
    assert own.design == usual.design
    jax.tree.map(np.testing.assert_allclose, own.data, usual.data)


def rewritten(path, change):
    path.write_bytes(change(path.read_text()).encode())


def numbers(change):
    """Of each line that holds only numbers."""
    return lambda text: re.sub(r"(?m)^[-\d][-\d.e+ ]*$", lambda x: change(x[0]), text)


@pytest.mark.parametrize(
    "change",
    [
        numbers(lambda x: x.replace(" ", "\t") + "\t\t"),
        numbers(lambda x: x.replace(" ", ",") + ",,"),
        numbers(lambda x: "  " + x.replace(" ", " , ")),
        numbers(lambda x: x + " 7" * (x.count(" ") > 4)),
        lambda x: "\ufeff" + x.replace("\n", "\r\n") + "\r\n\r\n\x1a",
        lambda x: re.sub(r"(?m)(?<=\d )-1(?= |$)(?<!-1 -1)", "NA", x),
    ],
    ids=["tabs", "commas", "spaced commas", "a trailing column", "windows", "NA"],
)
def test_other_ways_of_saving_read_the_same(change, tmp_path):
    for path in edited(tmp_path, {}).glob("*.dat"):
        rewritten(path, change)
        path.rename(path.with_name(path.name.upper()))
    assert_is_the_example(tmp_path)


def test_the_short_forms_an_effort_and_an_index_file_read_the_same(tmp_path):
    (edited(tmp_path, {}) / "pf.dat").write_text("F\n1 7\n1991 2025\n1 6\n5\n" + "0.2\n" * 35)
    (tmp_path / "pm.dat").write_text("M\n1 8\n1980 2030\n1 6\n1\n" + ("0.2 " * 6 + "\n") * 51)
    doubled = numbers(
        lambda x: " ".join(str(2 * float(k)) for k in x.split()) if x.count(" ") == 5 else x
    )
    rewritten(tmp_path / "survey.dat", doubled)
    paths = [x.rename(x.with_name(f"stock-{x.stem}.txt")) for x in sorted(tmp_path.glob("*.dat"))]
    listed = [f"C:\\work\\{x.name}" for x in paths if "survey" not in x.name]
    (tmp_path / "index.txt").write_text("\n".join(["A stock", "1", *listed]))
    assert_is_the_example(tmp_path)
    edit(tmp_path / "stock-sw.txt", "1 4\n", "1 3\n")
    with pytest.raises(
        jaxfish.InputError, match=r"stock-sw.txt, line 2: stock-cw.txt has the code 3"
    ):
        jaxfish.check(tmp_path)


def test_a_zero_is_a_gap_and_a_survey_may_run_past_the_catch():
    model = model_in(EXAMPLE)
    catch, spring = (x.seen for x in model.data.cells[:2])
    assert model.years[-1] == 2025 and catch.shape == (6, 34) and catch.sum() == 6 * 34 - 1
    assert spring.shape == (5, 30) and spring.sum() == 5 * 29 - 1 and not jaxfish.check(EXAMPLE)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("cn.dat", "1991 2024", "1991 2025", r"cn.dat, line 39: the file ends before row 35"),
        ("cn.dat", "1991 2024", "1992 2024", r"cn.dat, line 39: .* ends at line 38"),
        ("cn.dat", "1 6\n1\n", "1 6\n4\n", r"cn.dat, line 5: expected the code"),
        ("cn.dat", "1991 2024", "1991 999999", r"cn.dat, line 3: expected the first and last year"),
        ("nm.dat", "0.5 0.3", "0,5 0,3", r"nm.dat, line 6: a comma seems to be a decimal mark"),
        ("nm.dat", "0.5 0.3", "0.5", r"nm.dat, line 6: expected 6 .* has 5"),
        ("nm.dat", "0.5 0.3", "0.5 -1", r"nm.dat, line 6: age 2 in 1991 needs a value"),
        ("pf.dat", "0.2", "0,2", r"pf.dat, line 6: expected 1 "),
        ("mo.dat", "0.95", "95", r"mo.dat, line 6: age 4 in 1991 needs a value from 0 to 1"),
        ("mo.dat", "1991 2025", "1991 2024", r"mo.dat, line 3: it has 1991 to 2024"),
        ("mo.dat", "1 6\n2", "0 5\n2", r"mo.dat, line 4: it has ages 0 to 5"),
        ("mo.dat", " 1 1\n", " 1 1\n#' @weight\n", r"mo.dat, line 7: .* attributes in R"),
        ("survey.dat", "1996 2025", "1997 2025", r"survey.dat, line 36: expected a survey's name"),
        ("survey.dat", "0.75 0.85", "9 10", r"survey.dat, line 39: expected the survey's start"),
        ("survey.dat", "1 -1 -1 -1 -1 -1", "-1 -1 -1 -1 -1 -1", r"line 28: an effort of -1"),
        ("survey.dat", "2 4\n", "2 x\n", r"survey.dat, line 40: expected a number .* 'x'"),
        ("model.cfg", "2 2 2 2 2 -1\n", "", r"line 3, \$keyVarObs: expected 4 rows, not 3"),
        ("model.cfg", "2 2 2 2 2 -1", "2 2 -1 2 2 -1", r"line 5, \$keyVarObs: every age"),
        ("model.cfg", "2 4\n", "2 9\n", r"line 19, \$fbarRange"),
        ("model.cfg", "$fbarRange", "$fbarrange", r"line 18, .* Did you mean 'fbarRange'"),
        (
            "model.cfg",
            "$fbarRange",
            "$maxAge\n5\n$fbarRange",
            r"cn.dat, line 3: catch has ages 1 to 6",
        ),
    ],
)
def test_a_fault_is_refused_with_its_file_and_line(name, old, new, message, tmp_path):
    edit(edited(tmp_path, {}) / name, old, new)
    with pytest.raises(jaxfish.InputError, match=message):
        jaxfish.check(tmp_path)


def test_every_option_that_is_not_built_is_named_at_once(tmp_path):
    keys = {
        "fracMixN": "0.1",
        "matureModel": "1",
        "stockRecruitmentModelCode": "90",
        "fracMixF": "0",
    }
    with pytest.raises(jaxfish.InputError) as raised:
        jaxfish.check(edited(tmp_path, keys | {"obsLikelihoodFlag": '"ALN" "LN" "LN" "LN"'}))
    named = [
        re.search(r"line \d+, \$(\w+): jaxfish does not have", x)[1] for x in raised.value.problems
    ]
    assert named == ["fracMixN", "matureModel", "stockRecruitmentModelCode", "obsLikelihoodFlag"]


def test_seeded_damage_gives_a_model_or_a_message(tmp_path):
    rng, outcomes = np.random.default_rng(0), set()
    paths = sorted([*edited(tmp_path, {}).glob("*.dat"), tmp_path / "model.cfg"])
    for _ in range(200):
        text = (path := paths[rng.integers(len(paths))]).read_text()
        words = re.split(r"(\s+)", text)
        place = 2 * rng.integers(min(len(words) // 2, rng.choice([30, 9999])))
        words[place] = rng.choice(
            ["", "-1", "0", "NA", "1e99", "9999", "7", "0.5", "x", "\n", "$a", "#"]
        )
        path.write_text("".join(words[: None if rng.random() < 0.9 else place]))
        try:
            outcomes.add(np.isfinite(model_in(tmp_path).first_target().center).all())
        except jaxfish.InputError as error:
            outcomes.add(str(tmp_path) in str(error) and "refused")
        path.write_text(text)
    assert outcomes == {True, "refused"}
