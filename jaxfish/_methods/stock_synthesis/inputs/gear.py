"""The selectivity of a control file."""

import math
from dataclasses import replace

import numpy as np

from jaxfish._io.stock_synthesis.data_file import DataFile
from jaxfish._methods.stock_synthesis import patterns
from jaxfish._methods.stock_synthesis.inputs.table import Line, Table, Vector
from jaxfish._methods.stock_synthesis.life import Life
from jaxfish._methods.stock_synthesis.patterns import SAME_AGAIN, Pattern
from jaxfish._methods.stock_synthesis.selectivity import Gear, Selection, Surface

_SECTION = "selparm"
# How many parameters the patterns have, if that does not depend on a setting.
_COUNTS = {0: 0, 1: 2, 5: 2, 8: 8, 9: 6, 10: 0, 11: 2, 12: 2, 13: 8, 15: 0, 16: 2, 18: 8, 19: 6}
_COUNTS |= {22: 4, 23: 6, 25: 3, 26: 3}
_UNBUILT = {False: (8,), True: (13, 18, 44, 45)}
_DOUBLE_NORMAL = ("peak", "top_logit", "ascend_se", "descend_se", "start_logit", "end_logit")
_RETENTION = ("infl", "width", "asymptote_logit", "maleoffset")
_DOME = ("dome_infl", "dome_width", "dome_maleoffset")
_MORTALITY = ("infl", "width", "level_old", "male_offset")
_DOGLEG = ("Dogleg", "atZero", "atDogleg", "atMaxage")
_OFFSETS = ("Peak", "Ascend", "Descend", "Final", "Scale")


class Selectivities:
    """``thetas`` has the index of each definition of the Dirichlet-multinomial, by its number.

    ``spans`` has, for each surface, its first and last years and what holds before and after them.
    """

    def __init__(self, table: Table, data: DataFile, life: Life, source: int) -> None:
        self._table, self._words, self._data, self._life = table, table.words, data, life
        count, first = len(data.fleets), len(table.lines)
        setups = self._words.table(2 * count, 4, "a fleet's pattern of selectivity")
        self._words.require(
            setups,
            ((setups.values % 1 == 0) & (abs(setups.values) < 1e4)).all(1),
            "give whole numbers.",
        )
        self._own = [
            self._read_fleet(k % count, k >= count, line, *map(int, row))
            for k, (line, row) in enumerate(zip(*setups, strict=True))
        ]
        for k in range(count):
            if self._own[k].discarding and self._own[k + count].discarding:
                raise self._words.wrong(
                    "this fleet has retention by length as well.", setups.lines[k + count]
                )
        self.thetas = self._read_thetas()
        table.refuse_varying(self.thetas.values(), "a Dirichlet-multinomial")
        table.read_variations(range(first, len(table.lines)), source)
        self._surfaces: dict[int, tuple[Surface, Vector, tuple[int, ...]]] = {}
        if self._words.whole(0, 1, "the switch for deviations by year and age"):
            while (row := self._words.row(11, "the settings of those deviations"))[0] >= 0:
                self._read_surface(*map(int, row))

    @property
    def spans(self) -> list[tuple[int, ...]]:
        return [span for _, (_, _, span) in sorted(self._surfaces.items())]

    def gear(self) -> Gear:
        """Once the table has its vectors."""
        own, count, edges = list(self._own), len(self._data.fleets), self._life.edges
        for k, (surface, vector, _) in self._surfaces.items():
            own[k] = replace(own[k], surface=replace(surface, first_index=vector.first_index))
        sections, middle = self._data.sections, len(edges) // 2
        step = (
            sections.population_bins[0]
            if sections.bin_method == 2
            else edges[middle] - edges[middle - 1]
        )
        return Gear(tuple(own[:count]), tuple(own[count:]), float(step))

    def _read_fleet(
        self,
        fleet: int,
        by_age: bool,
        line: int,
        code: int,
        discarding: int,
        male: int,
        special: int,
    ) -> Selection:
        words, table, name = self._words, self._table, self._data.fleets[fleet].name
        youngest, number = divmod(code, 100)
        built = (
            *patterns.FORMS[by_age],
            *patterns.DOUBLE_NORMALS[by_age],
            *patterns.MIRRORS[by_age],
        )
        kind = "age" if by_age else "length"
        if number in _UNBUILT[by_age]:
            words.refuse(f"pattern {number} of selectivity by {kind} ({name})", line)
        elif code < 0 or number not in built:
            raise words.wrong(f"there is no pattern {code} of selectivity by {kind}.", line)
        if (number in patterns.MIRRORS[by_age] and not 0 < special <= fleet) or -discarding > fleet:
            raise words.wrong(f"{name} can only mirror an earlier fleet.", line)
        least = {6: 2, 43: 2, 21: 1, 27: 2, 42: 2}.get(number, -self._life.ages)
        if discarding > 4 or male not in range(1 + 4 * (self._life.sexes == 2)) or special < least:
            raise words.wrong(f"{name} has no such option of discards, males or knots.", line)
        if number in (17, 41) and abs(special) >= self._life.ages:
            raise words.wrong(f"{name} has steps beyond the oldest age.", line)
        if by_age and discarding == 4:
            words.refuse(f"dome-shaped retention by age ({name})", line)
        tail, letter = f"{name}({fleet + 1})", kind[0].upper()
        indices = table.read(self._names(number, by_age, special, name, fleet + 1), _SECTION)
        retention = _RETENTION * (discarding in (1, 2, 4)) + _DOME * (discarding == 4)
        kept = table.read((f"Retain_{letter}_{x}_{tail}" for x in retention), _SECTION)
        dying = table.read(
            (f"DiscMort_{letter}_{x}_{tail}" for x in _MORTALITY if discarding in (2, 4)), _SECTION
        )
        males = table.read(self._male_names(number, by_age, male, name, fleet + 1, line), _SECTION)
        if kept and not by_age:
            self._as_logit(table.lines[kept[2]])
        first_bin = (
            youngest
            if by_age
            else int(np.searchsorted(self._life.edges, self._data.sections.length_bins[:1].sum()))
        )
        settings = self._settings(number, by_age, special, [table.lines[k] for k in indices])
        pattern = Pattern(
            number,
            by_age,
            special * (number not in _COUNTS or number in (5, 15)),
            first_bin,
            settings,
        )
        return Selection(pattern, indices, male, males, discarding, kept, dying)

    def _names(self, number: int, by_age: bool, special: int, name: str, fleet: int) -> list[str]:
        kind, unit, tail = (
            ("Age", "Age", f"{name}({fleet})") if by_age else ("Size", "Bin", f"{name}({fleet})")
        )
        scale = [
            f"{kind}{'Spline' if number == 42 else 'Sel'}_Scale{unit}{x}_{tail}"
            for x in ("Lo", "Hi")
        ]
        scale *= number in (41, 42, 43)
        if number in (27, 42):
            knots = [f"{x}_{k + 1}" for x in ("Knot", "Val") for k in range(special)]
            tail = f"{name}_{fleet}" if by_age else tail
            return scale + [
                f"{kind}Spline_{x}_{tail}" for x in ("Code", "GradLo", "GradHi", *knots)
            ]
        if number in (2, 20, 24):
            return [f"{kind}_DblN_{x}_{tail}" for x in _DOUBLE_NORMAL]
        if number in (1, 12):
            return [f"{kind}_{x}_{tail}" for x in ("inflection", "95%width")]
        if number == 11:
            ends = (
                ("minage@sel=1", "maxage@sel=1")
                if by_age
                else ("SizeSel=1_BinLo", "SizeSel=1_BinHi")
            )
            return [f"{x}_{tail}" for x in ends]
        steps, sexes = abs(special) + 1 if special else self._life.ages, self._life.sexes
        counts = {
            6: 2 + special,
            43: 2 + special,
            21: 2 * special,
            14: self._life.ages,
            17: steps,
            41: steps,
        }
        count = (_COUNTS | counts).get(number, 2 + sexes + sexes * special)
        return scale + [f"{kind}Sel_P{k + 1}_{tail}" for k in range(count)]

    def _male_names(
        self, number: int, by_age: bool, male: int, name: str, fleet: int, line: int
    ) -> list[str]:
        if male > 2 and number not in ((20,) if by_age else (1, 2, 24)):
            raise self._words.wrong(f"pattern {number} has no offsets for a sex.", line)
        offsets = ("Infl", "Slope", "Scale") if number == 1 else _OFFSETS
        names = (
            [f"Male{x}" for x in _DOGLEG]
            if male < 3
            else [f"{'Male' if male == 3 else 'Fem'}_{x}" for x in offsets]
        )
        return [
            f"AgeSel_{fleet}{x}_{name}" if by_age else f"SzSel_{x}_{name}({fleet})"
            for x in names
            if male
        ]

    def _settings(
        self, number: int, by_age: bool, special: int, lines: list[Line]
    ) -> tuple[float, ...]:
        """The values that set a pattern's form, in their places among zeros."""
        scaled, bins = (
            2 * (number in (41, 42, 43)),
            self._life.ages if by_age else len(self._life.edges),
        )
        places = [*range(scaled)]
        if number in (5, 11):
            for line in lines:
                line.phase, line.family = -99, 0
            low, high = (int(np.clip(line.initial, -1, bins)) for line in lines)
            return (max(low, 1), high if high > 0 else bins) if number == 5 else (low, high)
        if number in (6, 43):
            places += [scaled, scaled + 1]
        elif number in (27, 42):
            places += [scaled, *range(scaled + 3, scaled + 3 + special)]
            if lines[scaled].initial not in (0, 10):
                self._words.refuse(
                    "a spline whose knots are placed by the data", lines[scaled].line
                )
        elif number in (14, 17, 41):
            places += [k for k, line in enumerate(lines) if line.initial <= SAME_AGAIN]
        else:
            return ()
        points = [
            lines[k].initial
            for k in places[scaled + (number in (27, 42)) :]
            if number not in (14, 17, 41)
        ]
        if (np.diff(points) <= 0).any() or any(
            not 0 <= x.initial <= bins - by_age for x in lines[:scaled]
        ):
            raise self._words.wrong(
                "give knots in rising order, and bins that exist.", lines[0].line
            )
        for line in (lines[k] for k in places):
            line.structural = True
            if line.phase >= 0 or line.is_varying:
                self._words.refuse(f"an estimated or varying {line.label}", line.line)
        return tuple(line.initial * line.structural for line in lines)

    def _as_logit(self, line: Line) -> None:
        """An asymptote without a negative bound is a share, as version 3.24 had it."""

        def converted(share: float) -> float:
            if not line.low < share < line.high:
                return -10.0 if share <= line.low else 10.0
            return 999.0 if share >= 1 else math.log(share / (1 - share))

        if line.low >= 0:
            line.initial, line.prior = converted(line.initial), converted(line.prior)
            line.low, line.high = -10.0, 10.0
            self._table.warnings.append(
                f"{self._words.at(line.line)}: {line.label} has no negative bound, so it is read "
                "as a share, and turned into a logit."
            )

    def _read_thetas(self) -> dict[int, int]:
        sections, words, thetas = self._data.sections, self._data.words, dict[int, int]()
        kinds = (
            ("Len", "length", sections.length_controls[..., 4:6].reshape(-1, 2).tolist()),
            ("Age", "age", sections.age_controls[:, 4:6].tolist()),
            ("Sz", "size", [(x.family, x.definition) for x in sections.size_methods]),
        )
        for name, kind, pairs in kinds:
            for family, number in pairs:
                line, new = sections.lines.get(kind), number not in (0, *thetas)
                if (
                    family not in range(4)
                    or (new and number != len(thetas) + 1)
                    or (family and not number)
                    or (new and not family)
                ):
                    raise words.wrong(
                        f"each family of errors of {kind} samples needs the next number of a "
                        "parameter, or an earlier one.",
                        line,
                    )
                if family == 3:
                    words.refuse("the multivariate Tweedie", line)
                if new:
                    symbol = "theta" if family == 1 else "Beta" if name == "Sz" else "beta"
                    labels = [f"ln(DM_{symbol})_{name}_P{number:g}"] * (1 + (family == 3))
                    thetas[int(number)] = self._table.read(labels, _SECTION)[0]
        return thetas

    def _read_surface(
        self, fleet: int, first: int, last: int, low: int, high: int, *rest: int
    ) -> None:
        last_sd, correlated, unit, phase, before, after = rest
        words, table, fleets, by_age = self._words, self._table, self._data.fleets, unit == 2
        bins, line = self._life.ages if by_age else len(self._life.edges) + 1, words.line
        inside = (
            table.years[0] <= first <= last <= table.horizon and 1 - by_age <= low <= high < bins
        )
        if not (
            inside and 0 < fleet <= len(fleets) and unit in (1, 2) and {before, after} <= {0, 1, 3}
        ):
            raise words.lost("a fleet, years and bins of the model, and codes that exist")
        name, own_bins = fleets[fleet - 1].name, range(low, high + 1)
        tail, last_sd = (
            f"{name}({fleet})_{'AGE' if by_age else 'LEN'}",
            min(max(last_sd, low), high),
        )
        sds = table.read(
            (f"sigmasel_{tail}({max(k, 1)})" for k in range(low, last_sd + 1)), _SECTION, False
        )
        names = (f"rho_yr_{tail}", f"rho_{tail.replace(')_', ')')}") * (correlated == 1)
        rhos = [table.lines[k] for k in table.read(names, _SECTION, long=False)]
        for rho in rhos:
            rho.phase, rho.structural = -1, True
            if abs(rho.initial) >= 1:
                raise words.wrong("a correlation must be between -1 and 1.", rho.line)
        letter = "A" if by_age else "Lbin"
        labels = [
            f"{name}_ARDEV_y{y}_{letter}{k}" for y in range(first, last + 1) for k in own_bins
        ]
        table.vectors.append(vector := Vector(labels, phase, line))
        by_bin = tuple(sds[min(k, last_sd) - low] for k in own_bins)
        correlations = (rhos[0].initial, rhos[1].initial) if rhos else (0.0, 0.0)
        surface = Surface(low - (not by_age), -1, last - first + 1, by_bin, correlations)
        self._surfaces[fleet - 1 + by_age * len(fleets)] = (
            surface,
            vector,
            (first, last, before, after),
        )
