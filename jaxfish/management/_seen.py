"""What a manager knows."""

from typing import NamedTuple

from jaxtyping import Array, Float, Int


class Seen(NamedTuple):
    """The data of one future, when a catch is set.

    Every series ends in the latest year whose data are in, so ``[-5:]`` gives the last five years.
    It is NaN in a year without an observation, and in the padding before the first year.

    Attributes:
        year: The year for which the catch is being set.
        first_year: The first year after the recorded catches.
        last_advice: The catch that it last set. At first, the last one that is known.
        years: The year of each row of the series.
        catch: Of all fleets, in weight.
        fleet_catch: By name, each in its own unit. A single fleet without a name is "catch".
        indices: By name.
        gradients: Each year's index over that of the year before.
        mortality: Estimates of Z.
        age_compositions: By source, the sample size times each bin's share.
        length_compositions: The same.
    """

    year: Int[Array, ""]
    first_year: Int[Array, ""]
    last_advice: Float[Array, ""]
    years: Int[Array, " year"]
    catch: Float[Array, " year"]
    fleet_catch: dict[str, Float[Array, " year"]]
    indices: dict[str, Float[Array, " year"]]
    gradients: Float[Array, " year"]
    mortality: Float[Array, " year"]
    age_compositions: dict[str, Float[Array, "year bin"]]
    length_compositions: dict[str, Float[Array, "year bin"]]
