"""Each kernel on the current device, in both precisions, against float64 on the CPU."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxfish._runtime.engine import Engine
from jaxfish.dynamics import _equilibrium as equilibrium
from jaxfish.dynamics import _population as population
from jaxfish.dynamics._baranov import Classes, solve_f
from jaxfish.inference import _resampling as resampling
from jaxfish.observations import _delta as delta

_SIZE = 4096
_TOLERANCE = {64: 1e-8, 32: 2e-4}
_LIFE: Any = np.array([[0.5, 0.3, 0.2], [0.5, 1.5, 3.0], [0.0, 1.0, 3.0], [0.2, 1.0, 0.7]])
_STRUCTURE = population.describe(
    population.Biology._make([*_LIFE[:3], _LIFE[3:]]), sexes=1, first_age=1
)


def _baranov(u: jax.Array, life: jax.Array) -> jax.Array:
    return solve_f((1 + 4 * u[0],), Classes(5 + 10 * u, life[3:], life[0]), 3 + 0 * u[0, 0]).f[0]


def _stock(life: jax.Array, steepness: jax.Array) -> tuple[population.Biology, population.Stock]:
    biology, one = population.Biology._make([*life[:3], life[3:]]), jnp.ones((), life.dtype)
    return biology, equilibrium.unfished(_STRUCTURE, biology, 100 * one, steepness, one)


def _projection(u: jax.Array, life: jax.Array) -> jax.Array:
    biology, stock = _stock(life, 0.3 + 0.6 * u[0])
    state = population.Population(100 * (1 + u), (100 + 50 * u[1],))
    recruits = population.expected_recruits(_STRUCTURE, biology, stock, state)
    season = population.Season(population.with_recruits(_STRUCTURE, state, recruits), (u[2],))
    return population.end_year(_STRUCTURE, biology, stock, state, season, u[0]).survivors


def _msy(u: jax.Array, life: jax.Array) -> jax.Array:
    def one(steepness: jax.Array) -> jax.Array:
        return equilibrium.maximum_sustainable_yield(
            _STRUCTURE, *_stock(life, steepness), life[3], 3 + 0 * steepness
        ).catch

    return jax.vmap(one)(0.3 + 0.6 * u[0])


def _resampling(scheme: str, u: jax.Array, _: jax.Array) -> jax.Array:
    # Weights that both precisions hold exactly must give the very same ancestors.
    return 1.0 + resampling.SCHEMES[scheme](
        jax.random.key(0), jnp.where(u[0] < 0.25, 0, -jnp.inf).astype(u.dtype)
    )


def _delta(u: jax.Array, _: jax.Array) -> jax.Array:
    sums = delta.tow_sums(jnp.where(u[0] < 0.5, 0, 5 * u[0]))
    return delta.encounter_log_likelihood(sums, u[1]) + delta.positive_log_likelihood(
        sums, u[2], 1 + u[1], "gamma"
    )


KERNELS: dict[str, Callable[[jax.Array, jax.Array], jax.Array]] = {
    "F-solve": _baranov,
    "projection": _projection,
    "MSY": _msy,
    **{f"{scheme} resampling": partial(_resampling, scheme) for scheme in resampling.SCHEMES},
    "delta likelihood": _delta,
}


def kernel_inputs(size: int = _SIZE) -> tuple[np.ndarray, np.ndarray]:
    return np.random.default_rng(0).random((3, size), np.float32).astype(float), _LIFE


def examine(device: str) -> pd.DataFrame:
    """The largest relative difference of each kernel. On a CPU only float32 is compared."""
    reference, inputs = Engine(device="cpu"), kernel_inputs()
    engines = [Engine(precision=bits, device=device) for bits in (64, 32)]
    engines = engines[1:] if engines[0].on_cpu else engines

    def rows(name: str) -> list[tuple[str, int, float, bool]]:
        exact = reference.call(KERNELS[name], *inputs)
        errors = {
            e.precision: np.max(np.abs(e.call(KERNELS[name], *e.cast(inputs)) / exact - 1))
            for e in engines
        }
        return [
            (name, bits, error, bool(error < _TOLERANCE[bits])) for bits, error in errors.items()
        ]

    found = [row for own in reference.map(rows, list(KERNELS)) for row in own]
    return pd.DataFrame(found, columns=["kernel", "precision", "difference", "agrees"])
