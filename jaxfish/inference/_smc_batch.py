"""The whole SMC sampler as one pure function, so that many fits can run as a batch."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfish.inference import _smc as smc
from jaxfish.inference._sequential import SequentialModel

_BURN_IN = 1  # frozen stages before the first that is kept


class Chains(NamedTuple):
    values: Array  # stage, row, particle
    reached_posterior: Array


def sample(key: Array, data: Any, *, model: SequentialModel, particles: int, stages: int) -> Chains:
    """Warm up a pair of clouds, and keep their particles after each of ``stages`` frozen stages."""
    blank = smc.blank(model, data, particles // 2)
    clouds, memories = jax.tree.map(lambda x: np.stack([x, x]), blank)

    def adapt(keys: Array, clouds: smc.Cloud, memories: smc.Memory) -> Any:
        partners = jax.tree.map(lambda x: x[::-1], clouds.path)
        step = partial(smc.adapt, everyone=clouds.path.score)
        return lax.map(lambda one: step(*one), (keys, clouds, memories, partners))

    def stage(carry: Any) -> Any:
        count, frozen, clouds, memories, kept = carry
        adapt_keys, move_keys = jax.random.split(jax.random.fold_in(key, count), (2, 2))
        settled = jnp.all(clouds.settled)
        clouds, memories = lax.cond(
            (count > 0) & ~settled, adapt, lambda _, *same: same, adapt_keys, clouds, memories
        )
        plan = jax.tree.map(partial(jnp.where, settled), smc.SAMPLE, smc.WARM)
        plan = jax.tree.map(partial(jnp.where, count > 0), plan, smc.FRESH)
        clouds = lax.map(
            lambda one: smc.move(one[0], data, one[1], plan, model=model), (move_keys, clouds)
        )
        values = jnp.concatenate(clouds.path.values, 1).astype(kept.dtype)
        kept = kept.at[jnp.maximum(frozen - _BURN_IN, 0)].set(values)
        return count + 1, frozen + settled, clouds, memories, kept

    def unfinished(carry: Any) -> Array:
        count, frozen, clouds, _, _ = carry
        hopeful = ~smc.hopeless(clouds.allowance[0], clouds.log_feasible[0])
        return hopeful & (count - frozen < smc.MAX_STAGES) & (frozen < _BURN_IN + stages)

    _, rows, size = clouds.scores.shape
    kept = jnp.zeros((stages, rows, 2 * size), clouds.temperature.dtype)
    first = jnp.int32(0), jnp.int32(0), clouds, memories, kept
    _, frozen, _, _, kept = lax.while_loop(unfinished, stage, first)
    return Chains(kept, frozen == _BURN_IN + stages)
