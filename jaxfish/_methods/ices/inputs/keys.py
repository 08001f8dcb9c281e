"""From a configuration's keys, or SAM's defaults for them, to the model's design."""

from typing import NamedTuple

import numpy as np

from jaxfish._methods.ices import design as kinds
from jaxfish._methods.ices import recruitment
from jaxfish._methods.ices.design import NONE, Design, Fleet, Indices
from jaxfish._methods.ices.inputs.stock import Stock
from jaxfish._runtime.errors import InputError

_FOLLOWED = (*range(7), kinds.MEAN_F)
_BY_WEIGHT_CAUGHT = (kinds.CATCH, kinds.FISHABLE, kinds.TOTAL_CATCH, kinds.LANDINGS)
_MOST_FIXED, _MOST_CELLS = 1000, 2e8  # the second is of the states' Hessian
# The fixed effects, in SAM's order.
_GROUPS = (
    *("logFpar", "logQpow", "logSdLogFsta", "logSdLogN", "logSdLogObs", "transfIRARdist"),
    *("sigmaObsParUS", "rec_pars", "itrans_rho", "logScale", "sepFalpha", "sepFlogitRho"),
    *("sepFlogSd", "predVarObs", "logXtraSd"),
)


class Layout(NamedTuple):
    design: Design
    names: list[str]  # of the fixed effects, as SAM's with their keys
    scale: np.ndarray  # the indices of the catch's scales, by age and year
    extra_sd: np.ndarray  # by fleet, age and year
    breaks: list[float]  # the last year of each period of constant mean recruitment


def layout_of(stock: Stock) -> Layout:
    """It is laid out twice: the first time finds the fixed effects that are in use."""
    first = _Keys(stock, [])
    first.layout()
    if stock.config.unbuilt:
        raise InputError(*stock.config.unbuilt)
    used = sorted(first.asked, key=lambda x: (_GROUPS.index(x[0]), x[1]))
    layout = _Keys(stock, used).layout()
    count, size = layout.design.blocks
    if len(used) > _MOST_FIXED or count * size**2 * (len(used) + 20) > _MOST_CELLS * 10:
        raise InputError(
            f"{stock.folder}: {len(used)} parameters, {len(stock.years)} years and "
            f"{len(stock.ages)} ages are more than jaxfish can hold. Couple some of them."
        )
    return layout


class _Keys:
    def __init__(self, stock: Stock, used: list[tuple[str, int]]) -> None:
        self.stock, self.config, self.used = stock, stock.config, used
        self.asked: set[tuple[str, int]] = set()
        self._places = {x: k for k, x in enumerate(used)}
        self.is_aged = np.array([x.table.ages[0] >= 0 for x in stock.fleets])
        # By fleet and age, whether it has that age. An index of biomass has the first.
        self.has = np.array([np.isin(stock.ages, x.table.ages) for x in stock.fleets])
        self.has[~self.is_aged, 0] = True
        self.none = np.full(self.has.shape, NONE)

    def indices(self, group: str, keys: np.ndarray | range) -> Indices:
        named = [(group, int(k)) for k in keys]
        self.asked |= {x for x in named if x[1] >= 0}
        return tuple(self._places.get(x, NONE) for x in named)

    def needed(self, group: str, key: str, keys: np.ndarray, row: int) -> Indices:
        if (keys < 0).any():
            raise self.config.wrong(key, "every age that is in use needs a key of 0 or more.", row)
        return self.indices(group, keys)

    def layout(self) -> Layout:
        stock, config, ages = self.stock, self.config, self.stock.ages
        states = self._f_states()
        correlation, f_sd, f_shape = self._f_process(states)
        curve, curve_indices, breaks = self._recruitment()
        oldest = max(x.table.ages[-1] for x in stock.fleets)
        plus = config.vector(
            "maxAgePlusGroup", [x.table.ages[-1] == oldest for x in stock.fleets], 1
        )
        if not np.isin(plus, (0, 1)).all():
            raise config.wrong("maxAgePlusGroup", "give 0 or 1.", 0)
        recent = stock.biology.f_before[states >= 0, -3:].mean()
        design = Design(
            len(stock.years),
            int(ages[0]),
            bool(plus[0]),
            tuple(states.tolist()),
            correlation,
            f_sd,
            f_shape,
            self.needed("logSdLogN", "keyVarLogN", config.vector("keyVarLogN", ages > ages[0]), 0),
            curve,
            curve_indices,
            max(int(ages[0]), 1) if curve in recruitment.CURVES else 1,
            self._mean_f_ages(states),
            self._fleets(states, plus),
            len(self.used),
            round(float(recent), 6),
        )
        names = [f"{group}[{key}]" for group, key in self.used]
        return Layout(design, names, self._scales(design), self._extra_sds(design), breaks)

    def _coupled(self, has: np.ndarray) -> np.ndarray:
        """SAM's default: a key for each age, but that each fleet's last two share one."""
        keys = self.none.copy()
        for row, own in enumerate(has):
            count = own.sum()
            keys[row, own] = keys.max() + 1 + np.arange(count).clip(max=max(count - 2, 0))
        return keys

    def _f_states(self) -> np.ndarray:
        catch = self.stock.fleets[0].table
        caught = np.isin(self.stock.ages, catch.ages[np.isfinite(catch.values).any(0)])
        keys = self.config.matrix("keyLogFsta", self._coupled(caught[None])).clip(NONE)
        if (keys[1:] > NONE).any():
            self.config.refuse("keyLogFsta", "an F for a survey")
        states = np.unique(keys[0][keys[0] > NONE])
        rows = np.flatnonzero((keys[0] > NONE) & self.has[0])
        if not len(rows) or states[-1] >= len(states) or np.ptp(rows) >= len(rows):
            raise self.config.wrong(
                "keyLogFsta", "number the states from 0 up, over neighbouring ages of the catch.", 0
            )
        return keys[0]

    def _f_process(self, states: np.ndarray) -> tuple[int, Indices, Indices]:
        config, count = self.config, states.max() + 1
        if (flag := config.whole("corFlag", kinds.DECAYING)) not in range(5):
            raise config.wrong("corFlag", "give a whole number from 0 to 4.", 0)
        if flag == kinds.SEPARABLE:
            shape = self.indices("sepFlogitRho", range(2)) + self.indices("sepFalpha", range(count))
            return flag, self.indices("sepFlogSd", range(2)), shape
        usual = np.where(self.has & (np.arange(len(self.has)) == 0)[:, None], 0, NONE)
        keys = config.matrix("keyVarF", usual)[0, [np.argmax(states == k) for k in range(count)]]
        correlated = flag in (kinds.EQUAL, kinds.DECAYING) and count > 1
        shape = self.indices("itrans_rho", range(int(correlated)))
        return flag, self.needed("logSdLogFsta", "keyVarF", keys, 0), shape

    def _recruitment(self) -> tuple[int, Indices, list[float]]:
        key = "stockRecruitmentModelCode"
        if (code := self.config.whole(key, recruitment.WALK)) not in recruitment.CODES:
            self.config.refuse(key, f"the recruitment curve {code}")
        breaks = sorted(set(self.config.numbers("constRecBreaks"))) * (code == recruitment.CONSTANT)
        count = {recruitment.CONSTANT: len(breaks) + 1, recruitment.AUTOREGRESSIVE: 2}.get(code, 0)
        if code in recruitment.CURVES:
            count = len(recruitment.CURVES[code].start(0, 0))
        return code, self.indices("rec_pars", range(count)), breaks

    def _mean_f_ages(self, states: np.ndarray) -> tuple[int, int]:
        """By default, the ages that hold the middle half of a weighted sum of the log catches."""
        catch, weights, ages = (
            self.stock.fleets[0].table,
            self.stock.stated_weights,
            self.stock.ages,
        )
        summed = np.nansum(weights.values, 0)[np.isin(weights.ages, catch.ages)]
        parts = np.nansum(np.log(catch.values), 0) * summed
        usual = ages[[0, -1]]
        if parts.sum():
            shares = parts / parts.sum()
            ends = np.argmax(shares.cumsum() >= 0.25), np.argmax(shares[::-1].cumsum() >= 0.25)
            usual = ages[0] + np.array([ends[0], len(parts) - 1 - ends[1]])
        first, last = self.config.vector("fbarRange", usual) - ages[0]
        if not 0 <= first <= last < len(ages) or states[first : last + 1].max() < 0:
            raise self.config.wrong("fbarRange", "give the first and last of some fished ages.", 0)
        return int(first), int(last) + 1

    def _fleets(self, states: np.ndarray, plus: np.ndarray) -> tuple[Fleet, ...]:
        stock, config, count = self.stock, self.config, len(self.has)
        numbers = np.arange(count)[:, None]
        catchability = config.matrix("keyLogFpar", self._coupled(self.has & (numbers > 0)))
        power, link = (config.matrix(key, self.none) for key in ("keyQpow", "predVarObsLink"))
        variance = config.matrix("keyVarObs", np.where(self.has, numbers, NONE))
        follows = config.vector("keyBiomassTreat", np.where(self.is_aged, NONE, kinds.SSB))
        structures = config.choices("obsCorStruct", count, ("ID", "AR", "US"))
        distances, unstructured, fleets = config.matrix("keyCorObs", self.none[:, 1:]), 0, []
        if "ALN" in config.choices("obsLikelihoodFlag", count, ("LN", "ALN")):
            config.refuse("obsLikelihoodFlag", "the additive logistic normal, ALN")
        for k, (survey, aged) in enumerate(zip(stock.fleets, self.is_aged, strict=True)):
            rows = np.flatnonzero(self.has[k] & (states > NONE if k == 0 else True))
            kind = None if aged else self._followed(k, int(follows[k]))
            structure, correlating = structures[k] if len(rows) > 1 else "ID", Indices()
            if structure == "AR" and (distances[k, rows[:-1]] < 0).all():
                structure = "ID"
            elif structure == "AR":
                correlating = self.needed("transfIRARdist", "keyCorObs", distances[k, rows[:-1]], k)
            elif structure == "US":
                keys = range(
                    unstructured, unstructured := unstructured + len(rows) * (len(rows) - 1) // 2
                )
                correlating = self.indices("sigmaObsParUS", keys)
            unscaled, unused = kind in (kinds.TOTAL_CATCH, kinds.LANDINGS), self.none[k, rows]
            powered = k > 0 and kind in (None, kinds.SSB, kinds.FISHABLE)
            first = int(survey.table.years[0] - stock.years[0])
            fleet = Fleet(
                survey.label,
                (int(rows[0]), int(rows[-1]) + 1),
                (first, first + len(survey.table.years)),
                survey.time if k else None,
                kind,
                bool(plus[k]),
                self.indices("logFpar", unused if unscaled or not k else catchability[k, rows]),
                self.indices("logQpow", power[k, rows] if powered else unused),
                (NONE,)
                if unscaled
                else self.needed("logSdLogObs", "keyVarObs", variance[k, rows], k),
                self.indices("predVarObs", link[k, rows] if aged else unused),
                structure,
                correlating,
            )
            fleets.append(fleet)
        return tuple(fleets)

    def _followed(self, fleet: int, kind: int) -> int:
        survey, weights = self.stock.fleets[fleet], self.stock.stated_weights
        if kind not in _FOLLOWED:
            text = f"{survey.label} is an index of biomass. Give it one of 0 to 6, or 10."
            raise self.config.wrong("keyBiomassTreat", text, 0)
        if kind in _BY_WEIGHT_CAUGHT and not np.isin(survey.table.years, weights.years).all():
            raise InputError(f"{weights.at()}: it lacks years of {survey.label}, which needs them.")
        return kind

    def _scales(self, design: Design) -> np.ndarray:
        config, years = self.config, self.stock.years
        scales, count = np.full((design.ages, len(years)), NONE), config.whole("noScaledYears", 0)
        if count <= 0:
            return scales
        scaled = config.numbers("keyScaledYears")
        keys = config.matrix("keyParScaledYA", np.zeros((0, design.ages), int), any_rows=True)
        if not len(set(scaled)) == len(scaled) == len(keys) == count:
            text = (
                f"give $keyScaledYears {count} different years, and $keyParScaledYA a row for each."
            )
            raise config.wrong("noScaledYears", text, 0)
        rows = slice(*design.fleets[0].ages)
        for year, own in zip(scaled, keys, strict=True):
            if year not in self.stock.fleets[0].table.years:
                raise config.wrong("keyScaledYears", f"{year:g} is not a year of the catch.", 0)
            scales[rows, int(year) - years[0]] = self.indices("logScale", own[rows])
        return scales

    def _extra_sds(self, design: Design) -> np.ndarray:
        stock = self.stock
        cells = np.full((len(stock.fleets), design.ages, design.years), NONE)
        rows = self.config.matrix("keyXtraSd", np.zeros((0, 4), int), any_rows=True)
        for row, (fleet, year, age, key) in reversed(list(enumerate(rows))):  # so the first holds
            own = stock.fleets[fleet - 1].table if 0 < fleet <= len(stock.fleets) else None
            if own is None or year not in own.years or age not in own.ages or min(age, key) < 0:
                text = "expected the fleet, year and age of an observation at age, and a key."
                raise self.config.wrong("keyXtraSd", text, row)
            place = fleet - 1, age - stock.ages[0], year - stock.years[0]
            cells[place] = self.indices("logXtraSd", range(key, key + 1))[0]
        return cells
