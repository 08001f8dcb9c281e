"""An ICES stock under the contract."""

import hashlib
from copy import copy
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxfish._methods.ices import history, outputs, transport
from jaxfish._methods.ices.design import Cells, Data, Fleet
from jaxfish._methods.ices.inputs import assembly
from jaxfish._methods.ices.inputs.keys import layout_of
from jaxfish._methods.ices.inputs.stock import Stock
from jaxfish._methods.ices.model import StateSpace
from jaxfish._methods.ices.recruitment import HOCKEY_STICK, WALK
from jaxfish._results.result import Result
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings, InputError
from jaxfish._workflows import record
from jaxfish._workflows.contract import Positions, Source, StockModel, Values, Variables
from jaxfish._workflows.fit import estimate
from jaxfish._workflows.fit.laplace_run import Marginal
from jaxfish._workflows.fit.mode_search import Peak
from jaxfish._workflows.fit.sample import Sample
from jaxfish._workflows.fit.target import Target
from jaxfish.inference._ascent import Point

_CORNERS = 0.1, 0.02
_RECENT_RECRUITS = 10  # years, whose level a forecast keeps if recruits walk at random


class IcesModel(StockModel):
    """Until it is fitted, its catch is that of the files."""

    data: Data
    max_f, ricker = history.MAX_F, False
    shows = frozenset({"catch", "apical_f"})
    divergence_remedy = "Couple the parameters that few data inform with others."

    def __init__(self, stock: Stock, findings: Findings) -> None:
        layout = layout_of(stock)
        self.stock, self.name, self.design = stock, str(stock.folder), layout.design
        self.form, self.start = StateSpace(self.design), assembly.start_of(stock, layout)
        self.data, self.coordinate_names = assembly.data_of(stock, layout, self.start), layout.names
        years, fleet, cells = stock.years, self.design.fleets[0], self.data.cells[0]
        weights = stock.biology.catch_weight[slice(*fleet.ages), slice(*fleet.years)]
        caught = pd.Series(
            np.sum(cells.seen * np.exp(cells.logs) * weights, 0), stock.fleets[0].table.years
        )
        self.catch = caught.reindex(pd.Index(years, name="year")).ffill().bfill().to_frame("catch")
        self.reference_years = int(years[-history.RECENT]), int(years[-1])
        ages = [*stock.ages, *[np.nan] * (not self.design.plus_group)]
        self.classes = pd.DataFrame({"sex": "both", "age": ages})
        self.priors, self.parameter_keys = {}, {}
        self.profiled = {"m_multiplier": (0, np.inf)} | dict.fromkeys(
            layout.names, (-np.inf, np.inf)
        )
        states = [f"logN[{age}" for age in stock.ages]
        states += [f"logF[{k}" for k in range(self.design.width - self.design.ages)]
        padded = years[0] + np.arange(self.design.blocks[0] * self.design.reach)
        self.value_names = layout.names + [f"{x}, {year}]" for year in padded for x in states]
        self.sources = list(map(self._source, range(len(stock.fleets))))
        self.index_times = {
            x.name: own.time
            for x, own in zip(self.sources, self.design.fleets, strict=True)
            if own.time is not None and history.is_abundance(own)
        }
        self.advice_defaults = {
            "catch_options_year": max(int(caught.index[-1]) + 2, int(years[-1]) + 1)
        }
        if self.design.curve == WALK:
            recent = years[1:][-_RECENT_RECRUITS:]
            self.advice_defaults["forecast_recruitment_years"] = [int(recent[0]), int(recent[-1])]  # type: ignore[assignment]
        self._note_forecasts(findings)

    def _source(self, number: int) -> Source:
        """A survey's value is its sum over ages, in the years that have the most of them."""
        own, fleet, cells = (
            self.stock.fleets[number],
            self.design.fleets[number],
            self.data.cells[number],
        )
        count = np.asarray(cells.seen).sum(0)
        rows = np.flatnonzero(count >= (count.max() if number else 1))
        summed = np.sum(cells.seen * np.exp(cells.logs), 0)[rows]
        table = pd.DataFrame(
            {"year": own.table.years[rows], "row": rows, "value": summed, "se": 0.0}
        )
        return Source("index" if number else "other", own.label, table, (fleet.site,), True)

    def _note_forecasts(self, findings: Findings) -> None:
        design, biology = self.design, self.stock.biology
        shares = biology.f_before[np.array(design.f_states) >= 0, -history.RECENT :]
        if np.ptp(shares) > 1e-6:
            findings.note(
                f"In a forecast, {design.spawning_time:.3g} of the F at every age comes before "
                "spawning, which is the mean of the last years."
            )

    def meaning(self, name: str) -> str:
        """Of a variance, for a message."""
        index, design, ages = self.coordinate_names.index(name), self.design, self.stock.ages
        by_state = dict(enumerate(design.f_sd))
        uses = {x.site: (x.sd, x.ages[0]) for x in design.fleets}
        uses |= {"N": (design.n_sd, 0), "F": (tuple(map(by_state.get, design.f_states)), 0)}  # type: ignore[arg-type]
        whole = {x.site for x in design.fleets if x.follows is not None}
        found = {
            k: ages[first + np.flatnonzero(np.array(x) == index)] for k, (x, first) in uses.items()
        }
        parts = (
            k + f" at age {', '.join(map(str, x))}" * (k not in whole)
            for k, x in found.items()
            if len(x)
        )
        return "; ".join(parts)

    @property
    def digest(self) -> str:
        arrays = [np.asarray(x).tobytes() for x in jax.tree.leaves(self.data)]
        labels = [x.name for x in self.sources]
        return hashlib.sha256(repr((self.design, self.years, labels, arrays)).encode()).hexdigest()

    # Fits

    @property
    def variances(self) -> range:
        return range(self.design.fixed)

    def later_calls(self, engine: Engine, method: str) -> list[partial[Any]]:
        own = Marginal(engine, self.for_laplace()).calls() if method == "hmc" else []
        return [*own, estimate.call_for(engine, self, method), record.call_for(engine, self)]

    def first_target(self) -> Target:
        center = np.append(self.start.fixed, self.start.states)
        frame = assembly.first_frame(self.design, self.data, self.start)
        rest = np.ones(self.start.states.size)
        return Target._make([self.data, center, frame, 0 * center, np.float64(1), rest])

    def first_states(self) -> np.ndarray:
        return self.start.states

    def eased(self, data: Data) -> list[Data]:
        """A sharp corner gives the marginal a bump at each year's SSB."""
        corners: Any = _CORNERS if self.design.curve == HOCKEY_STICK else ()
        return [data._replace(corner=x) for x in np.array(corners)]

    def starts(self, target: Target, count: int, seed: int) -> Positions:
        raise NotImplementedError("Nothing asks for this: the model has no joint mode.")

    def restarts(self, target: Target) -> Positions:
        return np.zeros((0, len(target.center)))

    def for_sampling(self) -> "IcesModel":
        priors: Any = {"priors": self.start.priors, "first_priors": self.start.first_priors}
        return self._with(as_sam=np.float64(0), transport=transport.blank(self.design), **priors)

    def for_laplace(self) -> "IcesModel":
        flat: Any = {
            x: own._replace(precision=0 * own.precision)
            for x in ("priors", "first_priors")
            for own in [getattr(self.start, x)]
        }
        return self._with(as_sam=np.float64(1), transport=None, **flat)

    def sampler_peak(self, engine: Engine) -> Peak:
        """At the Laplace approximation of the posterior, which sets the sampler's coordinates."""
        own = Marginal(engine, self._with(transport=None))
        integral, top, _ = own.fitted()
        fixed, frame, once = (
            np.asarray(top.point.position),
            top.frame,
            own.effort._replace(rounds=0, passes=1),
        )

        def effects_at(move: np.ndarray) -> Any:
            there = own.summit(integral, top.starting(fixed + move, frame, top.effects), once)
            return there.effects if np.isfinite(there.point.log_density) else top.effects

        around = engine.map(effects_at, [*frame.T, *-frame.T])
        data = self.data._replace(
            transport=transport.fitted(fixed, np.asarray(frame), [top.effects, *around])
        )
        center = np.append(fixed, 0 * self.start.states)
        first = Point._make(
            [np.random.default_rng(engine.seed).normal(size=(8, len(center))), np.zeros(8), None]
        )
        target = self.first_target()._replace(data=data, center=center, frame=frame)  # type: ignore[arg-type]
        return Peak(target, first, bool(top.converged), np.zeros(0))

    def impossible(self, started: bool) -> InputError:
        return InputError(
            f"{self.name}: the states have no mode at the starting values. Check that every age "
            "has some catch or survey, and that the keys of model.cfg suit the data."
        )

    def variables(self, sample: Sample) -> tuple[Variables, Variables, dict[str, Any]]:
        shown: Variables = {
            outputs.ESTIMATE: (sample.values[..., : self.design.fixed], "estimated")
        }
        shown |= {name: (sample.status.parameters[name],) for name in ("r0", "sigma_r")}
        return shown, {}, {"estimated": self.coordinate_names}

    def scores(self, sample: Sample) -> dict[str, np.ndarray]:
        return {}

    def parameters_at(self, engine: Engine, values: Values) -> dict[str, np.ndarray]:
        return {}

    def natural(self, engine: Engine, values: np.ndarray, inverse: bool = False) -> np.ndarray:
        return values

    def component_of(self, site: str) -> str:
        return next((x.label for x in self.sources if site in x.sites), site)

    def finished(self, engine: Engine, sample: Sample, result: Result) -> Result:
        design = self.design
        curve = design.first_age, design.spawning_time, history.curve_kind(design)
        result = record.with_record(engine, self, sample, result, curve)
        return outputs.with_outputs(engine, self, sample, result)

    def draw_values(self, result: Result) -> Values:
        """The states are stored for one draw alone, which is the estimate."""
        return result.tables["parameters"]["value"].to_numpy(float)[:, None]

    # Refits

    def peeled(self, last_year: int) -> "IcesModel":
        """As in SAM, each fleet loses as many years as the model does, from its own last."""
        lost = int(self.years[-1]) - last_year
        kept = (np.arange(x.pattern.size) < x.pattern.size - lost for x in self.data.cells)
        return self._with(cells=tuple(map(_only, self.data.cells, kept)))

    def without(self, data: Data, source: Source) -> Data:
        def kept(fleet: Fleet, cells: Cells) -> Cells:
            return _only(cells, np.full(cells.pattern.size, fleet.site not in source.sites))

        cells = tuple(map(kept, self.design.fleets, data.cells))
        return assembly.with_idle_held(self.design, data._replace(cells=cells))

    def holding(self, data: Data, name: str, value: float) -> tuple[Data, int | None]:
        if name == "m_multiplier":
            return data._replace(
                biology=data.biology._replace(mortality=data.biology.mortality * value)
            ), None
        held: Any = np.where(np.array(self.coordinate_names) == name, value, data.held)
        return assembly.with_idle_held(self.design, data._replace(held=held)), None

    def _with(self, **changes: Any) -> "IcesModel":
        model = copy(self)
        model.data = assembly.with_idle_held(self.design, self.data._replace(**changes))
        return model


def _only(cells: Cells, years: np.ndarray) -> Cells:
    """The first pattern is that of a year without any."""
    return cells._replace(
        seen=cells.seen * years, gaps=cells.gaps * years, pattern=cells.pattern * years
    )
