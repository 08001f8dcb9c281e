"""Each kernel alone, in one call on one core or device, for a stock of real size."""

from typing import Any

import jax

from benchmarks.common import timed
from jaxfish._commands.doctor import KERNELS, kernel_inputs
from jaxfish._runtime.engine import Engine

AGES = 20


def run(quick: bool) -> dict[str, Any]:
    found = {}
    for precision in (64,) if quick else (64, 32):
        engine = Engine(precision=precision)
        size = 2**15 if engine.on_cpu else 2**22
        with engine.settings():
            inputs = jax.device_put(engine.cast(kernel_inputs(size, AGES)))
        for name, kernel in KERNELS.items():
            _, compiling = timed(lambda: engine.compile(kernel, *inputs))  # noqa: B023
            _, seconds = timed(lambda: engine.run(kernel, *inputs).block_until_ready(), 15)  # noqa: B023
            found[f"{name}, float{precision}"] = {
                "compile_seconds": compiling,
                "ns_per_element": 1e9 * seconds / size,
            }
    return found
