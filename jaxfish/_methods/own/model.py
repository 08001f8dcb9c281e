"""A user's NumPyro function as a ``contract.Form``.

The function closes over its data. A handler takes over its sites as it runs: latent ones get their
values from a vector, and observed ones get their data and a mask from an argument. So peels,
profiles and simulated data all use one compiled program.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from numpyro import distributions as dist
from numpyro.primitives import Messenger

from jaxfish import dynamics, observations
from jaxfish._runtime.errors import InputError
from jaxfish._workflows.contract import Draw, Position
from jaxfish._workflows.sites import traced

OF_THE_STOCK = ("r0", "steepness", "sigma_r")


class Data(NamedTuple):
    """A draw's values are its latent sites, unconstrained: ``location + scale * position``."""

    location: Position
    scale: Position
    observed: dict[str, Array]
    seen: dict[str, Bool[Array, "*row"]]  # along each one's first axis, or else as a whole
    fixed: dict[str, Float[Array, ""]]  # for each single parameter: NaN, or where it is held


@dataclass(frozen=True, eq=False)  # the function's data may change, so no two share a program
class Own:
    function: Callable[[], Any]
    shapes: Mapping[str, tuple[int, ...]]  # of each latent site, unconstrained

    has_limits = is_large = False

    def at_position(self, data: Data, position: Position) -> Draw:
        return self.at_values(data, data.location + data.scale * position)

    def at_values(self, data: Data, values: Float[Array, " row"]) -> Draw:
        with _TakingOver(data, split(values, self.shapes)) as sites:
            history = history_of(self.function())
        own = history.stock.r0, history.stock.steepness, jnp.asarray(history.sigma_r, values.dtype)
        parameters = sites.values | dict(zip(OF_THE_STOCK, own, strict=True))
        unsolved = jnp.sum(~history.years.solved, dtype=values.dtype)
        return Draw(history, values, parameters, unsolved, sites.log_jacobian)

    def simulated(self, key: PRNGKeyArray, data: Data, values: Float[Array, " row"]) -> Data:
        sites, observed = traced(self.at_values, data, values)[1], {}
        for number, (name, real) in enumerate(data.observed.items()):
            law = sites[name]["fn"]
            law = law.expand(real.shape[: real.ndim - law.event_dim])
            observed[name] = law.sample(jax.random.fold_in(key, number)).astype(real.dtype)
        return data._replace(observed=observed)


def history_of(returned: Any) -> dynamics.History:
    history = getattr(returned, "history", returned)
    if not isinstance(history, dynamics.History):
        what = "nothing" if returned is None else f"a {type(returned).__name__}"
        raise InputError(f"it returns {what}. End it with: return jaxfish.dynamics.History(...).")
    return history


def split(vector: Array, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Array]:
    parts = jnp.split(vector, np.cumsum([math.prod(x) for x in shapes.values()])[:-1])
    return {name: x.reshape(shapes[name]) for name, x in zip(shapes, parts, strict=True)}


def by_element(distribution: Any) -> Any:
    """Without the wrapper that makes one event of independent observations."""
    while isinstance(distribution, dist.Independent):
        distribution = distribution.base_dist
    return distribution


class _TakingOver(Messenger):
    def __init__(self, data: Data, unconstrained: Mapping[str, Array]) -> None:
        super().__init__()
        self.data, self.unconstrained = data, unconstrained
        self.values: dict[str, Array] = {}  # of the latent and the deterministic sites
        self.log_jacobian: Array | float = 0.0

    def __enter__(self) -> "_TakingOver":
        super().__enter__()
        return self

    def process_message(self, site: dict[str, Any]) -> None:
        if site["type"] == "deterministic":
            self.values[site["name"]] = jnp.asarray(site["value"], self.data.scale.dtype)
        elif site["type"] == "sample" and site["name"] in self.unconstrained:
            self._latent(site)
        elif site["type"] == "sample" and site["name"] in self.data.observed:
            self._observed(site)

    def _latent(self, site: dict[str, Any]) -> None:
        name, transform = site["name"], dist.biject_to(site["fn"].support)
        value = transform(free := self.unconstrained[name])
        log_jacobian = jnp.sum(transform.log_abs_det_jacobian(free, value))
        if (fixed := self.data.fixed.get(name)) is not None:
            moves = jnp.isnan(fixed)
            value, log_jacobian = jnp.where(moves, value, fixed), moves * log_jacobian
            site["fn"] = dist.MaskedDistribution(site["fn"], moves)
        site["value"] = self.values[name] = value
        self.log_jacobian += log_jacobian

    def _observed(self, site: dict[str, Any]) -> None:
        value, seen = self.data.observed[site["name"]], self.data.seen[site["name"]]
        law = by_element(site["fn"])

        def along_rows(axes: int) -> Array:
            return seen.reshape(seen.shape + (1,) * (axes - seen.ndim))

        if isinstance(law, observations.Composition):  # which ignores a sample without fish
            value = value * along_rows(value.ndim)
        elif isinstance(law, observations.Index) and value.ndim == 1:
            law = law.mask(seen)
        else:
            law = dist.MaskedDistribution(law, along_rows(value.ndim - law.event_dim))
        site["fn"], site["value"] = law, value
