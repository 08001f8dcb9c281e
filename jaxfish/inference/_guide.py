"""A fitted change of variables under which the posterior is close to a standard normal.

Each parameter, and then each innovation, is a standard normal score that is shifted, scaled and
skewed by a regression on what came before it. For an innovation that includes the model's current
state, so the guide acts as a feedback controller: it steers a perturbed run back to where the data
put it. The map is triangular, so it has an exact density whatever its coefficients are. A poor fit
only slows the sampler down. Like the random numbers that it transforms, it is float32 in any run.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxfish._cpu import loops
from jaxfish._cpu.rows import total
from jaxfish.inference._sequential import Likelihood, SequentialModel
from jaxfish.inference._settings import SETTINGS

_SCALE_TERMS = 3  # how many of ``terms`` the log scale depends on


class Rows(NamedTuple):
    """Coefficients, with a row for each parameter and then one for each innovation."""

    center: Float[Array, "row regressor"]  # the parameters, then the state's features
    gain: Float[Array, "row regressor"]  # gives the linear prediction, in its own SDs
    per_driver: Float[Array, " row"]  # one over the standard deviation of the first feature
    shift: Float[Array, "row term"]
    log_scale: Float[Array, "row scale_term"]
    middle: Float[Array, " row"]  # of the value, which ``skewed`` takes from here in ``width``s
    width: Float[Array, " row"]
    skew: Float[Array, " row"]


class Guide(NamedTuple):
    rows: Rows
    tails: Float[Array, "parameter 2"]  # by side: a score z becomes z (1 + tail |z|)


class Path(NamedTuple):
    """A run of the model, and what fitting a guide needs from it."""

    values: Float[Array, "row particle"]  # the parameters, then the innovations
    features: Float[Array, "row feature particle"]
    likelihood: Likelihood
    log_ratio: Float[Array, " particle"]  # the prior's density over the guide's


def identity(model: SequentialModel, data: PyTree) -> Guide:
    """The guide whose draws are those of the prior."""
    d = model.parameters
    count = d + len(jax.tree.leaves(model.observations(data))[0]) - model.lead_in
    shapes = *[(d + model.feature_count,)] * 2, (), (5,), (_SCALE_TERMS,), (), (), ()
    rows = Rows._make(np.empty((count, *shape)) for shape in shapes)
    return identity_like(Guide._make([rows, np.empty((d, 2))]))


def identity_like(guide: Guide) -> Guide:
    zero: Guide = jax.tree.map(lambda x: np.zeros(x.shape, np.float32), guide)
    return zero._replace(rows=zero.rows._replace(width=zero.rows.width + 1))


def follow(model: SequentialModel, data: PyTree, guide: Guide, scores: Array) -> Path:
    """Run the model from standard normal ``scores``, of shape (row, particle)."""
    observations, d = model.observations(data), model.parameters
    by_step = jax.tree.leaves(observations)[0]
    steps, zero = len(by_step), jnp.zeros_like(scores[0])
    widened = scores[:d] * (1 + _tail(guide, scores[:d]) * jnp.abs(scores[:d]))

    def set_parameter(carry: tuple[Array, Array], row: Array) -> tuple[Any, None]:
        parameters, log_slope = carry
        own = _pick(guide.rows, row)
        prediction = predict(own.center[:d], own.gain[:d], parameters)
        value, more = _place(own, prediction, zero, widened[row])
        return (_put(parameters, value, row), log_slope + more), None

    parameters, log_slope = scores[:d], zero
    if d:
        (parameters, log_slope), _ = loops.scan(set_parameter, (parameters, zero), jnp.arange(d), d)
    state, violation = model.start(data, parameters.astype(by_step.dtype))

    def step(carry: Any, inputs: Any) -> tuple[Any, None]:
        state, so_far, log_slope, values, features = carry
        number, observed = inputs
        # Lead-in steps ignore their innovation, and the first real one overwrites their record.
        row = d + jnp.maximum(number - model.lead_in, 0)
        own, now = _pick(guide.rows, row), jnp.stack(model.features(data, state))
        prediction = predict(own.center, own.gain, [*parameters, *now])
        innovation, more = _place(own, prediction, _driver(own, now[0], d), scores[row])
        state, likelihood = model.step(data, state, innovation.astype(by_step.dtype), observed)
        violation = jnp.maximum(so_far.violation, _ranked(likelihood.violation, steps - 1 - number))
        return (
            state,
            Likelihood(so_far.log_likelihood + likelihood.log_likelihood, violation),
            log_slope + jnp.where(number < model.lead_in, 0, more),
            _put(values, innovation, row),
            _put(features, now, row),
        ), None

    first = (
        state,
        Likelihood(jnp.zeros_like(violation), _ranked(violation, steps)),
        log_slope,
        scores.at[:d].set(parameters),
        jnp.zeros((len(scores), model.feature_count, len(zero)), jnp.float32),
    )
    (_, likelihood, log_slope, values, features), _ = loops.scan(
        step, first, (jnp.arange(steps), observations), model.steps_at_once(data)
    )
    return Path(values, features, likelihood, _log_ratio(guide, scores, values, log_slope))


def invert(guide: Guide, path: Path) -> tuple[Array, Array]:
    """The scores from which ``guide`` gives ``path``, and its log ratio under that guide."""
    d = len(guide.tails)

    def one(own: Rows, value: Array, features: Array) -> tuple[Array, Array]:
        prediction = predict(own.center, own.gain, [*path.values[:d], *features])
        shift, log_scale = _location(own, prediction, _driver(own, features[0], d))
        level, slope = skewed((value - own.middle) / own.width, own.skew)
        return (level - shift) * jnp.exp(-log_scale), log_scale + jnp.log(own.width / slope)

    scores, log_slopes = jax.vmap(one)(guide.rows, path.values, path.features)
    wide = scores[:d]
    scores = scores.at[:d].set(
        2 * wide / (1 + jnp.sqrt(1 + 4 * _tail(guide, wide) * jnp.abs(wide)))
    )
    return scores, _log_ratio(guide, scores, path.values, log_slopes.sum(0))


def predict(center: Array, gain: Array, regressors: Any) -> Array:
    """The linear prediction. It is bounded, or a crashed stock would get absurdly many recruits."""
    prediction = total((x - c) * g for x, c, g in zip(regressors, center, gain, strict=True))
    return jnp.clip(prediction, -SETTINGS.farthest, SETTINGS.farthest)


def terms(prediction: Array, driver: Array) -> list[Array]:
    """What a row's shift is linear in. Tight data pin a value to a curved function of the state."""
    return [jnp.ones_like(driver), driver, prediction, prediction * prediction, prediction * driver]


def scale_terms(prediction: Array, driver: Array) -> list[Array]:
    return terms(prediction, driver)[:_SCALE_TERMS]


def skewed(x: Array, skew: Array) -> tuple[Array, Array]:
    """A hyperbola whose slope goes from 1 - skew to 1 + skew, and that slope.

    Recruits add to a stock, so the data cut off a deviation's upper side sooner than its lower.
    """
    radius = jnp.sqrt(1 + x * x)
    return x + skew * radius, 1 + skew * x / radius


def _place(own: Rows, prediction: Array, driver: Array, score: Array) -> tuple[Array, Array]:
    """One row's value, and the log of d(value) / d(score)."""
    shift, log_scale = _location(own, prediction, driver)
    level, squeeze = shift + jnp.exp(log_scale) * score, 1 - own.skew**2
    radius, stretch = jnp.sqrt(level * level + squeeze), own.width / squeeze
    slope = stretch * (1 - own.skew * level / radius)
    return own.middle + stretch * (level - own.skew * radius), log_scale + jnp.log(slope)


def _location(own: Rows, prediction: Array, driver: Array) -> tuple[Array, Array]:
    shift = total(map(jnp.multiply, own.shift, terms(prediction, driver)))
    return shift, total(map(jnp.multiply, own.log_scale, scale_terms(prediction, driver)))


def _driver(own: Rows, feature: Array, parameters: int) -> Array:
    return (feature - own.center[parameters]) * own.per_driver


def _ranked(violation: Array, steps_left: Array | int) -> Array:
    """Any earlier violation outranks a later one, since a run means nothing after its first."""
    graded = jnp.where(violation < 10, violation, 10) / 11
    return jnp.where(violation == 0, 0, jnp.asarray(steps_left, violation.dtype) + graded)


def _tail(guide: Guide, scores: Array) -> Array:
    return jnp.where(scores < 0, guide.tails[:, :1], guide.tails[:, 1:])


def _pick(rows: Rows, row: Array) -> Rows:
    return Rows._make(
        lax.dynamic_index_in_dim(x, row, keepdims=False, allow_negative_indices=False) for x in rows
    )


def _put(array: Array, value: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, row, 0, allow_negative_indices=False)


def _log_ratio(guide: Guide, scores: Array, values: Array, log_slope: Array) -> Array:
    own = scores[: len(guide.tails)]
    log_slope += jnp.sum(jnp.log1p(2 * _tail(guide, own) * jnp.abs(own)), 0)
    # A product with a vector is vectorized on the CPU, where a sum over the first axis is not.
    halves = jnp.full(len(scores), 0.5, scores.dtype)
    return halves @ ((scores - values) * (scores + values)) + log_slope
