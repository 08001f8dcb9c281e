"""A fitted change of variables under which the posterior is close to a standard normal.

Each parameter, and then each innovation, is a standard normal score that is shifted and scaled by
a regression on what came before it. For an innovation that includes the model's current state, so
the guide acts as a feedback controller: it steers a perturbed run back to where the data put it.
The map is triangular, so it has an exact density whatever its coefficients are. A poor fit only
slows the sampler down.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from scipy.special import ndtr

from jaxfish._inference.sequential import Score, SequentialModel
from jaxfish._kernels.baranov import total

_CURVED = 3  # the leading parameters, whose squares and products are regressors too
_KEEP = 4.0  # a coefficient must be two standard errors from zero
_FLOOR = 1e-4  # features are float32 logarithms: variation below this is rounding
_REACH = 3.0  # regressors that could run away are held within this many standard deviations
_TAIL_SCORE = 2.2  # where the parameters' tails are matched
_WIDER = 1.15  # the parameters' scale is widened, or refitting would shrink the cloud
_EXTRA_TAIL = 0.05  # keeps them heavier than the posterior's


class Guide(NamedTuple):
    """Coefficients, with a row for each parameter and then one for each innovation."""

    center: Array  # of the parameters
    spread: Array
    shift: Array  # row, regressor made from the parameters
    log_scale: Array  # row, 1 + parameter
    feedback: Array  # row, feature of the state
    feature_center: Array
    bend: Array  # row: the prediction's mean and 1 / SD, then the coefficients of ``_bends``
    tails: Array  # parameter, side: a score z becomes z (1 + tail |z|)


class Path(NamedTuple):
    """A run of the model, and what fitting a guide needs from it."""

    values: Array  # row, particle: the parameters, then the innovations
    features: Array  # row, feature, particle
    score: Score
    log_ratio: Array  # the prior's density over the guide's


def identity(model: SequentialModel, data: Any) -> Guide:
    """The guide whose draws are those of the prior."""
    by_step, d = jax.tree.leaves(model.observations(data))[0], model.parameters
    dtype, rows = by_step.dtype, d + len(by_step) - model.lead_in
    features = model.feature_count
    shapes = (
        (rows, len(_needs(d))),
        (rows, 1 + d),
        *[(rows, features)] * 2,
        (rows, 4 + min(d, _CURVED)),
        (d, 2),
    )
    arrays: Any = np.zeros(d, dtype), np.ones(d, dtype), *(np.zeros(s, dtype) for s in shapes)
    return Guide(*arrays)


def follow(model: SequentialModel, data: Any, guide: Guide, scores: Array) -> Path:
    """Run the model from standard normal ``scores``, of shape (row, particle)."""
    d = model.parameters
    widened = scores[:d] * (1 + _tail(guide, scores[:d]) * jnp.abs(scores[:d]))

    def set_parameter(parameters: Array, row: Array) -> tuple[Array, None]:
        shift, log_scale = _regression(guide, parameters, row)
        value = shift + jnp.exp(log_scale) * widened[row]
        return _put(parameters, value, row), None

    parameters = scores[:d]
    if d:
        parameters, _ = lax.scan(set_parameter, parameters, jnp.arange(d))
    shift, log_scale = _regression(guide, parameters, slice(None))
    noise, leading = jnp.exp(log_scale) * scores, _leading(guide.center, guide.spread, parameters)
    state, violation = model.start(data, parameters)

    def step(carry: Any, inputs: Any) -> tuple[Any, None]:
        state, so_far, values, features = carry
        number, observed = inputs
        # Lead-in steps ignore their innovation, and the first real one overwrites their record.
        row = d + jnp.maximum(number - model.lead_in, 0)
        now = jnp.stack(model.features(data, state))
        terms = zip(now, guide.feature_center[row], guide.feedback[row], strict=True)
        prediction = shift[row] + total((x - center) * gain for x, center, gain in terms)
        innovation = _bent(guide.bend[row], prediction, leading) + noise[row]
        state, score = model.step(data, state, innovation, observed)
        violation = jnp.maximum(so_far.violation, _ranked(score.violation, steps - 1 - number))
        so_far = Score(so_far.log_likelihood + score.log_likelihood, violation)
        return (state, so_far, _put(values, innovation, row), _put(features, now, row)), None

    observations = model.observations(data)
    steps = len(jax.tree.leaves(observations)[0])
    features = jnp.zeros((*guide.feedback.shape, scores.shape[1]), jnp.float32)
    first = (
        state,
        Score(jnp.zeros_like(violation), _ranked(violation, steps)),
        scores.at[:d].set(parameters),
        features,
    )
    (_, score, values, features), _ = lax.scan(step, first, (jnp.arange(steps), observations))
    return Path(values, features, score, _log_ratio(guide, scores, values, log_scale))


def invert(guide: Guide, path: Path) -> tuple[Array, Array]:
    """The scores from which ``guide`` gives ``path``, and its log ratio under that guide."""
    d = len(guide.center)
    shift, log_scale = _regression(guide, path.values[:d], slice(None))
    shift += jnp.sum(
        guide.feedback[..., None] * (path.features - guide.feature_center[..., None]), 1
    )
    leading = _leading(guide.center, guide.spread, path.values[:d])
    shift = jax.vmap(_bent, (0, 0, None))(guide.bend, shift, leading)
    scores = (path.values - shift) * jnp.exp(-log_scale)
    wide = scores[:d]
    scores = scores.at[:d].set(
        2 * wide / (1 + jnp.sqrt(1 + 4 * _tail(guide, wide) * jnp.abs(wide)))
    )
    return scores, _log_ratio(guide, scores, path.values, log_scale)


def fit(values: Array, features: Array, weights: Array, parameters: int) -> Guide:
    """Fit a guide to weighted paths, by a sparse regression for each row.

    Most coefficients are truly near zero, and the paths are few and related. So regressors are
    made orthonormal, and a coefficient is kept only if it stands out from the typical one.
    """
    dtype, d = values.dtype, parameters
    weights = weights.astype(jnp.float64) / jnp.sum(weights)
    values = jnp.where(weights > 0, values.astype(jnp.float64), 0)
    center = values[:d] @ weights
    spread = jnp.sqrt((values[:d] - center[:, None]) ** 2 @ weights) + 1e-9
    regressors = _regressors(center, spread, values[:d])
    linear = 1 + d
    earlier = (_needs(d) < np.arange(len(values))[:, None]).astype(float)

    def design(state: Array, allowed: Array) -> tuple[Array, Array]:
        state = jnp.where(weights > 0, state.astype(jnp.float64), 0)
        state_center, own = state @ weights, regressors * allowed[:, None]
        return jnp.concatenate(
            [own[:linear], state - state_center[:, None], own[linear:]]
        ), state_center

    def project(row: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        value, state, allowed = row
        x = jnp.concatenate([design(state, allowed)[0], value[None]])
        root = jnp.linalg.cholesky((x * weights) @ x.T + _FLOOR**2 * np.eye(len(x)))
        return root[:-1, :-1], root[-1, :-1], root[-1, -1]

    roots, effects, errors = lax.map(project, (values, features, earlier))
    informative = jnp.diagonal(roots, axis1=1, axis2=2) > 10 * _FLOOR
    relative = jnp.where(informative, effects / errors[:, None], jnp.nan)
    noise = jnp.maximum(jnp.nanquantile(relative**2, 0.4) / 0.275, jnp.sum(weights**2))

    def sparse(effect: Array, variance: Array) -> Array:
        return effect * jnp.maximum(1 - _KEEP * variance / (effect**2 + 1e-300), 0)

    def finish(row: tuple[Array, ...]) -> tuple[Array, ...]:
        value, state, allowed, root, effect, error, is_innovation = row
        x, state_center = design(state, allowed)
        coefficients = solve_triangular(root.T, sparse(effect, noise * error**2))
        prediction = coefficients @ x
        mean = prediction @ weights
        where = jnp.stack([mean, lax.rsqrt((prediction - mean) ** 2 @ weights + 1e-12)])
        bends = jnp.stack(_bends(where, prediction, _leading(center, spread, values[:d])))
        lower = jnp.linalg.cholesky((bends * weights) @ bends.T + _FLOOR**2 * np.eye(len(bends)))
        bend = solve_triangular(lower, bends @ (weights * (value - prediction)), lower=True)
        bend = solve_triangular(lower.T, sparse(bend, noise * error**2) * is_innovation)
        miss = jnp.abs(value - prediction - bend @ bends)
        # To first order, relative changes in the absolute error are changes in the log scale.
        corner, change = root[:linear, :linear], miss / (miss @ weights + 1e-9) - 1
        slopes = solve_triangular(corner, x[:linear] @ (weights * change), lower=True)
        slopes = solve_triangular(corner.T, sparse(slopes, 0.57 * noise))
        log_scale = 0.5 * jnp.log((miss * jnp.exp(-slopes @ x[:linear])) ** 2 @ weights + 1e-18)
        first, feedback, curved = jnp.split(coefficients, [linear, linear + len(state)])
        log_scale = slopes.at[0].add(sparse(log_scale, 0.5 * noise))
        return (
            jnp.concatenate([first, curved]),
            log_scale,
            feedback,
            state_center,
            jnp.append(where, bend),
        )

    rows = values, features, earlier, roots, effects, errors, np.arange(len(values)) >= d
    shift, log_scale, feedback, feature_center, bend = lax.map(finish, rows)
    guide = Guide(
        center, spread, shift, log_scale, feedback, feature_center, bend, jnp.zeros((d, 2))
    )
    if d:
        guide = _fit_tails(guide, values[:d], weights)
    return jax.tree.map(lambda x: x.astype(dtype), guide)


def _fit_tails(guide: Guide, parameters: Array, weights: Array) -> Guide:
    """Match the median, the middle and each tail of the parameters' residuals."""
    d = len(parameters)
    shift, log_scale = _regression(guide, parameters, slice(d))
    residuals, mass = lax.sort_key_val(
        (parameters - shift) * jnp.exp(-log_scale), jnp.broadcast_to(weights, shift.shape)
    )
    levels = ndtr([-_TAIL_SCORE, -0.7, 0, 0.7, _TAIL_SCORE])
    ranks = jnp.sum(jnp.cumsum(mass, 1)[..., None] < levels, 1)
    quantiles = jnp.take_along_axis(residuals, ranks, 1, mode="clip")
    median, middle = quantiles[:, 2], jnp.maximum(quantiles[:, 3] - quantiles[:, 1], 0.1) / 1.4
    reach, scale = jnp.abs(quantiles[:, ::4] - median[:, None]) / _TAIL_SCORE, middle
    for _ in range(3):
        tails = jnp.clip((reach / scale[:, None] - 1) / _TAIL_SCORE, 0, 1) + _EXTRA_TAIL
        scale = middle / (1 + 0.7 * tails.mean(1))
    return guide._replace(
        shift=guide.shift.at[:d, 0].add(median * jnp.exp(guide.log_scale[:d, 0])),
        log_scale=guide.log_scale.at[:d, 0].add(jnp.log(_WIDER * scale)),
        tails=tails,
    )


def _ranked(violation: Array, steps_left: Array | int) -> Array:
    """Any earlier violation outranks a later one, since a run means nothing after its first."""
    graded = jnp.where(violation < 10, violation, 10) / 11
    return jnp.where(violation == 0, 0, jnp.asarray(steps_left, violation.dtype) + graded)


def _pairs(d: int) -> tuple[np.ndarray, ...]:
    return np.tril_indices(min(d, _CURVED))


def _needs(d: int) -> np.ndarray:
    """For each regressor, the last parameter that it depends on."""
    return np.concatenate([[-1], np.arange(d), _pairs(d)[0]])


def _regressors(center: Array, spread: Array, parameters: Array) -> Array:
    x = (parameters - center[:, None]) / spread[:, None]
    held, (i, j) = jnp.clip(x, -_REACH, _REACH), _pairs(len(center))
    return jnp.concatenate([jnp.ones((1, x.shape[1]), x.dtype), x, held[i] * held[j]])


def _regression(guide: Guide, parameters: Array, rows: Array | slice) -> tuple[Array, Array]:
    """The shift and log scale that the parameters give some rows."""
    regressors = _regressors(guide.center, guide.spread, parameters)
    linear = jnp.clip(regressors[: 1 + len(parameters)], -_REACH, _REACH)
    return guide.shift[rows] @ regressors, guide.log_scale[rows] @ linear


def _leading(center: Array, spread: Array, parameters: Array) -> Array:
    return jnp.clip((parameters - center[:, None]) / spread[:, None], -_REACH, _REACH)[:_CURVED]


def _bends(where: Array, prediction: Array, leading: Array) -> list[Array]:
    """Second-order regressors: the linear prediction times itself and the leading parameters.

    Tight data pin an innovation to a curved function of the state, whose gain varies with them.
    """
    p = (prediction - where[0]) * where[1]
    return [jnp.ones_like(p), p * jnp.clip(p, -_REACH, _REACH), *(p * x for x in leading)]


def _bent(bend: Array, prediction: Array, leading: Array) -> Array:
    terms = zip(bend[2:], _bends(bend[:2], prediction, leading), strict=True)
    return prediction + total(coefficient * term for coefficient, term in terms)


def _tail(guide: Guide, scores: Array) -> Array:
    return jnp.where(scores < 0, guide.tails[:, :1], guide.tails[:, 1:])


def _put(array: Array, value: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, row, 0)


def _log_ratio(guide: Guide, scores: Array, values: Array, log_scale: Array) -> Array:
    by_row, own = (
        0.5 * (scores - values) * (scores + values) + log_scale,
        scores[: len(guide.tails)],
    )
    widening = jnp.sum(jnp.log1p(2 * _tail(guide, own) * jnp.abs(own)), 0)
    return jnp.ones(len(by_row), by_row.dtype) @ by_row + widening
