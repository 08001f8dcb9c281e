"""A control file, from its first line to its last."""

import numpy as np

from jaxfish._io.stock_synthesis.data_file import BYCATCH, FISHERY, DataFile
from jaxfish._io.stock_synthesis.words import Words
from jaxfish._methods.stock_synthesis.inputs.biology import Biology
from jaxfish._methods.stock_synthesis.inputs.fleets import DEPLETION, Landings, read_catchabilities
from jaxfish._methods.stock_synthesis.inputs.forecast_file import ForecastFile
from jaxfish._methods.stock_synthesis.inputs.gear import Selectivities
from jaxfish._methods.stock_synthesis.inputs.recruits import LAST_PHASE, Recruits
from jaxfish._methods.stock_synthesis.inputs.starter import Starter
from jaxfish._methods.stock_synthesis.inputs.table import Line, Table
from jaxfish._runtime.errors import Findings

_LAST_BY_FLEET, _LAST_COMPONENT, _SIZES = 9, 18, 6  # codes of lambdas


class Control:
    """Attributes:
    phases: By parameter, the phase from which it is estimated, or -1.
    final_phase: The last in which anything is.
    adjustments: Of variances, by their code from 1 and by fleet.
    """

    def __init__(
        self,
        words: Words,
        starter: Starter,
        data: DataFile,
        forecast: ForecastFile,
        findings: Findings,
    ) -> None:
        self.words, self._data = words, data
        years = (data.first, data.last), data.last + forecast.years
        self.table = table = Table(words, *years, data.sections.variables)
        self.biology = Biology(table, data)
        sources = self.biology.sources
        self.recruits = Recruits(table, data, forecast, sources[1], starter.peel)
        self.landings = Landings(data, findings)
        self.landings.read(table)
        self.catchabilities = read_catchabilities(table, data, sources[2])
        self.selectivities = Selectivities(table, data, self.biology.life, sources[4])
        if words.whole(0, 1, "the switch for the parameters of tags") and data.sections.tag_groups:
            fishing = sum(fleet.kind in (FISHERY, BYCATCH) for fleet in data.fleets)
            words.table(3 * data.sections.tag_groups + 2 * fishing, 14, "a parameter of tags")
        table.add_vectors()
        self._read_weights()
        self._read_the_end(findings)
        self._set_phases(starter.last_phase)
        for warning in table.warnings:
            findings.warn(warning)

    @property
    def lines(self) -> list[Line]:
        return self.table.lines

    def lambda_of(
        self, code: int, phase: int, fleet: int | None = None, method: int | None = None
    ) -> float:
        """That of a component, with fleets and size frequencies counted from 0."""
        weight = 1.0
        for own, own_fleet, first, value, own_method in self._lambdas.values:
            if own == code and first <= min(phase, self._last_lambda_phase):
                same = fleet in (None, own_fleet - 1) and method in (None, own_method - 1)
                weight = value if same else weight
        return float(weight)

    def _read_weights(self) -> None:
        words, fleets = self.words, np.arange(len(self._data.fleets)) + 1
        rows = words.rows(3, "an adjustment of a variance")
        known = np.isin(rows.values[:, 0], range(1, 8)) & np.isin(rows.values[:, 1], fleets)
        words.require(rows, known, "there is no such factor or fleet.")
        self.adjustments = np.repeat([[0.0], [0], [0], [0], [1], [1], [1], [1]], len(fleets), 1)
        for code, fleet, value in rows.values:
            self.adjustments[int(code), int(fleet) - 1] = value
        words.require(
            rows,
            (rows.values[:, 0] < 4) | (rows.values[:, 2] >= 0),
            "a multiplier cannot be negative.",
        )
        self._last_lambda_phase = max(words.whole(-9999, 9999, "the last phase of the lambdas"), 1)
        self.counts_log_sd = bool(words.whole(0, 1, "whether the logs of SDs count"))
        self._lambdas = rows = words.rows(5, "a lambda")
        code, fleet, phase = rows.values[:, :3].T
        idle = (code > _LAST_COMPONENT) | (code < 1) | (phase > self._last_lambda_phase)
        idle |= (code <= _LAST_BY_FLEET) & ~np.isin(fleet, fleets)
        for line in rows.lines[idle]:
            self.table.warnings.append(
                f"{words.at(line)}: this lambda has no such component, fleet or phase, so Stock "
                "Synthesis ignores it, as is done here."
            )
        self._lambdas = rows.where(~idle)

    def _read_the_end(self, findings: Findings) -> None:
        words = self.words
        if more := words.whole(0, 2, "the switch for more standard errors"):
            findings.note(
                f"{words.at()}: the extra quantities with standard errors are not reported."
            )
            own = np.r_[words.numbers(5 + 4 * more, "a setting of those"), 0, 0]
            counts = [own[0] > 0, own[4] > 0, own[6] != 0, more == 2 and own[9] > 0] * own[
                [3, 5, 8, 10]
            ]
            words.numbers(
                int(np.clip(counts, 0, 1e6).sum()), "a bin or an age with a standard error"
            )
        words.choice([999], "the end of the file")

    def _set_phases(self, last: int) -> None:
        """An index of depletion has a phase to itself, which is the first."""
        data, stated = self._data, np.array([line.phase for line in self.lines])
        shift = any(
            data.index_scales[k].units == DEPLETION and x.other == 0
            for k, x in self.catchabilities.items()
        )
        self._last_lambda_phase = max(self._last_lambda_phase, 1 + shift)
        phases = np.where(stated > 0, stated + shift, stated)
        usual = phases[(stated < LAST_PHASE) & (phases <= last)].max(initial=1)
        phases = np.where(stated == LAST_PHASE, usual + 1, np.where(phases > last, -1, phases))
        self.phases = np.where(last > 0, np.maximum(phases, -1), -1)
        self.final_phase = int(self.phases.max(initial=1))
