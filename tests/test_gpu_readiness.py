"""What can be shown without a GPU. Exporting proves that the code lowers for CUDA, and no more."""

import os
import re
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pytest

import jaxfish
from jaxfish import _doctor
from jaxfish._cli.main import main
from jaxfish._engine import Engine
from tests.helpers import EXAMPLES
from tests.reference import small_config
from tests.test_standardize import STRATA, survey

STUDIES = {
    "combine": {"dynamics": "age_structured"},
    "meta": {"stocks": 20},
    "ssra": {},
    "standardize": {"strata": 3, "years": 3},
}
RUNS = {
    "smc": lambda **k: jaxfish.ssra(small_config(), particles=512, **k),
    "bootstrap": lambda **k: jaxfish.ssra(small_config(), method="bootstrap", **k),
    "level": lambda **k: jaxfish.combine(
        EXAMPLES / "mackerel_indices" / "indices.csv",
        trend="MRFSS",
        random_walk="FL.HL",
        uninformative=0.1,
        **k,
    ),
    "gradient": lambda **k: jaxfish.combine(
        EXAMPLES / "mackerel_indices" / "indices.csv", model="gradient", **k
    ),
    "meta": lambda **k: jaxfish.meta(
        EXAMPLES / "simulated_rates" / "rates.csv", tau={"uniform": [0, 1]}, **k
    ),
    "standardize": lambda **k: jaxfish.standardize(survey()[0], STRATA, "cod", mixture=True, **k),
} | {
    f"{method} study": partial(jaxfish.study, {"method": method, "truth": truth})
    for method, truth in STUDIES.items()
}


class Exported(Exception):
    pass


@pytest.mark.parametrize("name", RUNS)
def test_fits_and_studies_lower_for_cuda_without_host_callbacks(name, monkeypatch):
    """In float32, and with the shapes that a GPU gets."""
    modules = []

    def export(engine, function, *args, **static):
        with engine.settings():
            modules.append(
                jax.export.export(jax.jit(partial(function, **static)), platforms=["cuda"])(
                    *args
                ).mlir_module()
            )

    def prepare(engine, *calls):
        for call in calls:
            export(engine, call.func, *call.args, **call.keywords)
        raise Exported

    monkeypatch.setattr(Engine, "on_cpu", False)
    monkeypatch.setattr(Engine, "prepare", prepare)
    monkeypatch.setattr(
        Engine, "compile", lambda engine, *a, **k: prepare(engine, partial(*a, **k))
    )
    monkeypatch.setattr(Engine, "map", lambda _, task, items, label=None: list(map(task, items)))
    with pytest.raises(Exported):
        RUNS[name](precision=32)
    assert modules and not re.search(
        r"@\w*callback|stablehlo\.(infeed|outfeed|send|recv)", "".join(modules)
    )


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


def test_one_ssra_spreads_over_devices():
    code = """
import jaxfish
from jaxfish import _engine
from tests.reference import small_config
jaxfish.enable_cache()
print(jaxfish.ssra(small_config(), method="bootstrap", particles=100_000).run["log_evidence"])
assert len({name[-1] for name in _engine._programs if name[0].__name__ == "bootstrap_filter"}) == 2
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    spread = subprocess.run(
        [sys.executable, "-c", code],
        env=environment,
        check=True,
        capture_output=True,
        cwd=EXAMPLES.parents[1],
    )
    alone = jaxfish.ssra(small_config(), method="bootstrap", particles=100_000)
    np.testing.assert_allclose(float(spread.stdout), alone.run["log_evidence"], rtol=1e-10)
