"""The filter from 1,000 to 10 million particles, at 80 ages, and against memory bandwidth."""

import sys
import tempfile
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import case, run_measured, timed
from benchmarks.filter import SIMULATED, problem_of, time_filter
from jaxfish._engine import Engine


def copy_bandwidth() -> float:
    """Bytes read plus written a second, with every core copying."""
    engine = Engine(device="cpu")
    pairs = [np.ones((2, 20_000_000)) for _ in range(engine.workers)]
    _, seconds = timed(lambda: engine.map(lambda pair: np.copyto(*pair), pairs), 5)
    return sum(pair.nbytes for pair in pairs) / seconds


def eighty_ages() -> dict[str, Any]:
    """Two sexes, and no two classes alike."""
    age, own = np.tile(np.arange(1, 81), 2), np.linspace(1, 1.1, 160)
    life = {"age": age, "sex": np.repeat(["f", "m"], 80), "natural_mortality": 0.06 * own}
    life |= {"weight": (1 - np.exp(-age / 12)) ** 3, "maturity": 1.0 * (age > 12)}
    life["selectivity"] = np.minimum(age / 15, 1) / own
    catch = pd.DataFrame({"year": range(1970, 2020), "catch": 100.0})
    priors = {"r0": {"loguniform": [1e3, 1e4]}, "steepness": 0.7, "sigma_r": 0.5}
    return {"data": {"catch": catch, "life_history": pd.DataFrame(life)}, "priors": priors}


def run(quick: bool) -> dict[str, Any]:
    problem = problem_of(SIMULATED)
    sizes = [10**k for k in range(3, 7 if quick else 8)]
    curve = {
        size: time_filter(problem, size, 3 if size < 1e6 else 1)["ns_per_particle_year"]
        for size in sizes
    }
    # Each year the least that a filter can do is read and write every particle's state once.
    state_bytes = 8 * (len(problem.data.biology.weight) + problem.model.parameters + 2)
    floor = 1e9 * 2 * state_bytes / (bandwidth := copy_bandwidth())
    found = {
        "ns_per_particle_year": curve,
        "host_copy_gb_per_second": bandwidth / 1e9,
        "times_the_host_bandwidth_floor": curve[10**6] / floor,
        "compile_seconds_at_80_ages": time_filter(problem_of(eighty_ages()), 4096, 1)[
            "compile_seconds"
        ],
    }
    if not quick:
        with tempfile.TemporaryDirectory() as out:
            command = [
                sys.executable,
                "-m",
                "jaxfish",
                "ssra",
                case("spanish_mackerel/ssra_corrected.toml"),
            ]
            command += [
                "--method",
                "bootstrap",
                "--particles",
                "1e7",
                "--no-report",
                "--quiet",
                "--out",
                out,
            ]
            found["mackerel_at_10_million"] = run_measured(command)[1]
    return found
