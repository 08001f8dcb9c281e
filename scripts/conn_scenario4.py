"""Conn's (2010) scenario 4 with recruitment indices, by how many of the ten are such indices.

Run it as ``python -m scripts.conn_scenario4 [STUDY'S FOLDER]``. With five or more, the posterior
has two modes, as either group may be the one that follows the stock. Importance sampling in NumPy
weighs them.
"""

import sys

import jax
import numpy as np
import pandas as pd
from scipy import special, stats

import jaxfish
from jaxfish._commands.study import design
from jaxfish._io.config import read_config
from jaxfish._io.examples import shipped
from jaxfish._methods.combine import index_truths
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings

STUDY = shipped("studies") / "conn2010_scenario4.toml"


def simulated() -> dict[str, index_truths.Simulated]:
    """By scenario, the data of its replicates."""
    engine, found = Engine(), {}
    config, name, folder = read_config(STUDY, design.Config, Findings())
    with engine.settings():
        for scenario in design.scenarios_of(config, name, folder, None, engine):

            def one(number: jax.Array, scenario: design.Scenario = scenario) -> object:
                key = jax.random.split(jax.random.fold_in(engine.key(scenario.stream), number))[0]
                return index_truths.simulate(key, scenario.arrays[0], "age_structured", (10, 20))

            numbers = np.arange(1, config.replicates + 1, dtype="uint32")
            found[scenario.name] = jax.tree.map(np.asarray, jax.vmap(one)(numbers))
    return found


def given(sd: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For rows of process SDs: the log density under the paper's priors, and the scaled index."""
    w, years = 1 / (0.04 + sd**2), y.shape[1]
    signal, pull = 1 + w.sum(1), w @ y
    # The signal is integrated out first, and then each index's level.
    precision = (2 + years * w)[..., None] * np.eye(len(y))
    precision -= years * w[..., None] * w[:, None] / signal[:, None, None]
    left = w * (y.sum(1) - (pull.sum(1) / signal)[:, None])
    levels = np.linalg.solve(precision, left[..., None])[..., 0]
    fit = (pull**2).sum(1) / signal + (left * levels).sum(1) - w @ (y**2).sum(1)
    volume = years * (np.log(w).sum(1) - np.log(signal)) - np.linalg.slogdet(precision)[1]
    index = np.exp(pull / signal[:, None])
    return np.where((sd < 5).all(1), (fit + volume) / 2, -np.inf), index / index.mean(1)[:, None]


def mode(y: np.ndarray, noisy: np.ndarray, rng: np.random.Generator) -> tuple[float, np.ndarray]:
    """The log mass and the mean index of the mode in which these indices are the ``noisy`` ones."""
    center, scale = np.where(noisy, (y[noisy].mean(0) - y[~noisy].mean(0)).std(), 0.1), 0.15
    for _ in range(5):
        sd = np.abs(center + scale * rng.standard_t(6, (20_000, len(y))))
        proposal = sum(stats.t.pdf(x, 6, center, scale) for x in (sd, -sd))
        density, index = given(sd, y)
        own = sd[:, noisy].mean(1) > sd[:, ~noisy].mean(1)
        logs = np.where(own, density - np.log(proposal).sum(1), -np.inf)
        weights = special.softmax(logs)
        center = weights @ sd
        scale = np.sqrt(weights @ (sd - center) ** 2) + 0.02
    return special.logsumexp(logs), weights @ index


def main() -> None:
    jaxfish.enable_cache()
    rows, data = (
        jaxfish.study(STUDY, out=sys.argv[1] if sys.argv[1:] else None).tables["replicates"],
        simulated(),
    )
    rows = rows[rows["scenario"].str.endswith("true") & (rows["estimator"] == "hierarchical")]
    rows = rows.assign(
        recruits=[data[x.scenario].of_recruits[x.replicate - 1].sum() for x in rows.itertuples()],
        sigma_r=rows["scenario"].str.extract(r"sigma_r=(\S+)")[0],
    )
    summary = ["count", "mean", "sem", "median"]
    print(rows.groupby(["sigma_r", rows["recruits"].clip(3, 6)])["mse"].agg(summary))
    print(rows.groupby(rows["recruits"] >= 5)["mse"].agg(summary), rows["mse"].agg(summary))
    rng, found = np.random.default_rng(0), {}
    for x in rows[rows["recruits"] >= 5].itertuples():
        own = jax.tree.map(lambda array, x=x: array[x.replicate - 1], data[x.scenario])
        y = np.log(own.value / own.value.mean(1, keepdims=True))
        masses, means = zip(
            *(mode(y, k, rng) for k in (own.of_recruits, ~own.of_recruits)), strict=True
        )
        shares, truth = special.softmax(masses), own.abundance / own.abundance.mean()
        errors = [np.mean((index - truth) ** 2) for index in (shares @ means, means[0])]
        found[x.Index] = shares[1], *errors
    columns = ["p_follows_recruits", "both_modes", "biomass_mode"]
    rows = rows.join(pd.DataFrame.from_dict(found, "index", columns=columns))
    print(rows.nlargest(20, "mse")[["recruits", "converged", "mse", *columns]].to_string())
    print({name: rows[name].fillna(rows["mse"]).mean() for name in ("mse", *columns[1:])})


if __name__ == "__main__":
    main()
