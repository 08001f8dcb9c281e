"""The whole SMC sampler as one pure function, so that many fits can run as a batch."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfish._inference import smc
from jaxfish._inference.sequential import SequentialModel

_BURN_IN = 2  # frozen stages before the first that is kept


class Chains(NamedTuple):
    values: Array  # stage, row, particle
    reached_posterior: Array


def sample(key: Array, data: Any, *, model: SequentialModel, particles: int, stages: int) -> Chains:
    """Warm up one cloud, and then keep its particles after each of ``stages`` frozen stages."""
    cloud, memory = smc.blank(model, data, particles)
    warm = 1 + smc.TUNINGS

    def stage(carry: Any) -> Any:
        count, settled, cloud, memory, kept = carry
        adapt_key, move_key = jax.random.split(jax.random.fold_in(key, count))
        cloud, memory = lax.cond(
            (count > 0) & ~cloud.settled,
            lambda: smc.adapt(adapt_key, cloud, memory),
            lambda: (cloud, memory),
        )
        plan = smc.Plan(jnp.where(count > 0, jnp.int32(smc.MOVES), 0), settled < warm)
        cloud = smc.move(move_key, data, cloud, plan, model=model)
        kept = kept.at[jnp.maximum(settled - warm - _BURN_IN, 0)].set(cloud.path.values)
        return count + 1, settled + cloud.settled, cloud, memory, kept

    def unfinished(carry: Any) -> Array:
        count, settled, cloud, _, _ = carry
        hopeful = (cloud.log_feasible > smc.LEAST_LOG_FEASIBLE) & (count - settled < smc.MAX_STAGES)
        return hopeful & (settled < warm + _BURN_IN + stages)

    kept = jnp.zeros((stages, *cloud.scores.shape), cloud.scores.dtype)
    first = jnp.int32(0), jnp.int32(0), cloud, memory, kept
    _, settled, _, _, kept = lax.while_loop(unfinished, stage, first)
    return Chains(kept, settled == warm + _BURN_IN + stages)
