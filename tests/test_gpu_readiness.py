"""What can be shown without a GPU. Exporting proves that the code lowers for CUDA, and no more."""

import os
import re
import subprocess
import sys
from functools import partial
from itertools import count
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest

import jaxfish
from benchmarks import gpu
from jaxfish._cli.main import main
from jaxfish._commands import doctor as _doctor
from jaxfish._runtime.engine import Engine
from scripts.gpu_programs import RUNS, programs
from tests.helpers import EXAMPLES
from tests.reference import small_config

SLOW = ("assess study", "modes", "stock synthesis", "mode", "laplace", "ices")


@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=[pytest.mark.long] * (x in SLOW)) for x in RUNS],
)
def test_fits_and_studies_lower_for_cuda_without_host_callbacks(name):
    """In float32, and with the shapes that a GPU gets."""
    trial = mock.Mock(**{"memory_analysis.return_value.temp_size_in_bytes": 10**7})

    def build(call):
        if name == "after a fit":
            with Engine().settings():
                trial.out_info = jax.eval_shape(partial(call.func, **call.keywords), *call.args)
        return trial

    calls = programs(name, 32, 10**10, build)
    assert calls
    for call in calls:
        with Engine().settings():
            function = jax.jit(partial(call.func, **call.keywords))
            module = jax.export.export(function, platforms=["cuda"])(*call.args).mlir_module()
        assert not re.search(r"@\w*callback|stablehlo\.(infeed|outfeed|send|recv)", module)


def test_the_check_of_a_gpu_passes_like_answers_and_fails_others(monkeypatch):
    monkeypatch.setattr(gpu, "examine", lambda _: pd.DataFrame({"agrees": [True]}))
    indices = pd.read_csv(EXAMPLES / "mackerel_indices" / "indices.csv", comment="#")
    rising, seeds = (
        indices.assign(value=indices["value"] * 1.01 ** (indices["year"] - 2000)),
        count(),
    )
    jobs = {
        "alike": lambda device: jaxfish.combine(indices, seed=next(seeds)),
        "apart": lambda device: jaxfish.combine(indices if device == "cpu" else rising),
        "broken": lambda device: 1 / 0,
    }
    monkeypatch.setattr(gpu, "JOBS", jobs)
    rows = list(gpu.rows("other", jobs))
    assert [row["agrees"] for row in rows] == [True, True, False, False]
    lines = [*gpu.HEADING.splitlines(), *map(gpu.as_markdown, rows)]
    assert {line.count("|") for line in lines} == {10} and "ZeroDivisionError" in lines[-1]


def test_the_methods_by_gradients_ask_a_gpu_for_the_same_programs():
    def asked(method):
        calls = programs(method, 64, 10**10, None)
        return [(x.func, x.keywords, jax.tree.map(np.shape, x.args)) for x in calls]

    assert asked("hmc") == asked("mode") == asked("laplace") != []


def test_doctor_passes_and_can_fail(monkeypatch, capsys):
    monkeypatch.setattr(
        _doctor,
        "KERNELS",
        {k: v for k, v in _doctor.KERNELS.items() if k[:2] not in ("st", "mu", "re")},
    )
    assert main(["doctor"]) == 0 and "F-solve" in capsys.readouterr().out
    monkeypatch.setattr(
        _doctor, "KERNELS", {"cancels": lambda u, _: 1 + (u[0] + 1e6) - 1e6 * (u[1] >= 0)}
    )
    assert main(["doctor"]) == 3


def test_importing_is_light_and_changes_no_jax_setting():
    code = """
import sys, jaxfish._cli.main
assert not {"jax", "pandas", "numpy"} & sys.modules.keys()
import jax, jaxfish
before = dict(jax.config.values)
[getattr(jaxfish, name) for name in jaxfish.__all__]
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.long
def test_one_ssra_spreads_over_devices():
    code = """
import jaxfish
from jaxfish._runtime import engine
from tests.reference import small_config
jaxfish.enable_cache()
print(jaxfish.ssra(small_config()).run["log_evidence"])
assert len({name[-1] for name in engine._programs if name[0].__name__ == "move"}) == 2
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    spread = subprocess.run(
        [sys.executable, "-c", code],
        env=environment,
        check=True,
        capture_output=True,
        cwd=EXAMPLES.parents[1],
    )
    alone = jaxfish.ssra(small_config())
    np.testing.assert_allclose(float(spread.stdout), alone.run["log_evidence"], rtol=1e-10)
