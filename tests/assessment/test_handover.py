"""What the stages hand on, and the study of the whole chain."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxfish
from jaxfish._commands.assess import handover
from jaxfish._commands.assess.api import problem_with
from jaxfish._methods.ssra import trajectory
from jaxfish._methods.ssra.inputs.stock import read_inputs
from jaxfish._methods.ssra.stored import stored_problem
from jaxfish._runtime.errors import Findings
from jaxfish.observations import _index
from tests.helpers import ASSESSMENT, config_of, row

YEARS = 20
STEP = 0.3 * (np.arange(YEARS) >= 8)  # as where two indices meet
OWN = np.linspace(0.1, 0.25, YEARS)


def draws_with(*shared, count=20_000):
    rng = np.random.default_rng(0)
    errors = sum(rng.normal(size=(count, 1)) * loading for loading in shared)
    return np.exp(errors + OWN * rng.normal(size=(count, YEARS)))


@pytest.mark.parametrize("traced", [False, True])
def test_a_shared_error_is_recovered_and_a_common_level_is_not(traced):
    hand = jax.jit(handover.handed) if traced else handover.handed
    found = hand(draws_with(STEP, np.ones(YEARS)))
    shared = np.asarray(found.shared)
    np.testing.assert_allclose(shared[:, 0] - shared[:, 0].mean(), STEP - STEP.mean(), atol=0.01)
    np.testing.assert_allclose(found.se_log, OWN, rtol=0.03)
    assert not shared[:, 1:].any() and not hand(draws_with(0, count=1000)).shared.any()


@pytest.mark.parametrize("years", [1, 2, 3])
def test_a_few_years_keep_their_errors(years):
    found = handover.handed(draws_with(0)[:, :years])
    np.testing.assert_allclose(found.se_log, OWN[:years], rtol=0.03)
    assert found.shared.shape == (years, handover.MOST_SHARED) and not found.shared.any()


def test_a_draw_of_zero_or_infinity_does_no_harm():
    draws = draws_with(0)
    draws[0, :2] = 0, np.inf
    assert all(np.isfinite(x).all() for x in handover.handed(draws))


def test_the_ssra_s_likelihood_is_that_of_the_whole_covariance(x64):
    """With q and the shared error integrated out, in both forms of the model."""
    inputs = read_inputs(ASSESSMENT / "base" / "ssra.toml", Findings())
    table = inputs.tables["indices"].assign(shared_error_1=STEP)
    problem = problem_with(inputs, table, None)
    model, data = problem.model, jax.tree.map(jax.numpy.asarray, problem.data)
    grid, noise = np.linspace(-8, 8, 801), np.sin(np.arange(YEARS))
    scores = np.vstack([np.ones((model.parameters - 1, len(grid))), grid])

    def whole(scores):
        parameters = trajectory.parameters_at(model, data, scores)
        run = trajectory.run(model, data, parameters, noise)
        variance = data.years.index_variance[:, 0] + parameters["extra_sd_0"] ** 2
        residuals = data.years.log_index[:, 0] - jax.numpy.log(run.indices[0])
        return _index.log_density(residuals, variance), run.abundances[0], variance

    def by_year(scores):
        def step(state, inputs):
            return model.step(data, state, inputs[0] + 0 * scores[0], inputs[1])

        return jax.lax.scan(step, model.start(data, scores)[0], (noise, data.years))[1][0].sum(0)

    density, abundance, variance = jax.jit(jax.vmap(whole, 1))(scores)
    np.testing.assert_allclose(jax.jit(by_year)(scores), density, atol=1e-6)
    contrasts = np.diff(np.eye(YEARS), axis=0)
    covariance = contrasts @ (np.diag(variance[0]) + np.outer(STEP, STEP)) @ contrasts.T
    exact = stats.multivariate_normal(cov=covariance).logpdf(
        contrasts @ np.log(table["value"] / abundance[0])
    )
    found = np.log(integrate.trapezoid(np.exp(density) * stats.norm.pdf(grid), grid))
    assert found == pytest.approx(exact, abs=1e-4)


@pytest.mark.long
def test_indices_that_barely_overlap_widen_the_ssra_s_intervals(enter):
    enter("base")
    table = pd.read_csv("indices.csv")
    late = table[table["year"] >= 2006].assign(index="late")
    data = {"indices": pd.concat([table[table["year"] <= 2006], late]).assign(cv=0.25)}
    config = config_of("ssra.toml", data=data, combine={"priors": {"process_sd_max": 0.05}})
    result = jaxfish.assess(config | {"diagnostics": False}, out="out")
    handed, combined = result.tables["inputs/indices"], jaxfish.load("out/combine")
    index = combined.summary[combined.summary["quantity"] == "index"]
    np.testing.assert_allclose(handed["value"], index["median"], rtol=1e-5)
    assert not any("shared" in x for x in [*result.summary["quantity"], *result.run["priors"]])
    problem = stored_problem(jaxfish.load("out"))
    assert problem.data.years.index_loadings.any()
    plain = combined.tables["index"].assign(value=handed["value"])
    dropped = jaxfish.ssra(config_of("ssra.toml", data={"indices": plain}))
    assert row(result, "depletion", 2020)["sd"] > 1.15 * row(dropped, "depletion", 2020)["sd"]
    loop = {"fit": "out", "years": 3, "procedures": {"a": {"rule": "index_slope"}}}
    plain = jaxfish.mse(loop, replicates=8)
    # A new index that no rule reads changes nothing, though its name comes first.
    loop["procedures"]["a"]["indices"] = ["combined"]
    added = jaxfish.mse(loop | {"indices": {"acoustic": {"se_log": 0.2}}}, replicates=8)
    assert plain.converged
    np.testing.assert_allclose(*(x.tables["futures"]["value"] for x in (plain, added)), rtol=1e-6)


@pytest.mark.long
def test_the_chain_covers():
    results = jaxfish.study("assess_coverage").tables["results"].set_index("metric")
    for name in ("depletion", "f_over_f_msy", "ofl"):
        assert results["value"][[f"{name}_coverage"]].between(0.92, 0.98).all()


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        ({"r0": 1e3}, "r0 must lie inside"),
        ({"index_years": {"longlin": [2000, 2010]}}, "longline"),
        ({"index_years": {"rockfish": [2006, 2008]}}, "under two years"),
        ({"index_years": {"rockfish": [2015, 2025], "longline": [1999, 2005]}}, "no year links"),
        ({"assessment": str(ASSESSMENT / "base" / "ssra.toml")}, "a chain needs"),
    ],
)
def test_a_study_refuses_what_it_cannot_simulate(truth, message):
    with pytest.raises(jaxfish.InputError, match=message):
        jaxfish.study({"method": "assess", "truth": truth})
