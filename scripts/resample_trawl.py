"""How often the index's 95% interval holds the truth, when the real tows are resampled.

The West Coast survey stands in for the sea. Each simulated survey draws as many tows as the real
one, with replacement, from one of two populations:

- year: the tows of the same stratum and year. The truth is the real design-based index.
- pooled: the tows of the same stratum in all years, whose tails are heavier. They are scaled to
  fall fivefold over the years, so that a model that flattens a trend is found out.
"""

import argparse
import zlib
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxfish
from jaxfish._methods.standardize import chains, index, quantities
from jaxfish._methods.standardize.inputs.settings import Settings
from jaxfish._methods.standardize.inputs.tows import read_inputs
from jaxfish._methods.standardize.layout import Layout, lay_out, prepare
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings
from jaxfish.inference._hmc import Effort

SIX = ("canary", "darkblotched", "dover", "pacific_ocean_perch", "sablefish", "widow")
DECLINE = 0.2
MODELS = {
    "default": {},
    "constant": {"dispersion": "constant"},
    "lognormal": {"family": "lognormal"},
}


def survey(cases: Path, model: str) -> Layout:
    folder, settings = cases / "west_coast_trawl", Settings(species="all", **MODELS[model])
    inputs = read_inputs(folder / "tows.csv", folder / "strata.csv", settings, Findings())
    return lay_out(inputs, settings)


def replicate(engine: Engine, real: Layout, population: str, task: tuple[str, int]) -> pd.DataFrame:
    """A row for each year in which the truth is above zero."""
    name, number = task
    path = zlib.crc32(name.encode()), number
    rng, density = np.random.default_rng([engine.seed, *path]), real.density(name)
    group = real.cell if population == "year" else real.cell // len(real.years)  # tows are sorted
    drawn = np.searchsorted(group, group) + rng.integers(np.bincount(group)[group])
    expected = pd.Series(density).groupby(group).transform("mean")
    path_of_years = np.geomspace(1, 1 if population == "year" else DECLINE, len(real.years))
    scale = path_of_years[real.cell % len(real.years)]
    columns = {"catch": scale * density[drawn], "expected": scale * expected, "area_swept": 1.0}
    layout = replace(real, tows=pd.DataFrame(columns))
    truth, sample = (index.design_based(layout, x).groupby("year") for x in ("expected", "catch"))
    truth, estimate = (x["design_based"].sum().to_numpy() for x in (truth, sample))
    error = sample["design_based_se"].agg(lambda x: np.sqrt(np.sum(x**2))).to_numpy()
    species = prepare(layout, layout.design, "catch")
    arrays = engine.key(*path), *engine.cast((species.survey, Effort(1, 0.82)))
    run = engine.call(chains.fit, *arrays, design=layout.design, chains=2, draws=400)
    draws = quantities.by_stratum(layout, species, run.effects).sum(2).reshape(-1, len(truth))
    lower, median, upper = np.quantile(draws, [0.025, 0.5, 0.975], axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        reach = 1.96 * np.sqrt(np.log1p((error / estimate) ** 2))
        error_of_log = np.log(median / truth)
        scores = {
            "coverage": (lower <= truth) & (truth <= upper),
            "log_rmse": error_of_log**2,
            "log_bias": error_of_log,
            "trend_bias": np.mean(error_of_log[-3:]) - np.mean(error_of_log[:3]),
            "se_log": np.log(draws).std(0),
            "design_based_coverage": np.abs(np.log(estimate / truth)) <= reach,
        }
    return pd.DataFrame({"species": name, "replicate": number, **scores})[truth > 0]


def resample(
    real: Layout, population: str, species: list[str], replicates: int, seed: int = 0
) -> pd.DataFrame:
    """By species and replicate, the mean scores over the years."""
    engine, tasks = Engine(seed), [(name, k) for name in species for k in range(replicates)]
    rows = engine.map(partial(replicate, engine, real, population), tasks)
    return pd.concat(rows).groupby(["species", "replicate"]).mean()


def summarize(scores: pd.DataFrame) -> pd.Series:
    by_species = scores["coverage"].groupby("species")
    error = np.sqrt((by_species.var() / by_species.size()).sum()) / by_species.ngroups
    found = scores.groupby("species").mean()
    return found.assign(log_rmse=np.sqrt(found["log_rmse"]), mc_error=error).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=Path)
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--species", nargs="+")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    options = parser.parse_args()
    jaxfish.enable_cache()
    for model in options.models:
        real = survey(options.cases, model)
        for population in ("year", "pooled"):
            species = options.species or real.species
            scores = resample(real, population, species, options.replicates, options.seed)
            rows = {name: summarize(own) for name, own in scores.groupby("species")}
            rows["the six"] = summarize(scores[scores.index.isin(SIX, "species")])
            table = pd.DataFrame(rows | {"all": summarize(scores)}).T
            print(f"{model}, by {population}", table.round(3).to_string(), sep="\n", flush=True)


if __name__ == "__main__":
    main()
