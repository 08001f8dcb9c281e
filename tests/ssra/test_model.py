"""The model's density against a NumPy operating model and SciPy, with every term switched on."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxfish
from tests.reference import Truth, index_table, seen, small_life

YEARS = np.arange(2000, 2012)


def index_evidence(residuals, sd):
    """The integral over log q, by quadrature."""

    def density(log_q):
        return stats.norm.logpdf(residuals, log_q, sd).sum()

    centre = residuals.mean()
    area, _ = integrate.quad(lambda x: np.exp(density(x) - density(centre)), centre - 3, centre + 3)
    return density(centre) + np.log(area)


def test_the_papers_model_with_a_ramp_and_two_sexes(x64):
    rng, female = np.random.default_rng(0), small_life(0).assign(sex="f")
    male = female.assign(
        sex="m", maturity=0.0, weight=[0.4, 1, 1.5, 2], selectivity=[0.2, 0.4, 1, 1]
    )
    truth, deviations = Truth(pd.concat([female, male])), rng.normal(0, 0.4, 11)
    # With a ramp from 1998, the catch of 1999 is half that of 2000.
    f = np.r_[0, 0.1, rng.uniform(0.15, 0.4, 12)]
    for _ in range(30):
        run = truth.project(f, np.r_[0, 0, deviations])
        f[1] *= run["catch"][2, 0] / 2 / run["catch"][1, 0]
    biomass = seen(run, truth.column("selectivity") * truth.column("weight"))[2:]
    gradients = pd.DataFrame(
        {"year": YEARS[3:9], "lambda": rng.uniform(0.8, 1.2, 6), "se": [0.01, 0.2] * 3}
    )
    mortality = pd.DataFrame({"year": YEARS[::5], "z": [0.5, 0.6, 0.7], "se": 0.1})
    indices = index_table(YEARS, {"a": biomass, "b": biomass}, 0.2, rng).drop([0, 4, 5, 23])
    config = {
        "data": {
            "catch": pd.DataFrame({"year": YEARS, "catch": run["catch"][2:, 0]}),
            "life_history": truth.life,
            "gradients": gradients,
            "mortality": mortality,
            "indices": indices,
        },
        "priors": {"r0": 1000, "steepness": 0.7, "sigma_r": 0.4},
        "model": {
            "bias_correction": False,
            "ramp_from": 1998,
            "gradient_se_floor": 0.05,
            "reference_m": 0.3,
            "index_extra_sd": 0.1,
        },
    }
    expected = stats.norm.logpdf(deviations, 0, 0.4).sum()
    expected += stats.norm.logpdf(
        biomass[4:10] / biomass[3:9], gradients["lambda"], [0.05, 0.2] * 3
    ).sum()
    expected += stats.norm.logpdf(f[2::5] + 0.3, mortality["z"], 0.1).sum()
    for _, rows in indices.groupby("index"):
        residuals = np.log(rows["value"] / biomass[rows["year"] - 2000]).to_numpy()
        expected += index_evidence(residuals, np.hypot(0.2, 0.1))
    position = np.log(run["recruits"][3:])
    assert jaxfish.SSRADensity(config)(position) == pytest.approx(expected, abs=1e-6)
    for bounds, allowed in (([0, 1.001], True), ([0, 0.999], False), ([1.001, 2], False)):
        config["model"]["f_bounds"] = [
            {"years": [2005, 2005], "bounds": list(f[7] * np.array(bounds))}
        ]
        assert np.isfinite(jaxfish.SSRADensity(config)(position)) == allowed


def test_every_extension(x64):
    rng, rho, sigma = np.random.default_rng(1), 0.6, 0.4
    truth = Truth(small_life(2), 1000, 1.1, 1.2, True, 0.3, ("selectivity", "dome"))
    deviations, f = rng.normal(0, 0.3, 11), rng.uniform(0.05, 0.2, (12, 2))
    first_f = np.array([0.1, 0.1])
    for _ in range(8):  # before the first year, F is shared as the first year's catch is
        run = truth.project(f, deviations, first_f)
        first_f = 0.2 * run["catch"][0] / run["catch"][0].sum()
    run, settled = truth.project(f, deviations, first_f), truth.project([first_f], [], first_f)
    series = {
        "eggs": run["ssb"],
        "spring": seen(run, truth.column("dome"), 0.25),
        "young": run["recruits"],
    }
    indices = index_table(YEARS, series, 0.2, rng)
    config = {
        "data": {
            "catch": pd.DataFrame(
                {"year": YEARS, "trawl": run["catch"][:, 0], "net": run["catch"][:, 1]}
            ),
            "life_history": truth.life,
            "indices": indices,
        },
        "priors": {
            "r0": {"lognormal": [1000, 0.5]},
            "steepness": 1.1,
            "sigma_r": sigma,
            "m_multiplier": {"uniform": [1.0, 1.4]},
            "autocorrelation": rho,
            "initial_depletion": {"lognormal": [settled["depletion"][0], 0.01]},
            "depletion": [{"year": 2007, "beta": [2, 3], "span": [0, 2]}],
        },
        "model": {
            "recruitment": "ricker",
            "spawning_time": 0.3,
            "index_extra_sd": {"uniform": [0, 0.3]},
        },
        "fleets": {"trawl": {}, "gillnet": {"catch": "net", "selectivity": "dome"}},
        "indices": {
            "eggs": {"selectivity": "spawners"},
            "spring": {"selectivity": "gillnet", "units": "numbers", "time": 0.25},
            "young": {"selectivity": "recruits", "extra_sd": 0.4},
        },
    }
    lags = np.abs(np.subtract.outer(range(11), range(11)))
    expected = stats.multivariate_normal(np.full(11, -(sigma**2) / 2), sigma**2 * rho**lags).logpdf(
        deviations
    )
    expected += 5 * stats.norm.logpdf(0) + stats.beta(2, 3, 0, 2).logpdf(run["depletion"][7])
    for (name, rows), extra in zip(indices.groupby("index"), (0.15, 0.15, 0.4), strict=True):
        expected += index_evidence(
            np.log(rows["value"].to_numpy() / series[name]), np.hypot(0.2, extra)
        )
    density = jaxfish.SSRADensity(config)
    position = np.r_[np.zeros(5), np.log(run["recruits"][1:])]  # each prior's median is the truth
    assert float(density(position)) == pytest.approx(expected, abs=1e-5)
    assert density.parameters(position)["m_multiplier"] == pytest.approx(1.2)


@pytest.mark.parametrize("setting", [{"mortality_ages": [2, 4]}, {"reference_m": 0.3}])
def test_total_mortality_is_what_the_fish_feel(setting, x64):
    """The two fleets' Fs add up to far more than any age feels, and M is not the table's."""
    life = small_life().assign(dome=[1, 0.2, 0, 0])
    truth, f = Truth(life, m_multiplier=1.3, fleets=("selectivity", "dome")), np.full((12, 2), 0.15)
    run = truth.project(f, np.zeros(11))
    z = (
        run["z"][:, 0, 1:].mean(1)
        if "mortality_ages" in setting
        else run["z"][:, 0, 0] - 1.3 * (0.5 - 0.3)
    )
    catch = pd.DataFrame(run["catch"], columns=["a", "b"]).assign(year=YEARS)
    config = {
        "data": {
            "catch": catch,
            "life_history": life,
            "mortality": pd.DataFrame({"year": YEARS, "z": z + 0.01, "se": 0.02}),
        },
        "priors": {"r0": 1000, "steepness": 0.7, "sigma_r": 0.4, "m_multiplier": 1.3},
        "model": {"bias_correction": False, **setting},
        "fleets": {"a": {}, "b": {"selectivity": "dome"}},
    }
    expected = 11 * stats.norm.logpdf(0, 0, 0.4) + 12 * stats.norm.logpdf(0.01, 0, 0.02)
    assert float(jaxfish.SSRADensity(config)(np.log(run["recruits"][1:]))) == pytest.approx(
        expected
    )


def test_more_classes_than_are_unrolled(x64):
    rng, age = np.random.default_rng(2), np.arange(60)
    life = {"age": age, "natural_mortality": 0.08, "weight": 1 - np.exp(-(age + 1) / 9)}
    life |= {"maturity": 1.0 * (age > 5), "selectivity": 1 - np.exp(-(age + 1) / 20)}
    truth, deviations = Truth(pd.DataFrame(life)), rng.normal(0, 0.4, 11)
    run = truth.project(rng.uniform(0.1, 0.5, 12), deviations)
    biomass = seen(run, truth.column("selectivity") * truth.column("weight"))
    indices = index_table(YEARS, {"a": biomass}, 0.2, rng)
    catch = pd.DataFrame({"year": YEARS, "catch": run["catch"][:, 0]})
    config = {
        "data": {"catch": catch, "life_history": truth.life, "indices": indices},
        "priors": {"r0": 1000, "steepness": 0.7, "sigma_r": 0.4},
        "model": {"bias_correction": False, "index_extra_sd": 0},
    }
    expected = stats.norm.logpdf(deviations, 0, 0.4).sum()
    expected += index_evidence(np.log(indices["value"].to_numpy() / biomass), 0.2)
    found = jaxfish.SSRADensity(config)(np.log(run["recruits"][1:]))
    assert float(found) == pytest.approx(expected, abs=1e-6)
