"""The recruitment of a control file."""

import numpy as np

from jaxfish._io.stock_synthesis.data_file import DataFile
from jaxfish._methods.stock_synthesis.inputs.forecast_file import ForecastFile
from jaxfish._methods.stock_synthesis.inputs.table import Table
from jaxfish._methods.stock_synthesis.parameters import ZERO
from jaxfish._methods.stock_synthesis.recruitment import CONSTANT, SURVIVAL, Deviations, Recruiting

LAST_PHASE = 10**6  # stands for the one after all others
_NAMES = {
    2: ("Ricker_beta",),
    3: ("BH_steep",),
    4: ("SCAA_null",),
    5: ("hockey_infl", "hockey_min_R"),
    6: ("BH_flat_steep",),
    7: ("surv_zfrac", "surv_Beta"),
    8: ("steepness", "Shepherd_c"),
    9: ("RkrPower_steep", "RkrPower_gamma"),
    10: ("BH_steep_derived", "BH_ln(alpha)", "BH_ln(beta)"),
}
_UNBUILT = {
    5: "the hockey stick",
    9: "the Ricker power curve",
    10: "Beverton-Holt by alpha and beta",
}


class Recruits:
    """``indices`` are the deviations', by year. ``error_indices`` are of the forecast's catch."""

    def __init__(
        self, table: Table, data: DataFile, forecast: ForecastFile, source: int, peel: int
    ) -> None:
        self._table, self._words, self._data, self._forecast = table, table.words, data, forecast
        words = table.words
        curve = words.whole(2, 10, "the recruitment curve")
        if curve in _UNBUILT:
            words.refuse(f"{_UNBUILT[curve]} (recruitment curve {curve})")
        on_curve = bool(words.whole(0, 1, "whether the initial equilibrium follows the curve"))
        words.number("an unused number")
        names = ("LN(R0)", *_NAMES[curve], "sigmaR", "regime", "autocorr")
        *own, sd, regime, rho = table.read((f"SR_{name}" for name in names), "SRparm")
        table.read_variations([*own, regime], source)
        table.hold_constant([sd, rho])
        self.kind = words.whole(0, 4, "the kind of recruitment deviations")
        if curve == SURVIVAL and (self.kind > 2 or forecast.recruits):
            words.refuse("the survival curve with recruits that do not follow it")
        self._read_options(peel)
        self._add_deviations()
        correlated = bool(table.lines[rho].initial or table.lines[rho].phase > 0)
        off_curve = self.kind > 2 or bool(forecast.recruits)
        self.recruiting = Recruiting(
            curve, tuple(own), sd, regime, rho, correlated, on_curve, self.kind, off_curve
        )

    def _read_options(self, peel: int) -> None:
        words, data = self._words, self._data
        start, end = (words.whole(-9999, 9999, "a year of the main deviations") for _ in range(2))
        self._earliest = earliest = data.first - data.oldest_age
        self.start, self.end = max(start, earliest), min(end, data.last + peel)
        if self.kind and self.start > self.end:
            raise words.lost("the years of the main deviations in order")
        self._phase = words.whole(-9999, 9999, "the phase of the main deviations")
        options = [0, -4, 0, 1, data.first - 1000, earliest, end, data.last + 1, 1, 0, -5, 5, 0]
        if words.whole(0, 1, "the switch for advanced options"):
            options = words.numbers(13, "an advanced option of recruitment").tolist()
        if (
            max(map(abs, options)) > LAST_PHASE
            or min(options[9], options[12]) < 0
            or options[10] >= options[11]
        ):
            raise words.lost("13 advanced options of recruitment, with bounds in order")
        early, self._early_phase, self.later_phase = map(int, options[:3])
        self._late_weight, *self._ramp, self._most_bias = options[3:9]
        self._bounds = options[10:12]
        self._first = self.start if not early else max(early + self.start * (early < 0), earliest)
        if early >= self.start:
            raise words.lost("early deviations that start before the main ones")
        if cycle := int(options[9]):
            words.refuse("a cycle of recruitment")
            words.table(cycle, 14, "a parameter of the cycle")
        self._stated = words.table(int(options[12]), 2, "a year and its deviation")

    def _add_deviations(self) -> None:
        table, data, kind = self._table, self._data, self.kind

        def named(prefix: str, year: int) -> str:
            return (
                f"{prefix}_RecrDev_{year}"
                if year >= data.first
                else f"{prefix}_InitAge_{data.first - year}"
            )

        early, main = range(self._first, self.start), range(self.start, self.end + 1 if kind else 0)
        later = range(self.end + 1, table.horizon + 1 if kind else 0)
        later_phase = (self.later_phase or LAST_PHASE) if self._forecast.years and kind else -1
        later_names = [f"ForeRecr_{x}" if x > data.last else f"Late_RecrDev_{x}" for x in later]
        parts = (
            (
                early,
                [named("Early", x) for x in early],
                "recdev_early",
                self._early_phase if kind else -1,
            ),
            (main, [named("Main", x) for x in main], f"recdev{min(kind, 2)}", self._phase),
            (later, later_names, "Fcast_recruitments", later_phase),
        )
        self.indices: dict[int, int] = {}
        for years, names, section, phase in parts:
            self.indices |= zip(
                years, table.add(names, section, *self._bounds, 0, phase=phase), strict=True
            )
        for line, (year, value) in zip(*self._stated, strict=True):
            if year not in self.indices:
                table.warnings.append(
                    f"{self._words.at(line)}: {year:g} has no deviation, so this is ignored."
                )
            else:
                table.lines[self.indices[year]].initial = value
                table.lines[self.indices[year]].line = line
        future = range(data.last + 1, table.horizon + 1 if self._forecast.error_sd else 0)
        self.error_indices = table.add(
            (f"Impl_err_{x}" for x in future), "Fcast_impl_error", -1, 1, 0, phase=later_phase
        )

    def deviations(self, last_year: int, sampled: bool) -> Deviations:
        """With the main ones ending by ``last_year``. A sampler has the whole bias adjustment."""
        data, forecast = self._data, self._forecast
        years, end = np.arange(self._earliest, self._table.horizon + 1), min(self.end, last_year)
        later = (years > end) & bool(forecast.years and self.kind)
        fitted = (years >= self._first) & (years <= end)
        has = np.isin(years, list(self.indices)) & (fitted | later)
        main = has & fitted & (years >= self.start)
        bias = has * 1.0 if sampled else self._bias(years, has, main, later)
        bias *= bool(self.kind) and self.recruiting.curve != CONSTANT
        way = np.where((years > end) & bool(forecast.years), forecast.recruits, 0)
        about_r0 = has & fitted & (self.kind > 2)
        first, last = forecast.recruit_years
        if forecast.recruits >= 3 and last > self.end:
            raise forecast.words.wrong(
                "the years of the forecast's mean recruits must end by the last main deviation."
            )
        in_mean = (years >= min(first, end)) & (years <= min(last, end))
        factor = np.where(way > 0, forecast.recruit_factor, 1)
        arrays = (
            bias,
            bias * ~about_r0 * (way < 3),
            factor * (way < 2) * ~about_r0,
            factor * (way == 2) + about_r0,
            factor * (way >= 3),
            in_mean / max(in_mean.sum(), 1),
            fitted,
            main,
            later,
            later & (years > data.last),
            np.float64(self._late_weight),
        )
        indices = np.where(has, [self.indices.get(int(year), ZERO) for year in years], ZERO)
        return Deviations._make([indices, *(x.astype(float) for x in arrays)])

    def _bias(
        self, years: np.ndarray, has: np.ndarray, main: np.ndarray, later: np.ndarray
    ) -> np.ndarray:
        """By the ramp, in the years whose deviations are estimated or stated."""
        (start, full, fading, gone), most, recorded = (
            self._ramp,
            self._most_bias,
            years <= self._data.last,
        )
        rising = (years - start) / max(full - start, 1e-9)
        falling = (gone - years) / max(gone - fading, 1e-9)
        stages = [years <= x for x in self._ramp]
        ramp = (
            most * np.select(stages, [0, rising, 1, falling], 0) * (years >= self._first) * recorded
        )
        ramp = {-1: has, -2: has & recorded, -3: 0 * has}.get(most, ramp)
        early = has & ~main & ~later & (self._early_phase >= 0)
        used = early | (main & (self._phase >= 0)) | (later & (self.later_phase >= 0))
        return ramp * (used | np.isin(years, self._stated.values[:, 0])) * 1.0
