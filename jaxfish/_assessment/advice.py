"""``jaxfish.advise``: catch advice and projections from a finished SSRA."""

import os
from dataclasses import replace
from functools import partial
from typing import Annotated, Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree
from pydantic import Field, model_validator

from jaxfish._assessment import advice_checks, projection
from jaxfish._assessment.projection import (
    CONSTANT_CATCH,
    CONSTANT_F,
    CONTROL_RULE,
    Future,
    Rules,
    Targets,
)
from jaxfish._fits.ssra import sensitivity
from jaxfish._fits.ssra.stored import stored_problem, stored_values
from jaxfish._inputs.ssra import fleet_mix
from jaxfish._io.config import Fraction, NonNegative, Positive, Section, Whole, validate
from jaxfish._results.result import Result, load
from jaxfish._runtime.engine import Engine
from jaxfish.models._ssra.padding import with_draws
from jaxfish.models._ssra.problem import Problem
from jaxfish.models._ssra.trajectory import stored_sizes

DRAWS = 4096
PIECE = 1024
_CATCH_MULTIPLES = (0, 0.5, 0.75, 1, 1.25, 1.5)


class Settings(Section):
    years: Annotated[Whole, Field(ge=1, le=200)] = 10
    p_star: Annotated[Positive, Field(le=0.5)] = 0.4
    catches: Annotated[list[NonNegative], Field(min_length=1, max_length=50)] | None = None
    f_multipliers: Annotated[list[NonNegative], Field(max_length=20)] = [0.75, 1.0]
    spr: Annotated[list[Annotated[Positive, Field(lt=1)]], Field(max_length=10)] = [0.3, 0.4]
    overfished_threshold: Annotated[Positive, Field(le=2)] = 1.0
    control_rule: tuple[Fraction, Fraction] = (0.1, 0.4)

    @model_validator(mode="after")
    def _ordered(self) -> "Settings":
        if self.control_rule[0] >= self.control_rule[1]:
            raise ValueError("control_rule is reversed. Put the lower depletion first")
        return self


def advise(
    fit: Result | str | os.PathLike[str],
    *,
    reset: bool = False,
    seed: int = 0,
    precision: int = 64,
    device: str = "auto",
    quiet: bool = True,
    **settings: Any,
) -> Result:
    """Add catch advice and projections to a finished SSRA, without refitting it.

    Args:
        fit: A result of ``ssra`` or ``assess``, or its folder.
        reset: Whether to start from the default settings, and not from those of earlier advice.
        **settings: The keys of an assessment's ``[advice]`` section.

    Raises:
        InputError: If the result holds no SSRA, or a setting is wrong.
    """
    result = fit if isinstance(fit, Result) else load(fit)
    earlier = {} if reset else result.run.get("advice", {}).get("settings", {})
    defaults = Settings().model_dump(mode="json")
    carried = {k: v for k, v in earlier.items() if k not in settings and v != defaults.get(k)}
    chosen = validate(carried | settings, Settings, "advice")
    advised = with_advice(result, chosen, Engine(seed, precision, device, quiet))
    return replace(advised, checks=advised.checks + advice_checks.carried_over_checks(carried))


def calls_for(problem: Problem, settings: Settings, engine: Engine) -> list[partial[Any]]:
    """Those that ``with_advice`` will most likely make, for ``Engine.prepare``."""
    model, rows = problem.model, sum(stored_sizes(problem.model, problem.data))
    rows += problem.data.years.catch.size * bool(model.at_age)
    catches = len(set(settings.catches)) if settings.catches else len(_CATCH_MULTIPLES) + 1
    count = catches + len(set(settings.f_multipliers)) + 1
    blanks: PyTree = (
        with_draws(problem.data, np.zeros((rows, PIECE))),
        np.ones(len(settings.spr)),
        (Rules._make([np.ones(count, int), np.ones(count)]), np.ones(2)),
    )
    (data, values), sprs, rules = engine.cast(blanks)
    start = partial(
        projection.start, engine.key(), data, values, sprs, model=model, years=settings.years
    )
    first = engine.compile(start.func, *start.args, **start.keywords).out_info
    return [start, partial(projection.project, data, first, *rules, model=model)]


def with_advice(result: Result, settings: Settings, engine: Engine) -> Result:
    problem = stored_problem(result)
    model, (data, values) = problem.model, with_draws(problem.data, stored_values(result))
    data = engine.cast(data)
    chosen = chosen_draws(values.shape[1], engine.seed)
    pieces, sprs = (
        np.split(engine.cast(values[:, chosen]), DRAWS // PIECE, axis=1),
        engine.cast(np.array(settings.spr, float)),
    )
    starts = engine.map(
        lambda k: engine.call(
            projection.start,
            engine.key(5, k),
            data,
            pieces[k],
            sprs,
            model=model,
            years=settings.years,
        ),
        range(len(pieces)),
    )
    targets, depletion = _joined([(one.targets, one.depletion) for one in starts])
    last = {
        name: result.posterior[name].to_numpy()[..., -1].ravel()[chosen] for name in ("ssb", "f")
    }
    year = int(problem.years[-1]) + 1
    advice = _advice_table(settings, targets, depletion, last, year)
    ofl, abc = advice.query("basis == 'msy'").set_index("quantity")["value"][["ofl", "abc"]]
    catch = problem.inputs.catch
    recent = catch_in_weight(problem, result)[fleet_mix.open_years(catch)[-1]] or abc
    catches = sorted(set(settings.catches or [m * recent for m in _CATCH_MULTIPLES] + [abc]))
    scenarios = [("constant_catch", CONSTANT_CATCH, level) for level in catches]
    scenarios += [("constant_f", CONSTANT_F, m) for m in sorted(set(settings.f_multipliers))]
    names, kinds, levels = zip(*scenarios, ("control_rule", CONTROL_RULE, abc / ofl), strict=True)
    rules = engine.cast(
        (Rules._make([np.array(kinds), np.array(levels, float)]), np.array(settings.control_rule))
    )
    future = _joined(
        engine.map(
            lambda one: engine.call(projection.project, data, one, *rules, model=model), starts
        )
    )
    table = _projection_table(future, targets, last, settings.overfished_threshold)
    table.insert(0, "year", np.tile(year + np.arange(settings.years), len(names)))
    table.insert(0, "level", np.repeat(levels, settings.years))
    table.insert(0, "scenario", np.repeat(names, settings.years))
    kobe = table[table["scenario"] == "constant_catch"].rename(columns={"level": "catch"})
    kobe = kobe[
        ["catch", "year", "p_ssb_above_msy", "p_f_below_msy", "p_both", "p_catch_not_taken"]
    ]
    tables = {"advice": advice, "projections": table, "kobe_matrix": kobe.reset_index(drop=True)}
    tables[sensitivity.NAME] = _sensitivity(
        problem, result, chosen, targets.ofl[0], settings.p_star
    )
    checks = [
        *sensitivity.sensitivity_checks(problem, tables[sensitivity.NAME]) * result.converged,
        *fleet_mix.mix_checks(catch, problem.inputs.reference_years),
        advice_checks.catch_check(table),
        *advice_checks.proxy_checks(settings.spr, targets),
    ]
    renewed = {*advice_checks.NAMES, *(check.name for check in checks)}
    kept = [check for check in result.checks if check.name not in renewed]
    record = {
        "settings": settings.model_dump(mode="json", exclude_none=True),
        "seed": engine.seed,
        "draws": DRAWS,
    }
    return replace(
        result,
        tables=result.tables | tables,
        checks=kept + checks,
        run=result.run | {"advice": record},
    )


def chosen_draws(stored: int, seed: int) -> np.ndarray:
    """Which draws to project, in a random order. Too few are repeated."""
    every = np.resize(np.arange(stored), max(DRAWS, stored))
    return np.random.default_rng(seed).permutation(every)[:DRAWS]


def catch_in_weight(problem: Problem, result: Result) -> pd.Series:
    """Of all fleets, by recorded year."""
    if "catch" in result.posterior:  # some of it was given in numbers
        return result.posterior["catch"].median(("chain", "draw")).to_series().astype(float)
    return problem.inputs.catch.sum(axis=1)


def _sensitivity(
    problem: Problem, result: Result, chosen: np.ndarray, ofl: np.ndarray, p_star: float
) -> pd.DataFrame:
    """Of the status, and of the limits that the ``chosen`` draws give."""
    scores = sensitivity.prior_scores(problem, result.posterior)
    limits = sensitivity.reweighted(
        {name: z[chosen] for name, z in scores.items()}, {"ofl": ofl, "abc": ofl}, {"abc": p_star}
    )
    return pd.concat(
        [sensitivity.status_table(problem, result.posterior), limits], ignore_index=True
    )


def _joined(pieces: list[Any]) -> Any:
    return jax.tree.map(lambda *x: np.concatenate(x, -1), *pieces)


def _advice_table(
    settings: Settings,
    targets: Targets,
    depletion: np.ndarray,
    last: dict[str, np.ndarray],
    year: int,
) -> pd.DataFrame:
    rows: list[tuple[Any, ...]] = []
    share = float(
        projection.control_rule(np.median(depletion, keepdims=True), settings.control_rule)[0]
    )
    for basis, f, ssb, ofl, _, collapses in zip(
        ["msy", *(f"spr_{100 * x:g}" for x in settings.spr)], *targets, strict=True
    ):
        abc = float(np.quantile(ofl, settings.p_star))
        rows += [
            ("ofl", basis, year, *np.quantile(ofl, [0.5, 0.025, 0.975])),
            ("abc", basis, year, abc),
            ("control_rule_catch", basis, year, abc * share),
            ("f_target", basis, None, *np.quantile(f, [0.5, 0.025, 0.975])),
            ("ssb_target", basis, None, *np.quantile(ssb, [0.5, 0.025, 0.975])),
            (
                "p_overfished",
                basis,
                year - 1,
                np.mean(last["ssb"] < settings.overfished_threshold * ssb),
            ),
            ("p_overfishing", basis, year - 1, np.mean(last["f"] > f)),
            ("p_collapse", basis, None, np.mean(collapses)),
        ]
    rows.append(("depletion", "", year, *np.quantile(depletion, [0.5, 0.025, 0.975])))
    columns = ["quantity", "basis", "year", "value", "lower", "upper"]
    table = pd.DataFrame([dict(zip(columns, row, strict=False)) for row in rows])
    return table.astype({"year": "Int64"} | dict.fromkeys(("value", "lower", "upper"), float))


def _projection_table(
    future: Future, targets: Targets, last: dict[str, np.ndarray], threshold: float
) -> pd.DataFrame:
    ssb, f = np.asarray(future.ssb) / targets.ssb[0], np.asarray(future.f) / targets.f[0]
    above, below = ssb >= 1, f <= 1 + 1e-5  # fishing at Fmsy itself is not overfishing
    columns: dict[str, np.ndarray] = {}
    for name, draws in (("catch", future.catch), ("ssb_over_ssb_msy", ssb), ("f_over_f_msy", f)):
        bands = np.quantile(draws, [0.5, 0.025, 0.975], axis=-1).astype(float)
        columns |= dict(
            zip((f"{name}_median", f"{name}_lower", f"{name}_upper"), bands, strict=True)
        )
    events = {
        "p_ssb_above_msy": above,
        "p_f_below_msy": below,
        "p_both": above & below,
        "p_overfished": ssb < threshold,
        "p_rebuilt": np.logical_or.accumulate(above, 1) | (last["ssb"] >= targets.ssb[0]),
        "p_catch_not_taken": ~np.asarray(future.solved),
    }
    columns |= {name: event.mean(-1) for name, event in events.items()}
    return pd.DataFrame({name: x.ravel() for name, x in columns.items()})
