"""Check the delta-GLMM on all 27 West Coast species. The argument is the folder of cases."""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxfish

SEEDS = 30


def across_seeds(folder: Path, name: str, published: float) -> None:
    """Split a species' gap to the paper's correlation into what lasts and Monte Carlo error."""

    def gap(seed: int, ess: int) -> float:
        tables = folder / "tows.csv", folder / "strata.csv"
        result = jaxfish.standardize(*tables, name, priors="paper", seed=seed, ess=ess)
        return float(result.posterior["correlation"].median() - published)

    gaps = np.array([gap(seed, 1000) for seed in range(SEEDS)])
    print(
        f"{name}: the gap is {gap(0, 20_000):+.3f} at an ESS of 20,000. Over {SEEDS} seeds at the "
        f"default it has mean {gaps.mean():+.3f}, SD {gaps.std(ddof=1):.3f} and range "
        f"{gaps.min():+.3f} to {gaps.max():+.3f}."
    )


def validate(folder: Path) -> bool:
    published = pd.read_csv(folder / "published_correlations.csv", index_col="species")[
        "rho_median"
    ]
    published = published[published.index.isin(pd.read_csv(folder / "tows.csv", nrows=0).columns)]

    def fit(species: Any, **settings: Any) -> jaxfish.Result:
        result = jaxfish.standardize(
            folder / "tows.csv", folder / "strata.csv", species, **settings
        )
        failures = [f"{c.name}: {c.message}" for c in result.checks if c.status == "fail"]
        print(settings or "defaults", result.run["seconds"], *failures, sep="\n  ")
        return result

    def index_error(result: jaxfish.Result, name: str) -> float:
        expected = pd.read_csv(folder / f"expected_index_{name}.csv")
        both = expected.merge(
            result.tables["index"], left_on=["species", "year"], right_on=["index", "year"]
        )
        return float(np.max(np.abs(np.log(both["value"] / both["median"])) / both["se_log_x"]))

    default = fit(published.index)
    index = default.tables["index"]
    ratio = (index["value"] / index["design_based"])[index["design_based"] > 0]
    print(f"  least ESS {default.summary['ess'].min():.0f}, largest CV {index['cv'].max():.2f}")
    print(
        "  median over design-based, by quantile:",
        ratio.quantile([0, 0.05, 0.5, 0.95, 1]).round(2).to_dict(),
    )
    paper = fit(published.index, priors="paper")
    medians = paper.summary.query("quantity == 'correlation'").set_index("label")["median"]
    gaps = (medians - published).abs().sort_values(ascending=False)
    gap = gaps.max()
    for name in dict.fromkeys([*gaps.index[:2], "halfbanded"]):
        across_seeds(folder, name, published[name])
    errors = (
        index_error(paper, "correlated"),
        index_error(fit("dover", priors="paper", interaction="absent"), "absent"),
    )
    print(
        f"Largest gap to Table 2: {gap:.3f}. Largest index errors, in se_log: {np.round(errors, 3)}"
    )
    return bool(default.converged and index["cv"].max() < 2 and gap < 0.12 and max(errors) < 0.25)


if __name__ == "__main__":
    jaxfish.enable_cache()
    sys.exit(not validate(Path(sys.argv[1]) / "west_coast_trawl"))
