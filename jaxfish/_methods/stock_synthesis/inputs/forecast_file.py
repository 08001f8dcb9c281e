"""``forecast.ss``."""

import numpy as np

from jaxfish._io.stock_synthesis.data_file import DataFile
from jaxfish._io.stock_synthesis.words import Rows, Words, no_rows

MOST_YEARS = 500
_AS_A_LIST = -12345
_MORTALITY, _SELECTIVITY, _SHARES, _RECRUITS = 1, 10, 11, 12  # what a list may average

Span = tuple[int, int]


class ForecastFile:
    """Options are numbered as in the file. Fleets are numbered from 1."""

    def __init__(self, words: Words, data: DataFile) -> None:
        self.words, self._data = words, data
        self._read_benchmarks()
        self.stated = words.whole(-1, 5, "the kind of forecast")
        last = data.last, data.last
        # Without a forecast of its own, a model gets one year at its last F.
        self.kind, self.years = (4, 1) if self.stated == 0 else (self.stated, 0)
        self.selectivity_years = self.share_years = self.recruit_years = last
        self.mortality_years: Span | None = None
        self.averages_selectivity, self.recent_shares, self.f = False, True, 1.0
        self.rule, self.points, self.buffers = 0, [1.0, 0.5, 0.0], np.array([[0, 1.0]])
        self.loops, self.first_random_loop, self.recruits, self.recruit_factor = 2, 1, 0, 1.0
        self.anchor, self.catch_basis, self.first_capped, self.error_sd = 2, 2, 0, 0.0
        self.shares, self.inputs, self.allocation = no_rows(3), no_rows(5), no_rows(1)
        self.caps = self.area_caps = self.groups = no_rows(2)
        if self.stated > 0:
            self._read_years()
            self._read_rule()
            self._read_catches()
            words.choice([999], "the end of the file")
        elif self.shares_as_forecast:
            raise words.wrong(
                "the benchmarks take the forecast's mix of fleets, but there is none."
            )
        self.benchmarks: int = self.benchmarks or int(1 <= self.stated <= 3)
        self.msy: int = (self.msy or 1) if self.benchmarks else 2

    def _span(self, what: str, open_end: bool = False) -> Span:
        first, last = (self.words.whole(-9999, 9999, f"a year of {what}") for _ in range(2))
        span = self._year(first), self._data.last if open_end and last == -999 else self._year(last)
        if span[0] > span[1]:
            raise self.words.lost(f"the years of {what} in order")
        return span

    def _year(self, code: int) -> int:
        first, last = self._data.first, self._data.last
        return first if code == -999 else int(np.clip(code + last * (code <= 0), first, last))

    def _read_benchmarks(self) -> None:
        words = self.words
        self.benchmarks = words.whole(0, 3, "the kind of benchmarks")
        self.msy = words.whole(0, 5, "the kind of MSY")
        if self.msy == 5:
            words.refuse("maximum economic yield (MSY option 5)")
            words.number("the unit of yield")
            words.rows(4, "a fleet's costs")
        self.spr, self.depletion = words.numbers(2, "a target")
        if not (0 < self.spr < 1 and 0 < self.depletion < 1):
            if self.benchmarks:
                raise words.lost("targets of SPR and depletion between 0 and 1")
            self.spr = self.depletion = 0.4
        self.limit = words.number("the limit of SSB") if self.benchmarks == 3 else 0.5
        self.benchmark_years = [self._span("the benchmarks") for _ in range(5)]
        self.shares_as_forecast: bool = words.whole(1, 2, "the benchmarks' mix of fleets") == 2

    def _read_years(self) -> None:
        words = self.words
        self.years = words.whole(1, MOST_YEARS, "the number of forecast years")
        self.f = words.number("the forecast's multiple of F")
        if words.next_word != str(_AS_A_LIST):
            self.selectivity_years, self.share_years, self.recruit_years = (
                self._span("the forecast") for _ in range(3)
            )
            self.averages_selectivity = not words.whole(0, 1, "the forecast's selectivity")
            return
        words.word()
        while (factor := words.number("what the forecast averages, or -9999")) in range(1, 13):
            method, span = words.whole(0, 1, "whether it is averaged"), self._span("a mean", True)
            if factor == _SELECTIVITY:
                self.selectivity_years, self.averages_selectivity = span, bool(method)
            elif factor == _SHARES:
                self.share_years = span
            elif factor == _RECRUITS:
                self.recruit_years = span
            elif method and factor == _MORTALITY:
                self.mortality_years = span
            elif method and factor not in (4, 5):  # those two are of areas and settlements
                words.refuse(f"a forecast with the mean of factor {factor:g}")
        words.numbers(3, "the rest of the row that ends the list")

    def _read_rule(self) -> None:
        words = self.words
        self.rule = words.whole(0, 4, "the control rule")
        top, bottom = words.numbers(2, "a point of the control rule")
        closure = words.number("the control rule's closure") if bottom < 0 else 0.0
        if 0 < top <= abs(bottom):
            raise words.lost("a control rule whose first point is above its second")
        self.points = [1.0 if top < 0 else top, abs(bottom), closure]
        self.buffers[0, 1] = words.number("the control rule's buffer")
        if self.buffers[0, 1] < 0:
            self.buffers = words.rows(2, "a year and its buffer", lambda year: year < 0).values
        self.loops = words.whole(1, 3, "the number of forecast loops")
        self.first_random_loop = words.whole(0, 9, "the first loop with recruitment deviations")
        recruits = words.whole(-1, 4, "the forecast's recruitment")
        factor, anchor = words.number("its multiplier"), words.whole(-9, 3, "the rule's basis")
        self.recruits, self.recruit_factor = (
            max(recruits, 0),
            factor if recruits in (1, 2, 4) else 1.0,
        )
        self.anchor = 3 if top < 0 else anchor if anchor > 0 else 2

    def _read_catches(self) -> None:
        words = self.words
        self.first_capped = words.whole(-9999, 9999, "the first year of caps and allocations")
        self.error_sd = max(words.number("the SD of implementation error"), 0)
        self.rebuilder = words.numbers(3, "a setting of the rebuilder")[0]
        self.recent_shares = words.whole(1, 2, "the forecast's mix of fleets") == 1
        self.catch_basis = words.choice([2, 3, 5, 6], "the basis of the forecast's catch")
        if not self.recent_shares:
            self.shares = self._of_fleets(words.rows(3, "a season, a fleet and its share"), 1)
            if (self.shares.values[:, 2] < 0).any() or not self.shares.values[:, 2].any():
                raise words.lost("shares of F, of which some are above zero and none below")
        self.caps = self._of_fleets(words.rows(2, "a fleet and its cap"), 0)
        self.area_caps = words.rows(2, "an area and its cap")
        self.groups = self._of_fleets(words.rows(2, "a fleet and its group"), 0)
        numbers = self.groups.values[:, 1]
        words.require(
            self.groups, np.isin(numbers, range(len(self._data.fleets) + 1)), "no such group."
        )
        if count := int(numbers.max(initial=0)):
            self.allocation = words.rows(count + 1, "a year and each group's share")
        basis = words.choice([-1, 2, 3, 99], "the basis of the catches that follow")
        lines, values = self._of_fleets(words.rows(4 + (basis < 0), "a forecast catch"), 2)
        self.inputs = Rows(lines, np.c_[values, np.full(len(values), basis)][:, :5])
        words.require(
            self.inputs,
            np.isin(self.inputs.values[:, 4], (2, 3, 99)),
            "give a basis of 2, 3 or 99.",
        )

    def _of_fleets(self, rows: Rows, column: int) -> Rows:
        known = np.isin(rows.values[:, column], np.arange(len(self._data.fleets)) + 1)
        self.words.require(rows, known, "there is no such fleet.")
        return rows
