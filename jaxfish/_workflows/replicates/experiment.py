"""What a study runs, and the scores that its methods share."""

import hashlib
import json
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from jaxtyping import PyTree

from jaxfish._results.result import Result

Scores = dict[str, dict[str, Array]]  # by estimator and metric. "converged" is a flag, not a metric

SELF_TEST_DRAWS = 1000
_MOST_R_HAT = 1.05


class Sized(Hashable, Protocol):
    """It holds only what compilation depends on."""

    @property
    def cpu_lanes(self) -> int:
        """How many replicates a CPU core takes at once. A fixed number keeps results exact."""

    @property
    def cpu_batch(self) -> int:
        """How many replicates make a few seconds of work."""


class Experiment(Sized, Protocol):
    """One replicate as a pure function."""

    def __call__(self, key: Array, arrays: PyTree) -> Scores: ...


@runtime_checkable
class Batched(Sized, Protocol):
    """Replicates that lay themselves out side by side. Each result has them on its first axis."""

    def together(self, key: Array, replicates: Array, arrays: PyTree) -> dict[str, Array]: ...


@dataclass(frozen=True)
class Scenario:
    name: str
    experiment: Experiment | Batched
    arrays: PyTree
    stream: int  # which random numbers it uses: scenarios with one truth see the same data
    fingerprint: str  # of everything that its results depend on


def between(u: Array, limits: Array) -> Array:
    return limits[0] + u * (limits[1] - limits[0])


def whole_between(u: Array, limits: Array) -> Array:
    return jnp.minimum(jnp.floor(limits[0] + u * (limits[1] - limits[0] + 1)), limits[1])


def covers(draws: Array, truth: Array) -> Array:
    """Whether the central 95% of draws, on the first two axes, holds the truth."""
    return jnp.abs(jnp.mean(draws < truth, (0, 1)) - 0.5) <= 0.475


def recovery(fitted: dict[str, Array], truth: dict[str, Array]) -> dict[str, Array]:
    """The bias and the coverage of each quantity, from a row of its draws."""
    scores: dict[str, Array] = {}
    for name, draws in fitted.items():
        error = draws.mean() / truth[name] - 1
        scores |= {f"{name}_relative_bias": error, f"{name}_relative_squared_error": error**2}
        scores[f"{name}_coverage"] = covers(draws[None], truth[name])
    return scores


def average(values: Array, mask: Array) -> Array:
    return jnp.sum(jnp.where(mask, values, 0), -1) / jnp.sum(mask, -1)


def mixed(draws: Array, mask: Array) -> Array:
    """Whether split R-hat is small wherever ``mask`` holds. Draws are (draw, chain, quantity)."""
    half = len(draws) // 2
    halves = jnp.concatenate([draws[:half], draws[-half:]], 1)
    between_chains, within = halves.mean(0).var(0, ddof=1), halves.var(0, ddof=1).mean(0)
    return jnp.all(~mask | (between_chains <= (_MOST_R_HAT**2 - 1 + 1 / half) * within))


def posterior_sample(result: Result) -> xr.Dataset:
    """An even sample of a fit's draws, on a first axis ``sample``."""
    draws = result.posterior.stack(sample=("chain", "draw")).transpose("sample", ...)
    return draws.isel(sample=np.linspace(0, draws.sizes["sample"] - 1, SELF_TEST_DRAWS).astype(int))


def digest(*parts: Any) -> str:
    def array_digest(value: object) -> str:
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            return str(value)
        # The last bits of a derived array may differ between machines.
        return hashlib.sha256(np.ascontiguousarray(array, np.float32).tobytes()).hexdigest()

    return hashlib.sha256(
        json.dumps(parts, sort_keys=True, default=array_digest).encode()
    ).hexdigest()
