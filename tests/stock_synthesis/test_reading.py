"""Damaged and unusual folders."""

import re
import time

import numpy as np
import pytest

import jaxfish
from jaxfish._cli.main import main
from scripts.synthesis_options import VARIANTS, long
from scripts.synthesis_variants import edited
from tests.helpers import edit, files_in


def refusal(folder, call=jaxfish.check, **keys):
    with pytest.raises(jaxfish.InputError) as caught:
        call(folder, **keys)
    return str(caught.value)


def line_of(path, comment):
    return path.read_text().partition(f" # {comment}\n")[0].count("\n") + 1


@pytest.fixture
def folder(tmp_path):
    return edited(tmp_path / "model", {})


@pytest.mark.parametrize("name", ["starter.ss", "data.ss", "control.ss", "forecast.ss"])
def test_a_file_that_is_cut_short_is_named_with_its_last_line(name, folder):
    lines = (folder / name).read_text().splitlines()
    (folder / name).write_text("\n".join(lines[: len(lines) // 2]))
    assert re.search(f"{name}, line {len(lines) // 2}: .* the file ends", refusal(folder))


def test_a_missing_number_is_found_on_its_own_line(folder):
    edit(folder / "control.ss", "1 70 38 0 0 0 -3", "1 70 38 0 0 -3")
    assert f"control.ss, line {line_of(folder / 'control.ss', 'maturity')}:" in refusal(folder)


def test_a_missing_file_and_one_in_another_case_are_told_apart(folder):
    (folder / "data.ss").rename(folder / "Data.SS")
    assert re.search("starter.ss, line 3: .* only Data.SS", refusal(folder))
    (folder / "Data.SS").unlink()
    assert "starter.ss, line 3: there is no data.ss" in refusal(folder)


def test_an_older_version_is_refused(folder):
    edit(folder / "control.ss", "#V3.30", "#V3.24U")
    assert "control.ss, line 1: a file of Stock Synthesis 3.24" in refusal(folder)


def test_a_start_outside_its_bounds_is_refused(folder):
    edit(folder / "control.ss", "5 14 9.5", "5 14 15")
    line = line_of(folder / "control.ss", "log R0")
    assert re.search(rf"control.ss, line {line}: .*SR_LN\(R0\).*bounds", refusal(folder))


def test_the_parameter_file_of_another_model_is_refused(folder):
    assert "no ss3.par or ss.par" in refusal(folder, jaxfish.fit, method="evaluate")
    (folder / "ss.par").write_text("# Number of parameters = 1\n# MGparm[1]:\n0.2\n")
    message = refusal(folder, jaxfish.fit, method="evaluate")
    assert re.search("ss.par, line 3: this has 1 values of MGparm, and .* has 22", message)


def test_all_options_that_are_not_built_are_listed_at_once(tmp_path):
    edits = {
        "basis of depletion": "5 1",
        "cycle, bounds and stated deviations": "2 -5 5 0\n" + long(0, 0),
        "share of females": long(0.3, varies="0 0 0 0 0 1 2") + "\n0.1 0.9 0.4 0 0 0 -3",
    }
    message = refusal(edited(tmp_path, edits))
    named = re.findall(r"(\w+).ss, line \d+: jaxfish does not have", message)
    assert sorted(named) == ["control", "control", "starter"], message


@pytest.mark.parametrize("command", ["fit", "assess"])
def test_nothing_is_written_into_the_folder(command, folder):
    before = files_in(folder)
    assert main([command, str(folder), "--out", str(folder / "out")]) == 2
    assert files_in(folder) == before


@pytest.mark.parametrize("name", VARIANTS)
def test_seeded_damage_gives_an_answer_or_a_message_and_quickly(name, tmp_path):
    files = sorted(edited(tmp_path, VARIANTS[name]).glob("*.ss"))
    rng, refused = np.random.default_rng(list(name.encode())), 0
    strays = ["", "0", "1", "-1", "2", "7", "0.5", "-9999", "999999999", "1e308", "x", "nan", "3 3"]
    for _ in range(40):
        text = (path := files[rng.choice(4, p=[0.5, 0.2, 0.2, 0.1])]).read_text()
        lines = [x.partition("#")[0].split() for x in text.splitlines()]
        words = lines[rng.choice(np.flatnonzero(list(map(len, lines))))]
        words[rng.integers(min(len(words), 14))] = rng.choice(strays)
        path.write_text("\n".join(map(" ".join, lines)))
        started = time.process_time()
        try:
            jaxfish.check(tmp_path)
        except jaxfish.InputError as error:
            refused += 1
            assert re.search(r"\.ss, line \d+", str(error)), error
        assert time.process_time() - started < 10
        path.write_text(text)
    assert refused > 10
