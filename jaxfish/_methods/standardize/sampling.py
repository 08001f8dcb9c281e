"""Fitting every species with one compiled program, each until it has converged."""

import zlib
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxfish._methods.standardize import chains, padding, quantities
from jaxfish._methods.standardize.inputs.survey import Design, Effects, Survey
from jaxfish._methods.standardize.layout import Layout, Species
from jaxfish._runtime.engine import Engine, compile_quickly, sum_directly
from jaxfish.inference._diagnostics import autocorrelation_ess, r_hat
from jaxfish.inference._hmc import Effort

MOST_R_HAT = 1.01
MOST_DIVERGENT = 0.01
_GROUPS = 2  # of chains, each with its own warm-up
_CHAINS = 4
_LEAST_DRAWS = 500  # of a chain. With fewer, folded R-hat is often too high by chance
_EFFORTS = Effort(1, 0.82), Effort(3, 0.9), Effort(10, 0.95), Effort(30, 0.98)


@dataclass(frozen=True)
class Fitted:
    species: Species
    effects: Effects  # of shape (chain, draw, ...)
    by_stratum: np.ndarray
    weights: np.ndarray  # [cell], of the positive likelihood
    divergent_share: float
    converged: bool


def fit_batch(keys: jax.Array, surveys: Survey, effort: Effort, **static: Any) -> Any:
    """``chains.fit`` over a leading axis of species."""
    one: Any = partial(chains.fit, effort=effort, **static)
    if len(keys) > 1:
        return jax.vmap(one)(keys, surveys)
    # Alone, a fit keeps the cheaper loops that batching would turn into masked ones.
    return jax.tree.map(lambda x: x[None], one(*jax.tree.map(lambda x: x[0], (keys, surveys))))


compile_quickly(fit_batch)
sum_directly(fit_batch)


def fit_species(
    engine: Engine, layout: Layout, design: Design, everyone: list[Species], ess: int
) -> list[Fitted]:
    count = _CHAINS if engine.on_cpu else 4 * _CHAINS
    room = padding.room_of(design, everyone)
    static = {
        "design": replace(design, shape=(design.shape[0], room.years)),
        "chains": count,
        "draws": max(_LEAST_DRAWS, 4 * ess // (_GROUPS * count)),
    }
    fitted: dict[str, Fitted] = {}
    for attempt, effort in enumerate(_EFFORTS):
        waiting = [s for s in everyone if s.name not in fitted or not fitted[s.name].converged]
        tasks = [(species, group) for species in waiting for group in range(_GROUPS)]
        # A GPU takes many fits at once. A short batch is filled up, to keep one compiled shape.
        size = (
            1
            if engine.on_cpu
            else min(_GROUPS * len(everyone), _fitting(engine, everyone[0], static))
        )
        batches = [tasks[k : k + size] for k in range(0, len(tasks), size)]
        run = partial(_run_batch, engine, room, size, attempt, engine.cast(effort), static)
        label = (
            f"Sampling ({design.interaction})" if attempt == 0 else f"Sampling {len(waiting)} again"
        )
        runs = [one for batch in engine.map(run, batches, label) for one in batch]
        pairs = [(s, runs[k * _GROUPS : (k + 1) * _GROUPS]) for k, s in enumerate(waiting)]
        fitted |= {f.species.name: f for f in engine.map(lambda p: _judge(layout, *p, ess), pairs)}
    return [fitted[species.name] for species in everyone]


def _fitting(engine: Engine, species: Species, static: dict[str, Any]) -> int:
    cells, groups = len(species.survey.typical_logit), len(species.survey.cell)
    return max(
        1, engine.memory() // (8 * static["chains"] * (12 * cells * static["draws"] + 40 * groups))
    )


def _run_batch(
    engine: Engine,
    room: padding.Room,
    size: int,
    attempt: int,
    effort: Effort,
    static: dict[str, Any],
    tasks: list[tuple[Species, int]],
) -> list[Any]:
    filled = tasks + tasks[:1] * (size - len(tasks))
    # A species' random numbers do not depend on which others are fitted with it.
    keys = engine.keys([(zlib.crc32(s.name.encode()), group, attempt) for s, group in filled])
    surveys = jax.tree.map(
        lambda *x: np.stack(x), *(engine.cast(room.fill(s.survey)) for s, _ in filled)
    )
    results = engine.call(fit_batch, keys, surveys, effort, **static)
    cells, weights = map(room.real_cells, (results.effects.cells, results.weights))
    results = results._replace(effects=results.effects._replace(cells=cells), weights=weights)
    return [jax.tree.map(lambda x, k=k: x[k], results) for k in range(len(tasks))]


def _judge(layout: Layout, species: Species, runs: list[Any], ess: int) -> Fitted:
    effects = jax.tree.map(
        lambda *x: np.concatenate(x, 1).swapaxes(0, 1), *(run.effects for run in runs)
    )
    by_stratum = quantities.by_stratum(layout, species, effects)
    divergent = float(np.mean([r.divergent_share for r in runs]))
    draws = np.dstack([by_stratum.sum(2), *quantities.parameters(layout, effects).values()])
    failed = (autocorrelation_ess(draws) < ess).any() or (r_hat(draws) > MOST_R_HAT).any()
    converged = not failed and np.isfinite(draws).all() and divergent <= MOST_DIVERGENT
    return Fitted(species, effects, by_stratum, runs[0].weights, divergent, bool(converged))
