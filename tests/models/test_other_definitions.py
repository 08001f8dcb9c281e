"""The NumPyro models of surveys, indices and rates, and the faster forms that the commands run."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.diagnostics import effective_sample_size
from numpyro.distributions import biject_to
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.util import log_density, potential_energy
from scipy import stats

import jaxfish
from jaxfish._methods.combine import gibbs
from jaxfish._methods.combine import inputs as combine
from jaxfish._methods.combine import series as shapes
from jaxfish._methods.meta import grid
from jaxfish._methods.meta import inputs as meta
from jaxfish._methods.standardize import chains, posterior
from jaxfish._methods.standardize.inputs.settings import Settings
from jaxfish._methods.standardize.inputs.tows import read_inputs
from jaxfish._methods.standardize.layout import lay_out, prepare
from jaxfish._runtime.errors import Findings
from tests.helpers import row
from tests.surveys.tables import STRATA, wide
from tests.test_combine import simulated

TOWS = wide(8, 3).assign(vessel=lambda t: t.index % 3, depth=lambda t: t.index * 7 % 31)


def sites_at(survey, design, position):
    """The definition's sites at a position of the fast form, and that form's spare coordinates."""
    sizes = posterior.block_sizes(survey, design)
    blocks = dict(
        zip(sizes, jnp.split(position, np.cumsum(list(sizes.values()))[:-1]), strict=True)
    )
    effects, parts = posterior.effects_at(survey, design, position)[0], len(design.parts)
    sites, spare = dict(effects.scalars, coefficients=blocks["coefficients"].reshape(parts, -1)), []
    main = (sites["coefficients"] * survey.used[:, : sites["coefficients"].shape[1]])[
        :, : 1 + sum(design.shape)
    ]
    cells = effects.cells - jnp.hstack([main, effects.slopes]) @ survey.cell_design.T
    for k, columns in enumerate(design.smooth_columns):
        sites[f"smooth_{k}"] = effects.slopes[:, -columns:] / sites[f"smooth_sd_{k}"][:, None]
    for k, effect in enumerate(effects.random):
        sd, scores = (
            sites[f"random_sd_{k}"][:, None],
            blocks[f"random_{k}"].reshape(parts, -1)[:, 1:],
        )
        shrink = (1 + survey.scaling.level_information[k] * sd**2) ** -0.5
        sites[f"random_{k}"] = effect / sd
        spare.append((scores * shrink).sum(1) / jnp.linalg.norm(shrink, axis=1))
    if "interaction_sd" in sites:
        sd, cells = sites["interaction_sd"], cells / sites["interaction_sd"][:, None]
    if "correlation" in sites:
        rho = sites["correlation"]
        cells = cells.at[1].set((cells[1] - rho * cells[0]) / jnp.sqrt(1 - rho**2))
        sites["covariance"] = jnp.outer(sd, sd) * (rho + (1 - rho) * jnp.eye(2))
    return sites | {"interactions": cells}, jnp.concatenate([jnp.zeros(0), *spare])


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"interaction": "absent", "family": "lognormal", "mixture": True},
        {"interaction": "fixed", "family": "inverse_gaussian"},
        {
            "interaction": "uncorrelated",
            "dispersion": "constant",
            "vessel": True,
            "smooth": "depth",
        },
        {"family": "negative_binomial", "factors": "vessel"},
        {"priors": "paper"},
        {"priors": "paper", "interaction": "uncorrelated", "vessel": True},
        {"priors": "paper", "interaction": "fixed"},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_delta_glmm_in_its_samplers_coordinates(settings, x64):
    tows, chosen = TOWS.round({"cod": 0}), Settings(species="cod", **settings)
    model, layout = (
        jaxfish.models.standardize(tows, STRATA, "cod", **settings),
        lay_out(read_inputs(tows, STRATA, chosen, Findings()), chosen),
    )
    design, survey = (
        layout.design,
        jax.tree.map(jnp.asarray, prepare(layout, layout.design, "cod").survey),
    )
    survey = chains._weighted(survey, design, survey.cell_sums)
    if not design.by_cell:
        survey = jax.jit(chains._with_scaling, static_argnums=1)(survey, design, 1.3)
    latent = {}

    def unconstrained(position):
        sites, spare = sites_at(survey, design, position)
        trace = handlers.trace(handlers.substitute(model, sites)).get_trace()
        latent.update({k: x for k, x in trace.items() if x["type"] == "sample" and k != "catch"})
        return {k: biject_to(x["fn"].support).inv(x["value"]) for k, x in latent.items()}, spare

    @jax.jit
    def gap(position):
        sites, spare = unconstrained(position)
        slopes = jax.jacfwd(lambda x: ravel_pytree(unconstrained(x))[0])(position)
        defined = (
            jnp.linalg.slogdet(slopes)[1]
            - potential_energy(model, (), {}, sites)
            - spare @ spare / 2
        )
        return posterior.log_posterior(survey, design, position) - defined

    positions = np.random.default_rng(0).normal(
        0, 0.4, (4, sum(posterior.block_sizes(survey, design).values()))
    )
    if design.paper_priors:  # an unused coefficient has any prior that suits its sampler
        positions[:, : survey.prior_precision.size] *= survey.prior_precision.ravel() == 0
    assert np.ptp([gap(x) for x in positions]) < 1e-4  # the fit rounds its data to float32


@pytest.mark.long
def test_the_survey_model_samples_simulates_and_names_its_sites(x64):
    model = jaxfish.models.standardize(TOWS, STRATA, "cod")
    sampler = MCMC(NUTS(model), num_warmup=300, num_samples=600, progress_bar=False)
    sampler.run(jax.random.key(0))
    draws, result = sampler.get_samples(), jaxfish.standardize(TOWS, STRATA, "cod")
    assert set(result.summary["quantity"]) <= draws.keys()
    ours, x = row(result, "index", 2003), np.asarray(draws["index"][:, -1])
    assert abs(x.mean() - ours["mean"]) < 4.5 * ours["sd"] * np.sqrt(
        1 / effective_sample_size(x[None]) + 1 / ours["ess"]
    )
    both = handlers.uncondition(jaxfish.models.standardize(TOWS, STRATA, ["cod", "ling"]))
    assert Predictive(both, num_samples=5)(jax.random.key(0))["ling/catch"].shape == (5, len(TOWS))


def test_gibbs_draws_the_offsets_from_the_definitions_conditional(x64):
    """Given the SDs the model is Gaussian, so its mode and curvature are the whole density."""
    table, settings = (
        simulated([0.1, 0.3, 0.2], 8)[0].drop([3, 9]),
        {"trend": "b", "random_walk": "c"},
    )
    model = jaxfish.models.combine(table, **settings)
    layout = combine.lay_out(table, combine.read_settings(settings), Findings())
    series = shapes.levels(
        *map(jnp.asarray, (layout.value, layout.se_log, 1.0 * layout.seen, np.arange(8.0))),
        layout.priors,
    )
    known = {"process_sd": jnp.array([0.1, 0.4, 0.2]), "catchability_walk_sd": jnp.array([0.15])}
    sizes = {
        "log_catchability": 3,
        "catchability_trend": 1,
        "walk_steps": 7,
        "drift_steps": 2,
        "signal": 8,
    }
    origin, unravel = ravel_pytree({name: jnp.zeros(size) for name, size in sizes.items()})

    def density(x):
        return log_density(model, (), {}, unravel(x) | known)[0]

    def offsets(x):
        sites = unravel(x)
        parts = sites["log_catchability"], sites["catchability_trend"], 0.15 * sites["walk_steps"]
        return (shapes.offset_design(series, layout.design) @ jnp.concatenate(parts)).ravel()

    def drawn(noise):
        logs = [jnp.log(x) for x in known.values()]
        state = gibbs.Draw(None, logs[0], jnp.ones(3), logs[1], 0.0, None, None)
        return gibbs._draw_offsets(series, layout.priors, layout.design, state, noise)[
            0
        ].offset.ravel()

    covariance = np.linalg.inv(-jax.jit(jax.hessian(density))(origin))
    loads, root = jax.jacfwd(offsets)(origin), jax.jit(jax.jacfwd(drawn))(jnp.zeros(13))
    np.testing.assert_allclose(
        drawn(jnp.zeros(13)), loads @ covariance @ jax.grad(density)(origin), atol=1e-8
    )
    np.testing.assert_allclose(root @ root.T, loads @ covariance @ loads.T, atol=1e-8)


@pytest.mark.parametrize(
    "settings",
    [{}, {"model": "gradient"}, {"uninformative": 0.3}],
    ids=str,
)
@pytest.mark.long
def test_nuts_on_the_index_models_agrees_with_gibbs(settings, x64):
    table, _ = simulated([0.2, 0.3, 0.5], 8, se_log=0.2)
    kernel = NUTS(jaxfish.models.combine(table, **settings), target_accept_prob=0.95)
    sampler = MCMC(kernel, num_warmup=500, num_samples=3000, progress_bar=False)
    sampler.run(jax.random.key(0))
    draws = jax.device_get(sampler.get_samples())
    for name, ours in jaxfish.combine(table, **settings).summary.groupby("quantity"):
        x = draws[name]
        ours_sd = ours["sd"].fillna(0.5)
        error = np.sqrt(x.var(0) / effective_sample_size(x[None]) + ours_sd**2 / ours["ess"])
        assert np.all(np.abs(x.mean(0) - ours["mean"]) < 4.5 * error), name


def test_the_grid_of_the_meta_analysis_holds_the_definitions_density(x64):
    rates = pd.DataFrame(
        {"stock": list("abc"), "rate": [0.02, 0.05, 0.08], "se": 0.015, "years": [10, 10, 20]}
    )
    rates = rates.assign(r_max=[0.1, 0.12, 0.1], tau=0.4, rho=0.5)
    model, chi = jaxfish.models.meta(rates), (np.arange(2000) + 0.5) / 2000
    by_bin, log_scale = grid.likelihoods(jax.tree.map(jnp.asarray, meta.as_arrays(rates, {})))

    def each_stock(alpha, beta, x):
        sites = {"alpha": alpha, "beta": beta, "stock_ratio": jnp.full(3, x), "ratio": 0.5}
        trace = handlers.trace(handlers.substitute(model, sites)).get_trace()
        return sum(trace[k]["fn"].log_prob(trace[k]["value"]) for k in ("stock_ratio", "rate"))

    for shapes_ in ((2.0, 3.0), (7.0, 1.5)):
        exact = np.log(np.exp(jax.vmap(partial(each_stock, *shapes_))(chi)).mean(0)).sum()
        ours = np.log(by_bin @ grid.bin_masses(*map(jnp.asarray, shapes_))).sum() + log_scale
        assert ours == pytest.approx(exact, abs=2e-3)  # bins are up to 0.014 wide
    draws = Predictive(model, num_samples=2000)(jax.random.key(0))
    assert stats.kstest(draws["alpha"] / 10, "uniform").pvalue > 0.001
