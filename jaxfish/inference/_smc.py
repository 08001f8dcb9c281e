"""The pure steps of a sequential Monte Carlo sampler whose particles end as Markov chains.

Warm-up carries two or more clouds of particles from the prior to the posterior, in step: it imposes
the hard constraints in time order, tempers the likelihood in, and then lets the guides settle. Each
stage is ``adapt`` (reweight, resample, refit the guide) and then ``move``. After warm-up the guides
and steps are frozen and nothing is resampled, so ``move`` leaves the exact posterior invariant.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfish._cpu.noise import normal
from jaxfish.inference import _guide as guides
from jaxfish.inference._guide import Guide, Path
from jaxfish.inference._guide_fit import fit
from jaxfish.inference._resampling import effective_size, systematic
from jaxfish.inference._sequential import Score, SequentialModel

MOVES = 12  # in one stage of sampling
MAX_STAGES = 300
_LEAST_LOG_FEASIBLE = -35.0  # below this, the prior is taken to allow no solution
_REMEMBERED = 6  # stages whose particles the guide is fitted to
_KEPT = 0.5  # the effective share of particles that a stage's reweighting leaves
_ACCEPTANCE = 0.3
_WALK_EVERY = 6
_PRIOR_STEPS: Any = np.array([0.6, 0.3], np.float32)
_REFRESHED = 0.4  # a stage of warm-up ends when its scores correlate less with their start
_MOST_MOVES = 40  # or after so many
_LEAST_REFITS = 5, 30  # stages at the posterior, under a guide that fits well and one that does not
_REFITS_PER_MISFIT = 3  # the variance of the log weights, which is near 1 in most fits
_PARAMETER_DRIFT = 0.05  # in SDs: less is ignored, even where it stands out from the noise
_DENSITY_DRIFT = 0.25
_DRIFT_ERRORS = 3.0  # standard errors, reckoned as if stages were independent


class Cloud(NamedTuple):
    """The particles, and the distribution that they follow for now."""

    scores: Array  # row, particle
    path: Path
    guide: Guide
    steps: Array  # the sizes of the two kinds of move
    allowance: Array  # the violation that is still let through
    temperature: Array  # the power on the likelihood
    log_feasible: Array  # the log of the prior's mass within the allowance
    refits: Array  # stages since the target became the posterior
    settled: Array  # whether refitting has stopped changing anything


class Memory(NamedTuple):
    """Earlier stages. A guide fitted to one stage alone would fit its noise."""

    path: Path  # another cloud's, with an axis of recent stages before that of particles
    log_weights: Array  # toward the current target
    means: Array  # refit, quantity: of ``_watched``


class Plan(NamedTuple):
    """What ``move`` does. With no moves, it draws the particles afresh from the guide."""

    moves: Any
    warming: Any  # tune the step sizes, and stop as soon as the particles are refreshed


FRESH = Plan(np.int32(0), np.False_)
WARM = Plan(np.int32(_MOST_MOVES), np.True_)
SAMPLE = Plan(np.int32(MOVES), np.False_)


def blank(model: SequentialModel, data: Any, particles: int) -> tuple[Cloud, Memory]:
    """A cloud that a ``FRESH`` move fills with draws from the prior, and an empty memory."""
    guide = guides.identity(model, data)
    dtype, rows = jax.tree.leaves(model.observations(data))[0].dtype, len(guide.rows.skew)
    zeros: Any = partial(np.zeros, dtype=dtype)
    single: Any = partial(np.zeros, dtype=np.float32)
    score = Score(zeros(particles), zeros(particles))
    features = single((rows, model.feature_count, particles))
    path = Path(single((rows, particles)), features, score, single(particles))
    settings: Any = [single(2) + 1, *(np.array(x, dtype) for x in (np.inf, 0, 0))]
    settings += [np.int32(0), np.False_]
    nothing = path, zeros(particles) - np.inf
    recent, log_weights = jax.tree.map(lambda x: np.stack([x] * _REMEMBERED, -2), nothing)
    memory = Memory(recent, log_weights, zeros((MAX_STAGES + 1, model.parameters + 2)))
    return Cloud(path.values, path, guide, *settings), memory


def move(key: Array, data: Any, cloud: Cloud, plan: Plan, *, model: SequentialModel) -> Cloud:
    """Preconditioned Crank-Nicolson moves on the scores, whose proposals keep the guide."""
    (rows, particles), d = cloud.scores.shape, model.parameters
    is_parameter = (np.arange(rows) < d)[:, None]

    def log_target(path: Path) -> Array:
        return _reweight(path.log_ratio, path.score, cloud.allowance, cloud.temperature)

    def step(carry: Any) -> Any:
        number, _, scores, current, steps, _ = carry
        noise = normal(jax.random.fold_in(key, number), (rows + 2, particles))
        noise, jitter, lottery = noise[:-2], noise[-2], jax.scipy.special.ndtr(noise[-1])
        # Some moves are a random walk of the parameters alone, which can lead a cloud out of a
        # guide that is too narrow. The occasional small step frees a particle that it fits badly.
        alone = (number % _WALK_EVERY == 1) & (d > 0)
        sizes = steps[:, None] * jnp.exp(jnp.minimum(0.5 * jitter, jitter))
        size = jnp.where(alone, sizes[1], jnp.minimum(sizes[0], 1))
        # The last pass stands still, to record the paths. Sharing the loop compiles the model once.
        refreshed = jnp.vdot(scores, cloud.scores) < _REFRESHED * jnp.vdot(scores, scores)
        last = (number == plan.moves) | (plan.warming & refreshed & (number > 2))
        size = jnp.where(last, (plan.moves == 0).astype(size.dtype), size)
        keep = jnp.where(alone, 1, jnp.sqrt(1 - size**2))
        proposal = jnp.where(is_parameter | ~alone, keep * scores + size * noise, scores)
        walked = jnp.where(alone, 0.5 * jnp.sum(scores[:d] ** 2 - proposal[:d] ** 2, 0), 0)
        path = guides.follow(model, data, cloud.guide, proposal)
        proposed = log_target(path)
        accept = (lottery < jnp.exp(proposed - current + walked)) | last
        surplus = jnp.mean(accept, dtype=steps.dtype) - _ACCEPTANCE
        tuning = plan.warming & ~last & (alone == np.array([False, True]))
        steps = jnp.where(tuning, jnp.clip(steps * jnp.exp(2 * surplus), 1e-3, 2), steps)
        scores, current = jnp.where(accept, proposal, scores), jnp.where(accept, proposed, current)
        return number + 1, last, scores, current, steps, path

    first = jnp.int32(0), False, cloud.scores, log_target(cloud.path), cloud.steps, cloud.path
    _, _, scores, _, steps, path = lax.while_loop(lambda carry: ~carry[1], step, first)
    return cloud._replace(scores=scores, path=path, steps=steps)


def adapt(
    key: Array, cloud: Cloud, memory: Memory, partner: Path, everyone: Score
) -> tuple[Cloud, Memory]:
    """Take the target a step toward the posterior, resample, and refit the guide.

    ``everyone`` has a row for each cloud, so that all take the same step. The guide is fitted to
    ``partner``, which is another cloud: one that was fitted to the particles that it then moves
    would pull them in toward its center, and more so at every stage.
    """
    even, room = jnp.zeros_like(cloud.path.score.violation), 1 - cloud.temperature
    allowance, rise = _next_target(everyone, cloud.allowance, room)
    parents = systematic(key, _reweight(even, cloud.path.score, allowance, rise))
    path = jax.tree.map(lambda x: x[..., parents], cloud.path)
    # A dead particle has no weight, but its NaN would still spoil a weighted sum.
    values, features = (jnp.where(jnp.abs(x) < 1e6, x, 0) for x in partner[:2])
    recent, log_weights = jax.tree.map(
        lambda old, new: jnp.concatenate([old[..., 1:, :], new[..., None, :]], -2),
        (memory.path, memory.log_weights),
        (partner._replace(values=values, features=features), even),
    )
    d, refits = len(cloud.guide.tails), cloud.refits + (room == 0)
    watched = jnp.hstack([_watched(cloud.path, d), _watched(partner, d)])
    means = lax.dynamic_update_index_in_dim(memory.means, watched.mean(1), refits, 0)
    memory = Memory(recent, _reweight(log_weights, recent.score, allowance, rise), means)
    guide = _refit(memory, d)
    kept = jnp.mean(everyone.violation <= allowance, dtype=allowance.dtype)
    cloud = under(guide, cloud._replace(path=path))._replace(
        allowance=allowance,
        temperature=jnp.where(rise == room, 1, cloud.temperature + rise),
        log_feasible=cloud.log_feasible + jnp.log(kept),
        refits=refits,
        settled=_is_steady(means, refits, watched),
    )
    return cloud, memory


def under(guide: Guide, cloud: Cloud) -> Cloud:
    """The same particles, as scores of another guide."""
    scores, log_ratio = guides.invert(guide, cloud.path)
    return cloud._replace(scores=scores, path=cloud.path._replace(log_ratio=log_ratio), guide=guide)


def unguided(blank: Cloud, cloud: Cloud) -> Cloud:
    """``under`` the prior's guide, which needs no arithmetic.

    A fitted guide suits the bulk of the posterior, and can trap a particle of another kind: a large
    stock, say, where most are near collapse. Those are typical of the prior, and move freely here.
    """
    path = cloud.path._replace(log_ratio=blank.path.log_ratio)
    return cloud._replace(scores=path.values, path=path, guide=blank.guide, steps=_PRIOR_STEPS)


def hopeless(allowance: Any, log_feasible: Any) -> Any:
    """Whether too little of the prior is left for the constraints that are not yet met."""
    return (allowance > 0) & (log_feasible < _LEAST_LOG_FEASIBLE)


def everyone_of(clouds: Sequence[Cloud]) -> Score:
    """On the host, the scores of all the clouds, as ``adapt`` takes them."""
    scores = jax.device_get([cloud.path.score for cloud in clouds])
    return jax.tree.map(lambda *rows: np.stack(rows), *scores)


def log_weight(path: Path) -> np.ndarray:
    """On the host, the unnormalized posterior's density over the guide's, for each particle."""
    log_ratio, (log_likelihood, violation) = jax.device_get((path.log_ratio, path.score))
    alive = (violation == 0) & np.isfinite(log_ratio) & np.isfinite(log_likelihood)
    return np.where(alive, log_ratio, -np.inf) + np.where(alive, log_likelihood, 0)


def _next_target(everyone: Score, allowance: Array, room: Array) -> tuple[Array, Array]:
    """The allowance, and then the rise in temperature, that leave every cloud enough particles."""
    even = jnp.zeros_like(everyone.violation)
    least = _KEPT * even.shape[1]
    allowance = jnp.minimum(jnp.sort(everyone.violation)[:, int(least)].max(), allowance)

    def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = jnp.sqrt(low * high)
        enough = (
            jax.vmap(effective_size)(_reweight(even, everyone, allowance, middle)).min() >= least
        )
        return jnp.where(enough, middle, low), jnp.where(enough, high, middle)

    low, high = lax.fori_loop(0, 12, bisect, (1e-14 * room, room))
    return allowance, jnp.where(allowance > 0, 0, jnp.where(high == room, room, low))


def _reweight(log_weights: Array, score: Score, allowance: Array, power: Array) -> Array:
    log_weights = log_weights + jnp.where(power > 0, power * score.log_likelihood, 0)
    return jnp.where(
        (score.violation <= allowance) & ~jnp.isnan(log_weights), log_weights, -jnp.inf
    )


def _watched(path: Path, parameters: int) -> Array:
    """By quantity and particle: the parameters, the log posterior and the guide's misfit."""
    log_likelihood = path.score.log_likelihood
    log_posterior = log_likelihood - 0.5 * jnp.sum(path.values**2, 0)
    return jnp.vstack([path.values[:parameters], log_posterior, log_likelihood + path.log_ratio])


def _is_steady(means: Array, refits: Array, watched: Array) -> Array:
    """Whether the ``means`` have not drifted over the last three quarters of the ``refits``.

    A guide learns a region only as the clouds enter it, so they can creep for dozens of stages. The
    longer they have crept, and the worse it fits, the slower the drift that this test sees.
    """
    window, age = jnp.maximum(3 * refits // 4, _LEAST_REFITS[0]), refits - jnp.arange(len(means))
    half = window // 2
    late, early = (age >= 0) & (age < half), (age >= window - half) & (age < window)
    drift = means.mean(0, where=late[:, None]) - means.mean(0, where=early[:, None])
    noise = _DRIFT_ERRORS * jnp.sqrt(2 / (half * watched.shape[1]))
    harmless = np.r_[[_PARAMETER_DRIFT] * (len(watched) - 2), [_DENSITY_DRIFT] * 2]
    limit = jnp.maximum(noise, harmless) * watched.std(1)
    least = jnp.clip(_REFITS_PER_MISFIT * watched[-1].var(), *_LEAST_REFITS)
    return (refits >= least) & jnp.all(jnp.abs(drift) <= limit)


def _refit(memory: Memory, parameters: int) -> Guide:
    """Fit the guide to every remembered stage, each counting by its effective size."""
    weights = jnp.nan_to_num(jax.nn.softmax(memory.log_weights, axis=-1))
    weights /= jnp.maximum(jnp.sum(weights**2, -1, keepdims=True), 1e-20)
    values, features, weights = (x.reshape(*x.shape[:-2], -1) for x in (*memory.path[:2], weights))
    return fit(values, features, weights, parameters)
