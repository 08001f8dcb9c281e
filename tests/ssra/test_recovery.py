"""Each optional part of the model recovers a truth that the NumPy operating model simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import jaxfish
from tests.helpers import row
from tests.reference import Truth, index_table, seen, small_life


def assert_recovers(result, quantity, truth, largest_sd, **where):
    """The truth is within 3.3 posterior SDs, and the data have narrowed the posterior."""
    found = row(result, quantity, **where)
    assert abs(found["mean"] - truth) < 3.3 * found["sd"], found
    assert found["sd"] < largest_sd, found


@pytest.mark.long
def test_fleets_index_kinds_mortality_ricker_autocorrelation_and_initial_depletion():
    rng, years = np.random.default_rng(0), np.arange(1990, 2020)
    truth = Truth(small_life(), 1000, 0.9, 1.25, True, 0.4, ("selectivity", "dome"))
    deviations = signal.lfilter([0.35 * 0.8], [1, -0.6], rng.standard_normal(49))[20:] - 0.35**2 / 2
    f = np.outer(0.12 + 0.35 * np.sin(np.linspace(0, np.pi, 30)), [0.5, 0.5])
    run = truth.project(f, deviations, [0.13, 0.12])
    series = {
        "eggs": run["ssb"],
        "spring": seen(run, truth.column("dome"), 0.2),
        "young": run["recruits"],
    }
    indices = index_table(years, series, 0.1, rng)
    indices.loc[indices["index"] == "spring", "value"] *= rng.lognormal(0, 0.3, 30)
    result = jaxfish.ssra(
        {
            "data": {
                "catch": pd.DataFrame(
                    {"year": years, "trawl": run["catch"][:, 0], "net": run["catch"][:, 1]}
                ),
                "life_history": truth.life,
                "indices": indices,
                "mortality": pd.DataFrame(
                    {
                        "year": years,
                        "z": run["z"][:, 0, 1:3].mean(1) + rng.normal(0, 0.03, 30),
                        "se": 0.03,
                    }
                ),
            },
            "priors": {
                "r0": {"loguniform": [300, 5000]},
                "steepness": {"uniform": [0.3, 2.0]},
                "sigma_r": {"uniform": [0.1, 0.8]},
                "m_multiplier": {"lognormal": [1, 0.3]},
                "autocorrelation": {"uniform": [-0.9, 0.9]},
                "initial_depletion": {"uniform": [0.1, 1]},
            },
            "model": {"recruitment": "ricker", "spawning_time": 0.4, "mortality_ages": [2, 3]},
            "fleets": {"trawl": {}, "net": {"selectivity": "dome"}},
            "indices": {
                "eggs": {"selectivity": "spawners"},
                "spring": {"selectivity": "net", "units": "numbers", "time": 0.2},
                "young": {"selectivity": "recruits"},
            },
        }
    )
    assert result.converged
    # Each limit is at most two thirds of the prior's SD.
    assert_recovers(result, "r0", 1000, 850)
    assert_recovers(result, "steepness", 0.9, 0.32)
    log_m = np.log(result.posterior["m_multiplier"].to_numpy())  # its prior is normal on this scale
    assert abs(log_m.mean() - np.log(1.25)) < 3.3 * log_m.std() < 3.3 * 0.2
    assert_recovers(result, "autocorrelation", 0.6, 0.3)
    assert_recovers(result, "initial_depletion", run["depletion"][0], 0.17)
    assert_recovers(result, "index_extra_sd", 0.3, 0.1, label="spring")
    assert_recovers(result, "fleet_f", f[15, 1], 0.03, label="net", year=2005)
    at_age = run["z"][15] - 1.25 * truth.column("natural_mortality")
    assert_recovers(result, "apical_f", at_age.max(), 0.05, year=2005)
    assert_recovers(result, "ssb", run["ssb"][-1], 0.2 * run["ssb"][-1], year=2019)


def test_a_catch_only_stock_from_parameters_an_equilibrium_catch_and_a_depletion_prior():
    age = np.arange(1, 6)
    length = 50 * (1 - np.exp(-0.4 * (age + 0.5 + 0.2)))
    selectivity = 1 / (1 + 19 ** ((28 - length) / 10))
    life = {"age": age, "natural_mortality": 0.3, "weight": 1e-5 * length**3}
    life |= {
        "maturity": 1 / (1 + 19 ** ((2.5 - age) / 1.5)),
        "selectivity": selectivity / selectivity.max(),
    }
    truth, years = Truth(pd.DataFrame(life)), np.arange(2000, 2020)
    run = truth.project(
        np.linspace(0.1, 0.4, 20), np.random.default_rng(0).normal(-0.005, 0.1, 19), [0.1]
    )
    last = run["depletion"][-1]
    result = jaxfish.ssra(
        {
            "data": {"catch": pd.DataFrame({"year": years, "catch": run["catch"][:, 0]})},
            "life_history": {
                "ages": [1, 5],
                "natural_mortality": 0.3,
                "growth": {"l_inf": 50, "k": 0.4, "t0": -0.2},
                "length_weight": {"a": 1e-5, "b": 3},
                "maturity": {"at_50": 2.5, "at_95": 4},
                "selectivity": {"at_50": 28, "at_95": 38, "by": "length"},
            },
            "priors": {
                "r0": {"loguniform": [100, 10_000]},
                "steepness": 0.7,
                "sigma_r": 0.1,
                "depletion": [{"year": 2019, "uniform": [0.9 * last, 1.1 * last]}],
            },
            "model": {"equilibrium_catch": run["catch"][0, 0]},
        }
    )
    assert result.converged
    for column in life:
        np.testing.assert_allclose(result.tables["inputs/life_history"][column], life[column])
    assert_recovers(result, "r0", 1000, 60)
    assert_recovers(result, "depletion", run["depletion"][0], 0.03, year=2000)
    assert np.all(np.abs(result.posterior["depletion"].sel(year=2019) / last - 1) <= 0.1 + 1e-9)
