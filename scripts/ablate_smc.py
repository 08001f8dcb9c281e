"""What each of the SMC's heuristics is worth: the cost of a fit with that one switched off.

    python -m scripts.ablate_smc [SETTING[+SETTING]...]

Cost is moves of a particle for each 1,000 effective draws of the worst quantity, warm-up included.
It does not depend on the machine. The table gives its geometric mean over the seeds.
"""

import json
import subprocess
import sys
from typing import Any

import numpy as np

OFF: dict[str, Any] = {
    "unguided_from": 10**6,
    "remembered": 1,
    "farthest": 1e3,
    "neighbours": 0,
    "shrinkage": 0.0,
    "most_skew": 1e-6,
    "skew_error": 1.0,
    "ridge": 0.0,
    "wider": 1.0,
    "extra_tail": 0.0,
}
CASES = "spanish_mackerel/ssra_as_published.toml", "tilefish/ssra.toml"
SEEDS = 4


def measure(setting: str) -> dict[str, Any]:
    from jaxfish.inference._settings import SETTINGS

    for name in OFF.keys() & setting.split("+"):  # before anything is traced
        object.__setattr__(SETTINGS, name, OFF[name])
    import jaxfish
    from benchmarks.common import case
    from jaxfish._io.summary import latest
    from scripts.validate_ssra import conflicting

    configs = {name.split("/")[0]: case(name) for name in CASES}
    configs["conflict"] = conflicting(case("vermilion_snapper/ssra.toml").parent)
    found = {}
    for name, config in configs.items():
        costs, failures = [], 0
        for seed in range(SEEDS):
            result = jaxfish.ssra(config, seed=seed, max_moves=1200)
            sampler, rows = result.run["sampler"], latest(result.summary)
            ess = rows["ess"][["r0", "steepness", "sigma_r", "depletion", "f_over_f_msy"]].min()
            costs.append(1000 * (sampler["warm_up_moves"] + sampler["moves"]) / ess)
            failures += not result.converged
        logs = np.log(costs)
        spread = logs.std(ddof=1) / np.sqrt(SEEDS)
        found[name] = f"{np.exp(logs.mean()):.0f} ±{spread:.0%}, {failures} failed"
    return found


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(f"{sys.argv[2]:15}", json.dumps(measure(sys.argv[2]), ensure_ascii=False), flush=True)
    else:
        for name in sys.argv[1:] or ["nothing", *OFF]:
            subprocess.run([sys.executable, "-m", "scripts.ablate_smc", "--one", name], check=True)
