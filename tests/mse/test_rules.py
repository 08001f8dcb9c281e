"""The public rules, by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfish import management


def seen(**indices):
    years, blank = np.arange(2001, 2021), jnp.full(20, jnp.nan)
    series = {name: jnp.asarray(x, "float32") for name, x in indices.items()}
    return management.Seen(
        2021, 2016, jnp.float32(100), years, blank, {}, series, *[blank] * 2, {}, {}
    )


def test_the_slope_skips_gaps_and_indices_without_two_values():
    rising, lone = np.exp(0.1 * np.arange(20)), np.r_[[np.nan] * 19, 5]
    rising[[-2, -5]] = np.nan
    assert jax.jit(management.index_slope)(seen(a=rising, b=lone), 2.0) == pytest.approx(120)
    assert np.isnan(management.index_slope(seen(b=lone)))


@pytest.mark.parametrize(("level", "catch"), [(1.5, 200), (0.8, 100), (0.4, 25), (2.2, 300)])
def test_the_target_rule(level, catch):
    index = np.r_[[9] * 5, [2] * 10, [2 * level] * 5]
    assert management.index_target(seen(a=index), 200) == pytest.approx(catch, rel=1e-5)


def test_the_hockey_stick():
    found = management.hockey_stick(np.array([0, 0.1, 0.25, 0.4, 2]))
    np.testing.assert_allclose(found, [0, 0, 0.5, 1, 1], atol=1e-6)
