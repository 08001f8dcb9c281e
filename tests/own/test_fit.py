"""A user's model, fitted and refitted, against a grid of an independent model."""

from functools import cache, partial

import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxfish
from tests.helpers import check, row
from tests.own import stock
from tests.reference import Truth


def projected(r0, m):
    """For arrays of the parameters: SSB, depletion, log vulnerable biomass and the oldest Z.

    The catches are taken by bisection. All is NaN once one cannot be.
    """
    life = {name: x[:, None] for name, x in stock.LIFE.items()}
    mortality, weight = life["natural_mortality"] * m, life["weight"]
    numbers = r0 * np.exp(mortality - mortality.cumsum(0))
    numbers[-1] /= -np.expm1(-mortality[-1])
    ssb0, rows = np.sum(numbers * life["maturity"] * weight, 0), []
    for catch in stock.CATCH[:, 0]:
        low, high = 0 * ssb0, 3 + 0 * ssb0
        for _ in range(45):
            f = (low + high) / 2 * life["selectivity"]
            z = mortality + f
            short = np.sum(numbers * weight * f / z * -np.expm1(-z), 0) < catch
            low, high = (
                np.where(short, (low + high) / 2, low),
                np.where(short, high, (low + high) / 2),
            )
        z = np.where(high < 3, z, np.nan)
        ssb = np.sum(numbers * life["maturity"] * weight, 0)
        biomass = np.sum(numbers * np.exp(-z / 2) * life["selectivity"] * weight, 0)
        rows.append((ssb, ssb / ssb0, np.log(biomass), z[-1]))
        alive, recruits = numbers * np.exp(-z), r0 * Truth(r0=1).curve(ssb / ssb0)
        numbers = np.vstack([recruits, alive[:-2], alive[-2:].sum(0)])
    return dict(zip(("ssb", "depletion", "log_biomass", "z"), np.swapaxes(rows, 0, 1), strict=True))


def log_terms(r0, m, run, survey=stock.SURVEY, z=stock.Z, count=15):
    residuals = np.log(survey[:count, None]) - run["log_biomass"][:count]
    index = stats.norm.logpdf(residuals, residuals.mean(0), 0.2).sum(0)
    index += 0.5 * np.log(2 * np.pi * 0.2**2 / count) - np.log(survey[:count]).sum()
    kept = 2000 + count > stock.Z_YEARS
    return {
        "survey index": index,
        "z": stats.norm.logpdf(z[kept, None], run["z"][stock.Z_YEARS[kept] - 2000], 0.1).sum(0),
        "r0": stats.lognorm.logpdf(r0, 0.3, scale=1300),
        "m": stats.uniform.logpdf(m, 0.7, 0.6),
    }


def independent(r0, m, count=15):
    """At one point: each site's log density, and the years."""
    run = projected(np.array([r0]), np.array([m]))
    if np.isnan(run["z"]).any():
        return None, None
    terms = log_terms(r0, m, run, count=count)
    return {k: np.ravel(x)[0] for k, x in terms.items()}, {k: x[:count, 0] for k, x in run.items()}


@cache
def grid():
    """The points that can supply the catch, evenly spaced in log R0 and M, and their years."""
    r0, m = np.meshgrid(np.geomspace(300, 4000, 500), 0.7 + 0.6 * (np.arange(60) + 0.5) / 60)
    run = projected(r0.ravel(), m.ravel())
    kept = np.isfinite(run["z"]).all(0)
    return r0.ravel()[kept], m.ravel()[kept], {name: x[:, kept] for name, x in run.items()}


def posterior(**data):
    weights = np.exp(sum(log_terms(*grid(), **data).values())) * grid()[0]
    return weights / weights.sum()


@cache
def independent_mode(count=15, without="", r0=None):
    """In log R0 and the logit of M, whose Jacobians count."""

    def loss(x):
        share, own = 1 / (1 + np.exp(-x[1])), r0 or np.exp(x[0])
        terms, run = independent(own, 0.7 + 0.6 * share, count)
        if terms is None:
            return np.inf, None, None
        value = sum(terms.values()) - terms.get(without, 0) + np.log(share * (1 - share))
        value += -terms["r0"] - (x[0] - 7) ** 2 if r0 else x[0]
        return -value, terms, run, (own, 0.7 + 0.6 * share)

    options = {"xatol": 1e-4, "fatol": 1e-8}
    best = optimize.minimize(
        lambda x: loss(x)[0], [7.1, 0.1], method="Nelder-Mead", options=options
    )
    return loss(best.x)


@pytest.fixture(scope="module")
def sampled():
    # The posterior's tail is a hook, and so many draws take 1,000 to 4,000 moves, by luck.
    return jaxfish.fit(stock.two_parameters, ess=3000, max_moves=20_000)


@pytest.fixture(scope="module")
def by_mode():
    diagnostics = {"peels": 2, "profile_values": {"r0": [1000, 1200, 1500]}}
    settings = {"sampling": {"method": "mode"}, "diagnostics": diagnostics, "advice": False}
    return jaxfish.assess(stock.two_parameters, settings=settings)


def test_hmc_matches_quadrature(sampled):
    (r0, m, run), weights = grid(), posterior()
    assert sampled.converged
    for name, year, x in (
        ("r0", None, r0),
        ("m", None, m),
        ("depletion", 2014, run["depletion"][-1]),
    ):
        ours, squares = row(sampled, name, year), (x - weights @ x) ** 2
        variance, size = weights @ squares, ours["ess"]
        assert abs(ours["mean"] - weights @ x) < 4.5 * np.sqrt(variance / size)
        # Squares mix more slowly than the draws themselves.
        error = np.sqrt(weights @ (squares - variance) ** 2 / (size / 2))
        assert abs(ours["sd"] ** 2 - variance) < 4.5 * error


def test_the_likelihood_is_scipys_and_evaluate_gives_it_again(sampled, tmp_path):
    sampled.save(tmp_path, report=False)
    again = jaxfish.fit(
        stock.two_parameters, method="evaluate", parameters=tmp_path / "parameters.csv"
    )
    terms, run = independent(*sampled.tables["parameters"]["value"])
    expected = {name: -x for name, x in terms.items()} | {"total": -sum(terms.values())}
    for result in (sampled, again):
        table = result.tables["likelihood"].set_index("component")["value"]
        assert table.to_dict() == pytest.approx(expected, abs=1e-6)
    np.testing.assert_allclose(again.summary.query("quantity == 'ssb'")["mean"], run["ssb"], 1e-7)
    assert check(again, "evaluated").status == "warn"


def test_the_priors_are_tabulated_into_their_tails(sampled):
    prior, scores = sampled.run["priors"]["r0"], sampled.posterior["score"].sel(parameter="m")
    exact = stats.lognorm.ppf([0.025, 0.5, 0.975], 0.3, scale=1300)
    np.testing.assert_allclose([prior[x] for x in ("lower", "median", "upper")], exact, 1e-4)
    levels = (sampled.posterior["m"] - 0.7) / 0.6
    np.testing.assert_allclose(scores, stats.norm.ppf(levels), atol=1e-3)


def test_the_mode_and_each_peel_are_those_of_the_data_that_are_left(by_mode):
    ssb = by_mode.summary.query("quantity == 'ssb'")["mode"]
    np.testing.assert_allclose(ssb, independent_mode()[2]["ssb"], 2e-3)
    peel = by_mode.tables["retrospective"].query("quantity == 'ssb' and peel == 2")
    np.testing.assert_allclose(peel["median"], independent_mode(13)[2]["ssb"], 2e-3)
    assert abs(peel["median"].iloc[-1] / ssb.iloc[12] - 1) > 0.02


def test_the_standard_errors_of_a_mode_are_the_delta_methods(by_mode):
    (r0, m), step = independent_mode()[3], 1e-3

    def at(move):
        share = special.expit(special.logit((m - 0.7) / 0.6) + move[1])
        terms, run = independent(r0 * np.exp(move[0]), 0.7 + 0.6 * share)
        jacobian = move[0] + np.log(share * (1 - share))
        return np.array([sum(terms.values()) + jacobian, np.log(run["ssb"][-1])])

    def slopes(move):
        return np.array([at(move + h) - at(move - h) for h in step * np.eye(2)]) / (2 * step)

    hessian = np.array([slopes(h) - slopes(-h) for h in step * np.eye(2)])[..., 0] / (2 * step)
    gradient = slopes(np.zeros(2))[:, 1]
    exact = np.sqrt(gradient @ np.linalg.solve(-hessian, gradient))
    logs = np.log(by_mode.posterior["ssb"].isel(year=-1))
    assert float(logs.std()) == pytest.approx(exact, rel=4.5 / np.sqrt(2 * 1023))


def test_a_source_left_out_is_a_fit_without_it(by_mode):
    table = by_mode.tables["leave_one_out"].query("quantity == 'ssb'")
    for label in ("survey index", "z"):
        rows = table[table["left_out"] == label]
        np.testing.assert_allclose(rows["value"], independent_mode(without=label)[2]["ssb"], 2e-3)


def test_a_profile_holds_its_parameter_and_drops_its_prior(by_mode):
    table = by_mode.tables["profiles"].pivot(index="value", columns="source", values="change")
    exact = [independent_mode(r0=r0) for r0 in (1000, 1200, 1500)]
    for source, values in (("total", [x[0] for x in exact]), ("z", [-x[1]["z"] for x in exact])):
        np.testing.assert_allclose(table[source], values - np.min(values), atol=0.01)


def test_a_fit_sees_the_data_as_they_are_now():
    survey = stock.SURVEY.copy()

    def model():
        return stock.surveyed(stock.history(r0()), survey)

    def r0():
        return stock.numpyro.sample("r0", stock.dist.LogNormal(7.2, 0.3))

    evaluate = partial(jaxfish.fit, model, method="evaluate", parameters={"r0": 1200})
    before = evaluate().tables["fitted"]
    survey[:3], survey[-1] = np.nan, 2 * survey[-1]
    after = evaluate().tables["fitted"]
    assert after["year"].tolist() == before["year"].tolist()[3:]
    assert after["observed"].iloc[-1] == 2 * before["observed"].iloc[-1]


@pytest.mark.long
def test_the_self_test_needs_the_same_model_again_and_recovers_its_draws(sampled, tmp_path):
    sampled.save(tmp_path, report=False)
    study = partial(jaxfish.study, {"self_test": str(tmp_path)}, replicates=40)
    with pytest.raises(jaxfish.InputError, match="never names code"):
        study()
    with pytest.raises(jaxfish.InputError, match="not the model of that fit"):
        study(model=partial(stock.two_parameters, with_z=False))
    scores = study(model=stock.two_parameters).summary.set_index("metric")["value"]
    # The same on the grid. The truths are not the prior's, so the coverage need not be 95%.
    rng, run, exact = np.random.default_rng(0), grid()[2], []
    depletion = run["depletion"][-1]
    for k in rng.choice(len(depletion), 300, p=posterior()):
        survey = np.exp(rng.normal(run["log_biomass"][:, k], 0.2))
        weights = posterior(survey=survey, z=rng.normal(run["z"][stock.Z_YEARS - 2000, k], 0.1))
        error, level = weights @ depletion / depletion[k] - 1, weights @ (depletion < depletion[k])
        exact.append((abs(level - 0.5) <= 0.475, error, error**2))
    ours = [scores[f"depletion_{x}"] for x in ("coverage", "relative_bias", "relative_rmse")]
    gaps = np.power(ours, [1, 1, 2]) - np.mean(exact, 0)
    assert (np.abs(gaps) < 3.5 * np.std(exact, 0) * np.sqrt(1 / 40 + 1 / 300)).all(), gaps
    assert scores["not_converged"] <= 4
