"""The ways to set a catch in a batch of futures: from the data, or from a blurred truth."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfish._cpu.rows import total
from jaxfish._workflows.closed_loop.config import Basis
from jaxfish._workflows.closed_loop.records import BY_FUTURE
from jaxfish._workflows.closed_loop.streams import Streams, Yearly, autocorrelated
from jaxfish._workflows.state import State
from jaxfish.management import Seen, hockey_stick

Numbers = dict[str, Float[Array, "*future"]]  # a rule's parameters


class Advice(NamedTuple):
    catch: Float[Array, "#fleet *future"]  # by fleet, or else in all. NaN if the decision failed
    depletion: Float[Array, "*future"] | None = None  # as it was assessed


class Assessed(NamedTuple):
    """A stock, true or assessed, as a year begins."""

    state: State
    deviation: Float[Array, "*future"]  # of that year's recruits
    at_msy: Float[Array, "fleet *future"]  # F
    ssb_msy: Float[Array, "*future"]
    max_f: Float[Array, ""]


@runtime_checkable
class FromData(Hashable, Protocol):
    """It is never handed the truth. ``own`` holds the arrays that it asked for."""

    def begin(self, own: PyTree, futures: int) -> PyTree:
        """What it remembers from one decision to the next."""

    def advise(
        self, own: PyTree, memory: PyTree, seen: Seen, numbers: Numbers, due: Bool[Array, ""]
    ) -> tuple[PyTree, Advice]:
        """The advice is only used if it is ``due``."""


@dataclass(frozen=True)
class Rule:
    """A function of ``Seen``."""

    function: Callable[..., Any]
    settings: tuple[tuple[str, Any], ...] = ()  # the arguments that are compiled in
    version: str = ""  # of a user's function, whose surroundings may change between runs

    def begin(self, own: PyTree, futures: int) -> PyTree:
        return ()

    def advise(
        self, own: PyTree, memory: PyTree, seen: Seen, numbers: Numbers, due: Bool[Array, ""]
    ) -> tuple[PyTree, Advice]:
        return (), Advice(jax.vmap(self.of_one, (BY_FUTURE, 0))(seen, numbers)[None])

    def of_one(self, seen: Seen, numbers: Numbers) -> Float[Array, ""]:
        catch = self.function(seen, **numbers, **dict(self.settings))
        return jnp.asarray(catch, seen.last_advice.dtype)


@dataclass(frozen=True)
class Shortcut:
    """The truth times an error stands in for an assessment. Without a ``basis``, F is constant."""

    basis: Basis | None

    def begin(self, streams: Streams, numbers: Numbers, years: int, fleets: int) -> PyTree:
        blank = jnp.zeros((years, fleets + 1, len(streams.futures)), streams.dtype)
        if self.basis is None:
            return blank, None
        noise = streams.normal("assessment", years + 1)
        drift = autocorrelated(noise[1:], numbers["assessment_autocorrelation"], noise[0])
        return blank, numbers["assessment_bias"] * jnp.exp(numbers["assessment_sd"] * drift)

    def advise(
        self,
        memory: tuple[Array, Yearly | None],
        truth: Assessed,
        numbers: Numbers,
        step: Int[Array, ""],
        lag: Int[Array, ""],
    ) -> tuple[PyTree, Advice]:
        """The advice for the stock as it was ``lag`` years ago, but not before the first year."""
        earlier, errors = memory
        advice = by_harvest_rule(
            truth, numbers, self.basis, 1.0 if errors is None else errors[step]
        )
        assert advice.depletion is not None
        rows = jnp.concatenate([advice.catch, advice.depletion[None]])
        earlier = lax.dynamic_update_index_in_dim(earlier, rows, step, 0)
        used = earlier[jnp.maximum(step - lag, 0)]
        return (earlier, errors), Advice(used[:-1], None if errors is None else used[-1])


def by_harvest_rule(
    assessed: Assessed, numbers: Numbers, basis: Basis | None, error: Array | float = 1.0
) -> Advice:
    """The catch at a multiple of Fmsy, of a stock that seems ``error`` times its size."""
    fished, stock = partial(assessed.state.step, assessed.deviation), assessed.state.stock
    ssb, ssb0 = error * fished(f=0 * assessed.at_msy)[1].ssb, stock.ssb0
    multiple = numbers["f_multiplier"]
    if basis:
        status = ssb / ssb0
        if basis == "ssb_msy":  # which is what is left to spawn under Fmsy
            left = error * fished(f=assessed.at_msy)[1].ssb if stock.spawning_time else ssb
            status = left / assessed.ssb_msy
        multiple *= hockey_stick(status, numbers["limit"], numbers["trigger"])
    f = jnp.minimum(multiple, assessed.max_f / total(assessed.at_msy)) * assessed.at_msy
    return Advice(error * fished(f=f)[1].catch, ssb / ssb0)
