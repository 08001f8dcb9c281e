"""Fit every real stock in both precisions. The argument is the folder of cases."""

import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd

import jaxfish
from benchmarks.ssra import across_seeds

STOCKS = {
    "spanish_mackerel/ssra_as_published.toml": "expected_ssra_as_published.csv",
    "spanish_mackerel/ssra_corrected.toml": "expected_ssra_corrected.csv",
    "vermilion_snapper/ssra.toml": "expected.csv",
    "tilefish/ssra.toml": "expected.csv",
    "gag/ssra.toml": None,
}
CONFLICT_SEEDS = range(100, 120)
STATUS = ["depletion", "ssb_over_ssb_msy", "f_over_f_msy"]


def validate(config: Path, expected_file: str | None) -> bool:
    fits = [jaxfish.ssra(config, precision=bits, seed=bits) for bits in (64, 32)]
    ours, single = (fit.summary.groupby("quantity").tail(1).set_index("quantity") for fit in fits)
    error = np.hypot(ours["sd"] / ours["ess"] ** 0.5, single["sd"] / single["ess"] ** 0.5)
    gap = ((ours["mean"] - single["mean"]).abs() / error).max()
    passed = gap < 4.5 and all(fit.converged for fit in fits)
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


def validate_conflict(folder: Path) -> bool:
    """Vermilion's five indices disagree. With CVs of 5% and no extra SD, they do so violently."""
    config = tomllib.loads((folder / "ssra.toml").read_text())
    config["data"] = {role: pd.read_csv(folder / name) for role, name in config["data"].items()}
    config["data"]["indices"]["cv"], config["model"]["index_extra_sd"] = 0.05, 0.0
    found = across_seeds(config, "smc", CONFLICT_SEEDS)
    ratio = pd.Series(found["reported_ess"]) / pd.Series(found["ess"])
    print(f"tight, conflicting indices: {found['warm_seconds']:.0f} s.")
    print(f"Reported ESS over that of the spread:\n{ratio.round(2).to_string()}")
    return found["converged"] == len(CONFLICT_SEEDS) and bool(ratio.max() < 2)


if __name__ == "__main__":
    jaxfish.enable_cache()
    outcomes = [validate(Path(sys.argv[1]) / name, expected) for name, expected in STOCKS.items()]
    outcomes.append(validate_conflict(Path(sys.argv[1]) / "vermilion_snapper"))
    sys.exit(not all(outcomes))
