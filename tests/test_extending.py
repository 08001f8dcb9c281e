"""The examples of docs/extending.md run, use only public names, and give sound answers."""

import ast
import re

import jax
import numpy as np
import pytest
from scipy import stats

import jaxfish
from jaxfish._io.examples import copy_example
from scripts import api_reference
from tests.helpers import blocks

EXAMPLES = blocks("extending.md", "python")  # tests/own runs the first


@pytest.fixture
def run(tmp_path, monkeypatch):
    def execute(code):
        names = {}
        exec(code, names)
        return names

    monkeypatch.chdir(tmp_path)
    copy_example("assessment", tmp_path / "stock")
    yield execute
    jax.config.update("jax_enable_x64", False)


def private_names(code):
    """A named tuple's ``_replace`` is public."""
    nodes, fields = ast.walk(ast.parse(code)), ("attr", "module", "name", "arg")
    names = (getattr(node, field, None) or "" for node in nodes for field in fields)
    return [name for name in names if re.search(r"(^|\.)_", name) and name != "_replace"]


def test_they_are_short_and_use_public_names():
    assert len(EXAMPLES) == 4 and max(len(code.splitlines()) for code in EXAMPLES[1:]) <= 40
    assert not private_names("\n".join(EXAMPLES))


@pytest.mark.parametrize(
    "code",
    [
        "from jaxfish import _commands",
        "import jaxfish._io.table as table",
        "from jaxfish.dynamics._history import Variability",
        "jaxfish.dynamics._cohorts",
        "History(_spin_up=1)",
    ],
)
def test_a_private_name_is_seen(code):
    assert private_names(code)


@pytest.mark.long
def test_selectivity_and_m_are_recovered(run):
    names = run(EXAMPLES[2])
    draws = names["mcmc"].get_samples()
    for name, largest_sd in (("m", 0.03), ("at_50", 0.3)):  # far below their priors' 0.11 and 1.4
        assert (
            abs(draws[name].mean() - names["truth"][name])
            < 3.5 * draws[name].std()
            < 3.5 * largest_sd
        )


@pytest.mark.long
def test_the_new_data_are_fitted(run):
    names = run(EXAMPLES[1])
    expected = names["result"].posterior["expected_age"].to_numpy().reshape(-1, 3)
    assert (
        np.all(np.abs(expected.mean(0) - names["mean_age"]) < 0.2) and expected.std(0).max() < 0.1
    )


def test_the_surplus_production_model_matches_importance_sampling(run):
    names, rng, count = run(EXAMPLES[3]), np.random.default_rng(0), 400_000
    k, r = rng.lognormal(np.log([[1000], [0.35]]), [[0.4], [0.3]], (2, count))
    biomass, weights = k, np.ones(count)
    for catch, index in zip(np.asarray(names["catch"]), np.asarray(names["index"]), strict=True):
        weights *= stats.norm.pdf(np.log(index * k / biomass), 0, 0.1)
        biomass = (biomass + r * biomass * (1 - biomass / k) - catch) * rng.lognormal(
            0, 0.05, count
        )
        weights, biomass = weights * (biomass > 0), np.where(biomass > 0, biomass, k)
    error = np.sqrt(1 / names["paths"].effective_size + np.sum(weights**2) / weights.sum() ** 2)
    assert (
        abs(names["msy"].mean() - np.average(r * k / 4, weights=weights))
        < 4.5 * error * names["msy"].std()
    )
    assert abs(names["paths"].log_evidence - np.log(weights.mean())) < 4.5 * error < 0.25


def test_the_api_reference_is_current_and_covers_every_public_name():
    page = api_reference.PAGE.read_text("utf-8")
    assert page == api_reference.reference(), "run python -m scripts.api_reference"
    for package in (jaxfish.dynamics, jaxfish.inference, jaxfish.models, jaxfish.observations):
        assert all(
            f"### `{name}`" in page and getattr(package, name).__doc__ for name in package.__all__
        )
