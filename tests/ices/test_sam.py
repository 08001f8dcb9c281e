"""The state-space model against SAM's own figures, which scripts.validate_ices gives."""

from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxfish
from jaxfish._methods.ices import transport
from jaxfish._methods.ices.inputs.stock import read_stock
from jaxfish._methods.ices.stock_model import IcesModel
from jaxfish._runtime.errors import Findings
from jaxfish._workflows.sites import log_joint, traced
from scripts.ices_example import EXAMPLE
from scripts.ices_variants import UNFITTED, VARIANTS, edited
from scripts.validate_ices import LIMITS, gaps, uneven_values
from tests.helpers import check, row

pytestmark = pytest.mark.usefixtures("x64")
ONCE = {"xla_backend_optimization_level": 0}
# Of SAM 0.12.0: each variant's negative log density at its uneven values.
JOINT = {
    "plain": 488.4953,
    "defaults": 512.3764,
    "ricker": 511.1203,
    "many": 1065.3133,
    "periods": 613.5715,
    "separable": 631.1505,
    "no_plus_group": 850.8950,
    "mean_f": 519.9340,
    "curve_61": 528.0513,
    "curve_63": 502.2268,
    "curve_66": 501.1495,
    "curve_67": 511.5453,
    "treat_3": 12261.0425,
    "treat_4": 12261.0425,
}
OBJECTIVES = {
    "north_sea_cod": 145.5167,
    "north_sea_herring": 580.0,
    "northeast_arctic_haddock": 977.5577,
}


def model_in(folder):
    return IcesModel(read_stock(folder, Findings()), Findings())


@pytest.fixture(scope="module")
def assessed(tmp_path_factory):
    out = tmp_path_factory.mktemp("ices") / "out"
    jaxfish.assess(EXAMPLE, settings={"diagnostics": {"peels": 2}}, out=out, report=True)
    return jaxfish.load(out), out


@pytest.fixture(scope="module")
def fit(assessed):
    return assessed[0]


@pytest.mark.parametrize("name", JOINT)
def test_each_option_has_sams_density(name, tmp_path):
    model = model_in(edited(tmp_path, (VARIANTS | UNFITTED)[name]))

    def density(values):
        return log_joint(traced(model.form.at_values, model.data, values)[1])

    found = jax.jit(density, compiler_options=ONCE)(uneven_values(model))
    assert -found == pytest.approx(JOINT[name], abs=1e-3)


def test_the_fit_its_peels_and_a_survey_left_out_are_sams(fit):
    last, tables = row(fit, "ssb", 2025), fit.tables
    assert fit.converged and tables["likelihood"]["value"].iloc[-1] == pytest.approx(
        115.9533, abs=1e-3
    )
    assert last["mode"] == pytest.approx(94310.6, rel=5e-4)
    assert last["sd"] / last["mode"] == pytest.approx(0.1409, rel=2e-3)
    assert last["upper"] == pytest.approx(94310.6 * np.exp(1.96 * 0.1409), rel=1e-3)
    rho = tables["mohns_rho"].set_index("quantity")["mohns_rho"]
    assert rho[["recruits", "ssb", "f"]].tolist() == pytest.approx(
        [0.0436, -0.0338, 0.0405], abs=5e-4
    )
    alone = tables["leave_one_out"].set_index(["left_out", "quantity", "year"])["value"]
    assert alone["Spring trawl index", "ssb", 2024] == pytest.approx(93449.5, rel=1e-3)


def test_the_residuals_are_near_those_that_sam_finds_without_linearizing(fit):
    own = fit.tables["residuals_at_age"].query("year == 2024")["residual"]
    sams = [-1.0284, 0.239, -0.4414, 0.2197, 0.3165, -0.0744, -0.1733, 0.1457, 0.4013, -1.2831]
    np.testing.assert_allclose(own, [*sams, -1.3013, -0.9934, -0.0081, 0.5213, -0.0112], atol=0.04)
    assert check(fit, "one_step_ahead").status == check(fit, "variances").status == "pass"


def test_the_report_has_the_options_and_the_residuals(assessed):
    page = (assessed[1] / "report.html").read_text()
    assert "MSY approach" in page and "One-step-ahead residuals" in page
    assert "mean F of ages 2 to 4" in page


def test_a_profile_is_a_fit_with_that_mortality(fit, tmp_path):
    (edited(tmp_path, {}) / "nm.dat").write_text("M\n1 5\n1991 2025\n1 6\n2\n.25 .15 .1 .1 .1 .1\n")
    rise = jaxfish.fit(tmp_path).tables["likelihood"]["value"].iloc[-1] - 115.9533
    change = fit.tables["profiles"].query("source == 'total'").set_index("value")["change"]
    assert change[0.5] - change[1.0] == pytest.approx(rise, abs=1e-3) and rise > 1


def test_a_variance_that_runs_to_zero_is_named(tmp_path):
    """These eggs are, but for their scale, the SSB that the other data give."""
    lines = (edited(tmp_path, {}) / "survey.dat").read_text().splitlines()
    ssb = jaxfish.fit(tmp_path).summary.query("quantity == 'ssb' and 2000 < year < 2025")["mode"]
    lines[-24:] = [
        f"1 {x / 1000}" if old != "1 -1" else old for x, old in zip(ssb, lines[-24:], strict=True)
    ]
    (tmp_path / "survey.dat").write_text("\n".join(lines))
    own = jaxfish.fit(tmp_path)
    assert own.converged and check(own, "variances").status == "warn"
    assert "logSdLogObs[4] (Eggs" in check(own, "variances").message
    assert np.isfinite(jaxfish.advise(own, f_msy=0.3).tables["catch_options"]["catch"]).all()


def test_the_options_are_those_of_a_projection_in_numpy(fit):
    """From one draw, so that all the spread is the process error's."""
    one = replace(fit, posterior=fit.posterior.isel(draw=[0]))
    keys = {"f_msy": 0.4, "msy_b_trigger": 2e5, "b_lim": 75e3, "forecast_recruitment_years": None}
    options = jaxfish.advise(one, **keys).tables["catch_options"].set_index("basis")
    cells, own = (
        fit.tables["at_age"].set_index(["quantity", "year"]).sort_index()["median"],
        one.posterior,
    )
    biology, values = (
        model_in(EXAMPLE).stock.biology,
        fit.tables["parameters"].set_index("parameter")["value"],
    )
    f = np.array([cells["f", year] for year in (2023, 2024, 2025)])
    selectivity, m = (f / f[:, 1:4].mean(1, keepdims=True)).mean(0), biology.mortality[:, -1]
    output = (biology.maturity * biology.weight)[:, -3:].mean(1)
    logs, rng = np.log(own["recruits"].to_numpy().ravel()), np.random.default_rng(0)
    rho, gap = own["record_autocorrelation"].item(), logs[-1] - logs.mean()
    left, z = cells["numbers", 2025].to_numpy() * np.exp(-m - f[-1]), m + 0.4 * selectivity
    ssb, catch = [], []
    for _ in (2026, 2027):
        gap = rho * gap + logs.std() * np.sqrt(1 - rho**2) * rng.normal(size=200_000)
        older = np.r_["-1", left[..., :-2], left[..., -2:].sum(-1, keepdims=True)]
        older = older * np.exp(np.exp(values["logSdLogN[1]"]) * rng.normal(size=(len(gap), 5)))
        numbers = np.c_[np.exp(logs.mean() + gap), older]
        ssb.append(numbers * np.exp(-0.2 * z) @ output)
        catch.append(numbers * (1 - m / z) * -np.expm1(-z) @ biology.catch_weight[:, -3:].mean(1))
        left = numbers * np.exp(-z)
    found, levels = options.loc["F = Fmsy"], [0.5, 0.025, 0.975]
    for name, draws in (("catch", catch[0]), ("ssb", ssb[0]), ("ssb_next_year", ssb[1])):
        error = 2.7 * np.log(draws).std() / 4096**0.5
        bands = found[[name, f"{name}_lower", f"{name}_upper"]].to_numpy(float)
        np.testing.assert_allclose(bands, np.quantile(draws, levels), rtol=4 * error)
    assert found["p_below_b_lim"] == pytest.approx(np.mean(ssb[1] < 75e3), abs=4 * 0.5 / 4096**0.5)
    assert options["f"]["MSY approach"] == pytest.approx(0.4 * found["ssb"] / 2e5)
    assert options["f"]["F status quo"] == pytest.approx(f[-1, 1:4].mean(), rel=1e-4)
    assert options["catch"]["F = 0"] == 0


@pytest.mark.long
def test_a_closed_loop_at_fp05_has_that_risk(fit):
    """From one draw, whose Fmsy the loop's F is a multiple of."""
    one = replace(fit, posterior=fit.posterior.isel(draw=[0]))
    keys = {"advice_error": 0, "b_lim": 6e4, "msy_b_trigger": 6e4}
    points = jaxfish.advise(one, **keys).tables["reference_points"].set_index("quantity")["value"]
    assert points["f_msy"] == min(points["f_p05"], points["f_highest_yield"]) > 0.1
    ssb0, f_msy = (one.posterior[x].item() for x in ("ssb0", "f_msy"))
    rule = {"rule": "hockey_stick", "assessment_sd": 0, "limit": 0, "trigger": 6e4 / ssb0}
    procedures = {"a": rule | {"f_multiplier": points["f_p05"] / f_msy}}
    loop = jaxfish.mse({"fit": one, "years": 60, "procedures": procedures}, replicates=2000)
    low = loop.tables["trajectories"].query("quantity == 'ssb' and year > 2055")
    score = 1.96 * np.log(6e4 / low["median"]) / np.log(low["median"] / low["lower"])
    assert score.mean() == pytest.approx(-1.645, abs=0.2)  # as if its lower tail were lognormal


@pytest.mark.long
def test_refits_of_simulated_data_cover_the_truth(assessed):
    study = {"self_test": str(assessed[1])}
    with pytest.raises(jaxfish.InputError, match="Pass their folder again"):
        jaxfish.study(study)
    own = jaxfish.study(study, model=str(EXAMPLE), replicates=64).tables["replicates"]
    assert own["converged"].mean() > 0.95 and own["ssb_coverage"].mean() > 0.95 - 4 * 0.027
    assert 0.05 < own["ssb_relative_bias"].std() < 0.2


def test_the_samplers_coordinates_have_their_jacobian():
    rng, design = np.random.default_rng(0), replace(model_in(EXAMPLE).design, years=3)
    own = jax.tree.map(lambda x: x + rng.normal(0, 0.1, x.shape), transport.blank(design))
    own = own._replace(mixing=np.triu(own.mixing, 1))
    own.mixing[0] += np.eye(design.width)
    position = rng.normal(size=design.fixed + 3 * design.width)
    slopes, log_jacobian = jax.jit(jax.jacfwd(transport.values_at, 1, has_aux=True))(own, position)
    assert np.linalg.slogdet(slopes)[1] == pytest.approx(log_jacobian) != 0


def test_a_stored_result_of_the_first_format_gives_options_without_its_folder():
    stored = jaxfish.load(Path(__file__).parents[1] / "stored" / "ices_v1")
    options = jaxfish.advise(stored, f_msy=0.23).tables["catch_options"]
    assert options["catch"][1] == pytest.approx(33_800, rel=0.08)


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.long] * ("cod" not in x)) for x in OBJECTIVES]
)
def test_a_real_stock_is_within_the_limits(name, shared):
    own = jaxfish.fit(folder := shared / "cases" / "ices" / name)
    assert own.converged and not jaxfish.check(folder)
    assert own.tables["likelihood"]["value"].iloc[-1] == pytest.approx(OBJECTIVES[name], abs=0.01)
    if (folder / "expected.csv").exists():
        sams = pd.read_csv(folder / "expected.csv")
        theirs = {"objective": [OBJECTIVES[name]], "logs": np.log(sams["estimate"].to_numpy())}
        found = gaps(own, theirs | {"errors": sams["se_log"].to_numpy()})
        assert all(abs(found[x]) < LIMITS[x] for x in LIMITS), found


@pytest.mark.long
def test_a_gap_under_a_linked_variance_and_a_hockey_stick_give_sams_objectives(tmp_path):
    for name, objective in (("many", 161.4992), ("curve_61", 109.4340)):
        own = jaxfish.fit(edited(tmp_path / name, VARIANTS[name]))
        assert own.tables["likelihood"]["value"].iloc[-1] == pytest.approx(objective, abs=1e-3)


@pytest.mark.long
def test_the_posterior_covers_the_truth_and_says_how_far_laplace_is():
    own = jaxfish.fit(EXAMPLE, method="hmc", ess=400)
    truth = pd.read_csv(EXAMPLE / "simulated_truth.csv", index_col="year")["ssb"]
    ssb = own.summary.query("quantity == 'ssb'").set_index("year")
    assert own.converged and (abs(ssb["median"] - truth) < 3.5 * ssb["sd"]).all()
    assert own.tables["laplace_comparison"].query("quantity == 'ssb'")["gap_in_sds"].abs().max() < 1
    assert "from the posterior median" in check(own, "laplace_distance").message
