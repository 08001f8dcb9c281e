"""Fits of the simulated example, which all share its compiled programs."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxfish
from jaxfish._io import stockplotr
from jaxfish._methods.ssra.stock_model import SSRA
from jaxfish._methods.ssra.stored import stored_problem
from jaxfish._runtime import engine
from jaxfish._workflows.fit import chains, hmc_run
from scripts import at_age_reference as reference
from scripts.calibrate_at_age import LEVEL, calibrate
from tests.helpers import EXAMPLES, check, row

FOLDER = EXAMPLES / "catch_at_age"


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = shutil.copytree(FOLDER, tmp_path_factory.mktemp("at_age") / "stock")
    with (folder / "assess.toml").open("a") as config:
        config.write("\n[diagnostics]\npeels = 2\nmethod = 'mode'\n")
    jaxfish.assess(folder / "assess.toml", out=folder / "out", report=True)
    return folder / "out"


@pytest.fixture(scope="module")
def result(out):
    return jaxfish.load(out)


def test_the_example_converges_on_its_truth(result, out):
    assert result.converged and result.run["settings"]["method"] == "hmc"
    assert check(result, "composition_fit").status == "pass"
    truth = pd.read_csv(FOLDER / "simulated_truth.csv").set_index("year")
    for name in truth:
        logs = np.log(result.posterior[name])
        error = logs.mean(("chain", "draw")) - np.log(truth[name].to_numpy())
        assert (np.abs(error) < 4 * logs.std(("chain", "draw"))).all()
    for name in (
        "selectivity",
        "compositions",
        "composition_means",
        "composition_residuals",
        "composition_weights",
    ):
        assert (out / "figures" / f"{name}.svg").exists()


def test_chains_that_would_need_many_budgets_stop_early(out, monkeypatch):
    monkeypatch.chdir(FOLDER)
    monkeypatch.setattr(hmc_run, "_HOPELESS", 0.01)
    fit = jaxfish.ssra("assess.toml", ess=2400, max_moves=2000)
    assert 500 <= (moves := fit.run["sampler"]["moves"]) <= 1000 and not fit.converged
    assert f"stopped at {moves} moves" in check(fit, "ess").message


def test_another_year_of_data_and_any_method_compile_nothing(out, tmp_path):
    folder = shutil.copytree(FOLDER, tmp_path / "stock")
    for name in ("catch", "indices", "age_compositions", "length_compositions"):
        table = pd.read_csv(folder / f"{name}.csv", comment="#")
        again = table[table["year"] == table["year"].max()]
        pd.concat([table, again.assign(year=again["year"] + 1)]).to_csv(
            folder / f"{name}.csv", index=False
        )
    compiled = set(engine._programs)
    for settings in ({"method": "mode"}, {"method": "laplace"}, {"max_moves": 20}):
        fit = jaxfish.ssra(folder / "assess.toml", **settings)
        assert fit.posterior["year"].max() == 2026
    assert [name[0].__name__ for name in set(engine._programs) - compiled] == []
    assert (
        sum(
            name[0].__name__ == "steps" and name[3] == (("form", fit_form(fit)),)
            for name in compiled
        )
        == 1
    )


def fit_form(fit):
    return SSRA(stored_problem(fit)).form


def values_of(draw):
    """As the reference takes them."""
    values = {name: draw[name].to_numpy() for name in ("innovation", "initial_innovation")}
    for name in reference.priors():
        quantity, _, label = name.rstrip("]").partition("[")
        values[name] = (
            draw[quantity].sel({draw[quantity].dims[0]: label}) if label else draw[quantity]
        ).item()
    return values


def test_reference_points_and_the_limit_use_the_last_blocks_and_each_fleets_weight(result):
    life, limits, rng = reference.LIFE, [], np.random.default_rng(0)
    m, weights = (
        life["natural_mortality"].to_numpy(),
        life[["landed_weight", "weight"]].to_numpy().T,
    )
    output = (life["weight"] * life["maturity"]).to_numpy()
    for k in range(300):
        draw = result.posterior.isel(chain=k % 4, draw=rng.integers(result.posterior.sizes["draw"]))
        values, f = values_of(draw), draw["fleet_f"].to_numpy()
        selected = np.array([reference.selectivity(values, x) for x in reference.BLOCKS[:3]])
        mix = (f[:, -3:].sum(1) / f[:, -3:].sum())[:, None] * selected[1:]
        h, r0, ssb0, sigma = (draw[x].item() for x in ("steepness", "r0", "ssb0", "sigma_r"))

        def catch(f, numbers, mix=mix):
            z = m + f * mix.sum(0)
            return np.sum(f * mix * weights * numbers * -np.expm1(-z) / z)

        def sustained(f, mix=mix, h=h, r0=r0, ssb0=ssb0):
            z = m + f * mix.sum(0)
            alive = np.exp(z - z.cumsum()) / np.r_[np.ones(7), -np.expm1(-z[-1])]
            spawn = alive * np.exp(-0.25 * z) @ output
            return catch(f, alive) * (4 * h * r0 * spawn - (1 - h) * ssb0) / ((5 * h - 1) * spawn)

        if k < 5:
            best = optimize.minimize_scalar(lambda f: -sustained(f), bounds=(0, 3))
            assert -best.fun == pytest.approx(draw["msy"].item(), rel=1e-6)
        numbers = np.zeros(8)  # the first year's fish are all but gone
        for t, recruits in enumerate(draw["recruits"].to_numpy()):
            numbers[0] = recruits
            alive = numbers * np.exp(-m - f[:, t] @ selected[[int(t >= 10), 2]])
            numbers = np.r_[0, alive[:-2], alive[-2:].sum()]
        ssb = draw["ssb"][-1].item()
        numbers[0] = (
            4
            * h
            * r0
            * ssb
            / ((1 - h) * ssb0 + (5 * h - 1) * ssb)
            * rng.lognormal(-(sigma**2) / 2, sigma)
        )
        limits.append(catch(draw["f_msy"].item(), numbers))
    ofl = result.tables["advice"].query("basis == 'msy' and quantity == 'ofl'")["value"].item()
    assert np.mean(np.array(limits) < ofl) == pytest.approx(0.5, abs=4 * 0.5 / np.sqrt(300))


@pytest.mark.parametrize("method", ["hmc", "mode"])
def test_the_standard_tables_follow_the_blocks_and_each_fleets_weight(result, method):
    fit = result if method == "hmc" else jaxfish.ssra(reference.replicate(0)[2], method="mode")
    table = fit.tables["at_age"].pivot(index=["quantity", "year"], columns="age", values="median")
    rows = fit.summary.set_index(["quantity", "label"]).sort_index(kind="stable")
    np.testing.assert_allclose(table.loc["numbers"][1], rows.loc["recruits"]["median"], rtol=1e-4)
    assert (rows.loc["dynamic_ssb0"]["lower"].to_numpy() > rows.loc["ssb"]["lower"]).all()
    if method == "hmc":
        return
    # A mode is one draw, so its quantities obey the equations.
    life, values = reference.LIFE, values_of(fit.posterior.isel(chain=0, draw=0))
    numbers, f = (table.loc[name].to_numpy() for name in ("numbers", "f"))
    m, f_of = life["natural_mortality"].to_numpy(), fit.posterior["fleet_f"][0, 0].to_numpy()
    trawl = np.array([reference.selectivity(values, reference.BLOCKS[t >= 10]) for t in range(20)])
    hook = f_of[1, :, None] * reference.selectivity(values, "hook")
    np.testing.assert_allclose(f, f_of[0, :, None] * trawl + hook, rtol=1e-4)
    wanted = {
        ("total_biomass", ""): numbers @ life["weight"],
        ("vulnerable_biomass", "trawl"): numbers
        * np.exp(-(m + f) / 2)
        * trawl
        @ life["landed_weight"],
        ("fleet_catch", "hook"): numbers * hook * -np.expm1(-m - f) / (m + f) @ life["weight"],
    }
    for key, expected in wanted.items():
        np.testing.assert_allclose(rows.loc[key]["mode"], expected, rtol=1e-4)


def test_a_mode_in_the_checklist_is_called_one(result):
    assert check(result, "leave_one_out").message.startswith("At the posterior's mode, the last")


def test_stockplotr_finds_every_fleet_and_the_recruits_in_the_first_module(result):
    table = stockplotr.long_table(result)

    def plotted(word):
        rows = table[table["label"].str.contains(word)]
        return rows[rows["module_name"] == rows["module_name"].iloc[0]].dropna(subset="year")

    assert plotted("recruitment")["label"].tolist() == ["recruitment"] * 20
    assert plotted("^fishing_mortality$")["age"].isna().all() and len(plotted("abundance")) == 160
    landed = plotted("landings").groupby(["label", "year"])["estimate"].sum()
    whole = result.summary.query("quantity == 'catch'")["median"]
    np.testing.assert_allclose(landed, whole, rtol=0.1)  # the CV of the catch
    index = plotted("index_observed")
    assert set(index["uncertainty_label"]) == {"cv"} and {"beg_mid", "length_bins"} <= set(table)
    assert {"beverton_holt_steepness", "sigma_recruitment", "catch_ofl"} <= set(table["label"])


def test_a_peel_is_a_fit_to_the_earlier_years_alone(result):
    """Wild compositions in the last years must not reach a peel that ends before them."""
    config = reference.replicate(0)[2] | {
        "sampling": {"method": "mode"},
        "diagnostics": {"peels": 2},
        "advice": False,
    }
    first = jaxfish.assess(config).tables["retrospective"].set_index(["peel", "quantity", "year"])
    table = config["data"]["age_compositions"]
    table.loc[table["year"] > 2023, "value"] = table["age"] ** 2
    changed = jaxfish.assess(config)
    moved = (changed.tables["retrospective"].set_index(["peel", "quantity", "year"]) / first)[
        "median"
    ]
    assert np.abs(np.log(moved[2])).max() < 0.01 < 0.1 < np.abs(np.log(moved[0])).max()
    hindcast = result.tables["hindcast"]
    assert hindcast["year"].tolist() == [2024, 2025] and check(result, "refits").status == "pass"
    assert np.abs(np.log(hindcast["predicted"] / hindcast["observed"])).max() < 4 * 0.25


def test_ages_that_no_stock_could_give_are_flagged():
    config = reference.replicate(0)[2]
    table = config["data"]["age_compositions"]
    table["value"] = table["value"].where(
        table["source"] == "survey", (table["age"] * (-1) ** table["year"] % 9) ** 3
    )
    flagged = check(jaxfish.ssra(config, method="mode"), "composition_fit")
    assert flagged.status == "warn" and "trawl ages" in flagged.message


def test_the_mode_is_the_independent_densitys_and_near_the_posterior():
    config = reference.replicate(0)[2]
    found, full = jaxfish.ssra(config, method="mode"), jaxfish.ssra(config, ess=200)
    assert found.converged and "8 of 8 starts" in check(found, "starts").message
    assert "approximate" in check(found, "approximate").message
    for name in ("ssb", "f", "depletion"):
        ours, theirs = row(found, name, 2025), row(full, name, 2025)
        assert ours["mode"] == pytest.approx(ours["median"], rel=0.02)
        assert abs(ours["mode"] - theirs["median"]) < theirs["sd"]
        assert 0.7 < ours["sd"] / theirs["sd"] < 1.3
    # No standard normal can be moved to gain more than the tolerance on the gradient allows.
    draw = found.posterior.isel(chain=0, draw=0)
    values = values_of(draw) | {"catch_error": np.zeros((20, 2))}
    wanted = np.log(draw["fleet_f"].to_numpy().T + 1e-99)
    for _ in range(60):
        values["catch_error"] += 5 * (wanted - np.log(reference.run(values)["fleet_f"] + 1e-99))
    top = reference.log_density(values, config)
    for step in 0.1 * np.eye(19)[::3]:
        for sign in (1, -1):
            moved = values | {"innovation": values["innovation"] + sign * step}
            assert reference.log_density(moved, config) < top


def test_divergences_and_a_spent_budget_fail(monkeypatch):
    config = reference.replicate(0)[2]
    short = jaxfish.ssra(config, ess=5000, max_moves=1)
    assert not short.converged and "--max-moves" in check(short, "ess").message
    reckless = chains.FIRST_TUNING._replace(acceptance=0.05, trajectory=20.0, sluggish=True)
    monkeypatch.setattr(chains, "FIRST_TUNING", reckless)
    monkeypatch.setattr("jaxfish.inference._steered._FINER", (1,))  # so a second try is no help
    assert check(jaxfish.ssra(config, max_moves=1), "divergences").status == "fail"


@pytest.mark.long
def test_ranks_of_the_truth_are_uniform():
    outcome = calibrate(16)
    assert (outcome["p_uniform"] > LEVEL).all(), outcome
    # The quantities of a replicate are related: take them to be worth five.
    assert abs(outcome["coverage_90"].mean() - 0.9) < 3.5 * np.sqrt(0.09 / (16 * 5)), outcome


@pytest.mark.long
def test_the_self_test(out):
    found = jaxfish.study({"self_test": str(out)}, replicates=2).summary.set_index("metric")[
        "value"
    ]
    assert found["not_converged"] <= 1
    assert found[found.index.str.endswith("_coverage")].mean() > 0.95 - 3.5 * np.sqrt(0.05 / 10)
