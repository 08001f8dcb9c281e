import numpy as np
import pytest

from jaxfish.inference._smc_driver import convergence


@pytest.mark.parametrize(
    ("long_tail", "spent", "stops"), [(False, 0.01, True), (True, 0.01, False), (True, 0.5, True)]
)
def test_smc_goes_past_its_target_for_the_sd_of_a_long_tail(long_tail, spent, stops):
    # From these 4,352 independent draws, a normal's SD has an error of 1%. That of the lognormal,
    # whose kurtosis is 10,000, is not known to 50%.
    draws = np.random.default_rng(0).standard_normal((544, 8, 3))
    share = convergence(np.exp(1.5 * draws) if long_tail else draws, 2, 1000, spent)
    assert (share >= 1) == stops
