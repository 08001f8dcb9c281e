"""Advice on a panel's terms, against a stock that the tests move on themselves.

Every draw is the same and future recruits are on the curve, so each answer is exact.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import brentq, fsolve, minimize_scalar

import jaxfish
from jaxfish._cli.main import main
from jaxfish._results.report import tables
from jaxfish._workflows.advice.forecast import DRAWS
from jaxfish._workflows.advice.rebuilding import rebuilding
from tests.helpers import ASSESSMENT, check, config_of
from tests.reference import Truth

FOLDER = ASSESSMENT / "trace_catch_sets_reference_points"
LIFE = pd.read_csv(ASSESSMENT / "base" / "life_history.csv")
CATCH = pd.read_csv(ASSESSMENT / "base" / "catch.csv").rename(columns={"catch": "longline"})
CATCH["seine"] = np.linspace(10, 120, 20)
near = pytest.approx


def two_fleets(**sections):
    data = {"catch": CATCH, "life_history": LIFE, "indices": ASSESSMENT / "base" / "indices.csv"}
    return config_of(FOLDER / "closed.toml", data=data | sections.pop("data", {}), **sections)


@pytest.fixture(scope="module")
def fit():
    return jaxfish.ssra(two_fleets())


@pytest.fixture(scope="module")
def known(fit):
    """At the priors' medians, with a sigma_r of nothing."""
    settings = fit.run["settings"] | {"priors": fit.run["settings"]["priors"] | {"sigma_r": 1e-9}}
    return replace(fit, posterior=fit.posterior * 0, run=fit.run | {"settings": settings})


class Stock:
    def __init__(self):
        self.truth = Truth(LIFE, np.sqrt(3e5 * 5e6), 0.75, fleets=("selectivity", "juveniles"))
        self.f = []
        for catch in CATCH[["longline", "seine"]].to_numpy():
            self.take(catch)

    def ahead(self, *f):
        run = self.truth.project([*self.f, *f], np.zeros(len(self.f) + len(f) - 1))
        return {name: x[-1] for name, x in run.items()}

    def take(self, catch):
        self.f.append(fsolve(lambda f: self.ahead(f)["catch"] - catch, [0.1, 0.01], xtol=1e-11))

    def shares(self, years=slice(17, 20)):
        return np.sum(self.f[years], 0) / np.sum(self.f[years])

    def settled(self, f, level=1.0):
        run = self.truth.project([f] * 300, [np.log(level)] * 299)
        return {name: x[-1] for name, x in run.items()}

    def f_msy(self, by_fleet, level=1.0):
        def loss(f):
            return -self.settled(by_fleet(f), level)["catch"].sum()

        return minimize_scalar(loss, bounds=(0.05, 1.5), options={"xatol": 1e-6}).x


def values(result, basis="msy"):
    rows = result.tables["advice"].query("basis == @basis").fillna({"year": 0})
    return rows.set_index(["quantity", "year"])["value"]


def fleets(result, quantity, year):
    rows = result.tables["advice_by_fleet"].set_index(["basis", "quantity", "year"]).sort_index()
    return rows.loc["msy", quantity, year]


def test_interim_catches_then_several_years_of_buffered_advice(known):
    interim = {2021: {"longline": 1500, "seine": 0.001}, 2022: 700}
    advised = jaxfish.advise(
        known, interim_catch=interim, advice_years=3, least_sigma=0.5, discard_fleets=["seine"]
    )
    stock, found = Stock(), values(advised)
    at_msy, usual = stock.shares() * stock.f_msy(stock.shares().__mul__), CATCH.iloc[17:, 1:].sum()
    stock.take([1500, 0.001])
    stock.take(700 * usual.to_numpy() / usual.sum())
    rested = advised.tables["projections"].query("scenario == 'constant_catch' and level == 0")
    assert rested["catch_median"].tolist() == near([1500.001, 700] + [0] * 10)
    for year in (2023, 2024, 2025):
        limit, buffer = stock.ahead(at_msy), np.exp(0.5 * stats.norm.ppf(0.4))
        assert found["ofl", year] == near(limit["catch"].sum(), rel=1e-4)
        assert found["abc", year] == near(buffer * limit["catch"].sum(), rel=1e-4)
        by_kind = [found[f"abc_{kind}", year] for kind in ("landings", "discards")]
        assert by_kind == near(buffer * limit["catch"], rel=1e-4)
        caught = stock.truth.mortality(at_msy)[0] * limit["numbers"] * -np.expm1(-limit["z"])
        numbers = (caught / limit["z"]).sum((1, 2))
        assert fleets(advised, "ofl", year)["numbers"].tolist() == near(numbers, rel=1e-4)
        stock.take(buffer * limit["catch"])


def test_a_proxy_s_equilibrium_and_rebuilding(known):
    advised = jaxfish.advise(known, basis="spr_40", interim_catch={2021: 2500}, rebuild_by=2026)
    stock, found = Stock(), values(advised, "spr_40")
    shares, usual = stock.shares(), CATCH.iloc[17:, 1:].sum().to_numpy()
    settled = stock.settled(shares * found["f_target", 0])
    assert found["ssb_equilibrium", 0] == near(settled["ssb"], rel=1e-4)
    assert found["ssb_target", 0] == near(0.4 * stock.truth.unfished()[1])
    stock.take(2500 * usual / usual.sum())
    f = brentq(lambda f: stock.ahead(*[shares * f] * 5)["depletion"] - 0.4, 0, 2)
    assert found["f_rebuild", 2026] == near(f, abs=2e-4)
    for _ in range(4):
        stock.take(found["catch_rebuild", 2026] * usual / usual.sum())
    assert stock.ahead([0, 0])["depletion"] == near(0.4, abs=1e-3)
    hopeless = jaxfish.advise(known, interim_catch={2021: 1e5}, rebuild_by=2023)
    assert {check(hopeless, name).status for name in ("rebuilding", "interim_catch")} == {"warn"}
    assert "f_rebuild" not in set(hopeless.tables["advice"]["quantity"])


@pytest.mark.parametrize("wider", [1, 1000])
def test_rebuilding_meets_its_probability(fit, wider, monkeypatch):
    """To a draw or so, even if one wild draw of the overfishing limit widens the search."""

    def search(forecast, last_year, lanes, highest):
        highest["catch_rebuild"] *= wider
        return rebuilding(forecast, last_year, lanes, highest)

    monkeypatch.setattr("jaxfish._workflows.advice.tables.rebuilding", search)
    advised = jaxfish.advise(fit, rebuild_by=2032, rebuild_probability=0.7)
    last = advised.tables["projections"].query("year == 2032").set_index("scenario")
    assert last["p_ssb_above_msy"][["f_rebuild", "catch_rebuild"]].tolist() == near(
        [0.7] * 2, abs=2 / DRAWS
    )


def test_the_decision_table_and_the_terminal_are_on_the_chosen_basis(fit):
    """By their definitions, the acceptable catch has a risk of P*, and a plan just rebuilds."""
    terms = {"basis": "spr_40", "p_star": 0.3, "rebuild_by": 2032, "rebuild_probability": 0.7}
    advised = jaxfish.advise(fit, **terms)
    rows = next(tables.leading(advised)).cells.set_index("Option")
    risk = rows["Chance of overfishing in 2021"]["The acceptable catch, held"]
    assert float(risk.rstrip("%")) == near(30, abs=2)  # the fleets share it a little differently
    low = rows["Chance of SSB below the target in 2032"]
    assert low[["The F that rebuilds*", "The catch that rebuilds"]].tolist() == ["30%"] * 2
    assert "Chance of overfishing (SPR 40%)" in set(tables.headline(advised)["Quantity"])


def test_a_fixed_catch_leaves_the_rest_of_f(known):
    advised, stock = jaxfish.advise(known, fixed_catch={"seine": 200}), Stock()
    target = values(advised)["f_target", 0]
    f = brentq(lambda f: stock.ahead([target - f, f])["catch"][1] - 200, 0, target)
    limit = stock.ahead([target - f, f])["catch"]
    assert fleets(advised, "ofl", 2021)["weight"].tolist() == near(limit, rel=1e-5)
    rested = advised.tables["projections"].query("scenario == 'constant_catch' and level == 0")
    assert rested["catch_median"].tolist() == near([200] * 10)
    assert check(advised, "fixed_catch").status == "pass"
    greedy = jaxfish.advise(known, fixed_catch={"seine": 900}, least_sigma=3, p_star=0.1)
    assert check(greedy, "fixed_catch").status == "warn"


@pytest.mark.long
def test_shares_of_the_catch_set_the_reference_points_too(known):
    advised, stock = jaxfish.advise(known, fleet_shares={"longline": 0.7, "seine": 0.3}), Stock()

    def divided(f, catch_at):
        def gap(part):
            catch = catch_at([f - part, part])["catch"]
            return catch[1] / catch.sum() - 0.3

        return np.array([f, 0]) + np.array([-1, 1]) * brentq(gap, 0, f, xtol=1e-12)

    f_msy = stock.f_msy(lambda f: divided(f / 2, stock.settled)) / 2
    assert values(advised)["f_target", 0] == near(f_msy, rel=1e-3)
    limit = stock.ahead(divided(f_msy, stock.ahead))["catch"]
    assert fleets(advised, "ofl", 2021)["weight"].tolist() == near(limit, rel=1e-3)


def test_the_years_of_the_fleets_mix_and_of_recruitment(known):
    posterior = known.posterior.copy(deep=True)
    posterior["innovation"].loc[{"innovation_year": [2019, 2020]}] = [-2e8, -6e8]
    stock, level = Stock(), np.exp([-0.2, -0.6]).mean()
    spans = {"selectivity_years": (2001, 2004), "recruitment_years": (2019, 2020)}
    advised = jaxfish.advise(
        replace(known, posterior=posterior),
        **spans,
        forecast_recruitment_years=(2020, 2020),
        years=99,
    )
    shares, found = stock.shares(slice(4)), values(advised)
    f_msy = stock.f_msy(shares.__mul__, level)
    assert found["f_target", 0] == near(f_msy, rel=1e-4)
    assert found["ssb_target", 0] == near(stock.settled(shares * f_msy, level)["ssb"], rel=1e-4)
    last = advised.tables["projections"].query("scenario == 'constant_f' and level == 1").iloc[-1]
    assert last["catch_median"] == near(
        stock.settled(shares * f_msy, np.exp(-0.6))["catch"].sum(), rel=1e-3
    )


@pytest.mark.long
def test_the_years_of_biology_and_a_fixed_catch_in_numbers():
    heavier = pd.concat(
        LIFE[["age", "weight"]].assign(year=year, weight=LIFE["weight"] * (1 + (year > 2010) / 4))
        for year in CATCH["year"]
    )
    config = two_fleets(
        data={"life_history_by_year": heavier, "catch": CATCH.assign(seine=1e5)},
        fleets={"seine": {"selectivity": "juveniles", "units": "numbers"}},
    )
    fit = jaxfish.ssra(config, method="mode")
    late, early = (jaxfish.advise(fit, biology_years=x) for x in ((2015, 2020), (2001, 2005)))
    # Heavier fish of every age leave each F at an SPR as it was, and add as much to the catch.
    for quantity, ratio in ((("f_target", 0), 1), (("ofl", 2021), 1.25)):
        assert values(late, "spr_40")[quantity] == near(ratio * values(early, "spr_40")[quantity])
    fixed = jaxfish.advise(fit, fixed_catch={"seine": 2e5})
    for quantity in ("ofl", "abc"):
        own = fleets(fixed, quantity, 2021)
        assert own["numbers"].iloc[1] == near(2e5, rel=1e-4)
        assert own["weight"].sum() == near(values(fixed)[quantity, 2021])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"interim_catch": {2022: 5}}, "every year from 2021"),
        ({"interim_catch": {2021: {"longline": 5}}}, "seine fished in 2018-2020"),
        ({"fixed_catch": {"siene": 5}}, "no fleet 'siene'"),
        ({"fixed_catch": {"seine": 5, "longline": 5}}, "no fleet is left"),
        ({"fleet_shares": {"longline": 70, "seine": 30}}, "add up to 100"),
        ({"recruitment_years": [2001, 2005]}, "from 2002 to 2020"),
        ({"biology_years": [2010, 2005]}, "reversed"),
        ({"rebuild_by": 2021}, "from 2022"),
        ({"basis": "spr_35"}, "msy, spr_30, spr_40"),
    ],
)
def test_bad_terms_are_refused_before_any_fit(settings, message, fit):
    with pytest.raises(jaxfish.InputError, match=message):
        jaxfish.advise(fit, **settings)
    with pytest.raises(jaxfish.InputError, match=message):
        jaxfish.check(two_fleets(advice=settings))


def test_the_flags_are_kept_and_an_idle_one_is_named(fit, tmp_path):
    fit.save(tmp_path, report=False)
    run = ["advise", str(tmp_path), "--no-report", "--quiet"]
    interim = "2021:longline=800", "2021:seine=0", "2022=700"
    assert main([*run, "--interim-catch", *interim, "--taken", "ofl"]) == main(run) == 0
    result = jaxfish.load(tmp_path)
    assert "2021 = {longline = 800, seine = 0}, 2022 = 700" in check(result, "carried_over").message
    assert "taken" in check(result, "idle_advice").message and ("ofl", 2023) in values(result)
