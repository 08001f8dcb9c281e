"""``--method laplace`` and process error in survival, for our own config."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxfish
from jaxfish._methods.ssra.inputs.stock import read_inputs
from jaxfish._methods.ssra.problem import build_problem
from jaxfish._methods.ssra.stock_model import SSRA
from jaxfish._runtime.errors import Findings
from jaxfish._workflows.sites import log_joint, traced
from jaxfish.inference import _expansion, _marginal
from tests.helpers import check, row
from tests.reference import small_config

COUNTS = np.array([3.0, 9, 1, 14, 6])


@pytest.mark.usefixtures("x64")
def test_differences_give_what_third_derivatives_do_and_the_mean_of_a_skewed_effect():
    def density(x):
        """A log precision, and then log rates."""
        rates = x[1:]
        return COUNTS @ rates - jnp.exp(rates).sum() + 2.5 * x[0] - jnp.exp(x[0]) * rates.var()

    def joint(fixed, states):
        return density(jnp.append(fixed, states)), jnp.zeros(())

    outer, start = np.array([0]), _expansion.first_expansion(np.ones(6), np.eye(6), np.array([0]))
    expanded = jax.jit(partial(_expansion.expanded, _expansion.Density.traced(density, 4), outer))
    exact = jax.jit(partial(_marginal.integrated, joint))(
        np.ones(1), _marginal.Effects.at(jnp.ones((1, 5)))
    )[0]
    found, exact = jax.device_get((expanded(np.ones(1), start)[0], exact))
    assert found.log_density + 2.5 * np.log(2 * np.pi) == pytest.approx(exact.log_density, abs=1e-3)
    assert found.gradient == pytest.approx(exact.gradient, abs=1e-3)
    # Without any precision, each rate has a gamma distribution.
    spread = _expansion.spread_of(
        expanded(np.array([-30.0]), start)[1], outer, np.zeros((1, 1)), 0.05
    )
    logs, rates = (spread.summarized(f(spread.points()[:, 1:]))[0] for f in (np.asarray, np.exp))
    assert (
        abs(logs - special.digamma(COUNTS)) < 1 / (12 * COUNTS**2) + 3e-3
    ).all()  # the next term
    np.testing.assert_allclose(rates, COUNTS, rtol=0.015)


def test_laplace_is_at_the_posterior_median_where_the_mode_is_not():
    config = small_config()
    exact, own, mode = (jaxfish.ssra(config, method=x) for x in ("smc", "laplace", "mode"))
    assert own.converged and "corrected for skew" in check(own, "approximate").message
    for name, year in (("ssb", 2014), ("depletion", 2014), ("sigma_r", None)):
        found, expected = row(own, name, year), row(exact, name, year)
        assert abs(found["mode"] - expected["median"]) < 0.2 * expected["sd"]
        draws = (x.posterior[name].sel({"year": year} if year else {}) for x in (own, exact))
        ours, theirs = (np.ptp(np.log(np.quantile(x, [0.25, 0.75]))) for x in draws)
        assert ours == pytest.approx(theirs, rel=0.2)  # of the middle half. It misses a long tail
    assert row(mode, "ssb", 2014)["mode"] < 0.93 * row(exact, "ssb", 2014)["median"]


@pytest.mark.usefixtures("x64")
def test_a_years_error_in_survival_moves_every_older_age_alike():
    config = small_config(years=6)
    config["priors"]["sigma_survival"] = 0.2
    model = SSRA(build_problem(read_inputs(config, Findings())))
    assert model.idle_years == 2
    target = model.first_target()
    position = np.random.default_rng(0).normal(0, 0.5, len(target.center))
    position[-2:] = 0  # the errors of the idle years' catches, which no draw stores

    @partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
    def both(position):
        draw, sites = traced(model.form.at_position, target.data, position)
        again, same = traced(model.form.at_values, target.data, draw.values)
        return draw.history, again.history.years.numbers, log_joint(sites) - log_joint(same)

    history, numbers, gap = both(position)
    np.testing.assert_allclose(numbers[:6], history.years.numbers[:6], rtol=1e-9)
    errors = np.log(numbers[1:, 1:-1] / (numbers * np.exp(-history.years.z))[:-1, :-2])[..., 0]
    np.testing.assert_allclose(errors.T, 0.2 * np.r_[position[3:8], 0, 0] + 0 * errors.T, atol=1e-6)
    assert abs(gap) < 1e-8 and history.survival_sd.tolist() == [[0.2]] * numbers.shape[1]


@pytest.mark.long
def test_a_profile_and_a_source_left_out_are_fits_of_their_own():
    config = small_config()
    survey = config["data"]["indices"]
    both = config | {
        "data": config["data"]
        | {"indices": pd.concat([survey, survey.assign(index="flat", value=1.0)])}
    }
    keys = {"peels": 0, "profile_values": {"r0": [900, 1500]}}
    tables = jaxfish.assess(
        both | {"sampling": {"method": "laplace"}, "diagnostics": keys, "advice": False}
    ).tables
    found = tables["leave_one_out"].set_index(["left_out", "quantity", "year"])["value"]
    alone = row(jaxfish.ssra(config, method="laplace"), "depletion", 2014)["mode"]
    assert found["flat index", "depletion", 2014] == pytest.approx(alone, rel=0.01)
    held = jaxfish.ssra(both | {"priors": both["priors"] | {"r0": 900}}, method="laplace")
    point = tables["profiles"].query("parameter == 'r0' and value == 900").iloc[0]
    assert point["depletion"] == pytest.approx(row(held, "depletion", 2014)["mode"], rel=0.01)
    assert tables["profiles"]["converged"].all()


@pytest.mark.long
def test_process_error_in_survival_is_estimated_and_widens_the_forecast():
    def width(config):
        fit = jaxfish.advise(jaxfish.ssra(config, method="laplace"), catches=[0], years=5)
        last = fit.tables["projections"].query("level == 0").iloc[-1]
        return fit, np.log(last["ssb_over_ssb_msy_upper"] / last["ssb_over_ssb_msy_lower"])

    plain = width(config := small_config())[1]
    config["priors"]["sigma_survival"] = {"uniform": [0.1, 0.5]}
    fit, wider = width(config)
    assert fit.converged and row(fit, "sigma_survival")["mode"] < 0.25 and wider > 1.1 * plain
    rule = {"a": {"rule": "refit", "interval": 3}}
    assert jaxfish.mse({"fit": fit, "years": 6, "procedures": rule}, replicates=8).converged
