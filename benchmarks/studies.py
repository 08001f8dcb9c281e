"""The papers' studies at their full size, compilation included, and memory as replicates grow."""

import sys
import tempfile
from typing import Any

import jaxfish
from benchmarks.common import run_measured, timed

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
        with tempfile.TemporaryDirectory() as out:
            command = [
                sys.executable,
                "-m",
                "jaxfish",
                "study",
                CONN[1],
                "--replicates",
                replicates,
            ]
            command += ["--quiet", "--no-report", "--out", out]
            found[f"peak_gb, {replicates} replicates"] = run_measured(command, JAXFISH_CACHE="off")[
                1
            ]["peak_gb"]
    return found
