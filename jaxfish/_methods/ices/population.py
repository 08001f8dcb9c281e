"""The states of one draw, and their process errors (Nielsen and Berg 2014)."""

import math
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxfish._methods.ices import design as kinds
from jaxfish._methods.ices import recruitment
from jaxfish._methods.ices.design import NONE, ByAge, Data, Design, Indices
from jaxfish.inference._blocks import States

Yearly = Float[Array, " year"]

_NEARLY_ONE = 0.99


class Errors(NamedTuple):
    """Standard normals, and the log Jacobian of them in what they are the errors of."""

    standard: Float[Array, "row year"]
    log_slope: Float[Array, ""]
    size: Float[Array, ""] | int

    def log_density(self) -> Float[Array, ""]:
        return self.log_slope - (jnp.sum(self.standard**2) + self.size * math.log(2 * math.pi)) / 2


class Population:
    """Each attribute is worked out when it is first needed."""

    def __init__(self, design: Design, data: Data, fixed: Array, states: States) -> None:
        self.design, self.data, self.biology = design, data, data.biology
        self.fixed = jnp.append(jnp.where(jnp.isnan(data.held), fixed, data.held), 0)
        real, self.idle = jnp.split(states.reshape(-1, design.width), [design.years])
        self.first, (self.log_n, self.f_states) = real[0], jnp.split(real.T, [design.ages])

    def __getitem__(self, indices: Indices) -> Float[Array, " n"]:
        return self.fixed[np.array(indices, int)]

    def by_age(self, states: Float[Array, "state year"]) -> ByAge:
        """Zero where there is no fishing."""
        rows = [*jnp.unstack(states), jnp.zeros_like(states[0])]
        return jnp.stack([rows[k] for k in self.design.f_states])

    @cached_property
    def f(self) -> ByAge:
        return self.by_age(jnp.exp(self.f_states))

    @cached_property
    def z(self) -> ByAge:
        return self.f + self.biology.mortality

    @cached_property
    def mean_f(self) -> Yearly:
        return self.f[slice(*self.design.mean_f_ages)].mean(0)

    @cached_property
    def log_present(self) -> ByAge:
        """The numbers on average over the year."""
        return self.log_n + jnp.log(-jnp.expm1(-self.z) / self.z)

    @cached_property
    def caught(self) -> ByAge:
        return self.f * jnp.exp(self.log_present)

    @cached_property
    def ssb(self) -> Yearly:
        own = self.biology
        lost = own.m_before * own.mortality + own.f_before * self.f
        return jnp.sum(jnp.exp(self.log_n - lost) * (own.maturity * own.weight), 0)

    @cached_property
    def parents(self) -> Yearly:
        """Those of each year's recruits. The first year's stand for any before it."""
        lag = self.design.first_age
        return jnp.concatenate([jnp.repeat(self.ssb[:1], lag), self.ssb])[: self.design.years]

    def n_errors(self) -> Errors:
        design, left = self.design, (self.log_n - self.z)[:, :-1]
        own = self[design.curve_indices]
        if design.curve in recruitment.CURVES:
            more = [self.data.corner] * (design.curve == recruitment.HOCKEY_STICK)
            born = recruitment.CURVES[design.curve].of_spawners(
                jnp.log(self.parents[1:]), *own, *more
            )
        else:
            last, periods = self.log_n[0, :-1], self.data.periods[1:]
            born = recruitment.without_spawners(design.curve, own, last, periods)
        oldest = left[-2] + design.plus_group * jnp.log1p(jnp.exp(left[-1] - left[-2]))
        gaps = self.log_n[:, 1:] - jnp.vstack([born, left[:-2], oldest])
        log_sd = self[design.n_sd]
        return Errors(gaps * jnp.exp(-log_sd)[:, None], -gaps.shape[1] * log_sd.sum(), gaps.size)

    def f_errors(self) -> Errors:
        if self.design.f_correlation == kinds.SEPARABLE:
            return self._separable()
        steps, log_sd = jnp.diff(self.f_states), self[self.design.f_sd]
        apart = abs(np.subtract.outer(*[np.arange(len(steps))] * 2))
        rho = jnp.tanh(self[self.design.f_shape or (NONE,)][0])
        correlation = {
            kinds.DECAYING: lambda: jnp.stack([rho**k for k in range(len(steps))])[apart],
            kinds.PARALLEL: lambda: jnp.where(apart, _NEARLY_ONE, jnp.ones_like(rho)),
        }.get(self.design.f_correlation, lambda: jnp.where(apart, rho, 1))()
        unmixing = inverse_root(correlation) * jnp.exp(-log_sd)
        log_slope = steps.shape[1] * jnp.log(jnp.diagonal(unmixing)).sum()
        return Errors(unmixing @ steps, log_slope, steps.size)

    def _separable(self) -> Errors:
        """The level of log F and each age's gap from it are autoregressive."""
        count, years = self.f_states.shape
        level, shape = self.f_states.mean(0), self[self.design.f_shape]
        series = jnp.vstack([self.f_states[:-1] - level, level])
        is_level = (np.arange(count) == count - 1).astype(int)
        rho, log_sd = jnp.tanh(shape[is_level]), self[self.design.f_sd][is_level]
        expected = rho[:, None] * series[:, :-1] + ((1 - 2 * is_level) * shape[2:])[:, None]
        gaps = (series[:, 1:] - expected) * jnp.exp(-log_sd)[:, None]
        return Errors(gaps, -(years - 1) * log_sd.sum() - years * math.log(count), gaps.size)


def inverse_root(matrix: Float[Array, "*many n n"]) -> Float[Array, "*many n n"]:
    """The inverse of its lower Cholesky factor."""
    unit = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
    return solve_triangular(jnp.linalg.cholesky(matrix), unit, lower=True)
