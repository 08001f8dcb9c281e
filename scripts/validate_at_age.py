"""Fit the real stocks with and without compositions, beside their accepted assessments.

    python -m scripts.validate_at_age CASES [STOCK...]

Each is a whole command with an empty cache. The gaps are to report, and never to tune to.
"""

import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import PROGRAM, run_measured

STOCKS = "gag", "tilefish", "vermilion_snapper", "red_snapper"
RUNS = {
    "compositions": ("ssra.toml",),
    "their mode": ("ssra.toml", "--method", "mode"),
    "none": ("known_selectivity.toml",),
}


def measure(folder: Path, config: str, *flags: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as out:
        command = [
            *PROGRAM,
            "ssra",
            folder / config,
            *flags,
            "--quiet",
            "--no-report",
            "--out",
            out,
        ]
        usage = run_measured(command, JAXFISH_CACHE="off")[1]
        summary, run = (
            pd.read_csv(Path(out, "summary.csv")),
            json.loads(Path(out, "run.json").read_text()),
        )
    accepted = pd.read_csv(folder / "accepted_assessment.csv").set_index("year")
    ours = summary.dropna(subset="year").query("quantity in ['ssb', 'depletion']")
    gaps = ours.pivot(index="year", columns="quantity", values="median") / accepted - 1
    return {
        "seconds": usage["seconds"],
        "computing": run["seconds"]["sample"],
        "peak_gb": usage["peak_gb"],
        "ess": summary["ess"].min(),
        "r_hat": summary["r_hat"].max(),
        "divergent": run["sampler"].get("divergent_share", np.nan),
        "ssb_all_years": gaps["ssb"].abs().median(),
        "ssb_30_years": gaps["ssb"].abs().tail(30).median(),
        "last_ssb": gaps["ssb"].iloc[-1],
        "last_depletion": gaps["depletion"].iloc[-1],
        "flagged": " ".join(
            f"{x['name']}:{x['status']}" for x in run["checks"] if x["status"] != "pass"
        ),
    }


if __name__ == "__main__":
    for kind, arguments in RUNS.items():
        for stock in sys.argv[2:] or STOCKS:
            found = measure(Path(sys.argv[1], stock, "with_compositions"), *arguments)
            cells = (f"{k} {x if isinstance(x, str) else round(x, 3)}" for k, x in found.items())
            print(f"{stock}, {kind}: {', '.join(cells)}", flush=True)
