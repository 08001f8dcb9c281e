"""Compositions as people have them: own bins, sexes, partitions and ageing errors."""

import re
import shutil
import tomllib
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from scipy import stats

import jaxfish
from jaxfish._methods.ssra.inputs.stock import read_inputs
from jaxfish._methods.ssra.problem import build_problem
from jaxfish._runtime.errors import Findings
from scripts import at_age_reference as reference

CASES = Path(__file__).parents[1] / "failing_inputs" / "compositions"
AGES, LENGTHS = "age_compositions", "length_compositions"


@pytest.fixture
def case(tmp_path, monkeypatch):
    def config(name="base", **tables):
        for folder in ("base", name):
            shutil.copytree(CASES / folder, tmp_path, dirs_exist_ok=True)
        monkeypatch.chdir(tmp_path)
        found = tomllib.loads(Path("ssra.toml").read_text())
        found["data"] |= tables
        return found

    return config


def given(role=AGES, name="base"):
    return pd.read_csv(CASES / name / f"{role}.csv")


def read(config):
    findings = Findings()
    return read_inputs(config, findings).tables, findings


def samples(config):
    return build_problem(read_inputs(config, Findings())).data.at_age.samples


def assert_same_model(config, expected):
    jax.tree.map(
        lambda x, y: np.testing.assert_allclose(x, y, atol=1e-6), samples(config), expected
    )


def refusal(config):
    with pytest.raises(jaxfish.InputError) as caught:
        jaxfish.check(config)
    (message,) = caught.value.problems
    return message


def follow(config, message, choice=0):
    key, value = re.findall(r'set model\.(\w+) = "(\w+)"', message)[choice]
    return config | {"model": config["model"] | {key: value}}


def bins_of(table, source, year):
    own = table[(table["source"] == source) & (table["year"] == year)]
    return own["age" if "age" in own else "length"].tolist()


def merged(table, edges, years, source="trawl"):
    kind, table = "age" if "age" in table else "length", table.copy()
    own = (table["source"] == source) & table["year"].isin(years)
    table.loc[own, kind] = np.array(edges)[np.searchsorted(edges, table[kind][own], "right") - 1]
    return table.groupby(["year", "source", kind, "sample_size"], as_index=False)["value"].sum()


def wide(table):
    keys = ["year", "source", "sample_size"]
    return table.pivot(index=keys, columns="age", values="value").reset_index()


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("older_than_the_plus_group", "aged 11 are counted in the model's plus group"),
        ("year_without_samples", "trawl has no fish in 2008"),
        ("year_of_missing_codes", "trawl has no fish in 2008"),
        ("ageing_matrix_in_percent", "read as percent"),
        ("by_sex", "sexes of trawl are added up"),
    ],
)
def test_what_is_unambiguous_is_the_base_with_a_note(case, name, note):
    expected, config = samples(case()), case(name)
    assert_same_model(config, expected)
    findings = read(config)[1]
    assert not findings.warnings and any(note in text for text in findings.notes)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("younger_than_the_model", "extend the life history"),
        ("ageing_mean_at_half_years", "Stock S"),
    ],
)
def test_what_is_ambiguous_gets_one_message_whose_remedy_gives_the_base(case, name, words):
    expected, config = samples(case()), case(name)
    message = refusal(config)
    assert words in message
    assert_same_model(follow(config, message), expected)
    assert not jaxfish.check(follow(config, message))


def test_readings_that_really_are_half_a_year_too_old_can_be_stated(case):
    config = case("ageing_mean_at_half_years")
    matrix = read(follow(config, refusal(config), 1))[0]["ageing_error"].set_index(
        ["age", "read_age"]
    )
    assert matrix["probability"][1, 1] == pytest.approx(0.5)


@pytest.mark.parametrize("shape", [lambda x: x, lambda x: x[x["value"] > 0], wide])
def test_early_samples_keep_their_own_plus_groups(case, shape):
    table = merged(merged(given(), range(1, 5), range(2014)), range(1, 7), range(2014, 2020))
    found, findings = read(case(age_compositions=shape(table)))
    assert [bins_of(found[AGES], "trawl", x)[-1] for x in (2013, 2014, 2019, 2020)] == [4, 6, 6, 8]
    said = " ".join(findings.warnings + findings.notes)
    assert "2010-2013 stop at age 4" in said and "2014-2019 stop at age 6" in said


def test_a_small_plus_group_is_kept_where_other_samples_end_in_zeros(case):
    table = merged(given(), range(1, 8), [2010])
    table.loc[table.eval("source == 'trawl' and year == 2025 and age == 8"), "value"] = 0
    assert bins_of(read(case(age_compositions=table))[0][AGES], "trawl", 2010)[-1] == 7
    sparse = table.query("value > 0")
    assert bins_of(read(case(age_compositions=sparse))[0][AGES], "trawl", 2010)[-1] == 8


def test_a_guessed_plus_group_can_be_confirmed_or_denied(case):
    config = case(age_compositions=given(name="plus_group_changes"))
    (warning,) = jaxfish.check(config)
    marked = given(name="plus_group_changes").astype({"age": str})
    early = (marked["source"] == "trawl") & (marked["year"] <= 2017) & (marked["age"] == "5")
    marked.loc[early, "age"] = "5+"
    for other, last in (
        (follow(config, warning), 5),
        (follow(config, warning, 1), 8),
        (case(age_compositions=marked), 5),
        (case(age_compositions=wide(marked).fillna({"5+": 0})), 5),
    ):
        found, findings = read(other)
        assert bins_of(found[AGES], "trawl", 2012)[-1] == last and not findings.warnings
        assert bins_of(found[AGES], "trawl", 2018) == list(range(1, 9))


@pytest.mark.parametrize("shape", [lambda x: x, lambda x: x[x["value"] > 0]])
def test_wider_length_bins_are_kept(case, shape):
    found, findings = read(case(length_compositions=shape(given(LENGTHS, "bins_change"))))
    assert set(np.diff(bins_of(found[LENGTHS], "hook", 2015))) == {10}
    assert set(np.diff(bins_of(found[LENGTHS], "hook", 2021))) == {5}
    assert "2012, 2015, 2018" in " ".join(findings.warnings + findings.notes)


@pytest.mark.parametrize("more", [0, 1])
@pytest.mark.parametrize("shape", [lambda x: x, wide, lambda x: x[x["value"] > 0]])
def test_grouped_ages_are_grouped_with_or_without_a_zero(case, shape, more):
    table = merged(given().query("source == 'trawl'"), [1, 2, 3, 5, 8], range(2030))
    found, findings = read(case(age_compositions=shape(table.assign(value=table["value"] + more))))
    assert bins_of(found[AGES], "trawl", 2020) == [1, 2, 3, 5, 8]
    assert "bins 1, 2, 3, 5, 8" in " ".join(findings.warnings + findings.notes)


@pytest.mark.parametrize("stock", ["gag", "tilefish", "vermilion_snapper", "red_snapper"])
def test_real_tables_without_their_zeros_raise_no_alarm(shared, stock, monkeypatch):
    monkeypatch.chdir(shared / "cases" / stock / "with_compositions")
    config = tomllib.loads(Path("ssra.toml").read_text())
    config["data"] |= {x: pd.read_csv(f"{x}.csv").query("value > 0") for x in (AGES, LENGTHS)}
    found, findings = read(config)
    assert not findings.warnings and "layout" not in found[AGES] and "layout" not in found[LENGTHS]


def test_discards_are_left_out_by_name_or_fitted_to_their_fleet(case):
    expected, config = samples(case()), case("discards_among_landings")
    assert_same_model(config, expected)
    (warning,) = jaxfish.check(config)
    assert "hook in 2011 are left out" in warning and "discarded fish" in warning
    table = given(LENGTHS, "discards_among_landings")
    assert_same_model(
        case(length_compositions=table.rename(columns={"partition": "Part"})), expected
    )
    table.loc[table["partition"] == 1, "source"] = "released"
    config["data"] |= {LENGTHS: table, "catch": given("catch").assign(released=5.0)}
    config["fleets"]["released"] = {"partition": "discarded", "selectivity": {"shape": "dome"}}
    assert set(read(config)[0][LENGTHS].query("year == 2011")["source"]) == {"released"}


def test_all_is_landed_only_where_nothing_is_discarded(case):
    table = given(LENGTHS)
    table["partition"] = np.where(table["year"] < 2016, "all", "retained")
    assert_same_model(case(length_compositions=table), samples(case()))
    table.loc[table["year"] == 2024, "partition"] = "Discard"
    assert set(read(case(length_compositions=table))[0][LENGTHS]["year"]) == {2018, 2021}
    assert "not a partition" in refusal(case(length_compositions=table.assign(partition=3)))


def test_fish_are_counted_into_samples_whose_size_is_their_trips(case):
    expected, fish = samples(case()), given(name="one_row_a_fish")
    assert_same_model(case("one_row_a_fish"), expected)
    fish["total_length"] = 40
    fish["Trip ID"] = [f"t{k % 5}" for k in range(len(fish))]
    unread = pd.DataFrame({"year": [2010], "source": "trawl", "age": np.nan, "Trip ID": "t9"})
    found, findings = read(case(age_compositions=pd.concat([fish, unread])))
    assert set(found[AGES]["sample_size"]) == {5} and "each fish" not in str(findings.warnings)
    np.testing.assert_allclose(found[AGES]["value"], read(case())[0][AGES]["value"])


@pytest.mark.parametrize("name", ["count", "N", "Freq", "something"])
def test_counts_under_another_name_are_not_taken_for_fish(case, name):
    table = given().rename(columns={"value": name})
    assert "no column 'value'" in refusal(case(age_compositions=table))


def test_measured_lengths_are_put_in_round_bins(case):
    lengths = np.random.default_rng(0).normal(45, 8, 400).round(1)
    fish = pd.DataFrame(
        {"year": 2020, "source": "hook", "length": lengths, "tow": np.arange(400) % 9}
    )
    found = read(case(length_compositions=fish))[0][LENGTHS]
    edges = np.r_[found["length"], np.inf]
    assert set(np.diff(edges[:-1])) == {2}
    np.testing.assert_allclose(400 * found["value"], np.histogram(lengths, edges)[0])


@pytest.mark.parametrize(
    ("factor", "words"), [(1 / 2.54, "smaller than almost any"), (1.8, "larger")]
)
def test_lengths_in_another_unit_are_asked_about(case, factor, words):
    table = given(LENGTHS)
    (warning,) = jaxfish.check(case(length_compositions=table.eval("length = length * @factor")))
    assert words in warning and "unit" in warning


def test_a_sample_without_an_ageing_error_is_named(case):
    errors = given("ageing_error").assign(source="trawl", first_year=2012)
    with pytest.raises(jaxfish.InputError, match=r"(?s)survey in 2014.*trawl in 2010-2011"):
        jaxfish.check(case(ageing_error=errors))


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("by_name", [False, True])
def test_own_bins_and_ageing_errors_have_the_density_that_scipy_gives(by_name):
    values, stock, config = reference.replicate(0)
    before = reference.log_density(values, config)
    plain, usual = config["data"][AGES], config["data"]["ageing_error"]
    table = merged(plain, [1, 2, 3, 5], range(2016))
    early = (table["source"] == "trawl") & (table["year"] < 2018)
    if by_name:
        table["ageing_error"] = np.where(early, 2, 1)
        errors = [usual.assign(ageing_error=1), usual.assign(ageing_error=2, sd=0.9)]
    else:
        errors = [usual, usual.assign(source="trawl", last_year=2017, sd=0.9)]
    config["data"] |= {AGES: table, "ageing_error": pd.concat(errors)}
    config["model"]["absent_ages"] = "merged"

    def term(own, year, sd):
        own = own[(own["source"] == "trawl") & (own["year"] == year)]
        law = stats.norm(reference.AGES[:, None] + 0.5, np.reshape(sd, (-1, 1)))
        p = stock["trawl"][year - 2006] @ np.diff(law.cdf(np.r_[-np.inf, own["age"][1:], np.inf]))
        p = (p / p.sum() + 1e-4) / (1 + 1e-4 * len(p))
        alpha = values["composition_theta[trawl ages]"] * 40 * p
        return stats.dirichlet_multinomial.logpmf(own["value"], alpha, 40)

    change = sum(term(table, x, 0.9) - term(plain, x, usual["sd"]) for x in range(2010, 2018))
    model = jaxfish.models.ssra(config)
    found = jax.jit(lambda values: log_density(model, (), {}, values)[0])(values)
    assert found == pytest.approx(before + change, abs=1e-8, rel=0)


def two_sexes(case, table):
    life = given("life_history")
    life = pd.concat([life.assign(sex="Female"), life.assign(sex="Male", maturity=0)])
    return case(life_history=life, age_compositions=table)


def test_sexes_with_one_size_are_one_sample_and_with_their_own_are_two(case):
    table = given(name="by_sex").query("source == 'trawl'")
    (joint, _), female = samples(two_sexes(case, table)), (table["sex"] == "F").to_numpy()
    np.testing.assert_allclose(joint.counts[:, :8].ravel(), table["value"][female])
    np.testing.assert_allclose(joint.counts[:, 8:].ravel(), table["value"][~female])
    assert not joint.reading[:, 0, 8:].any() and not joint.reading[:, 1, :8].any()
    np.testing.assert_allclose(joint.reading.sum(2), 1)
    assert "layout" not in read(two_sexes(case, table))[0][AGES]

    own = table.assign(sample_size=np.where(female, 30, 12))
    found = read(two_sexes(case, own))[0][AGES].groupby(["layout", "year", "sex", "sample_size"])
    assert {(key[2], key[3]) for key in found.groups} == {("female", 30), ("male", 12)}
    np.testing.assert_allclose(found["value"].sum(), 1)
    assert set(read(case(age_compositions=own))[0][AGES]["sample_size"]) == {42}


def test_sexes_that_each_add_up_to_one_tell_nothing_of_their_ratio(case):
    table = given(name="by_sex")
    table["value"] /= table.groupby(["source", "year", "sex"])["value"].transform("sum")
    assert read(two_sexes(case, table))[0][AGES].groupby("layout")["sex"].nunique().max() == 1


def test_numbered_sexes_are_ambiguous_only_in_a_model_of_two(case):
    table = given(name="by_sex").replace({"sex": {"F": "1", "M": "2"}})
    assert_same_model(case(age_compositions=table), samples(case()))
    assert "Write female, male or unsexed" in refusal(two_sexes(case, table))


@pytest.mark.long
def test_layouts_are_fitted_reported_and_carried_on_into_the_future(case, tmp_path):
    sexed, early = given(name="by_sex"), given(name="plus_group_changes").assign(sex="U")
    config = two_sexes(case, pd.concat([early.query("year < 2018"), sexed.query("year >= 2018")]))
    jaxfish.ssra(config, method="mode").save(tmp_path / "out")
    fit = jaxfish.load(tmp_path / "out")
    cells = fit.tables["fitted_compositions"].query("kind == 'age' and source == 'trawl'")
    assert cells["layout"].unique().tolist() == ["2010-2017, both", "2018-2025, female and male"]
    np.testing.assert_allclose(cells.groupby("year")[["observed", "fitted"]].sum(), 1)
    assert fit.converged and np.corrcoef(cells["observed"], cells["fitted"])[0, 1] > 0.8

    def telling(seen):
        last = seen.age_compositions["trawl"][-1]
        return 100 + last[5:].sum() + 1000 * last[:5].sum()

    config = {"fit": fit, "years": 3, "interim_catch": {2026: {"trawl": 100, "hook": 30_000}}}
    tables = jaxfish.mse(config, rules={"telling": telling}, replicates=256).tables
    np.testing.assert_allclose(
        tables["futures"].query("quantity == 'catch' and year > 2026")["value"], 140
    )
    first = tables["trajectories_by_fleet"].query("year == 2026").set_index("fleet")["median"]
    last = fit.summary.query("quantity == 'fleet_catch' and label == 'hook'")["median"].iloc[-1]
    # A fish weighs about what it did the year before, when 45,000 were caught.
    np.testing.assert_allclose(first[["trawl", "hook"]], [100, last * 30 / 45], rtol=0.15)
