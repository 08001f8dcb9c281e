"""Estimated growth, retention and a walk of selectivity, against a stock that NumPy works out."""

from copy import deepcopy

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from scipy import special, stats

import jaxfish
from jaxfish._methods.ssra import sources
from jaxfish._workflows.sites import traced, unwrapped
from tests.at_age.test_density import problem_of

YEARS, AGES, BINS = np.arange(2001, 2019), np.arange(1, 9), np.arange(15, 60, 5)
SAMPLED = YEARS[4:-1]
FINE = np.arange(0.05, 110, 0.1)
STEPS = 0.9 * np.sin(np.arange(len(SAMPLED) - 1) / 2)
TRUE = {"growth_l_inf": 56.0, "growth_k": 0.3, "growth_length_cv": 0.1, "r0": 1e6}
TRUE |= {"retention_at_50[trawl]": 33.0, "retention_width[trawl]": 6.0}
TRUE |= {"selectivity_at_50[trawl 2001-2005]": 27.0, "selectivity_width[trawl 2001-2005]": 10.0}
TRUE |= {f"selectivity_step[trawl {y}]": x for y, x in zip(SAMPLED[1:], STEPS, strict=True)}


def ogive(x, at_50, width):
    return special.expit(np.log(19) * (x - at_50) / width)


def simulated():
    """Without noise. It has 40% of its discards die, and steepness 1."""
    length = 56 * (1 - np.exp(-0.3 * (AGES + 0.5)))
    weight = 1e-8 * length**3
    key = stats.norm.pdf(FINE, length[:, None], 0.1 * length[:, None]) * 0.1
    bins = np.eye(len(BINS))[np.maximum(np.searchsorted(BINS, FINE) - 1, 0)]
    numbers = 1e6 * np.exp(-0.25 * (AGES - 1)) / np.where(AGES == 8, 1 - np.exp(-0.25), 1)
    walk = np.interp(YEARS, SAMPLED, np.r_[0, np.cumsum(STEPS)])
    rows = []
    for f, at_50 in zip(np.linspace(0.1, 0.6, len(YEARS)), 27 + walk, strict=True):
        selected = key * ogive(FINE, at_50, 10)
        selected /= selected.sum(1).max()
        landed = selected * 0.9 * ogive(FINE, 33, 6)
        discarded = selected - landed
        z = 0.25 + f * (landed + 0.4 * discarded).sum(1)
        present = numbers * (1 - np.exp(-z)) / z
        rows.append(
            {
                "ssb": numbers @ (weight * ogive(length, 35, 8)),
                "catch": f * (present * weight) @ landed.sum(1),
                "discards": f * (present * weight) @ discarded.sum(1),
                "cpue": (numbers * np.exp(-z / 2) * weight) @ landed.sum(1),
                "landed": present @ landed @ bins,
                "discarded": present @ discarded @ bins,
                "all": present @ selected @ bins,
                "killed": (z - 0.25) / f,
                "kept weight": weight * landed.sum(1),
            }
        )
        alive = numbers * np.exp(-z)
        numbers = np.r_[1e6, alive[:-2], alive[-2:].sum()]
    return pd.DataFrame(rows, YEARS)


TRUTH = simulated()


def config():
    lengths = [
        pd.DataFrame({"year": year, "partition": part, "length": BINS, "value": x / x.sum()})
        for part in ("landed", "discarded", "all")
        for year, x in TRUTH[part][SAMPLED].items()
    ]
    series = {"year": YEARS, "cv": 0.1}
    return {
        "data": {
            "catch": pd.DataFrame({"year": YEARS, "trawl": TRUTH["catch"]}),
            "indices": pd.DataFrame(series | {"index": "cpue", "value": TRUTH["cpue"]}),
            "discards": pd.DataFrame(series | {"fleet": "trawl", "value": TRUTH["discards"]})[2:],
            "length_compositions": pd.concat(lengths).assign(source="trawl", sample_size=400),
        },
        "life_history": {
            "ages": [1, 8],
            "natural_mortality": 0.25,
            "growth": {"l_inf": 50, "k": 0.35},
            "length_weight": {"a": 1e-8, "b": 3},
            "maturity": {"at_50": 35, "at_95": 43, "by": "length"},
            "length_cv": 0.12,
        },
        "priors": {
            "r0": {"loguniform": [2e5, 1e7]},
            "steepness": 1,
            "sigma_r": 0,
            "growth": {
                "l_inf": {"normal": [50, 10]},
                "k": {"lognormal": [0.35, 0.4]},
                "length_cv": {"lognormal": [0.12, 0.4]},
            },
        },
        "model": {"composition_likelihood": "multinomial", "index_extra_sd": 0},
        "fleets": {
            "trawl": {
                "selectivity": {"shape": "logistic", "by": "length", "walk": 1.5},
                "retention": {"by": "length", "asymptote": 0.9, "discard_mortality": 0.4},
            }
        },
        "indices": {"cpue": {"selectivity": "trawl"}},
    }


@pytest.mark.usefixtures("x64")
def test_the_model_predicts_what_numpy_does():
    zero = {"innovation": np.zeros(len(YEARS) - 1), "catch_error": np.zeros((len(YEARS), 1))}

    def predicted(values):
        years, sites = traced(handlers.substitute(jaxfish.models.ssra(config()), values))
        laws = {name: unwrapped(x["fn"]) for name, x in sites.items()}
        shares = {k[20:-1]: x.shares for k, x in laws.items() if k.startswith("length_comp")}
        return years.ssb, laws["discards[trawl]"].mean, laws["index[cpue]"].abundance, shares

    ssb, discards, cpue, shares = jax.jit(predicted)(TRUE | zero)
    # The model's cells of length are 0.9 wide, and these 0.1.
    np.testing.assert_allclose(ssb, TRUTH["ssb"], 2e-3)
    np.testing.assert_allclose(discards, TRUTH["discards"][2:], 4e-3)
    np.testing.assert_allclose(cpue, TRUTH["cpue"], 4e-3)
    sources = {"trawl": "landed", "trawl discards": "discarded", "trawl whole catch": "all"}
    for source, part in sources.items():
        own, expected = np.asarray(shares[source]), np.stack(TRUTH[part][SAMPLED])
        np.testing.assert_allclose(
            own / own.sum(1)[:, None], expected / expected.sum(1)[:, None], atol=2e-3
        )


@pytest.mark.long
def test_a_fit_finds_the_truth_and_its_msy_is_of_landings(tmp_path):
    jaxfish.fit(config(), method="mode").save(tmp_path / "fit")
    result = jaxfish.load(tmp_path / "fit")
    assert result.converged
    for name in ("growth_l_inf", "growth_k", "growth_length_cv", "retention_at_50", "r0"):
        true = TRUE.get(name) or TRUE[f"{name}[trawl]"]
        assert result.posterior[name][0, 0].item() == pytest.approx(true, 0.03), name
    assert np.corrcoef(result.posterior["selectivity_step"][0, 0], STEPS)[0, 1] > 0.9
    fitted = result.tables["fitted"].query("label == 'trawl discards'")
    np.testing.assert_allclose(fitted["fitted"], fitted["observed"], 0.03)
    summary = result.summary.query("quantity == 'vulnerable_biomass'")
    np.testing.assert_allclose(summary["mode"], TRUTH["cpue"], 0.05)
    f, last = np.linspace(0.05, 3, 600)[:, None], TRUTH.iloc[-1]
    z = 0.25 + f * last["killed"]
    lived = np.exp(z - z.cumsum(1)) / np.where(AGES == 8, 1 - np.exp(-z), 1)
    landings = 1e6 * f * lived * (1 - np.exp(-z)) / z @ last["kept weight"]
    assert result.posterior["msy"][0, 0].item() == pytest.approx(landings.max(), 0.03)


def test_a_refit_can_leave_discards_out_or_peel_them():
    problem = problem_of(config())
    (own,) = (x for x in sources.sources_of(problem) if x.kind == "other")
    assert not sources.without(problem.data, own).at_age.discard_precision.any()
    kept = sources.peeled(problem, 2015).at_age.discard_precision[:, 0] > 0
    assert YEARS[kept].tolist() == list(range(2003, 2016))


def changed(path, value):
    whole = own = deepcopy(config())
    *sections, key = path.split(".")
    for section in sections:
        own = own[section]
    own[key] = value(own[key]) if callable(value) else value
    return whole


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("fleets.trawl.selectivity.blocks", [2010], "blocks and walk"),
        ("fleets.trawl.units", "numbers", "weight that is landed"),
        ("fleets.trawl.retention", None, "needs a fleet with a retention"),
        ("fleets.trawl.retention.asymptote", 1.2, "retention.asymptote.*out of range"),
        ("data.discards", lambda x: x.assign(fleet="trwal"), "not a fleet with a retention"),
        ("data.discards", lambda x: x.assign(cv=20), "A CV of 20%"),
        ("data.discards", lambda x: x.assign(value=0), "not above zero"),
        ("data.discards", lambda x: x.assign(year=x["year"] + 1), "outside 2001-2018"),
        ("data.length_compositions", lambda x: x.query("year == 2010"), "two such years"),
        ("priors.male_growth", {"k": 0.2}, "no curve of their own"),
        ("priors.growth.k", -1, "priors.growth.k.*out of range"),
        ("life_history.selectivity", {"at_50": 9, "at_95": 19, "by": "length"}, "not follow"),
    ],
)
def test_what_cannot_be_modelled_is_refused(path, value, message):
    with pytest.raises(jaxfish.InputError, match=message):
        problem_of(changed(path, value))
