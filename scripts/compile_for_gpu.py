"""Compile every fit and study to machine code for an NVIDIA A100, on a machine without one.

    scripts/setup cuda13
    .venv/bin/python -m scripts.compile_for_gpu [--precision 32] [--hlo DIR] [NAME...]

It shows that XLA's GPU compiler accepts each program, and what it plans for each: memory, kernel
launches and waits for the host. Nothing is run, so it says nothing of seconds or of the answers.
"""

import argparse
import os
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

os.environ["JAX_PLATFORMS"] = "cpu"  # the CUDA plugin is loaded, but asked for no device

import jax
from jax.experimental import topologies

from jaxfish._runtime.engine import Engine
from scripts.gpu_costs import Cost, cost_of
from scripts.gpu_programs import LOOPS, RUNS, programs

# By run and program. The three methods by gradients share theirs, as a test shows.
BUDGETS = {
    ("smc", "move"): Cost(12 * 40, 2),  # 40 years, and the waits of the loop over a stage's moves
    ("hmc", "one_step"): Cost(300, 0),
    ("mode", "steps"): Cost(355, 3),
    ("refits by mode", "replicate_batch"): Cost(460, 11),  # the same, without a refit
    ("closed loop", "replicate_batch"): Cost(365, 1),  # a year
}
MEMORY = 40 * 10**9
USABLE = 0.75 * MEMORY  # what JAX takes by default
A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": MEMORY,
    "memory_bandwidth": 1555 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
_compiled: dict[str, Any] = {}


def absent_gpu() -> Any:
    facts = " ".join(f"{name}: {value}" for name, value in A100.items())
    target = (
        f"gpu_device_info {{ {facts} cuda_compute_capability {{ major: 8 }} }} "
        'platform_name: "CUDA" device_description_str: "A100" '
        "runtime_version { major: 13 } dnn_version_info { major: 9 minor: 12 }"
    )
    found = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return found.devices[0]


def compiled(device: Any, call: partial[Any]) -> Any:
    place = jax.sharding.make_single_device_sharding(device)
    blanks = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place), call.args
    )
    name = str((call.func, call.keywords, blanks))
    if name not in _compiled:
        with Engine().settings():
            _compiled[name] = jax.jit(partial(call.func, **call.keywords)).lower(*blanks).compile()
    return _compiled[name]


def planned_bytes(program: Any) -> int:
    plan = program.memory_analysis()
    return plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes


def within_budget(build: Callable[[partial[Any]], Any]) -> bool:
    """Each line that it prints has a program's cost, and then the most that is allowed."""
    fine = True
    for (name, function), most in BUDGETS.items():
        (call,) = (x for x in programs(name, 64, int(USABLE), build) if x.func.__name__ == function)
        cost = cost_of(build(call).as_text())
        print(f"{name}, {function}, on an A100: {cost} within {most}", flush=True)
        fine &= 0 < cost.launches <= most.launches and cost.waits <= most.waits
    return fine


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"among: {', '.join(RUNS | LOOPS)}"
    )
    parser.add_argument("--precision", type=int, choices=(64, 32), default=64)
    parser.add_argument("--hlo", type=Path, metavar="DIR", help="save each program's HLO there")
    parser.add_argument("--budget", action="store_true", help="only check those that CI holds")
    options, failed = parser.parse_args(), False
    build, saved = partial(compiled, absent_gpu()), set()
    if options.budget:
        return int(not within_budget(build))
    for name in options.names or RUNS | LOOPS:
        for call in programs(name, options.precision, int(0.9 * USABLE), build):
            started, own = time.perf_counter(), call.func.__name__
            try:
                program = build(call)
            except jax.errors.JaxRuntimeError as error:
                print(f"{name}, {own}: FAILED: {error}", flush=True)
                failed = True
                continue
            needed, text = planned_bytes(program), program.as_text()
            failed |= needed > USABLE
            launches, waits = cost_of(text)
            print(
                f"{name}, {own}: {launches:,} launches, {waits:,} waits, {needed / 1e6:,.0f} MB, "
                f"compiled in {time.perf_counter() - started:.0f} s",
                flush=True,
            )
            if options.hlo:
                stem = f"{name.replace(' ', '_')}_{own}" if own in saved else own
                options.hlo.mkdir(parents=True, exist_ok=True)
                (options.hlo / f"{stem}.hlo").write_text(text, "utf-8")
                saved.add(own)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
