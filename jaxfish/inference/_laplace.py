"""Laplace's method for a NumPyro model."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxfish.inference import _marginal
from jaxfish.inference._blocks import States, curvature
from jaxfish.inference._marginal import Effects, Fixed, Scalar
from jaxfish.inference._summit import Effort, Summit, maximized

Values = dict[str, Array]

_FIRST_SCALE = 0.1
_EFFORTS = {"float64": Effort(12, 60, 3e-4, 1e-4), "float32": Effort(12, 60, 0.1, 0.02)}


class LaplaceFit(NamedTuple):
    """The maximum of a marginal likelihood.

    Attributes:
        values: By latent site, on its own scale: the fixed effects, and the mode of the random.
        log_marginal: Its logarithm there, with the priors of the fixed effects.
        converged: Whether the gradient has vanished, at a maximum.
        covariance: Of the fixed effects as NumPyro unconstrains them, in the order of their names.
    """

    values: Values
    log_marginal: Float[Array, ""]
    converged: Bool[Array, ""]
    covariance: Float[Array, "fixed fixed"]


class Laplace:
    """A NumPyro model with some of its sites integrated out by Laplace's method, as in TMB.

    The other latent sites, and any of ``numpyro.param``, are the fixed effects. Their priors count,
    so give a site ``dist.ImproperUniform`` for maximum likelihood. Each method passes its further
    arguments on to the model, and works under ``jit`` and ``vmap``.

    Args:
        model: A NumPyro function.
        random: The names of the sites to integrate out, each as NumPyro unconstrains it.
        markov: Whether they all have the same first axis, such as years, on which each row depends
            only on the one before. The cost is then linear in rows. A number says how many earlier
            rows it may depend on. If the model reaches further back, its marginal is NaN.
    """

    def __init__(
        self, model: Callable[..., Any], random: str | Sequence[str], *, markov: bool | int = False
    ) -> None:
        self._model, self._reach = model, int(markov)
        self._random = (random,) if isinstance(random, str) else tuple(random)
        if not self._random or self._reach < 0:
            raise ValueError("Name at least one random site, and give no negative markov.")

    def log_marginal(self, fixed: Mapping[str, ArrayLike], *args: Any, **kwargs: Any) -> Array:
        """At the ``fixed`` effects, by name and on their own scales. It has their exact gradient.

        It is minus infinity where the random effects have no mode.
        """
        own = _Flat(self, args, kwargs, fixed)
        start = jax.lax.stop_gradient(Effects.at(own.states))

        def evaluated(x: Fixed) -> tuple[Scalar, Fixed]:
            point, effects = _marginal.integrated(own.joint, x, start)
            sound = jnp.where(own.is_banded(x, effects.states), 1, jnp.nan)
            return sound * point.log_density, sound * point.gradient

        def with_slope(primals: tuple[Fixed], changes: tuple[Fixed]) -> tuple[Scalar, Scalar]:
            value, gradient = evaluated(*primals)
            return value, gradient @ changes[0]

        marginal = jax.custom_jvp(lambda x: evaluated(x)[0])
        marginal.defjvp(with_slope)
        return marginal(own.fixed)

    def fit(
        self, *args: Any, start: Mapping[str, ArrayLike] | None = None, **kwargs: Any
    ) -> LaplaceFit:
        """Maximize the marginal. ``start`` gives any sites a first value, in place of the usual.

        That is a parameter's own, and otherwise zero before the site is constrained.
        """
        own = _Flat(self, args, kwargs, start or {}, whole=False)
        if not own.fixed.size:
            raise ValueError("The model has no fixed effect to fit. Use log_marginal({}).")
        frame = _FIRST_SCALE * jnp.eye(own.fixed.size, dtype=own.fixed.dtype)
        top = maximized(
            lambda x, effects: _marginal.integrated(own.joint, x, effects),
            Summit.starting(own.fixed, frame, Effects.at(own.states)),
            _EFFORTS[own.fixed.dtype.name],
        )
        fixed, states = top.point.position, top.effects.states
        banded, values = own.is_banded(fixed, states), own.run(fixed, states)[1]
        return LaplaceFit(
            {name: values[name] for name in own.names},
            jnp.where(banded, top.point.log_density, jnp.nan),
            top.converged & banded,
            top.frame @ top.frame.T,
        )

    def standard_errors(
        self, fit: LaplaceFit, function: Callable[[Values], PyTree], *args: Any, **kwargs: Any
    ) -> PyTree:
        """Of a ``function`` of the sites' values by name, deterministic ones included.

        They follow the delta method, and include the uncertainty of the fixed effects.
        """
        own = _Flat(self, args, kwargs, fit.values)
        unravel = ravel_pytree(function(own.run(own.fixed, own.states)[1]))[1]
        effects = _marginal.integrated(own.joint, own.fixed, Effects.at(own.states))[1]

        def flat(fixed: Fixed, states: States) -> Array:
            return ravel_pytree(function(own.run(fixed, states)[1]))[0]

        frame = jnp.linalg.cholesky(fit.covariance)
        return unravel(jnp.sqrt(_marginal.variances(flat, own.joint, own.fixed, frame, effects)))


class _Flat:
    """The model as a function of a vector of fixed effects, and of blocks of random ones."""

    def __init__(
        self,
        of: Laplace,
        args: Sequence[Any],
        kwargs: Mapping[str, Any],
        given: Mapping[str, ArrayLike],
        whole: bool = True,
    ) -> None:
        """If the values that are ``given`` must be ``whole``, they have every fixed effect."""
        self._model, self._reach = lambda: of._model(*args, **kwargs), of._reach
        free: Values = {}

        def first(site: Mapping[str, Any], transform: Any) -> Array:
            value = given.get(name := site["name"], site["args"][0] if _is_param(site) else None)
            if value is None:
                free[name] = jnp.zeros(transform.inverse_shape(_shape_of(site)))
                return transform(free[name])
            value = jnp.asarray(value, float)
            value = value if _is_param(site) else jnp.broadcast_to(value, _shape_of(site))
            free[name] = transform.inv(value)
            return value

        _trace(self._model, first)
        if unknown := sorted({*of._random, *given} - free.keys()):
            raise ValueError(f"The model has no latent site {unknown[0]!r}. It has {list(free)}.")
        if whole and (missing := sorted(free.keys() - {*of._random, *given})):
            raise ValueError(f"Give a value for each fixed effect: {missing} have none.")
        self.names, self._shapes = list(free), {name: free[name].shape for name in of._random}
        self.fixed, self._unravel = ravel_pytree({k: free[k] for k in free if k not in of._random})
        self._rows = self._count_rows()
        by_row = jnp.hstack([free[name].reshape(self._rows, -1) for name in self._shapes])
        by_row = jnp.pad(by_row, ((0, -self._rows % max(self._reach, 1)), (0, 0)))
        self._width = by_row.shape[1]
        self.states = by_row.reshape(-1, max(self._reach, 1) * self._width)
        self.fixed = self.fixed.astype(self.states.dtype)

    def joint(self, fixed: Fixed, states: States) -> tuple[Scalar, Scalar]:
        return self.run(fixed, states)[0], jnp.zeros((), states.dtype)

    def run(self, fixed: Fixed, states: States) -> tuple[Scalar, Values]:
        """The log density and every value. Rows that only fill a block are standard normal."""
        by_row, idle = jnp.split(states.reshape(-1, self._width), [self._rows])
        ends = np.cumsum([math.prod(x) // self._rows for x in self._shapes.values()])
        parts = zip(self._shapes.items(), jnp.split(by_row, ends[:-1], 1), strict=True)
        free = self._unravel(fixed) | {name: x.reshape(shape) for (name, shape), x in parts}
        terms = [jax.scipy.stats.norm.logpdf(idle).sum()]

        def placed(site: Mapping[str, Any], transform: Any) -> Array:
            value = transform(x := free[site["name"]])
            if site["name"] in self._shapes:
                terms.append(jnp.sum(transform.log_abs_det_jacobian(x, value)))
            return value

        sites = _trace(self._model, placed)
        for site in (x for x in sites.values() if x["type"] == "sample"):
            scale = 1 if site["scale"] is None else site["scale"]
            terms.append(jnp.sum(scale * site["fn"].log_prob(site["value"])))
        values = {name: x["value"] for name, x in sites.items() if x["type"] != "plate"}
        return jnp.sum(jnp.stack(terms)).astype(states.dtype), values

    def is_banded(self, fixed: Fixed, states: States) -> Bool[Array, ""]:
        """Whether the Hessian's band gives its product with an irregular vector."""
        if len(states) < 3:
            return jnp.array(True)

        def density(x: States) -> Scalar:
            return -self.run(fixed, x)[0]

        probe = jnp.asarray(np.random.default_rng(0).normal(size=states.shape), states.dtype)
        band, exact = curvature(density, states), jax.jvp(jax.grad(density), (states,), (probe,))[1]
        product = jnp.einsum("tij,tj->ti", band.diagonal, probe)
        product += jnp.einsum("tij,tj->ti", band.above, jnp.roll(probe, -1, 0))
        product += jnp.roll(jnp.einsum("tij,ti->tj", band.above, probe), 1, 0)
        tolerance = float(jnp.finfo(states.dtype).eps) ** 0.5
        return ~(jnp.linalg.norm(product + exact) > tolerance * jnp.linalg.norm(exact))

    def _count_rows(self) -> int:
        lengths = {shape[:1] for shape in self._shapes.values()}
        if self._reach and (len(lengths) > 1 or () in lengths):
            raise ValueError(f"With markov, the random sites need one first axis: {self._shapes}.")
        return next(iter(lengths))[0] if self._reach else 1


def _trace(
    model: Callable[[], Any], value_of: Callable[[Mapping[str, Any], Any], Array]
) -> Mapping[str, Any]:
    """``value_of`` gets each latent site, and the transform from the reals to its support."""
    from numpyro import distributions as dist
    from numpyro import handlers

    def latent(site: Mapping[str, Any]) -> Array | None:
        if _is_param(site):
            support = site["kwargs"].get("constraint", dist.constraints.real)
        elif site["type"] == "sample" and not site["is_observed"]:
            support = site["fn"].support
        else:
            return None
        if support.is_discrete:
            raise ValueError(f"The site {site['name']!r} is discrete, and has no curvature.")
        return value_of(site, dist.biject_to(support))

    with handlers.block(), handlers.trace() as sites, handlers.substitute(substitute_fn=latent):
        model()
    return sites  # type: ignore[no-any-return]


def _is_param(site: Mapping[str, Any]) -> bool:
    return bool(site["type"] == "param")


def _shape_of(site: Mapping[str, Any]) -> tuple[int, ...]:
    return (*(site["kwargs"].get("sample_shape") or ()), *site["fn"].shape())
