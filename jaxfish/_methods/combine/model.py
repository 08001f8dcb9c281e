"""The level and gradient models of several indices, as NumPyro models."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Float
from numpyro import distributions as dist

from jaxfish._io.indices import read_indices
from jaxfish._methods.combine import series as shapes
from jaxfish._methods.combine.inputs import Layout, lay_out, linked_parts, read_settings
from jaxfish._methods.combine.series import Series
from jaxfish._methods.sites import pass_on, record
from jaxfish._runtime.errors import Findings


def combine(indices: object, **settings: object) -> Callable[[], Array]:
    """Several indices of one stock. Calling the model returns the combined index.

    ``settings`` are those of ``jaxfish.combine``, such as ``model`` and ``priors``. The model
    samples ``signal``: the log abundance of each year, or in the gradient model its ratio to the
    year before. The data are the site ``observed``: the logs of the scaled indices, or their
    ratios.

    Raises:
        InputError: If the table or a setting is wrong.
    """
    findings = Findings()
    chosen = read_settings({key: value for key, value in settings.items() if value is not None})
    table = read_indices(indices, findings, need_errors=False)
    findings.stop_if_any()
    layout = lay_out(table, chosen, findings)
    pass_on(findings)
    return partial(_model, layout)


def _model(layout: Layout) -> Array:
    arrays = layout.value, layout.se_log, 1.0 * layout.seen, 1.0 * (layout.years - layout.years[0])
    series = shapes.observed(layout.design, layout.priors, arrays)
    signal = (_gradient_model if layout.design.gradient else _level_model)(layout, series)
    parts = linked_parts(layout.seen, layout.design.gradient)
    index = shapes.scaled_index(layout.design, signal, parts)
    steps = shapes.yearly_steps(layout.years, parts)
    record({"index": index, "lambda": index[steps + 1] / index[steps]})
    return index


def _level_model(layout: Layout, series: Series) -> Float[Array, " year"]:
    """Levels are about their prior means, which cancel."""
    priors, design, (indices, years) = layout.priors, layout.design, series.value.shape
    series = Series._make(map(jnp.asarray, series))
    process_sd = _several("process_sd", dist.Uniform(0, priors.process_sd_max), indices)
    ramps = shapes.drift_design(series, priors, design)
    drift = ramps @ _several("drift_steps", dist.Normal(), ramps.shape[1])
    signal_sd = priors.nu_variance**0.5
    if design.mixture:
        signal_sd = numpyro.sample("signal_sd", dist.Uniform(0, signal_sd))
    signal = numpyro.sample("signal", dist.Normal(drift, signal_sd).to_event(1))
    levels = _several("log_catchability", dist.Normal(0, priors.chi_variance**0.5), indices)
    trends = _several("catchability_trend", dist.Normal(0, priors.trend_sd), len(design.trends))
    walk_sd = _several(
        "catchability_walk_sd", dist.Uniform(0, priors.walk_sd_max), len(design.walks)
    )
    walks = jnp.repeat(walk_sd, years - 1) * _several(
        "walk_steps", dist.Normal(), len(walk_sd) * (years - 1)
    )
    offset = shapes.offset_design(series, design) @ jnp.concatenate([levels, trends, walks])
    sd = jnp.sqrt(series.variance + process_sd[:, None] ** 2)
    if design.mixture:
        _observe_mixture(series, offset + signal, offset, sd, priors.uninformative)
    else:
        _observe(series.value, layout.seen, offset + signal, sd)
    return signal


def _gradient_model(layout: Layout, series: Series) -> Float[Array, " step"]:
    priors, informs = layout.priors, np.asarray(series.seen).any(1)
    value, variance, seen = (np.asarray(x)[informs] for x in series[:3])
    signal = _several("signal", dist.Uniform(priors.lambda_min, priors.lambda_max), value.shape[1])
    precision = dist.Gamma(priors.precision_shape, priors.precision_rate)
    of_sd = dist.TransformedDistribution(precision, dist.transforms.PowerTransform(-0.5))
    sd = jnp.sqrt(variance + _several("process_sd", of_sd, len(value))[:, None] ** 2)
    _observe(jnp.asarray(value), seen > 0, jnp.broadcast_to(signal, sd.shape), sd)
    return signal


def _several(name: str, prior: dist.Distribution, count: int) -> Array:
    return numpyro.sample(name, prior.expand([count]).to_event(1)) if count else jnp.zeros(0)


def _observe(value: Array, seen: np.ndarray, mean: Array, sd: Array) -> None:
    numpyro.sample("observed", dist.Normal(mean[seen], sd[seen]).to_event(1), obs=value[seen])


def _observe_mixture(
    series: Series, informed: Array, noise: Array, sd: Array, probability: float
) -> None:
    """Sum over which indices are noise. At least one must inform."""
    informs, is_noise = (
        jnp.log(prior) + jnp.sum(series.seen * dist.Normal(mean, sd).log_prob(series.value), 1)
        for prior, mean in ((1 - probability, informed), (probability, noise))
    )
    either = jnp.logaddexp(informs, is_noise)
    log_noise = -jnp.logaddexp(0, informs - is_noise)
    some_inform = -jnp.expm1(log_noise.sum())
    numpyro.factor("observed", either.sum() + jnp.log(some_inform))
    record({"p_uninformative": 1 + jnp.expm1(log_noise) / some_inform})
