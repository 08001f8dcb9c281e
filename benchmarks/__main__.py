"""Run the benchmarks on whatever device is present, each in a process of its own."""

import argparse
import json
import os
import platform
import subprocess
import sys
import time
from importlib import import_module
from pathlib import Path
from typing import Any

from benchmarks.common import Skipped, run_measured

ALWAYS = ("filter", "ssra", "standardize", "combine", "meta", "kernels")
TIME_ALLOWING = (
    "logbook",
    "commands",
    "scaling",
)  # each takes at most a third as long as all those above
LONG = (
    "studies",
    "at_age",
    "effort",
    "release",
    "stock_synthesis",
    "ices",
    "diagnostics",
    "mse",
    "choices",
)
EVERYTHING = (*ALWAYS, *TIME_ALLOWING, *LONG)
LAST_START = 420  # seconds into --quick


def hardware() -> dict[str, Any]:
    from jaxfish._runtime.engine import Engine
    from jaxfish._runtime.helpers import cores

    listing, engine = Path("/proc/cpuinfo"), Engine()
    lines = listing.read_text().splitlines() if listing.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    devices = [f"{device.platform}: {device.device_kind}" for device in engine.devices]
    return {
        "cpu": names[0] if names else platform.processor(),
        "cores": cores(),
        "devices": devices,
    }


def run_here(name: str, quick: bool) -> None:
    try:
        found = import_module(f"benchmarks.{name}").run(quick)
    except Skipped as reason:
        found = {"skipped": str(reason)}
    print(json.dumps(found, default=float))


def run_apart(name: str, quick: bool) -> dict[str, Any]:
    command = [sys.executable, "-m", "benchmarks", "--child", name] + ["--quick"] * quick
    try:
        text, usage = run_measured(command)
    except subprocess.CalledProcessError:
        return {"failed": True}
    return json.loads(text.splitlines()[-1]) | {"whole_benchmark": usage}


def check_a_gpu(report: dict[str, Any], out: Path) -> int:
    from benchmarks import gpu

    if not any(device.startswith("gpu") for device in report["hardware"]["devices"]):
        print("JAX finds no GPU. Check the driver with nvidia-smi.", file=sys.stderr)
        return 2
    print(json.dumps(report["hardware"]), json.dumps(report["versions"]), sep="\n")
    print(f"\n{gpu.HEADING}", flush=True)
    rows = []
    for row in gpu.rows("gpu"):
        rows.append(row)
        print(gpu.as_markdown(row), flush=True)
        out.write_text(json.dumps(report | {"gpu": rows}, indent=1, default=float) + "\n")
    return 0 if all(row["agrees"] for row in rows) else 3


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="fewer seeds and peers: under 10 minutes"
    )
    parser.add_argument("--out", type=Path, default=Path("bench.json"))
    parser.add_argument("--only", nargs="+", choices=EVERYTHING)
    parser.add_argument(
        "--gpu", action="store_true", help="only check a GPU against the CPU, and print a table"
    )
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        run_here(options.child, options.quick)
        return 0
    from jaxfish._results.result import versions

    # Asking JAX for its devices must not take a GPU's memory from the benchmarks.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    report = {"hardware": hardware(), "versions": versions(), "quick": options.quick}
    if options.gpu:
        return check_a_gpu(report, options.out)
    comparisons, skipped, details = [], [], {}
    started = time.monotonic()
    for name in options.only or (ALWAYS + TIME_ALLOWING if options.quick else EVERYTHING):
        print(f"{name} ...", file=sys.stderr, flush=True)
        if options.quick and name in TIME_ALLOWING and time.monotonic() - started > LAST_START:
            found = {"skipped": "--quick has no time left for it on this machine"}
        else:
            found = run_apart(name, options.quick)
        if "skipped" in found:
            skipped.append({"benchmark": name, "skipped": found["skipped"]})
            print(f"  {found['skipped']}", flush=True)
        for entry in found.pop("comparisons", []):
            (skipped if "skipped" in entry else comparisons).append({"benchmark": name, **entry})
            outcome = entry.get("skipped") or f"{entry['speedup']:.1f} times"
            print(f"  {entry.get('case', '')} against {entry['peer']}: {outcome}", flush=True)
        details[name] = found
        everything = report | {"comparisons": comparisons, "skipped": skipped, "details": details}
        options.out.write_text(json.dumps(everything, indent=1) + "\n")
    return int(any(found.get("failed") for found in details.values()))


if __name__ == "__main__":
    sys.exit(main())
