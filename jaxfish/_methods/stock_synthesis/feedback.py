"""A sampler's coordinates for a stock that is fished so hard that its catches make it unstable.

With the catches given, a stock that is a little smaller than at the mode is fished harder, and gets
smaller still. Over decades that leaves the posterior a thin, bent ridge. So each year's recruitment
deviation is counted from one that would steer the stock back towards the mode's path. It then
depends only on earlier deviations, so the Jacobian is triangular and the posterior is unchanged.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

ByClass = Float[np.ndarray, "year morph age"]

_TINY = 1e-30


class Gains(NamedTuple):
    """A year's coordinate is shifted by the sum of ``slopes`` times log numbers, less ``level``."""

    slopes: Float[Array, "year morph age"]
    level: Float[Array, " year"]
    coordinates: Int[Array, " year"]


class Feedback(NamedTuple):
    """Of one year, or with a first axis of years."""

    slopes: Float[Array, "morph age"]
    level: Float[Array, ""]
    odds: Float[Array, ""]  # the log odds of the deviation's place between its bounds, unshifted
    width: Float[Array, ""]  # between those

    def shift(self, numbers: Float[Array, "morph age"]) -> Float[Array, ""]:
        return weighted_logs(self.slopes, numbers) - self.level

    def change(self, numbers: Float[Array, "morph age"]) -> Float[Array, ""]:
        """In the deviation."""
        moved = jax.nn.sigmoid(self.odds + self.shift(numbers))
        return self.width * (moved - jax.nn.sigmoid(self.odds))


def weighted_logs(slopes: Any, numbers: Any) -> Any:
    """Summed over morphs and ages, in NumPy or JAX."""
    return (slopes * numbers.__array_namespace__().log(numbers + _TINY)).sum((-2, -1))


def regulator(
    numbers: ByClass,
    f: ByClass,
    z: ByClass,
    catch: ByClass,
    costs: Float[np.ndarray, " year"],
    settlement: tuple[int, int],
) -> ByClass:
    """The change in a year's deviation for one in its log numbers, by Riccati's recursion.

    It makes the least of the squares of the changes in fishing mortality, plus those in the
    deviations times their ``costs``. ``settlement`` is the recruits' age and the years until then.
    """
    (years, morphs, ages), (age, lag) = numbers.shape, settlement
    size, cells = morphs * ages, np.arange(morphs * ages).reshape(morphs, ages)
    value, slopes = np.zeros((size, size)), np.zeros((years, size))
    for year in reversed(range(years)):
        rates, shares = f[year].ravel(), catch[year].ravel() / (catch[year].sum() + _TINY)
        lasting = 1 / z[year].ravel() - 1 / np.expm1(z[year].ravel())
        effort = -shares / max(1 - shares @ (rates * lasting), 0.1)  # the slopes of log F
        left, older = numbers[year] * np.exp(-z[year]) + _TINY, np.zeros((size, size))
        older[cells[:, 1:], cells[:, :-1]] = 1
        older[cells[:, -1:], cells[:, -2:]] = left[:, -2:] / left[:, -2:].sum(1, keepdims=True)
        step, born = older @ (np.eye(size) - np.outer(rates, effort)), np.zeros(size)
        born[cells[:, age + 1 - lag]] = 1
        slopes[year] = -(born @ value @ step) / (costs[year] + born @ value @ born)
        value = step.T @ value @ (step + np.outer(born, slopes[year]))
        value += np.outer(effort, effort) * (shares @ rates) ** 2
    slopes = slopes.reshape(numbers.shape)
    slopes[..., : age + 1 - lag] = 0
    return slopes
