"""Which rows of a data file are fitted, and the occasions on which their fish are sampled."""

from collections.abc import Hashable, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfish._io.stock_synthesis.words import Rows
from jaxfish._methods.stock_synthesis.design import Events
from jaxfish._methods.stock_synthesis.inputs.files import Files
from jaxfish._methods.stock_synthesis.series import Periods, Samples
from jaxfish._runtime.errors import Findings

WHOLE, DISCARDED, RETAINED = range(3)  # partitions
_EXPLICIT = 1000  # added to a month, it dates a fishery's sample
_PARTS = {WHOLE: (1, 0), DISCARDED: (1, -1), RETAINED: (0, 1)}  # of the selected and the retained
_OF_THE_STOCK = 30  # the least unit of an index that selects no fish

Each = Int[np.ndarray, " row"]


class Listed(NamedTuple):
    """Rows that start with a year, a month and a fleet."""

    lines: Each
    values: Float[np.ndarray, "row column"]
    fleet: Each  # from 0
    subseason: Each
    used: Bool[np.ndarray, " row"]  # or else it only adds to the expectation of its super-period
    weight: Float[np.ndarray, " row"]
    period: Each  # which it shares with the other rows of its super-period

    @property
    def rows(self) -> Rows:
        return Rows(self.lines, self.values)

    @property
    def year(self) -> Each:
        return self.values[:, 0].astype(int)

    def where(self, chosen: np.ndarray) -> "Listed":
        return Listed._make(x[chosen] for x in self)

    def in_sites(self, keys: Sequence[Hashable]) -> tuple["Listed", list[slice]]:
        """With those of one key together, and where each key's are."""
        numbers = {key: k for k, key in enumerate(dict.fromkeys(keys))}
        order = np.argsort([numbers[key] for key in keys], kind="stable")
        ends = np.cumsum([0, *(len(list(x)) for _, x in groupby(keys[k] for k in order))])
        return self.where(order), list(map(slice, ends, ends[1:]))


class Occasions:
    """The first row of a fleet in a subseason sets the time of all the others there."""

    def __init__(self, files: Files, findings: Findings) -> None:
        self.files, self._findings, self._life = files, findings, files.control.biology.life
        self.gear = files.control.selectivities.gear()
        self.informed: set[int] = set()  # the years with an index or a sample
        self._times: dict[tuple[int, int, int], float] = {}
        self._events: dict[tuple[int, int, int, int], int] = {}

    def listed(self, rows: Rows, what: str, code: int, method: int | None = None) -> Listed:
        """Those that count, or that one which counts needs. ``code`` is that of their lambdas."""
        files, data = self.files, self.files.data
        year, month, fleet = rows.values[:, :3].T
        known = np.isin(abs(fleet), np.arange(len(data.fleets)) + 1) & (year % 1 == 0)
        data.words.require(rows, known | (year < data.first), "there is no such fleet or year.")
        stated, rows = rows, rows.where(year >= data.first)
        year, month, fleet = rows.values[:, :3].T
        data.words.require(rows, abs(month) % _EXPLICIT < 13, "a month must be less than 13.")
        own = abs(fleet).astype(int) - 1
        subseasons = np.array(list(map(self._timed, year, abs(month), own)), int)
        if code in (1, 4, 5, 6):
            self.informed |= set(year)
        used = (fleet > 0) & (year <= files.last_year)
        phase, fleets = files.control.final_phase, range(len(data.fleets))
        lambdas = np.array([files.control.lambda_of(code, phase, k, method) for k in fleets])
        periods = self._periods(rows, own) if code != 3 else np.arange(len(own))
        listed = Listed(*rows, own, subseasons, used, used * lambdas[own], periods)
        # An index without weight still sets a catchability that floats.
        kept = np.isin(periods, periods[used & ((listed.weight != 0) | (code == 1))])
        data.words.require(rows, ~kept | (year <= data.last), "this super-period is too late.")
        counts = np.bincount(periods, used, len(own))[periods]
        data.words.require(rows, counts <= 1, "only one row of a super-period can have data.")
        if len(idle := np.setdiff1d(stated.lines, rows.lines[kept & (listed.weight != 0)])):
            self._findings.note(
                f"{data.words.at(idle[0])}: {len(idle):,} of {len(stated.lines):,} rows of {what} "
                "are not fitted, for their year, their negative fleet or a lambda of 0."
            )
        return listed.where(kept)

    def retains(self, fleet: int) -> bool:
        return bool(self.gear.by_length[fleet].discarding or self.gear.by_age[fleet].discarding)

    def partitions(self, listed: Listed, column: int) -> Each:
        """A fleet without retention has only the whole catch."""
        stated, words = listed.values[:, column], self.files.data.words
        retains = np.array(list(map(self.retains, listed.fleet)), bool)
        words.require(listed.rows, np.isin(stated, list(_PARTS)), "a partition is 0, 1 or 2.")
        sound = retains | (stated != DISCARDED)
        words.require(listed.rows, sound, "these are discards, but the fleet has no retention.")
        return (stated * retains).astype(int)

    def samples(self, listed: Listed, partitions: Each, shares: np.ndarray) -> Samples:
        """``shares`` are those of the rows without data in a super-period, against 1."""
        keys = zip(listed.year, listed.subseason, listed.fleet, partitions, strict=True)
        events = np.array([self._events.setdefault(key, len(self._events)) for key in keys], int)
        _, group = np.unique(listed.period, return_inverse=True)
        share = np.where(listed.used, 1, shares)
        periods = Periods._make([group, share / np.bincount(group, share)[group]])
        return Samples._make([events, listed.weight, None if listed.used.all() else periods])

    @property
    def subseasons(self) -> tuple[int, ...]:
        return tuple(sorted({int(key[1]) for key in self._events} or {self._life.middle}))

    def events(self, used_subseasons: tuple[int, ...]) -> Events:
        data = self.files.data
        year, subseason, fleet, partition = np.array(list(self._events), int).reshape(-1, 4).T
        parts = np.array([_PARTS[k] for k in partition], float).reshape(-1, 2)
        in_ages = np.array([bool(x.discarding) for x in self.gear.by_age])[fleet, None]
        blind = np.array([x.units >= _OF_THE_STOCK for x in data.index_scales])[fleet, None]
        by_length = np.c_[np.where(in_ages, _PARTS[WHOLE], parts), np.zeros(len(parts))]
        return Events._make(
            [
                year - data.first,
                fleet,
                np.array([self._times[key[:3]] for key in self._events], float),
                1.0 * (subseason[:, None] == np.array(used_subseasons, int)),
                1.0 * (self._life.since_settling()[subseason] > -1e-9),
                np.where(blind, by_length[:, ::-1], by_length),
                np.where(in_ages, parts, _PARTS[WHOLE]),
            ]
        )

    def _timed(self, year: float, month: float, fleet: int) -> int:
        """Its subseason."""
        time, subseason = -1.0, self._life.middle
        if month >= _EXPLICIT or not self.files.data.fleets[fleet].whole_season:
            time = max((month % _EXPLICIT - 1) / 12, 1e-5)
            subseason = self._life.subseason_of(time)
        self._times.setdefault((int(year), subseason, fleet), time)
        return subseason

    def _periods(self, rows: Rows, fleets: Each) -> Each:
        """A negative month starts a fleet's super-period, and the next ends it."""
        periods, started = np.arange(len(fleets)), dict[int, int]()
        for k, (fleet, month) in enumerate(zip(fleets, rows.values[:, 1], strict=True)):
            periods[k] = started.get(fleet, k)
            if month < 0 and started.pop(fleet, None) is None:
                started[fleet] = k
        for k in started.values():
            raise self.files.data.words.wrong("this super-period has no end.", rows.lines[k])
        return periods
