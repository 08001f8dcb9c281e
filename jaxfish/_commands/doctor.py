"""Each kernel on the current device, in both precisions, against float64 on the CPU."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxfish import dynamics
from jaxfish._cpu.newton import Classes, solve_f
from jaxfish._runtime.engine import Engine
from jaxfish.inference import _resampling as resampling
from jaxfish.observations import _delta as delta

_SIZE = 4096
_TOLERANCE = {64: 1e-8, 32: 2e-4}
_LIFE: Any = np.array([[0.5, 0.3, 0.2], [0.5, 1.5, 3.0], [0.0, 1.0, 3.0], [0.2, 1.0, 0.7]])


def _baranov(u: jax.Array, life: jax.Array) -> jax.Array:
    classes = Classes(5 + 10 * u, life[3:, :, None], life[0, :, None])
    return solve_f(((1 + 4 * u[0]) * len(u) / 3,), classes, 3 + 0 * u[0, 0]).f[0]


def _projection(u: jax.Array, life: jax.Array) -> jax.Array:
    by_age = life[:, :, None, None]
    biology = dynamics.Biology._make([*by_age[:3], by_age[3:], None])
    stock = dynamics.Stock(biology, 100 + 0 * u[0], 0.3 + 0.6 * u[0], 200 + 0 * u[0])
    state = dynamics.Population(100 * (1 + u[:, None]), (100 + 50 * u[1],))
    return dynamics.step(stock, state, f=u[2:3])[0].survivors


def _msy(u: jax.Array, life: jax.Array) -> jax.Array:
    def one(steepness: jax.Array) -> jax.Array:
        stock = dynamics.unfished_stock(dynamics.Biology(*life), 100.0, steepness)
        return dynamics.maximum_sustainable_yield(replace(stock, _age_by_age=True)).catch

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


def kernel_inputs(size: int = _SIZE, ages: int = 3) -> tuple[np.ndarray, np.ndarray]:
    life = np.array([np.interp(np.linspace(0, 2, ages), range(3), x) for x in _LIFE])
    return np.random.default_rng(0).random((ages, size), np.float32).astype(float), life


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

    results = [row for own in reference.map(rows, list(KERNELS)) for row in own]
    return pd.DataFrame(results, columns=["kernel", "precision", "difference", "agrees"])
