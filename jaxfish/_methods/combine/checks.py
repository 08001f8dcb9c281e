"""Whether the data, and not the priors, set the combined index."""

from collections.abc import Iterator

import numpy as np

from jaxfish._io.checklist import Check, warn_if
from jaxfish._methods.combine import series as combine_series
from jaxfish._methods.combine.gibbs import Draw
from jaxfish._methods.combine.inputs import Layout, Priors

_SMOOTHED_YEARS = 5
_LEAST_LOSS = np.log(1.25)
_PILED_UP = 0.25  # the share of draws in the last tenth of a prior's range


def linkage(layout: Layout, parts: np.ndarray) -> Check:
    groups = [
        f"{', '.join(np.array(layout.names)[layout.seen[:, parts == k].any(1)])} "
        f"({layout.years[parts == k].min()}-{layout.years[parts == k].max()})"
        for k in range(parts.max() + 1)
    ]
    return warn_if(
        "linkage",
        len(groups) > 1,
        f"These share no {'gradient' if layout.design.gradient else 'year'}, so their levels "
        f"cannot be linked by the data, but only by the prior: {'; '.join(groups)}. Each part is "
        "scaled to mean 1 and named apart in index.csv. Do not compare levels between parts.",
        "Overlapping years link all the indices.",
    )


def trend_checks(
    layout: Layout, draws: Draw, parts: np.ndarray, log_index: np.ndarray
) -> list[Check]:
    """``log_index`` has draws for the years that are in a part."""
    verdicts, gradient = _at_limits(layout, draws), layout.design.gradient
    cause = (
        "but the product of the gradients gives {:.3g}, since their small biases add up. Use the "
        "level model for an index."
        if gradient
        else "but the priors on nu and chi hold the result to {:.3g}. " + _remedy(layout.priors)
    )
    lost = [
        f"From about {early} to {late} the indices change by a factor of {data:.3g}, "
        + cause.format(result)
        for early, late, data, result in _departures(layout, draws, parts, log_index)
    ]
    if not gradient:
        verdicts = lost + verdicts
    checks = [warn_if("priors", verdicts, " ".join(verdicts), "No prior holds the index back.")]
    if gradient and lost:
        checks.append(Check("trend", "warn", " ".join(lost)))
    return checks


def _least_squares(layout: Layout, draws: Draw) -> np.ndarray:
    """The log index that has the fit's weights and drifts in catchability, and no prior."""
    series = combine_series.levels(
        layout.value, layout.se_log, layout.seen, layout.years, layout.priors
    )
    process = np.exp(2 * np.median(draws.log_process_sd, (0, 1)))[:, None]
    informs = draws.informative.mean((0, 1))[:, None] + 1e-9
    weights = informs * layout.seen / (np.asarray(series.variance) + process)
    value = np.asarray(series.value)
    if not layout.design.gradient:
        value = value - draws.offset
    share = weights / weights.sum(0)
    by_year = (share * value).sum(0)
    normal = np.diag(weights.sum(1)) - weights @ share.T
    return by_year - np.linalg.lstsq(normal, (weights * (value - by_year)).sum(1), 1e-12)[0] @ share


def _departures(
    layout: Layout, draws: Draw, parts: np.ndarray, log_index: np.ndarray
) -> Iterator[tuple[int, int, float, float]]:
    """In each part, two years between which the data and the result change very differently."""
    free, years = _least_squares(layout, draws)[parts >= 0], layout.years[parts >= 0]
    for own in (np.flatnonzero(parts[parts >= 0] == k) for k in range(parts.max() + 1)):
        # Shrinking one noisy year is the model's job. Only what lasts for several is a trend.
        width = min(_SMOOTHED_YEARS, max(len(own) // 3, 1))
        running = sum(np.eye(len(own), len(own) - width + 1, -k) for k in range(width)) / width
        result, data = log_index[..., own] @ running, free[own] @ running
        gap = data - result.mean((0, 1))
        first, last = sorted((np.argmin(gap), np.argmax(gap)))
        change = result[..., last] - result[..., first]
        if np.ptp(gap) > max(_LEAST_LOSS, change.std()):
            early, late = years[own[[first + width // 2, last + width // 2]]]
            yield early, late, np.exp(data[last] - data[first]), np.exp(change.mean())


def _remedy(priors: Priors) -> str:
    if priors.nu_drift_variance is None or priors.chi_variance < 10:
        return "Use the default priors, which follow a trend."
    return "Compare with a larger nu_drift_variance and nu_variance."


def _at_limits(layout: Layout, draws: Draw) -> list[str]:
    priors, design, names = layout.priors, layout.design, np.array(layout.names)
    if design.gradient:
        series = combine_series.gradients(layout.value, layout.se_log, layout.seen, layout.years)
        ratios = np.ma.median(np.ma.array(series.value, mask=~np.asarray(series.seen)), 0)
        ratios, steps = ratios.filled(np.nan)[None, None], layout.years[:-1]
        pressed = [
            ("lambda_min", "Lower", steps, ratios < priors.lambda_min),
            ("lambda_max", "Raise", steps, ratios > priors.lambda_max),
        ]
    else:
        walks, trends = names[list(design.walks)], names[list(design.trends)]
        pressed = [
            (key, "Raise", labels, size > limit * getattr(priors, key))
            for key, labels, size, limit in (
                ("process_sd_max", names, np.exp(draws.log_process_sd), 0.9),
                ("walk_sd_max", walks, np.exp(draws.log_walk_sd), 0.9),
                ("trend_sd", trends, np.abs(draws.trend), 3),
            )
        ]
    return [
        f"The prior's {key} binds for {', '.join(map(str, labels[binds]))}. {verb} it."
        for key, verb, labels, beyond in pressed
        if (binds := beyond.mean((0, 1)) > _PILED_UP).any()
    ]
