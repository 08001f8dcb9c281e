"""A Stock Synthesis model under the contract."""

from copy import copy
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from jaxfish._io.stock_synthesis.writing import ESTIMATE
from jaxfish._methods.stock_synthesis import outputs, recruitment
from jaxfish._methods.stock_synthesis.design import Data
from jaxfish._methods.stock_synthesis.inputs.assembly import assemble, until
from jaxfish._methods.stock_synthesis.inputs.files import Files
from jaxfish._methods.stock_synthesis.likelihood import KINDS
from jaxfish._methods.stock_synthesis.model import Synthesis
from jaxfish._methods.stock_synthesis.priors import Bounded
from jaxfish._methods.stock_synthesis.straightening import blank_gains, straightened
from jaxfish._results.result import Result
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings, InputError
from jaxfish._workflows import record
from jaxfish._workflows.contract import Positions, Source, StockModel, Values, Variables
from jaxfish._workflows.fit import estimate
from jaxfish._workflows.fit.programs import Programs
from jaxfish._workflows.fit.sample import Sample
from jaxfish._workflows.fit.target import Target

_FIRST_SCALE = 0.05  # of a coordinate
_JITTER = 0.1  # of a start's quantile, in a normal whose outer thousandths lie beyond the bounds
_OF_THE_STOCK = ("MGparm", "SRparm", "Q_parm")
_COMPONENTS = {"catch": "Catch", "recruitment": "Recruitment"}
_BY_SPR = 1  # the kind of forecast


class SynthesisModel(StockModel):
    """Its values are those of a parameter file. Its catch is as the data file states it."""

    data: Data
    shows = frozenset({"catch", "apical_f"})
    divergence_remedy = "Give priors to the parameters that the data do not inform, or fix them."

    def __init__(self, files: Files, findings: Findings) -> None:
        self.files, self.name, self._sampled = files, str(files.folder), False
        self.design, self.data, self.sources = assemble(files, findings)
        self.form, life, landings = Synthesis(self.design), self.design.life, files.control.landings
        years = pd.Index(np.arange(files.data.first, files.data.last + 1), name="year")
        names = [files.data.fleets[k].name for k in landings.fleets]
        self.catch, self.max_f = pd.DataFrame(landings.observed[1:], years, names), landings.max_f
        self.reference_years = files.forecast.share_years
        sexes = ["both"] if life.sexes == 1 else ["female", "male"]
        platoons = [f" {k + 1}" * (len(life.platoons) > 1) for k in range(len(life.platoons))]
        ages = pd.DataFrame({"age": range(life.settlement_age, life.ages)})
        morphs = pd.DataFrame({"sex": [sex + k for sex in sexes for k in platoons]})
        self.classes = ages.merge(morphs, how="cross")[["sex", "age"]]
        self.ricker = self.design.recruiting.curve in (recruitment.RICKER, recruitment.SURVIVAL)
        self.index_times = {x.name: x.time for x in self.design.surveys}
        self._components = _COMPONENTS | {
            site.name: KINDS[block.kind][0] for block in self.design.blocks for site in block.sites
        }
        if not landings.observed[0].any():
            self._components["Equil_catch"] = "Catch"
        self._read_parameters()
        self.advice_defaults = self._advice_defaults()

    def _read_parameters(self) -> None:
        lines, own, life = self.files.control.lines, self.design.recruiting, self.design.life
        labels = pd.Series([x.label for x in lines])
        repeats = labels.groupby(labels).cumcount()
        self.value_names = [x + f"_{k + 1}" * (k > 0) for x, k in zip(labels, repeats, strict=True)]
        moving = self.data.coordinates.indices.tolist()
        self.coordinate_names = [self.value_names[k] for k in moving]
        self.phases = self._phases(self.data)
        with_priors = set(moving) & set(self.data.priors.indices.tolist())
        self._rows = {name: k for k, name in enumerate(self.value_names)}
        self.priors = {
            self.value_names[k]: Bounded(lines[k])
            for k in sorted(with_priors)
            if lines[k].section in _OF_THE_STOCK
        }
        usual = {"r0": own.curve_indices[0], "sigma_r": own.sd_index}
        usual |= (
            {"steepness": own.curve_indices[1]}
            if own.curve in (recruitment.BEVERTON_HOLT, recruitment.FLAT_TOP)
            else {}
        )
        usual |= (
            {"natural_mortality": life.mortality_indices[0][0]}
            if life.mortality in (0, 1, 2, 6)
            else {}
        )
        self._rows |= usual
        self.fixed = [name for name, k in usual.items() if k not in moving]
        self.parameter_keys = {name: name for name in ("r0", "steepness", "sigma_r")}
        held = (
            x for x, k in self._rows.items() if not (lines[k].structural or lines[k].set_by_data)
        )
        self.profiled = {x: (lines[self._rows[x]].low, lines[self._rows[x]].high) for x in held}
        limits = {
            "r0": (0, np.inf),
            "sigma_r": (0, np.inf),
            "steepness": (0.2, 1),
            "natural_mortality": (0, np.inf),
        }
        self.profiled |= {name: limits[name] for name in usual}

    def _phases(self, data: Data) -> np.ndarray:
        """An F that would start with the hybrid method moves from the first phase instead."""
        control, own = self.files.control, data.coordinates
        phases = [
            1 if control.lines[k].section == "F_rate" else max(control.phases[k], 1)
            for k in own.indices
        ]
        return np.where(own.moves, np.array(phases, int), -1)

    def _advice_defaults(self) -> dict[str, Any]:
        own, defaults = self.files.forecast, dict[str, Any]()
        defaults["spr"] = sorted({0.3, 0.4, float(own.spr)})
        if own.kind == _BY_SPR:
            defaults["basis"] = f"spr_{100 * own.spr:g}"
        if own.rule and own.anchor < 3 and 0 <= own.points[1] < own.points[0] <= 1:
            defaults["control_rule"] = [float(own.points[1]), float(own.points[0])]
        return defaults

    @property
    def digest(self) -> str:
        return repr(self.files.digest)

    # Fits

    def for_sampling(self) -> "SynthesisModel":
        return self._until(self.files.last_year, True)

    def later_calls(self, engine: Engine, method: str) -> list[partial[Any]]:
        return [estimate.call_for(engine, self, method), record.call_for(engine, self)]

    def smoothed(self, data: Data) -> Data | None:
        """Where the hybrid method meets its limit on F, a catch is missed, and that is a wall."""
        if self.design.fishery.pope or not self.design.fishery.tunings:
            return None
        return data._replace(catches=data.catches._replace(slack=data.catches.slack + 1))

    def recentered(
        self, programs: Programs, target: Target, positions: Positions, best: int
    ) -> tuple[Target, Positions]:
        return straightened(
            programs, target, self.design
        ) if target.data.gains else target, positions

    def first_target(self) -> Target:
        zero = np.zeros(len(self.coordinate_names))
        frame = _FIRST_SCALE * np.eye(len(zero))
        return Target._make([self.data, zero, frame, zero, np.float64(self._sampled), None])

    def starts(self, target: Target, count: int, seed: int) -> Positions:
        return self.jittered(target, 2 * count, seed)

    @property
    def variances(self) -> list[int]:
        own = self.design.recruiting
        rows = (
            own.sd_index,
            own.autocorrelation_index,
            *(x.extra_sd_index for x in self.design.surveys),
        )
        rows += (*self.data.variations.spread_indices.ravel(),)
        return np.flatnonzero(np.isin(self.data.coordinates.indices, rows)).tolist()

    def restarts(self, target: Target) -> Positions:
        return np.zeros((0, len(target.center)))

    def jittered(self, target: Target, count: int, seed: int) -> Positions:
        """As Stock Synthesis jitters, by the starter file's amount if it has one."""
        own, widest = self.data.coordinates, -2 * ndtri(1e-3)
        start = (1 + np.sin(own.location)) / 2
        noise = np.random.default_rng(seed).uniform(-1, 1, (count, len(start)))
        level = ndtr((start - 0.5) * widest) + (self.files.starter.jitter or _JITTER) * noise
        moved = 0.5 + ndtri(level.clip(1e-3, 1 - 1e-3)) / widest
        share = np.select([level < 1e-3, level > 1 - 1e-3], [0.1 * start, 0.9 + 0.1 * start], moved)
        sound = own.by_sine & (own.low > -99) & (own.high < 999)
        return np.where(sound, np.arcsin(2 * share - 1) - own.location, 0)

    def impossible(self, started: bool) -> InputError:
        return InputError(
            f"{self.name}: the objective is not a number at the starting values. Check them, and "
            "above all those of growth and of R0."
        )

    def variables(self, sample: Sample) -> tuple[Variables, Variables, dict[str, Any]]:
        own, values = sample.status.parameters, sample.values
        shown: Variables = {name: (own[name],) for name in self.parameter_keys}
        if "natural_mortality" in self._rows:
            shown["natural_mortality"] = (values[..., self._rows["natural_mortality"]],)
        moving = self.data.coordinates.indices
        if len(moving):
            shown[ESTIMATE] = values[..., moving], "estimated"
        shown |= outputs.forecast_variables(own)
        kept: Variables = {}
        if scores := self.scores(sample):
            kept["score"] = np.stack(list(scores.values()), -1), "parameter"
        future = self.years[-1] + 1 + np.arange(self.design.management.years)
        labels = {
            "parameter": list(self.priors),
            "estimated": self.coordinate_names,
            "forecast_year": future,
        }
        return shown, kept, labels

    def scores(self, sample: Sample) -> dict[str, np.ndarray]:
        priors: dict[str, Any] = self.priors
        return {k: x.score_of(sample.values[..., self._rows[k]]) for k, x in priors.items()}

    def parameters_at(self, engine: Engine, values: Values) -> dict[str, np.ndarray]:
        return {}

    def natural(self, engine: Engine, values: np.ndarray, inverse: bool = False) -> np.ndarray:
        return values

    def component_of(self, site: str) -> str:
        return self._components.get(site, site)

    def finished(self, engine: Engine, sample: Sample, result: Result) -> Result:
        life = self.design.life
        kind = "ricker" if self.ricker else "beverton_holt"
        curve = life.settlement_age, life.spawning_time * life.spawns_late, kind
        return outputs.with_outputs(
            self, sample, record.with_record(engine, self, sample, result, curve)
        )

    def draw_values(self, result: Result) -> Values:
        draws = result.posterior[ESTIMATE].to_numpy()
        values = np.tile(self.files.values, (draws[..., 0].size, 1))
        values[:, self.data.coordinates.indices] = draws.reshape(len(values), -1)
        return values.T

    # Refits

    def peeled(self, last_year: int) -> "SynthesisModel":
        return self._until(min(last_year, self.files.last_year), self._sampled)

    def without(self, data: Data, source: Source) -> Data:
        samples = []
        for block, own in zip(self.design.blocks, data.samples, strict=True):
            kept = np.repeat(
                [x.name not in source.sites for x in block.sites], [x.count for x in block.sites]
            )
            samples.append(
                own._replace(samples=own.samples._replace(weight=own.samples.weight * kept))
            )
        return data._replace(samples=tuple(samples))

    def holding(self, data: Data, name: str, value: float) -> tuple[Data, int | None]:
        own, row = data.coordinates, self._rows[name]
        start = np.where(
            np.arange(len(own.start)) == row, np.log(value) if name == "r0" else value, own.start
        )
        changes: Any = {"start": start, "moves": own.moves & (own.indices != row)}
        return data._replace(coordinates=own._replace(**changes)), None

    def _until(self, last_year: int, sampled: bool) -> "SynthesisModel":
        model = copy(self)
        model.data, model._sampled = until(self.files, self.data, last_year, sampled), sampled
        model.data = model.data._replace(gains=blank_gains(self.design) if sampled else None)
        model.phases = np.maximum(self.phases, 1) if sampled else self._phases(model.data)  # type: ignore[arg-type]
        return model
