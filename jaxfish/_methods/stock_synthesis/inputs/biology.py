"""The biology of a control file."""

from typing import Any

import numpy as np

from jaxfish._io.stock_synthesis.data_file import PREDATOR, DataFile
from jaxfish._io.stock_synthesis.sections import MOST_BINS
from jaxfish._methods.stock_synthesis.growth import CESSATION, RICHARDS
from jaxfish._methods.stock_synthesis.inputs.table import Table
from jaxfish._methods.stock_synthesis.life import AT_INFINITY, Life
from jaxfish._methods.stock_synthesis.parameters import ZERO

_USUAL_PLATOONS = {3: (0.15, 0.7, 0.15), 5: (0.031, 0.237, 0.464, 0.237, 0.031)}
_EGGS = {
    1: ("Eggs/kg_inter", "Eggs/kg_slope_wt"),
    2: ("Eggs_scalar", "Eggs_exp_len"),
    3: ("Eggs_scalar", "Eggs_exp_wt"),
    4: ("Eggs_intercept", "Eggs_slope_len"),
    5: ("Eggs_intercept", "Eggs_slope_Wt"),
}
_SECTION = "MGparm"


class Biology:
    """It reads through what it must refuse, so that every such option is found.

    Attributes:
        sources: For each part of the file, whether the lines of what varies are read.
        multipliers: By fleet, the index of its catch multiplier.
    """

    def __init__(self, table: Table, data: DataFile) -> None:
        self._table, self._words, self._data = table, table.words, data
        self._life: dict[str, Any] = {"ages": data.oldest_age + 1, "sexes": data.sexes}
        self._life["edges"] = tuple(population_edges(data).tolist())
        self._read_classes()
        self._read_settlement()
        table.read_patterns()
        self._words.whole(1, 3, "the method of varying parameters")
        self.sources = [self._words.whole(0, 2, "a switch that generates lines") for _ in range(5)]
        self._read_mortality()
        self._read_growth()
        self._read_spawning()
        self._read_parameters()
        self.life = Life(
            **self._life,
            subseasons=int(data.subseasons),
            spawning_time=(data.spawning_month - 1) / 12,
            counts_females=data.counts_females,
        )

    def _read_classes(self) -> None:
        words = self._words
        empirical = bool(words.whole(0, 1, "the switch for empirical weights"))
        self._patterns = words.whole(1, 99, "the number of growth patterns")
        if self._patterns > 1:
            words.refuse(f"several growth patterns ({self._patterns})")
        count, ratio, shares = words.choice([1, 3, 5], "the number of platoons"), 1.0, np.ones(1)
        if count > 1:
            ratio, shares = (
                words.number("the platoons' ratio"),
                words.numbers(count, "a platoon's share"),
            )
            shares = np.array(_USUAL_PLATOONS[count]) if shares[0] < 0 else shares
            if empirical:
                words.refuse("platoons with empirical weights")
            if shares.min() < 0 or not shares.any() or not ratio:
                raise words.lost("a ratio that is not zero, and shares that are not negative")
        self._life |= {"empirical": empirical, "platoons": tuple((shares / shares.sum()).tolist())}
        self._ratio = ratio

    def _read_settlement(self) -> None:
        words, data = self._words, self._data
        method = words.whole(2, 4, "the method that distributes recruits")
        words.number("the area of the recruitment curve")
        count = words.whole(1, 999, "the number of settlements")
        words.number("an unused number")
        rows = words.table(count, 4, "a settlement")
        times = list(dict.fromkeys(map(tuple, rows.values[:, [1, 3]].tolist())))
        month, age = times[0]
        words.require(rows, (rows.values[:, 1] >= 1) & (rows.values[:, 1] < 13), "no such month.")
        if len(times) > 1 or age not in (0, 1):
            words.refuse("recruits that settle at several times, or at an age over 1")
        elif (
            data.spawning_month > 1
            and month >= data.spawning_month
            and not age
            and len(data.season_months) == 1
        ):
            raise words.wrong(
                "recruits cannot settle in the year of a spawning that is after its start."
            )
        self._life |= {"settlement_age": int(age == 1), "settlement_time": (month - 1) / 12}
        self._shares = {
            2: [f"RecrDist_GP_{k + 1}" for k in range(self._patterns)]
            + [f"RecrDist_Area_{k + 1}" for k in range(data.areas)]
            + [f"RecrDist_month_{int(month)}" for month, _ in times],
            3: [f"RecrDist_GP_{x[0]:.0f}_area_{x[2]:.0f}_month_{int(x[1])}" for x in rows.values],
        }.get(method, [])
        self._moves = words.whole(0, 9999, "the number of movements") if data.areas > 1 else 0
        if self._moves:
            words.refuse("movement")
            words.numbers(1 + 6 * self._moves, "a movement")

    def _read_mortality(self) -> None:
        words, oldest = self._words, self._data.oldest_age
        kind, ages, table = words.whole(0, 6, "the kind of natural mortality"), np.zeros(0), ()
        self._mortalities = {
            0: ["NatM_uniform_"],
            2: ["NatM_Lorenzen_"],
            6: ["NatM_Lorenzen_average"],
        }.get(kind, [])
        if kind == 1:
            ages = words.numbers(words.whole(1, 999, "the number of breakpoints"), "an age")
            self._mortalities = [f"NatM_break_{k + 1}_" for k in range(len(ages))]
        elif kind in (3, 4):
            rows = words.table(self._patterns * self._data.sexes, oldest + 1, "M by age")
            words.require(rows, rows.values.min(1) > 0, "M must be above zero.")
            table = tuple(map(tuple, rows.values.tolist()))  # type: ignore[assignment]
        elif kind == 5:
            own_curve = words.whole(1, 3, "the option of Maunder's M") == 3
            names = ("juv", "power", "infl", "mature", "L50", "slope")[: 4 + 2 * own_curve]
            self._mortalities = [f"NatM_{name}_" for name in names]
        elif kind:
            ages = words.numbers(1 + (kind == 6), "a reference age of Lorenzen's M")
            if ages[-1] > oldest:
                words.refuse("Lorenzen's M with a reference age beyond the oldest")
        if (np.diff(ages) < 0).any() or (kind != 1 and (ages < 0).any()):
            raise words.lost("ages in rising order")
        self._life |= {
            "mortality": kind,
            "mortality_ages": tuple(ages.tolist()),
            "mortality_table": table,
        }

    def _read_growth(self) -> None:
        words, oldest = self._words, self._data.oldest_age
        kind = words.choice([1, 2, 3, 4, 5, 8], "the growth model")
        young, old, decay, _ = words.numbers(4, "a setting of growth").tolist()
        if kind == CESSATION:
            young, old = 0.0, AT_INFINITY
        if not young < min(old, oldest - 1) or oldest < old != AT_INFINITY:
            raise words.lost("two ages of growth in order, and within the model's or 999")
        count = (
            words.whole(1, oldest, "the number of ages with their own K")
            if kind in (3, 4, 5)
            else 0
        )
        points = tuple(words.whole(0, oldest, "an age with its own K") for _ in range(count))
        if list(points) != sorted(set(points), reverse=kind != 3):
            raise words.lost(f"those ages in {'rising' if kind == 3 else 'falling'} order")
        self._life |= {
            "growth": kind,
            "growth_ages": (young, old),
            "plus_group_decay": decay,
            "k_ages": points,
        }
        self._life["added_sd"] = words.number("what is added to the SD of length")
        self._life["spread"] = words.whole(0, 4, "the pattern of the spread of length")

    def _read_spawning(self) -> None:
        words, life = self._words, self._life
        kind = life["maturity"] = words.whole(1, 6, "the option of maturity")
        if kind == 5 and not life["empirical"]:
            raise words.wrong("maturity option 5 needs empirical weights. Switch them on.")
        width = {3: life["ages"], 4: life["ages"], 6: len(life["edges"])}.get(kind, 0)
        life["maturity_table"] = tuple(
            words.table(self._patterns, width, "maturity").values[0].tolist()
        )
        life["first_mature_age"] = words.whole(0, life["ages"] - 1, "the first mature age")
        life["fecundity"] = words.whole(1, 5, "the option of fecundity")
        self._changes_sex = bool(words.whole(-1, 1, "the option of hermaphroditism"))
        if self._changes_sex:
            words.refuse("hermaphroditism")
            words.numbers(2, "a setting of hermaphroditism")
        life["offsets"] = words.whole(1, 3, "the way in which males' parameters are offset")

    def _growth_names(self, suffix: str) -> list[str]:
        kind = self._life["growth"]
        k = {3: "VonBert_K_young", 4: "VonBert_K_old", 5: "VonBert_K_old"}.get(kind, "VonBert_K")
        names = ["L_at_Amin", "L_at_Amax", k, *["Richards"] * (kind == RICHARDS)]
        names = ["L_at_Age0", "Linf", "rmax", "Cessation"] if kind == CESSATION else names
        by_age = [
            f"Age_K_{'each' if kind == 5 else 'mult'}_{suffix}_a_{a}" for a in self._life["k_ages"]
        ]
        return [f"{name}_{suffix}" for name in names] + by_age

    def _read_sex(self, sex: str, pattern: int) -> list[tuple[int, ...]]:
        """The indices of its M, growth, spread of length, weight and spawning."""
        suffix, spread = f"{sex}_GP_{pattern}", self._life["spread"]
        young, old = ("lnSD", "LnSD") if spread == 4 else ("CV" if spread < 2 else "SD",) * 2
        spawning = ("Mat50%", "Mat_slope", *_EGGS[self._life["fecundity"]]) * (sex == "Fem")
        groups = (
            [name + suffix for name in self._mortalities],
            self._growth_names(suffix),
            [f"{young}_young_{suffix}", f"{old}_old_{suffix}"],
            [f"Wtlen_{k}_{suffix}" for k in (1, 2)],
            [f"{name}_{suffix}" for name in spawning],
        )
        return [self._table.read(names, _SECTION) for names in groups]

    def _read_parameters(self) -> None:
        table, life, data, patterns = (
            self._table,
            self._life,
            self._data,
            range(1, self._patterns + 1),
        )
        by_sex = [[self._read_sex(x, k) for k in patterns][0] for x in ("Fem", "Mal")[: data.sexes]]  # noqa: RUF015
        if life["offsets"] == 1:  # a fixed zero stands for the females' value
            for kind in range(3):
                pairs = zip(by_sex[0][kind], by_sex[-1][kind], strict=True)
                by_sex[-1][kind] = tuple(
                    female if table.lines[k].initial == 0 and table.lines[k].phase < 0 else k
                    for female, k in pairs
                )
        for kind, name in enumerate(("mortality", "growth", "spread", "weight")):
            life[f"{name}_indices"] = tuple(own[kind] for own in by_sex)
        life["spawning_indices"] = by_sex[0][4]
        self._read_the_rest()
        table.refuse_varying(sum(life["spread_indices"], ()), "a spread of length")
        table.refuse_varying([life["female_index"]], "a sex ratio")
        table.refuse_varying(
            [*life["ageing_indices"], life["platoon_ratio"][1]], "an ageing error or a platoon"
        )
        if life["growth"] in (RICHARDS, CESSATION):
            table.refuse_varying(
                [*sum(life["growth_indices"], ()), life["cohort_index"]], "this growth model"
            )
        table.read_variations(range(len(table.lines)), self.sources[0])
        if seasonal := int((self._words.numbers(10, "a switch for a seasonal effect") > 0).sum()):
            self._words.refuse("seasonal effects on biology")
            table.read(
                ["of a seasonal effect"] * seasonal * len(data.season_months), _SECTION, long=False
            )

    def _read_the_rest(self) -> None:
        table, life, data = self._table, self._life, self._data

        def read(*names: str) -> tuple[int, ...]:
            return table.read(names, _SECTION)

        read(*["of hermaphroditism"] * 3 * self._changes_sex, *self._shares)
        (cohort,) = read("CohortGrowDev")
        if not (line := table.lines[cohort]).initial or line.low == line.high:
            line.low, line.high, line.initial, line.family, line.phase = 0.1, 10, 1, 0, -1
        life["cohort_index"] = cohort if line.is_varying else None
        read(*["of movement"] * 2 * self._moves)
        life["platoon_ratio"] = (
            abs(self._ratio),
            read("Platoon_SD_Ratio")[0] if self._ratio < 0 else None,
        )
        estimated = (data.sections.ageing[:, 1, 0] < 0).any()
        life["ageing_indices"] = read(*(f"AgeKeyParm{k}" for k in range(1, 8) if estimated))
        self.multipliers = [
            read(f"Catch_Mult:_{k}_{fleet.name}")[0] if fleet.multiplied else ZERO
            for k, fleet in enumerate(data.fleets, 1)
        ]
        life["female_index"] = read(*(f"FracFemale_GP_{k + 1}" for k in range(self._patterns)))[0]
        seasons, predators = len(data.season_months), sum(x.kind == PREDATOR for x in data.fleets)
        read(*["of a predator"] * predators * (1 + seasons * (seasons > 1)))


def population_edges(data: DataFile) -> np.ndarray:
    sections, line = data.sections, data.sections.lines["population"]
    edges = sections.population_bins
    if sections.bin_method == 1:
        edges = sections.length_bins if len(sections.length_bins) else np.array([1.0, 2.0])
    elif sections.bin_method == 2:
        width, low, high = edges
        if width <= 0 or not 1 <= (high - low) / width < MOST_BINS:
            raise data.words.lost(
                f"a width and limits that make from 2 to {MOST_BINS} length bins", line
            )
        edges = low + width * np.arange(int((high - low) / width + 1))
    if len(edges) < 2 or edges[0] < 0 or sections.length_bins.max(initial=0) > edges[-1]:
        raise data.words.lost("population length bins that reach as far as those of the data", line)
    return np.where(edges == 0, 1e-3, edges)
