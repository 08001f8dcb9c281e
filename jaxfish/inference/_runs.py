"""The runs test of Wald and Wolfowitz, exactly."""

from math import comb

import numpy as np


def least_p_value(count: int) -> float:
    """The strongest evidence of runs that so many residuals, of both signs, can give."""
    return min(1.0, 2 / comb(count, count // 2))


def runs_test(residuals: np.ndarray) -> tuple[int, float]:
    """The number of runs of one sign, and the chance of so few if their order were random."""
    signs = residuals[residuals != 0] > 0
    above, below = int(signs.sum()), int((~signs).sum())
    runs = 1 + int(np.sum(signs[1:] != signs[:-1]))
    if not above or not below:
        return runs, min(1.0, 2 * 0.5 ** len(signs))
    ways = sum(
        comb(above - 1, a - 1) * comb(below - 1, count - a - 1)
        for count in range(2, runs + 1)
        for a in (count // 2, count - count // 2)
    )
    return runs, ways / comb(len(signs), above)
