"""Running a user's model on draws from its priors, which shows what its sites are."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro import distributions as dist
from numpyro.primitives import Messenger
from scipy.special import ndtri

from jaxfish import dynamics, observations
from jaxfish._methods.own import consistency
from jaxfish._methods.own.model import by_element, history_of
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import InputError
from jaxfish._workflows.sites import Sites, traced, unwrapped
from jaxfish._workflows.state import catch_in_weight
from jaxfish.dynamics._history import reference_shares

_DRAWS = 512
_SEED = 0  # the coordinates are then the same in every fit of a model
_GRID = np.sinh(np.linspace(-4, 4, 4001))  # in prior SDs, on which a prior is integrated
_UNBOUNDED = {"lower": -np.inf, "upper": np.inf}
_FARTHEST = 8.0  # normal score


class Site(NamedTuple):
    """What does not change from draw to draw."""

    role: str  # "latent", "observed", "deterministic" or "factor"
    law: Any  # the type of its distribution
    shape: tuple[int, ...]
    years: Any  # as the model stated them, if it did
    has_rows: bool = False  # whether the observations along its first axis are scored apart
    time: float | None = None  # of an index that says which fish it counts
    proper: bool = True


class PriorDraws(NamedTuple):
    """Arrays have draws first. All but the first two are by site."""

    sites: dict[str, Site]
    history: dynamics.History  # of which only what is static holds
    unconstrained: dict[str, np.ndarray]
    values: dict[str, np.ndarray]
    precision: dict[str, np.ndarray]  # an index's se_log, or a composition's sample sizes
    stock: dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Tabulated:
    """A ``contract.Quantiles``, by numerical integration."""

    family: str
    support: tuple[float, float]
    scores: np.ndarray
    values: np.ndarray
    unconstrained_median: float

    def at_score(self, scores: ArrayLike) -> np.ndarray:
        return np.interp(np.asarray(scores), self.scores, self.values)

    def score_of(self, values: ArrayLike) -> np.ndarray:
        return np.interp(np.asarray(values), self.values, self.scores)


def draw(function: Callable[[], Any]) -> PriorDraws:
    static: list[Any] = []

    def one(key: PRNGKeyArray) -> tuple[dict[str, Any], ...]:
        history, sites, drawing = _run(function, key)
        consistency.check_shapes(history)
        static[:] = drawing.sites, history
        values = {name: jnp.asarray(site["value"]) for name, site in sites.items()}
        return drawing.unconstrained, values, _precisions(sites), _stock(history)

    engine = Engine(_SEED)
    arrays = engine.call(jax.vmap(one), engine.keys((k,) for k in range(_DRAWS)))
    return PriorDraws(*static, *arrays)


def tabulated(
    function: Callable[[], Any], spreads: Mapping[str, tuple[float, float]], draws: PriorDraws
) -> dict[str, Tabulated]:
    """The priors of single parameters, from each one's unconstrained median and SD.

    A prior that depends on other parameters is left out.
    """

    def on_grid(key: PRNGKeyArray) -> dict[str, tuple[Array, Array, Array]]:
        sites, grids = _run(function, key)[1], {}
        for name, (middle, sd) in spreads.items():
            law, free = sites[name]["fn"], jnp.asarray(middle + sd * _GRID)
            transform = dist.biject_to(law.support)
            values = transform(free)
            density = law.log_prob(values) + transform.log_abs_det_jacobian(free, values)
            support = (getattr(law.support, f"{x}_bound", y) for x, y in _UNBOUNDED.items())
            grids[name] = values, density, jnp.array(list(support), float)
        return grids

    engine = Engine(_SEED)
    grids = engine.call(jax.vmap(on_grid), engine.keys((k,) for k in range(2)))
    return {
        name: _integrated(
            draws.sites[name].law.__name__.lower(), spreads[name], *(x[0] for x in grids[name])
        )
        for name in spreads
        if all(np.array_equal(x[0], x[1], equal_nan=True) for x in grids[name])
    }


def _integrated(
    family: str,
    spread: tuple[float, float],
    values: np.ndarray,
    log_density: np.ndarray,
    support: np.ndarray,
) -> Tabulated:
    height = np.where(np.isfinite(log_density), np.exp(log_density - np.nanmax(log_density)), 0)
    mass = (height[1:] + height[:-1]) * np.diff(_GRID)
    below, above = np.r_[0, mass.cumsum()], np.r_[mass[::-1].cumsum()[::-1], 0]
    scores = np.sign(above - below) * ndtri(np.minimum(below, above) / mass.sum())
    kept = np.abs(scores) < _FARTHEST
    median = spread[0] + spread[1] * np.interp(0, scores[kept], _GRID[kept])
    if values[0] > values[-1]:  # as for a parameter with only an upper bound
        scores, values, kept = -scores[::-1], values[::-1], kept[::-1]
    return Tabulated(family, tuple(support.tolist()), scores[kept], values[kept], float(median))


def _run(
    function: Callable[[], Any], key: PRNGKeyArray
) -> tuple[dynamics.History, Sites, "_Drawing"]:
    drawing = _Drawing(function, key)
    returned, sites = traced(drawing)
    return history_of(returned), sites, drawing


def _precisions(sites: Sites) -> dict[str, Array]:
    precisions = {}
    for name, site in sites.items():
        law, shape = unwrapped(site["fn"]), jnp.shape(site["value"])
        if isinstance(law, observations.Index):
            precisions[name] = jnp.where(law._seen, jnp.broadcast_to(law._se_log, shape), jnp.nan)
        elif isinstance(law, observations.Composition):
            precisions[name] = jnp.broadcast_to(law.sample_size, shape[:-1])
    return precisions


def _stock(history: dynamics.History) -> dict[str, Float[Array, "..."]]:
    first = history._spin_up
    arrays = {
        "r0": history.stock.r0,
        "steepness": history.stock.steepness,
        "sigma_r": history.sigma_r,
        "bias_correction": history.bias_correction,
        "max_f": history.max_f,
        "solved": history.years.solved.all(),
        "deviations": history.deviations[first:],
        "catch": catch_in_weight(history)[first:],
        "reference_years": reference_shares(history)[first:],
    }
    return jax.tree.map(jnp.asarray, arrays | consistency.gaps(history))


class _Drawing(Messenger):
    """Draws each latent site, and notes what kind every site is."""

    def __init__(self, function: Callable[[], Any], key: PRNGKeyArray) -> None:
        super().__init__(function)
        self.key = key
        self.sites: dict[str, Site] = {}
        self.unconstrained: dict[str, Array] = {}

    def process_message(self, site: dict[str, Any]) -> None:
        name = site.get("name", "")
        if site["type"] == "param":
            raise InputError(f"'{name}' is a numpyro.param, which no fit moves. Give it a prior.")
        if site["type"] == "control_flow":
            raise InputError(
                "it uses NumPyro's scan or cond. Sample every year's values at one site, before "
                "the loop, and use those of jax.lax."
            )
        if site["type"] == "deterministic":
            self.sites[name] = Site("deterministic", None, jnp.shape(site["value"]), None)
        elif site["type"] == "sample" and site["value"] is None:
            self._draw(site)
        elif site["type"] == "sample":
            self._note(site)

    def _draw(self, site: dict[str, Any]) -> None:
        name, law, shape = site["name"], site["fn"], site["kwargs"]["sample_shape"]
        if law.support.is_discrete:
            raise InputError(f"'{name}' is discrete, and has no gradient. Sum over its values.")
        key, transform = jax.random.fold_in(self.key, len(self.sites)), dist.biject_to(law.support)
        proper = not isinstance(unwrapped(law), dist.ImproperUniform)
        if proper:
            site["value"] = law.sample(key, shape)
        else:
            free = transform.inverse_shape(law.shape(shape))
            site["value"] = transform(jax.random.uniform(key, free, minval=-2, maxval=2))
        self.unconstrained[name] = transform.inv(site["value"])
        years = site["infer"].get("years")
        self.sites[name] = Site(
            "latent", type(unwrapped(law)), law.shape(shape), years, proper=proper
        )

    def _note(self, site: dict[str, Any]) -> None:
        law, shape = unwrapped(site["fn"]), jnp.shape(site["value"])
        role = "observed" if site["is_observed"] and not isinstance(law, dist.Unit) else "factor"
        is_index = isinstance(site["fn"], observations.Index) and len(shape) == 1
        has_rows = is_index or len(shape) > by_element(site["fn"]).event_dim
        time = law._counts[1] if is_index and law._counts else None
        years = site["infer"].get("years")
        self.sites[site["name"]] = Site(role, type(law), shape, years, has_rows, time)
