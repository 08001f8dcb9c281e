import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxfish
from jaxfish._methods.standardize import posterior as model
from jaxfish._methods.standardize.inputs.settings import Settings
from jaxfish._methods.standardize.inputs.tows import read_inputs
from jaxfish._methods.standardize.layout import lay_out, prepare
from jaxfish._runtime.errors import Findings
from jaxfish.inference._psis import loo
from jaxfish.observations import _delta as delta
from tests.helpers import check, row

STRATA = pd.DataFrame(
    {
        "stratum": ["A", "B", "C"],
        "area": [1e4, 3e4, 2e4],
        "min_latitude": [40, 41, 42],
        "max_latitude": [41, 42, 43],
    }
)
YEARS = [2001, 2002, 2004, 2005]


def survey(per_cell=40, seed=0):
    rng, size = np.random.default_rng(seed), 12 * per_cell
    stratum, year = np.divmod(np.arange(size) // per_cell, 4)
    tows = pd.DataFrame(
        {"year": np.array(YEARS)[year], "stratum": STRATA["stratum"].to_numpy()[stratum]}
    )
    tows["area_swept"], tows["latitude"] = (
        rng.uniform(1, 3, size),
        40 + stratum + rng.uniform(0.01, 1, size),
    )
    present, mean = (
        special.expit(0.5 * stratum - 0.2 * year),
        np.exp(1 - 0.4 * stratum + 0.2 * year),
    )
    tows["cod"] = (rng.random(size) < present) * rng.gamma(1.5, mean * tows["area_swept"] / 1.5)
    return tows, present, mean


def positive_distribution(family, mean, cv):
    if family == "gamma":
        return stats.gamma(cv**-2, scale=mean * cv**2)
    if family == "lognormal":
        return stats.lognorm(np.sqrt(np.log1p(cv**2)), scale=mean / np.sqrt(1 + cv**2))
    return stats.invgauss(cv**2, scale=mean / cv**2)


@pytest.mark.parametrize("family", ["gamma", "lognormal", "inverse_gaussian"])
def test_the_summed_likelihood_is_scipys_tow_by_tow(family, x64):
    rng = np.random.default_rng(0)
    density = rng.lognormal(0, 1, (5, 30)) * (rng.random((5, 30)) < np.linspace(0, 1, 5)[:, None])
    logit, log_mean = rng.normal(size=(2, 5))
    exact = positive_distribution(family, np.exp(log_mean)[:, None], 0.8)
    np.testing.assert_allclose(exact.std() / np.exp(log_mean)[:, None], 0.8)
    np.testing.assert_allclose(exact.mean()[:, 0], np.exp(log_mean))
    expected = stats.bernoulli.logpmf(density > 0, special.expit(logit)[:, None])
    expected += np.where(density > 0, exact.logpdf(density + (density == 0)), 0)
    sums = delta.Sums(*(x.sum(1) for x in delta.tow_sums(density)))
    found = delta.log_likelihood(sums, (logit, log_mean), {"catch_cv": 0.8}, family)
    np.testing.assert_allclose(found, expected.sum(1), rtol=1e-11)


@pytest.mark.parametrize("paper", [False, True])
def test_the_samplers_coordinates_keep_the_stated_prior(paper, x64):
    """The log prior is SciPy's for the effects, plus the Jacobian by automatic differentiation."""
    settings = Settings(species=["cod"], priors="paper" if paper else "default")
    layout = lay_out(read_inputs(survey()[0], STRATA, settings, Findings()), settings)
    data = prepare(layout, layout.design, "cod").survey

    def natural(position):
        effects, log_prior = model.effects_at(data, layout.design, position)
        cells = effects.cells - (position[:16].reshape(2, 8) * data.used) @ data.cell_design.T
        (a, b), rho, cv = (
            effects.scalars[k] for k in ("interaction_sd", "correlation", "catch_cv")
        )
        hyper = (cv**-2, a * a, b * b, rho * a * b) if paper else (cv, a, b, rho)
        values = jax.numpy.concatenate([position[:16], jax.numpy.array(hyper), cells.ravel()])
        return values, (values, log_prior)

    gaps, differentiate = [], jax.jit(jax.jacfwd(natural, has_aux=True))
    for position in np.random.default_rng(0).normal(0, 0.6, (4, 44)):
        jacobian, (values, log_prior) = jax.device_get(differentiate(position))
        first, a, b, last = values[16:20]
        covariance = (
            [[a, last], [last, b]] if paper else [[a * a, last * a * b], [last * a * b, b * b]]
        )
        if paper:
            hyper = stats.gamma.logpdf(first, 0.001, scale=1000) + stats.invwishart.logpdf(
                covariance, 2, np.eye(2)
            )
        else:
            hyper = stats.lognorm.logpdf(first, 1, scale=np.exp(0.5)) + stats.beta.logpdf(
                (last + 1) / 2, 2, 2
            )
            hyper += stats.halfnorm.logpdf([a, b], scale=0.75).sum()
        cells = stats.multivariate_normal(cov=covariance).logpdf(values[20:].reshape(2, -1).T).sum()
        main = -0.5 * np.sum(data.prior_precision.ravel() * values[:16] ** 2)
        gaps.append(log_prior - hyper - cells - main - np.linalg.slogdet(jacobian)[1])
    assert np.ptp(gaps) < 12 * 5e-7  # each cell's Jacobian takes a float32 logarithm


def test_the_absent_model_is_its_two_glms():
    tows, _, _ = survey(400)
    result = jaxfish.standardize(tows, STRATA, "cod", interaction="absent", priors="paper")
    x = (
        np.hstack([pd.get_dummies(tows["year"]), pd.get_dummies(tows["stratum"], drop_first=True)])
        * 1.0
    )
    density = (tows["cod"] / tows["area_swept"]).to_numpy()
    seen = density > 0
    encounter = optimize.root(lambda b: x.T @ (seen - special.expit(x @ b)), np.zeros(6)).x
    positive = optimize.root(
        lambda b: x[seen].T @ (density[seen] / np.exp(x[seen] @ b) - 1), np.zeros(6)
    ).x
    by_cell = (special.expit(x @ encounter) * np.exp(x @ positive))[::400].reshape(3, 4)
    index = result.tables["index"]
    # The mode and the median differ by about one over the root of a year's 1,200 tows, in SDs.
    limit = 1200**-0.5 + 4.5 * 1.25 / np.sqrt(result.summary["ess"].min())
    assert (
        np.abs(np.log(index["value"] / (STRATA["area"] @ by_cell))) < limit * index["se_log"]
    ).all()
    means = (
        (tows["cod"] / tows["area_swept"]).groupby([tows["stratum"], tows["year"]]).mean().unstack()
    )
    np.testing.assert_allclose(index["design_based"], STRATA["area"].to_numpy() @ means)
    assert stats.kstest(result.tables["residuals"]["residual"], "norm").pvalue > 0.001
    assert result.tables["predictive_checks"]["p_value"].between(0.001, 0.999).all()


def test_awkward_species_give_a_usable_index_or_a_flag():
    tows, _, _ = survey(12)
    tows = tows[~((tows["stratum"] == "C") & (tows["year"] == 2002))].reset_index(drop=True)
    cod, first = tows["cod"], tows["cod"][(tows["stratum"] == "A") & (tows["cod"] > 0)].index[0]
    species = {
        "empty_strata": cod * (tows["stratum"] != "A"),
        "thin_strata": cod * ((tows["stratum"] != "A") | (tows.index == first)),
        "no_positive_tow": cod * (tows["year"] != 2004),
        "few_positives": cod * tows.index.isin(cod[cod > 0].index[::14][:6]),
        "extreme_tow": cod.mask(tows.index == first, 1000 * cod.mean()),
        "unsampled_stratum": cod.where((tows["year"] != 2004) | (cod > 0), 1.0),
        "skipped": 0.0,
    }
    result = jaxfish.standardize(tows.assign(**species), STRATA, list(species))
    assert result.converged
    for name in species:
        assert check(result, f"{name}: {name}").status == "warn"
    index = result.tables["index"]
    assert index["year"].to_list() == YEARS * 6 and (index["value"] > 0).all()
    assert ((index["cv"] < 2) | index["flag"].str.contains("imprecise")).all()
    by_stratum = result.tables["index_by_stratum"]
    assert (by_stratum.query("species == 'empty_strata' and stratum == 'A'")["value"] == 0).all()
    with pytest.raises(jaxfish.InputError, match="never caught"):
        jaxfish.standardize(tows.assign(**species), STRATA, "skipped")


def test_units_order_and_names_change_nothing():
    tows, _, _ = survey()
    index = jaxfish.standardize(tows, STRATA, "cod").tables["index"]
    numbers = {"A": 30, "B": 4, "C": 1}
    other = tows.assign(
        cod=tows["cod"] / 1000,
        area_swept=tows["area_swept"] * 1e4,
        stratum=tows["stratum"].map(numbers),
    )
    strata = STRATA.assign(area=STRATA["area"] * 1e4, stratum=STRATA["stratum"].map(numbers) * 1.0)
    again = jaxfish.standardize(other.sample(frac=1, random_state=0), strata[::-1], "cod").tables[
        "index"
    ]
    np.testing.assert_allclose(again["value"] * 1000, index["value"], rtol=1e-6)
    outside = tows[:3].assign(latitude=40.0)  # the lower limit is open
    placed = jaxfish.standardize(pd.concat([tows, outside]).drop(columns="stratum"), STRATA, "cod")
    assert placed.run["tows"] == {"used": 480, "left_out": 3}
    np.testing.assert_allclose(placed.tables["index"]["value"], index["value"], rtol=1e-6)


@pytest.mark.long
def test_vessels_covariates_and_the_mixture_are_recovered():
    (tows, present, mean), rng = survey(100), np.random.default_rng(1)
    vessel, depth = rng.integers(0, 6, 1200), rng.normal(0, 1, 1200)
    present = special.expit(special.logit(present) + 0.8 * depth)
    mean = mean * np.exp(-0.4 * depth)
    noise = positive_distribution("lognormal", np.where(rng.random(1200) < 0.08, 20, 1), 0.5).rvs(
        random_state=rng
    )
    catch = (rng.random(1200) < present) * mean * noise * np.exp(np.linspace(-0.6, 0.6, 6)[vessel])
    tows = tows.assign(cod=catch * tows["area_swept"], vessel=vessel, depth=200 + 50 * depth)
    result = jaxfish.standardize(
        tows,
        STRATA,
        "cod",
        interaction="uncorrelated",
        family="lognormal",
        mixture=True,
        vessel=True,
        vessel_year=True,
        encounter_covariates=["depth"],
        positive_covariates=["depth"],
        ess=300,
    )
    assert result.converged
    truths = {"slope_encounter_depth": 0.016, "slope_positive_depth": -0.008, "catch_cv": 0.5}
    for name, truth in (truths | {"extreme_share": 0.08, "extreme_ratio": 20}).items():
        assert (
            abs(row(result, name)["mean"] - truth)
            < 3.5 * row(result, name)["sd"]
            < 0.6 * abs(truth)
        )
    assert (
        0.2
        < row(result, "vessel_sd_positive")["lower"]
        < 0.45
        < row(result, "vessel_sd_positive")["upper"]
    )
    assert row(result, "vessel_year_sd_positive")["upper"] < 0.2
    truth = STRATA["area"] @ (present * mean).reshape(3, 4, -1).mean(2) * (1 + 0.08 * 19)
    index = result.tables["index"]
    assert (np.abs(np.log(index["value"] / truth)) < 3.5 * index["se_log"]).all()


def test_psis_matches_exact_leave_one_out():
    rng = np.random.default_rng(0)
    y = np.r_[rng.normal(size=29), 3.0]
    scores, shapes = loo(stats.norm.logpdf(y[:, None], rng.normal(y.mean(), 30**-0.5, 40_000)))
    exact = stats.norm.logpdf(y, (y.sum() - y) / 29, np.sqrt(1 + 1 / 29))
    np.testing.assert_allclose(scores, exact, atol=4.5 * 0.6 / np.sqrt(40_000))
    assert shapes.max() < 0.5
    _, heavy = loo(
        np.log(rng.random((50, 10_000))) * 0.9
    )  # weights with a Pareto tail of shape 0.9
    assert heavy.mean() == pytest.approx(0.9, abs=0.07)


@pytest.mark.long
def test_loo_rejects_the_absent_model_where_interactions_are_strong():
    tows, _, _ = survey()
    tows["cod"] *= np.repeat(np.random.default_rng(2).lognormal(0, 1, 12), 40)
    table = (
        jaxfish.standardize(tows, STRATA, "cod", compare=True)
        .tables["comparison"]
        .set_index("interaction")
    )
    assert len(table) == 4 and table["difference"].max() == 0
    assert table["difference"]["absent"] < -3 * table["difference_se"]["absent"]
    assert table["difference"].drop("absent").min() > -3


def test_west_coast_species_match_the_paper(shared):
    folder = shared / "cases" / "west_coast_trawl"
    published = pd.read_csv(folder / "published_correlations.csv", index_col="species")[
        "rho_median"
    ]
    names = ["dover", "english", "rosethorn", "shortbelly", "cowcod"]
    result = jaxfish.standardize(folder / "tows.csv", folder / "strata.csv", names, priors="paper")
    for name in names:
        assert abs(row(result, "correlation", label=name)["median"] - published[name]) < 0.12
    expected = pd.read_csv(folder / "expected_index_correlated.csv").rename(
        columns={"species": "index"}
    )
    both = expected.merge(result.tables["index"], on=["index", "year"])
    assert (
        len(both) == 18
        and (np.abs(np.log(both["value"] / both["median"])) < both["se_log_x"] / 4).all()
    )
