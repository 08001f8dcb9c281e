from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

import jaxfish
from jaxfish._commands.assess import api
from jaxfish._commands.assess.config import read_plan
from jaxfish._io.summary import posterior_of
from jaxfish._methods.combine.inputs import Design, Priors
from jaxfish._methods.combine.series import Series, drift_design
from jaxfish._methods.ssra import padding, peels
from jaxfish._methods.ssra.inputs.stock import read_inputs
from jaxfish._methods.ssra.problem import build_problem
from jaxfish._methods.ssra.replay import run_years
from jaxfish._methods.ssra.stock_model import SSRA
from jaxfish._methods.ssra.stored import stored_problem
from jaxfish._methods.standardize import chains, posterior
from jaxfish._methods.standardize.inputs.settings import Settings
from jaxfish._methods.standardize.inputs.tows import read_inputs as read_tows
from jaxfish._methods.standardize.inputs.tows import suited
from jaxfish._methods.standardize.layout import lay_out, prepare
from jaxfish._methods.standardize.padding import room_of
from jaxfish._runtime import engine
from jaxfish._runtime.errors import Findings
from jaxfish._runtime.precompile import precompiling
from jaxfish._workflows.advice import api as advice
from jaxfish.inference import _guide as guides
from jaxfish.inference._bootstrap import bootstrap_filter
from tests.reference import Autoregression, small_config
from tests.surveys import tables


def without_last(years):
    config = small_config()
    for role in ("catch", "indices"):
        table = config["data"][role]
        config["data"][role] = table[table["year"] <= 2014 - years]
    return config


def test_another_year_of_data_compiles_nothing():
    before = jaxfish.advise(jaxfish.ssra(without_last(1)))
    compiled = set(engine._programs)
    after = jaxfish.assess(small_config() | {"diagnostics": {"peels": 1}})
    assert set(engine._programs) == compiled
    assert [x.posterior["year"].max() for x in (before, after)] == [2013, 2014]


def first_programs(monkeypatch, run):
    """What a fit would compile first."""

    def refuse(_, function, *args, **static):
        raise LookupError(function, jax.tree.map(np.shape, args), static)

    monkeypatch.setattr(engine.Engine, "compile", refuse)
    with pytest.raises(LookupError) as raised:
        run()
    return raised.value.args


def survey_until(year, **settings):
    tows = tables.wide().assign(depth=lambda x: x["tow_id"] % 17).query("year <= @year")
    return jaxfish.standardize(tows, tables.STRATA, "cod", **settings)


@pytest.mark.parametrize(
    "fit",
    [
        lambda year: jaxfish.ssra(without_last(2012 - year), method="bootstrap"),
        lambda year: jaxfish.combine(without_last(2012 - year)["data"]["indices"]),
        survey_until,
        partial(survey_until, positive_covariates=["depth"]),
    ],
    ids=["filter", "combine", "cells", "tows"],
)
def test_other_fits_keep_their_programs_for_some_years(monkeypatch, fit):
    old, new, far_older = (first_programs(monkeypatch, partial(fit, y)) for y in (2011, 2012, 2004))
    assert old == new != far_older


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"priors": "paper", "interaction": "fixed"},
        {"family": "negative_binomial", "vessel": True, "smooth": ["depth"]},
    ],
)
def test_idle_years_of_a_survey_are_standard_normal_and_apart_from_the_rest(settings, x64):
    tows = tables.wide(years=5).round({"cod": 0})
    tows = tows.assign(depth=tows["tow_id"] % 17, vessel=tows["tow_id"] % 3)
    settings = Settings(species=["cod"], **settings)
    inputs = read_tows(tows, tables.STRATA, settings, Findings())
    layout = lay_out(inputs, suited(settings, inputs, Findings()))
    design, species = layout.design, prepare(layout, layout.design, "cod")
    room = room_of(design, [species])
    longer, filled = replace(design, shape=(3, 8)), room.fill(species.survey)

    @partial(jax.jit, static_argnums=1)
    def density(survey, design, positions):
        survey = chains._weighted(survey, design, survey.cell_sums)
        survey = survey if design.by_cell else chains._with_scaling(survey, design, 1.0)
        return jax.vmap(partial(posterior.log_posterior, survey, design))(positions)

    sizes = posterior.block_sizes(filled, longer)
    idle = {name: np.zeros(size, bool) for name, size in sizes.items()}
    idle["coefficients"].reshape(len(design.parts), -1)[:, 9:12] = True
    idle["cells"].reshape(-1, 8)[:, 5:] = True
    idle = np.concatenate(list(idle.values()))
    x = np.random.default_rng(0).normal(0, 0.3, (4, len(idle)))
    gaps = density(filled, longer, x) - density(species.survey, design, x[:, ~idle])
    assert np.ptp(gaps + 0.5 * np.sum(x[:, idle] ** 2, 1)) < 1e-5  # logs of float32


def test_idle_years_leave_the_drift_of_a_combined_index_as_it_was(x64):
    def drift(elapsed):
        series = Series(*[np.ones((1, len(elapsed)))] * 3, np.array(elapsed, float))
        ramps = drift_design(series, Priors(nu_drift_variance=1.0), Design())[:10]
        return ramps @ ramps.T

    years = [0, 1, 2, 3, 5, 6, 7, 8, 9, 12]
    np.testing.assert_allclose(drift(years + [12] * 6), drift(years), atol=1e-12)


def test_a_filter_skips_its_idle_years():
    static = {"model": Autoregression(), "blocks": 1, "block_size": 64, "draws": 64}
    runner, observed = engine.Engine(), np.ones(16)
    run = runner.call(
        bootstrap_filter, runner.key(), observed, np.int32(11), resampling="multinomial", **static
    )
    assert np.ptp(run.log_evidence[11:]) == 0 < np.ptp(run.log_evidence[10:])
    assert not run.innovations[11:].any() and run.innovations[:11].all()
    assert len(np.unique(run.innovations[10])) > 10  # idle years did not merge the lineages


def test_idle_years_change_neither_the_likelihood_nor_the_stock_that_is_projected(x64):
    problem = build_problem(read_inputs(without_last(4), Findings()))
    model, idle = problem.model, padding.idle_years(problem.data)
    values = np.random.default_rng(0).standard_normal((model.parameters + 10 + idle, 40))

    @jax.jit
    def run(data, values):
        path = guides.follow(model, data, guides.identity(model, data), values.astype("float32"))
        state = run_years(model, data, values, for_forecast=True).state
        return path.likelihood.log_likelihood, path.likelihood.violation == 0, state.population

    both = run(problem.data, values[:-idle]), run(padding.padded(problem.data), values)
    assert idle == 5 and both[0][1].any()
    jax.tree.map(np.testing.assert_allclose, *both)


@pytest.mark.parametrize("combine", [{"model": "level"}, {"model": "gradient"}, False])
def test_an_assessment_foresees_the_stock_that_its_indices_will_give(monkeypatch, combine):
    config = small_config() | {"combine": combine}
    plan = read_plan(config, Findings())
    foreseen = first_programs(monkeypatch, lambda: api._later_stages(plan)[0](engine.Engine()))
    years = config["data"]["indices"]["year"].unique()
    made = {
        "index": pd.DataFrame({"year": years, "index": "combined", "value": 2.0, "se_log": 0.1}),
        "gradients": pd.DataFrame({"year": years[:-1], "lambda": 0.9, "se": 0.1}),
    }
    made["summary"] = made["index"]
    draws = np.random.default_rng(0).lognormal(0, 0.1, (1, 500, len(years)))
    posterior = posterior_of({"index": (draws, "year")}, year=years)
    monkeypatch.setattr(api.combine, "fit", lambda *_: jaxfish.Result(made, posterior))
    assert first_programs(monkeypatch, lambda: jaxfish.assess(config)) == foreseen


def test_advice_is_foreseen_too():
    fit, settings = jaxfish.ssra(small_config()), advice.Settings(years=3, catches=[1, 2])
    runner = engine.Engine()
    with precompiling(runner, [lambda e: e.run(jax.numpy.cbrt, np.ones(77))]) as start:
        start()
        model = SSRA(stored_problem(fit))
        runner.prepare(*advice.calls_for(model, len(model.value_names), settings, runner))
    compiled = set(engine._programs)
    advice.with_advice(model, fit, settings, runner)
    assert set(engine._programs) == compiled
    assert runner.workers == 1 or any(name[0] is jax.numpy.cbrt for name in compiled)


@pytest.mark.long
def test_a_gpus_batch_of_peels_agrees_with_a_cpus_single_fits(monkeypatch):
    problem = build_problem(read_inputs(small_config(), Findings()))
    single = peels.by_smc(engine.Engine(), problem, [2012], [], 40).peels
    monkeypatch.setattr(peels, "_one_by_one", peels._in_batches)
    for a, b in zip(
        single, peels.by_smc(engine.Engine(), problem, [2012], [], 40).peels, strict=True
    ):
        x, y = (np.log(one.yearly["ssb"][..., 12]) for one in (a, b))
        assert abs(x.mean() - y.mean()) < 4.5 * x.std() * np.sqrt(1 / a.ess + 1 / b.ess)
