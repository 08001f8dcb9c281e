import jax
import numpy as np
import pytest

from jaxfish.dynamics import _equilibrium as equilibrium
from jaxfish.dynamics._population import Biology, describe
from tests.reference import Truth


def reference_points(truth, max_f):
    life = truth.life
    output, selectivity = life["maturity"] * life["weight"], life[truth.fleets[0]].to_numpy()
    biology = Biology(
        *map(np.array, (life["natural_mortality"], life["weight"], output, [selectivity]))
    )
    structure = describe(biology, 1, 1, truth.spawning_time, truth.ricker)

    def best(biology, max_f):
        stock = equilibrium.unfished(
            structure, biology, truth.r0, truth.steepness, truth.m_multiplier
        )
        return equilibrium.maximum_sustainable_yield(structure, biology, stock, selectivity, max_f)

    return jax.tree.map(float, jax.jit(best)(biology, np.float64(max_f)))


@pytest.mark.parametrize(
    "truth",
    [
        Truth(steepness=0.35),
        Truth(steepness=1.2, ricker=True, spawning_time=0.4, m_multiplier=0.8, fleets=("dome",)),
    ],
)
def test_msy_is_the_best_of_long_projections(truth, x64):
    best = reference_points(truth, 3)
    below, at, above = (truth.project([f], [], [f]) for f in best.f * np.array([0.995, 1, 1.005]))
    assert at["catch"].item() == pytest.approx(best.catch, rel=1e-6)
    assert at["ssb"].item() == pytest.approx(best.ssb, rel=1e-6)
    assert below["catch"].item() < at["catch"].item() > above["catch"].item()


def test_f_msy_stops_at_max_f(x64):
    assert reference_points(Truth(steepness=0.99), 0.3).f == 0.3
