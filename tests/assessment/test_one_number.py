"""A quantity has one value in a result, or each is labelled."""

import re
from contextlib import chdir

import numpy as np
import pytest

import jaxfish
from jaxfish._cli.main import main
from jaxfish._results.report import page, sentences, tables
from tests.helpers import ASSESSMENT, check, config_of, row

TERMS = {"interim_catch": {2021: 700, 2022: 710}, "advice_years": 3, "p_star": 0.3}
TERMS |= {"least_sigma": 0.5, "years": 20}


@pytest.fixture(scope="module")
def assessed():
    other = {"priors": {"steepness": {"uniform": [0.5, 0.7]}}}
    with chdir(ASSESSMENT / "base"):
        return jaxfish.assess(
            config_of("ssra.toml", diagnostics={"peels": 1}, sensitivities={"h": other})
        )


@pytest.fixture(scope="module")
def advised(assessed):
    return jaxfish.advise(assessed, **TERMS)


def test_status_and_reference_points_are_those_of_the_summary_everywhere(assessed):
    advice = sentences.advice_rows(assessed)["value"]
    for name in ("p_overfished", "p_overfishing"):
        assert advice[name] == row(assessed, name)["mean"]
    assert advice["f_target"] == row(assessed, "f_msy")["median"]
    assert advice["ssb_target"] == row(assessed, "ssb_msy")["median"]
    own = assessed.tables["prior_sensitivity"].query("change == 'none'").set_index("quantity")
    assert own["value"]["p_overfishing"] == pytest.approx(advice["p_overfishing"])
    whole = assessed.tables["retrospective"].query("peel == 0 and quantity == 'ssb'")
    assert (
        whole["median"].iloc[-1] == assessed.summary.query("quantity == 'ssb'")["median"].iloc[-1]
    )
    texts = [x.get_text() for x in jaxfish.figures(assessed)["kobe"].legends[0].get_texts()]
    over = sum(int(re.search(r"(\d+)%", x)[1]) for x in texts if "F >" in x)
    assert abs(over - 100 * advice["p_overfishing"]) <= 1


def test_the_priors_are_tested_on_the_limit_that_is_advised(assessed):
    result = jaxfish.advise(assessed, basis="spr_40")
    own = result.tables["prior_sensitivity"].query("change == 'none' and quantity == 'ofl'")
    assert own["value"].item() == pytest.approx(sentences.advice_rows(result)["value"]["ofl"], 1e-4)


def test_new_advice_leaves_no_older_one_in_the_checklist(assessed, advised):
    assert "acceptable catch from" in check(assessed, "agreement").message
    assert "acceptable catch" not in check(advised, "agreement").message


def test_each_catch_in_the_decision_table_has_the_risk_of_taking_it(advised):
    first = advised.tables["projections"].query("year == 2023").set_index(["scenario", "level"])
    catches = first["catch_to_set"]
    constant = jaxfish.advise(advised, catches=catches.tolist()).tables["kobe_matrix"]
    risks = 1 - constant.query("year == 2023").set_index("catch")["p_f_below_msy"]
    np.testing.assert_allclose(first["p_overfishing_if_set"], risks[catches], atol=1e-3)
    assert first["p_overfishing_if_set"]["constant_f", 1] == pytest.approx(0.5, abs=0.01)
    rule = sentences.advice_rows(advised)["value"]["control_rule_catch"]
    assert catches["control_rule"].item() == rule
    shown = next(tables.leading(advised)).cells.set_index("Option")
    assert shown.loc["F at 100% of Fmsy*", "Chance of overfishing in 2023"] == "50%"


def test_the_report_states_its_terms_and_its_matrices_start_in_the_advice_year(advised):
    html = page.report_files(advised)["report.html"].decode()
    assert re.search(r"Interim catch in 2022</td><td>710 ", html)
    assert re.search(r"Least sigma[^<]*</td><td>0.5<", html)
    for table in (x for x in tables.details(advised) if x.name == "kobe_matrix"):
        assert table.cells.columns[[1, -1]].tolist() == [2023, 2042]


@pytest.mark.parametrize("given", ["2021=nan", "2021=-1", "2021:catch=inf"])
def test_a_bad_interim_catch_gets_one_plain_message(assessed, tmp_path, capsys, given):
    assessed.save(tmp_path, report=False)
    assert main(["advise", str(tmp_path), "--interim-catch", given]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert re.search(r"key 'interim_catch\.2021(\.catch)?': \S+ is not allowed", line)
