"""The SMC sampler's schedule of stages, which fits, refits and studies all follow.

``advance`` is one stage of one island. ``sample`` traces it into one pure function, for a batch of
fits. ``Threads`` runs it an island to a core, for one fit that stops when it has converged.
"""

import math
from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxfish._runtime.engine import Engine, compile_quickly, overwrites
from jaxfish.inference import _smc as smc
from jaxfish.inference._bridge import bridge
from jaxfish.inference._diagnostics import island_ess, many_chain_ess, r_hat, varies
from jaxfish.inference._guide import Path
from jaxfish.inference._sequential import Likelihood, SequentialModel
from jaxfish.inference._settings import SETTINGS
from jaxfish.inference._smc import Island, Memory

_T = TypeVar("_T")
_BURN_IN = 1  # stage of ``sample``

compile_quickly(smc.adapt)
compile_quickly(smc.under, seldom_run=True)
overwrites(smc.adapt, 2)  # copying the memory would take half of its time


class Clock(NamedTuple):
    stages: Int[Array, ""]  # so far
    sampled: Int[Array, ""]  # those of them since warm-up ended
    settled: Bool[Array, ""]  # whether it has


class Runner(Protocol):
    def run(self, function: Callable[..., _T], *args: PyTree, **static: object) -> _T: ...

    def when(self, condition: Array, then: Callable[[], _T], otherwise: _T) -> _T: ...


def advance(
    runner: Runner,
    model: SequentialModel,
    data: PyTree,
    clock: Clock,
    everyone: Likelihood,
    keys: tuple[PRNGKeyArray, PRNGKeyArray],
    own: tuple[Island, Memory],
    partner: Path,
) -> tuple[Island, Memory]:
    """Draw from the prior at first, then adapt and move, and once all have settled only move."""
    warming = (clock.stages > 0) & ~clock.settled
    adapted = partial(runner.run, smc.adapt, keys[0], *own, partner, everyone)
    island, memory = runner.when(warming, adapted, own)
    since = clock.sampled - SETTINGS.unguided_from
    unguided = (since >= 0) & (since % SETTINGS.unguided_every == 0)
    moves = warming * np.int32(SETTINGS.most_moves) + clock.settled * np.int32(SETTINGS.moves)
    moving = runner.when(unguided, partial(smc.unguided, island), island)
    moved = runner.run(smc.move, keys[1], data, moving, smc.Plan(moves, warming), model=model)
    restated = partial(
        runner.run, smc.under, island.guide, moved._replace(step_size=island.step_size)
    )
    return runner.when(unguided, restated, moved), memory


def may_go_on(clock: Clock, tolerance: Array, log_feasible: Array, stalls: Array) -> Array:
    """False once warm-up has taken too long, or too little is left for the unmet constraints."""
    hopeful = (log_feasible >= SETTINGS.least_log_feasible) & (stalls < SETTINGS.most_stalls)
    in_time = clock.settled | (clock.stages < SETTINGS.most_stages)
    return in_time & ((tolerance == 0) | hopeful)


class Chains(NamedTuple):
    values: Float[Array, "stage row particle"]
    reached_posterior: Bool[Array, ""]


def sample(
    key: PRNGKeyArray, data: PyTree, *, model: SequentialModel, particles: int, stages: int
) -> Chains:
    """Warm up two islands, and keep their particles after each of ``stages`` more stages."""
    both = jax.tree.map(lambda x: np.stack([x, x]), smc.blank(model, data, particles // 2))
    Carry = tuple[Clock, tuple[Island, Memory], Array]

    def stage(carry: Carry) -> Carry:
        clock, both, kept = carry
        keys = jax.random.split(jax.random.fold_in(key, clock.stages), (2, 2))
        partners = jax.tree.map(lambda x: x[::-1], both[0].path)
        one = partial(advance, _Traced(), model, data, clock, both[0].path.likelihood)
        both = lax.map(lambda x: one(*x), (tuple(keys), both, partners))
        values = jnp.concatenate(both[0].path.values, 1).astype(kept.dtype)
        kept = kept.at[jnp.maximum(clock.sampled - _BURN_IN, 0)].set(values)
        return (
            Clock(clock.stages + 1, clock.sampled + clock.settled, both[0].settled.all()),
            both,
            kept,
        )

    def unfinished(carry: Carry) -> Array:
        clock, (islands, _), _ = carry
        progress = islands.tolerance[0], islands.log_feasible[0], islands.stalls[0]
        return may_go_on(clock, *progress) & (clock.sampled < _BURN_IN + stages)

    _, rows, size = both[0].scores.shape
    kept = jnp.zeros((stages, rows, 2 * size), both[0].temperature.dtype)
    start = Clock(jnp.int32(0), jnp.int32(0), jnp.bool_(False))
    clock, _, kept = lax.while_loop(unfinished, stage, (start, both, kept))
    return Chains(kept, clock.sampled == _BURN_IN + stages)


class _Traced:
    def run(self, function: Callable[..., _T], *args: PyTree, **static: object) -> _T:
        return function(*args, **static)

    def when(self, condition: Array, then: Callable[[], _T], otherwise: _T) -> _T:
        return lax.cond(condition, then, lambda: otherwise)


class Threads:
    """Some islands of ``size`` particles, each stage of which is a compiled call.

    ``path`` sets their random numbers apart from those of other runs.
    """

    def __init__(
        self,
        engine: Engine,
        model: SequentialModel,
        data: PyTree,
        count: int,
        size: int,
        path: tuple[int, ...] = (),
    ) -> None:
        self.engine, self.model, self.data = engine, model, data
        self.path = path
        self.state = [smc.blank(model, data, size) for _ in range(count)]
        self.everyone = _stacked([island.path.likelihood for island in self.islands])
        self.warm_up_stages, self.settled = 0, False

    @property
    def islands(self) -> list[Island]:
        return [island for island, _ in self.state]

    def calls(self) -> list[partial[PyTree]]:
        """Those that a run makes, for ``Engine.prepare``."""
        (island, memory), key = self.state[0], self.engine.key(0)
        return [
            partial(smc.move, key, self.data, island, smc.FRESH, model=self.model),
            partial(smc.adapt, key, island, memory, island.path, self.everyone),
            partial(smc.under, island.guide, island),
        ]

    def warm_up(self) -> Island:
        """Go as far toward the posterior as the islands can. Returns the first, on the host."""
        while True:
            # The one transfer of a stage.
            everyone, settled, progress = jax.device_get(
                (
                    [island.path.likelihood for island in self.islands],
                    [island.settled for island in self.islands],
                    attrgetter("tolerance", "log_feasible", "stalls")(self.islands[0]),
                )
            )
            self.everyone, self.settled = _stacked(everyone), all(settled)
            clock = self._clock(self.warm_up_stages, 0, self.settled)
            if self.settled or not may_go_on(clock, *progress):
                return jax.device_get(self.islands[0])
            self.engine.map(partial(self._advance, clock, self.islands), range(len(self.state)))
            self.warm_up_stages += 1

    def sample(self, stages: range, keep: Callable[[int, Path], _T]) -> list[list[_T]]:
        """By stage and island, what ``keep`` makes of the particles. Islands do not wait."""
        islands = self.islands

        def run(i: int) -> list[_T]:
            clocks = (self._clock(self.warm_up_stages + k, k, True) for k in stages)
            return [keep(int(c.sampled), self._advance(c, islands, i).path) for c in clocks]

        return list(map(list, zip(*self.engine.map(run, range(len(islands))), strict=True)))

    def chains(self, stages: int) -> Chains:
        """What the function ``sample`` gives, from the programs of a single fit."""
        self.warm_up()
        kept = self.sample(range(_BURN_IN + stages), lambda _, path: np.asarray(path.values))
        values = np.array([np.hstack(stage) for stage in kept[_BURN_IN:]], self.engine.dtype)
        return Chains._make([values, np.bool_(self.settled)])

    def evidence(self, log_weights: Float[np.ndarray, "particle draw"]) -> tuple[float, float]:
        """The log evidence and its error, which islands that disagree make larger."""
        islands, engine = self.islands, self.engine
        by_island = np.split(log_weights, len(islands))

        def estimate(i: int) -> tuple[float, float]:
            keys = (engine.key(i, 2, stage) for stage in range(SETTINGS.evidence_stages))
            fresh = (
                engine.run(smc.move, k, self.data, islands[i], smc.FRESH, model=self.model)
                for k in keys
            )
            return bridge(by_island[i], np.array([smc.log_weight(one.path) for one in fresh]))

        estimates, errors = np.array(engine.map(estimate, range(len(islands)))).T
        variance = max(np.mean(errors**2), estimates.var(ddof=1)) / len(islands)
        return float(estimates.mean()), math.sqrt(variance)

    def run(self, function: Callable[..., _T], *args: PyTree, **static: object) -> _T:
        return self.engine.run(function, *args, **static)

    def when(self, condition: Array, then: Callable[[], _T], otherwise: _T) -> _T:
        return then() if condition else otherwise

    def _advance(self, clock: Clock, before: list[Island], i: int) -> Island:
        stage = int(clock.sampled if clock.settled else clock.stages)
        key = partial(self.engine.key, *self.path, i)
        keys = key(3, stage), key(1 if clock.settled else 4, stage)
        own, partner = self.state[i], before[i - 1].path
        self.state[i] = advance(
            self, self.model, self.data, clock, self.everyone, keys, own, partner
        )
        return self.state[i][0]

    def _clock(self, stages: int, sampled: int, settled: bool) -> Clock:
        return Clock._make([np.int32(stages), np.int32(sampled), np.bool_(settled)])


def _stacked(each: list[Likelihood]) -> Likelihood:
    return jax.tree.map(lambda *rows: np.stack(rows), *each)


def convergence(
    draws: Float[np.ndarray, "particle draw quantity"], islands: int, ess: int, spent: float
) -> float:
    """The share of the stopping rule that is met, with a share ``spent`` of the budget."""
    if not (draws := draws[..., varies(draws)]).size:
        return 1.0
    shares = [island_ess(draws, islands).min() / ess]
    thorough = spent < SETTINGS.spare_budget
    # Every chain must have forgotten where it started: two draws each before the discount of
    # ``many_chain_ess``, or three if that is cheap.
    each = 3 if thorough and not shares[0] > SETTINGS.spare_ess else 2
    shares.append(many_chain_ess(draws).min() / (len(draws) * (each - 1 / each)))
    if min(shares) > 0.9 and not r_hat(draws, islands).max() <= SETTINGS.most_r_hat:
        shares.append(0.9)
    if thorough:
        squares = ((draws - draws.mean((0, 1))) ** 2).mean(1, dtype=float)
        variance = squares.var(0) / squares.mean(0) ** 2 / len(squares) / 4
        shares.append(SETTINGS.sd_error**2 / variance.max())
    return float(np.nan_to_num(min(shares)))
