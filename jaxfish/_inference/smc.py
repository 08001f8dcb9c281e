"""The pure steps of a sequential Monte Carlo sampler whose particles end as Markov chains.

Warm-up carries a cloud of particles from the prior to the posterior: it imposes the hard
constraints in time order, tempers the likelihood in, and then lets the guide settle. Each stage is
``adapt`` (reweight, resample, refit the guide) and then ``move``. After warm-up the guide and the
step sizes are frozen and nothing is resampled, so ``move`` leaves the exact posterior invariant.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfish._inference import guide as guides
from jaxfish._inference.guide import Guide, Path
from jaxfish._inference.sequential import Score, SequentialModel
from jaxfish._kernels.noise import normal
from jaxfish._kernels.resampling import effective_size, log_mean_weight, systematic

MOVES = 12  # in one stage
TUNINGS = 2  # stages that only tune the step sizes, once the guide has settled
MAX_STAGES = 300
LEAST_LOG_FEASIBLE = -35.0  # below this, the prior is taken to allow no solution
_REMEMBERED = 6  # stages whose particles the guide is fitted to
_KEPT = 0.4  # the effective share of particles that a stage's reweighting leaves
_ACCEPTANCE = 0.28
_MOST_REFITS = 60  # stages at the posterior
_DRIFT = 0.3  # in SDs over the remembered stages: a cloud that drifts less has settled
_EASY_STEP = 0.55  # a cloud whose steps are smaller makes more moves in a stage of warm-up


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
    settled: Array  # whether the guide is final


class Memory(NamedTuple):
    """Recent stages' particles. A guide fitted to one stage alone would fit its noise."""

    values: Array  # row, stage, particle
    features: Array  # row, feature, stage, particle
    score: Score
    log_weights: Array  # toward the current target


class Plan(NamedTuple):
    """What ``move`` does. With no moves, it draws the particles afresh from the guide."""

    moves: Any
    tune: Any


FRESH = Plan(np.int32(0), np.False_)
TUNE = Plan(np.int32(MOVES), np.True_)
SAMPLE = Plan(np.int32(MOVES), np.False_)


def blank(model: SequentialModel, data: Any, particles: int) -> tuple[Cloud, Memory]:
    """A cloud that a ``FRESH`` move fills with draws from the prior, and an empty memory."""
    guide = guides.identity(model, data)
    dtype, (rows, features) = guide.shift.dtype, guide.feedback.shape
    zeros: Any = partial(np.zeros, dtype=dtype)
    score = Score(zeros(particles), zeros(particles))
    path = Path(
        zeros((rows, particles)),
        zeros((rows, features, particles), dtype=np.float32),
        score,
        zeros(particles),
    )
    settings: Any = [np.array(x, dtype) for x in ([0.7, 1.0], np.inf, 0, 0)]
    settings += [np.int32(0), np.False_]
    nothing = Memory(path.values, path.features, score, zeros(particles) - np.inf)
    memory = jax.tree.map(lambda x: np.stack([x] * _REMEMBERED, -2), nothing)
    return Cloud(path.values, path, guide, *settings), memory


def move(key: Array, data: Any, cloud: Cloud, plan: Plan, *, model: SequentialModel) -> Cloud:
    """Preconditioned Crank-Nicolson moves on the scores, whose proposals keep the guide."""
    (rows, particles), dtype = cloud.scores.shape, cloud.scores.dtype
    is_parameter = (np.arange(rows) < model.parameters)[:, None]

    effort = jnp.clip(jnp.round((_EASY_STEP / cloud.steps[0]) ** 2), 1, 4).astype(jnp.int32)
    moves = plan.moves * jnp.where(plan.tune, effort, 1)

    def log_target(path: Path) -> Array:
        return _reweight(path.log_ratio, path.score, cloud.allowance, cloud.temperature)

    def step(number: Array, carry: Any) -> Any:
        scores, current, steps, _ = carry
        noise = normal(jax.random.fold_in(key, number), (rows + 2, particles), dtype)
        noise, jitter, lottery = noise[:-2], noise[-2], jax.scipy.special.ndtr(noise[-1])
        # Every third move is a random walk of the parameters alone, which can lead a cloud out of
        # a guide that is too narrow. Random sizes keep the tails moving.
        alone = (number % 3 == 1) & (model.parameters > 0)
        sizes = steps[:, None] * jnp.exp(0.5 * jitter)
        size = jnp.where(alone, sizes[1], jnp.minimum(sizes[0], 1))
        # The last pass stands still, to record the paths. Sharing the loop compiles the model once.
        last = number == moves
        size = jnp.where(last, (moves == 0).astype(dtype), size)
        keep = jnp.where(alone, 1, jnp.sqrt(1 - size**2))
        proposal = jnp.where(is_parameter | ~alone, keep * scores + size * noise, scores)
        old, new = scores[: model.parameters], proposal[: model.parameters]
        walked = jnp.where(alone, 0.5 * jnp.sum(old**2 - new**2, 0), 0)
        path = guides.follow(model, data, cloud.guide, proposal)
        proposed = log_target(path)
        accept = (lottery < jnp.exp(proposed - current + walked)) | last
        tuned = jnp.clip(steps * jnp.exp(jnp.mean(accept, dtype=dtype) - _ACCEPTANCE), 1e-3, 2)
        steps = jnp.where(plan.tune & ~last & (alone == np.array([False, True])), tuned, steps)
        return (
            jnp.where(accept, proposal, scores),
            jnp.where(accept, proposed, current),
            steps,
            path,
        )

    first = cloud.scores, log_target(cloud.path), cloud.steps, cloud.path
    scores, _, steps, path = lax.fori_loop(jnp.int32(0), moves + 1, step, first)
    return cloud._replace(scores=scores, path=path, steps=steps)


def adapt(key: Array, cloud: Cloud, memory: Memory) -> tuple[Cloud, Memory]:
    """Take the target a step toward the posterior, resample, and refit the guide."""
    score, even = cloud.path.score, jnp.zeros_like(cloud.path.log_ratio)
    allowance = jnp.minimum(jnp.sort(score.violation)[int(_KEPT * len(even))], cloud.allowance)

    def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = jnp.sqrt(low * high)
        enough = effective_size(_reweight(even, score, allowance, middle)) >= _KEPT * len(even)
        return jnp.where(enough, middle, low), jnp.where(enough, high, middle)

    room = 1 - cloud.temperature
    low, high = lax.fori_loop(0, 12, bisect, (1e-14 * room, room))
    rise = jnp.where(allowance > 0, 0, jnp.where(high == room, room, low))
    parents = systematic(key, _reweight(even, score, allowance, rise))
    path = jax.tree.map(lambda x: x[..., parents], cloud.path)
    memory = jax.tree.map(
        lambda old, new: jnp.concatenate([old[..., 1:, :], new[..., None, :]], -2),
        memory,
        Memory(*cloud.path[:3], even),
    )
    memory = memory._replace(
        log_weights=_reweight(memory.log_weights, memory.score, allowance, rise)
    )
    d, refits = len(cloud.guide.center), cloud.refits + (room == 0)
    guide = _refit(memory, d)
    settled = (refits >= _REMEMBERED) & ((_drift(memory, d) < _DRIFT) | (refits >= _MOST_REFITS))
    scores, log_ratio = guides.invert(guide, path)
    kept = log_mean_weight(jnp.where(score.violation <= allowance, even, -jnp.inf))
    cloud = cloud._replace(
        scores=scores,
        path=path._replace(log_ratio=log_ratio),
        guide=guide,
        allowance=allowance,
        temperature=jnp.where(rise == room, 1, cloud.temperature + rise),
        log_feasible=cloud.log_feasible + kept,
        refits=refits,
        settled=settled,
    )
    return cloud, memory


def log_weight(cloud: Cloud) -> Array:
    """For each particle, the unnormalized posterior's density over the guide's."""
    zero = jnp.zeros_like(cloud.temperature)
    return _reweight(cloud.path.log_ratio, cloud.path.score, zero, zero + 1)


def _reweight(log_weights: Array, score: Score, allowance: Array, power: Array) -> Array:
    log_weights += jnp.where(power > 0, power * score.log_likelihood, 0)
    return jnp.where(
        (score.violation <= allowance) & ~jnp.isnan(log_weights), log_weights, -jnp.inf
    )


def _drift(memory: Memory, parameters: int) -> Array:
    """How far the parameters or the log posterior moved from the oldest stage to the newest."""
    log_posterior = memory.score.log_likelihood - 0.5 * jnp.sum(memory.values**2, 0)
    x = jnp.concatenate([memory.values[:parameters], log_posterior[None]])
    return jnp.max(jnp.abs(x[:, -1].mean(1) - x[:, 0].mean(1)) / x[:, -1].std(1))


def _refit(memory: Memory, parameters: int) -> Guide:
    """Fit the guide to every remembered stage, each counting by its effective size."""
    weights = jnp.nan_to_num(jax.nn.softmax(memory.log_weights, axis=-1))
    weights /= jnp.maximum(jnp.sum(weights**2, -1, keepdims=True), 1e-20)
    values, features, weights = (
        x.reshape(*x.shape[:-2], -1) for x in (memory.values, memory.features, weights)
    )
    return guides.fit(values, features, weights, parameters)
