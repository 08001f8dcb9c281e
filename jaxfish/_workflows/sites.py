"""Running a NumPyro model, and reading its sites.

NumPyro is imported only here and when a model is traced, so a stored program never waits for it.
"""

import threading
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfish._cpu.rows import total
from jaxfish._runtime.forms import by_device
from jaxfish.observations._composition import log_kernel

_T = TypeVar("_T")
_TRACING = threading.RLock()  # NumPyro has one stack of handlers for all threads

Site = Mapping[str, Any]
Sites = Mapping[str, Site]


class Prediction(NamedTuple):
    """What a site expects of its data: of an index its abundance, of a composition its shares."""

    mean: Float[Array, "*draw_row_and_bin"]
    variance: Float[Array, "*draw row"] | None  # of an index's log. A composition has none
    theta: Float[Array, "*draw"] | None = None  # of a Dirichlet-multinomial


def traced(model: Callable[..., _T], *arguments: Any) -> tuple[_T, Sites]:
    """What the model returns, and its sample sites."""
    with _TRACING:
        from numpyro import handlers

        with handlers.block(), handlers.trace() as sites:
            returned = model(*arguments)
    return returned, {name: site for name, site in sites.items() if site["type"] == "sample"}


def over_draws(function: Callable[[Array], _T], draws: Array, one_by_one: bool) -> _T:
    """``vmap``. A CPU may take them ``one_by_one`` instead."""
    if not one_by_one:
        return jax.vmap(function)(draws)
    return by_device(draws, cpu=partial(lax.map, function), default=jax.vmap(function))


def draws_at_once(one_by_one: bool) -> int:
    """In a piece of work. Where they are taken singly, small pieces keep all cores busy."""
    return 64 if one_by_one else 256


def log_terms(sites: Sites, constants: bool = True) -> dict[str, Float[Array, ""]]:
    """Each site's log density. Compositions have ``constants`` that no parameter moves."""
    return {
        name: log_joint({name: site}) if not constants else _log_density(site)
        for name, site in sites.items()
    }


def log_joint(sites: Sites) -> Float[Array, ""]:
    """Up to a constant. Compositions are scored in one array, so their formula compiles once."""
    from jaxfish.observations import Composition

    terms: list[Array] = []
    samples: dict[bool, list[tuple[Array, Array, Array | None]]] = {}
    for site in sites.values():
        law, plain = _without_event(site["fn"]), site["scale"] is None
        if (
            plain
            and isinstance(law, Composition)
            and not jnp.ndim(0 if law.theta is None else law.theta)
        ):
            counts = law._as_counts(jnp.asarray(site["value"], law.shares.dtype))
            counts, shares = jnp.broadcast_arrays(counts, law.shares)
            samples.setdefault(law.theta is None, []).append((counts, shares, law.theta))
        else:
            terms.append(_log_density(site))
    return total(terms + [log_kernel(*zip(*alike, strict=True)) for alike in samples.values()])


def predictions(sites: Sites) -> dict[str, Prediction]:
    """Of each site with data, as far as its distribution has a mean and a variance."""
    from numpyro.distributions import Unit

    from jaxfish.observations import Composition, Index

    expected = {}
    for name, site in sites.items():
        law, shape = unwrapped(site["fn"]), jnp.shape(site["value"])
        if not site["is_observed"] or isinstance(law, Unit):
            continue
        if isinstance(law, Composition):
            expected[name] = Prediction(jnp.broadcast_to(law.shares, shape), None, law.theta)
        elif isinstance(law, Index):
            expected[name] = Prediction(law.abundance, law.variance_of_log)
        elif len(shape) == 1:
            try:
                moments = law.mean, law.variance
            except NotImplementedError:
                continue
            expected[name] = Prediction(*(jnp.broadcast_to(x, shape) for x in moments))
    return expected


def unwrapped(distribution: Any) -> Any:
    """Without what only masks or reshapes it."""
    from numpyro import distributions as dist

    wrappers = dist.Independent, dist.MaskedDistribution, dist.ExpandedDistribution
    while isinstance(distribution, wrappers):
        distribution = distribution.base_dist
    return distribution


def _without_event(distribution: Any) -> Any:
    from numpyro.distributions import Independent

    return distribution.base_dist if isinstance(distribution, Independent) else distribution


def _log_density(site: Site) -> Float[Array, ""]:
    each = site["fn"].log_prob(site["value"])
    return jnp.sum(each if site["scale"] is None else site["scale"] * each)
