from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxfish
from jaxfish._io.indices import read_indices
from jaxfish._io.series import read_estimates
from jaxfish._methods.combine.api import fit_arrays
from jaxfish._methods.combine.inputs import Design, Priors, read_settings
from jaxfish._runtime.errors import Findings
from tests.helpers import EXAMPLES, assert_agrees, assert_same_posterior, check, row

MACKEREL = EXAMPLES / "mackerel_indices" / "indices.csv"


def simulated(process_sds, years=12, seed=0, drift=0.0, se_log=0.1):
    rng = np.random.default_rng(seed)
    truth = np.exp(0.5 * np.sin(np.arange(years) / 2))
    noise = rng.normal(0, np.hypot(process_sds, se_log)[:, None], (len(process_sds), years))
    noise[0] += drift
    frames = [
        pd.DataFrame(
            {"year": 2000 + np.arange(years), "index": "abcdefg"[i], "value": truth * np.exp(x)}
        )
        for i, x in enumerate(noise)
    ]
    return pd.concat(frames, ignore_index=True).assign(se_log=se_log), truth / truth.mean()


def covariance(table, sds, extra=0.0):
    """The level model's covariance of all observations, written out in full."""
    same_year, same_index = (
        np.equal.outer(*[pd.factorize(table[c])[0]] * 2) for c in ("year", "index")
    )
    own = np.asarray(sds)[pd.factorize(table["index"])[0]] ** 2 + table["se_log"] ** 2
    return same_year + 0.5 * same_index + np.diag(own) + extra


def drift(table, knots):
    """The covariance of a random walk of variance 1 a year, linear between knots and centered."""
    years = np.arange(knots[-1] + 1)
    joined = np.array([np.interp(years, knots, unit) for unit in np.eye(len(knots))])
    joined = (joined - joined.mean(1, keepdims=True))[:, table["year"] - 2000]
    return joined.T @ np.minimum.outer(knots, knots) @ joined


def scaled_logs(table):
    return np.log(table["value"] / table.groupby("index")["value"].transform("mean")).to_numpy()


def assert_mean(found, values, log_weights):
    weights = np.exp(log_weights - np.max(log_weights))
    weights /= weights.sum()
    exact = weights @ values
    by_sampling = np.sqrt(weights**2 @ (values - exact) ** 2)
    spread = np.sqrt(weights @ (values - exact) ** 2)
    assert abs(found["mean"] - exact) < 4.5 * np.hypot(by_sampling, spread / np.sqrt(found["ess"]))


@pytest.mark.parametrize("model", ["level", "gradient"])
def test_mackerel_matches_jags_and_feeds_the_ssra(model, shared, tmp_path):
    result = jaxfish.combine(MACKEREL, model=model)
    assert result.converged and "arithmetic_mean" not in result.tables
    assert_agrees(result, shared / "cases" / "spanish_mackerel" / f"expected_combine_{model}.csv")
    np.testing.assert_allclose(result.posterior["index"].mean("year"), 1)
    result.save(tmp_path, report=False)
    findings = Findings()
    assert len(read_indices(tmp_path / "index.csv", findings)) == 23
    assert (
        len(read_estimates(tmp_path / "gradients.csv", "gradients", "lambda", findings, None)) == 22
    )
    assert not findings.problems


@pytest.mark.parametrize("model", ["level", "gradient"])
def test_residuals_are_in_units_of_sampling_and_process_error(model):
    result, table = jaxfish.combine(MACKEREL, model=model), read_indices(MACKEREL, Findings())
    table["scaled"] = np.exp(scaled_logs(table))
    found = result.tables["residuals"].merge(table, on=["index", "year"])
    if model == "level":
        assert len(found) == len(table)
        observed, variance = found["scaled"], found["se_log"] ** 2
        error = np.log(observed / found["fitted"])
    else:
        later = table.assign(year=table["year"] - 1)
        assert len(found) == len(table.merge(later, on=["index", "year"]))
        found = found.merge(later, on=["index", "year"], suffixes=("", "_next"))
        observed = found["value_next"] / found["value"]
        variance = observed**2 * np.expm1(found[["se_log", "se_log_next"]] ** 2).sum(axis=1)
        error = observed - found["year"].map(result.tables["gradients"].set_index("year")["lambda"])
    process = result.summary.query("quantity == 'process_sd'").set_index("label")["median"]
    sd = np.sqrt(variance + found["index"].map(process) ** 2)
    np.testing.assert_allclose(found["observed"], observed)
    np.testing.assert_allclose(found["residual"], error / sd, rtol=1e-6)


@pytest.mark.parametrize(
    ("case", "model"), [("south_atlantic_swordfish", "gradient"), ("bigeye_tuna", "level")]
)
@pytest.mark.long
def test_iccat_tables_converge_in_both_precisions(case, model, shared):
    fits = [
        jaxfish.combine(shared / "cases" / case / "indices.csv", model=model, precision=p, seed=p)
        for p in (64, 32)
    ]
    assert fits[0].converged and fits[1].converged
    assert_same_posterior(*fits, ["index"])


def test_trend_and_walk_match_importance_sampling_of_the_full_gaussian():
    table, _ = simulated([0.05, 0.2, 0.1], years=9, drift=0.08 * np.arange(9))
    table = table.drop([0, 4, 13, 22])  # a starts late, and 2004 has no data at all
    result = jaxfish.combine(
        table, trend=["a"], random_walk=["a"], priors={"preset": "paper", "process_sd_max": 0.5}
    )
    assert 2004 not in result.tables["index"]["year"].to_list()
    assert not {2003, 2004} & set(result.tables["gradients"]["year"])
    since, y = np.where(table["index"] == "a", table["year"] - 2001, 0), scaled_logs(table)
    draws = np.random.default_rng(1).uniform(0, [0.5, 0.5, 0.5, 0.3], (12_000, 4))
    base = covariance(table, [0, 0, 0], 0.05**2 * np.outer(since, since))
    which = np.eye(len(y)) * draws[:, None, pd.factorize(table["index"])[0]] ** 2
    full = base + which + draws[:, 3, None, None] ** 2 * np.minimum.outer(since, since)
    solved = np.linalg.solve(full, y[:, None])[..., 0]
    log_weights = -0.5 * (solved @ y + np.linalg.slogdet(full)[1])
    assert_mean(row(result, "process_sd", label="b"), draws[:, 1], log_weights)
    assert_mean(row(result, "catchability_walk_sd"), draws[:, 3], log_weights)
    trend = row(result, "catchability_trend")
    exact = np.average(0.05**2 * solved @ since, weights=np.exp(log_weights - log_weights.max()))
    assert abs(trend["mean"] - exact) < 4.5 * trend["sd"] * np.sqrt(1 / trend["ess"] + 1 / 1000)


@pytest.mark.parametrize("preset", ["paper", "default"])
def test_the_uninformative_probability_matches_enumeration(preset):
    table, _ = simulated([0.1, 0.1, 0.5], years=6)
    priors = {"preset": preset, "process_sd_max": 1}
    result = jaxfish.combine(table, uninformative=0.3, priors=priors)
    rng, y, which = np.random.default_rng(1), scaled_logs(table), pd.factorize(table["index"])[0]
    draws, informative = rng.random((200_000, 4)), rng.random((200_000, 3)) > 0.3
    draws, informative = (
        draws[informative.any(1)][:60_000],
        informative[informative.any(1)][:60_000],
    )
    same_year = np.equal.outer(table["year"].to_numpy(), table["year"].to_numpy())
    loading = informative[:, which] * draws[:, 3:]
    full = covariance(table, [0, 0, 0]) - same_year + np.eye(len(y)) * draws[:, None, which] ** 2
    full += same_year * loading[:, None] * loading[..., None]
    if preset == "default":
        informs = informative[:, which]
        full += drift(table, [0, 5]) * informs[:, None] * informs[..., None]
        full += 99.5 * np.equal.outer(which, which)
    log_weights = -0.5 * (
        np.linalg.solve(full, y[:, None])[..., 0] @ y + np.linalg.slogdet(full)[1]
    )
    for k, name in enumerate("abc"):
        assert_mean(
            row(result, "p_uninformative", label=name), 1.0 - informative[:, k], log_weights
        )


def test_the_default_priors_match_quadrature_of_the_full_gaussian():
    table, _ = simulated([0.1, 0.2], years=11)
    table["value"] *= np.exp(-0.5 * (table["year"] - 2000))
    table = table.drop([8, 9, 10, 11, 12, 13])
    result, y = jaxfish.combine(table, priors={"process_sd_max": 1}), scaled_logs(table)
    which, year = pd.factorize(table["index"])[0], table["year"].to_numpy()
    shared = drift(table, [0, 5, 10])
    grid = np.stack(np.meshgrid(*[np.arange(0.005, 1, 0.01)] * 2), -1).reshape(-1, 2)
    base = covariance(table, [0, 0], shared + 99.5 * np.equal.outer(which, which))
    full = base + np.eye(len(y)) * grid[:, None, which] ** 2
    ends = shared + np.equal.outer(year, year)
    with_change, variance = ends[-1] - ends[0], ends[-1, -1] + ends[0, 0] - 2 * ends[0, -1]
    solved = np.linalg.solve(full, np.column_stack([y, with_change]))
    weights = np.exp(-0.5 * (solved[..., 0] @ y + np.linalg.slogdet(full)[1]))
    means, variances = solved[..., 0] @ with_change, variance - solved[..., 1] @ with_change
    mean = np.average(means, weights=weights)
    sd = np.sqrt(np.average(variances + (means - mean) ** 2, weights=weights))
    index, error = (
        np.log(result.posterior["index"].to_numpy()),
        4.5 / np.sqrt(result.summary["ess"].min()),
    )
    change = index[..., -1] - index[..., 0]
    assert abs(change.mean() - mean) < error * sd and abs(change.std() - sd) < error * sd
    process = row(result, "process_sd", label="b")
    assert abs(process["mean"] - np.average(grid[:, 1], weights=weights)) < error * process["sd"]


@pytest.mark.parametrize(
    "path",
    [np.geomspace(1, 1e-4, 12), np.r_[[1] * 6, [0.002] * 6], np.exp(np.abs(np.arange(12) - 6.0))],
)
def test_the_default_follows_any_trend(path):
    table, truth = simulated([0.1, 0.05, 0.1])
    table["value"] *= np.tile(path, 3)
    result = jaxfish.combine(table.drop([8, 9, 10, 11, 24, 25, 26, 27]))
    errors = np.log(result.posterior["index"].to_numpy() / (truth * path))
    errors -= errors.mean(-1, keepdims=True)
    assert (np.abs(errors.mean((0, 1))) < 3.5 * errors.std((0, 1))).all() and errors.std() < 0.25
    assert check(result, "priors").status == "pass"


def test_limits_that_bind_and_gradients_that_drift_are_warned_of():
    table, _ = simulated([0.8, 0.05, 0.1])
    tight = jaxfish.combine(table, priors={"process_sd_max": 0.3})
    assert "process_sd_max binds for a." in check(tight, "priors").message
    table["value"] *= np.where(table["year"] > 2005, 0.01, 1)
    result = jaxfish.combine(table, model="gradient")
    assert "lambda_min binds for 2005" in check(result, "priors").message
    assert "the product of the gradients" in check(result, "trend").message


def test_stating_the_variance_of_nu_or_a_stored_fit_means_a_plain_normal():
    paper = read_settings({"priors": "paper"})
    assert "nu_drift_variance" not in (stored := paper.model_dump())["priors"]
    assert read_settings(stored) == paper != read_settings({})
    assert read_settings(read_settings({}).model_dump()) == read_settings({})
    with pytest.raises(jaxfish.InputError, match="'conn' names no priors"):
        read_settings({"priors": "conn"})


def test_leave_one_out_equals_refitting_and_the_mean_index_is_plain():
    table, truth = simulated([0.3, 0.05, 0.1])
    result = jaxfish.combine(table, leave_one_out=True)
    without = result.tables["sensitivity"].query("left_out == 'b'").reset_index()
    refit = jaxfish.combine(table[table["index"] != "b"]).summary.query("quantity == 'index'")
    error = refit["sd"] * np.sqrt(1 / refit["ess"] + 1 / without["ess"])
    assert (np.abs(without["value"] - refit["mean"]) < 4.5 * error).all()
    wide = table.pivot(index="year", columns="index", values="value")
    np.testing.assert_allclose(
        result.tables["arithmetic_mean"]["value"], (wide / wide.mean()).mean(axis=1)
    )
    index = result.summary.query("quantity == 'index'")
    assert (np.abs(index["mean"] - truth) < 4 * index["sd"]).all()
    assert 0.5 < result.tables["residuals"]["residual"].std() < 1.2


@pytest.mark.parametrize("model", ["level", "gradient"])
def test_unlinked_biennial_and_single_indices(model):
    table, _ = simulated([0.1, 0.1], years=20)
    early = (table["index"] == "a") & (table["year"] < 2010) & (table["year"] % 2 == 0)
    result = jaxfish.combine(
        table[early | ((table["index"] == "b") & (table["year"] >= 2010))], model=model
    )
    index = result.tables["index"]
    assert result.converged and index["year"].to_list() == [
        *range(2000, 2010, 2),
        *range(2010, 2020),
    ]
    assert "cannot be linked" in check(result, "linkage").message
    np.testing.assert_allclose(index.groupby("index")["value"].mean(), [1, 1])
    assert result.tables["gradients"]["year"].to_list() == list(range(2010, 2019))
    single = jaxfish.combine(table[table["index"] == "a"], model=model)
    assert single.converged and "one index" in check(single, "input").message


def test_a_zero_is_refused_by_index_and_year():
    table, _ = simulated([0.1, 0.1])
    table.loc[14, "value"] = 0
    with pytest.raises(jaxfish.InputError, match="index 'b', year 2002"):
        jaxfish.combine(table)


def test_padding_under_vmap_changes_nothing(x64):
    table, _ = simulated([0.3, 0.1], years=8)
    value, seen = np.ones((2, 3, 10)), np.zeros((2, 3, 10))
    value[0, :2, :8], seen[0, :2, :8] = table["value"].to_numpy().reshape(2, 8), 1
    seen[1] = 1
    one = partial(fit_arrays, design=Design(), chains=8, draws=1000)
    batch = jax.jit(jax.vmap(one, (None, 0, None, 0, None, None)))
    priors = Priors(process_sd_max=1.0)
    draws = batch(jax.random.key(0), value, np.full((3, 10), 0.1), seen, np.arange(10.0), priors)
    grid = np.stack(np.meshgrid(*[np.arange(0.01, 1, 0.02)] * 2), -1).reshape(-1, 2)
    weights = [
        stats.multivariate_normal(cov=covariance(table, sds)).pdf(scaled_logs(table))
        for sds in grid
    ]
    found = np.exp(draws.log_process_sd[0, ..., :2]).mean(0)
    error = found.std(0, ddof=1) / np.sqrt(8)
    assert np.all(np.abs(found.mean(0) - np.average(grid, 0, weights)) < 6 * error)  # t, 7 degrees
