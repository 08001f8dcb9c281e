"""What varies between years, as arrays by row, and the periods in which nothing does."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfish._methods.stock_synthesis.inputs.files import Files
from jaxfish._methods.stock_synthesis.inputs.table import Variation
from jaxfish._methods.stock_synthesis.parameters import ZERO, Variations, Varying

_CONTINUING, _WITH_LOG_SD = 20, 10  # added to the kind of deviations
_BY_MATURITY = 5


class ByYear:
    def __init__(self, files: Files) -> None:
        self._files, self._table = files, files.control.table
        self._each = each = self._table.variations
        self.years = np.arange(files.data.first - 1, self._table.horizon + 1)
        self._environment, self._spans = self._read_environment()
        ways = {
            "blocks": any(x.spans for x in each),
            "trend": any(x.trend for x in each),
            "link": any(x.link for x in each),
            "deviations": any(x.vector for x in each),
            "carried": any(x.deviations > _CONTINUING for x in each),
            "walk": any(x.deviations % 10 >= 3 for x in each),
        }
        self.varying = Varying(tuple(x.index for x in each), tuple(k for k in ways if ways[k]))
        self.variations = self._variations()
        self.surfaces = tuple(self._surface(*x) for x in files.control.selectivities.spans)

    def growth(self) -> tuple[Bool[np.ndarray, " row"], ...]:
        """The data's ``changing_growth``, ``grows_on`` and ``new_mortality``."""
        life, first = self._files.control.biology.life, self.years == self._files.data.first
        changes = self._changes([*sum(life.growth_indices, ()), life.cohort_index])
        onward = np.logical_or.accumulate(changes & (self.years > self._files.data.first))
        mortality = self._changes(sum(life.mortality_indices, ()))
        if life.mortality == _BY_MATURITY and len(life.mortality_indices[0]) == 4:
            mortality |= onward | self._changes(life.spawning_indices)
        return onward | (changes & first), onward, mortality

    def periods(
        self, every_year: bool
    ) -> tuple[Int[np.ndarray, " period"], Int[np.ndarray, " year"]]:
        """The data's ``period_rows`` and ``periods``."""
        own, count = self.variations, self._files.data.last - self._files.data.first + 1
        acts = [self._table.lines[x.index].section in ("MGparm", "selparm") for x in self._each]
        rows = np.arange(len(self.years))[:, None]
        deviation = own.deviation_indices
        block = np.where(
            own.blocks.any(2), own.blocks.shape[2] - np.argmax(own.blocks[..., ::-1], 2), 0
        )
        stated = block, own.environment, own.link, deviation, rows * (own.trend > 0)
        marks = [np.take_along_axis(np.asarray(x), np.asarray(own.source_row), 0) for x in stated]
        table = np.hstack([rows * every_year, *(x[:, acts] for x in marks), *self.surfaces])
        seen: dict[bytes, int] = {}
        periods = np.array([seen.setdefault(x.tobytes(), len(seen)) for x in table[1 : count + 1]])
        return np.unique(periods, return_index=True)[1] + 1, periods

    def _read_environment(
        self,
    ) -> tuple[Float[np.ndarray, "row variable"], Bool[np.ndarray, "row variable"]]:
        """Also whether each year is from a variable's first to its last.

        A row of the year -2 centers a variable, and one of -1 scales it as well.
        """
        data, rows = self._files.data, self._files.data.sections.environment
        known = np.isin(rows.values[:, 1] - 1, range(data.sections.variables))
        data.words.require(rows, known, "there is no such environmental variable.")
        used = max((x.variable for x in self._each), default=0)
        table, spans = (
            np.zeros((len(self.years), used + 1)),
            np.zeros((len(self.years), used + 1), bool),
        )
        for k in {x.variable for x in self._each if x.link}:
            year, _, value = rows.values[rows.values[:, 1] == k].T
            own, x = year[inside := np.isin(year, self.years)].astype(int), value[inside]
            if len(x) > 1 and (year == -1).any():
                x = (x - x.mean()) / np.sqrt(x @ x / (len(x) - 1) - x.mean() ** 2 or 1)
            elif len(x) and (year < 0).any():
                x = x - x.mean()
            table[own - self.years[0], k] = x
            spans[:, k] = (self.years >= own.min(initial=10**6)) & (
                self.years <= own.max(initial=0)
            )
        return table, spans

    def _variations(self) -> Variations:
        each, years, lines = self._each, self.years[:, None], self._table.lines
        most = max((len(x.spans) for x in each), default=0) or 1

        def padded(
            parts: Iterable[Iterable[object]], width: int, fill: int | tuple[int, int] = ZERO
        ) -> np.ndarray:
            rows = [[*x, *[fill] * width][:width] for x in parts]
            return np.array(rows, int).reshape(len(each), width, *np.shape(fill))

        def of_each(name: str) -> np.ndarray:
            return np.array([getattr(x, name) for x in each], int)

        start, end = np.moveaxis(padded((x.spans for x in each), most, (0, -1)), 2, 0)
        link, code, variable = of_each("link"), of_each("deviations"), of_each("variable")
        first, last = of_each("years").reshape(-1, 2).T
        offsets = np.array([x.vector.first_index if x.vector else 0 for x in each], int) - first
        penalty = np.select([code % 10 == 6, code % _CONTINUING > _WITH_LOG_SD], [4, 3], 1)
        return Variations._make(
            [
                np.array([(lines[x.index].low, lines[x.index].high) for x in each])
                .reshape(-1, 2)
                .T,
                of_each("method"),
                padded((x.block_indices * bool(x.spans) for x in each), most),
                (years[..., None] >= start) & (years[..., None] <= end),
                of_each("trend"),
                padded((x.block_indices * bool(x.trend) for x in each), 3).T,
                link * ((link != 3) | self._spans[:, variable]),
                padded((x.link_indices for x in each), 2).T,
                self._environment[:, variable],
                code % 10,
                padded((x.spread_indices for x in each), 2).T,
                np.where((years >= first) & (years <= last), offsets + years, ZERO),
                penalty,
                np.where(code > _CONTINUING, np.minimum(years, last), years) - self.years[0],
                np.array(self._table.years, float),
            ]
        )

    def _changes(self, indices: Iterable[int | None]) -> Bool[np.ndarray, " row"]:
        """The years in which Stock Synthesis works any of these parameters out anew."""
        wanted = set(indices)
        chosen = (self._changes_of(x) for x in self._each if x.index in wanted)
        return np.any([self.years < 0, *chosen], 0)

    def _changes_of(self, own: Variation) -> Bool[np.ndarray, " row"]:
        changes = np.isin(
            self.years, [year for start, end in own.spans for year in (start, end + 1)]
        )
        linked = self._spans[:, own.variable]
        changes |= linked | np.append(False, linked[:-1]) | bool(own.trend)
        return changes | ((self.years >= own.years[0]) & (self.years <= own.years[1] + 1))

    def _surface(
        self, first: int, last: int, before: int, after: int
    ) -> Float[np.ndarray, "row year"]:
        """Outside its years a surface is absent (0), the nearest year's (1) or the mean (3)."""
        own, years = np.arange(first, last + 1), self.years[:, None]
        way = np.select([years < first, years > last], [before, after], 1)
        return np.select(
            [way == 1, way == 3], [np.clip(years, first, last) == own, 1 / len(own)], 0.0
        )
