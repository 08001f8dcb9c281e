"""The draws that advice rests on, from one fit or pooled from several, moved on in pieces."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, PyTree

from jaxfish._advice import outlook, projection
from jaxfish._advice.outlook import Outlook, Targets
from jaxfish._advice.projection import Future, Rules, Taken
from jaxfish._advice.settings import Settings, interim_of, terms_of
from jaxfish._fits.ssra.stored import stored_values
from jaxfish._io.summary import latest
from jaxfish._results.result import Result
from jaxfish._runtime.engine import Engine
from jaxfish.models._ssra.design import Data
from jaxfish.models._ssra.padding import with_blank_draws, with_draws
from jaxfish.models._ssra.problem import Problem

DRAWS = 4096
PIECE = 1024
_STATUS = ["ssb", "depletion", "ssb_over_ssb_msy", "f_over_f_msy"]


class Member(NamedTuple):
    problem: Problem
    fit: Result
    weight: float = 1.0


class _Piece(NamedTuple):
    problem: Problem
    data: Data
    number: int
    outlook: Outlook
    kept: int  # how many of its draws count


@dataclass(frozen=True)
class Forecast:
    """Arrays have a last axis of ``DRAWS``, of which each fit has its share."""

    engine: Engine
    settings: Settings
    pieces: list[_Piece]
    targets: Targets
    last: dict[str, np.ndarray]  # SSB and F in the last recorded year
    effective: float  # how many independent draws they are worth
    fleets: list[str]  # none if the fits have different ones

    @property
    def basis(self) -> int:
        return self.settings.bases.index(self.settings.basis)

    def taking(self, catch: float, basis: int) -> tuple["Forecast", Taken]:
        """A year on, with the catch divided among the fleets as that basis's limit is."""
        return self._a_year_on(lambda piece: (piece.outlook, catch), basis, True)

    def interim(self, catch: float | dict[str, float]) -> tuple["Forecast", Taken]:
        """A year on. A total is divided as a constant catch is."""

        def given(piece: _Piece) -> tuple[Outlook, float]:
            whole, fixed = interim_of(piece.problem, catch)
            return piece.outlook if fixed is None else piece.outlook._replace(fixed=fixed), whole

        return self._a_year_on(given, 0, False)

    def project(self, scenarios: Sequence[tuple[int, float]], lanes: int, years: int) -> Future:
        """Pairs of a kind of rule and its level. So many ``lanes`` of them make one batch."""
        engine = self.engine
        batches = np.resize(np.array(scenarios), (-(-len(scenarios) // lanes), lanes, 2))

        def run(piece: _Piece) -> Future:
            found = [
                engine.call(
                    projection.project,
                    engine.key(5, piece.number),
                    piece.data,
                    piece.outlook,
                    engine.cast(_rules(self.settings, batch)),
                    model=piece.problem.model,
                    years=years,
                )
                for batch in batches
            ]
            return jax.tree.map(lambda *x: np.concatenate(x)[: len(scenarios)], *found)

        return _joined(self.pieces, engine.map(run, self.pieces))

    def _a_year_on(self, given: Any, basis: int, as_limit: bool) -> tuple["Forecast", Taken]:
        engine = self.engine

        def run(piece: _Piece) -> tuple[_Piece, Taken]:
            first, catch = given(piece)
            after, taken = engine.call(
                projection.one_year,
                engine.key(5, piece.number),
                piece.data,
                *engine.cast((first, np.int32(basis), float(catch), as_limit)),
                model=piece.problem.model,
            )
            if not self.fleets:
                taken = taken._replace(weight=taken.weight[:0], numbers=taken.numbers[:0])
            return piece._replace(outlook=after._replace(fixed=piece.outlook.fixed)), taken

        pieces, taken = zip(*engine.map(run, self.pieces), strict=True)
        return replace(self, pieces=list(pieces)), _joined(self.pieces, taken)


def begin(members: Sequence[Member], settings: Settings, engine: Engine) -> Forecast:
    """After the last recorded year. The weights add up to 1."""
    counts = np.diff(np.round(DRAWS * np.cumsum([0, *(one.weight for one in members)]))).astype(int)
    work: list[tuple[Problem, Data, PyTree, int]] = []
    last, variance = [], 0.0
    for (problem, fit, weight), count in zip(members, counts, strict=True):
        data, values = with_draws(problem.data, stored_values(fit))
        chosen = np.roll(chosen_draws(values.shape[1], engine.seed), -sum(x[-1] for x in work))
        for first in range(0, count, PIECE):
            some = values[:, chosen[first : first + PIECE]]
            work.append((problem, *engine.cast((data, some)), min(PIECE, count - first)))
        yearly = {name: fit.posterior[name].to_numpy()[..., -1] for name in ("ssb", "f")}
        last.append({name: x.ravel()[chosen[:count]] for name, x in yearly.items()})
        # A mode's draws are independent, and have no effective size.
        ess = np.fmin(latest(fit.summary)["ess"][_STATUS].min(), values.shape[1])
        variance += weight**2 * (1 / ess + 1 / max(count, 1))

    def run(number: int) -> _Piece:
        problem, data, values, kept = work[number]
        terms = engine.cast(terms_of(problem, settings))
        first = engine.call(outlook.start, data, values, terms, model=problem.model)
        return _Piece(problem, data, number, first, kept)

    pieces = engine.map(run, range(len(work)))
    names = {tuple(one.problem.inputs.catch) for one in members}
    return Forecast(
        engine,
        settings,
        pieces,
        _joined(pieces, [piece.outlook.targets for piece in pieces]),
        jax.tree.map(lambda *x: np.concatenate(x), *last),
        1 / variance,
        list(*names) if len(names) == 1 else [],
    )


def calls_for(
    problem: Problem, settings: Settings, lanes: int, engine: Engine
) -> list[partial[Any]]:
    """Those that a forecast will most likely make, for ``Engine.prepare``."""
    model = problem.model
    data, values = engine.cast(with_blank_draws(model, problem.data, PIECE))
    terms, key = engine.cast(terms_of(problem, settings)), engine.key()
    first = engine.compile(outlook.start, data, values, terms, model=model).out_info
    rules, years = _rules(settings, np.ones((lanes, 2))), settings.horizon(problem.years[-1])
    year: PyTree = engine.cast((np.int32(0), 0.0, True))
    return [
        partial(outlook.start, data, values, terms, model=model),
        partial(projection.project, key, data, first, engine.cast(rules), model=model, years=years),
        partial(projection.one_year, key, data, first, *year, model=model),
    ]


def chosen_draws(stored: int, seed: int) -> np.ndarray:
    """Which draws to project, in a random order. Too few are repeated."""
    every = np.resize(np.arange(stored), max(DRAWS, stored))
    return np.random.default_rng(seed).permutation(every)[:DRAWS]


def catch_in_weight(problem: Problem, result: Result) -> pd.Series:
    """Of all fleets, by recorded year."""
    if "catch" in result.posterior:  # some of it was given in numbers
        rows = result.summary[result.summary["quantity"] == "catch"]
        return rows.astype({"year": int}).set_index("year")["median"].rename("catch")
    return problem.inputs.catch.sum(axis=1)


def _rules(settings: Settings, scenarios: Float[np.ndarray, "scenario 2"]) -> Rules:
    basis, limits = settings.bases.index(settings.basis), np.array(settings.control_rule)
    return Rules._make([scenarios[:, 0].astype("int32"), scenarios[:, 1], np.int32(basis), limits])


def _joined(pieces: Sequence[_Piece], found: Sequence[PyTree]) -> PyTree:
    def joined(*parts: np.ndarray) -> np.ndarray:
        return np.concatenate([x[..., : p.kept] for p, x in zip(pieces, parts, strict=True)], -1)

    return jax.tree.map(joined, *found)
