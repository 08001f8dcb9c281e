"""Splines, random effects, counts and dispersion, against SciPy and a plain NumPyro model."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpyro import distributions as dist
from scipy import special, stats

import jaxfish
from jaxfish._cpu import blocks
from jaxfish._cpu.logarithm import softplus
from jaxfish._methods.standardize import index
from jaxfish._methods.standardize import posterior as model
from jaxfish._methods.standardize.criticism import pointwise_loo
from jaxfish._methods.standardize.dispersion import likelihood_weights
from jaxfish._methods.standardize.inputs.settings import Settings
from jaxfish._methods.standardize.inputs.survey import Design, Effects
from jaxfish._methods.standardize.inputs.terms import spline_columns
from jaxfish._methods.standardize.inputs.tows import read_inputs
from jaxfish._methods.standardize.layout import lay_out, prepare
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings
from jaxfish.inference._metric import Frame, from_hessian
from jaxfish.observations import _counts as counts
from jaxfish.observations import _delta as delta
from scripts import resample_trawl
from tests.helpers import check, row
from tests.surveys.tables import STRATA, wide


def test_softplus_and_the_negative_binomial_are_scipys(x64):
    x = np.r_[np.linspace(-40, 40, 801), -700, 700]
    np.testing.assert_allclose(softplus(x), np.logaddexp(0, x), rtol=1e-14)
    np.testing.assert_allclose(jax.vmap(jax.grad(softplus))(x), special.expit(x), rtol=1e-13)
    count, mean, cv = np.meshgrid([0.0, 1, 7, 900], [0.01, 3, 500], [0.05, 1, 4])
    found = counts.mean_term(count, np.log(mean), cv) + counts.count_term(count, cv)
    exact = stats.nbinom.logpmf(count, cv**-2, 1 / (1 + mean * cv**2))
    np.testing.assert_allclose(found, exact, rtol=1e-10, atol=1e-11)


def test_a_splines_coefficients_measure_its_roughness():
    x = np.random.default_rng(0).lognormal(0, 0.5, 500)
    grid, step = np.linspace(x.min(), x.max(), 20_001, retstep=True)
    at_x, at_grid = np.split(spline_columns(np.r_[x, grid], len(x)), [len(x)])
    bends = np.diff(at_grid, 2, 0) / step**2
    roughness = bends.T @ bends
    np.testing.assert_allclose(roughness / roughness[0, 0], np.eye(8), atol=2e-3)
    products = np.cov(np.column_stack([x, at_x]).T, bias=True)
    np.testing.assert_allclose(products, np.diag(np.diag(products)), atol=1e-12)
    assert np.trace(products[1:, 1:]) == pytest.approx(1)


@pytest.mark.parametrize("levels", [4, 40])
def test_random_effects_are_normal_about_their_mean_at_any_sd(levels, x64):
    """Given the SD, the coordinates are Gaussian, so the implied prior has a closed form."""
    rng, masses = np.random.default_rng(0), []
    information, pulls = rng.lognormal(2, 2, (1, levels)), rng.normal(0, 3, (1, levels))

    def at(block):
        effects, sd, height = model._random_effects(block, information, pulls, False)
        return jnp.concatenate([effects[0], sd, height[None]])

    local = jax.jit(lambda x: (at(x), jax.jacfwd(at)(x), jax.hessian(lambda x: at(x)[-1])(x)))
    for first in (-3.0, 0.5, 2.5):
        values, slopes, hessian = jax.device_get(local(np.r_[first, np.zeros(levels)]))
        covariance, linear, sd = np.linalg.inv(-hessian[1:, 1:]), slopes[:-2, 1:], values[-2]
        peak = covariance @ slopes[-1, 1:]
        np.testing.assert_allclose(values[:-2] + linear @ peak, 0, atol=1e-9)
        expected = sd**2 * (np.eye(levels) - 1 / levels)
        np.testing.assert_allclose(linear @ covariance @ linear.T, expected, atol=1e-10)
        mass = values[-1] + 0.5 * (peak @ slopes[-1, 1:] + np.linalg.slogdet(covariance)[1])
        masses.append(mass - stats.halfnorm.logpdf(sd, scale=0.5) - np.log(slopes[-2, 0]))
    assert np.ptp(masses) < 1e-8


def test_newton_finds_a_normals_center_and_covariance(x64):
    root, mean = (
        np.tril(np.random.default_rng(0).normal(size=(5, 5))) * 0.1 + 0.3 * np.eye(5),
        np.arange(5.0),
    )
    density = dist.MultivariateNormal(mean, root @ root.T).log_prob
    frame, _ = from_hessian(density, Frame(jnp.zeros(5), jnp.eye(5), jnp.zeros(0)))
    np.testing.assert_allclose(frame.center, mean, atol=1e-9)
    np.testing.assert_allclose(frame.dense @ frame.dense.T, root @ root.T, atol=1e-9)


def test_blocks_of_rows_give_the_plain_value_gradient_and_hessian(x64):
    x, at = np.random.default_rng(0).normal(size=(2 * blocks.BLOCK + 77, 2)), np.array([0.3, -0.2])
    terms = np.exp(x @ at)

    def total(slopes):
        return blocks.sum_over_rows(lambda b, rows: jnp.exp(rows @ b), slopes, x)

    for order, exact in (
        (jax.jit, terms.sum()),
        (jax.grad, terms @ x),
        (jax.hessian, x.T * terms @ x),
    ):
        np.testing.assert_allclose(jax.jit(order(total))(at), exact, rtol=1e-11)


def test_weights_give_each_stratum_the_variance_of_its_catches(x64):
    rng, size = np.random.default_rng(0), (10, 4000)
    noise = [rng.gamma(4, 1 / 4, size), rng.gamma(0.5, 2, size), rng.lognormal(-0.32, 0.8, size)]
    density = np.array(noise) * rng.lognormal(0, 0.3, (3, 10, 1))
    sums = delta.Sums(*(x.sum(-1).ravel() for x in delta.tow_sums(density)))
    weights = np.asarray(likelihood_weights(sums, (3, 10)))
    shapes, means = np.geomspace(0.3, 6, 3000)[:, None], np.log(density.mean(-1)).ravel()
    fit = delta.positive_log_likelihood(sums, means, shapes**-0.5, "gamma") @ weights
    variance = 1 / (shapes[np.argmax(fit)] * weights.reshape(3, 10))
    # A cell's variance is the larger of two estimates, each good to 10% or better at this size.
    np.testing.assert_allclose(np.median(variance, 1), [0.25, 2, np.expm1(0.64)], rtol=0.1)
    lone = delta.tow_sums(density[..., 0].ravel())
    np.testing.assert_allclose(likelihood_weights(lone, (3, 10)), 1)


def test_one_wild_draw_does_not_set_the_cv():
    draws = np.random.default_rng(0).lognormal(0, 0.3, (8, 500, 1))
    draws[0, 0] = 1e4
    found = [
        index.table(SimpleNamespace(design=Design(paper_priors=paper)), [2000], "cod", draws)["cv"][
            0
        ]
        for paper in (False, True)
    ]
    assert found[0] == pytest.approx(np.sqrt(np.expm1(0.09)), rel=4.5 / np.sqrt(4000))
    assert found[1] > 10


@pytest.mark.long
def test_intervals_hold_the_truth_of_resampled_real_tows(shared):
    species, coverage = ["darkblotched", "pacific_ocean_perch", "sablefish"], {}
    for name in ("default", "constant"):
        real = resample_trawl.survey(shared / "cases", name)
        coverage[name] = resample_trawl.summarize(
            resample_trawl.resample(real, "pooled", species, 10)
        )
    assert coverage["default"]["coverage"] > 0.95 - 3 * coverage["default"]["mc_error"] > 0.88
    assert coverage["constant"]["coverage"] < 0.92 - 3 * coverage["constant"]["mc_error"]


@pytest.fixture(scope="module")
def logbook():
    """Counts that peak at mid depth, from 60 skippers with few or many sets each."""
    sets, rng = (
        wide(30, years=4).drop(columns=["cod", "ling", "area_swept"]),
        np.random.default_rng(2),
    )
    skipper = np.r_[np.arange(60), rng.choice(60, 300, p=rng.dirichlet(np.ones(60)))]
    sets = sets.assign(skipper=rng.permutation(skipper), hooks=rng.integers(5, 40, 360) * 100)
    sets["depth"] = (rng.uniform(0, 200, 360) + 30 * (sets["year"] - 2001)).round()
    effect = rng.normal(0, 0.4, 60)[sets["skipper"]] - ((sets["depth"] - 120) / 90) ** 2
    sets["tuna"] = rng.poisson(rng.gamma(2, sets["hooks"] * 2e-3 * np.exp(effect) / 2))
    settings = {"family": "negative_binomial", "factors": "skipper", "smooth": "depth"}
    return sets, jaxfish.standardize(sets, STRATA, "tuna", **settings)


@pytest.mark.long
def test_counts_with_a_spline_and_many_levels_match_numpyro(logbook, x64):
    sets, result = logbook
    year, stratum = (pd.factorize(sets[name])[0] for name in ("year", "stratum"))
    depth = stats.zscore(sets["depth"].to_numpy())
    bends, unit = (
        spline_columns(depth, 360),
        (sets["tuna"] / sets["hooks"])[sets["tuna"] > 0].mean(),
    )

    def normal(name, sd, *shape):
        return sd * numpyro.sample(name, dist.Normal().expand(shape))

    def plain():
        sds = {"interaction_sd_count": 0.75, "skipper_sd_count": 0.5, "smooth_sd_count_depth": 2}
        cell_sd, skipper_sd, smooth_sd = (
            numpyro.sample(k, dist.HalfNormal(x)) for k, x in sds.items()
        )
        cells = normal("level", 2.5) + normal("strata", 1.25, 3, 1) + normal("years", 0.75, 4)
        cells += normal("cells", cell_sd, 3, 4)
        by_depth = normal("slope", 1) * depth + bends @ normal("bends", smooth_sd, 8)
        skill = normal("skill", skipper_sd, 60)
        log_mean = (
            cells[stratum, year] + by_depth + (skill - skill.mean())[sets["skipper"].to_numpy()]
        )
        cv = numpyro.sample("catch_cv", dist.LogNormal(0.5, 1))
        mean = unit * sets["hooks"].to_numpy() * jnp.exp(log_mean)
        numpyro.sample("tuna", dist.NegativeBinomial2(mean, cv**-2), obs=sets["tuna"].to_numpy())
        weights = STRATA["area"].to_numpy() * jnp.exp(by_depth).reshape(4, 3, 30).mean((0, 2))
        numpyro.deterministic("index", unit * weights @ jnp.exp(cells))

    kernel = numpyro.infer.NUTS(plain, target_accept_prob=0.9)
    sampler = numpyro.infer.MCMC(kernel, num_warmup=400, num_samples=2000, progress_bar=False)
    sampler.run(jax.random.key(0))
    theirs = sampler.get_samples(group_by_chain=True)
    assert result.converged
    for name in (
        "index",
        "catch_cv",
        "interaction_sd_count",
        "skipper_sd_count",
        "smooth_sd_count_depth",
    ):
        ours, draws = result.summary[result.summary["quantity"] == name], np.asarray(theirs[name])
        size = numpyro.diagnostics.effective_sample_size(draws)
        error = ours["sd"] * np.sqrt(1 / ours["ess"] + 1 / size)
        assert (np.abs(ours["mean"] - draws.mean((0, 1))) < 4.5 * error).all(), name
        assert (np.abs(ours["sd"] - draws.std((0, 1))) < 4.5 * error).all(), name


def test_counts_are_scored_as_counts_when_left_out(logbook):
    """Under a posterior with no spread, the score is the log probability itself."""
    sets = logbook[0]
    settings = Settings(species="tuna", family="negative_binomial", interaction="absent")
    layout = lay_out(read_inputs(sets, STRATA, settings, Findings()), settings)
    species = prepare(layout, layout.design, "tuna")
    cells = np.random.default_rng(0).normal(-0.5, 1e-6, (1, 2000, 1, 12))
    effects = Effects(cells, cells[..., :0], (), {"catch_cv": np.full((1, 2000), 0.8)})
    scores, _ = pointwise_loo(Engine(), layout, layout.design, species, effects)
    mean = species.unit * layout.tows["area_swept"] * np.exp(-0.5)
    exact = stats.nbinom.logpmf(layout.tows["tuna"], 0.8**-2, 1 / (1 + mean * 0.64))
    np.testing.assert_allclose(scores, exact, atol=1e-5)


@pytest.mark.long
def test_a_logbooks_tables_report_and_checks(logbook, tmp_path):
    sets, result = logbook
    curve = result.tables["covariate_effects"]
    truth = np.mean(((sets["depth"] - 120) / 90) ** 2) - ((curve["value"] - 120) / 90) ** 2
    assert (np.abs(curve["mean"] - truth) < 3.5 * curve["sd"]).all() and curve["sd"].median() < 0.15
    assert stats.kstest(result.tables["residuals"]["residual"], "norm").pvalue > 0.001
    assert check(result, "tuna: data").status == "pass"
    assert row(result, "catch_cv")["lower"] < 2**-0.5 < row(result, "catch_cv")["upper"]
    result.save(tmp_path)
    assert (tmp_path / "figures" / "covariate_effects.png").exists()
    scores = jaxfish.study({"self_test": str(tmp_path)}, replicates=8).summary.set_index("metric")
    assert scores["value"]["coverage"] > 0.95 - 4 * np.sqrt(0.95 * 0.05 / 8)
    assert abs(scores["value"]["log_bias"]) < 4.5 * scores["value"]["se_log"] / np.sqrt(8)
