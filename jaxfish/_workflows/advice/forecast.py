"""The draws that advice rests on, from one fit or pooled from several, moved on in pieces."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, PyTree

from jaxfish._io.summary import latest
from jaxfish._results.result import Result
from jaxfish._runtime.engine import Engine
from jaxfish._workflows.advice import projection, targets
from jaxfish._workflows.advice.projection import Future, Rules, Taken
from jaxfish._workflows.advice.settings import Settings, interim_of, terms_of
from jaxfish._workflows.advice.targets import Fishery, Targets
from jaxfish._workflows.contract import FittedStock

DRAWS = 4096
PIECE = 1024
_STATUS = ["ssb", "depletion", "ssb_over_ssb_msy", "f_over_f_msy"]


class Member(NamedTuple):
    model: FittedStock
    fit: Result
    weight: float = 1.0


class _Piece(NamedTuple):
    model: FittedStock
    number: int
    fishery: Fishery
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
        return self._a_year_on(lambda piece: (piece.fishery, catch), basis, True)

    def interim(self, catch: float | dict[str, float]) -> tuple["Forecast", Taken]:
        """A year on. A total is divided as a constant catch is."""

        def catch_of(piece: _Piece) -> tuple[Fishery, float]:
            whole, fixed = interim_of(piece.model, catch)
            return piece.fishery if fixed is None else piece.fishery._replace(fixed=fixed), whole

        return self._a_year_on(catch_of, 0, False)

    def project(self, scenarios: Sequence[tuple[int, float]], lanes: int, years: int) -> Future:
        """Pairs of a kind of rule and its level. So many ``lanes`` of them make one batch."""
        engine = self.engine
        batches = np.resize(np.array(scenarios), (-(-len(scenarios) // lanes), lanes, 2))

        def run(piece: _Piece) -> Future:
            parts = [
                engine.call(
                    projection.project,
                    engine.key(5, piece.number),
                    piece.fishery,
                    engine.cast(_rules(self.settings, batch)),
                    years=years,
                )
                for batch in batches
            ]
            return jax.tree.map(lambda *x: np.concatenate(x)[: len(scenarios)], *parts)

        return _joined(self.pieces, engine.map(run, self.pieces))

    def _a_year_on(
        self, catch_of: Callable[[_Piece], tuple[Fishery, float]], basis: int, as_limit: bool
    ) -> tuple["Forecast", Taken]:
        engine = self.engine

        def run(piece: _Piece) -> tuple[_Piece, Taken]:
            first, catch = catch_of(piece)
            after, taken = engine.call(
                projection.one_year,
                engine.key(5, piece.number),
                *engine.cast((first, np.int32(basis), float(catch), as_limit)),
            )
            if not self.fleets:
                taken = taken._replace(weight=taken.weight[:0], numbers=taken.numbers[:0])
            return piece._replace(fishery=after._replace(fixed=piece.fishery.fixed)), taken

        pieces, taken = zip(*engine.map(run, self.pieces), strict=True)
        return replace(self, pieces=list(pieces)), _joined(self.pieces, taken)


def begin(members: Sequence[Member], settings: Settings, engine: Engine) -> Forecast:
    """After the last recorded year. The weights add up to 1."""
    counts = np.diff(np.round(DRAWS * np.cumsum([0, *(one.weight for one in members)]))).astype(int)
    work: list[tuple[FittedStock, PyTree, PyTree, int]] = []
    last, variance = [], 0.0
    for (model, fit, weight), count in zip(members, counts, strict=True):
        data, values = model.padded(model.stored_values(fit))
        chosen = np.roll(chosen_draws(values.shape[1], engine.seed), -sum(x[-1] for x in work))
        for first in range(0, count, PIECE):
            some = values[:, chosen[first : first + PIECE]]
            work.append((model, *engine.cast((data, some)), min(PIECE, count - first)))
        yearly = {name: fit.posterior[name].to_numpy()[..., -1] for name in ("ssb", "f")}
        last.append({name: x.ravel()[chosen[:count]] for name, x in yearly.items()})
        # A mode's draws are independent, and have no effective size.
        ess = np.fmin(latest(fit.summary)["ess"][_STATUS].min(), values.shape[1])
        variance += weight**2 * (1 / ess + 1 / max(count, 1))

    def run(number: int) -> _Piece:
        model, data, values, kept = work[number]
        terms = engine.cast(terms_of(model, settings))
        first = engine.call(targets.start, data, values, terms, form=model.forecast_form)
        return _Piece(model, number, first, kept)

    pieces = engine.map(run, range(len(work)))
    names = {tuple(one.model.catch) for one in members}
    return Forecast(
        engine,
        settings,
        pieces,
        _joined(pieces, [piece.fishery.targets for piece in pieces]),
        jax.tree.map(lambda *x: np.concatenate(x), *last),
        1 / variance,
        list(*names) if len(names) == 1 else [],
    )


def calls_for(
    model: FittedStock, rows: int, settings: Settings, lanes: int, engine: Engine
) -> list[partial[Any]]:
    """Those that a forecast will most likely make, for ``Engine.prepare``."""
    blank: PyTree = model.padded(np.zeros((rows, PIECE)))
    data, values = engine.cast(blank)
    terms, key, form = engine.cast(terms_of(model, settings)), engine.key(), model.forecast_form
    first = engine.compile(targets.start, data, values, terms, form=form).out_info
    rules, years = _rules(settings, np.ones((lanes, 2))), settings.horizon(model.years[-1])
    year: PyTree = engine.cast((np.int32(0), 0.0, True))
    return [
        partial(targets.start, data, values, terms, form=form),
        partial(projection.project, key, first, engine.cast(rules), years=years),
        partial(projection.one_year, key, first, *year),
    ]


def chosen_draws(stored: int, seed: int) -> np.ndarray:
    """Which draws to project, in a random order. Too few are repeated."""
    every = np.resize(np.arange(stored), max(DRAWS, stored))
    return np.random.default_rng(seed).permutation(every)[:DRAWS]


def catch_in_weight(model: FittedStock, result: Result) -> pd.Series:
    """Of all fleets, by recorded year."""
    if "catch" in result.posterior:  # it was estimated, or partly in numbers
        rows = result.summary[result.summary["quantity"] == "catch"]
        return rows.astype({"year": int}).set_index("year")["median"].rename("catch")
    return model.catch.sum(axis=1)


def _rules(settings: Settings, scenarios: Float[np.ndarray, "scenario 2"]) -> Rules:
    basis, limits = settings.bases.index(settings.basis), np.array(settings.control_rule)
    return Rules._make([scenarios[:, 0].astype("int32"), scenarios[:, 1], np.int32(basis), limits])


def _joined(pieces: Sequence[_Piece], results: Sequence[PyTree]) -> PyTree:
    def joined(*parts: np.ndarray) -> np.ndarray:
        return np.concatenate([x[..., : p.kept] for p, x in zip(pieces, parts, strict=True)], -1)

    return jax.tree.map(joined, *results)
