"""``--method mode``: the posterior's mode, with intervals from the Laplace approximation."""

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import PyTree

from jaxfish._fits.ssra import mode_search, standard_tables
from jaxfish._fits.ssra.mode_search import Peak, Programs
from jaxfish._fits.ssra.sample import Linearized, Sample
from jaxfish._io.checklist import Check, rounded, warn_if
from jaxfish._runtime.engine import Engine
from jaxfish.inference._priors import Prior
from jaxfish.models._ssra.problem import Problem
from jaxfish.models._ssra.trajectory import stored_sizes

_PAIRS = 1023
_STEP = 0.05  # in SDs, of the differences that stand for derivatives
_SAME, _RIVAL = 0.1, 3.0  # gaps in log density from the best start


def run_mode(engine: Engine, problem: Problem) -> Sample:
    """The first draw is the mode. The rest follow the delta method, on the log of what is positive.

    Normal draws put through the model itself would leave the curved ridge on which the catches are
    taken, so that even their median would be off.
    """
    programs = Programs(engine, problem)
    first = mode_search.first_target(problem)
    engine.prepare(*programs.calls(first), standard_tables.call_for(engine, problem))
    peak = mode_search.search(programs, problem)
    aim, free = peak.target, problem.model.free
    noise = _STEP * np.random.default_rng(engine.seed).normal(size=(_PAIRS, len(aim.center)))
    pairs = np.stack([noise, -noise], 1).reshape(-1, noise.shape[1])
    near = programs.replay(
        aim.anchor, aim.position(np.r_[0 * pairs[:2], pairs]) * (1 - aim.held), 32
    )

    def extended(x: PyTree, logged: bool | np.ndarray = True) -> np.ndarray:
        if x.dtype.kind != "f":
            return x
        positive = logged & (x > 0).all(0)
        scaled = np.where(positive, np.log(np.where(positive, x, 1)), x).astype(float)
        slope = (scaled[::2] - scaled[1::2]) / (2 * _STEP)
        draws = scaled[0] + np.stack([slope, -slope], 1).reshape(x.shape)
        return np.where(positive, np.exp(draws.clip(max=80)), draws).astype(x.dtype)

    history, catch, few = jax.tree.map(extended, (near.history, near.catch, near.details))
    values = extended(
        near.values,
        np.arange(near.values.shape[1]) >= sum(stored_sizes(problem.model, problem.data)),
    )
    bounded = {
        name: prior.at_score(values[:, free.index(name)]).astype(values.dtype)
        for name, prior in problem.priors.items()
        if isinstance(prior, Prior)
    }
    history = history._replace(
        parameters=near.history.parameters | bounded,
        past=history.past._replace(deviations=extended(near.history.past.deviations, False)),
    )
    values, history, catch = jax.tree.map(lambda x: x[None], (values, history, catch))
    few = few._replace(curves=np.minimum(few.curves, np.maximum(near.details.curves[0], 1)))
    details, line = record(peak), Linearized(np.asarray(near.values), extended)
    return Sample(values, history, 1, _unknown, _unknown, None, None, details, catch, few, line)


def record(peak: Peak) -> dict[str, object]:
    """What each start found, for ``run.json``."""
    return {
        "coordinates": len(peak.target.center),
        "mode_converged": peak.converged,
        "start_gaps": (peak.ends.log_density.max() - peak.ends.log_density).tolist(),
        "start_depletions": peak.depletions.tolist(),
    }


def with_mode(summary: pd.DataFrame, posterior: xr.Dataset) -> pd.DataFrame:
    modes = [posterior[name].to_numpy()[0, 0].ravel() for name in summary["quantity"].unique()]
    return summary.assign(mode=np.concatenate(modes)).assign(
        mode=lambda x: x["mode"].where(x["median"].notna())
    )


def checks(problem: Problem, sample: Sample) -> list[Check]:
    held = ""
    if isinstance(prior := problem.priors["sigma_r"], Prior):
        median = rounded(float(prior.at_score(0.0)))
        held = f" A joint mode cannot estimate sigma_r: it is held at its prior's median, {median}."
    approximate = (
        f"These results are approximate: a mode, with Laplace intervals.{held} For advice, use "
        "--method hmc."
    )
    mode = Check("mode", "pass", "The gradient vanishes at the mode, which is a maximum.", True)
    if not sample.details["mode_converged"]:
        mode = Check(
            "mode",
            "fail",
            "No maximum was reached, which is usual where it lies on a bound. Use --method hmc.",
            True,
        )
    return [Check("approximate", "warn", approximate), mode, starts_check(sample)]


def starts_check(sample: Sample) -> Check:
    gaps, depletions = (np.array(sample.details[f"start_{x}"]) for x in ("gaps", "depletions"))
    agreeing, best = np.sum(gaps < _SAME), depletions[np.argmin(gaps)]
    rivals = (gaps >= _SAME) & (gaps < _RIVAL) & (np.abs(np.log(depletions / best)) > 0.02)
    text = f"{agreeing} of {len(gaps)} starts reach the best mode"
    if not rivals.any():
        rest = f", and the others are lower by up to {rounded(gaps.max())} in log density."
        lone = f"{text}{rest} There may be a better one: try another seed."
        return warn_if("starts", agreeing < 2, lone, text + (rest if agreeing < len(gaps) else "."))
    other = rounded(depletions[rivals][np.argmin(gaps[rivals])])
    return Check(
        "starts",
        "warn",
        f"{text}, with a last depletion of {rounded(best)}. Another fits nearly as well, with "
        f"{other}. Simplify the selectivities, or narrow their priors.",
    )


def _unknown(draws: np.ndarray) -> np.ndarray:
    return np.full(draws.shape[2:], np.nan)
