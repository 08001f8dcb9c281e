"""Stored programs, each time in a new process: what they are for, and where they could go wrong."""

import os
import re
import subprocess
import sys
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import jaxfish
from jaxfish._runtime import cache as _cache
from jaxfish.inference._resampling import stratified, systematic

CODE = """
import jax, numpy as np, jaxfish
from jaxfish._runtime.engine import Engine
from jaxfish.inference._guide import skewed
jaxfish.enable_cache()
traces = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: traces.append(name))
value = Engine().call(skewed, np.float64(0.75), np.float64(0.5))[0]
print(value, any("backend_compile" in name for name in traces))
"""


def test_a_stored_program_is_reused_a_damaged_one_replaced_and_an_old_one_dropped(tmp_path):
    def run():
        environment = os.environ | {"JAXFISH_CACHE": str(tmp_path)}
        done = subprocess.run([sys.executable, "-c", CODE], env=environment, capture_output=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.decode().split()

    unused, foreign = tmp_path / f"{'0' * 64}.program", tmp_path / "notes.txt"
    for path in (unused, foreign):
        path.touch()
        os.utime(path, (0, 0))
    (last_year := tmp_path / f"{'1' * 64}.program").touch()
    os.utime(last_year, (time.time() - 400 * 86400,) * 2)
    assert run() == ["1.375", "True"]
    last_year.unlink()  # which fails if it was dropped
    (stored,) = tmp_path.glob("*.program")
    assert foreign.exists() and not unused.exists() and not list(tmp_path.glob("*skewed*"))
    stored.write_bytes(stored.read_bytes()[:-9])
    assert run() == ["1.375", "True"]
    assert run() == ["1.375", "False"]


def test_only_what_is_told_apart_by_its_spelling_is_stored():
    @dataclass(frozen=True)
    class Foreign:
        size: int

    values = [1, 1.0, True, "1", (1,), np.float32(1), systematic, stratified]
    values += [partial(systematic, count=n) for n in (1, 2)]
    assert len(set(map(_cache._spelled, values))) == len(values)
    for value in (lambda: 0, eval("lambda: 0", {}), np.zeros(2), Foreign(1), np.sum, {"a": 1}):
        with pytest.raises(_cache._Unspellable):
            _cache._spelled((1, value))


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs POSIX permissions")
def test_a_folder_that_others_can_write_to_is_not_used(tmp_path):
    tmp_path.chmod(0o777)
    assert jaxfish.enable_cache(tmp_path) is None


COUNTS = """
import jax, jaxfish
from jaxfish._cpu.noise import normal
from jaxfish._runtime.engine import Engine
jaxfish.enable_cache()
engine = Engine()
blank = jax.ShapeDtypeStruct((), jax.random.key_dtype("threefry2x32"))
engine.compile(normal, blank, shape=(2,))
print(jax.jit(lambda key: jax.random.poisson(key, 3.0))(engine.key(1)))
"""


def test_counts_can_be_drawn_after_a_stored_program_with_a_key_is_loaded(tmp_path):
    environment = os.environ | {"JAXFISH_CACHE": str(tmp_path)}
    built, loaded = (
        subprocess.run([sys.executable, "-c", COUNTS], env=environment, capture_output=True)
        for _ in range(2)
    )
    assert loaded.returncode == 0, loaded.stderr.decode()
    assert loaded.stdout == built.stdout and list(tmp_path.glob("*.program"))


def test_a_stored_program_is_tied_to_every_library_that_is_built_on_jax():
    package = Path(_cache.__file__).parents[1]
    sources = (path for path in package.rglob("*.py") if path.parent.name in ("inference", "_cpu"))
    imported = set(
        re.findall(r"(?m)^ *(?:import|from) (\w+)", "".join(map(Path.read_text, sources)))
    )
    traced = imported & {"jax", "blackjax", "optax", "numpyro"}
    assert "blackjax" in traced and traced <= set(_cache._TRACED_LIBRARIES)
