import numpy as np
import pytest

from scripts.calibrate_ssra import LEVEL, calibrate


@pytest.mark.long
def test_ranks_of_the_truth_are_uniform():
    """Of the sampler that users run."""
    outcome = calibrate(100)
    assert (outcome["p_uniform"] > LEVEL).all(), outcome
    assert (np.abs(outcome["coverage_90"] - 0.9) < 3.5 * np.sqrt(0.09 / 100)).all(), outcome
