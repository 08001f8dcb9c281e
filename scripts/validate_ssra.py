"""Fit every real stock in both precisions, and harder forms of them. Give the folder of cases."""

import sys
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxfish
from benchmarks.ssra import QUANTITIES, across_seeds
from jaxfish._io.summary import latest

STOCKS = {
    "spanish_mackerel/ssra_as_published.toml": "expected_ssra_as_published.csv",
    "spanish_mackerel/ssra_corrected.toml": "expected_ssra_corrected.csv",
    "vermilion_snapper/ssra.toml": "expected.csv",
    "tilefish/ssra.toml": "expected.csv",
    "gag/ssra.toml": None,
}
CONFLICT_SEEDS = range(100, 120)
STATUS = ["depletion", "ssb_over_ssb_msy", "f_over_f_msy"]
ESTIMATED = {"index_extra_sd": {"normal": [0, 0.3]}}
# A stock, and changes to its priors and model under which the bootstrap filter does not collapse.
VARIATIONS: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
    "gag with an extra SD of 0.5": ("gag", {}, {"index_extra_sd": 0.5}),
    "tilefish with estimated extra SDs": ("tilefish", {}, ESTIMATED),
    "a depletion prior against the indices": (
        "tilefish",
        {"depletion": [{"year": 2018, "uniform": [0.30, 0.33]}]},
        {},
    ),
    "R0 over nine decades": ("vermilion_snapper", {"r0": {"loguniform": [1e3, 1e12]}}, {}),
    "sigma_r up to 1.6": ("vermilion_snapper", {"sigma_r": {"uniform": [0.1, 1.6]}}, {}),
    "Ricker, autocorrelation and uncertain M": (
        "vermilion_snapper",
        {"autocorrelation": {"uniform": [0, 0.95]}, "m_multiplier": {"lognormal": [1, 0.3]}},
        {"recruitment": "ricker", "spawning_time": 0.4, **ESTIMATED},
    ),
}
FILTER_PARTICLES = 4_000_000
MOST_ERRORS = 4.5


def largest_gap(fits: list[jaxfish.Result]) -> float:
    """Between two fits' means and log evidences, in Monte Carlo errors."""
    one, other = (latest(fit.summary) for fit in fits)
    errors = (x["sd"] / x["ess"].mask(x.index == "log_evidence", 1) ** 0.5 for x in (one, other))
    return float(((one["mean"] - other["mean"]).abs() / np.hypot(*errors)).max())


def changed(folder: Path, priors: dict[str, Any], model: dict[str, Any]) -> dict[str, Any]:
    config = tomllib.loads((folder / "ssra.toml").read_text())
    data = {role: pd.read_csv(folder / name) for role, name in config["data"].items()}
    return {"data": data, "priors": config["priors"] | priors, "model": config["model"] | model}


def validate(config: Path, expected_file: str | None) -> bool:
    fits = [jaxfish.ssra(config, precision=bits, seed=bits) for bits in (64, 32)]
    ours, gap = latest(fits[0].summary), largest_gap(fits)
    passed = gap < MOST_ERRORS and all(fit.converged for fit in fits)
    print(f"{config.parent.name}/{config.name}: {fits[0].checks[0].message}")
    print(f"  seconds {fits[0].run['seconds']}, in float32 {fits[1].run['seconds']}")
    print(f"  float32 differs by at most {gap:.1f} Monte Carlo errors")
    if expected_file:
        expected = pd.read_csv(config.with_name(expected_file), index_col="quantity")
        means, sds = (
            ((ours["mean"] - expected["mean"]) / expected["sd"]).abs(),
            (ours["sd"] / expected["sd"] - 1).abs(),
        )
        print(f"  means within {means.max():.2f} SD of the expected, SDs within {sds.max():.0%}")
        passed &= means.max() <= 0.2 and sds.max() <= 0.2
    if (accepted := config.with_name("accepted_assessment.csv")).exists():
        table = ours.loc[STATUS, ["year", "median", "lower", "upper"]].assign(
            accepted=pd.read_csv(accepted).iloc[-1]
        )
        print(table.round(2).to_string(), flush=True)
    return bool(passed)


def validate_variation(name: str, cases: Path) -> bool:
    stock, *changes = VARIATIONS[name]
    config = changed(cases / stock, *changes)
    filtered = jaxfish.ssra(config, method="bootstrap", particles=FILTER_PARTICLES)
    fits = [jaxfish.ssra(config), filtered]
    gap = largest_gap(fits)
    print(f"{name}: SMC and the filter differ by at most {gap:.1f} Monte Carlo errors", flush=True)
    return gap < MOST_ERRORS and all(fit.converged for fit in fits)


def conflicting(folder: Path) -> dict[str, Any]:
    """Vermilion's five indices disagree. With CVs of 5% and no extra SD, they do so violently."""
    config = changed(folder, {}, {"index_extra_sd": 0.0})
    config["data"]["indices"]["cv"] = 0.05
    return config


def validate_conflict(folder: Path) -> bool:
    found = across_seeds(
        conflicting(folder), "smc", CONFLICT_SEEDS, quantities=[*QUANTITIES, *STATUS]
    )
    ratio = pd.Series(found["reported_ess"]) / pd.Series(found["ess"])
    print(f"tight, conflicting indices: {found['warm_seconds']:.0f} s.")
    print(f"Reported ESS over that of the spread:\n{ratio.round(2).to_string()}")
    return found["converged"] == len(CONFLICT_SEEDS) and bool(ratio.max() < 2)


if __name__ == "__main__":
    jaxfish.enable_cache()
    cases = Path(sys.argv[1])
    outcomes = [validate(cases / name, expected) for name, expected in STOCKS.items()]
    outcomes += [validate_variation(name, cases) for name in VARIATIONS]
    outcomes.append(validate_conflict(cases / "vermilion_snapper"))
    sys.exit(not all(outcomes))
