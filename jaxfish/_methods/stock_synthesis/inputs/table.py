"""The parameters of a control file, in the order of a parameter file, and how they vary."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from jaxfish._io.stock_synthesis.words import Words

_GENERATE = -12345  # as a lower bound, it asks for the usual line
_BLOCK_NAMES = ("mult", "add", "repl", "delta")
_TREND_NAMES = {
    1: ("TrendFinal_LogstOffset", "TrendInfl_LogstOffset", "TrendWidth_yrs_"),
    2: ("TrendFinal_direct_", "TrendInfl_yr_", "TrendWidth_yr_"),
    3: ("TrendFinal_frac_", "TrendInfl_frac_", "TrendWidth_yr_"),
}
_LINK_NAMES = {1: ("mult",), 2: ("add",), 3: ("add_constr",), 4: ("offset", "lgst_slope")}
_DEVIATION_NAMES = ("mult", "add", "rwalk", "_MR_rwalk", "_MR_rwalk_bnd", "_MR_rwalk_pen")
_WIDEST_DEVIATION = 10.0

Span = tuple[int, int]


@dataclass
class Line:
    """One parameter."""

    label: str
    section: str  # its name in a parameter file
    line: int
    low: float
    high: float
    initial: float
    prior: float = 0.0
    prior_sd: float = 1.0
    family: int = 0
    phase: int = -1
    # The link, the deviations' kind, first year, last year and phase, and the blocks and method.
    varies: tuple[int, ...] = (0,) * 7
    structural: bool = False  # whether its value sets the form of a curve
    set_by_data: bool = False  # as a catchability that floats

    @property
    def is_varying(self) -> bool:
        return any(self.varies[k] for k in (0, 1, 5))

    def numbers(self) -> tuple[float, ...]:
        return self.low, self.high, self.initial, self.prior, self.prior_sd, self.family, self.phase


@dataclass
class Variation:
    """How one parameter varies, with the indices of the parameters that say so."""

    index: int
    spans: Sequence[Span] = ()
    method: int = 0
    trend: int = 0
    link: int = 0
    variable: int = 0
    deviations: int = 0
    years: Span = (0, -1)
    block_indices: tuple[int, ...] = ()
    link_indices: tuple[int, ...] = ()
    spread_indices: tuple[int, ...] = ()
    vector: "Vector | None" = None


@dataclass
class Vector:
    """Deviations, which a parameter file has at its end."""

    labels: list[str]
    phase: int
    line: int
    first_index: int = -1


@dataclass
class Table:
    words: Words
    years: Span  # the model's
    horizon: int  # the forecast's last year
    variables: int  # of the environment
    patterns: list[list[Span]] = field(default_factory=list)
    lines: list[Line] = field(default_factory=list)
    variations: list[Variation] = field(default_factory=list)
    vectors: list[Vector] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def read(self, labels: Iterable[str], section: str, long: bool = True) -> tuple[int, ...]:
        first = len(self.lines)
        for label in labels:
            row = self.words.row(14 if long else 7, f"the parameter {label}")
            self._add_row(label, section, row.tolist())
        return tuple(range(first, len(self.lines)))

    def add(
        self, labels: Iterable[str], section: str, *numbers: float, phase: int
    ) -> tuple[int, ...]:
        """Parameters that have no lines of their own, by their bounds and their first value."""
        first, (low, high, initial) = len(self.lines), numbers
        self.lines += [
            Line(x, section, self.words.line, low, high, initial, phase=phase) for x in labels
        ]
        return tuple(range(first, len(self.lines)))

    def read_patterns(self) -> None:
        words, (first, last) = self.words, self.years
        count = words.whole(0, 999, "the number of block patterns")
        for blocks in [words.whole(1, 999, "a pattern's number of blocks") for _ in range(count)]:
            spans = []
            for _ in range(blocks):
                start, end = (words.whole(-9999, 99999, "a block's year") for _ in range(2))
                start = first if start < first - 1 else start
                end = min({-1: last, -2: self.horizon}.get(end, end), self.horizon)
                if end < start:
                    raise words.lost("a block that is within the model's years, and in order")
                spans.append((start, end))
            self.patterns.append(spans)

    def read_variations(self, indices: Iterable[int], source: int) -> None:
        """``source`` is 0 if their lines are all generated, 1 if read, and 2 if either."""
        for index in (k for k in indices if self.lines[k].is_varying):
            base, own = self.lines[index], Variation(index)
            link, deviations, *_, blocks, _ = base.varies
            if blocks:
                (self._read_blocks if blocks > 0 else self._read_trend)(base, own, source)
            if link:
                self._read_link(base, own, source)
            if deviations > 0:
                self._read_deviations(base, own, source)
            self.variations.append(own)

    def hold_constant(self, indices: Iterable[int]) -> None:
        """For parameters whose columns of variation Stock Synthesis does not read."""
        for line in (self.lines[k] for k in indices if self.lines[k].is_varying):
            self.warnings.append(
                f"{self.words.at(line.line)}: {line.label} is marked as varying, which Stock "
                "Synthesis ignores, as is done here."
            )

    def refuse_varying(self, indices: Iterable[int | None], what: str) -> None:
        for line in (self.lines[k] for k in indices if k is not None and self.lines[k].is_varying):
            self.words.refuse(f"{what} that varies in time ({line.label})", line.line)

    def add_vectors(self) -> None:
        for number, vector in enumerate(self.vectors, 1):
            vector.first_index, widest = len(self.lines), _WIDEST_DEVIATION
            own = f"parm_dev[{number}]", vector.line, -widest, widest, 0.0
            self.lines += [Line(label, *own, phase=vector.phase) for label in vector.labels]

    def _add_row(self, label: str, section: str, row: Sequence[float]) -> None:
        if row[5] > 6 or any(x % 1 for x in row[5:11]) or max(map(abs, row[5:])) > 1e6:
            raise self.words.lost(f"a prior type from 0 to 6 and whole codes, for {label}")
        own = Line(label, section, self.words.line, *row[:5], max(int(row[5]), 0), int(row[6]))  # type: ignore[call-arg, arg-type]
        self.lines.append(replace(own, varies=tuple(map(int, row[7:]))) if row[7:] else own)

    def _short(self, base: Line, suffix: str, source: int, usual: Sequence[float]) -> int:
        label = f"{base.label}_{suffix}"
        row = self.words.row(7, f"the parameter {label}").tolist() if source else usual
        generated = source == 2 and row[0] == _GENERATE
        if not all(map(math.isfinite, row := usual if generated else row)):
            raise self.words.wrong(f"{label} cannot be generated. Write its line.", base.line)
        self._add_row(label, base.section, row)
        return len(self.lines) - 1

    def _read_blocks(self, base: Line, own: Variation, source: int) -> None:
        number, own.method = base.varies[5:]
        if number > len(self.patterns) or own.method not in range(4):
            raise self.words.wrong(f"{base.label} has no such block pattern or method.", base.line)
        own.spans, usual = self.patterns[number - 1], base.numbers()
        if own.method != 2:
            with np.errstate(all="ignore"):
                ends = np.array([base.low, base.high])
                low, high = ends - base.initial if own.method else np.log(ends / base.initial)
                usual = low, high, 0, 0, (high - low) / 4, 6, 4
        names = (f"BLK{number}{_BLOCK_NAMES[own.method]}_{first}" for first, _ in own.spans)
        own.block_indices = tuple(self._short(base, name, source, usual) for name in names)

    def _read_trend(self, base: Line, own: Variation, source: int) -> None:
        own.trend, (first, last) = -base.varies[5], self.years
        if own.trend not in _TREND_NAMES:
            raise self.words.wrong(f"{base.label} has no such kind of trend.", base.line)
        middle, share = (first + last) / 2, (base.initial - base.low) / (base.high - base.low or 1)
        usual = {
            1: [(-4, 4, 0, 0, 0.5, 6, 4)] * 2,
            2: [base.numbers(), (first, last, middle, middle, 0.5, 6, 4)],
            3: [(1e-4, 0.999, x, x, 0.5, 6, 4) for x in (share, 0.5)],
        }[own.trend]
        lines = zip(_TREND_NAMES[own.trend], [*usual, (1, 20, 3, 3, 3, 6, 4)], strict=True)  # type: ignore[misc]
        own.block_indices = tuple(self._short(base, name, source, x) for name, x in lines)

    def _read_link(self, base: Line, own: Variation, source: int) -> None:
        own.link, own.variable = divmod(abs(base.varies[0]), 100)
        if base.varies[0] < 0:
            self.words.refuse(f"a parameter that depends on density ({base.label})", base.line)
        elif not 0 < own.variable <= self.variables:
            raise self.words.wrong(f"{base.label} has no such environmental variable.", base.line)
        if own.link not in _LINK_NAMES:
            raise self.words.wrong(f"{base.label} has no such link to the environment.", base.line)
        reach, start = {3: (1.8, 1), 4: (0.9, 0)}.get(own.link, (10, 1))
        usual = -reach, reach, start, start, 0.5, 6, 4
        own.link_indices = tuple(
            self._short(base, f"ENV_{x}", source, usual) for x in _LINK_NAMES[own.link]
        )

    def _read_deviations(self, base: Line, own: Variation, source: int) -> None:
        _, own.deviations, first, last, phase, *_ = base.varies
        own.years, kind = (max(first, self.years[0]), min(last, self.horizon)), own.deviations % 10
        if kind not in range(1, 7) or own.deviations > 40 or own.years[0] > own.years[1]:
            raise self.words.wrong(
                f"{base.label} has no such kind or years of deviations.", base.line
            )
        own.spread_indices = (
            self._short(base, "dev_se", source, (1e-4, 2, 0.5, 0.5, 0.5, 6, -5)),
            self._short(base, "dev_autocorr", source, (-0.99, 0.99, 0, 0, 0.5, 6, -6)),
        )
        name, years = (
            f"{base.label}_DEV{_DEVIATION_NAMES[kind - 1]}",
            range(own.years[0], own.years[1] + 1),
        )
        own.vector = Vector([f"{name}_{year}" for year in years], phase, base.line)
        self.vectors.append(own.vector)
