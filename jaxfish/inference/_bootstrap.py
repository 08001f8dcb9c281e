"""The bootstrap particle filter of Gordon, Salmond and Smith (1993), resampling at every step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.layout import Layout, with_layout_constraint
from jaxtyping import PyTree

from jaxfish._cpu import loops
from jaxfish._cpu.noise import normal
from jaxfish._runtime.forms import by_device
from jaxfish.inference._resampling import SCHEMES, log_mean_weight, systematic
from jaxfish.inference._sequential import SequentialModel


class FilterRun(NamedTuple):
    """Equally weighted draws from one filter."""

    log_evidence: Array  # at the start and after each step; minus infinity once all have died
    parameters: Array  # parameter, draw
    innovations: Array  # step after the lead-in, draw
    founders: Array  # the initial particle that each draw descends from


def bootstrap_filter(
    key: Array,
    data: PyTree,
    taken: Array | None = None,
    *,
    model: SequentialModel,
    blocks: int,
    block_size: int,
    draws: int,
    resampling: str = "systematic",
) -> FilterRun:
    """Filter ``blocks * block_size`` particles, and trace ``draws`` of them back to the start.

    Resampling is over all particles. Blocks only set how many are advanced at a time, so that a
    step's intermediate arrays stay in the CPU's cache. No past state is kept: a lineage is rebuilt
    from its ancestors' indices and innovations. Steps beyond those ``taken`` are skipped.
    """
    size = blocks * block_size
    observations = model.observations(data)
    steps = len(jax.tree.leaves(observations)[0])
    dtype = jnp.result_type(*jax.tree.leaves(observations))
    keys = jax.random.split(key, (2, steps + 1))
    parameters = normal(keys[0, -1], (model.parameters, size))
    firsts = jnp.arange(blocks, dtype=jnp.int32) * block_size

    def block_of(values: Array, first: Array) -> Array:
        return lax.dynamic_slice_in_dim(values, first, block_size, axis=-1)

    def start_block(_: Array | None, first: Array) -> tuple[PyTree, Array]:
        state, violation = model.start(data, block_of(parameters, first).astype(dtype))
        return state, jnp.where(violation == 0, 0, -jnp.inf).astype(dtype)

    layout = _Layout(jax.eval_shape(start_block, None, firsts[0])[0])

    def generation(move: Any, old: _Generation, origin: Array) -> _Generation:
        def body(carry: Any, first: Array) -> tuple[PyTree, Array]:
            state, log_weights = move(carry[0], first)
            return layout.write(carry[0], state, (origin + first) % (2 * size)), log_weights

        (ring, shared), log_weights = lax.scan(body, (old.ring, old.shared), firsts)
        return _Generation(ring, origin, shared, log_weights.ravel())

    def advance(old: _Generation, inputs: Any) -> tuple[_Generation, Any]:
        (noise_key, resample_key), observed = inputs
        ancestors = SCHEMES[resampling](resample_key, old.log_weights)
        noise = normal(noise_key, (size,))

        def move(ring: Array, first: Array) -> tuple[PyTree, Array]:
            parents = block_of(ancestors, first) + old.origin
            parents = jnp.where(parents < 2 * size, parents, parents - 2 * size)
            state = layout.read(ring, old.shared, parents)
            state, likelihood = model.step(
                data, state, block_of(noise, first).astype(dtype), observed
            )
            return state, jnp.where(likelihood.violation == 0, likelihood.log_likelihood, -jnp.inf)

        # Ancestors are sorted, so the new generation may overwrite the old from just far enough
        # behind it to spare every parent that is still needed. That memory is already in the cache.
        behind = jnp.max(firsts - ancestors[::block_size] // block_size * block_size)
        new = generation(move, old, (old.origin - behind) % (2 * size))
        # Beside the resampling, the evidence shares its exponentials.
        return new, (ancestors, noise, log_mean_weight(old.log_weights))

    ring = jnp.zeros((layout.rows, 2 * size), dtype)
    first = generation(start_block, _Generation(ring, firsts[0], layout.no_shared, ring), firsts[0])
    last, (ancestors, noise, gains) = loops.scan_first(
        taken, advance, first, (keys[:, :-1].T, observations)
    )

    last_gain = log_mean_weight(last.log_weights)
    chosen = systematic(keys[1, -1], last.log_weights, draws)
    founders, innovations = _traced_back(chosen, ancestors, noise, taken)
    return FilterRun(
        jnp.cumsum(jnp.append(gains, 0).at[steps if taken is None else taken].set(last_gain)),
        parameters[:, founders].astype(dtype),
        innovations[model.lead_in :].astype(dtype),
        founders,
    )


def _traced_back(
    chosen: Array, ancestors: Array, noise: Array, taken: Array | None
) -> tuple[Array, Array]:
    """The first ancestor of each of the ``chosen`` particles, and its innovations since."""

    def back(lineage: Array, step: Array) -> tuple[Array, Array]:
        parents = ancestors[step, lineage]
        parents = parents if taken is None else jnp.where(step < taken, parents, lineage)
        return parents, noise[step, lineage]

    return lax.scan(back, chosen, jnp.arange(len(ancestors)), reverse=True)


class _Generation(NamedTuple):
    ring: Array  # row of the state, slot: a ring buffer with two slots a particle
    origin: Array  # the slot of the first particle
    shared: dict[int, Array]
    log_weights: Array


class _Layout:
    """Keeps the per-particle leaves of a state as rows of one table, and the shared ones apart."""

    def __init__(self, example: PyTree) -> None:
        self.tree: Any
        self.leaves, self.tree = jax.tree.flatten(example)
        heights = [int(np.prod(x.shape[:-1])) if x.ndim else 0 for x in self.leaves]
        self.starts = np.cumsum([0, *heights]).tolist()
        self.rows = self.starts[-1]
        self.no_shared = {
            k: jnp.zeros((), x.dtype) for k, x in enumerate(self.leaves) if not x.ndim
        }

    def read(self, table: Array, shared: dict[int, Array], columns: Array) -> Any:
        rows = table.at[:, columns].get(mode="promise_in_bounds", wrap_negative_indices=False)
        # On a CPU, XLA would lay the result out by particle, and nothing after it would vectorize.
        by_row = Layout(major_to_minor=(0, 1))
        rows = by_device(rows, cpu=lambda x: with_layout_constraint(x, by_row), default=lambda x: x)
        return self.tree.unflatten(
            shared[k] if k in shared else rows[self.starts[k] : self.starts[k + 1]].reshape(x.shape)
            for k, x in enumerate(self.leaves)
        )

    def write(self, table: Array, state: PyTree, first: Array) -> tuple[Array, dict[int, Array]]:
        leaves = jax.tree.leaves(state)
        rows = {self.starts[k]: x.reshape(-1, x.shape[-1]) for k, x in enumerate(leaves) if x.ndim}

        def one_by_one(table: Array) -> Array:
            for start, own in rows.items():
                table = lax.dynamic_update_slice(table, own, (jnp.int32(start), first))
            return table

        def at_once(table: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(table, jnp.vstack([*rows.values()]), first, 1)

        table = by_device(table, cpu=one_by_one, default=at_once)
        return table, {k: leaves[k] for k in self.no_shared}
