"""``--method mode``: the posterior's mode, with intervals from the Laplace approximation."""

from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, PyTree
from scipy.linalg import solve_triangular
from scipy.special import ndtri

from jaxfish._io.checklist import Check, rounded, warn_if
from jaxfish._runtime.engine import Engine
from jaxfish._workflows.contract import StockModel
from jaxfish._workflows.fit import derived, mode_search
from jaxfish._workflows.fit.programs import Programs
from jaxfish._workflows.fit.sample import Linearized, Sample
from jaxfish._workflows.fit.target import Target
from jaxfish.inference._expansion import Spread

_PAIRS = 1023
_EVEN = 1e-4  # in SDs: how far from even about the mode a pair of draws may be
_STEP = {64: 1e-5, 32: 0.05}  # by precision, in SDs: of the differences that stand for derivatives
_SAME, _RIVAL = 0.1, 3.0  # gaps in log density from the best start


def run_mode(engine: Engine, model: StockModel) -> Sample:
    """The first draw is the mode. The rest follow the delta method, on the log of what is positive.

    Normal draws put through the model itself would leave the curved ridge on which the catches are
    taken, so that even their median would be off.
    """
    programs = Programs(engine, model)
    later = derived.call_for(engine, model), *model.later_calls(engine, "mode")
    engine.prepare(*programs.calls(), *later)
    peak = mode_search.search(programs)
    target, size = peak.target, len(peak.target.center)
    step = _STEP[engine.precision] * np.sqrt(size)  # since the rounding errors of all axes add up
    spread = Spread._make(
        [target.center, target.frame, 0 * target.center, np.zeros(size), step, 1.0]
    )
    return linearized(programs, target, spread, peak.record())


def linearized(
    programs: Programs, target: Target, spread: Spread, details: dict[str, Any]
) -> Sample:
    """The first draw is the estimate."""
    engine, model = programs.engine, programs.model
    draws = partial(_by_delta_method, spread, _standard_noise(engine.seed, len(spread.bends)))
    near = programs.replay(target.data, np.asarray(spread.points() * (1 - target.held)))
    values, status = draws(near.values, model.logged_rows()), jax.tree.map(draws, near.status)
    status = status._replace(
        parameters=status.parameters | model.parameters_at(engine, values.T),
        past=status.past._replace(deviations=draws(near.status.past.deviations, False)),
    )
    return Sample(
        values[None],
        jax.tree.map(lambda x: x[None], status),
        details=details,
        linearized=Linearized(np.asarray(near.values), draws),
    )


def _standard_noise(seed: int, size: int) -> np.ndarray:
    """With exactly unit covariance, so that a standard error has no Monte Carlo error."""
    noise = np.random.default_rng(seed).normal(size=(max(_PAIRS, size + size // 4), size))
    return solve_triangular(np.linalg.cholesky(noise.T @ noise / len(noise)), noise.T, lower=True).T


def _by_delta_method(
    spread: Spread,
    noise: np.ndarray,
    x: PyTree,
    logged: bool | np.ndarray = True,
    most: int | None = None,
) -> np.ndarray:
    """Draws of an output, from its values at the ``spread``'s points."""
    noise = np.r_[0 * noise[:1], noise][: most and most // 2]
    shape = 2 * len(noise), *x.shape[1:]
    if x.dtype.kind != "f":
        return np.resize(x, shape)
    positive = logged & (x > 0).all(0)
    scaled = np.where(positive, np.log(np.where(positive, x, 1)), x).astype(float)
    middle, slopes = spread.summarized(scaled)
    change = np.tensordot(noise, slopes, 1)
    draws = middle + np.stack([change, -change], 1).reshape(shape)
    draws[:2] = middle  # even if a slope is not a number
    draws = np.where(positive, np.exp(draws.clip(max=80)), draws).astype(x.dtype)
    return np.where((x == x[0]).all(0), x[0], draws)


def with_mode(summary: pd.DataFrame, posterior: xr.Dataset) -> pd.DataFrame:
    """And with the delta method's standard error as the ``sd``."""
    each = (posterior[name].to_numpy()[0] for name in summary["quantity"].unique())
    draws = np.hstack([x.reshape(len(x), -1) for x in each]).astype(float)
    rows = summary.assign(mode=draws[0], sd=standard_errors(draws))
    rows.loc[rows["median"].isna(), ["mode", "sd"]] = np.nan
    with np.errstate(all="ignore"):  # where the draws are normal or lognormal, the bands are exact
        for scaled, back in ((np.log(draws), np.exp), (draws, np.asarray)):
            sd = np.sqrt(np.mean((scaled[2:] - scaled[0]) ** 2, 0))
            even = abs(scaled[2::2] + scaled[3::2] - 2 * scaled[0]).max(0) < _EVEN * sd
            for name, side in (("lower", -1), ("upper", 1)):
                band = back(scaled[0] + side * ndtri(0.975) * sd)
                rows[name] = rows[name].mask(even & rows["median"].notna(), band)
    return rows


def standard_errors(draws: Float[np.ndarray, "draw quantity"]) -> Float[np.ndarray, " quantity"]:
    """A pair of draws lies evenly about the mode, on whichever scale they were made."""
    mode, up, down = draws[0], draws[2::2], draws[3::2]
    with np.errstate(all="ignore"):
        logs = np.log(up / mode), np.log(down / mode)
        logged = abs(mode * sum(logs)).mean(0) < abs(up + down - 2 * mode).mean(0)
        slopes = np.where(logged, mode * (logs[0] - logs[1]), up - down) / 2
    return np.sqrt(np.mean(slopes**2, 0))


def checks(model: StockModel, sample: Sample) -> list[Check]:
    held = ""
    if model.first_target().held.any():
        held = "".join(
            f" A joint mode cannot estimate {name}: it is held at its prior's median, "
            f"{rounded(float(x[0, 0]))}."
            for name, x in sample.status.parameters.items()
            if name in ("sigma_r", "sigma_survival") and name not in model.fixed
        )
    approximate = (
        f"These results are approximate: a mode, with Laplace intervals.{held} For advice, use "
        "--method hmc."
    )
    mode = Check("mode", "pass", "The gradient vanishes at the mode, which is a maximum.", True)
    if not sample.details["mode_converged"]:
        cause = ", which is usual where it lies on a bound. Use --method hmc."
        if blamed := ", ".join(sample.details.get("unsettled", ())):
            cause = f". Most to blame: {blamed}. Fix them, or give them priors."
        mode = Check(
            "mode",
            "fail",
            f"No maximum was reached{cause}",
            True,
        )
    others = [starts_check(sample)] if model.phases is None else []
    if idle := ", ".join(sample.details.get("idle", ())):
        text = f"The objective does not depend on {idle}, which no standard error allows for."
        others.append(Check("idle_parameters", "warn", f"{text} Fix them, or give them priors."))
    return [Check("approximate", "warn", approximate), mode, *others]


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
