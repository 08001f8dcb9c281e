"""Bad input is refused by name before anything compiles, with every problem listed at once."""

import re
import shutil

import pytest

import jaxfish
from jaxfish._cli.main import main
from jaxfish._runtime.engine import Engine
from tests.helpers import EXAMPLES

FAULTS = [
    ("catch.csv", r"\n2001,.*", "", "catch.csv, column 'year'.*no row for 2001"),
    ("catch.csv", r"\n2003,", "\n2003,-", r"catch.csv, row \d+, column 'catch'.*negative catch"),
    ("catch.csv", r"\Z", "2025,1\n", "catch.csv, row .*duplicate of row"),
    ("life_history.csv", r"\n4,.*", "", "life_history.csv, column 'age'.*gap.*age 4"),
    ("life_history.csv", r"0\.0179862", "1.8", "life_history.csv, row 2, column 'maturity'.*range"),
    (
        "life_history.csv",
        r"0\.0474259",
        "-1",
        "life_history.csv, row 2, column 'selectivity'.*range",
    ),
    ("indices.csv", r"\n1999,", "\n1990,", "indices.csv, row 2, column 'year'.*outside 1996-2025"),
    (
        "tows.csv",
        r"2005,north",
        "2005,nroth",
        "tows.csv, row 2, column 'stratum'.*Did you mean 'north'",
    ),
    ("assess.toml", r"\[0.2, 0.7\]", "[0.7, 0.2]", "key 'priors.sigma_r'.*reversed"),
    ("assess.toml", r"sigma_r = \{", "sigmar = {", "key 'priors.sigmar'.*Did you mean 'sigma_r'"),
    ("assess.toml", r"\[0.4, 0.95\]", "[0.2, 0.95]", r"key 'priors.steepness'.*above 0\.2"),
    ("assess.toml", r"p_star", "pstar", "key 'advice.pstar'.*Did you mean 'p_star'"),
    ("assess.toml", r"\[1e6, 5e7\]", "[10, 500]", "catch of 1996.*different units"),
]


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.setattr(Engine, "compile", lambda *_, **__: pytest.fail("compiled"))
    return shutil.copytree(EXAMPLES / "assessment", tmp_path / "stock") / "assess.toml"


def damage(config, name, old, new):
    text, count = re.subn(old, new, (config.parent / name).read_text(), count=1)
    assert count == 1
    (config.parent / name).write_text(text)


@pytest.mark.parametrize(("name", "old", "new", "message"), FAULTS)
def test_each_fault_exits_2_with_the_text_of_the_exception(name, old, new, message, config, capsys):
    damage(config, name, old, new)
    with pytest.raises(jaxfish.InputError, match=message) as caught:
        jaxfish.assess(config)
    assert main(["assess", str(config), "--out", str(config.parent / "out")]) == 2
    assert capsys.readouterr().err == f"error: {caught.value}\n"
    assert not (config.parent / "out").exists()


def test_check_lists_every_problem(config, capsys):
    assert main(["check", str(config)]) == 0
    for name, old, new, _ in FAULTS[:9]:
        damage(config, name, old, new)
    assert main(["check", str(config)]) == 2
    text = capsys.readouterr().err
    assert [message for *_, message in FAULTS[:9] if not re.search(message, text)] == []


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--particles", "5e8"], r"only [\d,]+ fit in memory"),
        (["--method", "bootstrap", "--particles", "1e12"], "to 1,000,000,000"),
        (["--seed", "-1"], "seed is -1"),
        (["--device", "gpu"], "finds no such device"),
    ],
)
def test_impossible_requests_are_refused_at_once(flags, message, config, capsys):
    if "gpu" in flags and not Engine().on_cpu:
        pytest.skip("this machine has a GPU")
    stock = EXAMPLES / "simulated_stock" / "ssra.toml"
    assert main(["ssra", str(stock), "--out", str(config.parent / "out"), *flags]) == 2
    assert re.search(message, capsys.readouterr().err)
