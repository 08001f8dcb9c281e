"""The random numbers of the futures, which no procedure or scenario changes."""

import zlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, DTypeLike, Float, Int, PRNGKeyArray

from jaxfish._cpu.noise import normal

Yearly = Float[Array, "year future"]


class Streams(NamedTuple):
    """A stream of numbers depends only on the seed, its name and the future's number."""

    key: PRNGKeyArray
    futures: Int[Array, " future"]
    dtype: DTypeLike

    def keys(self, stream: str) -> PRNGKeyArray:
        own = jax.random.fold_in(self.key, zlib.crc32(stream.encode()))
        return jax.vmap(jax.random.fold_in, (None, 0))(own, self.futures)

    def normal(self, stream: str, years: int) -> Yearly:
        return jax.vmap(lambda key: normal(key, (years,), self.dtype), out_axes=1)(
            self.keys(stream)
        )


def autocorrelated(noise: Yearly, rho: Array, before: Float[Array, " future"]) -> Yearly:
    """A process with a variance of 1, whose value in the year ``before`` is known."""
    return lax.scan(lambda x, z: (rho * x + jnp.sqrt(1 - rho**2) * z,) * 2, before, noise)[1]
