"""The model against Stock Synthesis's own figures."""

from collections import defaultdict
from functools import partial

import jax
import numpy as np
import pytest

import jaxfish
from jaxfish._methods.stock_synthesis import outputs, population
from jaxfish._methods.stock_synthesis.feedback import Gains
from jaxfish._methods.stock_synthesis.inputs.files import read_files
from jaxfish._methods.stock_synthesis.stock_model import SynthesisModel
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings
from jaxfish._workflows.fit import mode_search
from jaxfish._workflows.fit.programs import Programs
from jaxfish._workflows.sites import log_terms, traced
from scripts.synthesis_options import VARIANTS
from scripts.synthesis_variants import edited, uneven_values
from scripts.validate_stock_synthesis import LIMITS, gaps, read_summary

pytestmark = pytest.mark.usefixtures("x64")
ONCE = {"xla_backend_optimization_level": 0}
# What Stock Synthesis 3.30 prints for each variant, at its uneven values.
PRINTED = ("total", "SSB_2024", "Recr_2024", "Dead_Catch_MSY", "OFLCatch_2027")
FIGURES = {
    "plain": (2039.38, 12967.9, 12178.0, 2502.77, 3727.15),
    "pope": (1114.39, 5302.7, 9148.51, 1280.14, 1637.37),
    "free_f": (90501.8, 4013.96, 13271.1, 1360.07, 1363.13),
    "offsets": (3019.48, 15066.9, 17768.1, 3958.72, 4232.46),
    "varying": (2084.38, 16418.7, 9944.81, 2711.29, 4160.26),
    "samples": (1815.72, 12997.6, 14787.0, 2502.74, 3748.17),
    "forecast": (88327.0, 10602.6, 8028.96, 2546.18, 4494.78),
    "by_age": (16767.2, 3772.9, 15161.8, 1705.36, 1299.54),
    "one_more": (1594.87, 15015.1, 12365.0, 2252.46, 3537.5),
    "shapes": (644234.0, 0.00120068, 0.0596453, 372.464, 0.000693815),
}
REFUSED = {
    "tagging_mirrored_sel": "tag",
    "three_area_nomove": "several areas",
    "two_morph_seas_areas": "seasons",
    "Simple_with_DM_sizefreq": "several areas",
}
RUN = (
    *("Hake_2018", "Hake_2019_semi-parametric_selex", "Empirical_Wtatage_Age_Selex", "Simple"),
    *("Simple_Lorenzen_tv_trend", "Simple_NoCPUE", "Simple_with_Discard", "growth_timevary"),
    *("platoons", "Petrale_2023", "BigSkate_2019", "Sablefish2015", "Spinydogfish_2011"),
    *("vermillion_snapper", "vermillion_snapper_F4"),
)


def long_but(quick, names):
    return [pytest.param(x, marks=[pytest.mark.long] * (x not in quick)) for x in names]


def model_in(folder, parameters=False):
    return SynthesisModel(read_files(folder, Findings(), parameters), Findings())


def worked_out(model, values):
    """The likelihood's components, and what is reported."""

    def at(data, values):
        draw, sites = traced(model.form.at_values, data, values)
        return log_terms(sites), draw.reported().others

    terms, reported = jax.device_get(jax.jit(at, compiler_options=ONCE)(model.data, values))
    parts = defaultdict(float)
    for site, x in terms.items():
        parts[model.component_of(site)] -= x
    return dict(parts), dict(zip(*outputs._quantities(model, reported), strict=True))


@pytest.mark.parametrize("name", long_but(("offsets", "samples", "one_more"), VARIANTS))
def test_variants_of_the_example_give_what_stock_synthesis_prints(name, tmp_path):
    folder = edited(tmp_path, VARIANTS[name])
    parts, own = worked_out(model_in(folder), np.array(list(uneven_values(folder).values())))
    assert sum(parts.values()) == pytest.approx(FIGURES[name][0], rel=1e-5)
    assert [own[x] for x in PRINTED[1:]] == pytest.approx(FIGURES[name][1:], rel=1e-4)


@pytest.mark.parametrize("name", ["Hake_2018", "Petrale_2023"])
def test_a_real_assessment_is_the_same_model(name, shared):
    folder = shared / "cases" / "stock_synthesis" / name
    model = model_in(folder, True)
    parts, own = worked_out(model, model.files.values)
    components, printed = read_summary((folder / "ss_summary.sso").read_text())
    for key, value in components.drop(["TOTAL_LogL", "Sum_recdevs"]).items():
        assert parts.get(key, 0) == pytest.approx(value, rel=1e-5, abs=0.01), key
    series = [f"{x}_{year}" for x in ("SSB", "Recr") for year in model.years]
    assert [own[x] for x in series] == pytest.approx(list(printed["value"][series]), rel=1e-4)
    later = ["SSB_MSY", "Dead_Catch_MSY", "annF_SPR", f"OFLCatch_{model.years[-1] + 3}"]
    assert [own[x] for x in later] == pytest.approx(list(printed["value"][later]), rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("method", ["evaluate", "mode"])
@pytest.mark.parametrize("name", RUN)
def test_every_real_assessment_is_within_the_limits(name, method, shared):
    folder = shared / "cases" / "stock_synthesis" / name
    own = gaps(jaxfish.fit(folder, method=method), (folder / "ss_summary.sso").read_text())
    assert [key for key, limit in LIMITS[method].items() if own[key] > limit] == [], own


@pytest.mark.parametrize("name", RUN)
def test_a_real_assessment_raises_no_false_alarm(name, shared):
    assert jaxfish.check(shared / "cases" / "stock_synthesis" / name) == []


@pytest.mark.parametrize("name", REFUSED)
def test_areas_seasons_and_tags_are_refused_by_name(name, shared):
    with pytest.raises(
        jaxfish.InputError, match=rf"line \d+: jaxfish does not have {REFUSED[name]}"
    ):
        jaxfish.check(shared / "cases" / "stock_synthesis" / name)


def test_a_fixed_parameter_without_a_slope_leaves_the_others_theirs(shared):
    model = model_in(shared / "cases" / "stock_synthesis" / "BigSkate_2019")

    def selected(values):
        parts = population.Population(model.design, model.data, values).parts
        return sum(x.sum() for x in jax.tree.leaves(parts))

    slopes = jax.jit(jax.grad(selected), compiler_options=ONCE)(model.files.values)
    own = np.asarray(slopes)[model.data.coordinates.indices]
    assert np.isfinite(own).all() and own.any()


def test_feedback_is_a_change_of_variables_that_keeps_volume(tmp_path):
    model = model_in(edited(tmp_path, {})).for_sampling()
    data, own, rng = model.data, model.data.coordinates, np.random.default_rng(0)
    slopes = rng.normal(0, 0.05, data.gains.slopes.shape) * (np.arange(model.design.life.ages) > 0)
    rows = data.deviations.indices[model.design.life.ages - 1 :][: model.design.years]
    steered = Gains(slopes, slopes.sum((1, 2)) * 6, np.searchsorted(own.indices, rows))

    @partial(jax.jit, compiler_options=ONCE)
    def run(gains, position):
        whole = jax.tree.map(jax.numpy.asarray, data._replace(gains=gains))
        draw, sites = traced(model.form.at_position, whole, position)
        share = (draw.values[own.indices] - own.low) / (own.high - own.low)
        plain = jax.scipy.special.logit(share) - own.location
        return plain, sum(log_terms(sites).values()) + draw.log_jacobian, draw.history.years.ssb

    start = rng.normal(0, 0.01, len(own.indices))
    plain, *answers = run(steered, start)
    assert abs(plain - start).max() > 0.1
    for found, expected in zip(answers, run(data.gains, plain)[1:], strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9)
    jacobian = [(run(steered, start + x)[0] - plain) / 1e-6 for x in 1e-6 * np.eye(len(start))]
    assert np.linalg.det(jacobian) == pytest.approx(1, abs=1e-5)


@pytest.mark.long
def test_feedback_straightens_the_posterior_of_a_stock_that_was_fished_hard(shared):
    """Without it, these draws lose about 13 times what they would of a normal."""
    model = model_in(shared / "cases" / "stock_synthesis" / "Petrale_2023").for_sampling()
    target = mode_search.search(programs := Programs(Engine(), model)).target
    noise = (
        np.random.default_rng(1).normal(size=(33, len(target.center)))
        * (np.arange(33) > 0)[:, None]
    )
    levels = programs.ascend(target, noise, 1).log_density
    assert np.median(levels[0] - levels[1:]) < len(target.center)


def test_the_faster_recursion_has_the_gradient_of_a_plain_scan(tmp_path, monkeypatch):
    model = model_in(edited(tmp_path, {}))
    values = np.array(list(uneven_values(tmp_path).values()))

    def slopes():
        def sums(values):
            years = population.Population(model.design, model.data, values).recorded[1]
            return years.ssb[-1] + 1e4 * years.fishing.f.sum() + years.numbers[5].sum()

        return np.append(*jax.jit(jax.value_and_grad(sums), compiler_options=ONCE)(values))

    fast = slopes()
    monkeypatch.setattr(population, "_FEW_FLEETS", 0)
    assert np.count_nonzero(fast) > 40
    np.testing.assert_allclose(fast, slopes(), rtol=1e-8, atol=1e-8)
