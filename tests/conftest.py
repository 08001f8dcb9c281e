import os
import shutil
from pathlib import Path
from unittest import mock

import jax
import pytest
from hypothesis import settings

import jaxfish
from jaxfish._runtime import engine
from tests.helpers import ASSESSMENT

ROOT = Path(__file__).parents[1]
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")
# Commands that the tests start share compiled programs with the tests, not with the user's cache.
os.environ.setdefault("JAXFISH_CACHE", str(ROOT / ".pytest_cache" / "compiled"))
jaxfish.enable_cache()
# What a test jits by itself runs a few times, so it is compiled in haste. The engine's programs are
# compiled as users get them, and so are those of the commands that the tests start.
if jax.__version_info__ < (0, 11):
    hasty = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
    with mock.patch.dict(os.environ, XLA_FLAGS=hasty):
        jax.jit(lambda: 0)()
    engine._CPU_OPTIONS |= {
        "xla_cpu_use_fusion_emitters": True,
        "xla_backend_optimization_level": 3,
    }


def pytest_collection_modifyitems(items):
    """Quick modules go last, so that the workers finish together."""
    quick = (
        "io",
        "cpu",
        "dynamics",
        "observations",
        "inference",
        "test_cache",
        "test_check",
        "test_docs",
    )
    items.sort(key=lambda item: item.path.parent.name in quick or item.path.stem in quick)


def unavailable(reason):
    if os.environ.get("JAXFISH_REQUIRE_ALL"):
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def shared():
    folder = Path(os.environ.get("JAXFISH_SHARED", ROOT.parent / "shared"))
    if not (folder / "cases").is_dir():
        unavailable("the real cases are not in ../shared (or $JAXFISH_SHARED)")
    return folder


@pytest.fixture
def enter(tmp_path, monkeypatch):
    """Work in a copy of one of the simulated cases of ``failing_inputs/assessment``."""
    cases = shutil.copytree(ASSESSMENT, tmp_path / "cases")
    return lambda case: monkeypatch.chdir(cases / case)


@pytest.fixture
def no_implicit_transfers():
    """In every thread, unlike ``jax.transfer_guard``."""
    jax.config.update("jax_transfer_guard", "disallow")
    yield
    jax.config.update("jax_transfer_guard", "allow")


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """What is traced from now on takes the forms that a GPU gets."""
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *x, cpu, default: default(*x))


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
