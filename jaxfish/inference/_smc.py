"""The pure steps of a sequential Monte Carlo sampler whose particles end as Markov chains.

Warm-up carries two or more islands of particles from the prior to the posterior, in step. It
imposes the hard constraints in time order, tempers in the likelihood, and lets the guides settle. A
stage is ``adapt`` (reweight, resample, refit the guide) and then ``move``. After warm-up the guides
and steps are frozen and nothing is resampled, so ``move`` leaves the exact posterior invariant.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxfish._cpu.noise import normal
from jaxfish._cpu.rows import computed_once
from jaxfish.inference import _guide as guides
from jaxfish.inference._guide import Guide, Path
from jaxfish.inference._guide_fit import fit
from jaxfish.inference._resampling import effective_size, systematic
from jaxfish.inference._sequential import Likelihood, SequentialModel
from jaxfish.inference._settings import SETTINGS


class Island(NamedTuple):
    """Some particles, and the distribution that they follow for now."""

    scores: Float[Array, "row particle"]
    path: Path
    guide: Guide
    step_size: Float[Array, ""]  # the size of a move
    tolerance: Float[Array, ""]  # the violation that is still let through
    temperature: Float[Array, ""]  # the power on the likelihood
    log_feasible: Float[Array, ""]  # the log of the prior's mass within the tolerance
    stalls: Int[Array, ""]  # stages since the tolerance last fell
    refits: Int[Array, ""]  # stages since the target became the posterior
    moves: Int[Array, ""]  # of each particle so far
    settled: Bool[Array, ""]  # whether refitting has stopped changing anything


class Memory(NamedTuple):
    """Earlier stages. A guide fitted to one stage alone would fit its noise."""

    path: Path  # another island's, with an axis of recent stages before that of particles
    log_weights: Float[Array, "stage particle"]  # toward the current target
    means: Float[Array, "refit quantity"]  # of ``_watched``
    oldest: Int[Array, ""]  # the stage that is overwritten next


class Plan(NamedTuple):
    """What ``move`` does. With no moves, it draws the particles afresh from the guide."""

    moves: Int[Array, ""]
    warming: Bool[Array, ""]  # tune the step sizes, and stop as soon as the particles are refreshed


class _Walk(NamedTuple):
    number: Array
    finished: Array
    scores: Array
    log_target: Array
    step_size: Array
    path: Path


FRESH = Plan._make([np.int32(0), np.False_])


def blank(model: SequentialModel, data: PyTree, particles: int) -> tuple[Island, Memory]:
    """An island that a ``FRESH`` move fills with draws from the prior, and an empty memory."""
    guide = guides.identity(model, data)
    dtype, rows = jax.tree.leaves(model.observations(data))[0].dtype, len(guide.rows.skew)
    zeros: Any = partial(np.zeros, dtype=dtype)
    single: Any = partial(np.zeros, dtype=np.float32)
    likelihood = Likelihood(zeros(particles), zeros(particles))
    features = single((rows, model.feature_count, particles))
    path = Path(single((rows, particles)), features, likelihood, single(particles))
    settings: Any = [np.ones((), np.float32), *(np.array(x, dtype) for x in (np.inf, 0, 0))]
    settings += [*np.zeros(3, np.int32), np.False_]
    nothing = path, zeros(particles) - np.inf
    recent, log_weights = jax.tree.map(lambda x: np.stack([x] * SETTINGS.remembered, -2), nothing)
    means = zeros((SETTINGS.most_stages + 1, model.parameters + 2))
    memory = Memory._make([recent, log_weights, means, np.int32(0)])
    return Island(path.values, path, guide, *settings), memory


def move(
    key: PRNGKeyArray, data: PyTree, island: Island, plan: Plan, *, model: SequentialModel
) -> Island:
    """Preconditioned Crank-Nicolson moves on the scores, whose proposals keep the guide."""
    rows, particles = island.scores.shape

    def log_target(path: Path) -> Array:
        return _reweight(path.log_ratio, path.likelihood, island.tolerance, island.temperature)

    def step(carry: _Walk) -> _Walk:
        number, _, scores, current, step_size, _ = carry
        noise = normal(jax.random.fold_in(key, number), (rows + 2, particles))
        noise, jitter, lottery = noise[:-2], noise[-2], jax.scipy.special.ndtr(noise[-1])
        # The occasional small step frees a particle that the guide fits badly.
        size = jnp.minimum(step_size * jnp.exp(jnp.minimum(0.5 * jitter, jitter)), 1)
        # The last pass stands still, to record the paths. Sharing the loop compiles the model once.
        refreshed = jnp.vdot(scores, island.scores) < SETTINGS.refreshed * jnp.vdot(scores, scores)
        last = (number == plan.moves) | (plan.warming & refreshed & (number > 2))
        size = jnp.where(last, (plan.moves == 0).astype(size.dtype), size)
        proposal = jnp.sqrt(1 - size**2) * scores + size * noise
        path = guides.follow(model, data, island.guide, proposal)
        proposed = log_target(path)
        accept = (computed_once(lottery, size) < jnp.exp(proposed - current)) | last
        surplus = jnp.mean(accept, dtype=step_size.dtype) - SETTINGS.acceptance
        tuning = plan.warming & ~last
        step_size = jnp.where(
            tuning, jnp.clip(step_size * jnp.exp(2 * surplus), 1e-3, 2), step_size
        )
        scores, current = jnp.where(accept, proposal, scores), jnp.where(accept, proposed, current)
        return _Walk(number + 1, last, scores, current, step_size, path)

    first = _Walk(
        jnp.int32(0),
        jnp.bool_(False),
        island.scores,
        log_target(island.path),
        island.step_size,
        island.path,
    )
    count, _, scores, _, step_size, path = lax.while_loop(lambda walk: ~walk.finished, step, first)
    return island._replace(
        scores=scores, path=path, step_size=step_size, moves=island.moves + count - 1
    )


def adapt(
    key: PRNGKeyArray, island: Island, memory: Memory, partner: Path, everyone: Likelihood
) -> tuple[Island, Memory]:
    """Take the target a step toward the posterior, resample, and refit the guide.

    ``everyone`` has a row for each island, so that all take the same step. The guide is fitted to
    ``partner``, which is another island: one that was fitted to the particles that it then moves
    would pull them in toward its center, and more so at every stage.
    """
    even, room = jnp.zeros_like(island.path.likelihood.violation), 1 - island.temperature
    tolerance, rise = _next_target(everyone, island.tolerance, room)
    parents = systematic(key, _reweight(even, island.path.likelihood, tolerance, rise))
    path = jax.tree.map(lambda x: x[..., parents], island.path)
    # A dead particle has no weight, but its NaN would still spoil a weighted sum.
    values, features = (jnp.where(jnp.abs(x) < 1e6, x, 0) for x in partner[:2])
    recent, log_weights = jax.tree.map(
        lambda old, new: lax.dynamic_update_index_in_dim(old, new, memory.oldest, old.ndim - 2),
        (memory.path, memory.log_weights),
        (partner._replace(values=values, features=features), even),
    )
    d, refits = len(island.guide.tails), island.refits + (room == 0)
    watched = jnp.hstack([_watched(island.path, d), _watched(partner, d)])
    means = lax.dynamic_update_index_in_dim(memory.means, watched.mean(1), refits, 0)
    log_weights = _reweight(log_weights, recent.likelihood, tolerance, rise)
    memory = Memory(recent, log_weights, means, (memory.oldest + 1) % SETTINGS.remembered)
    guide = _refit(memory, d)
    kept = jnp.mean(everyone.violation <= tolerance, dtype=tolerance.dtype)
    island = under(guide, island._replace(path=path))._replace(
        tolerance=tolerance,
        temperature=jnp.where(rise == room, 1, island.temperature + rise),
        log_feasible=island.log_feasible + jnp.log(kept),
        stalls=jnp.where(tolerance == island.tolerance, island.stalls + 1, 0),
        refits=refits,
        settled=_is_steady(means, refits, watched),
    )
    return island, memory


def under(guide: Guide, island: Island) -> Island:
    """The same particles, as scores of another guide."""
    scores, log_ratio = guides.invert(guide, island.path)
    return island._replace(
        scores=scores, path=island.path._replace(log_ratio=log_ratio), guide=guide
    )


def unguided(island: Island) -> Island:
    """``under`` the prior's guide, which needs no arithmetic.

    A fitted guide suits the bulk of the posterior, and can trap a particle of another kind: a large
    stock, say, where most are near collapse. Those are typical of the prior, and move freely here.
    """
    path = island.path
    zero = np.zeros(path.log_ratio.shape, np.float32)
    step_size = np.array(SETTINGS.unguided_step, np.float32)
    changes: dict[str, PyTree] = {"path": path._replace(log_ratio=zero), "step_size": step_size}  # type: ignore[arg-type]
    return island._replace(scores=path.values, guide=guides.identity_like(island.guide), **changes)


def log_weight(path: Path) -> np.ndarray:
    """On the host, the unnormalized posterior's density over the guide's, for each particle."""
    log_ratio, (log_likelihood, violation) = jax.device_get((path.log_ratio, path.likelihood))
    alive = (violation == 0) & np.isfinite(log_ratio) & np.isfinite(log_likelihood)
    return np.where(alive, log_ratio, -np.inf) + np.where(alive, log_likelihood, 0)


def _next_target(everyone: Likelihood, tolerance: Array, room: Array) -> tuple[Array, Array]:
    """The tolerance, and then the rise in temperature, that leave every island enough particles."""
    even = jnp.zeros_like(everyone.violation)
    least = SETTINGS.kept * even.shape[1]
    tolerance = jnp.minimum(jnp.sort(everyone.violation)[:, int(least)].max(), tolerance)

    def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = jnp.sqrt(low * high)
        enough = (
            jax.vmap(effective_size)(_reweight(even, everyone, tolerance, middle)).min() >= least
        )
        return jnp.where(enough, middle, low), jnp.where(enough, high, middle)

    low, high = lax.fori_loop(0, 12, bisect, (1e-14 * room, room))
    return tolerance, jnp.where(tolerance > 0, 0, jnp.where(high == room, room, low))


def _reweight(log_weights: Array, likelihood: Likelihood, tolerance: Array, power: Array) -> Array:
    log_weights = log_weights + jnp.where(power > 0, power * likelihood.log_likelihood, 0)
    return jnp.where(
        (likelihood.violation <= tolerance) & ~jnp.isnan(log_weights), log_weights, -jnp.inf
    )


def _watched(path: Path, parameters: int) -> Array:
    """By quantity and particle: the parameters, the log posterior and the guide's misfit."""
    log_likelihood = path.likelihood.log_likelihood
    log_posterior = log_likelihood - 0.5 * jnp.sum(path.values**2, 0)
    return jnp.vstack([path.values[:parameters], log_posterior, log_likelihood + path.log_ratio])


def _is_steady(means: Array, refits: Array, watched: Array) -> Array:
    """Whether the ``means`` have not drifted over the last three quarters of the ``refits``.

    A guide learns a region only as the islands enter it, so they can creep for dozens of stages.
    The longer they have crept, and the worse it fits, the slower the drift that this test sees.
    """
    window = jnp.maximum(3 * refits // 4, SETTINGS.least_refits[0])
    age = refits - jnp.arange(len(means))
    half = window // 2
    late, early = (age >= 0) & (age < half), (age >= window - half) & (age < window)
    drift = means.mean(0, where=late[:, None]) - means.mean(0, where=early[:, None])
    noise = SETTINGS.drift_errors * jnp.sqrt(2 / (half * watched.shape[1]))
    harmless = np.repeat(SETTINGS.harmless_drift, [len(watched) - 2, 2])
    limit = jnp.maximum(noise, harmless) * watched.std(1)
    least = jnp.clip(SETTINGS.refits_per_misfit * watched[-1].var(), *SETTINGS.least_refits)
    return (refits >= least) & jnp.all(jnp.abs(drift) <= limit)


def _refit(memory: Memory, parameters: int) -> Guide:
    """Fit the guide to every remembered stage, each counting by its effective size."""
    weights = jnp.nan_to_num(jax.nn.softmax(memory.log_weights, axis=-1))
    weights /= jnp.maximum(jnp.sum(weights**2, -1, keepdims=True), 1e-20)
    values, features, weights = (x.reshape(*x.shape[:-2], -1) for x in (*memory.path[:2], weights))
    return fit(values, features, weights, parameters)
