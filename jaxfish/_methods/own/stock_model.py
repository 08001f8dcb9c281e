"""A user's model under the contract."""

import hashlib
from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree
from numpyro import distributions as dist
from numpyro import handlers

from jaxfish._methods.own import consistency, prior_draws, sources
from jaxfish._methods.own.loading import blaming
from jaxfish._methods.own.model import OF_THE_STOCK, Data, Own, split
from jaxfish._results.result import Result
from jaxfish._runtime.engine import Engine
from jaxfish._runtime.errors import Findings, InputError
from jaxfish._workflows import record
from jaxfish._workflows.contract import Positions, Source, StockModel, Values, Variables
from jaxfish._workflows.fit.outputs import STANDARD_NAMES
from jaxfish._workflows.fit.sample import Sample
from jaxfish._workflows.fit.target import Target
from jaxfish._workflows.sites import log_joint, log_terms, traced

_SINGLE_SCALE = 0.1  # of a single parameter's prior SD, as a first guess at its posterior's
_RESTARTS = 3
_IQR = 1.349  # of a standard normal


class OwnModel(StockModel):
    """Until it is fitted, its catch is that of its best draw from the priors."""

    divergence_remedy = (
        "Write each random effect as its SD times a standard normal. If the stock is heavily "
        "fished, sample its F and score the catch at a site named catch."
    )

    def __init__(self, function: Callable[[], Any], name: str, findings: Findings) -> None:
        self.name = name
        with blaming(name):
            self.draws = draws = prior_draws.draw(function)
            self._latent = [key for key, site in draws.sites.items() if site.role == "latent"]
            self._read_stock()
            self.sources, observed, seen = sources.read(draws, self.years, findings)
            self._read_names(findings)
            self.form = form = Own(
                function, {x: draws.unconstrained[x].shape[1:] for x in self._latent}
            )
            self._read_priors(form, observed, seen)
            self._rank_starts(form)
        consistency.check(draws.stock, self._sound, name, findings)
        self._read_catch()

    def _read_stock(self) -> None:
        history, stock = self.draws.history, self.draws.stock
        years = history.first_year + np.arange(stock["catch"].shape[1])
        self.catch = pd.DataFrame(
            0.0, pd.Index(years, name="year"), list(history.fleets or ["catch"])
        )
        ages, sexes = history.stock.biology.weight.shape
        names = ["both"] if sexes == 1 else [f"sex {k + 1}" for k in range(sexes)]
        by_age = np.repeat(history.stock.first_age + np.arange(ages), sexes)
        self.classes = pd.DataFrame({"sex": names * ages, "age": by_age})
        self.max_f, self.ricker = float(stock["max_f"][0]), history.stock.recruitment == "ricker"
        self.fixed = [name for name in OF_THE_STOCK if sources.is_constant(stock[name])]
        self.index_times = {
            name: site.time
            for name, site in self.draws.sites.items()
            if site.time is not None
            and (surveyed := sources.years_of(name, site, years)) is not None
            and np.array_equal(surveyed, years)
        }
        self.spawning_time = float(history.stock.spawning_time)

    def _read_catch(self) -> None:
        stock = self.draws.stock
        catches = stock["catch"][self._sound]
        reference = self.years[stock["reference_years"][0] > 0]
        self.catch.iloc[:] = catches[0]
        self.reference_years = int(reference[0]), int(reference[-1])
        known = len(catches) > 1 and np.allclose(catches, catches[0], rtol=1e-6)
        self.shows = frozenset({"apical_f"} if known else {"apical_f", "catch"})

    def _read_names(self, findings: Findings) -> None:
        """The name under which each site is reported, where the summary has a use for its own."""
        draws, self._shown = self.draws, {name: name for name in OF_THE_STOCK}
        if not self._latent:
            raise InputError("it samples no parameter. Give at least one a prior.")
        for name, site in draws.sites.items():
            if "/" in name or name.startswith(record.PREFIX):
                raise InputError(f"a result cannot store a site named '{name}'. Rename it.")
            if name in OF_THE_STOCK and site.role == "latent":
                if not np.allclose(
                    draws.values[name].ravel()[: len(draws.stock[name])],
                    draws.stock[name],
                    equal_nan=True,
                ):
                    raise InputError(
                        f"its site '{name}' is not the {name} of its stock. Rename it."
                    )
            elif site.role == "latent" and name in STANDARD_NAMES:
                self._shown[name] = f"own_{name}"
                findings.note(
                    f"The summary has its own '{name}', so that site is 'own_{name}' there."
                )
            elif site.role in ("latent", "deterministic") and name not in STANDARD_NAMES:
                self._shown[name] = name
        self._years = {
            x: sources.years_of(x, draws.sites[x], self.years)
            for x in self._shown
            if x in draws.sites
        }

    def _read_priors(self, form: Own, observed: PyTree, seen: PyTree) -> None:
        """Coordinates in which each prior has a median of 0 and an SD of about 1."""
        draws = self.draws
        with np.errstate(invalid="ignore"):
            low, middle, high = np.nanquantile(self._unconstrained, [0.25, 0.5, 0.75], 0)
        scale = np.nan_to_num((high - low) / _IQR, nan=1, posinf=1).clip(min=1e-12)
        firsts = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in form.shapes.values())])
        self._rows = {
            x: int(k)
            for x, k in zip(self._latent, firsts, strict=False)
            if not draws.sites[x].shape
        }
        spreads = {x: (middle[k], scale[k]) for x, k in self._rows.items() if draws.sites[x].proper}
        self._priors = prior_draws.tabulated(form.function, spreads, draws)
        for name, prior in self._priors.items():
            middle[self._rows[name]] = prior.unconstrained_median
        self.priors = {self._shown[name]: prior for name, prior in self._priors.items()}
        self.parameter_keys = {self._shown[name]: name for name in self._rows}
        self.profiled = dict.fromkeys(self.parameter_keys, (-np.inf, np.inf))
        self.profiled |= {name: prior.support for name, prior in self.priors.items()}
        self.profiled |= {
            x: limits for x, limits in self._natural_limits().items() if x in self.profiled
        }
        self.value_names = [
            name + f"[{', '.join(map(str, place))}]" * bool(place)
            for name, shape in form.shapes.items()
            for place in np.ndindex(shape)
        ]
        fixed = dict.fromkeys(self._rows, np.float64("nan"))
        self.data = Data._make([middle, scale, observed, seen, fixed])

    def _natural_limits(self) -> dict[str, tuple[float, float]]:
        return {"r0": (0, np.inf), "steepness": (0.2, np.inf if self.ricker else 1)}

    def _rank_starts(self, form: Own) -> None:
        """The priors' draws that supply the catch and have a density, with the best first."""

        def terms(data: Data, values: Array) -> dict[str, Array]:
            return jax.vmap(lambda x: log_terms(traced(form.at_values, data, x)[1]))(values)

        by_site = Engine().call(terms, *Engine().cast((self.data, self._unconstrained)))
        density, solved = sum(by_site.values()), self.draws.stock["solved"]
        order = np.argsort(-np.where(solved & np.isfinite(density), density, -np.inf))
        self._sound = order[: np.sum(solved & np.isfinite(density))]
        if not solved.any():
            raise InputError(
                f"none of {len(solved)} draws from its priors can supply the catch. Check the "
                "units of catch and weight, and raise the prior of R0."
            )
        if not len(self._sound):
            faulty = [name for name, x in by_site.items() if not np.isfinite(x[solved]).all()]
            raise InputError(
                f"none of {len(solved)} draws from its priors has a finite density. Check the "
                f"data and the distribution of {', '.join(faulty)}."
            )

    @cached_property
    def _unconstrained(self) -> Positions:
        parts = (self.draws.unconstrained[name] for name in self._latent)
        return np.hstack([x.reshape(len(x), -1) for x in parts])

    @cached_property
    def digest(self) -> str:
        """Of its program and its data, so that a change to either is a change to the model."""

        def program(data: Data, values: Array) -> PyTree:
            draw, sites = traced(self.form.at_values, data, values)
            return draw, log_joint(sites)

        with Engine().settings():
            text = jax.jit(program).lower(self.data, self.data.location).as_text()
        facts = repr((self.years, list(self.catch), self._shown, self._years, self.index_times))
        tables = [source.table.to_csv() for source in self.sources]
        arrays = [np.asarray(x).tobytes() for x in jax.tree.leaves(self.data)]
        return hashlib.sha256(repr((text, facts, tables, arrays)).encode()).hexdigest()

    # Fits

    def first_target(self) -> Target:
        scale, held = np.ones(len(self.value_names)), np.zeros(len(self.value_names))
        scale[list(self._rows.values())] = _SINGLE_SCALE
        order = np.argsort(self.draws.stock["sigma_r"])
        for name, row in self._rows.items():  # whichever site sets sigma_r
            steps = np.diff(self.draws.values[name][order])
            held[row] = "sigma_r" not in self.fixed and ((steps >= 0).all() or (steps <= 0).all())
        return Target._make([self.data, 0 * scale, np.diag(scale), held, np.float64(1), None])

    def starts(self, target: Target, count: int, seed: int) -> Positions:
        """Some of the best draws from the priors."""
        best = np.random.default_rng(seed).permutation(self._sound[: 2 * count])
        draws = self._unconstrained[np.resize(best, 2 * count)]
        return (draws - self.data.location) / self.data.scale

    @property
    def variances(self) -> list[int]:
        """Any single parameter may be one, but for those of the curve."""
        return [row for name, row in self._rows.items() if name not in ("r0", "steepness")]

    def restarts(self, target: Target) -> Positions:
        return self.starts(target, _RESTARTS, 0)[:_RESTARTS]

    def impossible(self, started: bool) -> InputError:
        fault = (
            "the chains found no stock that supplies the catch"
            if started
            else "no start has a density"
        )
        return InputError(
            f"{self.name}: {fault}. Check the units of catch and weight, and widen the priors."
        )

    def variables(self, sample: Sample) -> tuple[Variables, Variables, dict[str, Any]]:
        shown: Variables = {}
        labels: dict[str, Any] = {"parameter": list(self.priors)}
        for number, (name, label) in enumerate(self._shown.items()):
            draws = np.asarray(sample.status.parameters[name])
            shown[label], axes = sources.labelled(draws, self._years.get(name), number)
            labels |= axes
        kept: Variables = {record.UNCONSTRAINED: (sample.values, "coordinate")}
        if scores := self.scores(sample):
            kept["score"] = np.stack(list(scores.values()), -1), "parameter"
        return shown, kept, labels

    def scores(self, sample: Sample) -> dict[str, np.ndarray]:
        draws = sample.status.parameters
        return {self._shown[x]: prior.score_of(draws[x]) for x, prior in self._priors.items()}

    def parameters_at(self, engine: Engine, values: Values) -> dict[str, np.ndarray]:
        def latent(data: Data, values: Array) -> dict[str, Array]:
            parameters = traced(self.form.at_values, data, values)[0].parameters
            return {name: parameters[name] for name in (*self._latent, *OF_THE_STOCK)}

        return dict(engine.call(jax.vmap(latent, (None, 1)), *engine.cast((self.data, values))))

    def natural(self, engine: Engine, values: np.ndarray, inverse: bool = False) -> np.ndarray:
        """A site with fewer coordinates than elements, such as a simplex, stays unconstrained."""
        shapes, sites = self.form.shapes, self.draws.sites  # type: ignore[attr-defined]

        def convert(vector: Array) -> Array:
            parts, converted = split(vector, shapes), {}

            def value_of(site: dict[str, Any]) -> Array | None:
                if (name := site["name"]) not in parts:
                    return None
                transform, x = dist.biject_to(site["fn"].support), parts[name]
                if sites[name].shape != shapes[name]:
                    converted[name] = x
                    return transform(x)
                converted[name] = transform.inv(x) if inverse else transform(x)
                return x if inverse else converted[name]

            traced(handlers.substitute(self.form.function, substitute_fn=value_of))  # type: ignore[attr-defined]
            return jnp.concatenate([converted[name].ravel() for name in shapes])

        return np.array(engine.call(convert, values))

    def finished(self, engine: Engine, sample: Sample, result: Result) -> Result:
        stock = self.draws.history.stock
        curve = int(stock.first_age), self.spawning_time, stock.recruitment
        return record.with_record(engine, self, sample, result, curve)

    def draw_values(self, result: Result) -> Values:
        values = result.posterior[record.UNCONSTRAINED].to_numpy()
        return values.reshape(-1, values.shape[2]).T

    # Refits

    def peeled(self, last_year: int) -> "OwnModel":
        if undated := [x.name for x in self.sources if x.table["year"].isna().any()]:
            raise InputError(
                f"The data of {', '.join(undated)} cannot be peeled. Give each site a row for each "
                'year, or state the years of its rows with infer={"years": ...}.'
            )
        model, seen = copy(self), {name: x.copy() for name, x in self.data.seen.items()}
        for source in self.sources:
            seen[source.name][source.table["row"][source.table["year"] > last_year]] = False
        model.data = self.data._replace(seen=seen)
        return model

    def without(self, data: Data, source: Source) -> Data:
        return data._replace(seen=data.seen | {source.name: data.seen[source.name] & False})

    def holding(self, data: Data, name: str, value: float) -> tuple[Data, int | None]:
        site = self.parameter_keys[name]
        fixed: PyTree = data.fixed | {site: np.float64(value)}
        return data._replace(fixed=fixed), self._rows[site]
