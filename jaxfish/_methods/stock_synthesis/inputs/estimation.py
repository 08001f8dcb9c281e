"""The priors of a control file, and the coordinates in which its parameters are estimated."""

from dataclasses import replace

import numpy as np
from scipy.special import logit

from jaxfish._methods.stock_synthesis.design import Coordinates
from jaxfish._methods.stock_synthesis.inputs.files import Files
from jaxfish._methods.stock_synthesis.inputs.table import Line
from jaxfish._methods.stock_synthesis.priors import Priors, priors_of
from jaxfish._runtime.errors import InputError

_SOFT = 1e-3  # the power of a soft bound's symmetric beta
_OFF_THE_BOUND = 1e-5  # as a share of the range, since a start on a bound has no gradient


def estimated(files: Files) -> np.ndarray:
    """The indices of the parameters that are."""
    control = files.control
    return np.flatnonzero((control.phases >= 0) & [not x.set_by_data for x in control.lines])


def priors_in(files: Files) -> tuple[Priors, Priors]:
    """Those that count, and the soft bounds of selectivity."""
    control, every = files.control, files.starter.all_priors
    counted = [
        (k, x)
        for k, x in enumerate(control.lines)
        if x.family > 0
        and (control.phases[k] > 0 or every)
        and not (x.family in (3, 4) and x.low <= 0)
    ]
    faults = [
        _fault(line, files.values[k], control.phases[k] >= 0, False)
        for k, line in enumerate(control.lines)
    ]
    faults += [_fault(line, files.values[k], False, True) for k, line in counted]
    lines = [*control.lines, *(line for _, line in counted)]
    if problems := [
        f"{control.words.at(x.line)}: {x.label} {text}"
        for x, text in zip(lines, faults, strict=True)
        if text
    ]:
        raise InputError(*problems)
    soft = [
        (k, replace(x, family=1, prior_sd=_SOFT))
        for k, x in enumerate(control.lines)
        if x.section == "selparm" and x.phase > 0 and files.starter.soft_bounds
    ]
    return priors_of(counted), priors_of(soft)


def coordinates_of(files: Files, main: np.ndarray, idle: np.ndarray, sampled: bool) -> Coordinates:
    """``main`` are the indices of the main recruitment deviations. ``idle`` ones do not move."""
    indices, control = estimated(files), files.control
    lines = [control.lines[k] for k in indices]
    low, high = np.array([(x.low, x.high) for x in lines], float).reshape(-1, 2).T
    share = np.clip(
        (files.values[indices] - low) / (high - low), _OFF_THE_BOUND, 1 - _OFF_THE_BOUND
    )
    by_sine = np.array([x.section != "F_rate" and not sampled for x in lines], bool)
    location = np.where(
        by_sine,
        np.arcsin(2 * share - 1),
        logit(np.clip(share, 100 * _OFF_THE_BOUND, 1 - 100 * _OFF_THE_BOUND)),
    )
    centered = 1.0 * np.isin(indices, main) * (control.recruits.kind == 1 and not sampled)
    return Coordinates._make(
        [files.values, indices, low, high, location, by_sine, ~np.isin(indices, idle), centered]
    )


def _fault(line: Line, value: float, is_estimated: bool, has_prior: bool) -> str:
    bounds, inside = f"{line.low:g} and {line.high:g}", line.low <= value <= line.high
    needs_range = (is_estimated and not line.set_by_data) or (has_prior and line.family < 3)
    if needs_range and line.low >= line.high:
        return f"needs bounds in order, not {bounds}."
    if needs_range and not inside and (line.section != "recdev1" or value == line.initial):
        return f"starts at {value:g}, outside its bounds of {bounds}. Move it inside."
    if has_prior and line.prior_sd <= 0:
        return "has a prior, whose SD must be above zero."
    undefined = {2: not line.low < line.prior < line.high, 5: min(line.prior, value) <= 0}
    if has_prior and undefined.get(line.family, line.family in (3, 4) and value <= 0):
        return "has a prior that is not defined at its mean or at its value."
    return ""
