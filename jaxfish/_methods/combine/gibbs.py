"""One collapsed Gibbs sampler for both models, as a pure function that ``vmap`` can batch.

Both say that observation (i, t) is a yearly signal, plus an offset of index i, plus normal noise of
variance process_sd(i)^2 + sampling variance. The signal is integrated out of every update but its
own, so a tiny sampling error does not tie it to one index. Offsets are Gaussian, and drawn jointly.
Sizes that vary between data sets are padded, with ``seen`` at zero.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtr, ndtri

from jaxfish._cpu.logarithm import log32
from jaxfish._cpu.noise import normal, uniform
from jaxfish._methods.combine.inputs import Design, Priors
from jaxfish._methods.combine.series import Series, drift_design, offset_design, since_first
from jaxfish.inference import _scale_update as scale_update
from jaxfish.inference._scale_update import UNIFORMS, Proposal, candidates, chosen, pick

WARM_UP = 40  # sweeps
_FLAT = 1e3  # the SD that stands in for the gradient model's uniform prior, before truncation


class Draw(NamedTuple):
    signal: Array  # year: nu about its prior mean, or lambda
    log_process_sd: Array  # index
    informative: Array  # index: 1 or 0
    log_walk_sd: Array  # walk
    log_signal_sd: Array
    trend: Array
    offset: Array  # index, year


class _Tuning(NamedTuple):
    process: Proposal
    walk: Proposal
    signal: Proposal


def sample(
    key: Array,
    series: Series,
    priors: Priors,
    *,
    design: Design,
    chains: int,
    draws: int,
    thin: Any = 1,
) -> Draw:
    """Draws of shape (draw, chain, ...), but for ``offset``, which is the posterior mean."""
    (indices, years), dtype = series.value.shape, series.value.dtype
    walks, columns = len(design.walks), len(offset_design(series, design)[0, 0])
    columns += drift_design(series, priors, design).shape[1]
    signal_sd = _FLAT if design.gradient else jnp.sqrt(priors.nu_variance)
    # Chains start far apart, so that R-hat can see a failure to mix.
    start = jnp.log(
        0.6 * uniform(jax.random.fold_in(key, 0), (chains, indices + walks), dtype) ** 2
    )
    state = Draw(
        signal=jnp.zeros((chains, years), dtype),
        log_process_sd=jnp.minimum(start[:, :indices], jnp.log(priors.process_sd_max) - 0.1),
        informative=jnp.ones((chains, indices), dtype),
        log_walk_sd=start[:, indices:] + jnp.log(priors.walk_sd_max),
        log_signal_sd=jnp.full(chains, jnp.log(signal_sd), dtype),
        trend=jnp.zeros((chains, len(design.trends)), dtype),
        offset=jnp.zeros((chains, indices, years), dtype),
    )

    def tune(state: Draw) -> _Tuning:
        scales = state.log_process_sd, state.log_walk_sd, state.log_signal_sd
        return _Tuning(*map(scale_update.fit_proposal, scales))

    def step(number: Array, carry: Any) -> Any:
        state, tuning, kept = carry
        keys = jax.random.split(jax.random.fold_in(key, number + 1))
        uniforms = uniform(keys[0], (chains, 2 * indices + walks + 1, UNIFORMS), dtype)
        normals = normal(keys[1], (chains, years + indices + columns), dtype)
        state = jax.vmap(partial(_sweep, series, priors, design, tuning))(state, uniforms, normals)
        rate = jnp.where(number < WARM_UP, jnp.maximum(0.5 - number / WARM_UP, 0.15), 0).astype(
            dtype
        )
        tuning = jax.tree.map(lambda old, new: old + rate * (new - old), tuning, tune(state))
        slot = jnp.maximum(number - WARM_UP, 0) // thin
        put = partial(lax.dynamic_update_index_in_dim, index=slot, axis=0)
        offset = kept.offset + jnp.where(number < WARM_UP, 0, state.offset)
        return state, tuning, Draw._make([*map(put, kept[:-1], state[:-1]), offset])

    kept = Draw._make([*(jnp.zeros((draws, *x.shape), dtype) for x in state[:-1]), state.offset])
    tuning = tune(state)._replace(signal=Proposal(state.log_signal_sd[0] - 1, jnp.ones((), dtype)))
    *_, kept = lax.fori_loop(0, WARM_UP + draws * thin, step, (state, tuning, kept))
    return kept._replace(offset=kept.offset.mean(0) / (draws * thin))


def _sweep(
    series: Series,
    priors: Priors,
    design: Design,
    tuning: _Tuning,
    state: Draw,
    uniforms: Array,
    normals: Array,
) -> Draw:
    indices, years = series.value.shape
    for_indices, for_walks, for_signal = jnp.split(uniforms, [2 * indices, len(uniforms) - 1])
    signal_noise, level_noise, offset_noise = jnp.split(normals, [years, years + indices])
    if design.walks:
        state = _update_walk_sds(series, priors, design, tuning.walk, state, for_walks)
    drift = jnp.zeros_like(state.signal)
    if not design.gradient:
        state, drift = _draw_offsets(series, priors, design, state, offset_noise)
    by_index = for_indices.reshape(indices, 2, -1), level_noise, tuning.process
    state = _update_indices(series, priors, design, state, drift, by_index)
    precision, pull = _evidence(series, state)
    pull -= precision * drift
    if design.mixture:
        values, log_weights = candidates(state.log_signal_sd, tuning.signal, for_signal[0])
        prior = jnp.exp(2 * values)[:, None]
        inflation = 1 + prior * precision
        log_weights += 0.5 * jnp.sum(prior * pull**2 / inflation - log32(inflation), 1)
        log_weights += _uniform_sd(values, jnp.sqrt(priors.nu_variance))
        state = state._replace(log_signal_sd=chosen(pick(log_weights, for_signal[0]), values))
    variance = 1 / (precision + jnp.exp(-2 * state.log_signal_sd))
    mean, sd = drift + pull * variance, jnp.sqrt(variance)
    if design.gradient:
        side, low, high = _truncation(priors, mean, sd)
        signal_noise = side * ndtri(low + ndtr(signal_noise) * (high - low))
        return state._replace(
            signal=jnp.clip(mean + sd * signal_noise, priors.lambda_min, priors.lambda_max)
        )
    return state._replace(signal=mean + sd * signal_noise)


def _weights(series: Series, state: Draw) -> Array:
    return series.seen / (series.variance + jnp.exp(2 * state.log_process_sd)[:, None])


def _evidence(series: Series, state: Draw, counted: Array | float = 1.0) -> tuple[Array, Array]:
    """By year, the precision that the indices give the signal, and that times their estimate."""
    weights, counted = _weights(series, state), state.informative * counted
    return counted @ weights, counted @ (weights * (series.value - state.offset))


def _uniform_sd(log_sd: Array, upper: Array | float) -> Array:
    return jnp.where(log_sd <= jnp.log(upper), log_sd, -jnp.inf)


def _truncation(priors: Priors, mean: Array, sd: Array) -> tuple[Array, Array, Array]:
    """Normal probabilities at lambda's limits, mirrored if need be into the accurate lower tail."""
    side = jnp.where(2 * mean < priors.lambda_min + priors.lambda_max, -1, 1).astype(mean.dtype)
    ends = side * (priors.lambda_min - mean) / sd, side * (priors.lambda_max - mean) / sd
    return side, ndtr(jnp.minimum(*ends)), ndtr(jnp.maximum(*ends))


def _update_indices(
    series: Series, priors: Priors, design: Design, state: Draw, drift: Array, inputs: Any
) -> Draw:
    """Each index's process SD and level in turn, given what the others say about the signal."""
    prior_precision = jnp.exp(-2 * state.log_signal_sd)
    # Sums without index i come from those before and after it: subtracting it would lose digits.
    weights = _weights(series, state) * state.informative[:, None]
    terms = jnp.stack([weights, weights * (series.value - state.offset)], 1)
    count = len(terms)
    later = jnp.tensordot(np.triu(np.ones((count, count), terms.dtype), 1), terms, 1)
    present = jnp.max(series.seen, 1)

    def update(carry: Any, inputs: Any) -> tuple[Any, Any]:
        earlier, informants = carry
        (value, variance, seen), (log_sd, was, offset, after, counts), (u, noise, proposal) = inputs
        precision, pull = earlier + after
        precision, pull = precision + prior_precision, pull + prior_precision * drift
        values, log_weights = candidates(log_sd, proposal, u[0])
        loading = jnp.ones_like(values)
        informants -= was * counts
        if design.mixture:
            loading = jnp.append(was, u[1, 1:] < 0.5).astype(values.dtype)
            against = jnp.where(informants > 0, priors.uninformative, 0)  # one index must inform
            log_weights += jnp.log(jnp.where(loading > 0, 1 - priors.uninformative, against))
        own = variance + jnp.exp(2 * values)[:, None]
        total = own + loading[:, None] / precision
        error = value - offset - loading[:, None] * pull / precision
        log_weights -= 0.5 * (error**2 / total + log32(total)) @ seen
        if design.gradient:
            combined = precision + seen / own
            _, low, high = _truncation(
                priors, (pull + seen * value / own) / combined, combined**-0.5
            )
            log_weights += log32(high - low) @ seen
            log_weights -= 2 * priors.precision_shape * values + priors.precision_rate * jnp.exp(
                -2 * values
            )
            log_weights = jnp.where(jnp.abs(values) < 30, log_weights, -jnp.inf)
            mask = pick(log_weights, u[0])
        else:
            # The level chi is the offset's first element, since trends and walks start at zero.
            level_precision = (1 / total) @ seen + 1 / priors.chi_variance
            level_pull = (error / total) @ seen - offset[0] / priors.chi_variance
            log_weights += 0.5 * (level_pull**2 / level_precision - log32(level_precision))
            mask = pick(log_weights + _uniform_sd(values, priors.process_sd_max), u[0])
            offset += chosen(
                mask, (level_pull + noise * jnp.sqrt(level_precision)) / level_precision
            )
        log_sd, now = chosen(mask, values), chosen(mask, loading)
        weight = now * seen / (variance + jnp.exp(2 * log_sd))
        earlier += jnp.stack([weight, weight * (value - offset)])
        return (earlier, informants + now * counts), (log_sd, now, offset)

    own = state.log_process_sd, state.informative, state.offset, later, present
    first = jnp.zeros_like(terms[0]), state.informative @ present
    _, (log_sd, informative, offset) = lax.scan(update, first, (series[:3], own, inputs))
    return state._replace(log_process_sd=log_sd, informative=informative, offset=offset)


def _draw_offsets(
    series: Series, priors: Priors, design: Design, state: Draw, noise: Array
) -> tuple[Draw, Array]:
    """All offsets and the drift at once, with the rest of the signal integrated out."""
    (indices, years), trends = series.value.shape, len(design.trends)
    weights = _weights(series, state)
    linked = weights * state.informative[:, None]
    variance = 1 / (linked.sum(0) + jnp.exp(-2 * state.log_signal_sd))
    estimate = variance * jnp.sum(linked * series.value, 0)
    gradient = weights * series.value - linked * estimate
    prior = jnp.full(indices, 1 / priors.chi_variance)
    if trends or design.walks:
        x = offset_design(series, design)
        through_signal = jnp.einsum("it,itq->qt", linked, x)
        direct = jnp.einsum("itq,it,itr->qr", x, weights, x)
        right = jnp.einsum("it,itq->q", gradient, x)
        steps = jnp.repeat(jnp.exp(-2 * state.log_walk_sd), years - 1)
        prior = jnp.concatenate([prior, jnp.full(trends, priors.trend_sd**-2), steps])
    else:
        through_signal, direct, right = linked, jnp.diag(weights.sum(1)), gradient.sum(1)
    precision = direct - (through_signal * variance) @ through_signal.T
    # The last term keeps rounding from breaking the factorization when a CV is tiny.
    ridge = prior + 8 * jnp.finfo(prior.dtype).eps * jnp.diag(direct)
    precision += jnp.diag(ridge)
    ramps = drift_design(series, priors, design)
    if count := ramps.shape[1]:
        seen_through = ramps * (variance * jnp.exp(-2 * state.log_signal_sd))[:, None]
        across, own = through_signal @ seen_through, ramps.T * linked.sum(0) @ seen_through
        own += jnp.eye(count, dtype=own.dtype)
        precision = jnp.block([[precision, across], [across.T, own]])
        right = jnp.append(right, jnp.sum(linked * series.value, 0) @ seen_through)
    root = lax.linalg.cholesky(precision, symmetrize_input=False)
    coefficients = solve_triangular(
        root, solve_triangular(root, right, lower=True) + noise, lower=True, trans=1
    )
    coefficients, drift = coefficients[: len(prior)], ramps @ coefficients[len(prior) :]
    if trends or design.walks:
        trend = coefficients[indices : indices + trends]
        return state._replace(offset=x @ coefficients, trend=trend), drift
    return state._replace(offset=jnp.broadcast_to(coefficients[:, None], weights.shape)), drift


def _update_walk_sds(
    series: Series, priors: Priors, design: Design, proposal: Proposal, state: Draw, uniforms: Array
) -> Draw:
    """Each walk's SD, with the walk integrated out by a Kalman filter. Offsets are redrawn next."""
    rows = np.array(design.walks)
    since = jnp.stack([since_first(series, i) for i in design.walks])
    slopes = (
        jnp.zeros(len(series.value), since.dtype).at[np.array(design.trends, int)].set(state.trend)
    )
    known = (
        state.offset[rows, :1]
        + slopes[rows, None] * since
        + state.informative[rows, None] * state.signal
    )
    values, log_weights = candidates(state.log_walk_sd, proposal, uniforms.T)
    step_variance = jnp.exp(2 * jnp.minimum(values, 5))

    def update(carry: Any, year: Any) -> tuple[Any, Array]:
        (mean, variance), (residual, weight, gap) = carry, year
        variance += gap * step_variance
        inflation, error = 1 + weight * variance, residual - mean
        term = -0.5 * (weight * error**2 / inflation + log32(inflation))
        return (mean + weight * variance * error / inflation, variance / inflation), term

    by_year = series.value[rows] - known, _weights(series, state)[rows], jnp.diff(since, prepend=0)
    _, terms = lax.scan(update, (jnp.zeros_like(values),) * 2, [x.T for x in by_year])
    log_weights += terms.sum(0) + _uniform_sd(values, priors.walk_sd_max)
    return state._replace(log_walk_sd=chosen(pick(log_weights, uniforms.T), values))
