"""Batched LAPACK calls from several threads at once. A hang is a race, so each case repeats."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
import pytest

from jaxfish._runtime.engine import Engine
from tests.conftest import ROOT

LIMIT = 240  # seconds; a hung process never ends, and a sound one takes under a tenth of this


def everything(matrices):
    """Each kind of decomposition and solve, batched twice over and under a derivative."""

    def one(a):
        ones, root = jnp.ones(len(a)), jnp.linalg.cholesky(a)
        band = jax.lax.linalg.tridiagonal_solve(ones.at[0].set(0), 4 * ones, 0 * ones, a)
        return {
            "eigh": jnp.linalg.eigvalsh(a),
            "cholesky": root,
            "triangular": jax.scipy.linalg.solve_triangular(root, a, lower=True),
            "solve": jnp.linalg.solve(a, ones),
            "qr": jnp.abs(jnp.linalg.qr(a)[1]),
            "svd": jnp.linalg.svd(a, compute_uv=False),
            "inverse": jax.grad(lambda x: jnp.linalg.slogdet(x)[1])(a),
            "band": band[0],
        }

    return jax.vmap(jax.vmap(one))(matrices)


def matrices(order):
    x = np.random.default_rng(0).normal(size=(2, 3, order, 2 * order))
    return x @ x.swapaxes(-1, -2)


def in_another_process(code):
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True, timeout=LIMIT)


def test_batches_give_numpys_answers_one_matrix_at_a_time():
    a, engine = matrices(5), Engine(device="cpu")
    found, root = engine.call(everything, a), np.linalg.cholesky(a)
    expected = {
        "eigh": np.linalg.eigvalsh(a),
        "cholesky": root,
        "triangular": root.swapaxes(-1, -2),
        "solve": np.linalg.solve(a, np.ones(5)),
        "qr": np.abs(np.linalg.qr(a)[1]),
        "svd": np.linalg.svd(a, compute_uv=False),
        "inverse": np.linalg.inv(a),
        "band": a[..., 0, :] / 4,
    }
    for name, value in expected.items():
        np.testing.assert_allclose(found[name], value, atol=1e-11, err_msg=name)
    if jaxlib.version.__version_info__ < (0, 11, 2):
        text = engine.compile(everything, a).as_text()
        shapes = re.findall(r"= \(?f64\[([\d,]+)\][^=]*custom-call\(.*lapack_", text)
        assert len(shapes) >= 8 and set(shapes) <= {"5,5", "5,1", "5"}


def test_every_thread_may_decompose_a_large_batch_at_once():
    in_another_process("""
from jaxfish._runtime.engine import Engine
from tests.test_deadlock import everything, matrices
engine, a = Engine(device="cpu"), matrices(80)
engine.map(lambda _: engine.call(everything, a), range(40 * engine.workers))
""")


@pytest.mark.long
def test_a_long_survey_finishes():
    in_another_process("""
import jaxfish
from tests.helpers import SURVEYS, trend
jaxfish.enable_cache()
files = [SURVEYS / "hang_long_survey" / name for name in ("tows.csv", "strata.csv")]
for seed in range(4):
    found, error = trend(jaxfish.standardize(*files, "cod", seed=seed, ess=300))
    assert abs(found + 0.03 * 39) < 3 * error, found
""")
