import jax
import numpy as np

from jaxfish._cpu.logarithm import log


def test_it_is_numpys_to_rounding_error(x64):
    x = np.r_[np.geomspace(1e-300, 1e300, 5000), np.linspace(0.5, 2, 5001), 0, -1, np.inf, np.nan]
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(log)(x), np.log(x), rtol=1e-15)
    assert jax.grad(log)(4.0) == 0.25
