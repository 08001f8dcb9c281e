"""The sections of a data file that follow the discards, as they are written."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfish._io.stock_synthesis.words import Rows, Words, no_rows

MOST_BINS = 500
_MOST_DEFINITIONS = 999
_MOST_ROWS = 10**7
_POUND, _INCH = 0.4536, 2.54


class SizeMethod(NamedTuple):
    """One kind of generalized size frequency."""

    edges: Float[np.ndarray, " bin"]  # in kg or cm
    by_weight: bool  # whether the bins are weights
    in_biomass: bool  # whether they hold biomass, and not numbers
    keeps_small: bool  # whether the first bin is open
    constant: float
    family: int  # 0 multinomial, 1 and 2 the Dirichlet-multinomials, 3 Tweedie
    definition: int  # which of the Dirichlet-multinomial's parameters it takes
    rows: Rows


class Sections:
    """``read`` fills them in turn, so that a fault leaves those that came before it.

    A composition's controls are its tails' least share, the added constant, the bins in which the
    sexes are pooled, those added into the last, the family, its definition and the least size.

    Attributes:
        present: For each that has rows, its name and their count.
    """

    def __init__(self, words: Words, fleets: int, sexes: int, ages: int) -> None:
        self._words, self._fleets, self._sexes, self._ages = words, fleets, sexes, ages
        self.present: list[str] = []
        self.mean_size_df, self.mean_sizes = 0.0, no_rows(7)
        self.length_bins, self.lengths = np.zeros(0), no_rows(6)
        self.length_controls = np.tile([0, 0, 0, 0, 0, 0, 1e-3], (fleets, 3, 1))  # by partition
        self.age_bins, self.ages, self.length_naming = np.zeros(0), no_rows(9), 1
        self.age_controls = np.zeros((fleets, 7))
        self.ageing = np.zeros((0, 2, ages))  # the mean and SD that each true age is read as
        self.sizes_at_age, self.environment, self.variables = no_rows(7), no_rows(3), 0
        self.size_methods: list[SizeMethod] = []
        self.tag_groups = 0
        self.lines: dict[str, int] = {}

    def read(self) -> None:
        words = self._words
        if words.whole(0, 1, self._named("the switch for mean body sizes")):
            self.mean_size_df = words.number(self._named("degrees of freedom"))
            # A column was added in version 3.30.12.
            older = words.next_line_length == 6 and not words.model
            self.mean_sizes = self._list("mean body sizes", 7 - older)
        self._read_lengths()
        self._read_ages()
        if words.whole(0, 1, self._named("the switch for mean sizes at age")):
            width = 7 + 2 * self._sexes * len(self.age_bins)
            self.sizes_at_age = self._list("mean sizes at age", width)
        self.variables = words.whole(0, 9999, self._named("the number of environmental variables"))
        if self.variables:
            self.environment = self._list("environmental data", 3)
        if words.model:
            self._read_the_rest()
            return
        for section in ("size frequencies", "tags", "morph compositions", "selectivity priors"):
            if words.number():
                self.present.append(f"{section} and all that follows row {words.line}")
                return

    def _named(self, what: str) -> str:
        return what * self._words.model

    def _list(self, section: str, width: int) -> Rows:
        rows = self._words.rows(width, self._named(f"a row of {section}"))
        if count := len(rows.lines):
            self.present.append(f"{section} ({count:,} row{'s' * (count > 1)})")
        return rows

    def _edges(self, what: str, least: int = 1) -> np.ndarray:
        words, most = self._words, MOST_BINS if self._words.model else 9999
        edges = words.row(words.whole(least, most, self._named(f"the number of {what}")), what)
        if words.model and (np.diff(edges) <= 0).any():
            raise words.lost(f"{what} in rising order")
        return edges

    def _read_lengths(self) -> None:
        words = self._words
        self.bin_method = words.whole(1, 3, self._named("the method of the population's bins"))
        self.lines["population"] = words.line
        self.population_bins = (
            self._edges("the population's length bins")
            if self.bin_method == 3
            else words.numbers(3 * (self.bin_method == 2), self._named("a width and two limits"))
        )
        if not (layout := words.whole(0, 2, self._named("the switch for lengths"))):
            return
        self.lines["length"], what = words.line, self._named("the controls of length samples")
        if layout == 1:
            self.length_controls[:] = words.table(self._fleets, 7, what).values[:, None]
        for line, row in zip(*(words.rows(9, what) if layout == 2 else no_rows(9)), strict=True):
            fleet, part = int(row[0]), int(row[1])
            if not 0 < abs(fleet) <= self._fleets or (fleet > 0 and part not in (0, 1, 2)):
                raise words.lost("a fleet and a partition", line)
            # A negative fleet stands for that one and all later ones.
            chosen = (fleet - 1, part) if fleet > 0 else slice(-fleet - 1, None)
            self.length_controls[chosen] = row[2:]
        self.length_bins = self._edges("the length bins")
        self.lengths = self._list("length compositions", 6 + self._sexes * len(self.length_bins))

    def _read_ages(self) -> None:
        words = self._words
        self.age_bins = self._edges("the age bins", 0)
        if not len(self.age_bins):
            return
        count = words.whole(0, _MOST_DEFINITIONS, self._named("the number of ageing errors"))
        rows = words.table(2 * count, self._ages, self._named("a row of an ageing error"))
        self.ageing, self.lines["age"] = rows.values.reshape(count, 2, self._ages), words.line
        what = self._named("the controls of age samples")
        self.age_controls = words.table(self._fleets, 7, what).values
        what = self._named("the method that names the lengths of age samples")
        self.length_naming = words.whole(1, 3, what) if words.model else int(words.number())
        self.ages = self._list("age compositions", 9 + self._sexes * len(self.age_bins))

    def _read_the_rest(self) -> None:
        words = self._words
        self._read_size_frequencies()
        if layout := words.whole(0, 2, "the switch for tags"):
            words.refuse("tags")
            self.tag_groups = words.whole(0, _MOST_ROWS, "the number of tag groups")
            recaptures = words.whole(0, _MOST_ROWS, "the number of recaptures")
            words.numbers(1 + layout + 8 * self.tag_groups + 5 * recaptures, "tag data")
        if words.whole(0, 1, "the switch for morph compositions"):
            words.refuse("morph compositions")
            count, morphs = (words.whole(0, _MOST_ROWS, "a count of morph data") for _ in range(2))
            words.numbers(1 + count * (5 + morphs), "morph compositions")
        if words.number("the switch for selectivity priors"):
            words.refuse("selectivity priors")
        words.choice([999], "the end of the file")

    def _read_size_frequencies(self) -> None:
        words, what = self._words, "the number of size frequency methods"
        count = words.whole(-1, _MOST_DEFINITIONS, what)
        with_families, self.lines["size"] = count < 0, words.line
        count = words.whole(0, _MOST_DEFINITIONS, what) if with_families else count

        def each(low: int, high: int, what: str) -> list[int]:
            return [words.whole(low, high, f"a size frequency's {what}") for _ in range(count)]

        bins, units, scales = each(1, MOST_BINS, "bins"), each(1, 2, "unit"), each(1, 4, "scale")
        constants = words.numbers(count, "a size frequency's added constant")
        samples, families, definitions = each(0, _MOST_ROWS, "samples"), [0] * count, [0] * count
        if with_families:
            families, definitions = each(0, 3, "family"), each(0, _MOST_DEFINITIONS, "definition")
        edges = [words.row(width, "the bins of a size frequency") for width in bins]
        for k in range(count):
            rows = words.table(samples[k], 7 + self._sexes * bins[k], "a size frequency")
            lower = np.abs(edges[k]) * {2: _POUND, 4: _INCH}.get(scales[k], 1)
            kinds = scales[k] <= 2, units[k] == 1, bool(edges[k][0] < 0)
            own = constants[k], families[k], definitions[k], Rows(rows.lines, rows.values[:, 1:])
            self.size_methods.append(SizeMethod._make([lower, *kinds, *own]))
