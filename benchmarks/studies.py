"""The papers' studies at their full size, compilation included, and memory as replicates grow."""

from typing import Any

import jaxfish
from benchmarks.common import run_jaxfish, timed

CONN = [
    f"conn2010_{name}" for name in ("scenario1", "scenario2", "scenario3", "scenario4", "post_hoc")
]


def run(quick: bool) -> dict[str, Any]:
    found: dict[str, Any] = {
        name: timed(lambda name=name: jaxfish.study(name))[1] for name in (*CONN, "punt")
    }
    result, found["ssra, 200 replicates"] = timed(
        lambda: jaxfish.study({"method": "ssra"}, replicates=200)
    )
    found["ssra, least ess"] = result.tables["replicates"]["ess"].min()
    for replicates in ("200", "2000"):
        usage = run_jaxfish("study", CONN[1], "--replicates", replicates)
        found[f"peak_gb, {replicates} replicates"] = usage["peak_gb"]
    return found
